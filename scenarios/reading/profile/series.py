"""A profile as a series of points for each setting of each node, within the user's window.

Two clocks are in use. The table's times are exact `Seconds` on its TimeAxis. The run's times are
floats, which count from the start of the window and are divided by `profile_speed`.
"""

import math
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cache
from itertools import chain
from typing import NamedTuple
from zoneinfo import ZoneInfo

from scenarios.errors import ScenarioError, quote
from scenarios.events import SETTINGS
from scenarios.reading.feedback import Feedback
from scenarios.reading.profile import meters, wall_clock
from scenarios.reading.profile.time_text import DAY, Seconds, format_duration
from scenarios.reading.profile.timing import read_axis
from scenarios.reading.profile.value_columns import NodeTitleReader, Value, ValueColumn
from scenarios.reading.tables.opening import TableFile
from scenarios.reading.tables.options import TableOptions
from scenarios.reading.tables.table import OpenTable
from scenarios.reading.tables.unit_text import is_unit
from scenarios.reading.vocabulary import PROFILED
from scenarios.rules import Draft
from scenarios.schema import Clock
from scenarios.values import fields, quantities

_MOST_PROBLEMS = 50


class NodeSetting(NamedTuple):
    """One setting of one unit or bus."""

    node: str  # its id
    kind: str  # of the event that changes it


class ProfilePoint(NamedTuple):
    """A setting's value at one time of the run."""

    place: str  # of the row that gives it
    time: float
    value: Value
    table_time: float  # since the start of the window, before `profile_speed` divides it


class _RowValue(NamedTuple):
    row: int  # its index on the axis
    value: Value


