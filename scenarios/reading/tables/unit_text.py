"""Recognises physical units in a table's text: in titles, in rows of units, and in notes."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

from scenarios.reading.vocabulary import GAIN_UNITS, TIMING, UNITS
from scenarios.values import quantities
from scenarios.values.quantities import LONG_TIMES, METRES, PER_UNIT, split_per_length

LONGEST_TITLE = 200  # characters that are read
BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_LATEX = {r"\\Omega": "Ω", r"\\mu ?": "μ", r"\\(text|math)\w*|\\[,;]|[${}^\\]": ""}
_PER_SECOND = re.compile(r"(?i)/(?:\(([VA])[ ·*]?s\)|([VA])[ ·*/]s\b)")  # A/(V s) or A/V/s
_FULL_WIDTH_BRACKETS = {0xFF08: "(", 0xFF09: ")"}
_NO_UNIT = ("", "-", "--", "–", "—", "n/a")
_ALSO_WORDS = ("us", "na", "pa", "ma", "pv", "mi", "mile", "foot", "meter")  # besides units
# A word that is not the column's unit, as in "5 kW heater" and "Time of day".
_QUALIFYING_WORD = re.compile(r"(?i)(\b\d+[ -]?|(?<![a-z])(of|per|since)( the)?[ _])[^\W\d_]+")
_WORD = re.compile(r"(?P<lead>[\d(\[] ?|\bin )?(?P<word>[^\W\d_]+)\??")
# Anything else that scales numbers: "per km", "p.u.", "milli", "x 1000", "in 1e-3" or "percent".
_SCALING = re.compile(
    rf"(?:/ ?|\bper[ _])(?:{'|'.join(METRES)})\b|{PER_UNIT.pattern}"
    r"|\b(?:milli|micro(?!.?grid)|nano|kilo|mega)\b|\bthousand|[x×*] ?10(?:00|\^|\*\*|[-⁻³⁶])"
    r"|\b10(?:\^|⁻)|(?<![\d.,])(?:[x×*]|in |of ) ?1e-?\d|\b[mkμ]\?|\bin %|percent",
    re.IGNORECASE,
)
_LONG_TIME = re.compile(rf"(?:\bin |[(\[])({'|'.join(LONG_TIMES)})\b", re.IGNORECASE)


def without_markup(cell: str) -> str:
    """Return the text in one spelling, and without LaTeX's markup."""
    text = quantities.normalise(cell).translate(_FULL_WIDTH_BRACKETS)
    for pattern, replacement in _LATEX.items():
        text = re.sub(pattern, replacement, text)
    return _PER_SECOND.sub(r"/\1\2s", text)


def bare_unit(cell: str) -> str:
    r"""Return the "mΩ" of "[mΩ]", "(in mΩ)" or "$m\Omega$". A dash stands for no unit."""
    text = without_markup(cell[:LONGEST_TITLE])
    if bracketed := BRACKETS.fullmatch(text):
        text = (bracketed[1] or bracketed[2] or "").strip()
    text = text.removeprefix("in ")
    return "" if text.lower() in _NO_UNIT else text


def lone_per(unit: str) -> str:
    """Return the "km" of "per km" or "/km", which leave the unit itself open; or else nothing."""
    numerator, per = split_per_length(unit)
    return "" if numerator else per


def is_unit(text: str) -> bool:
    """Return whether the text is a unit, even one that no column can be read in."""
    return bool(
        quantities.base_of(text)
        or lone_per(text)
        or text in ("%", "min", "minutes", "hours", "days")
        or text.lower() in map(str.lower, GAIN_UNITS.values())
        or PER_UNIT.fullmatch(text.rstrip("."))
    )


def seconds_in(unit: str) -> Decimal | None:
    """Return the size of a unit of time in seconds, or None for any other unit."""
    if unit.lower() in LONG_TIMES:
        return Decimal(LONG_TIMES[unit.lower()])
    scaled = quantities.scaled_unit(unit)
    if scaled and scaled.base == "s" and scaled.exponent <= 0:
        return Decimal(1).scaleb(scaled.exponent)
    return None


def are_equal(one: str, other: str) -> bool:
    """Return whether two texts spell the same unit, as "mOhm/km" and "mΩ per km" do."""

    def size(unit: str) -> tuple[object, str]:
        numerator, per = split_per_length(unit)
        return seconds_in(numerator) or quantities.scaled_unit(numerator) or numerator, per

    return size(one) == size(other)


def fits(unit: str, key: str) -> bool:
    """Return whether a column of `key` can be in `unit`. A profile turns energy into power."""
    if key in TIMING:
        return seconds_in(unit) is not None
    base = quantities.base_of(unit)
    return key in UNITS and UNITS[key] == ("W" if base == "Wh" else base)


def unit_among_words(title: str, key: str) -> str:
    """Return the unit in a title such as "Hour" or "kWh used". "Phase A" has none."""
    text = _QUALIFYING_WORD.sub(" ", without_markup(title[:LONGEST_TITLE]))
    words = re.findall(r"[^\W\d_]{2,}", text)
    units = [word for word in words if fits(word, key) and word.lower() not in _ALSO_WORDS]
    return " or ".join(dict.fromkeys(units))


def unapplied_units(text: str, applied: Sequence[tuple[str, str]] = ()) -> list[str]:
    """Return the units that a note mentions, but that some column of their dimension is not in.

    `applied` has the SI unit and the actual unit of each column, such as ("Ω", "mOhm").
    """
    text = without_markup(text)
    lengths = {split_per_length(unit).per for _, unit in applied} - {""}
    unapplied = [
        scaling
        for scaling in _SCALING.findall(text)
        if split_per_length(scaling).per not in lengths
    ]
    for base, unit in applied:
        if base == "s":
            seconds = LONG_TIMES.get(unit.lower())
            mentioned = _LONG_TIME.findall(text)
            unapplied += [word for word in mentioned if LONG_TIMES[word.lower()] != seconds]
    for word in _mentioned_units(text):
        dimension = quantities.base_of(word) or ""
        in_use = [unit for base, unit in applied if base == dimension] or [dimension]
        if any(_size(unit) != _size(word) for unit in in_use) and word.lower() not in lengths:
            unapplied.append(word)
    return list(dict.fromkeys(unapplied))


def _mentioned_units(text: str) -> Iterator[str]:
    for match in _WORD.finditer(text):
        word = match["word"]
        # Without a number, a bracket or "in" before it, the A of "Site A" is no unit.
        may_be_a_word = len(word) == 1 or word.lower() in (*_ALSO_WORDS, "second")
        if quantities.base_of(word) and (match["lead"] or not may_be_a_word):
            yield word


def _size(unit: str) -> object:
    numerator = split_per_length(unit).numerator
    return quantities.scaled_unit(numerator) or METRES.get(numerator.lower())
