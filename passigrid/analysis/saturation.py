"""A grid's equilibrium when its converters keep their limits, and its closed loop there."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from agents.control.limiter import Limiter
from coordinator.coverage.scope import current_limits, duty_limits
from coordinator.plant.base import Mode
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array
from gridmodels.converters.base import STATES
from gridmodels.linear import StateSpace
from passigrid.analysis.linear_loop import ControllerModels, NetworkLoop
from passigrid.analysis.stability import radius_of
from scenarios.grid.powerflow import Equilibrium

_SLACK = 1e-9  # of a limit, so that a converter which is on it is not beyond it
_BEYOND = 1e-6  # of a limit: a current that passes it by more is not held at it
_MOST_ROUNDS = 50
_LOWER, _UPPER = -1, 1


class ActiveLimit(NamedTuple):
    """The constraint that holds a converter's current or duty cycle at `value`."""

    quantity: Literal["current", "duty"]
    side: int  # 1 at the upper limit, -1 at the lower
    value: float

    def is_on(self, quantity: str, side: int) -> bool:
        """Return whether it is the limit on that side of that quantity."""
        return self.quantity == quantity and self.side == side


ActiveLimits = Mapping[int, ActiveLimit]  # by a unit's index


def current_ranges(grid: Microgrid) -> Array:
    """Return the converters' lower current limits in one row, and their upper ones in a second."""
    return np.array([dgu.current_range for dgu in grid.scenario.dgu]).T


def _violated(
    grid: Microgrid, flow: Equilibrium, active: ActiveLimits, side: int
) -> dict[int, ActiveLimit]:
    """Return the limits on one side that this power flow violates.

    As in the control law, a duty limit overrides the current limit.
    """
    low, high = duty_limits(grid.scenario)
    duty_limit = high if side == _UPPER else low
    current_limit = current_limits(grid.scenario)
    clipped = side * (flow.duty - duty_limit) > _SLACK
    overloaded = side * flow.current > current_limit * (1 + _SLACK)
    violated = {}
    for i in np.flatnonzero((clipped | overloaded) & grid.in_mode(Mode.CONTROLLED)).tolist():
        if clipped[i]:
            violated[i] = ActiveLimit("duty", side, duty_limit[i])
        elif not (i in active and active[i].is_on("duty", -side)):
            violated[i] = ActiveLimit("current", side, side * current_limit[i])
    return violated


def beyond_current_limit(grid: Microgrid, flow: Equilibrium) -> list[int]:
    """Return the converters that rest beyond a current limit.

    A duty limit can keep one there, and so can a held duty cycle, or a tripped boost's diode.
    """
    low, high = current_ranges(grid)
    excess = np.maximum(flow.current - high, low - flow.current)
    return np.flatnonzero(excess > _BEYOND * np.maximum(high, -low).clip(min=1.0)).tolist()


def _is_consistent(grid: Microgrid, flow: Equilibrium, active: ActiveLimits) -> bool:
    """Return whether the power flow exists, with each controller pressing on its active limit.

    Constant power can also balance a limited current where the voltage error has the other sign,
    and a constant current can where the voltage is negative.
    """
    units = len(flow.current)
    regulated = flow.voltage[:units] + grid.circuit.droop * flow.output - flow.correction
    error = regulated / grid.nominal_voltage[:units] - 1
    limits = current_ranges(grid)
    forced = [  # a duty limit keeps these beyond the current limit of the other side
        i
        for i, limit in active.items()
        if limit.side * (limits[int(limit.side == _LOWER), i] - flow.current[i]) > 0
        and limit.quantity == "duty"
    ]
    pressing = all(limit.side * error[i] <= _SLACK or i in forced for i, limit in active.items())
    return flow.exists and pressing and bool((flow.voltage > 0)[grid.energised()].all())


def _first_at_lowest_duty(grid: Microgrid, active: ActiveLimits) -> dict[int, ActiveLimit]:
    """Return the lower duty limit that a falling voltage meets first, if it meets any.

    That is among the converters at their upper current limit, which lower their duty cycles as the
    voltage falls.
    """
    low, _ = duty_limits(grid.scenario)
    floors = {}
    for i, limit in active.items():
        if limit.is_on("current", _UPPER):
            floors[i], _ = grid.circuit.converter(i).at_fixed_duty(float(low[i]))
    if not max(floors.values(), default=0.0) > 0:
        return {}
    first = max(floors, key=floors.__getitem__)
    return {first: ActiveLimit("duty", _LOWER, float(low[first]))}


def limited_equilibrium(grid: Microgrid) -> tuple[Equilibrium | None, ActiveLimits]:
    """Return the highest power flow with the limits acting, if there is one, and those limits.

    This is policy iteration. Holding a converter at an upper limit only lowers voltages, so it
    stays there. The lower limits that act may then be fewer, so those are found anew. If the
    voltages fall away, they stop where the first converter can lower its duty cycle no further.
    """
    upper: dict[int, ActiveLimit] = {}
    active: dict[int, ActiveLimit] = {}
    for _ in range(_MOST_ROUNDS):
        flow = grid.equilibrium(
            current={i: limit.value for i, limit in active.items() if limit.quantity == "current"},
            duty={i: limit.value for i, limit in active.items() if limit.quantity == "duty"},
        )
        if not _is_consistent(grid, flow, active):
            floor = _first_at_lowest_duty(grid, active)
            if not floor:
                break
            active |= floor
        elif violated := _violated(grid, flow, active, _LOWER):
            active |= violated
        elif violated := _violated(grid, flow, active, _UPPER):
            upper |= violated
            active = dict(upper)
        else:
            return flow, active
    return None, upper or active


def models_at_limits(
    flow: Equilibrium, active: ActiveLimits, limiters: Mapping[int, Limiter]
) -> dict[int, StateSpace]:
    """Return what acts in place of the controller of each converter that is at a limit.

    One at a duty limit has no feedback, and one at its current limit has its limiter's.
    """
    at_limits = dict.fromkeys(active, StateSpace.static(np.zeros((1, len(STATES)))))
    V_and_I = np.eye(2, len(STATES))  # what a limiter reads of x
    for i, limit in active.items():
        if limit.quantity == "current":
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
