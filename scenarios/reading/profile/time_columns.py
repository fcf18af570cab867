"""Reads the columns that give a profile's times, together, into one time for each row.

A table may count from the start ("t (ms)"), have timestamps, or spread them over columns for the
date, the hour and so on. It may also give the end of each row's interval, or only that.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cache
from typing import TypeVar
from zoneinfo import ZoneInfo

from scenarios.errors import quote
from scenarios.reading.profile import time_text, wall_clock
from scenarios.reading.profile.time_text import DAY, HOUR, ClockStyle, Seconds, split_timestamp
from scenarios.reading.profile.wall_clock import BadRow
from scenarios.reading.tables import cell_text
from scenarios.reading.tables.header import Column
from scenarios.reading.tables.rows import SheetRow, unmarked
from scenarios.reading.tables.unit_text import seconds_in, unit_among_words
from scenarios.reading.vocabulary import TIMING
from scenarios.values import quantities

T = TypeVar("T")
_PART_UNITS = {"day": "d", "hour": "h", "minute": "min", "second": "s"}
_SERIAL_DATE = re.compile(r"[45]\d{4}([.,]\d+)?")  # days since 1900, in the years 2009 to 2064
_PLAIN_NUMBER = re.compile(r"-?\d{1,15}(\.\d{1,30})?([eE]-\d\d?|[eE]\+?0?0)?")


@dataclass
class RowTimes:
    """The time of each row, in lists with one item for each row."""

    seconds: list[Seconds]  # in the end, a time with a date is its wall time less its offset
    days: list[date] | None = None
    offsets: list[int] | None = None  # seconds east of UTC
    ends: list[Seconds] | None = None  # of the rows' intervals, if the table gives both ends
    is_elapsed: bool = False  # they are written as numbers, and 0 is the start of the run
    is_yearless: bool = False  # the year of `days` is a stand-in


class TimeColumns:
    """The timing columns of a profile. Each counts, and two that give the same part are refused."""

    def __init__(
        self,
        columns: Sequence[Column],
        rows: Sequence[SheetRow],
        decimal_mark: str,
    ) -> None:
        self._rows = rows
        self._is_reversed = rows[-1].number < rows[0].number
        self.unclear_date = ""  # the table's only date, if its day or its month may come first
        self.warnings: list[str] = []  # about the first row
        self._zone_names: set[str] = set()  # that follow times in the cells
        self._decimal_mark = decimal_mark
        # By the role that each plays, which `_assign_roles` may make another than its key.
        self._columns = {column.key: column for column in columns if column.key in TIMING}
        self.descriptions: dict[int, str] = {}  # what each was read as, by its index
        timing = self._columns.values()
        statements = [column.unit for column in timing if column.has_mapped_unit]
        statements += [
            f"{column.title} {column.unit}" for column in timing if not column.has_mapped_unit
        ]
        for column in timing:  # a zone in a cell counts as if the header stated it
            statements += time_text.ZONE_NAME.findall(rows[0].cell(column.index))
        self._format = time_text.stated_format(" ; ".join(statements))
        self.gives_only_ends = False  # of the rows' intervals; they are then read as the times
        self._assign_roles()

    def read(self, zone: ZoneInfo | None) -> RowTimes:
        """Return the rows' times, or raise BadRow. `zone` is that of times with no offset."""
        columns = self._columns
        dates, date_column = self._read_calendar()
        parts = [
            column
            for role, column in columns.items()
            if role in _PART_UNITS and not (role == "day" and date_column)
        ]
        end_cells = None
        if "time" in columns:
            times, end_cells = self._read_time_column(parts, date_column)
        else:
            times = RowTimes([0] * len(self._rows), is_elapsed=date_column is None)
        for part in parts:
            self._add_part(times, part)
        clocks = times.seconds
        times.days = times.days or dates
        times.is_yearless = "month" in columns and "year" not in columns
        if times.is_elapsed and "time" in columns and dates and self._runs_on(dates, clocks):
            times.days = None
        self._add_days(times)
        if times.days and not times.is_yearless and not self._is_reversed:
            wall_clock.require_oldest_first(times.seconds, times.offsets)
        self._subtract_offsets(times, zone)
        if written_ends := self._read_ends(end_cells):
            times.ends = [
                start + _interval_length(times, written_ends, i, clocks[i], zone)
                for i, start in enumerate(times.seconds)
            ]
        return times

    def _assign_roles(self) -> None:
        columns = self._columns
        # A column "Hour" may hold 17:30, and one "Day" a whole date.
        for part, whole in (("hour", "time"), ("day", "date")):
            if part in columns and whole not in columns and not self._holds_numbers(columns[part]):
                columns[whole] = columns.pop(part)
        if "end" in columns and columns.keys().isdisjoint(("time", "hour", "minute", "second")):
            self.gives_only_ends = "date" not in columns or not self._has_clock(columns["date"])
        elif columns.keys() == {"end_date"}:
            self.gives_only_ends = True
        if self.gives_only_ends:
            for end, start in (("end", "time"), ("end_date", "date")):
                if end in columns and start not in columns:
                    columns[start] = columns.pop(end)
        if columns.keys() - {"end", "end_date"} == {"date"}:
            columns["time"] = columns.pop("date")

    def _cells(self, column: Column) -> list[str]:
        cells = [unmarked(row.cell(column.index)) for row in self._rows]
        if not all(cells):
            index = cells.index("")
            text = quote(self._rows[index].text, 200)
            raise BadRow(index, f"{text} has no {column.key!r}; start a note with '# '")
        for i, cell in enumerate(cells):
            if cell[-1] in ")T":
                self._zone_names.update(map(str.strip, time_text.ZONE_NAME.findall(cell)))
                cells[i] = time_text.ZONE_NAME.sub("", cell)
        return cells

    def _first_cell(self, column: Column) -> str:
        return unmarked(self._rows[0].cell(column.index))

    def _has_clock(self, column: Column) -> bool:
        """Return whether some date in the column has a time of day other than midnight."""
        clocks = {clock for _, clock in map(split_timestamp, self._cells(column))}
        return any(re.search("[1-9]", clock) for clock in clocks)

    def _holds_numbers(self, column: Column) -> bool:
        """Return whether the column holds numbers, and not dates or clock times."""
        cell = self._first_cell(column)
        if not seconds_in(column.unit):
            expects_date = column.key in ("date", "end_date") or self._format.date_order
            if expects_date and re.fullmatch(r"\d{8}", cell):
                return False
            if self._format.clock_style == "terse" and column.key != "day":
                return False
        return cell_text.is_number(cell) and not time_text.has_am_pm(cell)

    def _read_calendar(self) -> tuple[list[date] | None, Column | None]:
        """Return the rows' dates from columns of their own, and the first of those columns."""
        columns = self._columns
        parts = [columns[role] for role in ("year", "month", "day") if role in columns]
        if "date" in columns:
            if parts:
                raise _given_twice(columns["date"], parts[0])
            return self._read_date_column(columns["date"]), columns["date"]
        if "year" not in columns and "month" not in columns:
            return None, None
        if "day" not in columns:
            raise BadRow(0, f"{quote(parts[0].title)} needs a column of days beside it")

        @cache
        def read(cells: tuple[str, ...]) -> date:
            keys = (column.key for column in parts)
            return _date_from_parts(dict(zip(keys, cells, strict=True)))

        self.descriptions |= {column.index: column.key for column in parts}
        return _read_each(read, zip(*map(self._cells, parts), strict=True)), parts[0]

    def _read_date_column(self, column: Column) -> list[date] | None:
        cells = self._cells(column)
        texts = [text for text, _ in map(split_timestamp, cells)]
        if not all(texts):
            index = texts.index("")
            raise BadRow(index, f"{quote(cells[index])} is not a date, such as 2024-04-01")
        return self._read_dates(column, texts)

    def _read_dates(self, column: Column, texts: list[str]) -> list[date] | None:
        try:
            dates = time_text.read_dates(dict.fromkeys(texts), self._format.date_order)
        except time_text.BadDate as error:
            raise BadRow(texts.index(error.text), str(error)) from None
        self.descriptions.setdefault(column.index, column.key)
        if dates is None:
            self.unclear_date = texts[0]
            return None
        return [dates[text] for text in texts]

    def _read_time_column(
        self, parts: list[Column], date_column: Column | None
    ) -> tuple[RowTimes, list[str] | None]:
        """Return its times, and the text of the ends if its cells are intervals."""
        column = self._columns["time"]
        if clashing := [part for part in parts if part.key != "day"]:
            raise _given_twice(column, clashing[0])
        if self._holds_numbers(column):
            seconds = self._read_elapsed(column, has_dates=date_column is not None)
            return RowTimes(seconds, is_elapsed=True), None
        cells = self._cells(column)
        starts, ends = time_text.split_intervals(cells) or (cells, None)
        times = self._read_timestamps(column, starts)
        first_date, _ = split_timestamp(starts[0])
        other_dates = date_column or self._columns.get("day")
        if first_date and other_dates:
            raise _given_twice(column, other_dates)
        return times, ends

    def _add_part(self, times: RowTimes, column: Column) -> None:
        """Add a column of days, hours, minutes or seconds. Beside others, days count from 0."""
        unit = column.unit if seconds_in(column.unit) else _PART_UNITS[column.key]
        part = self._read_numbers(column, unit)
        first = part[0] if column.key == "day" and len(self._columns) > 1 else 0
        pairs = zip(times.seconds, part, strict=True)
        times.seconds = [time + more - first for time, more in pairs]

    def _read_elapsed(self, column: Column, has_dates: bool) -> list[Seconds]:
        """Return a column's numbers in seconds. With no unit, they must not look like any other."""
        first = self._first_cell(column)
        unit = column.unit or unit_among_words(column.title, column.key)
        if not unit and not quantities.written_unit(first) and column.heading.factor == 1:
            if has_dates or re.search("date|stamp", column.title, re.IGNORECASE):
                raise BadRow(
                    0,
                    f"{quote(first)} may count days, as a spreadsheet's dates do, hours or"
                    " seconds: save it as a date or a time, or put its unit in the header",
                )
            if re.fullmatch(r"0\d\.[0-5]\d", first):
                cause = "may be a time of day or seconds: put (hh.mm) or (s) in the header"
                raise BadRow(0, f"{quote(first)} {cause}")
            if _SERIAL_DATE.fullmatch(first):
                self.warnings.append(
                    f"{quote(first)} is read as seconds; if it is a spreadsheet's date, save it as"
                    " a date, and else put (s) in the header"
                )
        return self._read_numbers(column, unit)

    def _read_numbers(self, column: Column, unit: str) -> list[Seconds]:
        size = seconds_in(unit or "s")
        factor = Decimal(repr(column.heading.factor))
        if factor <= 0:
            raise BadRow(0, f"the factor of {quote(column.title)} must be positive")
        self.descriptions[column.index] = f"{column.key}, in {unit or 's'}"
        if factor != 1:
            self.descriptions[column.index] += f", times {column.heading.factor:g}"

        def read(cell: str) -> Seconds:
            if size and self._decimal_mark == "." and _PLAIN_NUMBER.fullmatch(cell):
                return Decimal(cell) * size * factor  # the same as below, but much faster
            if not cell_text.is_number(cell):
                raise ValueError(f"{quote(cell)} is not a number, as the first row's time is")
            quantity = cell_text.as_quantity(cell, self._decimal_mark, unit)
            return time_text.read_duration(quantity) * factor

        return _read_each(read, self._cells(column))

    def _read_timestamps(self, column: Column, cells: list[str]) -> RowTimes:
        """Read dates, clock times or both. The result's `seconds` are still times of day."""
        if column.heading.factor != 1:
            raise BadRow(0, f"{quote(cells[0])} is no number, so it takes no factor")
        timestamps = list(map(split_timestamp, cells))
        date_texts = [text for text, _ in timestamps]
        clock_texts = [text for _, text in timestamps]
        has_dates = bool(date_texts[0])
        style: ClockStyle = "terse" if has_dates else self._format.clock_style
        self._require_hours_first(column, clock_texts[0], style)
        is_verbatim = self._rows[0].cell(column.index) == cells[0]  # not stored, and no interval

        @cache
        def read(text: str) -> tuple[Seconds, int | None]:
            if not text:
                return 0, None
            if text.isdigit() and not has_dates:
                text = text.zfill(4)  # 830, under hhmm
            has_three_parts = text.count(":") == 2
            return time_text.read_clock(text, "" if has_three_parts and not is_verbatim else style)

        clocks = _read_each(read, clock_texts)
        offsets = [offset for _, offset in clocks]
        has_offsets = offsets[0] is not None
        for i, text in enumerate(date_texts):
            if bool(text) != has_dates or (offsets[i] is not None) != has_offsets:
                cause = f"cannot be counted from the first row's {quote(cells[0])}"
                raise BadRow(i, f"{quote(cells[i])} {cause}: write all times alike")
        leading = "minutes" if style == "minutes" else "hours"
        source = "calendar" if has_dates else f"clock, {leading} first"
        self.descriptions[column.index] = f"{column.key}, by the {source}"
        return RowTimes(
            seconds=[seconds for seconds, _ in clocks],
            days=self._read_dates(column, date_texts) if has_dates else None,
            offsets=[offset or 0 for offset in offsets] if has_offsets else None,
        )

    def _require_hours_first(self, column: Column, clock: str, style: ClockStyle) -> None:
        """Refuse 1:30 under "Time (min)": it may be 90 s, but a spreadsheet takes it for 90 min."""
        is_stored = self._rows[0].cell(column.index) != self._first_cell(column)
        if style == "minutes":
            contradicts = is_stored
        else:
            contradicts = not style and (seconds_in(column.unit) or HOUR) < HOUR
        if contradicts and clock.count(":") == 1:
            raise BadRow(
                0,
                f"{quote(clock)} is hours and minutes, but the header says"
                f" {quote(column.unit or column.title)}: write 0:01:30 for 90 s, or put"
                " (hh:mm) or (mm:ss) in the header",
            )

    def _runs_on(self, dates: list[date], seconds: list[Seconds]) -> bool:
        """Return whether numbers beside dates run on from day to day, or are times of that day."""
        title = self._columns["time"].title
        date_column = self._columns.get("date")
        dates_have_clock = date_column is not None and self._has_clock(date_column)
        if not ("elapsed" in title.lower() or dates_have_clock or max(seconds) > DAY):
            return False
        for i, (day, time) in enumerate(zip(dates, seconds, strict=True)):
            if not -DAY <= DAY * (day - dates[0]).days - (time - seconds[0]) <= DAY:
                raise BadRow(i, f"{day} does not agree with {quote(title)}")
        if date_column:
            self.descriptions[date_column.index] = "date, which agrees with the time"
        return True

    def _add_days(self, times: RowTimes) -> None:
        """Turn times of day into wall times."""
        column = self._columns.get("time")
        counts_hours = seconds_in(column.unit) == HOUR if column else "hour" in self._columns
        if times.days:
            if times.is_yearless or wall_clock.is_typical_year(times.days, times.seconds):
                times.days = wall_clock.in_stand_in_year(times.days)
                times.is_yearless = True
            pairs = zip(times.days, times.seconds, strict=True)
            times.seconds = [DAY * day.toordinal() + clock for day, clock in pairs]
        elif counts_hours or not times.is_elapsed:
            times.seconds = wall_clock.across_midnight(times.seconds)

    def _subtract_offsets(self, times: RowTimes, zone: ZoneInfo | None) -> None:
        """Turn wall times into UTC, by the rows' offsets, or else the header's, or the zone's."""
        if times.offsets is None and times.days and self._format.utc_offset is not None:
            times.offsets = [self._format.utc_offset] * len(times.seconds)
        if times.offsets is None and zone is not None:
            if not times.days or times.is_yearless:
                cause = "needs dates of a real year, with no doubt about the day or the month first"
                raise BadRow(0, f"profile_timezone {cause}")
            find = (
                wall_clock.offsets_of_ends if self.gives_only_ends else wall_clock.offsets_of_rows
            )
            times.offsets = list(find(times.seconds, zone))
        elif len(self._zone_names) > 1:
            raise BadRow(
                0,
                f"the times are in {' and '.join(sorted(self._zone_names))}: give the table's time"
                ' zone under [tables], as in profile_timezone = "Europe/Berlin"',
            )
        if times.offsets:
            pairs = zip(times.seconds, times.offsets, strict=True)
            times.seconds = [wall - offset for wall, offset in pairs]

    def _read_ends(self, end_cells: list[str] | None) -> RowTimes | None:
        """Return the intervals' ends as written: in `end_cells`, or in columns of their own."""
        columns = self._columns
        column = columns.get("end") or columns.get("end_date")
        if end_cells:
            if column:
                raise _given_twice(columns["time"], column)
            if not all(end_cells):
                cause = "its time is not an interval, as the first row's is"
                raise BadRow(end_cells.index(""), cause)
            return self._read_timestamps(columns["time"], end_cells)
        if column is None:
            return None
        if self._holds_numbers(column):
            ends = RowTimes(self._read_elapsed(column, has_dates=False))
        else:
            ends = self._read_timestamps(column, self._cells(column))
        if "end" in columns and "end_date" in columns:
            ends.days = self._read_date_column(columns["end_date"])
        return ends


