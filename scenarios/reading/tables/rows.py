"""A sheet as rows of text cells, be it from a CSV file or from a workbook."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

# A workbook's date stands between these, so that it passes for no id and no number.
_DATE_PREFIX = "(the date or time "
_DATE_SUFFIX = ")"
# Cells that only draw: dashes in place of units, and the rules and fences of Markdown.
_DRAWING = re.compile(r"[-–—=:+()\[\] ]*|(```|~~~)\w*")


class StoredNumber(str):
    """A number that a workbook stored as one, so that its decimal mark is not in doubt."""

    shown = ""  # how the cell looks, if its format puts words before the number, as in "DGU 1"


class SheetRow(NamedTuple):
    """One row that is not empty."""

    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def cell(self, index: int) -> str:
        """Return a cell's text, which is empty beyond the row's end."""
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self.cells[0] == "#" or self.cells[0].startswith("# ")  # "#REF!" is not one

    @property
    def text(self) -> str:
        """The row for a message, with the text of a merged cell only once."""
        return ", ".join(dict.fromkeys(cell for cell in self.cells if cell))


@dataclass
class Sheet:
    """The rows of a file or a worksheet, and which of them is the table's header."""

    place: str
    rows: list[SheetRow]
    header_index: int  # in `rows`
    delimiter: str = ""  # none for a workbook
    is_numbered: bool = False  # the file has no header, so that row has the columns' positions
    # The place and the text of what else a workbook says, such as its comments.
    other_texts: list[tuple[str, str]] = field(default_factory=list)


def mark_as_date(text: str) -> str:
    """Return the cell for a date or a time that a workbook stored as one."""
    return f"{_DATE_PREFIX}{text}{_DATE_SUFFIX}"


def unmarked(cell: str) -> str:
    """Return the cell's text without the mark of `mark_as_date`."""
    if cell.startswith(_DATE_PREFIX):
        return cell[len(_DATE_PREFIX) : -len(_DATE_SUFFIX)]
    return cell


def clean(cell: str) -> str:
    """Return the text without invisible characters, and with single spaces."""
    if not cell.isascii():
        cell = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", cell))
    return " ".join(cell.split())


def has_content(cells: list[str]) -> bool:
    """Return whether a row is neither empty nor a mere drawing."""
    return bool(cells) and (cells[0][:1].isalnum() or not all(map(_DRAWING.fullmatch, cells)))


def _without_stray_quotes(comment: str, delimiter: str) -> str:
    """Return a comment that is one row of CSV. It may be free text, such as JSON, or a header."""
    try:
        list(csv.reader([comment], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return comment.replace('"', "'")
    return comment


def csv_rows(text: str, delimiter: str, strict: bool = False) -> Iterator[SheetRow]:
    """Yield the rows of CSV text. With `strict`, a quote that is never closed raises csv.Error."""
    rows_end = 0  # the number of the line on which the last row ended

    def lines() -> Iterator[str]:
        for index, line in enumerate(io.StringIO(text)):
            is_comment = line.startswith("#") and index == rows_end
            yield _without_stray_quotes(line, delimiter) if is_comment else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=strict)
    for row in reader:
        rows_end = reader.line_num
        cells = list(map(clean, row))
        if has_content(cells):
            yield SheetRow(reader.line_num, cells)
