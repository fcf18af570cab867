"""Whether a run's closed loop was stable: at its end, and at the operating points on the way."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.summary import in_force
from passigrid.designing.operating_points import UNSURVEYED, heaviest_steps, most_steps, survey
from passigrid.designing.stability import Radii
from passigrid.designing.ways_out import exact_offer
from passigrid.results.record import Record
from passigrid.results.stretches import Disturbed, disturbances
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
    since, disturbed = max(changed, default=0), Disturbed(record)
    plant = disturbed.plant
    switches = {e["step"] for e in disturbances(record) if e["kind"] not in SETTINGS}
    networks = sorted({max(step, since) for step in (0, *switches)})[: most_steps(plant)]
    for step in sorted(k for k in {*networks, *heaviest_steps(plant)} if since <= k < record.steps):
        disturbed.reach(step)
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
