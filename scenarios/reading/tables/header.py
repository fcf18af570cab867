"""Gives each column of a sheet its key and its unit, and sorts the other rows by what they are.

The evidence is the column's title, any row of units beside the header, and the user's mapping
under `columns` of [tables]. What they leave open, or contradict each other in, is a problem.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from scenarios.errors import ScenarioError, listed, quote
from scenarios.reading import vocabulary
from scenarios.reading.tables import cell_text, layout, unit_text
from scenarios.reading.tables.rows import Sheet, SheetRow
from scenarios.reading.tables.titles import Heading, TitleReader, read_headings, read_title
from scenarios.reading.tables.unit_text import bare_unit, is_unit, lone_per
from scenarios.reading.vocabulary import KEEP, OTHERS, SKIP, TABLES, TEXTS, TIMING, UNITS, fold
from scenarios.values import quantities

# What a row of units may have under a column of text.
_UNIT_ROW_LABELS = ("unit", "units", "text", "string", "str", "int", "bool", "#", "no", "id")
_RANGE = re.compile(r"^[\[(]|[;–]| to |[\dA] ?- ?\d")


class SkipReason(StrEnum):
    """Why a column is not read."""

    DESCRIBES = "it only describes"
    MAPPED = "as [tables] says"
    RATING = "it is a rating, which is not used"
    INDEX = "it is an index"


@dataclass
class Column:
    """One column of a table, and what it is read as."""

    index: int
    heading: Heading
    key: str = ""  # or SKIP; empty if it has no title, or one that is not understood
    skip_reason: SkipReason = SkipReason.DESCRIBES
    has_mapped_unit: bool = False  # its unit or format is the user's, whatever the file states

    @property
    def title(self) -> str:
        return self.heading.title

    @property
    def is_number(self) -> bool:
        return self.key not in ("", SKIP, *TEXTS)

    def has_two_ends(self, cell: str) -> bool:
        """Return whether this cell of the column is a range, such as 40-58 or [0, 40]."""
        if self.key == "current_limit":
            return _RANGE.search(cell) is not None
        return self.key == "source_range"

    @property
    def is_type(self) -> bool:
        """Whether it holds types, which may name a topology, or only describe, as "PV" does."""
        return self.key == SKIP and self.heading.name in ("converter", *vocabulary.TYPES.split())

    @property
    def unit(self) -> str:
        """The unit of a bare number in it, if one is stated: "Ω/km" for "Resistance per km"."""
        numerator, per = quantities.split_per_length(self.heading.unit)
        return f"{numerator or UNITS.get(self.key, '')}/{per}" if per else numerator


class Header:
    """The columns of a sheet, its rows of data, and the rows that are skipped.

    If the grid `has_channels` to share current over, a DGU's rated current is its `rating`.
    """

    def __init__(
        self,
        sheet: Sheet,
        kind: str,
        mapping: Mapping[str, str],
        read: TitleReader,
        has_channels: bool,
    ) -> None:
        self._kind = kind
        self._vocabulary = TABLES[kind]
        self._takes_ratings = has_channels and kind == "dgu"
        row = sheet.rows[sheet.header_index]
        self.place = f"{sheet.place}: row {row.number}"
        self.problems: list[str] = []
        self.warnings: list[str] = []
        headings = read_headings(row, kind, mapping, read)
        self.columns = [Column(index, heading) for index, heading in enumerate(headings)]
        self.data: list[SheetRow] = []
        self.skipped: list[SheetRow] = []  # the preamble, comments and the footer
        self.footer: list[SheetRow] = []

        self._mapped_units = self._check_mapping(mapping, read)
        self._sort_rows(sheet)
        for column in self.columns:
            if column.index in self._mapped_units:
                self._apply_mapped_unit(column)
            self._choose_key(column)
            self._check_title(column)
        self._choose_stand_ins()
        self._skip_index_column(sheet)
        if kind == "profile":
            self._report_unknown_profile_columns()
        self.problems += [f"{self.place}: {clash}" for clash in self._clashes()]

    def how_to_map(self, column: Column, key: str) -> str:
        """Return the advice, for a message, that makes the reader take this column for `key`."""
        title = column.title.replace("\\", "\\\\").replace('"', '\\"')
        return f'put columns.{self._kind}."{title[:200]}" = "{key}" under [tables]'

    def units_in(self, row: SheetRow) -> dict[int, str] | None:
        """Return the units by column, if the row has only units and other names of the columns."""
        units = {}
        for index, cell in enumerate(row.cells):
            text = bare_unit(cell)
            if not text:
                continue
            has_column = index < len(self.columns)
            above = self.columns[index].heading if has_column else read_title("", self._kind)
            as_title = read_title(cell, self._kind)
            is_described = index > 0 and above.meanings == (SKIP,)
            if _may_hold_numbers(above):
                if not is_unit(text) and set(as_title.meanings) & set(above.meanings):
                    units[index] = as_title.unit
                elif is_unit(text) or quantities.is_prefix(text) or text.lstrip("mk") == "?":
                    units[index] = text
                else:
                    return None
            elif is_unit(text):
                if not is_described:
                    return None  # the row is out of line with the header
            else:
                is_harmless = is_described and not unit_text.unapplied_units(cell)
                is_label = cell[0] in "([" or as_title.meanings or fold(text) in _UNIT_ROW_LABELS
                if not (is_harmless or is_label):
                    return None
        return units if units and not row.is_comment else None

    def _refuse(self, problem: str) -> None:
        self.problems.append(f"{self.place}: {problem}")

    def _warn(self, warning: str) -> None:
        self.warnings.append(f"{self.place}: {warning}")

    def _check_mapping(self, mapping: Mapping[str, str], read: TitleReader) -> dict[int, str]:
        """Return the unit, perhaps empty, that the user gives each column that they give a key."""
        mapped_units = {}
        for title, choice in mapping.items():
            option = f"columns.{self._kind}.{quote(title)}"
            chosen = read(choice, self._kind)
            gives_key = choice not in (SKIP, KEEP)
            columns = [column for column in self.columns if column.heading.mapped_by == title]
            if title == OTHERS and choice != SKIP:
                raise ScenarioError(f'{self.place}: {option}: can only be "{SKIP}"')
            if not columns and title != OTHERS:
                self._warn(f"{option} matches no column")
            elif gives_key and (len(chosen.meanings) != 1 or SKIP in chosen.meanings):
                hint = vocabulary.suggest_key(choice, self._vocabulary.keys, self._kind)
                raise ScenarioError(f"{self.place}: {option}: {quote(choice)} is not a key{hint}")
            for column in columns:
                column.skip_reason = SkipReason.MAPPED
                if gives_key:
                    mapped_units[column.index] = chosen.unit
        return mapped_units

    def _sort_rows(self, sheet: Sheet) -> None:
        """Apply the rows of units, and sort the other rows into data and skipped ones."""
        for row in sheet.rows[: sheet.header_index]:
            if units := self.units_in(row):
                self._apply_unit_row(row, units)
            else:
                self.skipped.append(row)
        for row in sheet.rows[sheet.header_index + 1 :]:
            if row.is_comment:
                self.skipped.append(row)
            elif not self.data and (units := self._units_under_header(row)) is not None:
                self._apply_unit_row(row, units)
            else:
                self.data.append(row)
        times = [
            column.index for column in self.columns if set(column.heading.meanings) & set(TIMING)
        ]
        if times:
            end = layout.profile_footer_start(self.data, times)
        else:
            end = layout.footer_start(self.data)
        self.footer = self.data[end:]
        self.skipped += self.footer
        del self.data[end:]

    def _units_under_header(self, row: SheetRow) -> dict[int, str] | None:
        """In a profile, a row with no time and no value holds units, be they known or not."""
        units = self.units_in(row)
        if units is not None or self._kind != "profile":
            return units
        cells = {
            column.index: row.cell(column.index)
            for column in self.columns
            if column.heading.meanings != (SKIP,)
        }
        if any(map(cell_text.is_value, cells.values())) or len(row.cells[0].split()) > 2:
            return None
        return {
            index: bare_unit(cell)
            for index, cell in cells.items()
            if fold(cell) not in _UNIT_ROW_LABELS
        }

    def _apply_unit_row(self, row: SheetRow, units: Mapping[int, str]) -> None:
        for index, unit in units.items():
            column = self.columns[index]
            stated = column.heading.unit
            per = lone_per(stated)
            if per and is_unit(f"{unit}/{per}"):  # "R per km" above "mΩ"
                stated = unit = f"{unit}/{per}"
            contradicts = stated and unit and not unit_text.are_equal(stated, unit)
            if contradicts and not self._mapped_units.get(index):
                self._refuse(
                    f"the column {quote(column.title)} is in {quote(stated)}, but row"
                    f" {row.number} says {quote(unit)}"
                )
            column.heading = replace(column.heading, unit=stated or unit)

    def _apply_mapped_unit(self, column: Column) -> None:
        """Let the user's unit win. Without one, the file's holds if it can be that of the key."""
        heading = column.heading
        (key,) = heading.meanings
        mapped = self._mapped_units[column.index]
        stated = heading.unit or unit_text.unit_among_words(heading.title, key)
        is_other_quantity = quantities.exponent_of(stated) == 0 and not unit_text.fits(stated, key)
        is_known = quantities.scaled_unit(stated) is not None
        if mapped and lone_per(stated) and not quantities.split_per_length(mapped).per:
            mapped = stated = f"{mapped}/{lone_per(stated)}"
        if not mapped and is_known and is_other_quantity and key in UNITS:
            mapped = UNITS[key]  # as for the volts of a current probe, or the A of a phase
        # A factor is there to turn one quantity into another.
        is_converted = heading.factor != 1 and is_other_quantity
        overrides = mapped and is_unit(stated) and not unit_text.are_equal(stated, mapped)
        if overrides and not is_converted:
            self._warn(
                f"the column {quote(heading.title)} says {quote(stated)}, but is read in"
                f" {mapped}, as [tables] says"
            )
        column.heading = replace(heading, unit=mapped or stated)
        column.has_mapped_unit = bool(mapped)

    def _choose_key(self, column: Column) -> None:
        """Take the title's only meaning, or the only one that its unit allows."""
        heading = column.heading
        keys = list(heading.meanings)
        if len(keys) > 1 and quantities.base_of(heading.unit):
            keys = [key for key in keys if key == SKIP or unit_text.fits(heading.unit, key)] or keys
        if not keys:
            self._judge_unknown_title(column)
        elif len(keys) == 1:
            column.key = keys[0]
        elif keys == ["from", "to"]:  # a line has no direction, so the columns' order will do
            column.key = "to" if any(other.key == "from" for other in self.columns) else "from"
        else:
            options = " or ".join("a rating" if key == SKIP else key for key in keys)
            self._refuse(
                f"the column {quote(column.title)} could mean {options}: rename it, or"
                f" {self.how_to_map(column, 'KEY')}, where KEY is {' or '.join(keys)}"
            )

    def _judge_unknown_title(self, column: Column) -> None:
        """Take a rated current, skip any other rating, and refuse all else."""
        name = column.heading.name
        title = quote(column.title)
        how_to_skip = f"; to skip it, {self.how_to_map(column, SKIP)}"
        is_power = quantities.base_of(column.heading.unit) == "W"
        if self._takes_ratings and vocabulary.RATED_CURRENT.fullmatch(name) and not is_power:
            column.key = "rating"
        elif vocabulary.RATING.fullmatch(name):
            column.key = SKIP
            column.skip_reason = SkipReason.RATING
            warning = f"the column {title} is skipped: {column.skip_reason}"
            if self._kind == "dgu" and re.search(r"current|^i|i$", name):
                warning += f"; for a limit, {self.how_to_map(column, 'current_limit')}"
            self._warn(warning)
        elif vocabulary.is_not_modelled(name, self._kind):
            self._refuse(f"the column {title} is not modelled{how_to_skip}")
        elif column.title and self._kind != "profile":
            hint = vocabulary.suggest_key(name, self._vocabulary.keys, self._kind)
            self._refuse(f"unknown column {title}{hint or how_to_skip}")

    def _check_title(self, column: Column) -> None:
        heading = column.heading
        title = quote(column.title)
        if self._kind == "profile" and column.key in vocabulary.PROFILED and not heading.node:
            self._refuse(
                f"the column {title} names no unit or bus: rename it, or"
                f" {self.how_to_map(column, f'ID {column.key}')}"
            )
        in_capitals = (heading.title + heading.unit).isupper() and not column.has_mapped_unit
        has_prefix_M = heading.unit.startswith("M")
        is_no_length = quantities.base_of(heading.unit) not in ("m", None)
        if column.is_number and in_capitals and has_prefix_M and is_no_length:
            self._refuse(f"in {title}, all in capitals, M may be milli or mega: spell it out")

    def _choose_stand_ins(self) -> None:
        """Find a needed column that is missing: with no "id", take "DGU", "Bus" or "Name"."""
        for key, ranks in self._vocabulary.stand_ins.items():
            if self._vocabulary.is_enough({column.key for column in self.columns}):
                return
            for words in ranks:
                best = [column for column in self.columns if column.heading.name in words.split()]
                numbers = [column for column in best if not column.heading.name.endswith("name")]
                for column in numbers or best:
                    column.key = key
                if best:
                    break

    def _skip_index_column(self, sheet: Sheet) -> None:
        """Skip a first column that has no title and counts the rows, as pandas writes one."""
        first = self.columns[0]
        if first.title or first.key:
            return
        width = max((column.index for column in self.columns if column.title), default=0) + 1
        # If every row were short, the header might be indented and the rows not.
        is_aligned = not sheet.delimiter or any(len(row.cells) >= width for row in self.data)
        if is_aligned and all(row.cells[0].isdigit() for row in self.data):
            first.key = SKIP
            first.skip_reason = SkipReason.INDEX

    def _report_unknown_profile_columns(self) -> None:
        """Name them in one message, since a weather file has dozens."""
        unknown = [
            column
            for column in self.columns
            if column.title and not column.key and not column.heading.meanings
        ]
        if unknown:
            noun = "columns" if len(unknown) > 1 else "column"
            titles = listed([quote(column.title) for column in unknown])
            self._refuse(
                f"unknown {noun} {titles}: a title must name one unit or bus, and a quantity. To"
                f" take one, {self.how_to_map(unknown[0], 'ID load_power (kW)')}, say; to skip all"
                f' that are not named there, add columns.profile."*" = "{SKIP}"'
            )

    def _clashes(self) -> Iterator[str]:
        """Yield a problem wherever two columns give the same thing."""
        first_with: dict[tuple[str, str], Column] = {}
        for column in self.columns:
            if column.key in ("", SKIP):
                continue
            first = first_with.setdefault((column.key, column.heading.node), column)
            if first is not column:
                yield (
                    f"the column {column.key!r} appears twice, as {quote(first.title)} and"
                    f" {quote(column.title)}; to skip one, {self.how_to_map(column, SKIP)}"
                )
        keys = {column.key for column in self.columns}
        if "between" in keys and keys & {"from", "to"}:
            yield "give a line's ends either in one column or in two"
        if "duty_limits" in keys and keys & set(vocabulary.DUTY_ENDS):
            yield "give the duty limits either in one column or in two"
        if "id" in keys:
            yield from self._rival_ids(first_with["id", ""])

    def _rival_ids(self, ids: Column) -> Iterator[str]:
        """Refuse other bus numbers beside the ids, since the lines may refer to those."""
        for column in self.columns:
            name = column.heading.name
            is_bus_number = name in vocabulary.BUSES.split() and not name.endswith("name")
            if is_bus_number and any(
                row.cell(column.index) != row.cell(ids.index) for row in self.data
            ):
                yield (
                    f"lines could name units by {quote(column.title)} or by {quote(ids.title)};"
                    f" skip the one that they do not use: {self.how_to_map(column, SKIP)}"
                )


def _may_hold_numbers(heading: Heading) -> bool:
    """Return whether a title is unknown, or has a meaning that takes a number."""
    is_text = heading.meanings and set(heading.meanings) <= {SKIP, *TEXTS}
    return bool(heading.title) and not is_text
