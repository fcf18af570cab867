"""Puts a profile's rows on one axis of time: their order, their intervals, and times to look up."""

import re
from bisect import bisect_left, bisect_right
from datetime import UTC, date, timedelta
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from statistics import median_low
from zoneinfo import ZoneInfo

from scenarios.errors import quote
from scenarios.reading.profile import time_text, wall_clock
from scenarios.reading.profile.time_columns import TimeColumns
from scenarios.reading.profile.time_text import DAY, HOUR, Seconds, format_duration
from scenarios.reading.profile.wall_clock import BadRow, clock_change_advice
from scenarios.reading.tables.rows import SheetRow
from scenarios.schema import Clock
from scenarios.values import quantities

# By this share, even rows may differ: for months, days of 23 hours, and a logger's jitter.
_SPACING_TOLERANCE = Decimal("0.15")


class TimeAxis:
    """The `rows` in the order of time, and their `starts` in seconds, which never go back.

    `origin` is where the run starts, unless a window says otherwise. A table whose times cannot
    be put in order raises BadRow.
    """

    def __init__(self, columns: TimeColumns, rows: list[SheetRow], zone: ZoneInfo | None) -> None:
        self._times = times = columns.read(zone)
        self._zone = zone
        self._unclear_date = columns.unclear_date
        self.rows = rows
        self.starts = times.seconds
        self._ends = times.ends
        self.warnings = [(rows[0], text) for text in columns.warnings]
        self._put_in_order()
        if columns.gives_only_ends:
            self._start_at_previous_ends()
        elif self._ends is not None:
            self._close_intervals(self._ends)
        self.origin = self.starts[0]
        if times.is_elapsed:  # from 0 on the first day, or from before an oscilloscope's trigger
            zero = DAY * times.days[0].toordinal() - self._offset(0) if times.days else 0
            self.origin = min(zero, self.origin)
        self.extent = f"from {self._format_row(0)} to {self.format_time(self.end)}"

    @property
    def has_intervals(self) -> bool:
        """Whether each row stands for an interval, and not for an instant."""
        return self._ends is not None

    @property
    def end(self) -> Seconds:
        return (self._ends or self.starts)[-1]

    def time_of_reading(self, index: int) -> Seconds:
        """Return when a meter's total in this row was read: at the end of its interval, if any."""
        return (self._ends or self.starts)[index]

    def begins_a_period(self, index: int) -> bool:
        """Return whether a daily or a monthly counter could have been reset just before this row.

        A row at midnight may have the last reading of its day, or the first of the next.
        """
        before, now = (self.starts[i] + self._offset(i) for i in (index - 1, index))
        if self._usual_spacing < DAY / 2:
            return (before - 1) // DAY != now // DAY
        return self._times.days is not None and wall_clock.to_datetime(now).day == 1

    def end_of_last_row(self, has_energy: bool) -> Seconds:
        """Return the time until which the last row holds.

        That is one more spacing for an energy, and for rows of an hour or less that then make
        whole days, as 00:00 to 23:00 do.
        """
        usual = self._usual_spacing
        fills_days = 0 < usual <= HOUR and (self.end + usual - self.starts[0]) % DAY == 0
        if not self.has_intervals and (has_energy or fills_days):
            return self.end + usual
        return self.end

    def clock_from(self, seconds: Seconds, speed: float) -> Clock:
        """Return the clock of a run that starts at this time."""
        times = self._times
        wall = seconds + self._offset_in_force(seconds)
        if times.days is None:
            return Clock(start=float(wall), elapsed=times.is_elapsed, speed=speed)
        return Clock(
            start=float(wall % DAY),
            date=wall_clock.to_datetime(wall).date(),
            yearless=times.is_yearless,
            zone=self._zone.key if self._zone else None,
            speed=speed,
        )

    def interval_length(self, index: int) -> Seconds:
        """Return the length of a row's interval. Without both ends, the rows must be even."""
        usual = self._usual_spacing
        if self._ends is not None:
            length = self._ends[index] - self.starts[index]
        elif index + 1 < len(self.starts):
            length = self.starts[index + 1] - self.starts[index]
        else:
            length = usual
        is_even = abs(Decimal(length - usual)) < _SPACING_TOLERANCE * usual
        if self._times.ends is None and not is_even:
            others = f", where others have {format_duration(usual)}" if usual else ""
            raise ValueError(
                f"an energy needs its interval, but this row has {format_duration(length)}{others}:"
                " fill in any missing rows, or give each row's start and end"
            )
        return length

    def format_time(self, seconds: Seconds, offset: int | None = None) -> str:
        """Return a time as the table would write it, by default with its offset from UTC there."""
        times = self._times
        if times.days is None and times.is_elapsed:
            return format_duration(seconds)
        if offset is None or self._zone:
            offset = self._offset_in_force(seconds)
        wall = seconds + offset
        if times.days is None:
            text = _format_clock(wall, with_seconds=True)
        else:
            ends_the_year = times.is_yearless and seconds == self.end and wall % DAY == 0
            clock = DAY if ends_the_year else wall % DAY  # as 31 December 24:00
            day = wall_clock.to_datetime(wall - clock)
            year = "" if times.is_yearless else f" {day.year}"
            text = f"{day.day} {day:%B}{year} {_format_clock(clock, with_seconds=False)}"
        if times.offsets:
            text += f" UTC{offset / HOUR:+g}" if offset else " UTC"
        return text

    def read_time(self, text: str, since: Seconds) -> Seconds:
        """Return the time at an end of the window. A time of day alone is on the day of `since`."""
        times = self._times
        if quantities.is_quantity(text) and not time_text.has_am_pm(text):
            is_absolute = times.is_elapsed and not times.days
            return time_text.read_duration(text) + (0 if is_absolute else self.origin)
        without_year = re.fullmatch(r"(?P<date>\d\d-\d\d)(?:[ T](?P<clock>.*))?", text)
        if without_year:
            date_text = f"{wall_clock.LEAP_YEAR}-{without_year['date']}"
            clock_text = without_year["clock"]
        else:
            date_text, clock_text = time_text.split_timestamp(text)
        if date_text and not re.match(r"\d{4}-", date_text):
            raise ValueError(f"write {quote(text)} with the year first, as in 2024-06-21 06:00")
        clock, offset = time_text.read_clock(clock_text) if clock_text else (0, None)
        if times.days is None:
            if date_text and self._unclear_date:
                unclear = quote(self._unclear_date)
                raise ValueError(f"the table's date {unclear} {time_text.UNCLEAR_ORDER}")
            if date_text:
                raise ValueError('the table has no dates; write a time such as "06:00" or "2 h"')
            return clock - (self._offset(0) if offset is None else offset)

        day = first_day = wall_clock.to_datetime(since + self._offset_at(since)).date()
        if date_text:
            day = (time_text.read_dates([date_text]) or {})[date_text]
            if without_year or times.is_yearless:
                day = _next_occurrence(day, first_day)
        wall = DAY * day.toordinal() + clock
        if times.offsets is None:
            return wall
        return wall - (self._offset_of_wall_time(wall) if offset is None else offset)

    def _offset(self, index: int) -> int:
        return self._times.offsets[index] if self._times.offsets else 0

    def _offset_at(self, seconds: Seconds) -> int:
        return self._offset(max(0, bisect_right(self.starts, seconds) - 1))

    def _offset_in_force(self, seconds: Seconds) -> int:
        """Return the zone's offset from UTC at this time; or else that of the row before it."""
        if self._times.days is None or not (self._times.offsets and self._zone):
            return self._offset_at(seconds)
        local = wall_clock.to_datetime(seconds).replace(tzinfo=UTC).astimezone(self._zone)
        return int((local.utcoffset() or timedelta()).total_seconds())

    def _offset_of_wall_time(self, wall: Seconds) -> int:
        """Return the zone's offset from UTC; or else the one that the table's own times have."""
        if self._zone:
            before_change, _ = wall_clock.utc_offsets(wall, self._zone)
            return before_change
        indices = range(len(self.starts))
        index = bisect_left(indices, wall, key=lambda i: self.starts[i] + self._offset(i))
        return self._offset(min(index, indices[-1]))

    def _format_row(self, index: int) -> str:
        return self.format_time(self.starts[index], self._offset(index))

    @cached_property
    def _usual_spacing(self) -> Seconds:
        spacings = [later - earlier for earlier, later in pairwise(self.starts[:1000])]
        return median_low(spacings or [0])

    def _put_in_order(self) -> None:
        """Refuse a time that goes back, unless the hour that comes twice is sorted by its clock."""
        starts = self.starts
        times = self._times
        may_lack_a_zone = times.days is not None and times.offsets is None and not times.is_yearless
        spacings = [later - earlier for earlier, later in pairwise(starts)]
        going_back = [i for i, spacing in enumerate(spacings, 1) if spacing < 0]
        for i in going_back:
            wall = starts[i] + self._offset(i)
            if self._zone and len(set(wall_clock.utc_offsets(wall, self._zone))) == 2:
                continue
            problem = (
                f"{self._format_row(i)} is earlier than the time of the row above,"
                f" {self._format_row(i - 1)}"
            )
            if times.days is None and not times.is_elapsed:
                problem += "; for several days, read the date as well"
            elif may_lack_a_zone and (advice := clock_change_advice(wall, back=True)):
                problem += f"; {advice}"
            raise BadRow(i, problem)
        if going_back:
            order = sorted(range(len(starts)), key=starts.__getitem__)
            self.rows = [self.rows[i] for i in order]
            self.starts = sorted(starts)
            times.offsets = [self._offset(i) for i in order]
            if self._ends:
                self._ends = [self._ends[i] for i in order]
        if may_lack_a_zone:
            self._look_for_a_clock_change(spacings)

    def _look_for_a_clock_change(self, spacings: list[Seconds]) -> None:
        # Two rows with one time are a jump, unless all such lie in an hour that comes twice.
        repeats = [i for i, spacing in enumerate(spacings, 1) if spacing == 0]
        if repeats and all(clock_change_advice(self.starts[i], back=True) for i in repeats):
            advice = clock_change_advice(self.starts[repeats[0]], back=True)
            raise BadRow(repeats[0], f"{self._format_row(repeats[0])} comes twice; {advice}")
        usual = self._usual_spacing
        if not 0 < usual <= HOUR:
            return
        for i, spacing in enumerate(spacings, 1):
            if spacing == usual + HOUR:
                advice = clock_change_advice(self.starts[i - 1] + usual, back=False)
                if advice:
                    self.warnings.append((self.rows[i], f"an hour is missing; {advice}"))

    def _start_at_previous_ends(self) -> None:
        """Take the rows' times for ends. The first interval is as long as the second."""
        ends = self._ends = self.starts
        if len(ends) < 2:
            raise BadRow(0, "one end alone does not say where its interval starts")
        for i, (earlier, later) in enumerate(pairwise(ends), 1):
            if later == earlier:
                advice = "" if self._zone else clock_change_advice(later - 1, back=True)
                advice = advice or "each row needs an interval of its own"
                raise BadRow(i, f"the end {self._format_row(i)} comes twice; {advice}")
        self.starts = [ends[0] - (ends[1] - ends[0]), *ends[:-1]]

    def _close_intervals(self, ends: list[Seconds]) -> None:
        """Close the gaps of a meter that writes 00:00 to 00:14, and refuse any overlap."""
        ends = list(ends)
        gaps = []
        for i, next_start in enumerate(self.starts[1:]):
            # 02:45 to 03:00 may be on the first pass, and end at the second 02:00.
            if self._zone and ends[i] - next_start == HOUR:
                ends[i] = next_start
            gaps.append(next_start - ends[i])
        slack = min(gaps) if gaps and min(gaps) in (1, 60) else 0
        self._ends = [end + slack for end in ends]
        for i, (start, end) in enumerate(zip(self.starts, self._ends, strict=True)):
            if end <= start:
                raise BadRow(i, f"its interval from {self._format_row(i)} does not end after that")
            if i < len(gaps) and gaps[i] < 0:
                next_row = self._format_row(i + 1)
                raise BadRow(i + 1, f"{next_row} is within the interval of the row above")


def _format_clock(seconds: Seconds, with_seconds: bool) -> str:
    """Return hh:mm, and the seconds if there are any or if they are asked for."""
    minutes, second = divmod(seconds, 60)
    text = f"{int(minutes) // 60:02}:{int(minutes) % 60:02}"
    if second or with_seconds:
        text += f":0{float(second):g}" if second < 10 else f":{float(second):g}"
    return text


def _next_occurrence(day: date, since: date) -> date:
    """Return the first date from `since` on that has the month and the day of `day`."""
    has_passed = (day.month, day.day) < (since.month, since.day)
    return day.replace(year=since.year + 1 if has_passed else since.year)
