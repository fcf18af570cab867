"""What an earlier run left to chance: its losses and returns, and the gains that came back."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from agents.certificate.controller import Controller
from agents.certificate.outcome import certified
from agents.folder import CONTROLLER, LOG, Folder
from coordinator.fleet import Loss
from coordinator.lockstep import Cut
from passigrid.designing.batch import design_one
from passigrid.results.record import Record
from protocol.messages import Briefing, Neighbour

_SAME_CAPACITY = 1e-2  # relative


def cut_of(record: Record) -> Cut | None:
    """Where a replay has to stop. Of any later step, nobody knows what would have been lost."""
    summary = record.summary
    presences = {unit["presence"] for unit in summary["units"].values()}
    deserted = presences <= {"lost", "absent", "removed"}  # then the replay ends there by itself
    if record.steps == record.scenario.steps or deserted:
        return None
    return Cut(record.steps, f"the run that is replayed ended here: {summary['reason']}")


class Faults:
    """With no record, there are none."""

    def __init__(self, record: Record | None = None) -> None:
        self.collocated = record is None or bool(record.header.get("collocation"))
        self.units: dict[tuple[int, str], dict[int, Loss]] = {}
        self._verdicts: dict[tuple[int, str], dict[str, Any]] = {}  # of agents that came later
        self._logs: dict[str, Path] = {}
        for entry in record.entries if record else ():
            kind, step, unit = entry["kind"], entry["step"], entry.get("unit")
            if record is None or kind not in ("lost", "missing", "rejoined", "added"):
                continue
            i = record.ids.index(str(unit))
            if entry.get("phase", "script") != "script":
                at = self.units.setdefault((step, entry["phase"]), {})
                at[i] = Loss("as in the run that is replayed")
            if kind in ("rejoined", "added"):
                self._verdicts[step, str(unit)] = entry["verdicts"][unit]
                self._logs[str(unit)] = record.agent_folder(i) / LOG

    def at(self, step: int, phase: str, among: Collection[int]) -> dict[int, Loss]:
        return {i: loss for i, loss in self.units.get((step, phase), {}).items() if i in among}

    def _links_told(self, briefing: Briefing) -> Iterator[list[Neighbour]]:
        yield briefing.neighbours
        path = self._logs[briefing.unit]
        for line in path.read_bytes().split(b"\n")[:-1] if path.exists() else ():
            told = json.loads(line).get("received", {})
            if "neighbours" in told:
                yield [Neighbour.model_validate(each) for each in told["neighbours"]]

    def restore(self, step: int, briefing: Briefing, folder: Folder) -> None:
        """Leave in `folder` the saved controller that the unit's agent came with at this step.

        That may stem from a design that the plant server never heard of, for links of that time.
        Gains repeat exactly, so it is the one, among those for all the links in the agent's log,
        whose capacity is nearest to the journal's. Another release or solver may have rounded that
        figure differently.
        """
        verdict = self._verdicts.get((step, briefing.unit), {})
        if verdict.get("reused") is False:
            (folder.path / CONTROLLER).unlink(missing_ok=True)
        misses: dict[Controller, float] = {}
        for links in self._links_told(briefing) if verdict.get("reused") else ():
            found = design_one(briefing.model_copy(update={"neighbours": links}), advise=False)
            if found.controller and (outcome := certified(briefing, found.controller)):
                misses[found.controller] = abs(outcome.verdict.capacity - verdict["capacity"])
        if misses and min(misses.values()) <= _SAME_CAPACITY * verdict["capacity"]:
            folder.save(briefing, min(misses, key=misses.__getitem__))
