"""Opens the table that a scenario names: a CSV file, or the right sheet of a workbook."""

import csv
import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from scenarios import limits
from scenarios.errors import ScenarioError, quote
from scenarios.reading.tables.layout import (
    HEADER_SEARCH_ROWS,
    HeaderCandidate,
    find_header,
    no_header_error,
    numbered_header,
)
from scenarios.reading.tables.options import TableOptions
from scenarios.reading.tables.rows import Sheet, SheetRow, csv_rows
from scenarios.reading.vocabulary import TABLES
from scenarios.values import files

_DELIMITERS = ",;\t|"
_FILE_AND_SHEET = re.compile(r"(.+\.xls[xm])#(.+)", re.IGNORECASE)
_MOST_ROWS = limits.LINKS + HEADER_SEARCH_ROWS
_NOTE_ROWS = 30  # that are searched for units, on a sheet with no table


class TableFile(NamedTuple):
    """The contents of a table's file, and the name of its sheet if the user gave one."""

    path: Path
    data: bytes
    sheet_name: str | None


def read_file(folder: Path, kind: str, options: TableOptions) -> TableFile:
    """Return the file that [tables] names for this kind, as "FILE" or as "FILE.xlsx#SHEET"."""
    file_name = getattr(options, kind)
    sheet_name = None
    if match := _FILE_AND_SHEET.fullmatch(file_name):
        file_name, sheet_name = match.groups()
    path = folder / file_name
    return TableFile(path, files.read_bytes(path), sheet_name)


def open_sheet(file: TableFile, kind: str, options: TableOptions, warnings: list[str]) -> Sheet:
    """Return the file's sheet that holds this kind of table."""
    path, data, sheet_name = file
    if sheet_name or data.startswith(files.ZIP):
        sheet = _open_workbook(path, data, sheet_name, kind, options)
    else:
        sheet = _open_csv(path, files.decode(path, data, warnings, options.encoding), kind, options)
    if len(sheet.rows) > _MOST_ROWS:
        raise ScenarioError(f"{sheet.place}: the limit is {limits.LINKS:,} rows")
    return sheet


def _open_csv(path: Path, text: str, kind: str, options: TableOptions) -> Sheet:
    """Read the text with the delimiter that gives the best header."""
    if not text.strip():
        raise ScenarioError(f"{path}: is empty")
    headers = {}
    failure = None
    for delimiter in _DELIMITERS:
        try:
            if header := find_header(csv_rows(text, delimiter), kind, options):
                headers[delimiter] = header
        except csv.Error as error:
            failure = error
    delimiter = max(headers, key=lambda delimiter: headers[delimiter].score, default="")
    header = headers.get(delimiter)
    try:
        for other in reversed(_DELIMITERS):  # a comma may be a decimal mark, so it comes last
            if other in text and numbered_header(csv_rows(text, other), kind, options, header):
                delimiter = other
                break
        if not delimiter:
            raise failure or no_header_error(str(path), kind)
        rows = list(islice(csv_rows(text, delimiter, strict=True), _MOST_ROWS + 1))
    except csv.Error as error:
        raise ScenarioError(f"{path}: is not a CSV table: {error}") from None
    return _with_header(Sheet(str(path), rows, 0, delimiter), header, kind, options)


def _with_header(
    sheet: Sheet, found: HeaderCandidate | None, kind: str, options: TableOptions
) -> Sheet:
    """Give the sheet a header of positions if the user names those, or else the one `found`."""
    if numbered := numbered_header(sheet.rows, kind, options, found):
        sheet.header_index, row = numbered
        sheet.rows.insert(sheet.header_index, row)
        sheet.is_numbered = True
    elif found:
        sheet.header_index = found.row_index
    else:
        raise no_header_error(sheet.place, kind)
    return sheet


def _open_workbook(
    path: Path, data: bytes, sheet_name: str | None, kind: str, options: TableOptions
) -> Sheet:
    """Read the named sheet; or else the only one whose name or header suits this kind of table."""
    from scenarios.reading.tables.workbook import Workbook

    workbook = Workbook(path, data)
    first_rows = {name: workbook.first_rows(name, HEADER_SEARCH_ROWS) for name in workbook.visible}
    kinds = {name: _kind_of_sheet(name, rows, options) for name, rows in first_rows.items()}
    if sheet_name:
        suitable = [name for name in workbook.names if name.lower() == sheet_name.lower()]
        problem = f"has no sheet {quote(sheet_name)}"
    else:
        by_name = [name for name in kinds if TABLES[kind].is_sheet_name(name)]
        by_header = [name for name in kinds if kinds[name] == kind]
        suitable = by_name or by_header or list(kinds)
        problem = f"which sheet has the {kind} table?"
    if len(suitable) != 1:
        raise ScenarioError(
            f'{path}: {problem} Name one of {quote(workbook.names, 200)}, as in "{path.name}#SHEET"'
        )

    (chosen,) = suitable
    place = f"{path}#{chosen}"
    rows = workbook.rows(chosen)
    if not rows:
        raise ScenarioError(f"{place}: is empty")
    other_texts = [(f"{place}: the sheet's name", chosen)]
    other_texts += [(f"{path}: a comment", text) for text in workbook.comments()]
    for name in kinds:
        if kinds[name] is None and name != chosen:
            notes = first_rows[name][:_NOTE_ROWS]
            other_texts += [(f"{path}#{name}: row {row.number}", row.text) for row in notes]
    sheet = Sheet(place, rows, 0, other_texts=sorted(other_texts))
    return _with_header(sheet, find_header(rows, kind, options), kind, options)


def _kind_of_sheet(name: str, rows: list[SheetRow], options: TableOptions) -> str | None:
    """Return the kind of table on a sheet, by the sheet's name or else by its header."""
    # Buses also read as DGUs, and channels as lines. Where they are wanted, they win a tie.
    kinds = [kind for kind in ("profile", "bus", "channel") if getattr(options, kind)]
    kinds += ["dgu", "line"]
    headers = {kind: header for kind in kinds if (header := find_header(rows, kind, options))}
    if named := {kind: headers[kind] for kind in headers if TABLES[kind].is_sheet_name(name)}:
        headers = named
    # No other table has a column of times, but "Start" and "End" may also be a line's ends.
    profile = headers.pop("profile", None)
    is_line = "line" in headers and "resistance" in headers["line"].keys
    if profile and (not headers or (profile.is_certain and not is_line)):
        return "profile"
    return max(headers, key=lambda kind: headers[kind].recognised, default=None)
