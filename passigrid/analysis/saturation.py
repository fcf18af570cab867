"""A grid's equilibrium when its converters keep their limits, and its closed loop there."""

from collections.abc import Mapping

import numpy as np

from agents.control.limiter import Limiter
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array
from gridmodels.converters.base import STATES
from gridmodels.linear import StateSpace
from passigrid.analysis.linear_loop import ControllerModels, NetworkLoop
from passigrid.analysis.stability import radius_of
from scenarios.grid.equilibria import ActiveLimit, ActiveLimits, Equilibrium
from scenarios.grid.steady_state import limited

__all__ = [
    "ActiveLimit",
    "ActiveLimits",
    "beyond_current_limit",
    "current_ranges",
    "limited_equilibrium",
    "limited_radius",
    "models_at_limits",
]

_BEYOND = 1e-6  # of a limit: a current that passes it by more is not held at it


def current_ranges(grid: Microgrid) -> Array:
    """Return the converters' lower current limits in one row, and their upper ones in a second."""
    return np.array([grid.current_limits.low, grid.current_limits.high])


def beyond_current_limit(grid: Microgrid, flow: Equilibrium) -> list[int]:
    """Return the converters that rest beyond a current limit, or beyond their available power.

    A duty limit can keep one there, and so can a held duty cycle, or a tripped boost's diode.
    """
    low, high = current_ranges(grid)
    excess = np.maximum(flow.current - high, low - flow.current)
    is_beyond = excess > _BEYOND * np.maximum(high, -low).clip(min=1.0, max=1e6)
    drawn = flow.source_current * grid.circuit.source
    is_beyond |= drawn > (1 + _BEYOND) * grid.current_limits.power + _BEYOND
    return np.flatnonzero(is_beyond).tolist()


def limited_equilibrium(grid: Microgrid) -> tuple[Equilibrium | None, ActiveLimits]:
    """Return the highest power flow with the limits acting, if there is one, and those limits."""
    state = limited(grid.power_flow())
    return state.equilibrium, state.active


def models_at_limits(
    flow: Equilibrium, active: ActiveLimits, limiters: Mapping[int, Limiter]
) -> dict[int, StateSpace]:
    """Return what acts in place of the controller of each converter that is at a limit.

    One at a duty limit, or blocked, has no feedback. One at its current limit or at its available
    power has its limiter's.
    """
    at_limits = dict.fromkeys(active, StateSpace.static(np.zeros((1, len(STATES)))))
    V_and_I = np.eye(2, len(STATES))  # what a limiter reads of x
    for i, limit in active.items():
        if limit.quantity != "duty" and not limit.blocks:
            A, B, C, D = limiters[i].linearise(flow.voltage[i], flow.current[i], flow.duty[i])
            at_limits[i] = StateSpace(A, B @ V_and_I, C, D @ V_and_I)
    return at_limits


def limited_radius(
    grid: Microgrid,
    models: ControllerModels,
    flow: Equilibrium,
    active: ActiveLimits,
    limiters: Mapping[int, Limiter],
) -> float:
    """Return the spectral radius at an equilibrium where limits act, from the dense loop."""
    loop = NetworkLoop(grid, models, flow, models_at_limits(flow, active, limiters))
    return radius_of(loop, dense_up_to=loop.size).value
