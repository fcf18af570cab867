"""Where a grid rests when its converters keep their limits, and its loop at such a point."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from agents.control.limiter import Limiter
from coordinator.plant.base import Mode
from coordinator.plant.coverage import current_limits, duty_limits
from coordinator.plant.microgrid import Microgrid
from passigrid.designing.stability import Gains, Loop, stacked_gain
from scenarios.grid.powerflow import Equilibrium
from scenarios.kinds import DGU

_SLACK = 1e-9  # of a limit, so that a converter which rests on it is not beyond it
_MOST_ROUNDS = 50


class Pin(NamedTuple):
    what: Literal["current", "duty"]
    side: int  # 1 at the upper limit, -1 at the lower
    value: float


Pins = Mapping[int, Pin]


def _beyond(grid: Microgrid, rest: Equilibrium, side: int) -> dict[int, Pin]:
    rail, most = duty_limits(grid.scenario)[int(side > 0)], current_limits(grid.scenario)
    clipped = side * (rest.duty - rail) > _SLACK
    overloaded = side * rest.current > most * (1 + _SLACK)
    return {
        i: Pin("duty", side, float(rail[i])) if clipped[i] else Pin("current", side, side * most[i])
        for i in np.flatnonzero((clipped | overloaded) & grid.having(Mode.CONTROLLED)).tolist()
    }


def limited_rest(grid: Microgrid) -> tuple[Equilibrium | None, Pins]:
    """The highest power flow within the limits, if there is one, and the converters at a limit.

    This is policy iteration. Holding a converter at an upper limit only lowers voltages, so it
    stays there. The lower limits that act may then be fewer, so those are found anew.
    """
    upper: dict[int, Pin] = {}
    pins: dict[int, Pin] = {}
    for _ in range(_MOST_ROUNDS):
        rest = grid.steady_state(
            current={i: pin.value for i, pin in pins.items() if pin.what == "current"},
            duty={i: pin.value for i, pin in pins.items() if pin.what == "duty"},
        )
        units = len(rest.current)
        error = (
            (rest.voltage - grid.wanted)[:units] + grid.circuit.droop * rest.output
        ) / grid.wanted[:units]
        # Constant power also balances a limited current on the side where that limit does not act.
        if not rest.exists or any(pin.side * error[i] > _SLACK for i, pin in pins.items()):
            break
        if more := _beyond(grid, rest, -1):
            if more.keys() & upper:  # as a boost whose bus is under its source: it cannot keep both
                break
            pins |= more
        elif more := _beyond(grid, rest, 1):
            upper |= more
            pins = dict(upper)
        else:
            return (rest if (rest.voltage > 0)[grid.fed()].all() else None), pins
    return None, pins


def limited_radius(
    grid: Microgrid, gains: Gains, rest: Equilibrium, pins: Pins, limiters: Mapping[int, Limiter]
) -> float:
    """A converter at a duty limit has no feedback, and one at its current limit the limiter's.

    Its integrator then runs free, but anti-windup keeps that from the law, so it is left out.
    """
    loop = Loop(grid, {i: K * (i not in pins) for i, K in gains.items()}, rest)
    A, B = loop.matrices()
    voltage, current = (
        stacked_gain(grid, dict.fromkeys(gains, pick[None])).toarray()[:, loop.kept]
        for pick in np.eye(2, 3)
    )
    for i in (i for i, pin in pins.items() if pin.what == "current"):
        a, b, c, d = limiters[i].at_rest(rest.voltage[i], rest.current[i], rest.duty[i])
        size = len(A)
        sensed = np.pad([voltage[i], current[i]], ((0, 0), (0, size - len(B))))
        acting = np.pad(B[:, [i]], ((0, size - len(B)), (0, 0)))
        A = np.block([[A + acting @ d @ sensed, acting @ c], [b @ sensed, a]])
    free = np.isin(loop.kept, [grid.layout.x[i].start + (DGU.integrator or 0) for i in pins])
    kept = np.delete(np.arange(len(A)), np.flatnonzero(free))
    return float(np.abs(np.linalg.eigvals(A[np.ix_(kept, kept)])).max())
