"""Where a microgrid comes to rest when its converters keep their limits and its loads may be shed.

Three kinds of limit act on a converter, and each overrides those before it: the limits on its
current and on its source's power, the limits on its duty cycle, and a current limit of zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array, Mask
from scenarios.grid.equilibria import (
    LOWER,
    UPPER,
    ActiveLimit,
    ActiveLimits,
    Equilibrium,
    PowerFlow,
)

_RETURN_MARGIN = 0.01  # of the nominal voltage
_SLACK = 1e-9  # of a limit, so that a converter which is on it is not beyond it
_MOST_ROUNDS = 50
_MOST_WARM_ROUNDS = 4


class SteadyState(NamedTuple):
    """A grid at rest. The masks are by node."""

    equilibrium: Equilibrium | None  # None if the loads that are on cannot be carried
    active: ActiveLimits
    shed: Mask
    energised: Mask  # the others are at zero volts, since nothing can feed them


def _is_closed(flow: PowerFlow, i: int, side: int) -> bool:
    """Return whether a limit of zero blocks converter i's current on that side."""
    if side == LOWER:
        return bool(flow.current_low[i] == 0)
    return bool(flow.current_high[i] == 0 or flow.available_power[i] == 0)


def _is_clipped(flow: PowerFlow, point: Equilibrium, i: int, side: int) -> bool:
    duty_limit = flow.duty_high[i] if side == UPPER else flow.duty_low[i]
    return bool(side * (point.duty[i] - duty_limit) > _SLACK)


def _exceeded(flow: PowerFlow, point: Equilibrium, i: int, side: int) -> ActiveLimit | None:
    """Return the limit on its current or its power that converter i exceeds by most, if any."""
    current = side * point.current[i]
    if _is_closed(flow, i, side):
        return ActiveLimit("current", side, 0.0) if current > _SLACK else None
    limit = float(flow.current_high[i] if side == UPPER else flow.current_low[i])
    of_current = current / abs(limit)
    if side == UPPER and current > 0 and (available := flow.available_power[i]) < np.inf:
        of_power = point.source_current[i] * flow.converters[i].source_voltage / available
        if of_power > max(of_current, 1 + _SLACK):
            return ActiveLimit("power", side, float(available))
    return ActiveLimit("current", side, limit) if of_current > 1 + _SLACK else None


def _violated(
    flow: PowerFlow, point: Equilibrium, active: ActiveLimits, side: int
) -> dict[int, ActiveLimit]:
    """Return the limits on one side that this equilibrium violates."""
    violated = {}
    for i in [*np.flatnonzero(flow.regulating).tolist(), *flow.held]:
        acting = active.get(i)
        if acting and acting.blocks and (acting.side != side or _is_closed(flow, i, -side)):
            continue
        exceeded = _exceeded(flow, point, i, side)
        if exceeded and exceeded.blocks:
            violated[i] = exceeded
        elif i in flow.held:
            continue
        elif _is_clipped(flow, point, i, side):
            duty_limit = flow.duty_high[i] if side == UPPER else flow.duty_low[i]
            violated[i] = ActiveLimit("duty", side, float(duty_limit))
        elif exceeded and not (acting and acting.is_on("duty", -side)):
            violated[i] = exceeded
    return violated


def _is_pressed(flow: PowerFlow, point: Equilibrium, i: int, limit: ActiveLimit) -> bool:
    """Return whether converter i would go past this active limit if it could."""
    unit, side = flow.converters[i], limit.side
    if limit.blocks and _is_closed(flow, i, -side):
        return True
    if i in flow.held:
        return bool(side * (flow.held[i] - point.duty[i]) >= -_SLACK)
    if limit.blocks and _is_clipped(flow, point, i, -side):
        return True
    if limit.quantity == "duty" and _exceeded(flow, point, i, -side):
        return True
    regulated = point.voltage[i] + unit.droop * point.output[i] - point.correction[i]
    return bool(side * (regulated / flow.loads.nominal[i] - 1) <= _SLACK)


def _is_sound(flow: PowerFlow, point: Equilibrium) -> bool:
    """A constant current can balance a limited one where the voltage is negative."""
    return point.exists and bool((point.voltage > 0)[flow.energised].all())


