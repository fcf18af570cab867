"""What the user says that a table's titles mean, under `columns` of [tables]."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from scenarios.reading.tables.options import Tables
from scenarios.reading.tables.rows import Row
from scenarios.reading.tables.titles import Heading, heading
from scenarios.reading.vocabulary import KEEP, OTHERS, SKIP, TABLES, TIMING, fold

_MOST_COLUMNS = 1000
Choices = Mapping[str, str]
Reader = Callable[[str, str], Heading]  # of a title, in a kind of table


def of(options: Tables, kind: str) -> Choices:
    return next((each for name, each in options.columns.items() if name == kind), {})


def _chosen(found: Heading, index: int, kind: str, choices: Choices) -> str | None:
    """The whole title counts before its name alone. No title at all is the first column's."""
    if not choices or (not found.title and index):
        return None
    names = [fold(found.title), *filter(None, (heading(found.title, kind).name, found.name))]
    return next((title for name in names for title in choices if fold(title) == name), None)


def headings(row: Row, kind: str, choices: Choices, read: Reader = heading) -> list[Heading]:
    """The cells of a header, with the meanings that the user chose and their own units."""
    cells = row.cells[:_MOST_COLUMNS]
    if row.is_comment and cells[0] != "#":  # as numpy writes a header
        cells = [cells[0][2:], *cells[1:]]
    found = [read(cell, kind) for cell in cells]
    for i, each in enumerate(found):
        if (title := _chosen(each, i, kind, choices)) is None:
            if each.meanings == ("converter",):  # such a column may as well hold ids or names
                found[i] = replace(each, meanings=(SKIP,))
            elif each.meanings == ("rating",):  # and this one a figure from a data sheet
                found[i] = replace(each, meanings=())
            continue
        found[i] = replace(each, chosen=title)
        if choices[title] != KEEP:
            meant = read(choices[title], kind)
            meanings = (SKIP,) if choices[title] == SKIP else meant.meanings
            owner = meant.owner or each.owner
            found[i] = Heading(each.title, "", each.unit, meanings, owner, meant.scale, title)
    if choices.get(OTHERS) == SKIP:
        # What tells the rows apart is taken without being named, unless another column is named.
        kept = set(TIMING) if kind == "profile" else set(sum(TABLES[kind].needs, ()))
        kept -= {key for each in found if each.chosen is not None for key in each.meanings}
        for i, each in enumerate(found):
            if each.title and each.chosen is None and not kept & set(each.meanings):
                found[i] = replace(each, meanings=(SKIP,), chosen=OTHERS)
    return found
