"""The plant's switches and loads through a run, rebuilt from its journal.

A ramp counts as its end from its start on: that is where its stretch comes to rest.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import pairwise

from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from coordinator.plant.world import make_plant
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


def stretches(record: Record) -> Iterator[tuple[int, int, Plant]]:
    """Each stretch of steps between disturbances, with the one plant, as it is set just then."""
    plant, by_step = make_plant(record.scenario), defaultdict(list)
    for entry in record.entries:
        if entry["kind"] in DISTURBANCES and entry["step"] < record.steps:
            by_step[entry["step"]].append(entry)
    for start, stop in pairwise(sorted({0, *by_step, record.steps})):
        for entry in by_step[start]:
            _apply(plant, entry)
        yield start, stop, plant


def final_plant(record: Record) -> Plant:
    last = deque(stretches(record), maxlen=1)
    return last[0][2] if last else make_plant(record.scenario)
