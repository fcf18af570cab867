"""Reads the titles of columns: the name and the unit in each, and the keys that it may mean.

The meanings come from the vocabulary, unless the user maps the title under `columns` of [tables].
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain

from scenarios.reading.tables.rows import SheetRow
from scenarios.reading.tables.unit_text import (
    BRACKETS,
    LONGEST_TITLE,
    bare_unit,
    is_unit,
    without_markup,
)
from scenarios.reading.vocabulary import KEEP, OTHERS, SKIP, TABLES, TIMING, fold

_FACTOR = re.compile(r"(.*\S)\s*\*\s*([-+]?(?:\d{1,15}(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d\d?)?)")
_GAP = re.compile(r" in |[\s_.,:-]+|(?=/)")  # where a name may end and its unit start
_MOST_WORDS = 5  # of a name, and of a unit
_MOST_COLUMNS = 1000


@dataclass(frozen=True)
class Heading:
    """What the title of one column says."""

    title: str  # as it is written
    name: str  # folded, and without the unit
    unit: str
    meanings: tuple[str, ...]  # the keys that it may mean, or SKIP; none if the name is unknown
    node: str = ""  # in a profile, the id of the unit or bus that the title names
    factor: float = 1.0  # in a profile, what the column's numbers are multiplied by
    mapped_by: str | None = None  # the title in the user's mapping that applies to it


TitleReader = Callable[[str, str], Heading]  # takes a title and the kind of table


@lru_cache(maxsize=4096)
def read_title(title: str, kind: str) -> Heading:
    """Return what a title says in a table of this kind: "Load (mA)" is a load, in mA."""
    text = without_markup(title[:LONGEST_TITLE])
    outside = " ".join(BRACKETS.sub(" ", text).split())
    name, unit = _split_off_unit(outside, kind)
    has_bracketed_unit = any(is_unit(bare_unit(each[0])) for each in BRACKETS.finditer(text))
    if has_bracketed_unit and unit and not is_unit(unit) and " in " in outside:
        name, unit = outside, ""  # "Time in float (min)" is no time
    if not name and _meanings(text, kind):  # "(i, j)"
        return Heading(title, fold(text), "", _meanings(text, kind))
    meanings = _meanings(name, kind)
    units = [unit]
    for bracketed in BRACKETS.finditer(text):
        inner = bare_unit(bracketed[0])
        common = tuple(key for key in meanings if key in _meanings(inner, kind))
        if common and not is_unit(inner):  # "Voltage (V_ref)"
            meanings = common
        else:
            units.insert(0, inner)
    return Heading(title, fold(name), " ".join(filter(None, units)), meanings)


def split_factor(title: str) -> tuple[str, float]:
    """Split "time (s) * 0.001" into "time (s)" and 0.001. Any other title has the factor 1."""
    title = title[:LONGEST_TITLE]
    match = _FACTOR.fullmatch(title)
    return (match[1], float(match[2])) if match else (title, 1.0)


def read_headings(
    row: SheetRow, kind: str, mapping: Mapping[str, str], read: TitleReader
) -> list[Heading]:
    """Return the heading of each cell in a header, with the user's `mapping` applied."""
    titles = row.cells[:_MOST_COLUMNS]
    if row.is_comment and titles[0] != "#":  # as numpy writes a header
        titles[0] = titles[0].removeprefix("# ")
    headings = []
    for index, title in enumerate(titles):
        heading = read(title, kind)
        # The empty title can be mapped only in the first column.
        mapped_by = _mapped_title(heading, kind, mapping) if title or index == 0 else None
        if mapped_by is not None:
            heading = _apply_mapping(heading, mapping[mapped_by], kind, read)
            heading = replace(heading, mapped_by=mapped_by)
        elif heading.meanings == ("converter",):  # such a column may as well hold ids or names
            heading = replace(heading, meanings=(SKIP,))
        elif heading.meanings == ("rating",):  # and this one a figure from a data sheet
            heading = replace(heading, meanings=())
        headings.append(heading)
    return _skip_unmapped(headings, kind) if mapping.get(OTHERS) == SKIP else headings


def _meanings(name: str, kind: str) -> tuple[str, ...]:
    """Return the keys that a name may mean. It may be a word and its symbol: "Resistance R_t"."""
    known = TABLES[kind].meanings
    if fold(name) in known:
        return known[fold(name)]
    if re.fullmatch(r"unnamed\d+", fold(name)):  # pandas' index, read and written again
        return (SKIP,)
    words = name.split()
    if len(words) > _MOST_WORDS:
        return ()
    for cut in range(1, len(words)):
        first = known.get(fold("".join(words[:cut])), ())
        second = known.get(fold("".join(words[cut:])), ())
        if common := tuple(key for key in first if key in second):
            return common
    return ()


def _split_off_unit(text: str, kind: str) -> tuple[str, str]:
    """Split a name from a unit that has no brackets: "R / mΩ", "R in mΩ" or "r_ohm_per_km"."""
    if _meanings(text, kind):
        return text, ""
    splits = []
    for gap in list(_GAP.finditer(text))[-_MOST_WORDS:]:
        name = text[: gap.start()]
        unit = text[gap.end() :].replace("_", " ").strip()
        announces_unit = gap[0] == " in " or unit.startswith("/")
        if announces_unit and not is_unit(unit):
            unit = unit.lstrip("/ ")
        if name and _meanings(name, kind) and (announces_unit or is_unit(unit)):
            return name, bare_unit(unit)
        if name and is_unit(unit):
            splits.append((name, bare_unit(unit)))
    return splits[0] if splits else (text, "")


def _mapped_title(heading: Heading, kind: str, mapping: Mapping[str, str]) -> str | None:
    """Return the title in the mapping that matches. A whole title counts before a name alone."""
    if not mapping:
        return None
    names = filter(None, (read_title(heading.title, kind).name, heading.name))
    for name in (fold(heading.title), *names):
        for title in mapping:
            if fold(title) == name:
                return title
    return None


def _apply_mapping(heading: Heading, choice: str, kind: str, read: TitleReader) -> Heading:
    """Return the heading with the meaning that the user chose. Its unit stays the file's."""
    if choice == KEEP:
        return heading
    chosen = read(choice, kind)
    return replace(
        heading,
        name="",
        meanings=(SKIP,) if choice == SKIP else chosen.meanings,
        node=chosen.node or heading.node,
        factor=chosen.factor,
    )


def _skip_unmapped(headings: list[Heading], kind: str) -> list[Heading]:
    """Skip the columns that the user did not map, except those that identify a row."""
    identifying = set(TIMING if kind == "profile" else chain.from_iterable(TABLES[kind].needs))
    for heading in headings:
        if heading.mapped_by is not None:
            identifying -= set(heading.meanings)
    return [
        replace(heading, meanings=(SKIP,), mapped_by=OTHERS)
        if heading.title and heading.mapped_by is None and identifying.isdisjoint(heading.meanings)
        else heading
        for heading in headings
    ]
