"""Whether a run's closed loop was stable: at its end, and at the operating points on the way."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.factory import make_plant
from coordinator.summary import in_force
from passigrid.designing.operating_points import UNSURVEYED, heaviest_steps, most_steps, survey
from passigrid.designing.stability import Radii
from passigrid.designing.ways_out import exact_offer
from passigrid.results.record import Record
from passigrid.results.stretches import DISTURBANCES, apply_entry
from scenarios.schema import SETTINGS

UNKNOWN: dict[str, Any] = {"spectral_radius": None, **UNSURVEYED}


def _has_gains(record: Record, plant: Plant) -> bool:
    controlled = set(np.flatnonzero(plant.having(Mode.CONTROLLED)).tolist())
    return bool(controlled) and controlled <= record.controllers.keys()


def _points(record: Record) -> Iterator[tuple[int, Plant]]:
    """Its heaviest loads and first networks since a gain last changed: only the last are kept.

    A network is left out while a unit is on with no agent, or is starting alone.
    """
    changed = (
        e["step"] for e in record.entries if any(v["new_gain"] for v in in_force(e).values())
    )
    since, plant = max(changed, default=0), make_plant(record.scenario)
    entries = deque(entry for entry in record.entries if entry["kind"] in DISTURBANCES)
    switches = {e["step"] for e in entries if e["kind"] not in SETTINGS and e["step"] > since}
    steps = {*sorted({since, *switches})[: most_steps(plant)], *heaviest_steps(plant)}
    for step in sorted(k for k in steps if since <= k < record.steps):
        while entries and entries[0]["step"] <= step:
            apply_entry(plant, entries.popleft())
        in_service = plant.having(Mode.CONTROLLED) & plant.wiring.attached[: len(record.ids)]
        if _has_gains(record, plant) and (in_service | plant.having(Mode.OFF)).all():
            yield step, plant


def stability(record: Record, final: Plant) -> dict[str, Any]:
    """For the summary, if the agents' folders are here."""
    if not (record.steps and _has_gains(record, final)):
        return UNKNOWN
    radii = Radii({i: saved[0].K for i, saved in record.controllers.items()})
    radius = radii.of(final)
    points = survey(_points(record), radii, radius.value)
    return {
        "spectral_radius": radius.value,
        "spectral_radius_is_estimate": not radius.exact,
        **points,
        "advice": None if points["stable"] else exact_offer(record.scenario),
    }
