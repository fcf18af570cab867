"""The ZIP load: a conductance, a constant current and a constant power in parallel.

    I(V) = current + conductance V + power / V

No load can draw its power from a bus at zero volts. So under the knee voltage, the constant power
acts as the resistor that draws this power at the knee.
"""

from typing import Any, NamedTuple

import numpy as np

from gridmodels.arrays import Array, Mask

KNEE = 0.5  # the knee voltage, as a fraction of the nominal voltage


def constant_power_current(power: Any, V: Any, knee: Any) -> Any:
    """Return the current that a constant power draws at the voltage V.

    The arguments are numbers or arrays. numba compiles this function as it stands.
    """
    return power * V / np.maximum(V * V, knee * knee)


def constant_power_slope(power: Any, V: Any, knee: Any) -> Any:
    """Return dI/dV of that current. For a load, it is negative above the knee."""
    sign = np.where(knee < V, -1.0, 1.0)
    return power * sign / np.maximum(V, knee) ** 2


class Loads(NamedTuple):
    """The ZIP load and the nominal voltage of each node, in A, S, W and V."""

    current: Array
    conductance: Array
    power: Array
    nominal: Array

    def scaled(self, fraction: Any) -> "Loads":
        """Return this fraction of each load."""
        current, conductance, power, nominal = self
        return Loads(fraction * current, fraction * conductance, fraction * power, nominal)

    def is_loaded(self) -> Mask:
        """Return whether each node has any load or generation."""
        return np.asarray((self.current != 0) | (self.conductance != 0) | (self.power != 0))

    def drawn(self, V: Array) -> Array:
        """Return the current that each load draws at the voltages V."""
        from_power = constant_power_current(self.power, V, KNEE * self.nominal)
        return np.asarray(self.current + self.conductance * V + from_power)

    def slope(self, V: Array) -> Array:
        """Return each load's incremental conductance dI/dV at the voltages V."""
        from_power = constant_power_slope(self.power, V, KNEE * self.nominal)
        return np.asarray(self.conductance + from_power)

    def any_under_knee(self, V: Array) -> bool:
        """Return whether some constant power acts as a resistor at the voltages V."""
        return bool(((self.power != 0) & (KNEE * self.nominal >= V)).any())
