"""summary.json, which follows from the journal alone, so that a crashed run has one too."""

from typing import Any

from coordinator.briefing import admission
from coordinator.plant.coverage import beyond_certificate, scope
from coordinator.recorder import FORMAT, Entry
from scenarios.design_rules import is_exact
from scenarios.schema import Scenario

_NOT_IN_FORCE = ("refused", "turned-away")
_STATUS = {
    "lost": "lost",
    "rejoined": "rejoined",
    "added": "joined",
    "removed": "removed",
}


def labelled(scenario: Scenario, id: str | None) -> dict[str, str]:
    """To go beside an id in a record: its typed form, where that differs."""
    return {} if id is None or scenario.label(id) == id else {"label": scenario.label(id)}


def in_force(entry: Entry) -> dict[str, dict[str, Any]]:
    """The verdicts that an entry of the journal brings into force, by unit."""
    return {} if entry["kind"] in _NOT_IN_FORCE else entry.get("verdicts", {})


def summarise(
    scenario: Scenario, entries: list[Entry], steps: int, seconds: float, reason: str | None
) -> dict[str, Any]:
    units: dict[str, dict[str, Any]] = {
        unit.id: labelled(scenario, unit.id) | {"presence": "present" if unit.present else "absent"}
        for unit in scenario.units
    }
    new_gain, uncertified = False, set()
    for entry in entries:
        if entry["kind"] in _STATUS:
            units[entry["unit"]]["presence"] = _STATUS[entry["kind"]]
        for unit, verdict in in_force(entry).items():
            units[unit]["verdict"] = verdict
            new_gain |= verdict["new_gain"]
            uncertified |= {unit} if verdict["status"] == "uncertified" else set()
    coverage = [steps > 0] + [entry["covered"] for entry in entries if "covered" in entry]
    exact, beyond = is_exact(scenario), beyond_certificate(scenario)
    return {
        "format": FORMAT,
        "scenario": scenario.name,
        "status": "aborted" if reason else "completed",
        "reason": reason,
        "steps": steps,
        "steps_per_second": steps / seconds if seconds else 0.0,
        "covered_at_end": coverage[0] and coverage[-1],
        "covered_throughout": all(coverage),
        "common_lyapunov_function": all(coverage) and not new_gain and not (exact and beyond),
        "certificate": admission(scenario),
        "uncertified": [unit for unit in units if steps and unit in uncertified],
        "scope": scope(scenario),
        "beyond_certificate": beyond,
        "lost": [
            {"unit": e["unit"], **labelled(scenario, e["unit"]), "step": e["step"]}
            for e in entries
            if e["kind"] == "lost"
        ],
        "events": [
            {key: value for key, value in entry.items() if key not in ("verdicts", "before")}
            | labelled(scenario, entry.get("unit"))
            for entry in entries
            if entry["kind"] != "design"
        ],
        "units": units,
    }
