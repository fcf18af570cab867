"""Gives a finished run its verdict, from more than the plant server knows.

The journal shows only a collapse or an abort. With the trajectory and the agents' gains, this
module also checks the run's operating points, its oscillations and its requirements.
"""

from typing import Any

from coordinator.recording.summary import judged
from coordinator.verdict import Finding
from passigrid.analysis.design_advice import exact_offer
from passigrid.analysis.history import RunHistory
from passigrid.analysis.least_margin import least_phase_margin
from passigrid.analysis.operating_points import (
    UNSURVEYED,
    CheckedPoint,
    check_points,
    equilibria_of,
    radius_keys,
    survey,
)
from passigrid.analysis.own_controllers import unknown_equilibria
from passigrid.analysis.stability import Radius
from passigrid.results.performance.figures import with_figures
from passigrid.results.performance.response import GridResponse
from passigrid.results.performance.swings import inputs_at_limits, large_signal_findings
from passigrid.results.record import Record


def history_of(record: Record, with_gains: bool = True) -> RunHistory:
    """Return a run's history, with the controllers of the agents whose folders are at hand."""
    installed = record.installed if with_gains else {}
    return RunHistory(record.scenario, record.steps, record.entries, installed, record.limiters)


def is_judged(record: Record) -> bool:
    """Return whether the folder's summary already has the keys that `judge` adds."""
    return record.summary.keys() >= {"spectral_radius", "verdict", "requirements"}


def examine(
    record: Record, with_gains: bool = True
) -> tuple[RunHistory, list[CheckedPoint], list[Finding]]:
    """Return a run's history, its operating points, and its oscillations or coming collapse."""
    history = history_of(record, with_gains)
    if not record.steps:
        return history, [], []
    points = check_points(history)
    if record.summary["failure"]:
        return history, points, []
    if not record.scenario.dgu:
        return history, points, inputs_at_limits(record)
    return history, points, list(large_signal_findings(record, history, points))


def _figures(
    record: Record,
    summary: dict[str, Any],
    points: list[CheckedPoint],
    since: int,
    has_known_equilibrium: bool = True,
) -> dict[str, Any]:
    """Return the judged summary with its figures from that sample on, and its requirements."""
    points = points if has_known_equilibrium and record.steps > since else []
    equilibria = equilibria_of(point for point in points if point.step >= since)
    keys: dict[str, Any] = {"warnings": [], "abnormal_rest": points[-1].abnormal if points else []}
    response = None
    if record.scenario.dgu and record.steps > since:
        response = GridResponse(record, since, has_known_equilibrium)
        keys["lowest_share"] = response.extremes.voltage("lowest_share")
        keys["units"] = {
            id: summary["units"][id] | {"peak_current": response.extremes.peak_current(i)}
            for i, id in enumerate(record.ids)
        }
    complete = not summary["reason"] and summary["stable"] is not False
    return with_figures(record.scenario, summary | keys, equilibria, response, complete=complete)


def judge(
    record: Record, with_gains: bool = True, since: int = 0, with_margin: bool = False
) -> dict[str, Any]:
    """Return the run's summary with its verdict. Without the gains, it keeps the radii it has.

    The figures and the requirements count from the sample `since` on. The phase margin is worked
    out if it is required, or `with_margin`.
    """
    unknown = dict.fromkeys(("spectral_radius", "phase_margin"))
    summary = unknown | UNSURVEYED | record.summary
    history, points, swings = examine(record, with_gains)
    if not points:
        return _figures(record, judged(summary), points, since)

    surveyed = points
    if history.installed:
        summary |= radius_keys(points[-1].radius)
        require = record.scenario.require
        if with_margin or (require and require.phase_margin):
            counted = [point for point in points if point.step >= since]
            summary["phase_margin"] = least_phase_margin(history, counted)
    elif worst := summary["least_stable_point"]:
        radius = Radius(worst["spectral_radius"], exact=True)
        surveyed = [CheckedPoint(worst["step"], radius=radius), *points]
    keys, findings = survey(surveyed, summary["spectral_radius"])
    doubts = unknown_equilibria(history)
    summary = judged(summary | keys, findings + swings + doubts)
    needs_advice = history.installed and summary["verdict"] == "unstable"
    summary["advice"] = exact_offer(record.scenario) if needs_advice else None
    return _figures(record, summary, points, since, has_known_equilibrium=not doubts)