def _not_pressed(flow: PowerFlow, point: Equilibrium, active: ActiveLimits) -> list[int]:
    """Constant power can balance a limited current where the voltage error has the other sign."""
    return [
        i
        for i, limit in active.items()
        if flow.energised[i] and not _is_pressed(flow, point, i, limit)
    ]


def _first_at_lowest_duty(flow: PowerFlow, active: ActiveLimits) -> dict[int, ActiveLimit]:
    """Return the lower duty limit that a falling voltage meets first, if it meets any.

    That is among the converters at an upper limit of current or power, which lower their duty
    cycles as the voltage falls.
    """
    floors = {}
    for i, limit in active.items():
        if limit.side == UPPER and limit.quantity != "duty" and not limit.blocks:
            floors[i], _ = flow.converters[i].at_fixed_duty(float(flow.duty_low[i]))
    if not max(floors.values(), default=0.0) > 0:
        return {}
    first = max(floors, key=floors.__getitem__)
    return {first: ActiveLimit("duty", LOWER, float(flow.duty_low[first]))}


def _idle(flow: PowerFlow) -> dict[int, ActiveLimit]:
    """Return the limits of the converters that can carry no current at any voltage."""
    limits, units = flow.limits, len(flow.converters)
    is_idle = ~limits.may_feed & ~(limits.may_absorb & flow.energised[:units])
    running = [*np.flatnonzero(flow.regulating).tolist(), *flow.held]
    return {i: ActiveLimit("current", UPPER, 0.0) for i in running if is_idle[i]}


def _from_above(flow: PowerFlow) -> tuple[Equilibrium | None, ActiveLimits]:
    """Return the highest equilibrium with the limits acting, if there is one, and those limits.

    This is policy iteration. Holding a converter at an upper limit only lowers voltages, so it
    stays there. The lower limits that act may then be fewer, so those are found anew. If the
    voltages fall away, they stop where the first converter can lower its duty cycle no further.
    """
    upper = _idle(flow)
    active = dict(upper)
    for _ in range(_MOST_ROUNDS):
        point = flow.solve(active)
        if not _is_sound(flow, point) or _not_pressed(flow, point, active):
            floor = _first_at_lowest_duty(flow, active)
            if not floor:
                break
            active |= floor
        elif violated := _violated(flow, point, active, LOWER):
            active |= violated
        elif violated := _violated(flow, point, active, UPPER):
            upper |= violated
            active = dict(upper)
        else:
            return point, active
    return None, upper or active


def _as_it_is_now(flow: PowerFlow, i: int, limit: ActiveLimit) -> ActiveLimit | None:
    """Return the limit of that kind with its present value, unless there is none now."""
    if not flow.regulating[i]:
        return None
    if limit.quantity == "duty":
        value = flow.duty_high[i] if limit.side == UPPER else flow.duty_low[i]
    elif _is_closed(flow, i, limit.side):
        return ActiveLimit("current", limit.side, 0.0)
    elif limit.side == LOWER:
        value = flow.current_low[i]
    elif limit.quantity == "current" and not limit.blocks:
        value = flow.current_high[i]
    else:
        limit, value = limit._replace(quantity="power"), flow.available_power[i]
    return limit._replace(value=float(value)) if np.isfinite(value) else None


def _from_nearby(flow: PowerFlow, start: SteadyState) -> tuple[Equilibrium, ActiveLimits] | None:
    """Return a stable equilibrium whose active limits are those of `start`, or nearly, if any."""
    if start.equilibrium is None:
        return None
    renewed = ((i, _as_it_is_now(flow, i, limit)) for i, limit in start.active.items())
    active = {i: limit for i, limit in renewed if limit} | _idle(flow)
    for _ in range(_MOST_WARM_ROUNDS):
        point = flow.solve(active, guess=start.equilibrium.voltage)
        if not _is_sound(flow, point):
            return None
        released = _not_pressed(flow, point, active)
        violated = _violated(flow, point, active, LOWER) | _violated(flow, point, active, UPPER)
        if not (released or violated):
            return point, active
        active = {i: limit for i, limit in (active | violated).items() if i not in released}
    return None


