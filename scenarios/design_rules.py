"""The rules on which design options go together, and with which converters."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, Context
from itertools import islice

from scenarios.grid.bounds import source_range
from scenarios.grid.models import converter
from scenarios.grid.timeline import timeline_of
from scenarios.moments import elapsed
from scenarios.schema import Line, Scenario

MOST_CONTROLLER_STATES = 64  # under `exact`: the unit's states and its delay states
_EXACT_ONLY = ("bandwidth", "phase_margin", "duty_noise", "tolerance", "low_voltage")
_DGU_ONLY = ("tolerance", "low_voltage", "duty_noise")
_SHAPING_A_GAIN = ("bandwidth", "cost", "state_weight", "input_weight")
_ROUNDING = 1e-9  # relative, of a line's L/R


def is_exact(scenario: Scenario) -> bool:
    """Return whether the certificate is `exact`, which holds for every unit or for none."""
    return bool(scenario.option(scenario.units[0], "certificate") == "exact")


def known_delay(scenario: Scenario) -> int:
    """Return the input delay, in samples, for which the controllers have delay states."""
    return scenario.plant.input_delay if is_exact(scenario) else 0


def exceeds_time_constant(scenario: Scenario, line: Line) -> str | None:
    """Return why `line_time_constant` forbids this line to conduct, or None if it may."""
    bound = scenario.design.line_time_constant
    ratio = line.inductance / line.resistance
    if bound is None or not is_exact(scenario) or ratio <= bound * (1 + _ROUNDING):
        return None
    ends = "-".join(map(scenario.label, line.between))
    return (
        f"line {ends} has L/R = {elapsed(ratio)}, which is beyond the line_time_constant of"
        f" {elapsed(bound)} that the gains are certified for"
    )


def problems(scenario: Scenario) -> Iterator[str]:
    """Yield the broken rules. Each names one unit only, since the others share the cause."""
    costs = {scenario.option(unit, "cost") for unit in scenario.units}
    if scenario.bus and "lqr-storage" in costs:
        yield "cost: `lqr-storage` is not for a grid with a [[bus]]"
    yield from islice(_bilinear_problems(scenario), 1)
    yield from islice(_pi_problems(scenario), 1)
    yield from islice(_time_constant_problems(scenario), 1)

    first_with: dict[str, str] = {}  # the first unit that has each certificate
    for unit in scenario.units:
        first_with.setdefault(scenario.option(unit, "certificate"), unit.label or unit.id)
    if "exact" not in first_with:
        return
    if other := min(first_with.keys() - {"exact"}, default=None):
        yield (
            f"certificate: unit {first_with['exact']} has `exact` and unit {first_with[other]}"
            f" has `{other}`. They are about different models, so together they would prove"
            " nothing: give `exact` to every unit or to none"
        )
        return
    if scenario.subsystem:
        yield from (f"{key}: is for DGUs only" for key in _DGU_ONLY if _is_given(scenario, key))
    yield from islice(_exact_problems(scenario), 1)


def ineffective_options(scenario: Scenario) -> Iterator[str]:
    """Yield a warning for each option that is given but changes nothing."""
    if scenario.sharing and not scenario.channel:
        yield "[sharing]: has no effect, because there is no [[channel]]"
    if not is_exact(scenario):
        for key in _EXACT_ONLY:
            if _is_given(scenario, key):
                yield f"{key}: has no effect, because the certificate is not `exact`"
        if any(dgu.source_range for dgu in scenario.dgu):
            yield "source_range: has no effect, because the certificate is not `exact`"
        if scenario.design.line_time_constant:
            yield "line_time_constant: has no effect, because the certificate is not `exact`"
    for line in scenario.line:
        if cause := exceeds_time_constant(scenario, line):
            yield f"{cause}, so it will be refused when it would close"
    for dgu in scenario.dgu:
        if dgu.controller is None:
            continue
        place = f"unit {dgu.label or dgu.id}"
        for key in _SHAPING_A_GAIN:
            if getattr(dgu, key) is not None:
                yield f"{place}: {key}: has no effect, because its PI is taken as it is"
        if dgu.controller.droop_filter and not dgu.droop:
            yield f"{place}: controller: droop_filter: has no effect, because it has no droop"


def _is_given(scenario: Scenario, key: str) -> bool:
    return any(getattr(table, key) is not None for table in (scenario.design, *scenario.units))


def _pi_problems(scenario: Scenario) -> Iterator[str]:
    for dgu in scenario.dgu:
        if dgu.controller and scenario.option(dgu, "certificate") != "exact":
            yield (
                f'unit {dgu.label or dgu.id}: certificate: a PI needs "exact", which is the default'
                " of format = 2: the others are for state feedback"
            )


def _time_constant_problems(scenario: Scenario) -> Iterator[str]:
    """Check the lines that conduct at the start. Any other is checked when it would close."""
    if scenario.subsystem and scenario.design.line_time_constant:
        yield "line_time_constant: is for a microgrid only"
    absent = {dgu.id for dgu in scenario.dgu if not dgu.present}
    conducting = [line for line in scenario.line if line.closed and absent.isdisjoint(line.between)]
    beyond = [line for line in conducting if exceeds_time_constant(scenario, line)]
    if beyond:
        worst = max(beyond, key=lambda line: line.inductance / line.resistance)
        ratio = worst.inductance / worst.resistance * (1 - _ROUNDING / 2)
        enough = Context(prec=2, rounding=ROUND_CEILING).create_decimal(ratio)
        others = f" (as are {len(beyond) - 1:,} more)" if len(beyond) > 1 else ""
        yield (
            f"[design]: {exceeds_time_constant(scenario, worst)}{others}; write"
            f' line_time_constant = "{elapsed(float(enough))}" or more, or leave it out'
        )


def _bilinear_problems(scenario: Scenario) -> Iterator[str]:
    """Check each converter whose linearised model moves with the operating point."""
    for i, dgu in enumerate(scenario.dgu):
        if not dgu.topology.is_bilinear():
            continue
        place = f"unit {dgu.label or dgu.id}"
        topology = dgu.topology.name
        if scenario.option(dgu, "certificate") != "exact":
            yield (
                f'{place}: certificate: a {topology} needs "exact": the others know one operating'
                " point"
            )
        if not scenario.saturation:
            yield (
                f"{place}: saturation: must be true with a {topology}, whose equations need"
                " 0 <= d <= 1"
            )
        # The power that it passes, E I - R I^2, peaks at I = E / 2R.
        tolerance = scenario.option(dgu, "tolerance") or 0.0
        lowest_source = source_range(timeline_of(scenario), i)[0] * (1 - tolerance)
        E, _ = converter(dgu, source=lowest_source).as_step_up()
        if 2 * dgu.resistance * (dgu.largest_current or 0.0) >= E:
            yield (
                f"{place}: current_limit: must be under {E / 2 / dgu.resistance:.4g} A. From there"
                f" on, more current from a source of {lowest_source:g} V gives the bus less power"
            )


def _exact_problems(scenario: Scenario) -> Iterator[str]:
    delay = scenario.plant.input_delay
    for unit in scenario.units:
        place = f"unit {unit.label or unit.id}"
        if scenario.option(unit, "cost") == "lqr-storage":
            yield f"{place}: cost: `lqr-storage` needs the certificate `degree` or `paper`"
        states, inputs, _ = unit.shape
        controller_states = states + delay * inputs
        if controller_states > MOST_CONTROLLER_STATES:
            yield (
                f"{place}: input_delay: with {delay} steps, its controller would have"
                f" {controller_states} states; under `exact` the limit is {MOST_CONTROLLER_STATES}"
            )
