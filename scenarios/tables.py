"""DGUs and lines from CSV tables, as spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from scenarios import limits, quantities
from scenarios.errors import ScenarioError, quote, suggest
from scenarios.schema import Actual, Dgu, Line, Table
from scenarios.text import read_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30  # rows
_IGNORED = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TOTALS = ("total", "totals", "subtotal", "sum", "average", "mean")
_NOT_NUMBERS = ("id", "from", "to", "certificate", "cost", "present", "closed")
_COLUMNS = {
    "dgu": [
        *(key for key in Dgu.model_fields if key not in ("actual", "state_weight")),
        *(f"actual_{key}" for key in Actual.model_fields),
    ],
    "line": ["from", "to", *(key for key in Line.model_fields if key != "between")],
}
_KEY_COLUMNS = {"dgu": {"id"}, "line": {"from", "to"}}
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9eE])")


class Tables(Table):
    dgu: str | None = None
    line: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


def _heading(cell: str, kind: str) -> tuple[str, str]:
    """A header cell's key and unit: "Load current (mA)" gives load_current and mA."""
    cell = quantities.tidy(cell)
    bracketed = re.fullmatch(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|(?:/| in )(.*))", cell[:200])
    name, unit = (bracketed[1], "".join(bracketed.groups("")[1:])) if bracketed else (cell, "")
    words = re.split(r"[\s_.-]+", name.strip())
    columns = {column.replace("_", ""): column for column in _COLUMNS[kind]}
    key = columns.get("".join(words).lower())
    if key is None and not unit and quantities.unit_of(words[-1]):
        key, unit = columns.get("".join(words[:-1]).lower()), words[-1]
    unit = "" if unit.strip() == "-" else unit.strip()
    return key or "_".join(words).lower(), unit


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """With `strict`, a quote that is never closed is an error, and does not swallow later rows."""
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    for row in reader:
        cells = [quantities.tidy(cell) for cell in row]
        if any(cells) and not re.match(r"#(\s|$)", cells[0]):  # a comment; "#REF!" is not one
            yield reader.line_num, cells


def _find_header(path: Path, text: str, kind: str) -> tuple[str, int]:
    """The delimiter, and how many rows come before the header."""
    for delimiter in _DELIMITERS:
        for index, (_, cells) in enumerate(islice(_rows(text, delimiter), _HEADER_WITHIN)):
            if _KEY_COLUMNS[kind] <= {_heading(cell, kind)[0] for cell in cells}:
                return delimiter, index
    needed = " and ".join(sorted(map(repr, _KEY_COLUMNS[kind])))
    raise ScenarioError(f"{path}: found no header row: it needs the column {needed}")


def _decimal_mark(path: Path, cells: list[tuple[int, str]], delimiter: str) -> str:
    """The mark that the numbers prove. "1,500" proves nothing: it may be 1.5 or 1500."""
    marked = {
        mark: [(line, cell) for line, cell in cells if mark in cell and re.search(r"\d", cell)]
        for mark in ".,"
    }
    proof = {
        mark: next((each for each in found if not _COULD_BE_THOUSANDS.match(each[1])), None)
        for mark, found in marked.items()
    }
    fix = 'write all numbers alike, or set decimal = "." or "," under [tables]'
    if marked["."] and marked[","]:
        (one, point), (two, comma) = marked["."][0], marked[","][0]
        raise ScenarioError(
            f"{path}: row {one} has {quote(point)} and row {two} has {quote(comma)}, so the decimal"
            f" mark is ambiguous: {fix}"
        )
    mark = "," if marked[","] else "."
    if marked[mark] and proof[mark] is None and (mark, delimiter) != (".", ","):
        line, cell = marked[mark][0]
        raise ScenarioError(
            f"{path}: row {line}: the {mark!r} in {quote(cell)} may mark decimals or thousands:"
            f" {fix}"
        )
    return mark


