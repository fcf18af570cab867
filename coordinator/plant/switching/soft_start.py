"""How a DGU restarts or joins a grid, with no step in any voltage, current or duty cycle.

1. Its reference starts at its own bus voltage.
2. With its lines open, it ramps to the grid's voltage, and takes on its own load.
3. Its lines close once the two voltages match. If the grid has moved on, it goes back to 2.
4. It ramps to its own reference.

A DGU whose lines never opened skips 2 and 3. In 2, one that is blocked in the direction that it
needs has its capacitor charged or discharged by an ideal pre-charge circuit. A load that the grid
cannot carry in 4, or that has `shed_below`, is left to the load protection.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from coordinator.plant.base import RAMP_STEPS
from coordinator.plant.circuit import Circuit
from coordinator.plant.conditions import OperatingConditions
from coordinator.plant.switching.protection import LoadProtection
from coordinator.plant.wiring import Wiring
from gridmodels.arrays import Array
from gridmodels.converters.base import Range
from scenarios.schema import Scenario

_MATCH = 1e-4  # of the reference: the largest voltage across the breaker when it closes
_MOST_LOAD = 0.9  # of its current limit: the most that a unit takes on while it is alone


class _Goal(NamedTuple):
    reference: float
    load_fraction: float


def _smooth_step(progress: float) -> float:
    """Go from 0 to 1 with neither slope nor curvature at the ends: the loop lags behind both."""
    t = min(max(progress, 0.0), 1.0)
    return t * t * t * (10 + t * (6 * t - 15))


class SoftStart:
    """One start of DGU i. It reads the live state z, and steers the unit's reference and load."""

    def __init__(
        self,
        i: int,
        scenario: Scenario,
        circuit: Circuit,
        wiring: Wiring,
        conditions: OperatingConditions,
        protection: LoadProtection,
        z: Array,
    ) -> None:
        self._i = i
        self._dgu = scenario.dgu[i]
        self._circuit = circuit
        self._wiring = wiring
        self._conditions = conditions
        self._protection = protection
        self._z = z
        self._samples = scenario.ramp_steps or max(RAMP_STEPS, math.ceil(2 * circuit.period[i]))
        self._may_track = scenario.modelling.tracking_start

    def begin(self, duty: float, close_lines: Callable[[], None]) -> Iterator[bool]:
        """Set the reference at which the unit has no error at this duty cycle.

        Return an iterator that takes one sample of the start with each item. The item is True in
        the sample in which it calls `close_lines`.
        """
        i, circuit = self._i, self._circuit
        current = self._z[circuit.sensed_current_index[i]]
        drop = circuit.droop[i] * circuit.converter(i).output_current(current, duty)
        self._conditions.starting.add(i)
        is_off = self._conditions.load_fraction[i] < 1
        if is_off and (self._conditions.shed_below[i] or self._protection.holds(i)):
            self._protection.hold(i)
        self._set_reference(self._voltage(i) + float(drop))
        return self._sequence(close_lines)

    def _sequence(self, close_lines: Callable[[], None]) -> Iterator[bool]:
        i, conditions = self._i, self._conditions
        tolerance = _MATCH * float(conditions.nominal_voltage[i])
        yield False  # the sample in which the agent takes over
        tracking = False  # the first try aims at a fixed voltage, and later ones follow the grid
        while not self._wiring.attached[i]:
            yield from self._ramp(self._goal_alone, tracking)
            previous = math.inf
            for _ in range(self._samples):
                self._precharge()
                V = self._voltage(i)
                is_steady = abs(V - previous) <= tolerance / 10
                if is_steady and abs(V - self._closing_voltage()) <= tolerance:
                    close_lines()
                    yield True
                    break
                if tracking:
                    self._set_reference(self._goal_alone().reference)
                previous = V
                yield False
            tracking = self._may_track
        is_off = conditions.load_fraction[i] < 1 and not self._protection.holds(i)
        if is_off and not self._protection.can_carry([i]):
            self._protection.hold(i)
        yield from self._ramp(self._final_goal, tracking=True)
        conditions.starting.discard(i)
        self._steer(*self._final_goal(), ramp=False)

    def _ramp(self, find_goal: Callable[[], _Goal], tracking: bool) -> Iterator[bool]:
        """Ramp the reference to the goal's, and in the second half the load too."""
        i, conditions = self._i, self._conditions
        start = _Goal(float(conditions.reference[i]), float(conditions.load_fraction[i]))
        reference, load = find_goal()
        for sample in range(1, self._samples + 1):
            if tracking:
                reference = find_goal().reference
            progress = sample / self._samples
            self._steer(
                reference + (start.reference - reference) * (1 - _smooth_step(progress)),
                load + (start.load_fraction - load) * (1 - _smooth_step(2 * progress - 1)),
            )
            self._precharge()
            yield False

    def _steer(self, reference: float, load_fraction: float, ramp: bool = True) -> None:
        i, conditions = self._i, self._conditions
        if self._protection.holds(i):
            load_fraction = float(conditions.load_fraction[i])
        conditions.set_operating_point(i, reference, load_fraction, ramp)

    def _precharge(self) -> None:
        """Take the capacitor to the reference, if the unit is alone and its converter cannot."""
        i, limits = self._i, self._conditions.current_limits
        if self._wiring.attached[i]:
            return
        reference = float(self._conditions.reference[i])
        is_open = limits.may_feed if self._voltage(i) < reference else limits.may_absorb
        if not is_open[i]:
            self._circuit.charge(self._z, i, reference)

    def _set_reference(self, reference: float) -> None:
        load_fraction = float(self._conditions.load_fraction[self._i])
        self._conditions.set_operating_point(self._i, reference, load_fraction)

    def _voltage(self, node: int) -> float:
        return float(self._z[self._circuit.voltage_index[node]])

    def _grid_voltage(self) -> float:
        """Return the voltage at which the unit's lines would carry no net current."""
        links = self._wiring.links(self._i, self._wiring.attached)
        if not links:
            return float(self._conditions.nominal_voltage[self._i])
        total = math.fsum(l_ij for l_ij, _ in links.values())
        return math.fsum(l_ij * self._voltage(j) for j, (l_ij, _) in links.items()) / total

    def _voltage_range(self) -> Range:
        low, high = self._dgu.duty_limits or (0.0, 1.0)
        return self._circuit.converter(self._i).voltage_range((low, high))

    def _closing_voltage(self) -> float:
        """A unit that cannot come down to the grid closes its lines from above, and charges it."""
        lowest, _ = self._voltage_range()
        return max(self._grid_voltage(), lowest)

    def _goal_alone(self) -> _Goal:
        """Return the reference at which the unit, alone, settles at the grid's voltage.

        A load that is too much for it stays off until its neighbours can help. With none to
        help, it takes on all that it can carry.
        """
        i, circuit, wiring = self._i, self._circuit, self._wiring
        lowest, highest = self._voltage_range()
        V = min(max(self._grid_voltage(), lowest), highest)
        load = float(self._conditions.settings.drawn(np.array(V))[i])
        most = _MOST_LOAD if wiring.links(i, wiring.attached) else 1.0
        if self._protection.holds(i) or not self._is_within(most, V, load):
            return _Goal(V, load_fraction=0.0)
        return _Goal(V + float(circuit.droop[i]) * load, load_fraction=1.0)

    def _is_within(self, share: float, V: float, load: float) -> bool:
        """Return whether the converter carries this load within that share of its limits."""
        unit = self._circuit.converter(self._i)
        low, high, power = (share * limit[self._i] for limit in self._conditions.current_limits)
        current, duty = unit.equilibrium(V, load)
        drawn = unit.p(duty) * unit.source_voltage * current
        return bool(low <= current <= high and drawn <= power)

    def _final_goal(self) -> _Goal:
        return _Goal(float(self._conditions.nominal_voltage[self._i]), load_fraction=1.0)
