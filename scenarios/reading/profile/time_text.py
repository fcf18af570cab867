"""Reads dates, clock times and durations from text, and writes durations.

Only explicit forms are accepted. A date whose day or month may come first is never guessed.
"""

import re
from collections.abc import Collection
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple

from scenarios.errors import quote
from scenarios.values import fields, quantities

Seconds = int | Decimal  # exact, so that a year of them does not round
HOUR = 3600
DAY = 86400
# "minutes" is mm:ss, "terse" also allows hh.mm and hhmm, and the default is hh:mm or hh:mm:ss.
ClockStyle = Literal["", "minutes", "terse"]

UNCLEAR_ORDER = (
    "may have the day or the month first: write dates as in 2024-04-01, or put (DD/MM/YYYY) or"
    " (MM/DD/YYYY) in the header"
)

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_TIMESTAMP = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4}|\d{8}"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[T_:, ]+|$))?(?P<clock>.*)",
    re.IGNORECASE,
)
_OFFSET = r"(?P<sign>[-+])(?P<offset_h>[01]?\d)(?::?(?P<offset_m>[0-5]\d))?"
_SUFFIX = rf" ?(?P<am_pm>[AP]M)? ?(?P<utc>Z|UTC|GMT)?(?:{_OFFSET})?"
_SECOND = r"(?P<s>[0-5]\d(?:[.,]\d+)?)"
_CLOCK = re.compile(
    rf"(?:(?P<days>\d{{1,6}}) days?,? )?(?P<h>\d{{1,6}})"
    rf"(?::(?P<m>[0-5]\d)(?::{_SECOND})?|(?= ?[AP]M)){_SUFFIX}",
    re.IGNORECASE,
)
# 08.30, 0830 and 08 are times of day only after a date, or where the header says so.
_TERSE_CLOCK = re.compile(
    rf"(?P<h>[01]\d|2[0-4]|\d(?=\.))(?:(\.?)(?P<m>[0-5]\d)(?:\2{_SECOND})?)?{_SUFFIX}",
    re.IGNORECASE,
)
_MINUTES_AND_SECONDS = re.compile(rf"(?P<m>\d{{1,6}}):{_SECOND}")
# After a time, as in "CEST", "(CET/CEST)" and "(UTC)". A bare UTC or GMT is part of the clock time.
ZONE_NAME = re.compile(
    r"(?:(?<=:\d\d)|(?<=[AP]M)) (?:\((?:UTC|[A-Z]{2,4}T(?:/[A-Z]{2,4}T)?)\)|(?!GMT)[A-Z]{2,4}T\b)"
)
_INTERVAL_SEPARATOR = re.compile(r" - | ?– ?| to |/(?=\d{4}-)")
_DASHED_INTERVAL = re.compile(
    r"((?:.* )?\d\d?[:.]\d\d(?: ?[AP]M)?)-(\d\d?[:.]\d\d(?: ?[AP]M)?)", re.IGNORECASE
)
_DURATION_UNITS = {  # the shortest duration that is shown in each unit, and the unit's size
    "d": (4 * DAY, DAY),
    "h": (HOUR, HOUR),
    "min": (120, 60),
    "s": (1, 1),
    "ms": (1e-3, 1e-3),
    "µs": (1e-9, 1e-6),
}


class TimeFormat(NamedTuple):
    """What a header states about its dates and times."""

    date_order: str  # such as "dmy"; empty if it is not stated
    clock_style: ClockStyle
    utc_offset: int | None  # seconds east of UTC


class BadDate(ValueError):
    """One `text` among a column's dates cannot be read."""

    def __init__(self, text: str, cause: str) -> None:
        super().__init__(f"{quote(text)} {cause}")
        self.text = text


def stated_format(titles: str) -> TimeFormat:
    """Return the format that a header states, as "Date (DD/MM/YYYY)" or "Time UTC+1" do."""
    text = titles.lower()
    part = r"(yyyy|yy|mmm|mm?|dd?)"
    pattern = re.search(rf"(?<![a-z]){part}\W?{part}\W?{part}(?![a-su-z])", text)
    order = "".join(letters[0] for letters in pattern.groups()) if pattern else ""
    style: ClockStyle = ""
    if re.search(r"(?<![a-z:])(m|mm|min|minutes?) ?: ?(s|ss|sec|seconds?)\b", text):
        style = "minutes"
    elif re.search(r"\bhh?\.mm\b|hhmm", text):
        style = "terse"
    utc = re.search(rf"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:{_OFFSET})?", text)
    return TimeFormat(
        date_order=order if set(order) == set("ymd") else "",
        clock_style=style,
        utc_offset=_utc_offset(utc) if utc else None,
    )


def read_duration(text: str) -> Decimal:
    """Return the seconds of "90 min" or "-2 ms". A bare number is seconds."""
    unit = quantities.written_unit(text)
    if unit == "m":
        raise ValueError(f"{quote(text)} is ambiguous: write min or ms")
    if size := quantities.LONG_TIMES.get(unit.lower()):
        return Decimal(repr(fields.number(text.removesuffix(unit)))) * size
    return Decimal(repr(fields.number(text, "s")))


