"""The limits on a converter's inductor current: its own, its battery's and its source's power.

A limit of zero blocks that direction in the plant, as a diode does. Any other is kept by the
unit's controller.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array, Mask
from gridmodels.converters.base import Range
from scenarios.schema import Battery, Dgu


class CurrentLimits(NamedTuple):
    """The limits in force, by DGU. Where a unit has none, they are infinite."""

    low: Array  # A
    high: Array
    power: Array  # W: the most that the source gives

    @property
    def may_feed(self) -> Mask:
        """Whether current can flow towards the bus."""
        return np.asarray((self.high > 0) & (self.power > 0))

    @property
    def may_absorb(self) -> Mask:
        """Whether current can flow towards the source."""
        return np.asarray(self.low < 0)


def closed_by_charge(
    low: float, high: float, battery: Battery | None, charge: float | None = None
) -> Range:
    """Return the limits that a battery leaves at this charge, by default its first one.

    A full battery takes no current, and an empty one gives none.
    """
    if battery is None:
        return low, high
    charge = battery.charge if charge is None else charge
    empty, full = battery.keep
    return 0.0 if charge >= full else low, 0.0 if charge <= empty else high


def initial_limits(dgus: Sequence[Dgu]) -> CurrentLimits:
    """Return the limits before any event."""
    ranges = [closed_by_charge(*dgu.current_range, dgu.battery) for dgu in dgus]
    low, high = np.array(ranges, dtype=float).reshape(-1, 2).T.copy()
    power = [math.inf if dgu.available_power is None else dgu.available_power for dgu in dgus]
    return CurrentLimits(low, high, np.array(power, dtype=float))


def battery_voltages(dgu: Dgu) -> list[float]:
    """Return its battery's voltage at the first charge and at each end of `keep`, if it has any."""
    battery = dgu.battery
    if battery is None:
        return []
    voltages = (battery.voltage_at(charge) for charge in (battery.charge, *battery.keep))
    return [V for V in voltages if V is not None]
