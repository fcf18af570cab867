"""Reads a profile's columns of values: whose setting each title names, and its cells in SI units.

A title names a unit or a bus beside the quantity, as "DGU 1 load (kW)" and "Vref_2" do.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import cache
from itertools import combinations_with_replacement
from typing import Literal

from scenarios.errors import quote
from scenarios.events import SETTINGS
from scenarios.reading.profile import meters
from scenarios.reading.profile.time_axis import TimeAxis
from scenarios.reading.profile.time_text import HOUR, Seconds
from scenarios.reading.tables import cell_text
from scenarios.reading.tables.header import Column
from scenarios.reading.tables.rows import SheetRow
from scenarios.reading.tables.titles import Heading, read_title, split_factor
from scenarios.reading.tables.unit_text import bare_unit, is_unit
from scenarios.reading.vocabulary import AS_LOADS, EVENT_KIND_OF, PROFILED, UNITS
from scenarios.values import fields, quantities

Value = float | Literal["open"]
_TOKEN = re.compile(r"[^\W\d_]+|\d+")
_FILLER = re.compile(r"(?<![^\W_])(of|at|for|on|bus|node|dgu|unit|converter)(?![^\W_])|#", re.I)
# What a title may mean that has only a node and a unit. "1 (V)" is a reference.
_ALWAYS_NAMED = ("source_voltage", "available_power")
_UNNAMED_QUANTITIES = tuple(key for key in PROFILED if key not in _ALWAYS_NAMED)


class NodeTitleReader:
    """Reads a profile's titles. Of two names in one, like "1" and "DGU 1", the longer is meant."""

    def __init__(self, ids_by_name: Mapping[str, str]) -> None:
        # By a name's words and numbers: its id, and any punctuation that the name ends in.
        self._nodes: dict[tuple[str, ...], set[tuple[str, str]]] = defaultdict(set)
        for name, id in ids_by_name.items():
            self._nodes[tuple(_TOKEN.findall(name.lower()))].add((id, _TOKEN.split(name)[-1]))

    def __call__(self, title: str, kind: str) -> Heading:
        text, factor = split_factor(title)
        heading = read_title(text, kind)
        candidates = list(self._candidates(text, kind))
        longest = max((length for length, _ in candidates), default=0)
        best = [candidate for length, candidate in candidates if length == longest]
        # "load_power" names no node, even if some bus is called "load".
        first_word, _, _ = text.partition(" ")
        is_key = first_word in heading.meanings and (not heading.unit or is_unit(heading.unit))
        if len({candidate.node for candidate in best}) == 1 and not is_key:
            heading = best[0]
        takes_factor = set(heading.meanings) & {*PROFILED, "time", "end"}
        if factor != 1 and not takes_factor:
            return read_title(title, kind)
        return replace(heading, title=title, factor=factor)

    def _candidates(self, title: str, kind: str) -> Iterator[tuple[int, Heading]]:
        """Yield each way to read the title as a node and a quantity, with the name's length."""
        tokens = list(_TOKEN.finditer(title))
        words = tuple(token[0].lower() for token in tokens)
        for first, last in combinations_with_replacement(range(len(tokens)), 2):
            for id, punctuation in sorted(self._nodes.get(words[first : last + 1], ())):
                before = title[: tokens[first].start()]
                after = title[tokens[last].end() :].removeprefix(punctuation)
                heading = _read_quantity(f"{before} {after}", kind)
                if set(heading.meanings) & set(PROFILED):
                    yield last - first, replace(heading, node=id)


def _read_quantity(text: str, kind: str) -> Heading:
    """Read a title without its node. A unit alone leaves the quantity to its dimension."""
    text = re.sub(r"\(\s*\)|\[\s*\]", " ", _FILLER.sub(" ", text)).strip(" _.,:/-")
    unit = bare_unit(text)
    if not text or (is_unit(unit) and quantities.base_of(unit) != "m"):
        return Heading(text, "", unit, _UNNAMED_QUANTITIES)
    return read_title(text, kind)


