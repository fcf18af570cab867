"""Finds a table's header, applies the rows of units beside it, and settles what each column is."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from scenarios.errors import ScenarioError, quote
from scenarios.reading import vocabulary
from scenarios.reading.tables.rows import Row, Sheet
from scenarios.reading.tables.stray_units import unapplied
from scenarios.reading.tables.titles import Heading, bare_unit, heading, is_unit
from scenarios.reading.vocabulary import SKIP, TABLES, TEXTS, UNITS, fold
from scenarios.spelling import quantities

WITHIN = 30  # rows, comments apart
DESCRIBES = "it only describes"
_MOST_COLUMNS = 1000
_UNIT_ROW_LABELS = ("unit", "units", "text", "string", "str", "int", "bool", "#", "no", "id")
Choices = Mapping[str, str]  # what the user says that a title means
Reader = Callable[[str, str], Heading]  # of a title, in a kind of table


@dataclass
class Column:
    heading: Heading
    key: str = ""  # or SKIP; none for a column with no title
    why: str = DESCRIBES  # if it is skipped

    @property
    def is_number(self) -> bool:
        return self.key not in ("", SKIP, *TEXTS)

    @property
    def unit(self) -> str:
        """What follows a bare number in it: "Ω/km" for "Resistance per km"."""
        unit, per = self.heading.unit, quantities.per_length(self.heading.unit)
        return f"{per[0] or UNITS.get(self.key, '')}/{per[1]}" if per else unit


def _chosen(found: Heading, choices: Choices) -> str | None:
    return next((t for t in choices if fold(t) in (fold(found.title), found.name)), None)


def _headings(row: Row, kind: str, choices: Choices, read: Reader = heading) -> list[Heading]:
    cells = row.cells[:_MOST_COLUMNS]
    if row.is_comment and cells[0] != "#":  # as numpy writes a header
        cells = [cells[0][2:], *cells[1:]]
    found = [read(cell, kind) for cell in cells]
    for i, each in enumerate(found):
        if (title := _chosen(each, choices)) is not None:
            meant = read(choices[title], kind)
            unit = each.unit if is_unit(each.unit) or not meant.unit else ""
            meanings = (SKIP,) if choices[title] == SKIP else meant.meanings
            owner = meant.owner or each.owner
            found[i] = Heading(each.title, "", unit or meant.unit, meanings, owner, meant.scale)
    return found


def score(row: Row, kind: str, choices: Choices) -> tuple[bool, bool, int] | None:
    """How good a header `row` would be: no comment, the keys' own names, and many known ones."""
    found, words = _headings(row, kind, choices), TABLES[kind]
    names = {each.name for each in found}
    keys = {key for each in found for key in each.meanings}
    count = len(keys - {SKIP})
    keys |= {key for key, ranks in words.stand_ins.items() if names & set(" ".join(ranks).split())}
    if not any(keys >= set(needed) for needed in words.needs) or (row.is_comment and not count):
        return None
    if kind == "profile":  # its other titles are not known here, but a lone "Time" is no header
        return not row.is_comment, len(names - {""}) > 1, count
    return not row.is_comment, names >= set(words.needs[0]), count + len(keys - {SKIP})


def find(rows: Sequence[Row], kind: str, choices: Choices) -> tuple[tuple[int, ...], int] | None:
    """The score and the index of the best header. Of equals, it is the first."""
    scores = [(each, i) for i, row in enumerate(rows) if (each := score(row, kind, choices))]
    return max(scores, key=lambda each: each[0], default=None)


def missing(place: str, kind: str) -> ScenarioError:
    needed = TABLES[kind].needs[0]
    return ScenarioError(
        f"{place}: found no header row: it needs the column {' and '.join(map(repr, needed))};"
        f' for another title, put columns.{kind}."TITLE" = "{needed[0]}" under [tables]'
    )


