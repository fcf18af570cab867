"""The plant's switches and loads through a run, rebuilt from its journal.

Ramps that follow each other without a pause make one stretch, however many rows of a profile
they come from. In it, the plant has the settings that the stretch's last ramps lead to.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

from coordinator.plant.base import Mode, Plant
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from coordinator.recorder import Entry
from passigrid.results.record import Record
from scenarios.schema import SETTINGS, Event

_LOAD_SHARES = {"load-shed": 0.0, "bus-dark": 0.0, "bus-fed": 1.0}
DISTURBANCES = (
    *SETTINGS,
    *("lost", "rejoined", "attached", "added", "removed", "opened", "closed"),
    *_LOAD_SHARES,
)


def _apply(plant: Plant, entry: Entry) -> None:
    kind, wiring = entry["kind"], plant.wiring
    if kind in ("opened", "closed"):
        ends = (wiring.index[end] for end in entry["between"])
        wiring.closed[wiring.between(*ends)] = kind == "closed"
        plant.stale = True
        return
    i = wiring.index[entry["unit"]]
    if kind in SETTINGS:
        plant.set(i, Event(kind=kind, step=0, unit=entry["unit"], value=entry["value"]))
    elif kind == "attached":
        plant.attach(i)
    elif kind == "lost":
        plant.u[plant.layout.u[i]] = entry["before"]["u"]
        plant.set_mode(i, Mode(entry["policy"]))
    elif kind not in _LOAD_SHARES:
        wiring.present[i] = kind != "removed"
        plant.set_mode(i, Mode.OFF if kind == "removed" else Mode.CONTROLLED)
    if isinstance(plant, Microgrid) and kind in (*_LOAD_SHARES, "rejoined", "added"):
        plant.switch_load(i, _LOAD_SHARES.get(kind, 1.0))


class Disturbed:
    """A plant whose switches and loads follow the journal's disturbances, or a list that grows."""

    def __init__(self, record: Record, entries: list[Entry] | None = None) -> None:
        if entries is None:
            entries = [entry for entry in record.entries if entry["kind"] in DISTURBANCES]
        self.plant, self._entries, self._done = make_plant(record.scenario), entries, 0

    def reach(self, step: float) -> float:
        """Set the plant as it is in this step, and return the step of the next disturbance."""
        while self._done < len(self._entries):
            entry = self._entries[self._done]
            if entry["step"] > step:
                return float(entry["step"])
            _apply(self.plant, entry)
            self._done += 1
        return math.inf


def disturbances(record: Record) -> list[Entry]:
    """The journal's, without the ramps that start while another is under way."""
    ramps = {(e.step, e.kind, e.unit, e.value) for e in record.scenario.event if e.ramp}
    return [
        entry
        for entry in record.entries
        if entry["kind"] in DISTURBANCES
        and not (
            (entry["step"], entry["kind"], entry.get("unit"), entry.get("value")) in ramps
            and entry["step"] in record.schedule.ramp_at(entry["step"])[1:]
        )
    ]


def stretches(record: Record) -> Iterator[tuple[int, int, Plant]]:
    """Each stretch of steps between disturbances, with the one plant, as it is set just then."""
    disturbed, starts = Disturbed(record), {e["step"] for e in disturbances(record)}
    starts |= {0} | {record.schedule.ramp_at(step).stop for step in starts}
    for start, stop in pairwise([*sorted(k for k in starts if k < record.steps), record.steps]):
        disturbed.reach(stop - 1)
        yield start, stop, disturbed.plant


def final_plant(record: Record) -> Plant:
    disturbed = Disturbed(record)
    disturbed.reach(record.steps - 1)
    return disturbed.plant
