"""The current limiter: it cuts a duty cycle that would take the current past its limit.

It predicts the current through the duty cycles on their way. While the new one keeps that within
the limit, it does nothing. Otherwise it takes over: each duty cycle may then close only a share of
the gap to the limit, until the law asks for less than that by itself.

`now` and `before` are V and I of the last two samples. `recent` is the duty cycle that was applied
between them, and then those on their way. All numbers may be floats or arrays, a limiter's own too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from agents.certificate.controller import Array
from agents.control.lanes import Many, One
from protocol.messages import CurrentLimit

Lanes = Sequence[Any]


class Forecast(NamedTuple):
    """When the new duty cycle u takes effect, I is `current`. A step later it is idle + slope u."""

    current: Any
    idle: Any
    slope: Any


@dataclass(frozen=True)
class Limiter:
    """Its model is  [V, I]+ = [vv, vi; iv, ii] [V, I] + [vu, iu] u + what the last step missed.

    That miss has two parts. The current into the bus is taken to stay as it was. The error of the
    duty cycle, from wrong data or dead time, is a running mean. The defaults limit nothing.
    """

    limit: Any = math.inf
    delay: Any = 0
    pace: Any = 1.0  # the share of the gap that a step may close, once the limiter acts
    reach: Any = 1.0  # the share at which it starts to act; under one, to allow for lags
    rate: Any = 0.0  # of the running mean
    vv: Any = 0.0
    vi: Any = 0.0
    vu: Any = 0.0
    iv: Any = 0.0
    ii: Any = 0.0
    iu: Any = 1.0
    ev: Any = 0.0  # the error of the duty cycle, for each volt that was missed
    ei: Any = 0.0  # and for each ampere

    def _advance(self, V: Any, current: Any, u: Any) -> tuple[Any, Any]:
        return (
            self.vv * V + self.vi * current + self.vu * u,
            self.iv * V + self.ii * current + self.iu * u,
        )

    def miss(self, now: Lanes, before: Lanes, applied: Any) -> tuple[Any, ...]:
        """The last step's error, whose running mean is kept; then its parts in V and in I."""
        V, current = self._advance(before[0], before[1], applied)
        V, current = now[0] - V, now[1] - current
        return self.ev * V + self.ei * current, V, current

    def first_mean(self, now: Lanes, applied: Any) -> Any:
        """At a take-over, the converter is taken to be at rest."""
        return self.miss(now, now, applied)[0]

    def forecast(
        self, now: Lanes, before: Lanes, pending: Lanes, miss: Lanes, mean: Any
    ) -> Forecast:
        (V, current), (error, by_V, by_I) = now, miss
        by_V, by_I = by_V + self.vu * (mean - error), by_I + self.iu * (mean - error)
        for u in pending:
            V, current = self._advance(V, current, u)
            V, current = V + by_V, current + by_I
        return Forecast(current, self.iv * V + self.ii * current + by_I, self.iu)

    def look(self, now: Lanes, before: Lanes, recent: Lanes, mean: Any) -> tuple[Forecast, Any]:
        """The forecast, and the running mean after this sample."""
        miss = self.miss(now, before, recent[0])
        mean = mean + self.rate * (miss[0] - mean)
        return self.forecast(now, before, recent[1:], miss, mean), mean

    def bound(self, forecast: Forecast, end: Any) -> Any:
        """The duty cycle that closes its share of the gap to the current `end`."""
        current, idle, slope = forecast
        return (current + self.pace * (end - current) - idle) / slope

    def cut(self, lanes: One | Many, u: Any, forecast: Forecast, last_cut: Any) -> Any:
        """`last_cut` is what it added to the last duty cycle."""
        current, idle, slope = forecast
        ahead = current + (idle + slope * u - current) / self.reach
        over, under = (ahead > self.limit) | (last_cut < 0), (ahead < -self.limit) | (last_cut > 0)
        if not lanes.any(over | under):
            return u
        low = lanes.where(under, self.bound(forecast, -self.limit), -math.inf)
        return lanes.clip(u, low, lanes.where(over, self.bound(forecast, self.limit), math.inf))

    def at_rest(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D of its law at either limit, from the measured [V, I] to the duty cycle.

        Its state is `before`, the running mean and `recent`. If its numbers are columns, the
        matrices are stacks.
        """
        *state, V, current = np.eye(self.delay + 6)
        forecast, mean = self.look((V, current), state[:2], state[3:], state[2])
        rows = np.broadcast_arrays(V, current, mean, *state[4:], self.bound(forecast, 0.0))
        step = np.stack(rows, axis=-2)
        return step[..., :-2], step[..., -2:], step[..., -1:, :-2], step[..., -1:, -2:]


class EarlyLimiter(Limiter):
    """That of the second release's agents, for their audits and replays.

    It always acts, so it also slows a current that is far from the limit. Its model is the
    briefing's  I+ = a I + b u - c V, with the slope of V carried forward.
    """

    @classmethod
    def of(cls, told: CurrentLimit) -> Self:
        pace = 0.8 / (told.delay + 1)
        return replace(
            cls(told.limit, told.delay, pace), rate=pace, ii=told.a, iu=told.b, iv=-told.c
        )

    def miss(self, now: Lanes, before: Lanes, applied: Any) -> tuple[Any, ...]:
        expected = self.ii * before[1] + self.iu * applied + self.iv * (now[0] + before[0]) / 2
        return (now[1] - expected,)

    def first_mean(self, now: Lanes, applied: Any) -> Any:
        return 0.0

    def forecast(
        self, now: Lanes, before: Lanes, pending: Lanes, miss: Lanes, mean: Any
    ) -> Forecast:
        slope = now[0] - before[0]
        V, current = now[0] + slope / 2, now[1]
        for u in pending:
            current, V = self.ii * current + self.iu * u + self.iv * V + mean, V + slope
        return Forecast(current, self.ii * current + self.iv * V + mean, self.iu)

    def cut(self, lanes: One | Many, u: Any, forecast: Forecast, last_cut: Any) -> Any:
        return lanes.clip(u, self.bound(forecast, -self.limit), self.bound(forecast, self.limit))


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
