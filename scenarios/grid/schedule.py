"""One quantity over time at every node, as step changes and straight ramps make it.

A `step` here is the number of a sample.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridmodels.arrays import Array

_NEVER = 2**40  # a step beyond any run


def _on_ramp(step: Any, first: Any, length: Any, start: Any, goal: Any) -> Any:
    return start + (goal - start) * (step - first) / length


class SettingChange(NamedTuple):
    """What one event does to one number of one node."""

    kind: str  # of the event
    quantity: str  # that it moves: a field of `Loads`, "source", a limit or "disturbance"
    node: int  # for subsystems, the place among their stacked outputs
    step: int
    length: int  # of its ramp, in samples; zero for a step change
    start: float
    goal: float
    measured: bool  # whether the node's agent learns of it, if it is a load or a disturbance

    def at(self, step: int) -> float:
        """Return the value at a step from its own on, if nothing cuts it short."""
        if step >= self.step + self.length:
            return self.goal
        return float(_on_ramp(step, self.step, self.length, self.start, self.goal))


class Schedule:
    """One quantity at every node, over time.

    The arrays have an entry for each change, sorted by node and then by step. Each node's first
    entry is its initial value, as a change at step -1.
    """

    def __init__(self, initial: Array, changes: Sequence[SettingChange]) -> None:
        self._initial = initial
        self._changing = np.unique(np.array([change.node for change in changes], dtype=int))
        starts = [
            SettingChange(
                "", "", i, step=-1, length=0, start=initial[i], goal=initial[i], measured=True
            )
            for i in self._changing.tolist()
        ]
        entries = sorted([*starts, *changes], key=lambda change: change.node)
        self._node = np.array([entry.node for entry in entries], dtype=np.int64)
        self._start = np.array([entry.start for entry in entries], dtype=float)
        self._goal = np.array([entry.goal for entry in entries], dtype=float)
        self.first = np.array([entry.step for entry in entries], dtype=np.int64)
        self.length = np.array([min(entry.length, _NEVER) for entry in entries], dtype=np.int64)
        following = np.roll(self.first, -1)
        cut_at = np.where(following < 0, _NEVER, following)
        self.stop = np.minimum(self.first + self.length, cut_at)  # where it ends or is cut short
        self._keys = self._node * _NEVER + self.first  # ascending, so that they can be searched

    def at(self, steps: ArrayLike) -> Array:
        """Return the values by step and node."""
        column = np.asarray(steps)[:, None]
        k = np.searchsorted(self._keys, self._changing * _NEVER + column, "right") - 1
        first, length, goal = self.first[k], self.length[k], self._goal[k]
        with np.errstate(invalid="ignore"):  # a limit may be infinite, but then does not ramp
            ramping = _on_ramp(column, first, np.maximum(length, 1), self._start[k], goal)
        values = np.tile(self._initial, (len(column), 1))
        values[:, self._changing] = np.where(column >= first + length, goal, ramping)
        return values

    def bounds(self, reached: bool) -> Array:
        """Return a row of each node's least value, and one of its greatest.

        With `reached`, a ramp that is cut short counts as far as it gets, and not to its goal.
        """
        ends = self._goal
        if reached:
            is_cut = self.stop < self.first + self.length
            ends = np.where(is_cut, np.roll(self._start, -1), ends)
        low, high = self._initial.copy(), self._initial.copy()
        np.minimum.at(low, self._node, ends)
        np.maximum.at(high, self._node, ends)
        return np.array([low, high])
