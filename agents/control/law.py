"""The control law u = feedforward + K z + bias, with clipping, a current limit and anti-windup.

z is x less the reference. Under `exact` with a delay, it goes on with the inputs that are still on
their way, oldest first, each less the feed-forward.

One Regulator steps any number of units of one shape, with the arithmetic of `lanes`. So a unit's
input does not depend on who is stepped with it, down to the last bit.
"""

import copy
from collections.abc import Sequence
from dataclasses import astuple
from itertools import cycle
from operator import mul, sub
from typing import Any, NamedTuple

import numpy as np

from agents.certificate.controller import Array, Controller
from agents.control.lanes import Many, One
from agents.control.limiter import Limiter
from agents.control.limiter_design import limiter_for
from agents.control.monitor import Monitor
from agents.control.sharing import Sharers, Terms, tuned
from protocol.messages import Briefing, Target

# With an integrator, the bias is an offset of that state, and it stays. Without one it would
# shift the equilibrium, so it fades by this factor each step.
_FADE = 0.8
_TAPE_NUMBERS = 200_000
_MOVING = ("bias", "pending", "memory", "recent", "last")  # a Regulator's lanes


class Regulator:
    """A unit is named by its row."""

    def __init__(
        self, units: int, shape: tuple[int, int, int], delay: int, channels: int = 0
    ) -> None:
        """`channels` is the most that one of the units has, for sharing."""
        n, m, p = shape
        size = n + delay * m  # of z
        self._single, self._delay = units == 1, delay
        self._math = One() if self._single else Many(size, units)
        lanes = self._math.lanes
        self._K = np.zeros((m, size, units))
        self._reference = np.zeros((n, units))
        self._feedforward = np.zeros((m, units))
        self._rules = np.zeros((4, units))  # low, high, share of a clip that is reset, fade
        self._fades = False  # whether some unit's bias does
        (self._zero,) = lanes(np.zeros((1, units)))
        self._bias: list[Any] = lanes(np.zeros((m, units)))
        self._pending: list[Any] = lanes(np.zeros((delay * m, units)))
        # For a current limit: the limiters' kind and numbers, the load current, the last V and I,
        # the running mean and the last cut, and the inputs.
        self.kind, self._limiters = Limiter, np.tile(astuple(Limiter()), (units, 1)).T.copy()
        self._load = np.zeros((1, units))
        self._memory: list[Any] = lanes(np.zeros((4, units)))
        self._recent: list[Any] = []  # empty unless some unit has a limit
        self.shares = bool(channels)
        self._sharers = Sharers(self._math, units, channels)
        self._last: list[Any] = lanes(np.zeros((2, units)))  # for them: the answer, and its cut
        self._running = np.zeros(units, dtype=bool)
        self._bound: tuple[Any, ...] | None = None
        self._tape: list[Any] = []
        self._tape_length = max(1, min(1024, _TAPE_NUMBERS // (units * (size + m + p))))
        self._monitor = Monitor(units, (size, m, p))

    def _bind(self) -> tuple[Any, ...]:
        vectors = map(self._math.vectors, (self._K, self._reference))
        lanes = map(self._math.lanes, (self._feedforward, self._rules, self._load))
        self._bound = (*vectors, *lanes, self.kind(*self._math.lanes(self._limiters)))
        return self._bound

    def step(self, x: Sequence[Any] | Array, v: Sequence[Any] | Array) -> list[Any]:
        """The inputs for the states `x`. The coupling input `v` only enters the account."""
        math, biases, bound = self._math, self._bias, self._bound or self._bind()
        K, reference, feedforward, (low, high, reset, fade), (load,), limiter = bound
        z = math.minus(x, reference)
        if self._delay:
            z = math.extended(z, [*map(sub, self._pending, cycle(feedforward))])
        inputs: list[Any] = []
        windup: list[Any] = []  # for the account: each input's bias, and what was clipped
        for row, gains in enumerate(K):
            bias, cut = biases[row], self._zero
            wish = math.add_products(feedforward[row], gains, z) + bias
            u = math.clip(wish, low, high)
            if self._recent:
                u = math.clip(self._limited(limiter, u, [x[0] + 0.0, x[1] + load]), low, high)
            if self._fades or not math.same(u, wish):
                # Anti-windup: move the integrator to where the law itself gives the clipped input.
                cut = u - wish
                bias = bias + reset * cut
                biases[row] = bias * fade
            windup += bias, cut
            inputs.append(u)
        if self._delay:
            self._pending = self._pending[len(inputs) :] + inputs
        if self._recent:
            self._recent = self._recent[1:] + inputs
        if self.shares:
            self._last = [u, cut]
        self._tape.append(math.join(z, v, windup))
        if len(self._tape) >= self._tape_length:
            self._settle()
        return inputs

    def share(self, x: Sequence[Any] | Array, heard: Any) -> tuple[Any, Any]:
        """Before a step: the correction of the reference, and what is said to the peers."""
        (load,) = (self._bound or self._bind())[4]
        return self._sharers.step(x[1] + load, x[2], self._last, heard)

    def _limited(self, limiter: Limiter, u: Any, now: list[Any]) -> Any:
        *before, mean, last_cut = self._memory
        ahead, mean = limiter.look(now, before, self._recent, mean)
        (under, over), math, allowed = limiter.crossing(u, ahead, last_cut), self._math, u
        if math.any(under | over):
            low = math.where(under, limiter.bound(ahead, -limiter.limit), -np.inf)
            high = math.where(over, limiter.bound(ahead, limiter.limit), np.inf)
            allowed = math.clip(u, low, high)
        self._memory = [*now, mean, allowed - u]
        return allowed

    def _settle(self) -> Monitor:
        """The monitor, with every step so far booked."""
        if self._tape:
            self._monitor.book(self._math.unroll(self._tape))
            self._tape = []
        return self._monitor

    def _before_change(self, row: int) -> None:
        self._settle().interrupt(row)
        if self._single:
            self._bound = None  # floats are copies; arrays are views, and follow

    def _get(self, lanes: list[Any], row: int) -> list[float]:
        return list(lanes) if self._single else [float(lane[row]) for lane in lanes]

    def _put(self, lanes: list[Any], row: int, values: Sequence[float]) -> None:
        for index, value in enumerate(values):
            if self._single:
                lanes[index] = value
            else:
                lanes[index][row] = value

    def install(
        self, row: int, briefing: Briefing, controller: Controller, limiter: Limiter | None = None
    ) -> None:
        """A `limiter` is that of an earlier run. Those of one Regulator must be of one kind."""
        self._before_change(row)
        limits, integrates = briefing.limits, briefing.model.integrator is not None
        low, high = (limits.low, limits.high) if limits else (-np.inf, np.inf)
        self._K[..., row] = controller.K
        self._rules[:, row] = low, high, integrates, 1.0 if integrates else _FADE
        self._fades |= not integrates
        if limiter := limiter or limiter_for(briefing):
            self.kind, self._limiters[:, row], self._bound = type(limiter), astuple(limiter), None
            self._recent = self._recent or self._math.lanes(
                np.zeros((limiter.delay + 1, len(self._running)))
            )
        self._monitor.install(row, briefing, controller)
        self.relink(row, briefing)

    def relink(self, row: int, briefing: Briefing) -> None:
        """The rate of sharing follows the unit's lines."""
        if briefing.sharing:
            self._sharers.install(row, tuned(briefing, self._K[..., row]))

    def aim(self, row: int, target: Target) -> None:
        self._before_change(row)
        self._reference[:, row] = target.reference
        self._feedforward[:, row] = target.feedforward
        self._load[:, row] = target.load_current or 0.0

    def take_over(self, row: int, x: list[float], u: list[float] | None, target: Target) -> None:
        """Set the bias so that, in state `x`, the law goes on with the input `u` now applied.

        A new agent finds `u` all along the delay. One that only changes its gain knows its own
        inputs on their way, and goes on with the latest.
        """
        self.aim(row, target)
        if not self._running[row]:
            self._put(self._pending, row, (u or target.feedforward) * self._delay)
            if self._recent:
                applied, now = u or target.feedforward, [x[0], x[1] + (target.load_current or 0.0)]
                mean = self.kind(*self._limiters[:, row].tolist()).first_mean(now, applied[0])
                self._put(self._recent, row, applied * len(self._recent))
                self._put(self._memory, row, [*now, mean, 0.0])
            if self.shares:
                self._sharers.start(row, x[2])
                self._last = copy.deepcopy(self._last)  # its arrays are in use elsewhere too
                self._put(self._last, row, [(u or target.feedforward)[0], 0.0])
        self._running[row] = True
        pending, K = self._get(self._pending, row), self._K[..., row].tolist()
        z = [*map(sub, x, target.reference), *map(sub, pending, cycle(target.feedforward))]
        feedback = [sum(map(mul, gains, z)) for gains in K]
        wanted = pending[-len(K) :] or u
        bias = np.array(wanted) - target.feedforward - feedback if u else np.zeros(len(K))
        self._put(self._bias, row, bias.tolist())
        self._monitor.start(row, bias)

    def targets(self) -> Array:
        """The reference, the feed-forward and the load current, with a column for each unit."""
        return np.vstack([self._reference, self._feedforward, self._load])

    def state(self) -> dict[str, Any]:
        """All that a step reads but the targets, with the units on the last axis. With `resume`,
        other code can make the steps for a while."""
        moving = {key: getattr(self, f"_{key}") for key in _MOVING}
        units = len(self._running)
        return {
            **{key: np.reshape(each, (len(each), units)) for key, each in moving.items()},
            "K": self._K,
            "rules": self._rules,
            "limiters": self._limiters,
            "running": self._running,
            **self._sharers.state(),
            **self._settle().state(),
        }

    def resume(self, state: dict[str, Any]) -> None:
        """Take those parts of a `state` that steps change."""
        for key in _MOVING:
            setattr(self, f"_{key}", self._math.lanes(state[key].copy()))
        self._sharers.resume(state)
        self._monitor.resume(state)

    def account(self, row: int) -> dict[str, float]:
        return self._settle().account(row)

    def vacate(self, row: int) -> None:
        self._before_change(row)
        self._K[..., row], self._running[row] = 0.0, False
        self._monitor.clear(row)
        if self.shares:
            self._sharers.install(row, Terms())
        self._put(self._bias, row, [0.0] * len(self._bias))


class Seat(NamedTuple):
    """One unit's place in a Regulator."""

    regulator: Regulator
    row: int
