"""Integrates the batteries' charges from one equilibrium to the next, by Heun's method.

    capacity d(charge)/dt = -(the current that the converter takes from its source)

Every signal is linear within a step. A step is halved while its two ends have different limits
acting, and it ends early where a battery becomes full or empty.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array
from passigrid.studies.quasi_static.equilibria import Equilibria, GridState, Signals
from passigrid.studies.quasi_static.schedule import Schedule, between

_FEWEST_STEPS = 288  # which are five minutes each in a day
_LONGEST_STEP = 3600.0  # s
_HALVINGS = 3  # of the longest step
_MOST_CHARGE = 0.2  # in one step, of a battery whose voltage follows it
_AT_END = 1e-9  # a charge that is this near an end of `keep` is on it


class Point(NamedTuple):
    """The grid at one time. Where something jumps, two points have the same time."""

    time: float
    charge: Array  # by DGU, and zero for one with no battery
    signals: Signals
    state: GridState | None  # None where the signals are interpolated


class ChargeIntegrator:
    """Follows a schedule from its start."""

    def __init__(self, schedule: Schedule, equilibria: Equilibria) -> None:
        self._schedule = schedule
        self._equilibria = equilibria
        batteries = [dgu.battery for dgu in schedule.scenario.dgu]
        self._capacity = np.array([one.capacity if one else math.inf for one in batteries])
        self._has_curve = np.array([bool(one and one.voltage) for one in batteries])
        self._keep = np.transpose([one.keep if one else (-1.0, 1.0) for one in batteries])
        self._longest = min(schedule.span / _FEWEST_STEPS, _LONGEST_STEP)

        self._time = 0.0
        self._charge = np.array([one.charge if one else 0.0 for one in batteries])
        self._on_curve = self._charge  # as it was foreseen for the latest equilibrium
        self._latest: GridState | None = None
        self._is_at_latest = False  # whether the latest point was that equilibrium

    def points(self, until: float = math.inf) -> Iterator[Point]:
        """Yield the points up to this time, or to the schedule's end."""
        for interval, knot in enumerate(self._schedule.knots[1:].tolist()):
            goals = [min(knot, until)]  # the times to reach, the nearest last
            while goals:
                start = self._solve(interval, self._time, self._on_curve)
                if not (start is self._latest and self._is_at_latest):
                    yield Point(self._time, self._charge, start.signals, start)
                self._latest, self._is_at_latest = start, True
                if self._time < goals[-1]:
                    yield self._step(interval, start, goals)
                if self._time >= goals[-1]:
                    goals.pop()
            if knot > until:
                return

    def _solve(self, interval: int, time: float, on_curve: Array) -> GridState:
        return self._equilibria.solve(interval, time, self._charge, on_curve, self._latest)

    def _rate(self, signals: Signals) -> Array:
        return np.asarray(-signals.source_current / self._capacity)

    def _step(self, interval: int, start: GridState, goals: list[float]) -> Point:
        """Step towards the last of the `goals`, and add nearer ones where that is too far."""
        rate = self._rate(start.signals)
        quickest = float(np.abs(rate[self._has_curve]).max(initial=0.0))
        longest = min(self._longest, _MOST_CHARGE / quickest) if quickest else self._longest
        parts = math.ceil((goals[-1] - self._time) / longest - 1e-9)
        if parts > 1:
            goals.append(self._time + (goals[-1] - self._time) / parts)
        while True:
            length = goals[-1] - self._time
            foreseen = self._within_keep(self._charge + length * rate)
            end = self._solve(interval, goals[-1], foreseen)
            is_shortest = length < 1.01 * self._longest / 2**_HALVINGS
            if is_shortest or end.combination == start.combination:
                break
            goals.append(self._time + length / 2)

        share = self._share_to_an_end(length * rate, length * self._rate(end.signals))
        signals = end.signals
        if share < 1:
            pairs = zip(start.signals, end.signals, strict=True)
            signals = Signals(*(between(first, last, share) for first, last in pairs))
        charge = self._charge + share * length * (rate + self._rate(signals)) / 2
        for bound in self._keep:
            charge = np.where(np.abs(charge - bound) < _AT_END, bound, charge)
        self._charge = charge
        if share < 1:
            self._time += share * length
            self._on_curve, self._is_at_latest = charge, False
            return Point(self._time, charge, signals, None)
        self._time, self._on_curve, self._latest = goals[-1], foreseen, end
        return Point(self._time, charge, signals, end)

    def _within_keep(self, charge: Array) -> Array:
        """A battery that starts outside `keep` moves no further out."""
        empty, full = self._keep
        return np.clip(charge, np.minimum(empty, self._charge), np.maximum(full, self._charge))

    def _share_to_an_end(self, first: Array, last: Array) -> float:
        """Return the share of a step after which some battery becomes full or empty, or one.

        `first` and `last` are the changes of charge over the step at the rates of its two ends.
        """
        charge, (empty, full) = self._charge, self._keep
        reached = charge + (first + last) / 2
        shares = [1.0]
        for i in np.flatnonzero((reached < empty) | (reached > full)).tolist():
            bound = empty[i] if reached[i] < charge[i] else full[i]
            room = bound - charge[i]
            if 0 < room / (reached[i] - charge[i] or math.inf) < 1:
                # This is the first root of first s + (last - first) s^2 / 2 = room.
                root = math.sqrt(max(first[i] ** 2 + 2 * (last[i] - first[i]) * room, 0.0))
                shares.append(2 * room / (first[i] + math.copysign(root, room)))
        return float(min(shares))
