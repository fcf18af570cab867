"""A scenario's settings by its profile's own clock. Times are in s since the profile's start.

A scripted event happens where a run would meet it: at its time multiplied by `profile_speed`.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array
from gridmodels.loads import Loads
from passigrid.errors import UsageError
from scenarios.events import SETTINGS
from scenarios.grid.timeline import timeline_of
from scenarios.moments import moment
from scenarios.profiles import Series
from scenarios.schema import Event, Scenario
from scenarios.values import fields

QUANTITIES = *Loads._fields, "source", "lower_limit", "upper_limit", "available_power"
_RESOLUTIONS = (60.0, 1.0)  # s; a time is given in the first of which a profile has many
_MANY = 360


class Settings(NamedTuple):
    """What is set at one time. All but the loads go by DGU."""

    loads: Loads
    source: Array  # V; NaN where a battery's charge sets it
    lower_limit: Array  # A, before a battery closes it
    upper_limit: Array
    available_power: Array  # W


def between(first: Array, last: Array, share: float | Array) -> Array:
    """Interpolate linearly. Where either end is not finite, the first holds."""
    with np.errstate(invalid="ignore"):
        change = last - first
    return np.asarray(first + share * np.where(np.isfinite(change), change, 0.0))


class _Curve:
    """One number over time. It is linear between its points, and two at one time make a jump."""

    def __init__(self, first_value: float) -> None:
        self.times = [0.0]
        self.values = [first_value]

    def _cut_at(self, time: float) -> None:
        """End the curve at this time, with the value that it has there."""
        value = self.values[-1]
        while self.times[-1] > time:
            later_time, later = self.times.pop(), self.values.pop()
            share = (time - self.times[-1]) / ((later_time - self.times[-1]) or 1.0)
            value = float(between(np.array(self.values[-1]), np.array(later), share))
        self.times.append(time)
        self.values.append(value)

    def follow(self, series: Series) -> None:
        """Take these points, from the first one's time on."""
        times, values = series.times, series.values
        if not series.is_linear:
            times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
        self._cut_at(times[0])
        self.times += times.tolist()
        self.values += values.tolist()

    def ramp(self, time: float, duration: float, goal: float) -> None:
        """Move to the goal. From a limit that is not there, it is reached at once."""
        self._cut_at(time)
        self.times.append(time + duration if math.isfinite(self.values[-1]) else time)
        self.values.append(goal)

    def ends(self, knots: Array) -> tuple[Array, Array]:
        """Return the values just after each knot, and just before the next one."""
        times = np.array([*self.times, math.inf])
        values = np.array([*self.values, self.values[-1]])
        k = np.searchsorted(times, knots[:-1], "right") - 1
        length = times[k + 1] - times[k]
        first, last = (
            between(values[k], values[k + 1], (at - times[k]) / length)
            for at in (knots[:-1], knots[1:])
        )
        return first, last


def _goals(event: Event) -> dict[str, float]:
    """Return the new value of each quantity that an event moves."""
    setting = SETTINGS[event.kind]
    if event.kind == "limit":
        return dict(zip(("lower_limit", "upper_limit"), event.current_range, strict=True))
    value = math.inf if event.value == "open" else event.vector[0]
    return {setting.quantity: 1 / value if setting.reciprocal else value}


def _first_values(scenario: Scenario) -> Array:
    """Return a row for each of the QUANTITIES, with a column for each node."""
    timeline = timeline_of(scenario)
    has_curve = [bool(dgu.battery and dgu.battery.voltage) for dgu in scenario.dgu]
    by_dgu = [
        np.where(has_curve, np.nan, timeline.sources(-1)),
        *np.transpose([dgu.current_range for dgu in scenario.dgu]),
        timeline.limits(-1).power,
    ]
    return np.vstack([*timeline.at(-1), np.pad(by_dgu, ((0, 0), (0, len(scenario.bus))))])


