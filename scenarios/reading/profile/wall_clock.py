"""Turns wall-clock times into seconds that count on where the clock does not.

A wall clock jumps at midnight and when daylight saving time starts or ends. The calendar of a
"typical meteorological year" jumps too, since each of its months comes from another year.

A `wall` time is in seconds: DAY times `date.toordinal()`, plus the time of day.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from operator import lt, sub
from zoneinfo import ZoneInfo

from scenarios.errors import quote
from scenarios.reading.profile.time_text import DAY, HOUR, Seconds

# Years that stand in where a table has none of its own.
LEAP_YEAR = 2000
_COMMON_YEAR = 2001
# Between them, these change their clocks at nearly all the moments at which any zone does.
_SAMPLE_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Santiago",
)


class BadRow(ValueError):
    """The time of one row cannot be used. `index` counts the rows of data from 0."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


class SkippedHour(BadRow):
    """Some rows, of these `indices`, are in the hour that the clocks skip."""

    def __init__(self, indices: list[int], cause: str) -> None:
        super().__init__(indices[0], cause)
        self.indices = indices


class NewestFirst(Exception):
    """The rows run from the latest date back to the earliest."""


def to_datetime(wall: Seconds) -> datetime:
    """Return a wall time as a datetime with no zone, to the second."""
    return datetime.min + timedelta(seconds=int(wall) - DAY)


def across_midnight(clocks: list[Seconds]) -> list[Seconds]:
    """Return times of day that have no date, counted on from the first day.

    A new day starts where the clock goes back and the rows keep a spacing that they have elsewhere.
    """
    spacings = {later - earlier for earlier, later in pairwise(clocks) if earlier < later}
    times = clocks[:1]
    days = 0
    for earlier, later in pairwise(clocks):
        if 0 <= later < earlier <= DAY and later + DAY - earlier in spacings:
            days += 1
        times.append(later + DAY * days)
    return times


def is_typical_year(days: Sequence[date], clocks: Sequence[Seconds]) -> bool:
    """Return whether the year changes between two rows that otherwise follow within a day."""
    for i, (earlier, later) in enumerate(pairwise(days)):
        if earlier.year != later.year:
            gap = DAY * (_in_common_year(later) - _in_common_year(earlier)).days
            if 0 < gap + clocks[i + 1] - clocks[i] <= DAY:
                return True
    return False


def _in_common_year(day: date) -> date:
    return date(_COMMON_YEAR, day.month, min(day.day, 28) if day.month == 2 else day.day)


def in_stand_in_year(days: Sequence[date]) -> list[date]:
    """Return the same months and days in a year that has 29 February only if they do.

    January after December starts the next year.
    """
    years = [0]  # of each day, from the first
    for earlier, later in pairwise(days):
        is_new_year = (earlier.month, later.month) == (12, 1)
        years.append(years[-1] + 1 if is_new_year else years[-1])
    leap = [year for year, day in zip(years, days, strict=True) if (day.month, day.day) == (2, 29)]
    first_year = LEAP_YEAR - leap[0] if leap else _COMMON_YEAR
    return [day.replace(year=first_year + year) for year, day in zip(years, days, strict=True)]


def zone_named(name: str) -> ZoneInfo:
    """Return the time zone of this name, or raise ValueError."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{quote(name)} is not a time zone, such as "Europe/Berlin"') from None


def utc_offsets(wall: Seconds, zone: ZoneInfo) -> tuple[int, int]:
    """Return the seconds east of UTC before and after a change of the clocks.

    The two differ only for a time in the hour that the change skips or repeats.
    """
    return _utc_offsets_of_quarter_hour(int(wall) // 900, zone)


@lru_cache(maxsize=64)
def _utc_offsets_of_quarter_hour(quarter: int, zone: ZoneInfo) -> tuple[int, int]:
    local = to_datetime(900 * quarter)
    before, after = (zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return int(before.total_seconds()), int(after.total_seconds())


def offsets_of_rows(walls: Sequence[Seconds], zone: ZoneInfo) -> Iterator[int]:
    """Yield each row's offset from UTC.

    In the hour that comes twice, a time is of the second pass if it has been seen already, or
    once the rows have gone back. So rows may be in the order of time, or sorted by their clock.
    """
    seen: set[Seconds] = set()
    day_gone_back = None
    for i, wall in enumerate(walls):
        before, after = utc_offsets(wall, zone)
        if before == after:
            yield before
            continue
        if before < after:
            raise SkippedHour(
                [k for k in range(i, len(walls)) if lt(*utc_offsets(walls[k], zone))],
                f"{to_datetime(wall)} is in the hour that clocks skip in {zone.key}; a table in"
                " standard time needs no profile_timezone",
            )
        if i > 0 and wall < walls[i - 1]:
            day_gone_back = wall // DAY
        is_second_pass = wall in seen or day_gone_back == wall // DAY
        seen.add(wall)
        yield after if is_second_pass else before


def offsets_of_ends(walls: Sequence[Seconds], zone: ZoneInfo) -> list[int]:
    """Return the offsets from UTC of the ends of intervals.

    The end at which the clocks change may be written by the new time, or by the old one, as in
    "hour ending 02:00". It is the old one if the new one is impossible or gives an end twice.
    """
    with suppress(SkippedHour):
        offsets = list(offsets_of_rows(walls, zone))
        if len({wall - offset for wall, offset in zip(walls, offsets, strict=True)}) == len(walls):
            return offsets
    return list(offsets_of_rows([wall - 1 for wall in walls], zone))


def require_oldest_first(walls: Sequence[Seconds], offsets: Sequence[int] | None) -> None:
    """Raise NewestFirst if the table ends before it starts, and most of its rows go back."""
    times = list(map(sub, walls, offsets)) if offsets else walls
    if times[-1] < times[0] and 2 * sum(map(lt, times[1:], times)) >= len(times):
        raise NewestFirst


def clock_change_advice(wall: Seconds, back: bool) -> str:
    """Return the advice to name a time zone, if clocks go back, or forward, in this hour."""
    for name in _SAMPLE_ZONES:
        with suppress(ValueError):
            before, after = utc_offsets(wall, zone_named(name))
            if before - after == (HOUR if back else -HOUR):
                return (
                    "this looks like the clock change, so give the table's time zone under"
                    f' [tables], as in profile_timezone = "{name}", or "UTC" if it is none'
                )
    return ""
