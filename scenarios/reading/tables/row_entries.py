"""Turns the rows of a table of DGUs, buses, lines or channels into entries of a scenario."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scenarios.errors import quote
from scenarios.reading.converter_names import names_a_converter
from scenarios.reading.feedback import Feedback
from scenarios.reading.tables import cell_text, layout, unit_text
from scenarios.reading.tables.header import Column
from scenarios.reading.tables.opening import read_file
from scenarios.reading.tables.options import TableOptions
from scenarios.reading.tables.rows import SheetRow, StoredNumber
from scenarios.reading.tables.table import OpenTable
from scenarios.reading.vocabulary import FLAGS, GAIN_UNITS, SKIP
from scenarios.values import names

RowEntries = list[tuple[str, dict[str, Any]]]  # each row's place, and its keys
_NAMING_KEYS = ("id", "from", "to", "between")


def read_entries(
    folder: Path, kind: str, options: TableOptions, feedback: Feedback, has_channels: bool
) -> tuple[RowEntries, list[str]]:
    """Return a table's entries and its problems. An empty cell is left to its default."""
    file = read_file(folder, kind, options)
    table = OpenTable(file, kind, options, feedback, has_channels=has_channels)
    header = table.header
    if not header.data:
        feedback.warn_of_possible_cause(
            f"{header.place}: the table has a header, but no rows under it"
        )
    type_columns = {column.index for column in header.columns if kind == "dgu" and column.is_type}
    entries = []
    problems = []
    for row in header.data:
        place = table.place_of(row)
        if cause := table.why_malformed(row) or _why_no_entry(row, header.columns):
            problems.append(f"{place}: {cause}")
            continue
        keys = {}
        refused = set()
        for column, cell in zip(header.columns, row.cells, strict=False):
            if cell and column.key != SKIP:
                try:
                    keys[column.key] = _value(column, cell, table.decimal_mark)
                except ValueError as error:
                    problems.append(f"{place}: {column.key}: {error}")
                    refused.add(column.key)
                    keys[column.key] = "1"  # stands in, so that it is not also reported missing
            elif column.index in type_columns and names_a_converter(cell):
                keys["type"] = cell
        if "between" not in refused:
            entries.append((place, _nested(kind, keys)))
    has_numbers = any(column.is_number for column in header.columns)
    problems += _notes_among(entries, has_numbers)
    return entries, problems


def _why_no_entry(row: SheetRow, columns: list[Column]) -> str | None:
    """Return the problem of a row of totals, or of one that does not say what it is about."""
    naming = {
        column.key: row.cell(column.index) for column in columns if column.key in _NAMING_KEYS
    }
    missing = [key for key, cell in naming.items() if not cell]
    labels = row.cells if missing else [naming.get("id") or naming.get("between", "")]
    for cell in labels:
        if layout.TOTALS.fullmatch(cell):
            return f"{quote(cell)} looks like a row of totals: remove it"
    if missing:
        return (
            f"{quote(row.text, 200)} has no {missing[0]!r}; remove a row of totals, and start a"
            " note with '# '"
        )
    return None


def _value(column: Column, cell: str, decimal_mark: str) -> Any:
    if column.key in GAIN_UNITS:
        unit = GAIN_UNITS[column.key]
        if column.unit.lower() not in ("", unit.lower()):
            raise ValueError(f"is in {quote(column.unit)}, but must be in {unit}")
        return cell_text.as_quantity(cell, decimal_mark, "")
    if column.has_two_ends(cell):
        ends = cell_text.split_ends(cell, "numbers")
        return [cell_text.as_quantity(end, decimal_mark, column.unit) for end in ends]
    if column.is_number:
        return cell_text.as_quantity(cell, decimal_mark, column.unit)
    if column.key == "between":
        return cell_text.split_ends(cell)
    if column.key in FLAGS:
        return cell_text.as_flag(cell)
    if isinstance(cell, StoredNumber) and cell.shown:
        return cell.shown
    return str(cell)


def _nested(kind: str, keys: dict[str, Any]) -> dict[str, Any]:
    """Return a row's keys with the schema's `between` and `actual` in place of flat columns."""
    if kind in ("line", "channel") and "between" not in keys:
        keys["between"] = [keys.pop("from", ""), keys.pop("to", "")]
    for key in list(keys):
        if key.startswith("actual_"):
            keys.setdefault("actual", {})[key.removeprefix("actual_")] = keys.pop(key)
    return keys


def _first_word(name: str) -> str:
    return re.split(r"[\W\d_]", name)[0]


def _notes_among(entries: RowEntries, has_numbers: bool) -> Iterator[str]:
    """Yield a problem for each footnote that would pass for a unit, as almost any text is an id."""
    first_words = Counter(_first_word(keys.get("id", "")) for _, keys in entries)
    for place, keys in entries:
        name = keys.get("id", "")
        if len(keys) > 1 or not name or names.KEY.fullmatch(name):
            continue
        is_unlike_the_others = (
            len(entries) > 1 and first_words[_first_word(name)] == 1 and not name[0].isdigit()
        )
        reads_like_a_note = ": " in name or unit_text.unapplied_units(name)
        if reads_like_a_note or (is_unlike_the_others and has_numbers):
            yield (
                f"{place}: {quote(name, 200)} has no values, and looks like a note: start it"
                " with '# ', or give it a value if it is a unit"
            )