def _plain(cell: str, mark: str, unit: str) -> str:
    """A numeric cell with a decimal point, no thousands marks, and its column's unit."""
    thousands = re.escape("." if mark == "," else ",") + " '’"
    grouped = re.match(rf"[-+]?[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+(?!\d)", cell)
    if grouped:
        cell = re.sub(f"[{thousands}]", "", grouped[0]) + cell[grouped.end() :]
    if mark == ",":
        if "." in cell:
            raise ValueError(f"{quote(cell)} has a point, but the decimal mark is a comma")
        cell = cell.replace(",", ".")
    bare = quantities.is_quantity(cell) and not quantities.has_unit(cell)
    return f"{cell} {unit}" if unit and bare else cell


def _entry(kind: str, cells: dict[str, Any]) -> dict[str, Any]:
    if kind == "line":
        cells["between"] = [cells.pop("from", ""), cells.pop("to", "")]
    for key in [key for key in cells if key.startswith("actual_")]:
        cells.setdefault("actual", {})[key.removeprefix("actual_")] = cells.pop(key)
    return cells


def _read_header(path: Path, line: int, titles: list[str], kind: str) -> list[tuple[str, str]]:
    header = [_heading(title, kind) for title in titles]
    keys = [key for key, _ in header if key and key not in _IGNORED]
    problems = [
        f"{path}: row {line}: unknown column {quote(key)}"
        + (suggest(key, _COLUMNS[kind]) or " (one called notes would be skipped)")
        for key in keys
        if key not in _COLUMNS[kind]
    ]
    twice = sorted({key for key in keys if keys.count(key) > 1})
    problems += [f"{path}: row {line}: the column {key!r} appears twice" for key in twice]
    problems += [
        f"{path}: row {line}: in {quote(title)}, all in capitals, M may be milli or mega"
        for title, (_, unit) in zip(titles, header, strict=True)
        if title.isupper() and unit.startswith("M")
    ]
    if problems:
        raise ScenarioError(*problems)
    return header


def read_table(
    path: Path, kind: str, options: Tables, warnings: list[str], problems: list[str]
) -> list[tuple[str, dict[str, Any]]]:
    """Each row's place and keys. An empty cell is left out, so that its default applies."""
    text = read_text(path, warnings, options.encoding)
    try:
        delimiter, skipped = _find_header(path, text, kind)
        (line, titles), *rows = islice(
            _rows(text, delimiter, True), skipped, skipped + limits.LINKS + 2
        )
    except csv.Error as error:
        raise ScenarioError(f"{path}: is not a CSV table: {error}") from None
    header = _read_header(path, line, titles, kind)
    keys = [key for key, _ in header]
    numeric = [bool(key) and key not in _NOT_NUMBERS + _IGNORED for key in keys]
    numbers = [
        (line, cell)
        for line, row in rows
        for cell, wanted in zip(row, numeric, strict=False)
        if wanted
    ]
    mark = options.decimal or _decimal_mark(path, numbers, delimiter)
    entries = []
    for line, row in rows:
        place, cells = f"{path}: row {line}", {}
        unnamed = [c for i, c in enumerate(row) if c and (i >= len(keys) or not keys[i])]
        hint = ": is a decimal comma splitting a number?" if delimiter == "," else ""
        if unnamed:
            problems.append(f"{place}: {quote(unnamed[0])} stands under no header{hint}")
            continue
        if hint and len(row) > len(keys) and row[len(keys) - 1]:
            problems.append(f"{place}: has {len(row)} cells, but the header has {len(keys)}{hint}")
            continue
        for (key, unit), is_number, cell in zip(header, numeric, row, strict=False):
            if cell and key not in _IGNORED:
                try:
                    cells[key] = _plain(cell, mark, unit) if is_number else cell
                except ValueError as error:
                    problems.append(f"{place}: {key}: {error}")
                    cells[key] = "1"  # stands in, so that the key is not also reported missing
        if cells.get("id", "").lower() in _TOTALS:
            problems.append(f"{place}: {cells['id']!r} looks like a row of totals: remove it")
        entries.append((place, _entry(kind, cells)))
    return entries
