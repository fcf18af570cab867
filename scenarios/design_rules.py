"""Which design options go together."""

from collections.abc import Iterator
from itertools import islice

from scenarios.grid.bounds import source_range
from scenarios.grid.timeline import timeline_of
from scenarios.schema import Scenario

MOST_CONTROLLER_STATES = 64  # under `exact`: a unit's own, and the inputs on their way
_EXACT_ONLY = ("bandwidth", "phase_margin", "duty_noise", "tolerance", "low_voltage")


def is_exact(scenario: Scenario) -> bool:
    """Whether the network rests on `exact`, which holds for every unit or for none."""
    return bool(scenario.option(scenario.units[0], "certificate") == "exact")


def known_delay(scenario: Scenario) -> int:
    """The steps of delay that the agents know of, and so keep their own inputs for."""
    return scenario.plant.input_delay if is_exact(scenario) else 0


def _given(scenario: Scenario, key: str) -> bool:
    return any(getattr(each, key) is not None for each in (scenario.design, *scenario.units))


def _boosts(scenario: Scenario) -> Iterator[str]:
    for i, dgu in enumerate(scenario.dgu):
        name, limit = f"unit {dgu.label or dgu.id}", dgu.current_limit or 0.0
        if dgu.converter != "boost":
            continue
        if scenario.option(dgu, "certificate") != "exact":
            yield f'{name}: certificate: a boost needs "exact": the others know one operating point'
        if not scenario.saturation:
            yield f"{name}: saturation: must be true with a boost, whose equations need 0 <= d <= 1"
        tolerance = scenario.option(dgu, "tolerance") or 0.0
        source = source_range(timeline_of(scenario), i)[0] * (1 - tolerance)
        if 2 * dgu.resistance * limit >= source:
            yield (
                f"{name}: current_limit: must be under {source / 2 / dgu.resistance:.4g} A. From"
                f" there on, more current from a source of {source:g} V gives the bus less power"
            )


def problems(scenario: Scenario) -> Iterator[str]:
    """The first unit that breaks a rule is named; the others usually share its cause."""
    certificates = {
        scenario.option(unit, "certificate"): unit.label or unit.id for unit in scenario.units[::-1]
    }
    if scenario.bus and any(scenario.option(u, "cost") == "lqr-storage" for u in scenario.units):
        yield "cost: `lqr-storage` is not for a grid with a [[bus]]"
    yield from islice(_boosts(scenario), 1)
    if "exact" not in certificates:
        return
    if other := min(certificates.keys() - {"exact"}, default=None):
        yield (
            f"certificate: unit {certificates['exact']} has `exact` and unit {certificates[other]}"
            f" has `{other}`. They are about different models, so together they would prove"
            " nothing: give `exact` to every unit or to none"
        )
        return
    for key in ("tolerance", "low_voltage", "duty_noise") if scenario.subsystem else ():
        if _given(scenario, key):
            yield f"{key}: is for DGUs only"
    for unit in scenario.units:
        (n, m, _), delay, name = unit.shape, scenario.plant.input_delay, unit.label or unit.id
        if scenario.option(unit, "cost") == "lqr-storage":
            yield f"unit {name}: cost: `lqr-storage` needs the certificate `degree` or `paper`"
            return
        if n + delay * m > MOST_CONTROLLER_STATES:
            yield (
                f"unit {name}: input_delay: with {delay} steps, its controller would have"
                f" {n + delay * m} states; under `exact` the limit is {MOST_CONTROLLER_STATES}"
            )
            return


def doubts(scenario: Scenario) -> Iterator[str]:
    if scenario.sharing and not scenario.channel:
        yield "[sharing]: has no effect, because there is no [[channel]]"
    if not is_exact(scenario):
        for key in _EXACT_ONLY:
            if _given(scenario, key):
                yield f"{key}: has no effect, because the certificate is not `exact`"
        if any(dgu.source_range for dgu in scenario.dgu):
            yield "source_range: has no effect, because the certificate is not `exact`"
