"""One loss at one extreme: its run, and whether the grid survives it where it comes to rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.certificate.outcome import Outcome
from coordinator.lockstep import RunOptions
from coordinator.plant.microgrid import Microgrid
from coordinator.verdict import exit_status
from gridmodels.arrays import Mask
from passigrid.analysis import requirements
from passigrid.analysis.extremes import Figure
from passigrid.analysis.shedding import has_load, settle_loads
from passigrid.errors import RunError
from passigrid.results.performance.judgement import judge
from passigrid.results.record import Record
from passigrid.running.in_process import AgentSetup, run_in_process
from passigrid.running.new_folder import claim
from passigrid.running.scratch import Scratch
from passigrid.studies.common import node_ids
from passigrid.studies.single_losses.cases import ContingencyCases, SingleLoss
from passigrid.studies.single_losses.extremes import ExtremeMoment
from passigrid.support.text import place_of
from scenarios.errors import listed
from scenarios.schema import Scenario

Row = dict[str, Any]
_LOWEST = "lowest_voltage", "lowest_share", "lowest_at"
_HIGHEST = "highest_voltage", "highest_share", "highest_voltage_at"
_CURRENT = "highest_current", "share_of_limit", "highest_at"
_FIGURES = *_LOWEST, *_HIGHEST, *_CURRENT, "recovery_time", "resting_voltages"


def _names(scenario: Scenario, chosen: Mask) -> list[str]:
    nodes = node_ids(scenario)
    return [scenario.label(nodes[k]) for k in np.flatnonzero(chosen)]


def _voltage_keys(keys: Sequence[str], figure: Figure) -> Row:
    values = figure["voltage"], figure["share"], place_of(figure)
    return dict(zip(keys, values, strict=True))


def _figures(summary: Mapping[str, Any]) -> Row:
    """Return the extremes of what was simulated, and of the equilibrium that it is heading for."""
    rest = summary["at_rest"] or {}
    row = dict.fromkeys(_FIGURES)
    if lows := list(filter(None, (summary["lowest_voltage"], rest.get("lowest_voltage")))):
        row |= _voltage_keys(_LOWEST, min(lows, key=lambda low: low["voltage"]))
        row["lowest_share"] = min(low["share"] for low in (*lows, summary["lowest_share"]) if low)
    if highs := list(filter(None, (summary["highest_voltage"], rest.get("highest_voltage")))):
        row |= _voltage_keys(_HIGHEST, max(highs, key=lambda high: high["voltage"]))
    if peaks := list(filter(None, (summary["peak_current"], rest.get("peak_current")))):
        peak = max(peaks, key=lambda peak: (peak["share_of_limit"] or 0.0, abs(peak["current"])))
        row["highest_current"] = abs(peak["current"])
        row["share_of_limit"] = peak["share_of_limit"]
        row["highest_at"] = place_of(peak)
    if rest.get("lowest_voltage"):
        row["resting_voltages"] = [
            rest[f"{end}_voltage"]["voltage"] for end in ("lowest", "highest")
        ]
    row["recovery_time"] = summary["recovery"]["duration"] if summary["recovery"] else 0.0
    return row


def _expected_in_service(scenario: Scenario, loss: SingleLoss) -> list[bool]:
    """Under `isolate`, a lost converter takes its own bus with it, as it is meant to."""
    isolated = loss.ids if loss.kind == "converter" and scenario.on_loss == "isolate" else ()
    units = [dgu.present and dgu.id not in isolated for dgu in scenario.dgu]
    return units + [True] * len(scenario.bus)


def _is_covered(record: Record, summary: dict[str, Any]) -> bool:
    """Return whether the certificate covers the final network, its load buses included."""
    uncovered = [entry["uncovered_buses"] for entry in record.entries if "uncovered_buses" in entry]
    return bool(summary["covered_at_end"] and summary["stable"] and not any(uncovered[-1:]))


def _lost_loads(record: Record, loss: SingleLoss, step: int) -> tuple[list[str], list[str]]:
    """Return the nodes that end de-energised, and clauses on the loads that are not served."""
    scenario = record.scenario
    grid = record.history.plant_at(record.steps)  # losing the only converter ends a run at `step`
    assert isinstance(grid, Microgrid)
    settle_loads(grid.jump(step))
    expected = np.array(_expected_in_service(scenario, loss))
    de_energised = expected & ~grid.energised()
    shed = expected & grid.energised() & (grid.load_fraction == 0)
    loaded = has_load(grid)
    causes = [
        f"a load is {state} at {listed(names)}"
        for state, where in (("de-energised", de_energised), ("shed", shed))
        if (names := _names(scenario, where & loaded))
    ]
    return _names(scenario, de_energised), causes


def _assess(record: Record, loss: SingleLoss, step: int) -> Row:
    """Return the row of a case that has run, with its loss at that sample."""
    summary = judge(record, since=step)
    findings = summary["findings"]
    de_energised, lost_loads = _lost_loads(record, loss, step)
    causes = [found["text"] for found in findings if exit_status(found["verdict"], ran=True)]
    causes += summary["abnormal_rest"] + lost_loads
    unchecked = [found["text"] for found in findings if found["verdict"] == "unchecked"]
    if summary["stable"] is None and not unchecked:
        unchecked.append("the grid has no spectral radius")

    survives: bool | None = not causes
    if survives and unchecked:
        survives = None
    passed_the_loss = record.steps > step
    figures = _figures(summary) if passed_the_loss else dict.fromkeys(_FIGURES)
    has_only_missed_a_requirement = summary["verdict"] == "unmet" and not lost_loads
    if causes and not has_only_missed_a_requirement:
        figures["recovery_time"] = None
    lost = [record.scenario.label(node) for node in loss.ids]
    return {
        "case": loss.name,
        "kind": loss.kind,
        "lost": lost[0] if loss.kind == "converter" else lost,
        "survives": survives,
        "verdict": summary["verdict"],
        **figures,
        "dark": de_energised,  # the released key for de-energised nodes
        "covered": passed_the_loss and _is_covered(record, summary),
        "cause": "; ".join(causes or unchecked) or None,
        "requirements": summary["requirements"],
    }


@dataclass(frozen=True)
class Trials:
    """Runs cases with the units' finished designs."""

    cases: ContingencyCases
    outcomes: Mapping[int, Outcome]
    fast: bool = False

    def run(self, loss: SingleLoss, extreme: ExtremeMoment) -> Row:
        """Run one case in a temporary folder, and return its row."""
        scenario = self.cases.scenario(loss, extreme)
        agent_setup = AgentSetup(lambda briefings: self.outcomes)
        options = RunOptions(allow_uncertified=True)  # the study has asked that of its user
        scratch = Scratch()
        try:
            folder = claim(scenario, scratch.folder)
            ending = run_in_process(scenario, folder, agent_setup, options, fast=self.fast)
            if ending.write_error:
                raise RunError(f"cannot write to {folder}: {ending.write_error.strerror}")
            row = _assess(Record(folder, scenario), loss, self.cases.step)
        finally:
            scratch.remove()
        when = self.cases.timing(extreme)
        place = {"case": loss.name, "extreme": extreme.name}
        checked = [requirement | place | when for requirement in row["requirements"]]
        return row | place | when | {"requirements": checked}


