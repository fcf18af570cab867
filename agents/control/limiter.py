"""The duty cycles that keep a converter's current within its limit, whatever its gain.

The inductor obeys I+ = a I + b u - c V + missed, with V the mean over the step, and `missed` a
running estimate of the errors in the data. The limiter carries the voltage's slope forward, follows
the inputs on their way, and lets the new one close a share of the gap to the limit.

`rule` is limit, a, b, c. `now` and `before` are V and I of the last two samples. All numbers may be
floats or arrays.
"""

from collections.abc import Sequence
from typing import Any


def pace(delay: int) -> float:
    """That share, and the one by which the estimate moves. With much more, the limiter would not
    be stable by itself: at a step of delay, one of its poles is at -2 times this."""
    return 0.8 / (delay + 1)


def residual(rule: Sequence[Any], now: Sequence[Any], before: Sequence[Any], u: Any) -> Any:
    """What the equation missed in the last step, in which `u` was applied."""
    _, a, b, c = rule
    return now[1] - (a * before[1] + b * u - c * (now[0] + before[0]) / 2)


def duty_range(
    rule: Sequence[Any],
    now: Sequence[Any],
    before: Sequence[Any],
    pending: Sequence[Any],
    missed: Any,
) -> tuple[Any, Any]:
    (limit, a, b, c), (V, current) = rule, now
    slope = V - before[0]
    V = V + slope / 2
    for u in pending:
        current, V = a * current + b * u - c * V + missed, V + slope
    idle = a * current - c * V + missed  # the next current, at a duty cycle of zero
    low, high = (current + pace(len(pending)) * (end - current) for end in (-limit, limit))
    return (low - idle) / b, (high - idle) / b
