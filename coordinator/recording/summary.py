"""Builds summary.json. It follows from the journal alone, so that a crashed run has one too."""

from collections.abc import Iterable
from typing import Any

from coordinator.briefing import admission
from coordinator.coverage.scope import covers_bus_power, has_bilinear_converter, scope_keys
from coordinator.recording.history import EventHistory
from coordinator.recording.recorder import FORMAT, Entry
from coordinator.verdict import Finding, decide, finding, lacking
from scenarios.design_rules import is_exact
from scenarios.events import Part, effect_of
from scenarios.schema import Scenario

_UNLISTED = ("design", "failure")  # kinds of entry that the summary has under keys of their own
_BULKY = ("verdicts", "before")  # keys of an entry that stay in the journal


def labelled(scenario: Scenario, id: str | None) -> dict[str, str]:
    """Return the key "label" to go beside an id, if the user typed that id in another form."""
    if id is None or scenario.label(id) == id:
        return {}
    return {"label": scenario.label(id)}


def judged(summary: dict[str, Any], more: Iterable[Finding] = ()) -> dict[str, Any]:
    """Return the summary with its verdict, from what it says itself and from `more` findings."""
    statuses = {}
    for id, unit in summary["units"].items():
        status = unit.get("verdict", {}).get("status")
        statuses[unit.get("label", id)] = "uncertified" if id in summary["uncertified"] else status
    findings = [*more, *lacking(statuses)]
    if failure := summary["failure"]:
        findings.append(finding("collapsed", failure["text"], failure["step"]))
    elif summary["reason"]:
        findings.append(finding("aborted", summary["reason"], summary["steps"]))
    verdict = decide(findings, summary.get("spectral_radius"))
    common = summary["common_lyapunov_function"] and verdict["stable"] is not False
    return summary | verdict | {"common_lyapunov_function": common}


def _units(history: EventHistory) -> dict[str, dict[str, Any]]:
    units: dict[str, dict[str, Any]] = {
        id: labelled(history.scenario, id) | {"presence": presence}
        for id, presence in history.presence().items()
    }
    for id, verdict in history.verdicts().items():
        units[id]["verdict"] = verdict
    return units


def _failure(entries: list[Entry]) -> dict[str, Any] | None:
    """Return the step, kind, node and text of the collapse or divergence that ended the run."""
    for entry in entries:
        if entry["kind"] == "failure":
            return {"step": entry["step"], **entry["failure"], "text": entry["text"]}
    return None


def _changes_a_resistor(history: EventHistory) -> bool:
    """Return whether a load's resistance is set, or a load that may have one is switched."""
    return any(
        entry["kind"] == "load-resistance" or effect_of(entry["kind"]).part is Part.LOAD
        for entry in history.entries
    )


def _keeps_one_storage(history: EventHistory) -> bool:
    """Return whether one storage function serves for the whole run.

    A unit's storage changes with its gain, its source and, if its converter is bilinear, its
    operating point. That of a load bus with constant power changes with the network. With
    `line_time_constant`, so does that of each line and resistor, which holds a filter's state.
    """
    scenario = history.scenario
    if history.redesigns() or has_bilinear_converter(scenario):
        return False
    if any(event.kind == "source" for event in scenario.event):
        return False
    network_changed = any("covered" in entry for entry in history.entries)
    if scenario.design.line_time_constant and (network_changed or _changes_a_resistor(history)):
        return False
    return not (network_changed and covers_bus_power(history.entries))


def summarise(
    scenario: Scenario, entries: list[Entry], steps: int, seconds: float, reason: str | None
) -> dict[str, Any]:
    """Return the summary of a run that made `steps` samples in `seconds` of wall-clock time.

    `reason` says why the run was aborted, and is None for one that completed.
    """
    history = EventHistory(scenario, steps, entries)
    ran = steps > 0
    coverage = [ran, *(entry["covered"] for entry in entries if "covered" in entry)]
    scope = scope_keys(scenario, bus_power_covered=covers_bus_power(entries))
    leaves_physics_out = is_exact(scenario) and bool(scope["beyond_certificate"])
    uncertified = history.uncertified_units() if ran else set()
    summary = {
        "format": FORMAT,
        "scenario": scenario.name,
        "status": "aborted" if reason else "completed",
        "reason": reason,
        "failure": _failure(entries),
        "steps": steps,
        "steps_per_second": steps / seconds if seconds else 0.0,
        "covered_at_end": ran and coverage[-1],
        "covered_throughout": all(coverage),
        "common_lyapunov_function": (
            all(coverage) and _keeps_one_storage(history) and not leaves_physics_out
        ),
        "certificate": admission(scenario),
        "uncertified": [id for id in scenario.ids if id in uncertified],
        **scope,
        "lost": [
            {"unit": entry["unit"], **labelled(scenario, entry["unit"]), "step": entry["step"]}
            for entry in entries
            if entry["kind"] == "lost"
        ],
        "events": [
            {key: value for key, value in entry.items() if key not in _BULKY}
            | labelled(scenario, entry.get("unit"))
            for entry in entries
            if entry["kind"] not in _UNLISTED
        ],
        "units": _units(history),
    }
    return judged(summary)
