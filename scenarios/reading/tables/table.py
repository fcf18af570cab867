"""From a table's rows to entries. Whatever is skipped on the way is searched for units."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

from scenarios.errors import ScenarioError, quote
from scenarios.reading import vocabulary
from scenarios.reading.tables import cell_text, stray_units
from scenarios.reading.tables.header import DESCRIBES, Column, Header, Reader, units_of
from scenarios.reading.tables.opening import choices, open_sheet
from scenarios.reading.tables.options import Tables
from scenarios.reading.tables.rows import Row, Sheet, Stored
from scenarios.reading.tables.titles import heading, is_unit
from scenarios.reading.vocabulary import FLAGS, SKIP, UNITS
from scenarios.spelling import names

_TOTALS = re.compile(r"(grand )?(totals?|subtotal|sum|average|mean)([ :][^\d]*)?", re.IGNORECASE)


@dataclass
class Contents:
    """Each row's place and keys. An empty cell is left out, so that its default applies."""

    entries: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # units that were not applied


def _column(header: Header, index: int) -> Iterator[tuple[int, str]]:
    for row in header.data:
        if index < len(row.cells) and row.cells[index]:
            yield row.number, row.cells[index]


def _dropped_units(sheet: Sheet, header: Header, kind: str) -> Iterator[str]:
    """A warning for each text that is not read, and has a unit that is not applied."""
    applied = [(UNITS[c.key], c.unit or UNITS[c.key]) for c in header.columns if c.key in UNITS]

    def warn(place: str, text: str) -> Iterator[str]:
        if units := stray_units.unapplied(text, applied):
            yield (
                f"{place}: {quote(text, 200)} mentions {', '.join(units[:5])}, which is not"
                ' applied; a unit belongs in the header, as in "R (mOhm)", or in a row of units'
            )

    for row in header.skipped:
        yield from warn(f"{sheet.place}: row {row.number}", row.text)
    for place, text in sheet.asides:
        yield from warn(place, text)
    for i, column in enumerate(header.columns):
        if column.key == SKIP and column.why != DESCRIBES:  # it has been named already
            continue
        if not (column.is_number and column.unit) and column.key != "date":
            yield from warn(header.place, column.heading.title)
        if column.key == SKIP:
            # Notes that differ only in their numbers are searched once.
            texts = {re.sub(r"\d+", "0", text): (n, text) for n, text in _column(header, i)}
            found = (warn(f"{sheet.place}: row {n}", text) for n, text in texts.values())
            yield from islice(chain.from_iterable(found), 1)


def _value(column: Column, cell: str, mark: str) -> Any:
    if column.is_number:
        return cell_text.number(cell, mark, column.unit)
    if column.key == "between":
        return cell_text.ends(cell)
    return cell_text.flag(cell) if column.key in FLAGS else str(cell)


def _entry(kind: str, keys: dict[str, Any]) -> dict[str, Any]:
    if kind == "line" and "between" not in keys:
        keys["between"] = [keys.pop("from", ""), keys.pop("to", "")]
    for key in [key for key in keys if key.startswith("actual_")]:
        keys.setdefault("actual", {})[key.removeprefix("actual_")] = keys.pop(key)
    return keys


def _misfit(row: Row, header: Header, delimiter: str, kind: str) -> str | None:
    """Why `row` is not a row of this table."""
    columns, width = header.columns, len(header.columns)
    unnamed = [c for i, c in enumerate(row.cells) if c and (i >= width or not columns[i].key)]
    hint = ": is a decimal comma splitting a number?" if delimiter == "," else ""
    if unnamed:
        return (
            f"{quote(unnamed[0])} stands under no header{hint if unnamed[0][0].isdigit() else ''}"
        )
    if hint and len(row.cells) > width and row.cells[width - 1]:
        return f"has {len(row.cells)} cells, but the header has {width}{hint}"
    has_numbers = any(cell[:1].isdigit() for cell in row.cells)
    if not has_numbers and units_of(row, [column.heading for column in columns], kind):
        return f"{quote(row.text)} is a row of units among the data: put it beside the header"
    for i, column in enumerate(columns):
        cell = row.cells[i] if i < len(row.cells) else ""
        if not cell and column.key in ("from", "to", "between", "time"):
            return f"{quote(row.text, 200)} has no {column.key!r}; start a note with '# '"
        if column.key == SKIP and column.heading.name in ("unit", "units") and is_unit(cell):
            return (
                f"{quote(cell)} is in a column of units: put it in the header, or after the number"
            )
    return None


