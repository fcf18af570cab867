"""What the owner of a scenario can change when a design fails, or has thin margins.

Every change that is named here has been tried, by designing the unit with it. For thin margins that
is a trial design, which leaves out the proof between the corners of a unit's ranges. The trials
have a time limit, and advice that it has cut short says so.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

from agents.certificate.unit import ranges_of
from agents.margins.worst_case import goals_of, own_margins
from coordinator.briefing import BriefingWriter
from coordinator.plant.factory import make_plant
from coordinator.verdict import decide
from gridmodels.linear import StateSpace
from passigrid.analysis import cable_advice
from passigrid.analysis.advice_budget import Budget
from passigrid.analysis.history import planned_history
from passigrid.analysis.linear_loop import linear_models
from passigrid.analysis.operating_points import check_points, survey
from passigrid.analysis.saturation import loop_at_equilibrium
from passigrid.analysis.stability import radius_of
from passigrid.analysis.unit_designs import design_one
from passigrid.support.progress import Progress, no_progress
from protocol.messages import Briefing
from scenarios.design_rules import is_exact
from scenarios.errors import ScenarioError
from scenarios.loader import vary
from scenarios.schema import Scenario

BEYOND_ADVICE = ("crashed", "limiter")  # causes that no other certificate or rate would remove
_MOST_TRIED = 30  # units under `exact`
_SAMPLE_TIME_FACTORS = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3)
_PARAMETER_FACTORS = {"current_limit": (0.75, 0.5), "inductance": (0.5, 0.2), "capacitance": (2, 5)}
_REFUSAL_SECONDS = 15.0  # a unit with no gain stops the whole design, so it gets more time
_CUT_SHORT = "The search for advice ended at its time limit"
_LARGE_BUS = 3.0  # a unit's share of a bus's capacitance, over its own
_CROSSOVER = 0.2  # of a voltage loop, in radians per sample


class UnitAdvice(NamedTuple):
    """Changes with which an infeasible unit is certified. Any one of them is enough."""

    sample_time: float | None
    parameters: dict[str, float]  # by a DGU's key
    lines: str = ""  # a change of `line_time_constant`, in words
    is_cut_short: bool = False

    @property
    def text(self) -> str:
        """Sentences to append to an explanation that has no full stop yet."""
        text = f". It is certified with {self.lines}" if self.lines else ""
        if self.sample_time is not None:
            text += f". It is certified with sample_time = {self.sample_time:g}"
        if self.parameters:
            changes = (f"{key} = {value:g}" for key, value in self.parameters.items())
            text += f". It is certified with {', or with '.join(changes)}"
        return f"{text}. {_CUT_SHORT}" if self.is_cut_short else text


def _scaled(value: float, factors: Collection[float]) -> list[float]:
    """Return the value times each factor, rounded to the three digits that the advice shows."""
    return [float(f"{value * factor:.3g}") for factor in factors]


def unit_advice(
    writer: BriefingWriter, scenario: Scenario, i: int, progress: Progress = no_progress
) -> UnitAdvice:
    """Search for a bound on the lines, a shorter sample time and parameters that certify unit i.

    Parameters are tried for a bilinear converter only. Its response has a zero in the right
    half-plane, which less current or inductance moves away, and more capacitance eases.
    """
    from agents.design.synthesis import solvable

    budget = Budget("looking for advice on a refused unit", progress, _REFUSAL_SECONDS)

    def works(briefing: Briefing) -> bool:
        return budget.admits() and solvable(briefing)

    lines = ""
    for bound in cable_advice.other_bounds(scenario):
        if works(cable_advice.writer_with_bound(scenario, bound).briefing(i)):
            lines = cable_advice.bound_in_words(bound)
            if bound and not all(line.inductance for line in scenario.line):
                lines += ", which is a guess for the lines that have no inductance written down"
            break
    times = []
    if scenario.domain != "discrete":
        times = _scaled(scenario.sample_time, _SAMPLE_TIME_FACTORS)
    if scenario.dgu:  # an extra delay must stay under one sample
        times = [T for T in times if (scenario.dgu[i].extra_delay or 0.0) < T]
    sample_time = next((T for T in times if works(writer.briefing(i, T))), None)
    parameters = {}
    if scenario.dgu and scenario.dgu[i].topology.is_bilinear():
        for key, factors in _PARAMETER_FACTORS.items():
            given = getattr(scenario.dgu[i], key)  # a current limit may be a pair, or missing
            for value in _scaled(given, factors) if isinstance(given, float | int) else ():
                if works(writer.briefing(i, None, **{key: value})):
                    parameters[key] = value
                    break
    return UnitAdvice(sample_time, parameters, lines, budget.ran_out)


def exact_offer(scenario: Scenario, failed: Collection[int] = ()) -> str | None:
    """Return a sentence that recommends `exact`, if it succeeds where another certificate did not.

    Of a large network only some units are tried, the `failed` ones first.
    """
    if is_exact(scenario):
        return None
    try:
        plant = make_plant(vary(scenario, certificate="exact", cost="lqr-gain"))
    except ScenarioError:
        return None
    writer = BriefingWriter(plant)
    present = plant.wiring.present_units()
    outcomes, controllers = {}, {}
    for i in sorted(present, key=lambda i: i not in failed)[:_MOST_TRIED]:
        outcomes[i] = design_one(writer.briefing(i), advise=False)
        controller = outcomes[i].controller
        if controller is None:
            return None
        controllers[i] = controller

    flags = "--certificate exact"
    if any(scenario.option(unit, "cost") != "lqr-gain" for unit in scenario.units):
        flags += " --cost lqr-gain"
    if len(outcomes) < len(present):
        extent = f"all {len(outcomes)} units that were tried"
    else:
        history = planned_history(plant.scenario, outcomes, {})
        loop = loop_at_equilibrium(plant, linear_models(controllers), lambda: history.limiters)
        radius = radius_of(loop).value
        _, findings = survey(check_points(history), radius)
        if not decide(findings, radius)["stable"]:
            return None
        extent = f"every unit, with a spectral radius of {radius:.4f}"
    return f"The `exact` certificate holds for {extent}: use {flags}."


def _meets_its_goals(briefing: Briefing, budget: Budget) -> bool:
    from agents.design.exact.search import trial_gain

    K = trial_gain(briefing) if budget.admits() else None
    if K is None:
        return False
    return not goals_of(briefing).missed(own_margins(briefing, StateSpace.static(K)))


def _large_bus_advice(writer: BriefingWriter, scenario: Scenario, i: int, budget: Budget) -> str:
    """Return sentences on a large capacitor next to DGU i, if its share gives the unit its goals.

    The units on a bus share its capacitor equally. That counts as the unit's own only if the line
    between them has a smaller impedance than the share, at the voltage loop's crossover.
    """
    dgu, w = scenario.dgu[i], _CROSSOVER / scenario.sample_time
    units = {unit.id for unit in scenario.dgu}
    for bus in scenario.bus:
        lines = [line for line in scenario.line if line.closed and bus.id in line.between]
        feeders = [line for line in lines if not units.isdisjoint(line.between)]
        own = next((line for line in feeders if dgu.id in line.between), None)
        if own is None or not bus.capacitance:
            continue
        share = bus.capacitance / len(feeders)
        share = min(share, 1 / (w * abs(complex(own.resistance, w * own.inductance))))
        if share < _LARGE_BUS * dgu.capacitance:
            continue
        (total,) = _scaled(dgu.capacitance + share, [1])
        if _meets_its_goals(writer.briefing(i, capacitance=total), budget):
            own_size, size, moved, new = (
                f"{1e3 * farads:.3g} mF"
                for farads in (dgu.capacitance, bus.capacitance, total - dgu.capacitance, total)
            )
            return (
                f"A unit is designed for its own capacitor, here {own_size}, since it may be cut"
                f" off from the {size} of bus {scenario.label(bus.id)}. If that is always there,"
                f' write capacitance = "{new}" for the unit and take {moved} off the bus: a trial'
                " design then meets the goals."
            )
    return ""


def _easier_briefings(
    writer: BriefingWriter, scenario: Scenario, i: int, factor: int
) -> Iterator[tuple[str, Briefing]]:
    """Yield each change that eases unit i's task by this factor, in words and as a briefing."""
    if scenario.domain != "discrete":
        with suppress(ValueError):  # its extra delay would outlast a sample
            faster = writer.briefing(i, scenario.sample_time / factor)
            yield f"{factor} times the sample rate", faster
    if scenario.dgu:
        capacitance = factor * scenario.dgu[i].capacitance
        yield f"{factor} times its capacitance", writer.briefing(i, capacitance=capacitance)
    briefing = writer.briefing(i)
    if briefing.neighbours:
        weaker = briefing.with_links_times(1 / factor)
        if scenario.dgu:
            yield f"{factor} times the resistance in its lines", weaker
        else:
            yield f"1/{factor} of its links' weights", weaker


