"""Gives a design its verdict, its figures and its requirements, as a run would get them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from agents.certificate.outcome import Outcome
from agents.control.python import PythonController
from agents.design.overrides import DesignOverride
from coordinator.verdict import Finding, decide, finding
from passigrid.analysis.history import RunHistory, refusals
from passigrid.analysis.least_margin import least_phase_margin
from passigrid.analysis.operating_points import (
    UNSURVEYED,
    CheckedPoint,
    check_points,
    equilibria_of,
    survey,
)
from passigrid.analysis.own_controllers import unknown_equilibria
from passigrid.designing.jumps import jumps_to_try, try_jumps
from passigrid.designing.trial import Trial, is_disturbed, is_wanted, try_design
from passigrid.errors import RunError
from passigrid.results.performance.figures import with_figures
from passigrid.support.progress import Progress
from scenarios.errors import listed
from scenarios.moments import moment
from scenarios.schema import Event, Scenario

_EVENT_NAMES = {"restart": "return", "add": "start", "kill": "loss", "remove": "removal"}
_MOST_NAMED = 3  # events of one kind


def _untried_events(scenario: Scenario, events: Sequence[Event]) -> list[str]:
    """Return a clause for each of these events; or one for all of a kind, if they are many."""
    by_name: dict[str, list[Event]] = {}
    for event in events:
        name = f"{event.kind} {'ramp' if event.ramp else 'event'}"
        by_name.setdefault(_EVENT_NAMES.get(event.kind, name), []).append(event)
    clauses = []
    for name, alike in by_name.items():
        if len(alike) > _MOST_NAMED:
            first = moment(scenario, alike[0].step or 0)
            clauses.append(f"every {name} from {first} on ({len(alike):,} in all)")
            continue
        for event in alike:
            place = "-".join(map(scenario.label, event.between or [event.unit or ""]))
            clauses.append(f"the {name} of {place} at {moment(scenario, event.step or 0)}")
    return clauses


def _untried(scenario: Scenario, trial: Trial | None, jumps: Collection[int]) -> list[str]:
    """Return what neither the simulation of the scenario nor that of its `jumps` has tried."""
    if not scenario.dgu:  # subsystems are linear, but for their input limits
        has_limits = any(unit.input_limits for unit in scenario.subsystem)
        return ["the input limits"] if has_limits and not trial else []
    first = trial.steps if trial else 0
    events = [
        event
        for event in scenario.event
        if first <= (event.step or 0) < scenario.steps
        and (event.ramp or event.kind in ("restart", "add") or event.step not in jumps)
    ]
    clauses = _untried_events(scenario, events)
    if not trial and (scenario.plant.voltage_noise or scenario.plant.current_noise):
        clauses.append("the noise")
    return clauses


def _trial_findings(scenario: Scenario, trial: Trial) -> list[Finding]:
    """Return the simulation's failures. Those that an event sets off make a design `fragile`."""
    plant = scenario.plant
    is_random = plant.message_loss or plant.voltage_noise or plant.current_noise
    return [
        found
        if found["verdict"] == "unchecked"
        else finding(
            "oscillating" if is_random and found["verdict"] == "oscillating" else "fragile",
            f"the simulation fails: {found['text']}",
            found["step"],
        )
        for found in trial.findings
    ]


class DesignJudgement:
    """Checks the operating points of a planned history, and the ways from one to the next.

    There is no `history` if a unit that is present has no gain.
    """

    def __init__(
        self,
        scenario: Scenario,
        history: RunHistory | None,
        outcomes: Mapping[int, Outcome],
        overrides: Mapping[str, DesignOverride],
        progress: Progress,
    ) -> None:
        self._scenario = scenario
        self._history = history
        self._points: list[CheckedPoint] = []
        self._findings: list[Finding] = []
        self._warnings: list[str] = []
        self._unknown_equilibria: list[Finding] = []
        self._untried: list[str] = []
        self._trial: Trial | None = None
        if history is None:
            return

        self._points = check_points(history, progress)
        self._unknown_equilibria = unknown_equilibria(history)
        self._warnings += refusals(history)
        jumps = [] if self._unknown_equilibria else jumps_to_try(history, self._points)
        if dip := try_jumps(history, self._points, jumps):
            self._findings.append(dip.finding)
            self._warnings += [dip.warning] if dip.warning else []
        controllers = (outcome.controller for outcome in outcomes.values())
        runs_users_code = any(isinstance(each, PythonController) for each in controllers)
        if is_wanted(scenario) and not runs_users_code:
            try:
                self._trial = try_design(scenario, outcomes, overrides, progress)
            except (RunError, OSError) as error:
                self._warnings.append(f"The scenario could not be simulated: {error}.")
        if self._trial and self._no_point_fails and not dip:  # or its cause has been named
            self._findings += _trial_findings(scenario, self._trial)

        tried = [jump.step for jump in jumps if not dip or jump.step <= (dip.finding["step"] or 0)]
        self._untried = _untried(scenario, self._trial, tried)
        if self._untried:
            self._warnings.append(
                f"Not tried: {listed(self._untried, 6)}. Only the operating points are checked"
                " there, so run the scenario."
            )

    @property
    def _no_point_fails(self) -> bool:
        points = self._points + (self._trial.points if self._trial else [])
        return bool(points) and not any(point.fails for point in points)

    def keys(
        self, radius: float | None, findings: list[Finding], warnings: list[str]
    ) -> dict[str, Any]:
        """Return the verdict and all that it is based on, given these further findings."""
        scenario, trial, points = self._scenario, self._trial, self._points
        keys, at_points = survey(points, radius) if points else (dict(UNSURVEYED), [])
        visited = points
        if trial and trial.points:
            planned = {found["verdict"] for found in at_points}
            _, in_trial = survey(trial.points, radius)
            at_points += [found for found in in_trial if found["verdict"] not in planned]
            visited = trial.points if trial.steps == scenario.steps else points
        equilibria = [] if self._unknown_equilibria else equilibria_of(visited)
        keys |= decide(findings + at_points + self._findings + self._unknown_equilibria, radius)
        keys |= {
            "warnings": warnings + self._warnings,
            "phase_margin": least_phase_margin(self._history, points) if self._history else None,
            "simulated": trial is not None and trial.steps > 0,
            "untried": self._untried,
        }
        is_whole = not trial.findings if trial else not is_disturbed(scenario)
        complete = is_whole and self._no_point_fails and not self._findings
        response = trial.response if trial else None
        return with_figures(scenario, keys, equilibria, response, complete=complete)