class ValueColumn:
    """One column of values. An energy per interval becomes power, and generation negative load."""

    def __init__(
        self, column: Column, decimal_mark: str, rows: Sequence[SheetRow], are_totals: bool
    ) -> None:
        self.column = column
        self.event_kind = EVENT_KIND_OF[AS_LOADS.get(column.key, column.key)]
        self._setting = SETTINGS[self.event_kind]
        self._decimal_mark = decimal_mark
        self._read_number = cache(self._read_number_once)

        first = next(filter(None, (row.cell(column.index) for row in rows)), "")
        self.is_empty = not first
        cell_unit = quantities.written_unit(first.replace(",", ""))
        self.si_unit = UNITS[column.key]
        self.unit = column.unit or (cell_unit if quantities.base_of(cell_unit) else self.si_unit)
        self.is_energy = self.si_unit == "W" and quantities.base_of(self.unit) == "Wh"
        self.is_total = self.is_energy and are_totals  # a meter's, in place of each interval's

    def value(self, axis: TimeAxis, index: int) -> Value:
        """Return what a row of the axis gives the setting, or raise ValueError."""
        cell = axis.rows[index].cell(self.column.index)
        if self._setting.reciprocal and cell.lower() == "open":
            return "open"
        try:
            value = self._in_si_units(cell, axis, index)
        except ValueError as error:
            raise ValueError(f"{quote(self.column.title)}: {error}") from None
        return 0.0 - value if self.column.key in AS_LOADS else value  # never -0.0

    def describe_range(self, axis: TimeAxis, indices: range) -> str:
        """Return the range over these rows in its own unit, and in SI units if that differs."""
        cells = self._numeric_cells(axis, indices)
        if not self.is_energy:  # equal cells then have equal values
            cells = list(dict(cells).items())
        if not cells:
            return ""
        size = 10.0 ** quantities.exponent_of(self.unit)
        written = [self._read_number(cell) / size for cell, _ in cells]
        values = [self._in_si_units(cell, axis, index) for cell, index in cells]
        text = f": {min(written):.6g} to {max(written):.6g}"
        if written != values:
            text += f", which gives {min(values):.6g} to {max(values):.6g} {self.si_unit}"
        return text

    def readings(self, axis: TimeAxis) -> Iterator[tuple[int, float]]:
        """Yield the index and the number of each row that has one, as it is written."""
        for index, row in enumerate(axis.rows):
            with suppress(ValueError):  # it is refused if it is ever needed
                yield index, self._read_number(row.cell(self.column.index))

    def gives_a_value(self, axis: TimeAxis, index: int) -> bool:
        """Return False for the one row at which a running total only ends, or only starts."""
        return not self.is_total or index != (0 if axis.has_intervals else len(axis.rows) - 1)

    def _energy(self, axis: TimeAxis, index: int) -> tuple[Decimal, Seconds]:
        """Return the Wh and the length of a row's interval. A total is read at its end."""
        if not self.is_total:
            energy = self._read_number(axis.rows[index].cell(self.column.index))
            return Decimal(repr(energy)), axis.interval_length(index)
        rows = (index - 1, index) if axis.has_intervals else (index, index + 1)
        cells = [axis.rows[i].cell(self.column.index) for i in rows]
        earlier, later = map(axis.time_of_reading, rows)
        if not all(cells) or later == earlier:
            raise ValueError("a running total needs a reading in every row, each at its own time")
        return meters.increase(*map(self._read_number, cells)), later - earlier

    def _read_number_once(self, cell: str) -> float:
        quantity = cell_text.as_quantity(cell, self._decimal_mark, self.column.unit)
        return fields.number(quantity, "Wh" if self.is_energy else self.si_unit)

    def _in_si_units(self, cell: str, axis: TimeAxis, index: int) -> float:
        number = self._read_number(cell)
        factor = self.column.heading.factor
        if factor != 1 or self.is_energy:
            if self.is_energy:
                energy, length = self._energy(axis, index)
                exact = energy * Decimal(repr(factor)) * HOUR / length
            else:
                exact = Decimal(repr(number)) * Decimal(repr(factor))
            number = fields.number(float(exact))
        if self.column.key == "available_power":
            return fields.not_negative(number)
        return fields.positive(number) if self._setting.positive else number

    def _numeric_cells(self, axis: TimeAxis, indices: range) -> list[tuple[str, int]]:
        rows = (index for index in indices if self.gives_a_value(axis, index))
        cells = ((axis.rows[index].cell(self.column.index), index) for index in rows)
        return [(cell, index) for cell, index in cells if cell.lower() not in ("", "open")]
