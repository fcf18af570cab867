"""Finds a table's header row and its footer, among the titles, settings and notes around it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from scenarios.errors import ScenarioError
from scenarios.reading.tables import cell_text
from scenarios.reading.tables.options import TableOptions
from scenarios.reading.tables.rows import SheetRow
from scenarios.reading.tables.titles import Heading, read_headings, read_title, split_factor
from scenarios.reading.vocabulary import OTHERS, SKIP, TABLES, TIMING

HEADER_SEARCH_ROWS = 1000
_LOOK_AHEAD_ROWS = 30  # in which a better header is sought after a certain one; comments are free
_LETTER = re.compile(r"[^\W\d_]|#")
TOTALS = re.compile(
    r"(grand )?(totals?|subtotal|sum|average|mean|Σ)([ :](\D*|.*\(.*))?", re.IGNORECASE
)


class HeaderCandidate(NamedTuple):
    """A row that has the columns that a kind of table needs."""

    row_index: int
    keys: set[str]  # that its titles may mean
    recognised: int  # grows with the number of keys, and more so for those with a plain title
    mapped: int  # how many of the titles in the user's mapping it has
    is_certain: bool  # it has several titles and no value, so it is no line of a preamble
    score: tuple[int, ...]  # the higher, the likelier to be the header


def find_header(
    rows: Iterable[SheetRow], kind: str, options: TableOptions
) -> HeaderCandidate | None:
    """Return the row that is likeliest to be the header. Of equals, it is the first."""
    best = None
    rows_left = _LOOK_AHEAD_ROWS
    for index, row in enumerate(islice(rows, HEADER_SEARCH_ROWS)):
        candidate = _as_candidate(row, index, kind, options)
        if candidate and (best is None or candidate.score > best.score):
            best = candidate
            rows_left = _LOOK_AHEAD_ROWS
        if best and best.is_certain and not row.is_comment:
            rows_left -= 1
            if rows_left == 0:
                break
    return best


def numbered_header(
    rows: Iterable[SheetRow], kind: str, options: TableOptions, found: HeaderCandidate | None
) -> tuple[int, SheetRow] | None:
    """Return where a profile's data start and a header of positions, if the user names those.

    They do if they map only numbers, the time among them, and the `found` header lacks one.
    """
    mapping = {title: key for title, key in options.column_mapping(kind).items() if title != OTHERS}
    if kind != "profile" or not all(re.fullmatch(r"[1-9]\d{0,2}", title) for title in mapping):
        return None
    times = [
        int(title) - 1
        for title, key in mapping.items()
        if set(_read_without_factor(key, kind).meanings) & set(TIMING)
    ]
    if not times or (found and found.mapped == len(mapping)):
        return None
    for index, row in enumerate(islice(rows, HEADER_SEARCH_ROWS)):
        if not row.is_comment and all(cell_text.is_value(row.cell(column)) for column in times):
            positions = range(1, len(row.cells) + 1)
            return index, SheetRow(row.number, list(map(str, positions)))
    return None


def no_header_error(place: str, kind: str) -> ScenarioError:
    """Return the error for a sheet in which `find_header` finds nothing."""
    needed = TABLES[kind].needs[0]
    or_else = '; with no header, a TITLE is a position such as "1"' if kind == "profile" else ""
    return ScenarioError(
        f"{place}: found no header row: it needs the column {' and '.join(map(repr, needed))};"
        f' for another title, put columns.{kind}."TITLE" = "{needed[0]}" under [tables]{or_else}'
    )


def footer_start(rows: Sequence[SheetRow]) -> int:
    """Return the index at which the notes under a table start: sentences, after an empty row."""
    start = len(rows)
    for i in reversed(range(1, len(rows))):
        if not _is_note(rows[i]):
            break
        if rows[i].number > rows[i - 1].number + 1:
            start = i
    return start


def profile_footer_start(rows: Sequence[SheetRow], time_columns: Sequence[int]) -> int:
    """Return the index at which the notes under a profile start.

    They are the last rows that have no time, and either no number or a label such as "Totals".
    """
    start = len(rows)
    for i in reversed(range(1, len(rows))):
        row = rows[i]
        has_time = (
            any(cell_text.is_value(row.cell(column)) for column in time_columns)
            and not _is_note(row)
            and not TOTALS.fullmatch(row.cell(time_columns[0]))
        )
        first = next(filter(None, row.cells))
        has_label = first.endswith(":") or TOTALS.fullmatch(first)
        if has_time or (any(map(cell_text.is_number, row.cells)) and not has_label):
            break
        start = i
    return start


def _is_note(row: SheetRow) -> bool:
    """Return whether the row has a sentence and no number. A few words could be an id."""
    first = next(filter(None, row.cells))
    is_sentence = ": " in first or len(first.split()) > 3
    return is_sentence and not any(map(cell_text.is_number, row.cells))


def _read_without_factor(title: str, kind: str) -> Heading:
    text, _ = split_factor(title)
    return replace(read_title(text, kind), title=title)


def _is_data(title: str) -> bool:
    """Return whether a supposed title is a value. "1 load" is not: it starts with a unit's id."""
    return cell_text.is_value(title) and not re.match(r"\d+ ?[^\W\d]", title)


def _as_candidate(
    row: SheetRow, index: int, kind: str, options: TableOptions
) -> HeaderCandidate | None:
    if not _LETTER.search("".join(row.cells)):
        return None
    words = TABLES[kind]
    headings = read_headings(row, kind, options.column_mapping(kind), _read_without_factor)
    names = {heading.name for heading in headings}
    plain_keys = {key for heading in headings for key in heading.meanings} - {SKIP}
    keys = plain_keys | {
        key for key, ranks in words.stand_ins.items() if names & set(" ".join(ranks).split())
    }
    if not words.is_enough(keys) or (row.is_comment and not plain_keys):
        return None

    titles = {heading.title for heading in headings if heading.title or heading.meanings}
    has_several = len(titles) > 1
    has_no_data = not any(_is_data(heading.title) for heading in headings if heading.name)
    is_certain = has_several and has_no_data and bool(plain_keys)
    recognised = len(plain_keys) + len(keys)
    mapped = len({heading.mapped_by for heading in headings} - {None, OTHERS})
    score: tuple[int, ...]
    if kind == "profile":  # its other titles name nodes, which are not known here
        says_time = any(re.search("time|date|^t$|elapsed", name) for name in names)  # not "Start"
        score = not row.is_comment, mapped, has_several, has_no_data, len(plain_keys), says_time
    else:
        score = not row.is_comment, names.issuperset(words.needs[0]), recognised
    return HeaderCandidate(index, keys, recognised, mapped, is_certain, score)