def units_of(row: Row, headings: Sequence[Heading], kind: str) -> dict[int, str] | None:
    """The unit for each column, if `row` has nothing but units and other names of the columns."""
    units = {}
    for i, cell in enumerate(row.cells):
        if not (unit := bare_unit(cell)):
            continue
        own, again = headings[i] if i < len(headings) else heading("", kind), heading(cell, kind)
        if own.title and not set(own.meanings or "?") <= {SKIP, *TEXTS}:
            if not is_unit(unit) and set(again.meanings) & set(own.meanings):
                units[i] = again.unit
            elif is_unit(unit) or quantities.is_prefix(unit) or unit.lstrip("mk") == "?":
                units[i] = unit
            else:
                return None
        elif is_unit(unit):
            if not i or own.meanings != (SKIP,):
                return None  # the row is out of line with the header
        elif own.meanings == (SKIP,) and i and not unapplied(cell, []):
            continue
        elif not (cell[0] in "([" or again.meanings or fold(unit) in _UNIT_ROW_LABELS):
            return None
    return units if units and not row.is_comment else None


def _same(one: str, other: str) -> bool:
    def size(unit: str) -> tuple[object, str]:
        whole, per = quantities.per_length(unit) or (unit, "")
        return quantities.unit_of(whole) or whole, per

    return size(one) == size(other)