def _interval_length(
    starts: RowTimes, ends: RowTimes, i: int, start_clock: Seconds, zone: ZoneInfo | None
) -> Seconds:
    """Return the length of row i's interval. `start_clock` and `ends` are as they are written."""
    length = ends.seconds[i] - start_clock
    if ends.offsets and starts.offsets:
        length -= ends.offsets[i] - starts.offsets[i]
    if ends.days and starts.days and not starts.is_yearless:
        length += DAY * (ends.days[i] - starts.days[i]).days
    elif length < 0 and (starts.days or not starts.is_elapsed):
        length += DAY
    if not (zone and starts.offsets) or ends.offsets:
        return length
    # The clocks may change within the interval, so that it seems to end before it starts.
    start = starts.seconds[i]
    end_wall = start + starts.offsets[i] + length
    if length > DAY - HOUR and not ends.days:
        end_wall -= DAY
    lengths: list[Seconds] = [
        end_wall - offset - start for offset in wall_clock.utc_offsets(end_wall, zone)
    ]
    return min((candidate for candidate in lengths if candidate > 0), default=length)


def _read_each(read: Callable[..., T], cells: Iterable[object]) -> list[T]:
    """Read every cell of a column, and say in which row one fails."""
    values: list[T] = []
    try:
        for cell in cells:
            values.append(read(cell))
    except (ValueError, OverflowError) as error:
        raise BadRow(len(values), str(error)) from None
    return values


def _date_from_parts(cells: dict[str, str]) -> date:
    """Return the date of a "day" with a "year", a "month" or both."""
    numbers = {}
    for key, cell in cells.items():
        match = re.fullmatch(r"(\d{1,4})([.,]0+)?", cell)
        if match is None:
            raise ValueError(f"{quote(cell)} is not the number of a year, a month or a day")
        numbers[key] = int(match[1])
    year = numbers.get("year", wall_clock.LEAP_YEAR)
    try:
        if "month" in numbers:
            return date(year, numbers["month"], numbers["day"])
        return date.fromordinal(date(year, 1, 1).toordinal() + numbers["day"] - 1)
    except ValueError:
        written = ", ".join(f"{key} {number}" for key, number in numbers.items())
        raise ValueError(f"{written} is not a date") from None


def _given_twice(one: Column, other: Column) -> BadRow:
    titles = f"{quote(one.title)} and {quote(other.title)}"
    return BadRow(0, f"{titles} tell the same part of the time: skip one under [tables]")
