"""The duty cycles that keep a converter's current within its limit, whatever its gain.

The inductor obeys I+ = a I + b u - c V. From the last two samples the limiter takes the voltage's
slope, and what that equation missed. With those it follows the inputs on their way, and lets the
new one close half of the gap to the limit. Closing all of it would stand no error in L or V_in.
"""

from collections.abc import Sequence
from typing import Any

_APPROACH = 0.5


def duty_range(
    rule: Sequence[Any], now: Sequence[Any], before: Sequence[Any], inputs: Sequence[Any]
) -> tuple[Any, Any]:
    """`rule` is limit, a, b, c. `now` and `before` are V and I. `inputs` are the one that was
    applied between those samples, and then those on their way. All may be floats or arrays."""
    (limit, a, b, c), (V, current), (V_before, current_before) = rule, now, before
    slope = V - V_before
    V = V - slope / 2  # the mean over a step, from here on
    missed = current - (a * current_before + b * inputs[0] - c * V)
    for u in inputs[1:]:
        V = V + slope
        current = a * current + b * u - c * V + missed
    idle = a * current - c * (V + slope) + missed  # the next current, at a duty cycle of zero
    low, high = (current + _APPROACH * (end - current) for end in (-limit, limit))
    return (low - idle) / b, (high - idle) / b
