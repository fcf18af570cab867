"""A grid's equilibrium when its converters keep their limits, and its closed loop there."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from agents.control.limiter import Limiter
from agents.control.source import ConverterTerms, power_limit_slopes
from agents.controller import LinearisedModel, NonlinearLaw, with_fixed_reference
from coordinator.plant.base import Plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array
from gridmodels.converters.base import STATES
from gridmodels.linear import StateSpace
from passigrid.analysis.linear_loop import ControllerModels, NetworkLoop, controlled_units
from scenarios.grid.equilibria import ActiveLimit, ActiveLimits, Equilibrium
from scenarios.grid.steady_state import limited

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
    """Return the highest power flow with the limits acting, if there is one, and those limits.

    A node that nothing can feed is at exactly zero volts.
    """
    state = limited(grid.power_flow())
    if state.equilibrium and not state.energised.all():
        is_starved = grid.energised() & ~state.energised
        voltage = np.where(is_starved, 0.0, state.equilibrium.voltage)
        return replace(state.equilibrium, voltage=voltage), state.active
    return state.equilibrium, state.active


def _at_current_limit(
    grid: Microgrid, flow: Equilibrium, i: int, limit: ActiveLimit, law: NonlinearLaw | Limiter
) -> StateSpace:
    """Return the model of the law that holds converter i at its current limit or its power."""
    unit = grid.circuit.converter(i)
    V, current, duty = float(flow.voltage[i]), float(flow.current[i]), float(flow.duty[i])
    slopes = 0.0, 0.0  # of the limit, by V and by I
    if limit.quantity == "power":
        slopes = power_limit_slopes(ConverterTerms.of(unit), unit.source_voltage, V, current)
    if isinstance(law, Limiter):
        source = unit.source_voltage if grid.timeline.tells_source[i] else None
        A, B, C, D = law.linearise(V, current, duty, source, slopes)
        reads = np.eye(2, len(STATES))  # V and I
    else:
        point = unit.operating_point(V, float(flow.output[i]))
        A, B, C, D = with_fixed_reference(law.linearise(point, at_current_limit=True))
        reads = np.eye(D.shape[1])
        reads[1, :2] -= slopes  # it acts on the current less the limit
    return StateSpace(A, B @ reads, C, D @ reads)


def models_at_limits(
    grid: Microgrid,
    models: ControllerModels,
    flow: Equilibrium,
    active: ActiveLimits,
    limiters: Mapping[int, Limiter],
) -> dict[int, StateSpace]:
    """Return what acts in place of the controller of each converter that is at a limit.

    One at a duty limit, or blocked, has no feedback. One at its current limit or at its available
    power has its limiter's, or its PI's current loop.
    """
    at_limits = {}
    for i in active.keys() & controlled_units(grid):
        limit, model = active[i], models[i]
        if limit.quantity == "duty" or limit.blocks:
            at_limits[i] = StateSpace.static(np.zeros((1, len(STATES))))
        else:
            law = model.law if isinstance(model, LinearisedModel) else limiters[i]
            at_limits[i] = _at_current_limit(grid, flow, i, limit, law)
    return at_limits


def loop_at_equilibrium(
    plant: Plant, models: ControllerModels, limiters: Callable[[], Mapping[int, Limiter]]
) -> NetworkLoop:
    """Return the plant's closed loop, with the limits that act at its equilibrium.

    `limiters` takes time, and is called only if some do.
    """
    if isinstance(plant, Microgrid):
        flow, active = limited_equilibrium(plant)
        if flow and active:
            at_limits = models_at_limits(plant, models, flow, active, limiters())
            return NetworkLoop(plant, models, flow, at_limits)
    return NetworkLoop(plant, models)