def margin_advice(
    writer: BriefingWriter, scenario: Scenario, i: int, progress: Progress = no_progress
) -> str:
    """Return sentences on what would give unit i the margins that it lacks."""
    budget = Budget("looking for advice on thin margins", progress)
    options = writer.options(i)
    is_default = options.cost == "lqr-gain" and options.Q is None and options.R is None
    not_designed = "Only the default gain under `exact` is designed for margins."
    if not (is_exact(scenario) and is_default):
        return not_designed
    if scenario.dgu and (advice := _large_bus_advice(writer, scenario, i, budget)):
        return advice
    own = writer.briefing(i)
    if _meets_its_goals(own, budget):  # so the thin gain is the user's, or that one had no proof
        if ranges_of(own):
            return (
                f"{not_designed} It does without them if it is not proved over the unit's ranges."
            )
        return not_designed
    opening = "That is the best balance found."
    for factor in (2, 4):
        changes = _easier_briefings(writer, scenario, i, factor)
        if working := [text for text, briefing in changes if _meets_its_goals(briefing, budget)]:
            return f"{opening} A trial design meets the goals with {', or '.join(working)}."
    advice = f"{opening} Less delay, less constant power or a lower goal would ease it."
    return f"{advice} {_CUT_SHORT}." if budget.ran_out else advice