class Schedule:
    """Splits the time at its `knots` into intervals, within which every setting is linear."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._timeline = timeline_of(scenario)
        self._speed = scenario.clock.speed if scenario.clock else 1.0
        self.sample_time = scenario.sample_time * self._speed  # by the profile's clock
        self.span = scenario.profile.span if scenario.profile else scenario.steps * self.sample_time
        if not self.span > 0:
            raise UsageError("the profile has only one time, so no energy flows: add a later row")

        self._first = _first_values(scenario)
        curves = self._curves()
        self.changing = set(curves)  # each one's row in QUANTITIES, and its node
        self._places = tuple(np.array(list(curves), dtype=int).reshape(-1, 2).T)
        scripted = [(event.step or 0) * self.sample_time for event in scenario.scripted]
        times = np.concatenate([[0.0], scripted, *(curve.times for curve in curves.values())])
        self.knots: Array = np.append(np.unique(times[times < self.span]), self.span)
        ends = np.array([curve.ends(self.knots) for curve in curves.values()])
        by_interval = ends.reshape(len(curves), 2, len(self.knots) - 1).transpose(2, 1, 0)
        self._ends = np.ascontiguousarray(by_interval)

    def _series(self) -> Iterator[tuple[tuple[int, int], Series]]:
        profile = self.scenario.profile
        for (id, kind), series in profile.series.items() if profile else ():
            setting = SETTINGS[kind]
            if setting.reciprocal:
                series = series._replace(values=1 / series.values)
            if len(series.times):
                yield (QUANTITIES.index(setting.quantity), self._timeline.index[id]), series

    def _curves(self) -> dict[tuple[int, int], _Curve]:
        ramps = defaultdict(list)  # each one's time, duration and goal
        for event in self.scenario.scripted:
            for quantity, goal in _goals(event).items() if event.kind in SETTINGS else ():
                place = QUANTITIES.index(quantity), self._timeline.index[event.unit or ""]
                time = (event.step or 0) * self.sample_time
                ramps[place].append((time, (event.ramp or 0.0) * self._speed, goal))

        all_series = dict(self._series())
        curves = {place: _Curve(self._first[place]) for place in (*all_series, *ramps)}
        for place, curve in curves.items():
            series = all_series.get(place)
            for time, duration, goal in ramps[place]:
                if series and time >= series.times[0]:
                    self._require_over(series, time, node=place[1])
                    curve.follow(series)
                    series = None
                curve.ramp(time, duration, goal)
            if series:
                curve.follow(series)
        return curves

    def _require_over(self, series: Series, time: float, node: int) -> None:
        if time < series.times[-1]:
            name = self.scenario.label(list(self._timeline.index)[node])
            raise UsageError(
                f"an event at {self.when(time)} changes what the profile sets at {name}: put the"
                " change into its table"
            )

    def interval_at(self, time: float) -> int:
        """Return the interval that starts at or before this time."""
        return int(np.searchsorted(self.knots[:-1], time, "right")) - 1

    def values(self, interval: int, time: float) -> Array:
        """Return each of the QUANTITIES by node, at a time within this interval or at its ends."""
        begin, end = self.knots[interval : interval + 2]
        first, last = self._ends[interval]
        values = self._first.copy()
        values[self._places] = (
            last if time == end else between(first, last, (time - begin) / (end - begin))
        )
        self._timeline.with_buses(values[QUANTITIES.index("nominal")])
        return values

    def at(self, interval: int, time: float) -> Settings:
        """Return the same as `values`, by name."""
        of_loads, of_dgus = np.split(self.values(interval, time), [len(Loads._fields)])
        return Settings(Loads(*of_loads), *of_dgus[:, : len(self.scenario.dgu)])

    def step_at(self, time: float) -> int:
        """Return the sample of a run that plays this time."""
        return math.floor(time / self.sample_time + 1e-6)

    def when(self, time: float) -> str:
        """Return a time in words, to follow "at"."""
        if self.scenario.profile is None:
            return moment(self.scenario, time / self.sample_time)
        for resolution in _RESOLUTIONS:
            if self.span >= _MANY * resolution:  # rounded up, so that what began then is in force
                time = min(math.ceil(time / resolution - 1e-6) * resolution, self.span)
                break
        return re.sub(r"(\d\d:\d\d):00(?![.\d])", r"\1", self.scenario.profile.format_time(time))

    def read_time(self, text: str) -> float:
        """Return the time that a user has named, or raise a UsageError."""
        try:
            if self.scenario.profile:
                return self.scenario.profile.read_time(text)
            time = fields.number(text, "s") * self._speed  # it is the run's own
        except ValueError as error:
            hint = "" if self.scenario.profile else '; with no profile, give a time such as "20 ms"'
            raise UsageError(f"there is no such moment: {error}{hint}") from None
        if not 0 <= time <= self.span:
            raise UsageError(
                f"{text!r} is outside the scenario, which ends at {self.when(self.span)}"
            )
        return time
