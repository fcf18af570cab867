"""Advice on `line_time_constant`: a value that fits the grid's lines, and what it would gain."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, Context

from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome
from agents.margins.worst_case import slowest_time_constant
from coordinator.briefing import BriefingWriter
from coordinator.plant.factory import make_plant
from gridmodels.line_filter import LineFilter
from passigrid.analysis.advice_budget import Budget
from passigrid.support.progress import Progress, no_progress
from protocol.messages import Briefing
from protocol.verdicts import degree
from scenarios.design_rules import is_exact
from scenarios.errors import listed
from scenarios.moments import elapsed
from scenarios.schema import Scenario

_ALLOWANCE = 1.25  # on the lines' largest L/R, since an inductance is seldom known well
_USUAL_CABLE = 1e-3  # s: the L/R of 35 mm2 of copper, out and back, at 1 uH for each metre
_WORTH_TELLING = 2.0  # the factor in speed
# A gain whose capacity exceeds its degree by more than this factor was not held back by its lines.
_UNCONSTRAINED = 1.5
_MOST_TRIED = 3  # units


def _without_inductance(scenario: Scenario) -> list[str]:
    lines = (line for line in scenario.line if not line.inductance)
    return ["-".join(map(scenario.label, line.between)) for line in lines]


def fitting_bound(scenario: Scenario) -> float:
    """Return a `line_time_constant` in s for all of the scenario's lines, the open ones too.

    A line with no inductance counts as a usual cable.
    """
    bounds = (
        _ALLOWANCE * line.inductance / line.resistance or _USUAL_CABLE for line in scenario.line
    )
    rounded_up = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{max(bounds):.9g}")
    return float(rounded_up)


def writer_with_bound(scenario: Scenario, bound: float | None) -> BriefingWriter:
    """Return the writer of the briefings that the units would have with this bound, or none."""
    design = scenario.design.model_copy(update={"line_time_constant": bound})
    return BriefingWriter(make_plant(scenario.model_copy(update={"design": design})))


def other_bounds(scenario: Scenario) -> list[float | None]:
    """Return the values of `line_time_constant` that are worth trying in place of the present one.

    None stands for no bound. That can be quicker than a bound which is far longer than a sample.
    """
    if not (scenario.dgu and scenario.line and is_exact(scenario)):
        return []
    given, fitting = scenario.design.line_time_constant, fitting_bound(scenario)
    if given is None:
        return [fitting]
    now, then = (LineFilter.of(bound, scenario.sample_time) for bound in (given, fitting))
    is_too_long = now and then and now.tau > _WORTH_TELLING * then.tau
    return [fitting, None] if is_too_long else [None]


def bound_in_words(bound: float | None) -> str:
    """Return the change that gives a scenario this bound, to follow the word "with"."""
    if bound is None:
        return "no line_time_constant"
    return f'line_time_constant = "{elapsed(bound)}" under [design]'


def unwritten_inductance(scenario: Scenario) -> str:
    """Return a sentence on the lines that a bound cannot be checked against, or else nothing."""
    lines = _without_inductance(scenario)
    if not lines:
        return ""
    return (
        f"No inductance is written down for line {listed(lines, 3)}, so the bound is not checked"
        f" there. A cable of 35 mm² has an L/R of up to {elapsed(_USUAL_CABLE)}, a thicker one or"
        " a busbar has more, and beyond the bound the grid may be unstable."
    )


def _held_back(
    briefings: Mapping[int, Briefing], outcomes: Mapping[int, Outcome]
) -> dict[int, float]:
    """Return the time constant of each unit whose default gain is at the edge of its certificate.

    The slowest come first, and only a few are returned.
    """
    times = {}
    for i, briefing in briefings.items():
        gain, capacity = outcomes[i].controller, outcomes[i].verdict.capacity
        options = briefing.options
        is_default = options.cost == "lqr-gain" and options.Q is None and options.R is None
        is_at_edge = capacity and capacity < _UNCONSTRAINED * degree(briefing.neighbours)
        if isinstance(gain, CertifiedGain) and is_default and is_at_edge:
            times[i] = slowest_time_constant(briefing, gain.K)
    return {i: times[i] for i in sorted(times, key=lambda i: -times[i])[:_MOST_TRIED]}


def _slow_gain(scenario: Scenario, i: int, now: float, then: float, bound: float | None) -> str:
    """Word the warning for unit i, whose slowest time constant is `then` with that bound."""
    given = scenario.design.line_time_constant
    lines = f"an L/R of up to {elapsed(given)}" if given else "any inductance"
    before, after = (elapsed(float(f"{time:.2g}")) for time in (now, then))
    text = (
        f"Slow gain: the certificate for lines of {lines} costs unit"
        f" {scenario.label(scenario.ids[i])} a factor of {now / then:.1f} in speed. Under its"
        f" worst-case loads its slowest time constant is {before}, and a trial design has {after}"
        f" with {bound_in_words(bound)}."
    )
    if bound is not None:
        text += " That states that no line's L/R is greater, now or later."
    if given is None:
        text += f" {unwritten_inductance(scenario)}"
    return text.rstrip()


def _speed_warning(scenario: Scenario, times: Mapping[int, float], progress: Progress) -> str:
    """Return the warning for the first of these units that another bound makes much quicker."""
    from agents.design.exact.search import trial_gain

    budget = Budget("looking for advice on the lines", progress)
    for bound in other_bounds(scenario):
        writer = writer_with_bound(scenario, bound)
        for i, now in times.items():
            briefing = writer.briefing(i)
            if budget.admits() and (K := trial_gain(briefing)) is not None:
                then = slowest_time_constant(briefing, K)
                if math.inf > now >= _WORTH_TELLING * then:
                    return _slow_gain(scenario, i, now, then, bound)
    return ""


def cable_warnings(
    scenario: Scenario,
    briefings: Mapping[int, Briefing],
    outcomes: Mapping[int, Outcome],
    progress: Progress = no_progress,
) -> list[str]:
    """Warn of a certificate that halves a unit's speed, and of lines that escape the bound's check.

    `briefings` has the units that are designed for the scenario, and none with a given controller.
    """
    if not other_bounds(scenario):
        return []
    warnings = [unwritten_inductance(scenario)] if scenario.design.line_time_constant else []
    if times := _held_back(briefings, outcomes):
        warnings.append(_speed_warning(scenario, times, progress))
    return [warning for warning in warnings if warning]
