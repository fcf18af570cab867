"""Why an operating point is outside its certificate, or fails."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

import numpy as np

from coordinator.coverage.scope import nodes_under_low_voltage
from coordinator.plant.base import Mode
from coordinator.plant.microgrid import Microgrid
from passigrid.analysis.saturation import (
    beyond_current_limit,
)
from passigrid.analysis.shedding import has_load, waiting_loads
from scenarios.errors import listed
from scenarios.grid.bounds import box
from scenarios.grid.equilibria import ActiveLimit, ActiveLimits, Equilibrium

_ROUNDING = 1e-6  # by which a value may pass its bound


class Cause(Enum):
    """Why an operating point is outside the certificate, or fails. Its value words it."""

    CURRENT_LIMIT = "unit {} needs more than its current limit"
    DUTY_LIMIT = "unit {} needs a duty cycle beyond its limits"
    POWER_LIMIT = "unit {} gives all of its available power"
    BLOCKED = "unit {} rests at 0 A, since it is blocked"
    SHED = "the load at {} is shed"
    NO_POWER_FLOW = "the grid has no power flow"
    BEYOND_CURRENT_LIMIT = "the current of unit {} stays BEYOND its limit"
    OUTSIDE_BOX = "unit {} settles outside the range of its certificate"
    CORRECTION_AT_BOUND = "the correction of unit {} is at its bound, so shares differ"
    LOW_VOLTAGE = "constant power at {} settles under low_voltage"
    LARGE_AT_LIMIT = "a grid of this size has no spectral radius with a limit acting"
    LARGE_UNDER_LOSS = "a network of this size is not checked with its lost messages"
    BURSTS = "with its lost messages, a disturbance comes back in bursts of unbounded variance"
    GROWS = "with its lost messages, a small disturbance grows"


_LIMITS = {"current": Cause.CURRENT_LIMIT, "duty": Cause.DUTY_LIMIT, "power": Cause.POWER_LIMIT}
SATURATION = (*_LIMITS.values(), Cause.BLOCKED, Cause.BEYOND_CURRENT_LIMIT, Cause.SHED)


def _cause_of(limit: ActiveLimit) -> Cause:
    return Cause.BLOCKED if limit.blocks else _LIMITS[limit.quantity]


class OutOfRange(NamedTuple):
    """A cause, with the names of the nodes at which it holds."""

    cause: Cause
    nodes: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        """The same as a clause."""
        return self.cause.value.format(listed(self.nodes))


class PointFinding(NamedTuple):
    """A verdict that an operating point calls for. Two points may well have the same."""

    verdict: str
    reason: OutOfRange

    @property
    def text(self) -> str:
        """The reason as a clause."""
        if self.verdict == "no-operating-point" and self.reason.cause in SATURATION:
            return f"{self.reason.text}, and the grid then has no power flow"
        return self.reason.text


def _outside_its_box(grid: Microgrid, flow: Equilibrium, i: int) -> bool:
    """Return whether unit i is certified over a box of operating points, and lies outside it."""
    dgu = grid.scenario.dgu[i]
    has_box = dgu.source_range or dgu.topology.is_bilinear()
    if not has_box or grid.modes[i] is not Mode.CONTROLLED:
        return False
    point = grid.circuit.converter(i).operating_point(flow.voltage[i], flow.output[i])
    return any(
        not low - _ROUNDING <= getattr(point, name) <= high + _ROUNDING
        for name, (low, high) in box(grid.timeline, i).items()
    )


def out_of_range(
    grid: Microgrid, flow: Equilibrium | None, active: ActiveLimits
) -> list[OutOfRange]:
    """Return every reason for which the certificate does not cover this power flow."""
    nodes: dict[Cause, Iterable[int]] = {
        cause: [i for i in active if _cause_of(active[i]) is cause]
        for cause in (*_LIMITS.values(), Cause.BLOCKED)
    }
    if flow is None and not active:
        return [OutOfRange(Cause.NO_POWER_FLOW)]
    if flow is not None:
        unsaturated = (i for i in range(len(grid.V)) if i not in active)
        bound = grid.timeline.corrections
        at_bound = (np.abs(flow.correction) >= bound) & (bound > 0)
        nodes |= {
            Cause.BEYOND_CURRENT_LIMIT: beyond_current_limit(grid, flow),
            Cause.SHED: [node for node in waiting_loads(grid) if has_load(grid)[node]],
            Cause.OUTSIDE_BOX: [i for i in unsaturated if _outside_its_box(grid, flow, i)],
            Cause.CORRECTION_AT_BOUND: np.flatnonzero(at_bound).tolist(),
            Cause.LOW_VOLTAGE: nodes_under_low_voltage(grid.scenario, flow.voltage, grid.loads()),
        }
    return [
        OutOfRange(cause, tuple(grid.scenario.label(grid.wiring.nodes[i]) for i in sorted(where)))
        for cause, where in nodes.items()
        if where
    ]
