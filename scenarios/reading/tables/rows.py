"""Rows of cells, and how CSV text gives them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

DELIMITERS = ",;\t|"
DATE = "(the date or time ", ")"  # around one that a workbook stored, so that it passes for no id
# Rows that only draw: dashes in place of units, and the rules and fences of Markdown.
_DRAWING = re.compile(r"[-–—=:+()\[\] ]*|(```|~~~)\w*")


class Stored(str):
    """A number that a workbook stored as one, so that its decimal mark is not in doubt."""

    shown = ""  # where its format puts words before it, as in "DGU 1"


class Row(NamedTuple):
    number: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self.cells[0] == "#" or self.cells[0].startswith("# ")  # "#REF!" is not one

    @property
    def text(self) -> str:
        return ", ".join(dict.fromkeys(cell for cell in self.cells if cell))


@dataclass
class Sheet:
    place: str
    rows: list[Row]  # without the empty ones
    header: int  # its index in `rows`
    delimiter: str = ""
    asides: list[tuple[str, str]] = field(default_factory=list)  # other text, with its place


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", cell))
    return " ".join(cell.split())


def says_something(cells: list[str]) -> bool:
    return cells[0][:1].isalnum() or not all(map(_DRAWING.fullmatch, cells))


def csv_rows(text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    """With `strict`, a quote that is never closed is an error, and does not swallow later rows."""
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    for row in reader:
        if row and says_something(cells := list(map(clean, row))):
            yield Row(reader.line_num, cells)