class Profile:
    """An opened profile. Values are read only as they are asked for, since a year has millions."""

    def __init__(
        self, file: TableFile, options: TableOptions, draft: Draft, feedback: Feedback
    ) -> None:
        self._options = options
        self.speed = options.profile_speed
        self._warnings = feedback.warnings
        self._label = draft.label
        self._options_place = f"{draft.source}: [tables]"
        read_title = NodeTitleReader(draft.ids_by_name)
        self._table = table = OpenTable(file, "profile", options, feedback, read_title)
        self.place = table.place
        self.problems: dict[int, str] = {}  # of the rows read so far, by the row's number
        self._is_well_formed = cache(self._check_row)

        # A setting has two columns where a load and generation add up.
        self.settings: dict[NodeSetting, list[ValueColumn]] = defaultdict(list)
        are_totals = options.profile_energy == "total"
        for column in table.header.columns:
            if column.key in PROFILED:
                values = ValueColumn(column, table.decimal_mark, table.header.data, are_totals)
                self.settings[NodeSetting(column.heading.node, values.event_kind)].append(values)
        value_columns = [values for columns in self.settings.values() for values in columns]
        for values in value_columns:
            self._describe(values)
        for values in value_columns:
            self._require_a_unit(values)
        if not (self.settings and table.header.data):
            raise ScenarioError(f"{self.place}: has no value of a load or a reference")

        with_values = [values.column.index for values in value_columns]
        self._axis = axis = read_axis(table, self._read_zone(), with_values)
        for row, warning in axis.warnings:
            feedback.warn_of_possible_cause(f"{table.place_of(row)}: {warning}")
        span = format_duration(axis.end - axis.starts[0])
        table.note(f"Its {len(axis.rows):,} rows run {axis.extent}, which is {span}.")
        self._begin, self._end = self._read_window()
        if options.profile_energy is None:
            for values in value_columns:
                self._doubt_a_running_total(values)

    @property
    def clock(self) -> Clock:
        """The table's clock at the start of the window."""
        return self._axis.clock_from(self._begin, self.speed)

    @property
    def span(self) -> float:
        """The length of the window in the table's seconds."""
        if self._end is not None:
            return float(self._end - self._begin)
        columns = chain.from_iterable(self.settings.values())
        has_energy = any(values.is_energy and not values.is_total for values in columns)
        return float(self._axis.end_of_last_row(has_energy) - self._begin)

    def format_time(self, table_time: float) -> str:
        """Return a time since the start of the window as the table would write it."""
        return self._axis.format_time(self._begin + Decimal(f"{table_time:.12g}"))

    def read_time(self, text: str) -> float:
        """Return the seconds from the start of the window to a time within it.

        It is written as `profile_from` is. Raises ValueError for any other text or time.
        """
        try:
            time = float(self._axis.read_time(text.strip(), self._begin) - self._begin)
        except OverflowError:
            time = math.inf
        if time < 0 and re.match(r"\d\d?(:| ?[ap]m)", text.strip().lower()):
            time += DAY  # a time of day that has passed on the first day
        if not 0 <= time <= self.span:
            raise ValueError(
                f"{quote(text)} is outside the profile, which runs from {self.format_time(0)} to"
                f" {self.format_time(self.span)}"
            )
        return time

    def is_linear(self, setting: NodeSetting) -> bool:
        """Return whether the value ramps between rows. By default, that of an interval holds."""
        if self._options.profile_shape:
            return self._options.profile_shape == "linear"
        is_energy = any(values.is_energy for values in self.settings[setting])
        return not (self._axis.has_intervals or is_energy)

    def points(self, setting: NodeSetting) -> Iterator[ProfilePoint]:
        """Yield the setting's points. An end of the window between two rows has the value there."""
        starts = self._axis.starts
        end = self._end
        is_linear = self.is_linear(setting)
        first = self._indices().start
        stop = len(starts) if is_linear or end is None else bisect_left(starts, end)
        upcoming = self._values(setting, range(first, stop))

        previous = None
        current = next(upcoming, None)
        if current is None or starts[current.row] > self._begin:
            previous = next(self._values(setting, reversed(range(first))), None)
            if previous and current and is_linear:
                yield self._interpolated(setting, self._begin, previous, current)
            elif previous:
                yield self._point(self._begin, previous)
        while current and (end is None or starts[current.row] < end):
            yield self._point(starts[current.row], current)
            previous = current
            current = next(upcoming, None)
        if current and end is not None and is_linear:
            if starts[current.row] == end:
                yield self._point(end, current)
            elif previous:
                yield self._interpolated(setting, end, previous, current)

    def raise_problems(self) -> None:
        """Raise a ScenarioError if any of the rows read so far was refused."""
        if self.problems:
            raise ScenarioError(*(problem for _, problem in sorted(self.problems.items())))

    def count(self, duration: float) -> tuple[int, int]:
        """Return the numbers of rows and of values that a run of this duration reaches."""
        rows = [self._axis.rows[index] for index in self._indices(duration)]
        columns = [columns[0].column.index for columns in self.settings.values()]
        return len(rows), sum(1 for row in rows for column in columns if row.cell(column))

    def report(self, duration: float, is_cut: bool) -> None:
        """Tell the user which part the run reaches, and each column's range in the part kept."""
        axis = self._axis
        end: Seconds = self._begin + Decimal(f"{duration * self.speed:.12g}")
        end = min(end, axis.end)
        if self._end is not None:
            end = min(end, self._end)
        self._table.note(
            f"The run plays {axis.format_time(self._begin)} to {axis.format_time(end)},"
            f" in {format_duration(self._run_time(end))}."
        )
        kept = self._indices(duration if is_cut else None)
        for setting, columns in self.settings.items():
            indices = kept
            if self._end is not None and not self.is_linear(setting):  # one at the end never holds
                indices = range(kept.start, min(kept.stop, bisect_left(axis.starts, self._end)))
            for values in columns:
                title = quote(values.column.title)
                with suppress(ValueError):  # of a row at the very end, which the run does not reach
                    self._describe(values, values.describe_range(axis, indices))
                if values.is_empty:
                    self._warnings.append(f"{self.place}: the column {title} is empty")

    def _describe(self, values: ValueColumn, value_range: str = "") -> None:
        column = values.column
        text = f"{column.key} of {self._label(column.heading.node)}, in {values.unit}"
        if values.is_energy:
            text += " as a running total" if values.is_total else " per interval"
        if column.heading.factor != 1:
            text += f", times {column.heading.factor:g}"
        self._table.describe({column.index: text + value_range})

    def _require_a_unit(self, values: ValueColumn) -> None:
        """Refuse an unknown unit once for the header, and not again for each row."""
        if is_unit(values.unit) or quantities.is_prefix(values.unit):
            return
        header = self._table.header
        column = values.column
        mapping = f"{self._label(column.heading.node)} {column.key} ({values.si_unit}) * FACTOR"
        raise ScenarioError(
            f"{header.place}: the column {quote(column.title)} is in {quote(values.unit)}, which"
            f" is not a unit of {quantities.DIMENSIONS[values.si_unit]}; to convert it,"
            f" {header.how_to_map(column, mapping)}"
        )

    def _doubt_a_running_total(self, values: ValueColumn) -> None:
        """Refuse a counter that is reset, and warn of energies that never fall."""
        if not values.is_energy:
            return
        title = values.column.title
        kind = meters.kind_of_total(values.readings(self._axis), title, self._axis)
        advice = 'say so with profile_energy = "total" under [tables]; if not, with "interval"'
        if kind == "reset":
            raise ScenarioError(
                f"{self.place}: {quote(title)} falls only where a day or a month begins, so it"
                f" looks like a running total that is reset at midnight. If it is, {advice}"
            )
        if kind == "rising":
            self._warnings.append(
                f"{self.place}: {quote(title)} never falls, but is read as the energy of each"
                f" interval. If it is a meter's running total, {advice}"
            )

    def _read_zone(self) -> ZoneInfo | None:
        name = self._options.profile_timezone
        try:
            return None if name is None else wall_clock.zone_named(name)
        except ValueError as error:
            raise ScenarioError(f"{self._options_place}: profile_timezone: {error}") from None

    def _read_window(self) -> tuple[Seconds, Seconds | None]:
        axis = self._axis

        def read(key: str, text: str, since: Seconds) -> Seconds:
            try:
                time = axis.read_time(text.strip(), since)
                axis.format_time(time)  # fails for a time that is off the calendar
            except (ValueError, OverflowError) as error:
                raise ScenarioError(f"{self._options_place}: {key}: {error}") from None
            return time

        begin = axis.origin
        end = None
        if self._options.profile_from is not None:
            begin = read("profile_from", self._options.profile_from, axis.origin)
        if self._options.profile_to is not None:
            end = read("profile_to", self._options.profile_to, begin)
        if begin > axis.end or (end is not None and end <= max(begin, axis.starts[0])):
            until = "" if end is None else f" to {axis.format_time(end)}"
            raise ScenarioError(
                f"{self._options_place}: the window from {axis.format_time(begin)}{until} has none"
                f" of the table, which runs {axis.extent}"
            )
        return begin, end

    def _run_time(self, time: Seconds) -> float:
        return float(time - self._begin) / self.speed

    def _indices(self, duration: float | None = None) -> range:
        """Return the rows in the window, or those of them that a run of this duration reaches."""
        starts = self._axis.starts
        stop = len(starts) if self._end is None else bisect_right(starts, self._end)
        if duration is not None:
            stop = min(stop, bisect_right(starts, duration, key=self._run_time))
        return range(bisect_left(starts, self._begin), stop)

    def _check_row(self, index: int) -> bool:
        cause = self._table.why_malformed(self._axis.rows[index])
        if cause:
            self._refuse(index, cause)
        return not cause

    def _refuse(self, index: int, cause: str) -> None:
        row = self._axis.rows[index]
        self.problems.setdefault(row.number, f"{self._table.place_of(row)}: {cause}")
        if len(self.problems) >= _MOST_PROBLEMS:
            self.raise_problems()

    def _values(self, setting: NodeSetting, indices: Iterable[int]) -> Iterator[_RowValue]:
        """Yield the setting's value in each of these rows that is valid and has one."""
        axis = self._axis
        columns = self.settings[setting]
        for index in indices:
            cells = [axis.rows[index].cell(values.column.index) for values in columns]
            if not (self._is_well_formed(index) and any(cells)):
                continue
            if not all(values.gives_a_value(axis, index) for values in columns):
                continue
            try:
                if not all(cells):
                    titles = " and ".join(quote(values.column.title) for values in columns)
                    raise ValueError(f"{titles} add up, so give both or neither")
                terms = [values.value(axis, index) for values in columns]
                total = terms[0] if len(terms) == 1 else fields.number(sum(map(float, terms)))
            except ValueError as error:
                self._refuse(index, str(error))
            else:
                yield _RowValue(index, total)

    def _point(self, time: Seconds, source: _RowValue) -> ProfilePoint:
        place = self._table.place_of(self._axis.rows[source.row])
        return ProfilePoint(place, self._run_time(time), source.value, float(time - self._begin))

    def _interpolated(
        self, setting: NodeSetting, time: Seconds, before: _RowValue, after: _RowValue
    ) -> ProfilePoint:
        """Return the point on the ramp between two rows. A resistance ramps in its conductance."""
        point = self._point(time, before)
        if before.value == after.value:
            return point
        starts = self._axis.starts
        share = float(time - starts[before.row]) / float(starts[after.row] - starts[before.row])
        ends = before.value, after.value
        if SETTINGS[setting.kind].reciprocal:
            first, last = (0.0 if value == "open" else 1 / value for value in ends)
            return point._replace(value=1 / (first + share * (last - first)))
        first, last = map(float, ends)
        return point._replace(value=first + share * (last - first))