def severity(row: Row) -> tuple[int, float]:
    """Return a key that sorts rows, the worst first: by survival, and then by voltage."""
    rank = [False, None, True].index(row["survives"])
    if row["lowest_share"] is None:
        return rank, 0.0
    return rank, min(row["lowest_share"], 2 - row["highest_share"])


def worst_of(trials: Sequence[Row]) -> Row:
    """Return the row of a loss: that of its worst trial, with the worst figures of them all."""
    row = dict(min(trials, key=severity))
    if measured := [trial for trial in trials if trial["lowest_at"]]:
        sources = {
            _LOWEST: min(measured, key=lambda trial: trial["lowest_voltage"]),
            _HIGHEST: max(measured, key=lambda trial: trial["highest_voltage"]),
            _CURRENT: max(
                measured, key=lambda trial: (trial["share_of_limit"] or 0, trial["highest_current"])
            ),
        }
        row |= {key: trial[key] for keys, trial in sources.items() for key in keys}
        row["lowest_share"] = min(trial["lowest_share"] for trial in measured)
    times = [trial["recovery_time"] for trial in trials]
    return row | {
        "recovery_time": None if None in times else max(times),
        "covered": all(trial["covered"] for trial in trials),
        "requirements": requirements.worst(trial["requirements"] for trial in trials),
        "trials": list(trials),
    }