def _supplied(flow: PowerFlow) -> Mask:
    """Return whether lines join each node to a converter that may feed, or to generation."""
    units, loads = len(flow.converters), flow.loads
    feeds = (loads.current < 0) | (loads.power < 0)
    feeds[[*flow.held, *flow.diodes]] = True
    feeds[:units] = np.where(flow.regulating, flow.limits.may_feed, False) | feeds[:units]
    return flow.energised & flow.lines.connected_to(np.flatnonzero(feeds))


def limited(flow: PowerFlow, start: SteadyState | None = None) -> SteadyState:
    """Return the highest equilibrium in which the converters keep their limits. No load is shed.

    `start` is the result for conditions that were not far from these. It saves time. Where a
    lower equilibrium is stable too, the grid may then stay there, as a real one would.
    """
    shed, is_dead = np.zeros((2, len(flow.energised)), dtype=bool)
    if not flow.limits.may_feed.all():
        supplied = _supplied(flow)
        is_dead = flow.energised & ~supplied
        flow = replace(flow, energised=supplied)
        if (is_dead & flow.loads.is_loaded()).any():
            return SteadyState(None, _idle(flow), shed, supplied)
    point, active = (start and _from_nearby(flow, start)) or _from_above(flow)
    if point and point.blocked.any():  # such a unit idles at the nearest duty cycle that it has
        clipped = np.clip(point.duty, flow.duty_low, flow.duty_high)
        point.duty[point.blocked] = clipped[point.blocked]
        point.voltage[is_dead] = 0.0
    return SteadyState(point, active, shed, flow.energised)


def _without(flow: PowerFlow, shed: Mask, start: SteadyState | None) -> SteadyState:
    if shed.any():
        flow = replace(flow, loads=flow.loads.scaled(~shed))
    return limited(flow, start)._replace(shed=shed)


def _too_low(flow: PowerFlow, state: SteadyState) -> Mask:
    """Return the loads that are on, and would be shed."""
    may_shed = (flow.shed_below > 0) & flow.energised & ~state.shed
    if state.equilibrium is None:
        return may_shed
    return may_shed & (state.equilibrium.voltage < flow.shed_below)


def return_voltages(shed_below: Array, nominal: Array) -> Array:
    """Return the least voltage at which each load that is off may return."""
    return shed_below + _RETURN_MARGIN * nominal


def _shed_down_to(
    flow: PowerFlow, shed: Mask, least: float, start: SteadyState | None
) -> SteadyState:
    """Shed more loads as a falling voltage meets them, but only those with a higher threshold."""
    nodes = np.arange(len(shed))
    state = _without(flow, shed, start)
    while (too_low := _too_low(flow, state) & (flow.shed_below > least)).any():
        state = _without(flow, state.shed | (nodes == np.argmax(flow.shed_below * too_low)), start)
    return state


def with_return(
    flow: PowerFlow, shed: Mask, nodes: Sequence[int], start: SteadyState | None = None
) -> SteadyState | None:
    """Return the steady state with the loads of these nodes on again, if they can be carried.

    Their voltages must be clear of their thresholds. Only loads with a higher threshold, which
    matter less, may be shed for their sake.
    """
    returning = np.isin(np.arange(len(shed)), nodes)
    state = _shed_down_to(flow, shed & ~returning, flow.shed_below[returning].max(), start)
    if state.equilibrium is None or _too_low(flow, state).any():
        return None
    clear = return_voltages(flow.shed_below, flow.loads.nominal)
    return state if (state.equilibrium.voltage >= clear)[returning].all() else None


def with_shedding(flow: PowerFlow, start: SteadyState | None = None) -> SteadyState:
    """Return the steady state in which every load that is on has at least its `shed_below`.

    Loads are shed from the highest threshold down. Those that are off, here or in `start`, return
    from the lowest threshold up, each if it can be carried.
    """
    shed = np.zeros(len(flow.energised), dtype=bool) if start is None else start.shed
    state = _shed_down_to(flow, shed, 0.0, start)
    for node in np.argsort(flow.shed_below, kind="stable").tolist():
        if state.shed[node]:
            state = with_return(flow, state.shed, [node], state) or state
    return state
