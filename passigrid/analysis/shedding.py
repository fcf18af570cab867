"""Which loads are on once a grid has come to rest. It is for plants that are not stepped."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Mask
from scenarios.grid.steady_state import with_shedding


def has_load(grid: Microgrid) -> Mask:
    """Return whether each node has a load that draws power while it is on."""
    settings = grid.conditions.settings
    return np.asarray((settings.current > 0) | (settings.conductance > 0) | (settings.power > 0))


def waiting_loads(grid: Microgrid) -> list[int]:
    """Return the nodes whose loads are off although they are supplied, the most important first.

    A tripped unit's load is not among them without `shed_below`: only a soft start brings it back.
    """
    shed_below = grid.conditions.shed_below
    is_tripped = np.pad(grid.in_mode(Mode.TRIP), (0, len(grid.scenario.bus)))
    is_off = (grid.load_fraction == 0) & grid.wiring.attached & ~(is_tripped & (shed_below == 0))
    if not is_off.any():
        return []
    return sorted(np.flatnonzero(is_off & grid.energised()).tolist(), key=shed_below.__getitem__)


def _shed_low_loads(grid: Microgrid) -> None:
    may_shed = (grid.conditions.shed_below > 0) & (grid.load_fraction > 0)
    if may_shed.any():
        flow = grid.power_flow()
        state = with_shedding(replace(flow, shed_below=flow.shed_below * may_shed))
        for node in np.flatnonzero(state.shed).tolist():
            grid.protection.switch(node, 0.0)
            grid.stale = True


def settle_loads(grid: Microgrid) -> None:
    """Shed the loads that would rest under their `shed_below`, and restore those that can be.

    One that returns may displace others, which have a higher `shed_below`.
    """
    _shed_low_loads(grid)
    for node in waiting_loads(grid):
        if grid.protection.can_carry([node]):
            grid.protection.switch(node, 1.0)
            grid.stale = True
            _shed_low_loads(grid)


@contextmanager
def settled_loads(plant: Plant) -> Iterator[None]:
    """Settle a microgrid's loads, and afterwards switch them back to how they were."""
    if not isinstance(plant, Microgrid):
        yield
        return
    before = plant.load_fraction.copy()
    settle_loads(plant)
    try:
        yield
    finally:
        for node in np.flatnonzero(plant.load_fraction != before).tolist():
            plant.protection.switch(node, before[node])
            plant.stale = True
