"""An opened table: its header, its decimal mark, and the account of it that the user gets.

A note such as "All values in mOhm" is not applied, so all skipped text is searched for units.
"""

import re
from collections.abc import Iterator

from scenarios.errors import ScenarioError, quote
from scenarios.reading.feedback import Feedback, Reading
from scenarios.reading.tables import cell_text, unit_text
from scenarios.reading.tables.header import Column, Header, SkipReason
from scenarios.reading.tables.opening import TableFile, open_sheet
from scenarios.reading.tables.options import TableOptions
from scenarios.reading.tables.rows import SheetRow, StoredNumber
from scenarios.reading.tables.titles import TitleReader, read_title
from scenarios.reading.vocabulary import GAIN_UNITS, OTHERS, SKIP, TIMING, UNITS
from scenarios.values import quantities


class OpenTable:
    """A table whose header is understood. If it is not, opening raises a ScenarioError."""

    def __init__(
        self,
        file: TableFile,
        kind: str,
        options: TableOptions,
        feedback: Feedback,
        read: TitleReader = read_title,
        has_channels: bool = False,
    ) -> None:
        self._kind = kind
        self._sheet = sheet = open_sheet(file, kind, options, feedback.warnings)
        self.place = sheet.place
        mapping = options.column_mapping(kind)
        if sheet.is_numbered:
            mapping = {OTHERS: SKIP, **mapping}
        self.header = header = Header(sheet, kind, mapping, read, has_channels)

        self._reading = Reading(sheet.place, [])
        feedback.readings.append(self._reading)
        self._descriptions: dict[int, str] = {}
        self.describe({column.index: _description(column, kind) for column in header.columns})
        for warning in header.warnings:
            feedback.warn_of_possible_cause(warning)
        if header.problems:
            raise ScenarioError(*header.problems)
        if sheet.is_numbered:
            self.note(f"Its columns are taken by position, from row {header.data[0].number} on.")
        if header.footer:
            first = header.footer[0]
            self.note(f"The rows from {first.number} on are skipped: {quote(first.text)}.")
        for warning in self._unapplied_unit_warnings():
            feedback.warn_of_possible_cause(warning)

        numbers = sorted(cell for column in header.columns for cell in self._typed_numbers(column))
        self.decimal_mark = options.decimal or cell_text.decimal_mark(
            self.place, numbers, sheet.delimiter
        )

    def place_of(self, row: SheetRow) -> str:
        return f"{self.place}: row {row.number}"

    def describe(self, descriptions: dict[int, str]) -> None:
        """Say in the table's account what some columns are read as, by their index."""
        self._descriptions |= descriptions
        shown = [column for column in self.header.columns if column.key or column.title]
        unmapped = [
            column
            for column in shown
            if column.heading.mapped_by == OTHERS and column.key == SKIP and not column.is_type
        ]
        summary = []
        if len(unmapped) > 1:
            shown = [column for column in shown if column not in unmapped]
            summary = [(f"({len(unmapped)} others)", f"skipped: {unmapped[0].skip_reason}")]
        self._reading.columns = [
            (column.title or "(no title)", self._descriptions[column.index]) for column in shown
        ] + summary

    def note(self, text: str) -> None:
        """Add a sentence to the table's account."""
        self._reading.notes.append(text)

    def why_malformed(self, row: SheetRow) -> str | None:
        """Return why a row of data does not fit the header; or else None."""
        columns = self.header.columns
        width = len(columns)
        has_commas = self._sheet.delimiter == ","
        comma_hint = ": is a decimal comma splitting a number?"
        for index, cell in enumerate(row.cells):
            if cell and (index >= width or not columns[index].key):
                hint = comma_hint if has_commas and cell[0].isdigit() else ""
                return f"{quote(cell)} stands under no header{hint}"
        if has_commas and len(row.cells) > width and row.cells[width - 1]:
            return f"has {len(row.cells)} cells, but the header has {width}{comma_hint}"
        has_numbers = any(cell[:1].isdigit() for cell in row.cells)
        if not has_numbers and self.header.units_in(row):
            return f"{quote(row.text)} is a row of units among the data: put it beside the header"
        for column, cell in zip(columns, row.cells, strict=False):
            holds_units = column.key == SKIP and column.heading.name in ("unit", "units", "uom")
            if holds_units and unit_text.is_unit(cell) and not self._all_values_are_in(cell):
                return (
                    f"{quote(cell)} is in a column of units: put it in the header, or after the"
                    " number"
                )
        return None

    def _all_values_are_in(self, unit: str) -> bool:
        scaled = quantities.scaled_unit(unit)
        return all(
            scaled is not None and quantities.scaled_unit(column.unit) == scaled
            for column in self.header.columns
            if column.is_number and column.key not in TIMING
        )

    def _distinct_texts(self, column: Column) -> dict[str, int]:
        """Return each text in a column, with the number of the first row that has it."""
        cells = ((row.cell(column.index), row.number) for row in reversed(self.header.data))
        return {cell: number for cell, number in cells if cell and type(cell) is not StoredNumber}

    def _typed_numbers(self, column: Column) -> list[tuple[int, str]]:
        """Return the cells that can prove a decimal mark. Dates and clock times prove nothing."""
        if not column.is_number or not self.header.data:
            return []
        if column.key in TIMING:
            unit = column.unit
            states_format = unit and not (unit_text.is_unit(unit) or unit_text.seconds_in(unit))
            if states_format or not cell_text.is_number(self.header.data[0].cell(column.index)):
                return []
        texts = self._distinct_texts(column)
        return [(number, cell) for cell, number in texts.items() if not column.has_two_ends(cell)]

    def _unapplied_unit_warnings(self) -> Iterator[str]:
        """Yield a warning for each skipped text that mentions a unit which is not applied."""
        header = self.header
        measured = [column for column in header.columns if column.key in UNITS]
        # A data service's preamble is full of units, which do no harm if each column has its own.
        if self._kind == "profile" and not any(
            column.key not in TIMING or self._typed_numbers(column)
            for column in measured
            if not column.unit
        ):
            return
        applied = [(UNITS[column.key], column.unit or UNITS[column.key]) for column in measured]

        def check(place: str, text: str) -> list[str]:
            units = unit_text.unapplied_units(text, applied)
            if not units:
                return []
            return [
                f"{place}: {quote(text, 200)} mentions {', '.join(units[:5])}, which is not"
                ' applied; a unit belongs in the header, as in "R (mOhm)", or in a row of units'
            ]

        for row in header.skipped:
            yield from check(self.place_of(row), row.text)
        for place, text in self._sheet.other_texts:
            yield from check(place, text)
        for column in header.columns:
            if column.key == SKIP and column.skip_reason is not SkipReason.DESCRIBES:
                continue  # the user knows that it is skipped
            is_part_of_time = column.key in TIMING and column.key != "time"
            if not (column.is_number and column.unit) and not is_part_of_time:
                yield from check(header.place, column.title)
            if column.key == SKIP:
                for number, text in self._distinct_notes(column):
                    if warnings := check(f"{self.place}: row {number}", text):
                        yield from warnings
                        break

    def _distinct_notes(self, column: Column) -> list[tuple[int, str]]:
        """Return the row and the text of each note. Those that differ only in digits count once."""
        texts = self._distinct_texts(column)
        by_wording = {re.sub(r"\d+", "0", text): (number, text) for text, number in texts.items()}
        return sorted(by_wording.values())


def _description(column: Column, kind: str) -> str:
    if kind == "dgu" and column.is_type:
        return "converter, where it names a topology"
    if column.key == SKIP:
        return f"skipped: {column.skip_reason}"
    unit = column.unit or UNITS.get(column.key) or GAIN_UNITS.get(column.key)
    if column.is_number and unit:
        return f"{column.key}, in {unit}"
    return column.key or "not understood"
