"""The times in a table: numbers with a unit, times of day, or dates with times."""

import re
from datetime import UTC, date, datetime
from decimal import Decimal

from scenarios.errors import quote
from scenarios.reading.tables import cell_text
from scenarios.reading.tables.rows import DATE
from scenarios.spelling import fields, quantities

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6}) days?,? |(?P<date>\d+[./-]\d+[./-]\d+) )?"
    r"(?P<h>\d{1,6}):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[AP]M)?",
    re.IGNORECASE,
)


def _bare(cell: str) -> str:
    return cell.removeprefix(DATE[0]).removesuffix(DATE[1]) if DATE[0] in cell else cell


def _day(text: str, titles: str) -> int | None:
    """The number of a date's day, unless 4/1 could be in April as well as in January."""
    a, b, c = map(int, re.split(r"[./-]", text))
    if a > 31:
        return date(a, b, c).toordinal()
    if re.search("mm.dd.yy", titles):
        return date(c, a, b).toordinal()
    return date(c, b, a).toordinal() if "." in text or re.search("dd.mm.yy", titles) else None


def _number(cell: str, mark: str, unit: str) -> float:
    text = cell_text.number(cell, mark, unit)
    written = quantities.written_unit(text)
    if size := quantities.LONG_TIMES.get(written.lower()):
        return fields.not_negative(text.removesuffix(written)) * size
    if written == "m":
        raise ValueError(f"{quote(text)} is ambiguous: write min or ms")
    return fields.not_negative(text, "s")


class Clock:
    """Gives seconds. A number counts from the start of the run, and a clock from the first row."""

    def __init__(self, mark: str, unit: str, titles: str) -> None:
        self._mark, self._unit, self._titles = mark, unit, titles.lower()
        self._first: tuple[str, str] | None = None  # its style, and the cell
        self._origin: Decimal | None = None

    def _read(self, text: str) -> tuple[str, Decimal]:
        """The style of a clock's reading, and its seconds from some fixed moment."""
        if (found := _CLOCK.fullmatch(text)) is None:
            moment = datetime.fromisoformat(text)
            style = "zoned" if moment.tzinfo else "dated"
            moment = moment.astimezone(UTC) if moment.tzinfo else moment
            minutes = 60 * (24 * moment.toordinal() + moment.hour) + moment.minute
            return style, 60 * minutes + Decimal(f"{moment.second}.{moment.microsecond:06}")
        if self._unit.lower().startswith("mm:ss"):
            raise ValueError
        hours = int(found["h"])
        if found["half"]:
            hours = hours % 12 + 12 * (found["half"].upper() == "PM")
        day = _day(found["date"], self._titles) if found["date"] else None
        minutes = 60 * (24 * (day or int(found["days"] or 0)) + hours) + int(found["m"])
        seconds = 60 * minutes + Decimal((found["s"] or "0").replace(",", "."))
        # A date that is in doubt does no harm while it stays the same.
        return "dated" if day else f"on {found['date']}", seconds

    def seconds(self, cell: str, day: str = "") -> float:
        """`day` is the cell of a separate column of dates."""
        text = _bare(cell)
        if not cell_text.is_clock(text):
            if re.search("date|stamp", self._titles) and not (
                self._unit or quantities.has_unit(text)
            ):
                raise ValueError(
                    f"{quote(text)} may count days, as a spreadsheet's dates do, or seconds:"
                    " save it as a date, or put its unit in the header"
                )
            style, seconds = "number", Decimal(_number(cell, self._mark, self._unit))
        else:
            text = f"{_bare(day).partition(' ')[0]} {text}".strip()
            try:
                style, seconds = self._read(text)
            except (ValueError, OverflowError):
                raise ValueError(
                    f"{quote(text)} is not a time: write a number, hours and minutes as in 17:30,"
                    " or a date as in 2024-04-01 17:30:00"
                ) from None
        self._first = self._first or (style, text)
        if style != self._first[0]:
            raise ValueError(
                f"{quote(text)} cannot be counted from the first row's {quote(self._first[1])}:"
                " write all times alike, and dates as in 2024-04-01, or put (DD/MM/YYYY) or"
                " (MM/DD/YYYY) in the header"
            )
        if self._origin is None:
            self._origin = Decimal() if style == "number" else seconds
        return float(seconds - self._origin)
