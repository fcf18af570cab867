"""Opens the table that a scenario names: a CSV file, or a sheet of a workbook."""

import csv
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from scenarios import limits
from scenarios.errors import ScenarioError, quote
from scenarios.reading.tables import header
from scenarios.reading.tables.options import Tables
from scenarios.reading.tables.rows import DELIMITERS, Row, Sheet, csv_rows
from scenarios.reading.vocabulary import TABLES, fold
from scenarios.spelling import files

_TOP = 1000  # rows in which the header is looked for, with any comments
_MOST_ROWS = limits.LINKS + _TOP


def choices(options: Tables, kind: str) -> header.Choices:
    return next((each for name, each in options.columns.items() if name == kind), {})


def _find(rows: Iterable[Row], kind: str, options: Tables) -> tuple[tuple[int, ...], int] | None:
    top, room = [], header.WITHIN
    for row in islice(rows, _TOP):
        top.append(row)
        if not (room := room - (not row.is_comment)):
            break
    return header.find(top, kind, choices(options, kind))


def _csv(path: Path, text: str, kind: str, options: Tables) -> Sheet:
    headers, failure = {}, None
    for delimiter in DELIMITERS:
        try:
            if found := _find(csv_rows(text, delimiter), kind, options):
                headers[delimiter] = found
        except csv.Error as error:
            failure = error
    try:
        if not headers:
            raise failure or header.missing(str(path), kind)
        delimiter = max(headers, key=lambda each: headers[each][0])
        rows = list(islice(csv_rows(text, delimiter, strict=True), _MOST_ROWS + 1))
    except csv.Error as error:
        raise ScenarioError(f"{path}: is not a CSV table: {error}") from None
    return Sheet(str(path), rows, headers[delimiter][1], delimiter)


def _sheet(path: Path, data: bytes, name: str | None, kind: str, options: Tables) -> Sheet:
    from scenarios.reading.tables.workbook import Workbook

    book = Workbook(path, data)
    tops = {each: book.top(each, header.WITHIN) for each in book.visible}
    kinds = {}  # of each sheet that has a table
    # A table of buses also reads as one of DGUs, so where one is wanted, it wins a tie.
    wanted = [k for k in ("profile", "bus") if getattr(options, k)] + ["dgu", "line"]
    for each, top in tops.items():
        scores = {k: found[0][-1] for k in wanted if (found := _find(top, k, options))}
        if named := [k for k in TABLES if fold(each) in TABLES[k].sheets.split()]:
            scores = {k: score for k, score in scores.items() if k in named} or scores
        if "profile" in scores:  # no other table has a column of times
            kinds[each] = "profile"
        elif scores:
            kinds[each] = max(scores, key=scores.__getitem__)
    if name is not None:
        fitting = [each for each in book.names if each.lower() == name.lower()]
    else:
        fitting = [each for each in tops if fold(each) in TABLES[kind].sheets.split()]
        fitting = fitting or [each for each in kinds if kinds[each] == kind] or list(tops)
    if len(fitting) != 1:
        doubt = f"has no sheet {quote(name)}" if name else f"which sheet has the {kind} table?"
        raise ScenarioError(
            f'{path}: {doubt} Name one of {quote(book.names, 200)}, as in "{path.name}#SHEET"'
        )
    place, rows = f"{path}#{fitting[0]}", book.rows(fitting[0])
    found = _find(rows, kind, options)
    if found is None:
        raise header.missing(place, kind)
    asides = [(f"{place}: the sheet's name", fitting[0])]
    asides += [(f"{path}: a comment", text) for text in book.comments()]
    for each in tops.keys() - kinds.keys() - set(fitting):
        asides += [(f"{path}#{each}: row {row.number}", row.text) for row in tops[each]]
    return Sheet(place, rows, found[1], asides=sorted(asides))


def open_sheet(folder: Path, kind: str, options: Tables, warnings: list[str]) -> Sheet:
    written = getattr(options, kind)
    named = re.fullmatch(r"(.+\.xls[xm])#(.+)", written, re.IGNORECASE)
    path = folder / (named[1] if named else written)
    data = files.read_bytes(path)
    if named or data.startswith(files.ZIP):
        sheet = _sheet(path, data, named[2] if named else None, kind, options)
    else:
        sheet = _csv(path, files.decode(path, data, warnings, options.encoding), kind, options)
    if len(sheet.rows) > _MOST_ROWS:
        raise ScenarioError(f"{sheet.place}: the limit is {limits.LINKS:,} rows")
    return sheet