class Header:
    """The columns of a sheet, its rows of data, and the rows that are neither."""

    def __init__(self, sheet: Sheet, kind: str, choices: Choices, read: Reader = heading) -> None:
        self._kind, self._words, self._read = kind, TABLES[kind], read
        row = sheet.rows[sheet.header]
        self.place = f"{sheet.place}: row {row.number}"
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self.columns = [Column(each) for each in _headings(row, kind, choices, read)]
        self._apply(choices)
        self.skipped = [each for each in sheet.rows[: sheet.header] if not self._take_units(each)]
        self.data: list[Row] = []
        for each in sheet.rows[sheet.header + 1 :]:
            if each.is_comment:
                self.skipped.append(each)
            elif self.data or not self._take_units(each):
                self.data.append(each)
        for column in self.columns:
            self._settle(column)
        self._stand_in()
        self._index(sheet)
        self.problems += self._clashes()

    def _how(self, column: Column, key: str) -> str:
        title = column.heading.title.replace("\\", "\\\\").replace('"', '\\"')
        return f'put columns.{self._kind}."{title[:200]}" = "{key}" under [tables]'

    def _apply(self, choices: Choices) -> None:
        titles = [self._read(column.heading.title, self._kind) for column in self.columns]
        for title, choice in choices.items():
            meant, where = self._read(choice, self._kind), f"columns.{self._kind}.{quote(title)}"
            hits = [
                i for i, each in enumerate(titles) if _chosen(each, {title: choice}) is not None
            ]
            if not hits:
                self.warnings.append(f"{self.place}: {where} matches no column")
            elif choice != SKIP and (len(meant.meanings) != 1 or SKIP in meant.meanings):
                hint = vocabulary.suggest_key(choice, self._words.keys, self._kind)
                raise ScenarioError(f"{self.place}: {where}: {quote(choice)} is not a key{hint}")
            for i in hits:
                self.columns[i].why = "as [tables] says"
                self._give(self.columns[i], meant.unit, "[tables]")

    def _give(self, column: Column, unit: str, source: str) -> None:
        own = column.heading.unit
        if (per := quantities.per_length(own)) and not per[0] and is_unit(f"{unit}/{per[1]}"):
            own, unit = "", f"{unit}/{per[1]}"  # "R per km" above "mΩ"
        if own and unit and not _same(own, unit):
            self.problems.append(
                f"{self.place}: the column {quote(column.heading.title)} is in {quote(own)},"
                f" but {source} says {quote(unit)}"
            )
        column.heading = replace(column.heading, unit=own or unit)

    def _take_units(self, row: Row) -> bool:
        units = units_of(row, [column.heading for column in self.columns], self._kind)
        for i, unit in (units or {}).items():
            self._give(self.columns[i], unit, f"row {row.number}")
        return units is not None

    def _settle(self, column: Column) -> None:
        found, title = column.heading, quote(column.heading.title)
        base = quantities.base_of(found.unit)
        keys = [key for key in found.meanings if key == SKIP or UNITS.get(key) == base]
        keys = keys if base and keys and len(found.meanings) > 1 else list(found.meanings)
        skip = f"to skip it, {self._how(column, SKIP)}"
        if keys == ["from", "to"]:  # a line has no direction, so their order will do
            column.key = "to" if any(each.key == "from" for each in self.columns) else "from"
        elif len(keys) == 1:
            column.key = keys[0]
        elif keys:
            options = " or ".join("a rating" if key == SKIP else key for key in keys)
            self.problems.append(
                f"{self.place}: the column {title} could mean {options}: rename it, or"
                f" {self._how(column, 'KEY')}, where KEY is {' or '.join(keys)}"
            )
        elif vocabulary.RATING.fullmatch(found.name):
            column.key, column.why = SKIP, "it is a rating, which is not modelled"
            self.warnings.append(f"{self.place}: the column {title} is skipped: {column.why}")
            if self._kind == "dgu" and re.search(r"current|^i|i$", found.name):
                self.warnings[-1] += f"; for a limit, {self._how(column, 'current_limit')}"
        elif vocabulary.not_modelled(found.name, self._kind):
            self.problems.append(f"{self.place}: the column {title} is not modelled; {skip}")
        elif found.title:
            hint = vocabulary.suggest_key(found.name, self._words.keys, self._kind)
            if self._kind == "profile":
                how = self._how(column, "ID load_power (kW)")
                hint = f": it must name one unit or bus, and a quantity; say, {how}; {skip}"
            self.problems.append(f"{self.place}: unknown column {title}{hint or f'; {skip}'}")
        if column.key in vocabulary.PROFILED and self._kind == "profile" and not found.owner:
            self.problems.append(
                f"{self.place}: the column {title} names no unit or bus: rename it, or"
                f" {self._how(column, f'ID {column.key}')}"
            )
        capitals = (found.title + found.unit).isupper()
        if column.is_number and capitals and found.unit.startswith("M") and base not in ("m", None):
            self.problems.append(
                f"{self.place}: in {title}, all in capitals, M may be milli or mega: spell it out"
            )

    def _stand_in(self) -> None:
        """Without an id, say, the best of "DGU", "Bus" and "Name" is the id."""
        for key, ranks in self._words.stand_ins.items():
            keys = {column.key for column in self.columns}
            if any(keys >= set(needed) for needed in self._words.needs):
                return
            for rank in ranks:
                if best := [c for c in self.columns if c.heading.name in rank.split()]:
                    plain = [c for c in best if not c.heading.name.endswith("name")]
                    for column in plain or best:
                        column.key = key
                    break

    def _index(self, sheet: Sheet) -> None:
        """A first column with no title that counts the rows is pandas' or a spreadsheet's."""
        width = max(i for i, column in enumerate(self.columns) if column.heading.title) + 1
        counts = (row.cells[0].isdigit() for row in self.data)
        # If every row were short, the header might be indented and the rows not.
        full = not sheet.delimiter or any(len(row.cells) >= width for row in self.data)
        if not self.columns[0].heading.title and full and all(counts):
            self.columns[0].key, self.columns[0].why = SKIP, "it is an index"

    def _clashes(self) -> Iterator[str]:
        first: dict[str, int] = {}
        for i, column in enumerate(self.columns):
            name = column.key + column.heading.owner
            if column.key not in ("", SKIP) and first.setdefault(name, i) != i:
                other = self.columns[first[name]].heading.title
                yield (
                    f"{self.place}: the column {column.key!r} appears twice, as {quote(other)} and"
                    f" {quote(column.heading.title)}; to skip one, {self._how(column, SKIP)}"
                )
        if "between" in first and first.keys() & {"from", "to"}:
            yield f"{self.place}: give a line's ends either in one column or in two"
        if "duty_limits" in first and first.keys() & {"min_duty", "max_duty"}:
            yield f"{self.place}: give the duty limits either in one column or in two"
        if "id" in first:
            yield from self._other_ids(first["id"])

    def _other_ids(self, index: int) -> Iterator[str]:
        """Beside an id, a column of other bus numbers may be the one that the lines refer to."""
        own = quote(self.columns[index].heading.title)
        for i, column in enumerate(self.columns):
            name = column.heading.name
            pairs = ((row.cells[i : i + 1], row.cells[index : index + 1]) for row in self.data)
            is_bus = name in vocabulary.BUSES.split() and not name.endswith("name")
            if is_bus and any(bus != unit for bus, unit in pairs):
                yield (
                    f"{self.place}: lines could name units by {quote(column.heading.title)} or by"
                    f" {own}; skip the one that they do not use: {self._how(column, SKIP)}"
                )