def format_duration(seconds: Seconds | float) -> str:
    """Return a duration with its unit. It is hours up to four days, as a day's table has them."""
    value = float(seconds)
    for unit, (shortest, size) in _DURATION_UNITS.items():
        if abs(value) >= shortest:
            return f"{value / size:.6g} {unit}"
    return f"{value:.6g} s"


def has_am_pm(text: str) -> bool:
    """Return whether the text is a clock time such as "6 PM", which looks like a quantity."""
    return text.lower().endswith(("am", "pm"))


def split_timestamp(text: str) -> tuple[str, str]:
    """Return the text's date and its clock time. Either may be empty."""
    match = _TIMESTAMP.fullmatch(text)
    return (match["date"] or "", match["clock"]) if match else ("", text)


def split_intervals(cells: list[str]) -> tuple[list[str], list[str]] | None:
    """Return the starts and the ends of a column of intervals, or None if it is none.

    The end is empty where a later cell is not an interval.
    """
    starts = []
    ends = []
    if _INTERVAL_SEPARATOR.search(cells[0]):
        for cell in cells:
            separator = _INTERVAL_SEPARATOR.search(cell)
            starts.append(cell[: separator.start()] if separator else cell)
            ends.append(cell[separator.end() :] if separator else "")
        return starts, ends
    if not _DASHED_INTERVAL.fullmatch(cells[0]):
        return None
    for cell in cells:
        match = _DASHED_INTERVAL.fullmatch(cell)
        starts.append(match[1] if match else cell)
        ends.append(match[2] if match else "")
    # The -09:00 of 08:00-09:00 is an offset from UTC if it stays from row to row.
    are_offsets = len(ends) > 1 and ends[0] == ends[1] and len(set(ends)) <= 2
    return None if are_offsets else (starts, ends)


@lru_cache(maxsize=2**17)
def read_clock(text: str, style: ClockStyle = "") -> tuple[Seconds, int | None]:
    """Return a clock time's seconds since midnight, and its offset from UTC if it has one."""
    if style == "minutes":
        match = _MINUTES_AND_SECONDS.fullmatch(text)
        if match is None:
            raise ValueError(f"{quote(text)} is not minutes and seconds, as the header says")
        return 60 * int(match["m"]) + Decimal(match["s"].replace(",", ".")), None
    match = _CLOCK.fullmatch(text)
    if match is None and style == "terse":
        match = _TERSE_CLOCK.fullmatch(text)
    if match is None or (match["am_pm"] in ("AM", "am") and int(match["h"]) > 12):
        raise ValueError(
            f"{quote(text)} is not a time: write a number, hours and minutes as in 17:30, or a"
            " date as in 2024-04-01 17:30:00"
        )
    hours = int(match["h"])
    if match["am_pm"]:
        hours = hours % 12 + (12 if match["am_pm"].upper() == "PM" else 0)
    hours += 24 * int(match.groupdict().get("days") or 0)
    second = match["s"] or "0"
    seconds = int(second) if second.isdigit() else Decimal(second.replace(",", "."))
    offset = _utc_offset(match) if match["sign"] or match["utc"] else None
    return HOUR * hours + 60 * int(match["m"] or 0) + seconds, offset


def read_dates(texts: Collection[str], order: str = "") -> dict[str, date] | None:
    """Return each text's date, in the stated order, or else in the only one that fits them all.

    Dates with points have the day first. A single date may stay ambiguous, since the rows of one
    day need none: then the result is None.
    """
    first = next(iter(texts))
    if order:
        orders = [order]
    elif re.fullmatch(r"\d\d?([-/])\d\d?\1\d+", first):
        orders = ["dmy", "mdy", "ymd"]
    else:
        orders = ["dmy" if "." in first else ""]
    readings = []
    failures = []  # for each order that fails: how far it came, and the text at which it stopped
    for candidate in orders:
        dates = {}
        try:
            for text in texts:
                dates[text] = _read_date(text, candidate)
        except ValueError:
            failures.append((len(dates), text))
        else:
            if dates not in readings:
                readings.append(dates)
    if not readings:
        _, text = max(failures)
        in_order = f" in the order {'/'.join(order.upper())}" if order else ""
        raise BadDate(text, f"is not a date{in_order}")
    if len(readings) > 1 and len(texts) > 1:
        raise BadDate(first, UNCLEAR_ORDER)
    return readings[0] if len(readings) == 1 else None


def _read_date(text: str, order: str) -> date:
    """Return the date. A year of four digits or a month's name shows the order by itself."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:  # 20240401
        order = order or "ymd"
        cut = 4 if order.startswith("y") else 2
        parts = [text[:cut], text[cut : cut + 2], text[cut + 2 :]]
    elif len(parts[0]) == 4 and parts[0].isdigit() and not order.startswith("y"):
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit() and order != "ymd":
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = 0
    if len(year) <= 2:
        century = 1900 if int(year) >= 70 else 2000
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return date(century + int(year), month_number, int(day))


def _utc_offset(match: re.Match[str]) -> int:
    size = HOUR * int(match["offset_h"] or 0) + 60 * int(match["offset_m"] or 0)
    return -size if match["sign"] == "-" else size
