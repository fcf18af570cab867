"""The control law u = feedforward + K (x - reference) + bias, with clipping and anti-windup.

One Regulator steps any number of units of one shape. For one unit its numbers are floats; for
many, each is an array with one entry per unit. Both go through the same operations in the same
order, so a unit's input does not depend on who is stepped with it, down to the last bit.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul, sub
from typing import Any

import numpy as np

from agents.control.controller import Array, Controller
from agents.control.monitor import Monitor
from protocol.messages import Briefing, Target

# With an integrator, the bias is an offset of that state, and it stays. Without one it would
# shift the equilibrium, so it fades by this factor each step.
_FADE = 0.8
_TAPE_NUMBERS = 200_000


class Regulator:
    def __init__(self, units: int, shape: tuple[int, int, int]) -> None:
        n, m, _ = shape
        self._single = units == 1
        self._K = np.zeros((m, n, units))
        self._reference = np.zeros((n, units))
        self._feedforward = np.zeros((m, units))
        self._rules = np.zeros((4, units))  # low, high, share of a clip that is reset, fade
        self._bias: list[Any] = self._lanes(np.zeros((m, units)))
        self._bound: tuple[Any, ...] | None = None
        self._tape: list[Any] = []
        self._tape_length = max(1, min(1024, _TAPE_NUMBERS // (units * sum(shape))))
        self._monitor = Monitor(units, shape)

    def _lanes(self, array: Array) -> Any:
        """`array` without its last axis, as nested lists of floats or of per-unit arrays."""
        if self._single:
            return array[..., 0].tolist()
        return [self._lanes(part) if part.ndim > 1 else part for part in array]

    def step(self, x: Sequence[Any], v: Sequence[Any]) -> list[Any]:
        """The inputs for the states `x`. The coupling input `v` only enters the account."""
        if self._bound is None:
            arrays = (self._K, self._reference, self._feedforward, self._rules)
            self._bound = tuple(self._lanes(array) for array in arrays)
        K, reference, feedforward, (low, high, reset, fade) = self._bound
        error = [*map(sub, x, reference)]
        inputs, entry, biases = [], [*error, *v], self._bias
        for row, gains in enumerate(K):
            wish = reduce(add, map(mul, gains, error), feedforward[row]) + biases[row]
            if self._single:
                u = low if wish < low else high if wish > high else wish
            else:
                u = np.minimum(np.maximum(wish, low), high)
            # Anti-windup: move the integrator to where the law itself gives the clipped input.
            cut = u - wish
            bias = biases[row] + reset * cut
            biases[row] = bias * fade
            entry += bias, cut
            inputs.append(u)
        self._tape.append(entry)
        if len(self._tape) >= self._tape_length:
            self.settle()
        return inputs

    def settle(self) -> Monitor:
        """The monitor, with every step so far booked."""
        if self._tape:
            tape = np.array(self._tape)
            self._monitor.book(tape[..., None] if self._single else tape)
            self._tape = []
        return self._monitor


class Seat:
    """One unit's place in a Regulator."""

    def __init__(self, regulator: Regulator, row: int) -> None:
        self.regulator, self._row = regulator, row

    def _change(self) -> Regulator:
        regulator = self.regulator
        regulator.settle().interrupt(self._row)
        if regulator._single:
            regulator._bound = None  # floats are copies; arrays are views, and follow
        return regulator

    def _set_bias(self, bias: Array) -> None:
        regulator = self._change()
        for index, value in enumerate(bias.tolist()):
            if regulator._single:
                regulator._bias[index] = value
            else:
                regulator._bias[index][self._row] = value

    def install(self, briefing: Briefing, controller: Controller) -> None:
        regulator, limits = self._change(), briefing.limits
        low, high = (limits.low, limits.high) if limits else (-np.inf, np.inf)
        integrates = briefing.model.integrator is not None
        regulator._K[..., self._row] = controller.K
        regulator._rules[:, self._row] = low, high, integrates, 1.0 if integrates else _FADE
        regulator._monitor.install(self._row, briefing.model, controller)

    def aim(self, target: Target) -> None:
        regulator = self._change()
        regulator._reference[:, self._row] = target.reference
        regulator._feedforward[:, self._row] = target.feedforward

    def take_over(self, x: list[float], u: list[float] | None, target: Target) -> None:
        """Set the bias so that, in state `x`, the law gives the input `u` now applied."""
        self.aim(target)
        K = self.regulator._K[..., self._row].tolist()
        error = [value - wanted for value, wanted in zip(x, target.reference, strict=True)]
        feedback = [sum(k * e for k, e in zip(gains, error, strict=True)) for gains in K]
        self._set_bias(np.array(u) - target.feedforward - feedback if u else np.zeros(len(K)))

    def account(self) -> dict[str, float]:
        return self.regulator.settle().account(self._row)

    def leave(self) -> None:
        regulator = self._change()
        regulator._K[..., self._row] = 0.0
        regulator._monitor.clear(self._row)
        self._set_bias(np.zeros(len(regulator._bias)))
