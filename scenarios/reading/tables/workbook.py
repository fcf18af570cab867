"""Rows of cells from an .xlsx workbook. Formulas give their stored values, and are never run."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from scenarios import limits
from scenarios.errors import ScenarioError, quote
from scenarios.reading.tables.rows import DATE, Row, Stored, clean
from scenarios.spelling import files, quantities

_LAST_ROW = 1_048_576


def _shown_unit(number_format: str) -> str:
    """The unit that a format such as 0.0 "mΩ" shows after the number."""
    first = number_format.partition(";")[0]
    literals = re.findall(
        r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|_.|([^\x00-\x7f])', first
    )
    unit = quantities.tidy("".join(map("".join, literals)))
    if not re.search(r"[^\W\d]", unit):
        return ""
    # Such a format shows 4700 as 4.7 k: the unit is not that of the stored number.
    scaled = re.search(r"[0#],+(?![0#,])|\[[<>=]", first)
    return f"in the scaling format {number_format}" if scaled else unit


class Workbook:
    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._archive = path, files.archive(path, data)
        self._clean, self._unit = cache(clean), cache(_shown_unit)
        with self._reading():
            self._values, self._formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(data), read_only=True, data_only=stored, keep_links=False
                )
                for stored in (True, False)
            )
            self.names = [sheet.title for sheet in self._values.worksheets]
            self.visible = [s.title for s in self._values.worksheets if s.sheet_state == "visible"]
            # A program that cannot calculate stores 0, and asks for this.
            self._uncalculated = any(
                re.search(rb'fullCalcOnLoad="(1|true)"', self._archive.read(name))
                for name in self._archive.namelist()
                if name.endswith("workbook.xml")
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():  # about styles and extensions, which are not read
                warnings.filterwarnings("ignore", module="openpyxl")
                yield
        except ScenarioError:
            raise
        except Exception as error:  # noqa: BLE001 (a damaged file raises a dozen kinds)
            raise ScenarioError(
                f"{self._path}: is not a readable .xlsx workbook; save it as one, or as CSV:"
                f" {quote(str(error))}"
            ) from None

    def _cells(self, book: Any, name: str) -> Iterator[tuple[Any, ...]]:
        sheet, count = book[name], 0
        sheet.reset_dimensions()  # the stated ones may be wrong, and would cut rows off
        for number, row in enumerate(sheet.iter_rows(), 1):
            count += len(row)
            if count > limits.CELLS or number > _LAST_ROW:
                raise self._too_many(name)
            yield row

    def _too_many(self, name: str) -> ScenarioError:
        return ScenarioError(f"{self._path}#{name}: the limit is {limits.CELLS:,} cells")

    def _text(self, cell: Any) -> str:
        value = cell.value
        if value is None or isinstance(value, str):
            return self._clean(value or "")
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, int | float):
            if re.search(r"[0#] ?%", cell.number_format or ""):  # 0.95 is stored, and 95% shown
                return Stored(f"{Decimal(repr(value)).scaleb(2)} %")
            return Stored(f"{value!r} {self._unit(cell.number_format or '')}".strip())
        return f"{DATE[0]}{value}{DATE[1]}"

    def _rows(self, name: str) -> Iterator[Row]:
        for number, row in enumerate(self._cells(self._values, name), 1):
            cells = [self._text(cell) for cell in row]
            if any(cells):
                yield Row(number, cells)

    def top(self, name: str, count: int) -> list[Row]:
        with self._reading():
            return list(islice(self._rows(name), count))

    def rows(self, name: str) -> list[Row]:
        with self._reading():
            sheet: Any = self._values[name]
            source = self._archive.read(sheet._worksheet_path)  # for what read_only leaves out  # noqa: SLF001
            if re.search(rb"<(\w+:)?f[\s>/]", source):
                self._require_values(name)
            rows = list(self._rows(name))
            self._spread(name, rows, re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', source))
            return rows

    def _require_values(self, name: str) -> None:
        books = (self._cells(book, name) for book in (self._values, self._formulas))
        for stored, written in zip(*books, strict=True):
            for cell, formula in zip(stored, written, strict=True):
                missing = cell.value is None and cell.data_type != "str"
                if formula.data_type == "f" and (
                    missing or (self._uncalculated and cell.value == 0)
                ):
                    raise ScenarioError(
                        f"{self._path}#{name}: cell {formula.coordinate}: its formula has no stored"
                        " value: open the workbook in a spreadsheet, recalculate and save it"
                    )

    def _spread(self, name: str, rows: list[Row], merged: list[bytes]) -> None:
        """A merged cell holds for every row and column that it covers."""
        by_number, room = dict(rows), limits.CELLS
        for each in merged:
            left, top, right, bottom = (n or 1 for n in range_boundaries(each.decode()))
            room -= right * (abs(bottom - top) + 1)
            if room < 0:
                raise self._too_many(name)
            value = by_number.get(top, [])[left - 1 : left]
            for number in range(top, bottom + 1) if any(value) else ():
                if cells := by_number.get(number):
                    cells += [""] * (right - len(cells))
                    cells[left - 1 : right] = value * (right - left + 1)

    def comments(self) -> list[str]:
        """The text of the notes on cells, and of text boxes."""
        from openpyxl.xml.functions import fromstring  # defusedxml's

        with self._reading():
            return [
                clean("".join(element.itertext()))
                for name in self._archive.namelist()
                if re.search(r"(comments?|drawing)\d*\.xml$", name)
                for element in fromstring(self._archive.read(name)).iter()
                if element.tag.endswith(("}text", "}p"))
            ]
