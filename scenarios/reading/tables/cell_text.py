"""Reads one cell of data: a number with its decimal mark and unit, a flag, or a pair of ends."""

import re

from scenarios.errors import ScenarioError, quote
from scenarios.reading.tables.rows import StoredNumber
from scenarios.values import quantities

_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9eE])")
_BOTH_MARKS = re.compile(r"[-+]?[1-9]\d{0,2}(?:([.,])\d{3})+(?!\1)(?P<decimal>[.,])\d")  # 1,250.5
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' ’]*(?:[eE][-+]?\d+)? ?[^\d\s:]*")
_DOTTED_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d")
_DATE_OR_TIME = re.compile(r"\d:\d\d|\d[-./]\d\d?[-./]\d|\d[- ][A-Za-z]{3,9}[- ]\d\d|\d, \d{4}")
_FLAGS = {
    **dict.fromkeys(("1.0", "1,0", "on", "closed", "y"), "true"),
    **dict.fromkeys(("0.0", "0,0", "off", "open", "n"), "false"),
}


def decimal_mark(place: str, numbers: list[tuple[int, str]], delimiter: str) -> str:
    """Return the decimal mark that a table's numbers prove. Each comes with its row's number.

    "1,500" proves nothing, since it may be 1.5 or 1500.
    """
    for _, cell in numbers:
        if both := _BOTH_MARKS.match(cell):
            return both["decimal"]
    with_point = [(row, cell) for row, cell in numbers if "." in cell and re.search(r"\d", cell)]
    with_comma = [(row, cell) for row, cell in numbers if "," in cell and re.search(r"\d", cell)]
    fix = 'write all numbers alike, or set decimal = "." or "," under [tables]'
    if with_point and with_comma:
        point_row, point_cell = with_point[0]
        comma_row, comma_cell = with_comma[0]
        raise ScenarioError(
            f"{place}: row {point_row} has {quote(point_cell)} and row {comma_row} has"
            f" {quote(comma_cell)}, so the decimal mark is ambiguous: {fix}"
        )
    mark = "," if with_comma else "."
    if mark == "." and delimiter == ",":
        return mark
    marked = with_comma or with_point
    if marked and all(_COULD_BE_THOUSANDS.match(cell) for _, cell in marked):
        row, cell = marked[0]
        raise ScenarioError(
            f"{place}: row {row}: the {mark!r} in {quote(cell)} may mark decimals or thousands:"
            f" {fix}"
        )
    return mark


def as_quantity(cell: str, mark: str, column_unit: str) -> str:
    """Return a number as a scenario writes it: with a decimal point, and with its unit.

    The cell's unit wins over that of its column.
    """
    if not isinstance(cell, StoredNumber):
        cell = _with_decimal_point(quantities.normalise(cell), mark)
    if not column_unit or not quantities.is_quantity(cell):
        return cell
    cell_unit = quantities.written_unit(cell)
    if not cell_unit:
        return f"{cell} {column_unit}"
    # Is "2k" under mΩ 2 Ω or 2 kΩ? Is "2 Ω" under Ω/km for a kilometre or for the line?
    has_two_prefixes = quantities.is_prefix(cell_unit) and quantities.exponent_of(column_unit) != 0
    lacks_length = (
        quantities.split_per_length(column_unit).per
        and not quantities.split_per_length(cell_unit).per
    )
    if has_two_prefixes or lacks_length:
        raise ValueError(
            f"{quote(cell)} is ambiguous in a column of {column_unit}: write its whole unit"
        )
    return cell


def _with_decimal_point(cell: str, mark: str) -> str:
    """Return the cell without marks between thousands, and with a point as its decimal mark."""
    thousands = re.escape("." if mark == "," else ",") + " '’"
    grouped = re.match(rf"[-+]?[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+(?!\d)", cell)
    if grouped:
        cell = re.sub(f"[{thousands}]", "", grouped[0]) + cell[grouped.end() :]
    if mark == ",":
        if "." in cell:
            raise ValueError(f"{quote(cell)} has a point, but the decimal mark is a comma")
        cell = cell.replace(",", ".")
    return cell


def is_number(cell: str) -> bool:
    """Return whether the cell is a number, with either decimal mark, and with a unit or none."""
    return len(cell) < 100 and bool(_NUMBER.fullmatch(cell)) and not _DOTTED_DATE.match(cell)


def is_value(cell: str) -> bool:
    """Return whether the cell is a number, a date or a time, and so is no title."""
    return is_number(cell) or _DATE_OR_TIME.search(cell) is not None


def as_flag(cell: str) -> str:
    """Return "true" or "false" for the words that tables use for them. Other text stays."""
    return _FLAGS.get(cell.lower(), cell)


def split_ends(cell: str, of: str = "ids") -> list[str]:
    """Return the two parts of "1-2", "(1, 2)" or "Bus-1 to Bus-2". They are ids or numbers."""
    inner = cell[1:-1] if cell[0] + cell[-1] in ("()", "[]") else cell
    comma = "," if of == "ids" else ", "  # 40,5-58 has a decimal comma
    separators = [rf"{comma}|[;–—→↔]|<?->| to | - ", "-"]
    if of != "ids":  # a minus may be a sign, and between brackets a lone comma is no decimal mark
        separators[1:] = [r"(?<=[^eE ])-", *([","] if inner != cell else [])]
    for separator in separators:
        parts = re.split(separator, inner)
        if len(parts) == 2:
            return [part.strip() for part in parts]
    raise ValueError(f"{quote(cell)} is not two {of}, such as 1-2; or give each its own column")
