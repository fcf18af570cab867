"""A moment of a run in words, as every message and page gives it."""

import datetime
import math
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from scenarios.schema import Clock, Scenario

_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
_LONG_UNITS = (("h", 3600.0), ("min", 60.0))
_DAY = 86_400  # seconds


def elapsed(seconds: float, digits: int = 6) -> str:
    """Return a time since the start, such as "12.35 ms", to so many significant digits."""
    rounded = float(f"{seconds:.{digits}g}")
    if not rounded:
        return "0 s"
    unit, size = next((pair for pair in _UNITS if abs(rounded) >= pair[1]), _UNITS[-1])
    return f"{rounded / size:.12g} {unit}"


def _counted_time(seconds: float) -> str:
    for unit, size in _LONG_UNITS:
        if abs(seconds) >= size:
            return f"{seconds / size:.4g} {unit}"
    return elapsed(seconds, 4)


def _wall_time(clock: Clock, day: datetime.date, passed: float) -> datetime.datetime:
    """Return the wall clock when so many of its seconds have passed, through any clock change."""
    start = datetime.datetime.combine(day, datetime.time()) + datetime.timedelta(0, clock.start)
    later = datetime.timedelta(seconds=passed)
    if not clock.zone or clock.yearless:
        return start + later
    zone = ZoneInfo(clock.zone)
    return (start.replace(tzinfo=zone).astimezone(datetime.UTC) + later).astimezone(zone)


def _clock_time(clock: Clock, seconds: float) -> str | None:
    """Return what the profile's clock shows at a time of the run, or None if that adds nothing."""
    passed = round(seconds * clock.speed, 3)
    if clock.elapsed:
        is_same = clock.speed == 1 and not clock.start
        return (
            None
            if is_same
            else f"{_counted_time(clock.start + seconds * clock.speed)} of the profile"
        )
    try:
        wall = _wall_time(clock, clock.date or datetime.date.min, passed)
    except (OverflowError, ValueError, OSError, ZoneInfoNotFoundError):  # no calendar has it
        return None
    text = f"{wall:%H:%M:%S}" if wall.second and clock.speed < 60 else f"{wall:%H:%M}"
    if clock.date:
        return f"{text} on {wall.day} {wall:%B}"
    days = int((clock.start + passed) // _DAY)
    return f"{text} on day {days + 1}" if days else text


def moment(scenario: Scenario, step: float) -> str:
    """Return the time of a sample, to follow the word "at".

    With a profile that is its clock's time, and then the run's own: "12:30 (52 ms)".
    """
    seconds = step * scenario.sample_time
    by_clock = _clock_time(scenario.clock, seconds) if scenario.clock else None
    # As many digits as tell one sample from the next.
    decades = [math.floor(math.log10(abs(t) or 1.0)) for t in (seconds, scenario.sample_time)]
    own = elapsed(seconds, max(4, decades[0] - decades[1] + 1))
    return f"{by_clock} ({own})" if by_clock else own
