"""The filter through which the `exact` certificate sees currents, if the lines' L/R is bounded.

It is a multiplier in the proof, and no part of any controller. Every unit and the plant server must
use the same one, so its rule is fixed: to change it is to change the protocol.
"""

import math
from typing import NamedTuple, Self

_LEAST_TAU = 2.0  # samples; a shorter filter would act above the frequencies where the delay harms
# At high frequency a unit's capacitor acts as the conductance C (ratio - 1) / (ratio^2 tau), which
# is greatest at two. A larger ratio also magnifies aliasing, and slows a unit that has no droop.
_RATIO = 2.0


class LineFilter(NamedTuple):
    """M(s) = (1 + s tau) / (1 + s theta), for lines with L/R <= tau. Both times are in s.

    With the state f, the filtered current M v follows from the current v by

        theta df/dt = v - f,    M v = v / ratio + (1 - 1 / ratio) f.
    """

    tau: float
    theta: float

    @classmethod
    def of(cls, line_time_constant: float | None, sample_time: float) -> Self | None:
        """Return the filter of a grid, or None if its lines may have any inductance."""
        if line_time_constant is None:
            return None
        tau = max(line_time_constant, _LEAST_TAU * sample_time)
        return cls(tau, _RATIO * tau)

    @property
    def ratio(self) -> float:
        """The factor theta / tau by which the filter weakens high frequencies."""
        return self.theta / self.tau

    @property
    def middle_gain(self) -> float:
        """The geometric mean of its gains at low and at high frequencies."""
        return 1 / math.sqrt(self.ratio)