def _names_another_converter(column: Column, cell: str) -> bool:
    """A column of types may say "PV" or "battery", which only describes, or "boost"."""
    is_type = column.heading.name in (*vocabulary.KINDS, "converter")
    return is_type and vocabulary.OTHER_CONVERTER.search(cell) is not None


def _stem(name: str) -> str:
    return re.split(r"[\W\d_]", name)[0]


def _not_units(entries: list[tuple[str, dict[str, Any]]], has_numbers: bool) -> Iterator[str]:
    """Almost any text is an id, so a total or a footnote must not pass for a unit."""
    stems = Counter(_stem(keys.get("id", "")) for _, keys in entries)
    for place, keys in entries:
        name = keys.get("id", "")
        if _TOTALS.fullmatch(name):
            yield f"{place}: {name!r} looks like a row of totals: remove it"
        elif len(keys) == 1 and name and not names.KEY.fullmatch(name):
            alone = stems[_stem(name)] == 1 and not name[0].isdigit() and len(entries) > 1
            if (alone and has_numbers) or ": " in name or stray_units.unapplied(name, []):
                yield (
                    f"{place}: {quote(name, 200)} has no values, and looks like a note: start it"
                    " with '# ', or give it a value if it is a unit"
                )


class Opened:
    """A table whose header is understood, and whose decimal mark is known."""

    def __init__(
        self, folder: Path, kind: str, options: Tables, warnings: list[str], read: Reader = heading
    ) -> None:
        sheet = self._sheet = open_sheet(folder, kind, options, warnings)
        header = self.header = Header(sheet, kind, choices(options, kind), read)
        if header.problems:
            raise ScenarioError(*header.problems)
        self._kind, self.place = kind, sheet.place
        self.found = Contents(doubts=list(_dropped_units(sheet, header, kind)))
        warnings += header.warnings + self.found.doubts
        texts = sorted(
            (number, cell)
            for i, column in enumerate(header.columns)
            for number, cell in (_column(header, i) if column.is_number else ())
            if type(cell) is not Stored and ":" not in cell  # a clock's marks prove nothing
        )
        self.mark = options.decimal or cell_text.decimal_mark(sheet.place, texts, sheet.delimiter)

    def rows(self) -> Iterator[tuple[str, list[tuple[Column, str]]]]:
        """The place and the cells of each row that fits. Any other is a problem."""
        for row in self.header.data:
            place = f"{self.place}: row {row.number}"
            if cause := _misfit(row, self.header, self._sheet.delimiter, self._kind):
                self.found.problems.append(f"{place}: {cause}")
            else:
                yield place, list(zip(self.header.columns, row.cells, strict=False))


def read_table(folder: Path, kind: str, options: Tables, warnings: list[str]) -> Contents:
    table = Opened(folder, kind, options, warnings)
    found, mark = table.found, table.mark
    for place, row in table.rows():
        keys = {}
        for column, cell in row:
            if cell and column.key != SKIP:
                try:
                    keys[column.key] = _value(column, cell, mark)
                except ValueError as error:
                    found.problems.append(f"{place}: {column.key}: {error}")
                    keys[column.key] = "1"  # stands in, so that it is not also reported missing
            elif kind == "dgu" and _names_another_converter(column, cell):
                keys["type"] = cell
        if keys.get("between") != "1":
            found.entries.append((place, _entry(kind, keys)))
    found.problems += _not_units(found.entries, any(c.is_number for c in table.header.columns))
    return found


def describe(
    folder: Path, kind: str, options: Tables, labels: Mapping[str, str], read: Reader = heading
) -> dict[str, list[tuple[str, str]]]:
    """Under the table's place, each column's title and how it is read."""
    sheet = open_sheet(folder, kind, options, [])
    readings = []
    header = Header(sheet, kind, choices(options, kind), read)
    for i, column in enumerate(header.columns):
        unit = column.unit or UNITS.get(column.key) if column.is_number else None
        reading = f"skipped: {column.why}" if column.key == SKIP else column.key or "not understood"
        if column.is_number and column.heading.owner:
            reading += f" of {labels.get(column.heading.owner, column.heading.owner)}"
            unit = f"{unit}, times {column.heading.scale:g}" if column.heading.scale != 1 else unit
        if column.key == "time" and any(cell_text.is_clock(cell) for _, cell in _column(header, i)):
            reading, unit = "time, by the clock (hours first), from the first row on", None
        if column.key or column.heading.title:
            title = column.heading.title or "(no title)"
            readings.append((title, f"{reading}, in {unit}" if unit else reading))
    return {sheet.place: readings}
