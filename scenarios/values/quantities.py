"""Reads numbers with units as a data sheet writes them: "1.8 mH", "75 uF", "1.15 Ohm/km"."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from scenarios.errors import quote

DIMENSIONS = {
    "Ω": "a resistance",
    "H": "an inductance",
    "F": "a capacitance",
    "V": "a voltage",
    "A": "a current",
    "W": "a power",
    "Wh": "an energy",
    "Ah": "a charge",
    "s": "a time",
    "Hz": "a frequency",
    "m": "a length",
    "°": "an angle",
}
_SPELLINGS = {  # in lower case
    "Ω": ("ω", "ohm", "ohms", "v/a"),
    "H": ("h", "henry", "henrys", "henries"),
    "F": ("f", "farad", "farads"),
    "V": ("v", "vdc", "volt", "volts"),
    "A": ("a", "amp", "amps", "ampere", "amperes"),
    "W": ("w", "watt", "watts"),
    "Wh": ("wh", "w·h", "watthour", "watthours"),
    "Ah": ("ah", "a·h", "amphours", "amperehours"),
    "s": ("s", "sec", "second", "seconds"),
    "Hz": ("hz", "hertz"),
    "°": ("°", "º", "deg", "degree", "degrees"),
}
_BASES = {spelling: base for base, spellings in _SPELLINGS.items() for spelling in spellings}

# Powers of ten. The case of a symbol matters: m is milli and M is mega.
_PREFIXES = {"": 0, "p": -12, "n": -9, "u": -6, "U": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6}
_PREFIX_WORDS = {"pico": -12, "nano": -9, "micro": -6, "milli": -3, "kilo": 3, "mega": 6}
_LONE_PREFIXES = {"meg": 6, "Meg": 6, "MEG": 6, **_PREFIXES}  # with no unit, as in SPICE
_MICRO = {0xB5: "μ", 0x39C: "μ"}  # the micro sign, and what it becomes in capitals

METRES = {  # in each unit of length
    spelling: Decimal(size)
    for size, spellings in {
        "0.001": "mm",
        "0.01": "cm",
        "1": "m metre metres meter meters",
        "1000": "km kilometre kilometres kilometer kilometers",
        "0.3048": "ft foot feet",
        "304.8": "kft",
        "1609.344": "mi mile miles",
    }.items()
    for spelling in spellings.split()
}
# The seconds in each unit. These are for a profile's times only: anywhere else, h is the henry.
LONG_TIMES = {
    spelling: seconds
    for seconds, spellings in {
        60: "min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for spelling in spellings.split()
}
PER_UNIT = re.compile(r"\bp\.?u\b|per.unit", re.IGNORECASE)
_PER_LENGTH = re.compile(rf"(.*?) ?(?:/|\bper ) ?({'|'.join(METRES)})", re.IGNORECASE)
_QUANTITY = re.compile(
    r"(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*(?P<unit>\D*)"
)
_LONGEST_TEXT = 100  # characters


class ScaledUnit(NamedTuple):
    """A unit as a key of DIMENSIONS and a power of ten. The millihenry is ("H", -3)."""

    base: str
    exponent: int


class PerLength(NamedTuple):
    """The two sides of a text such as "1.15 Ohm/km"."""

    numerator: str
    per: str  # a key of METRES, or empty if the text is not per length


def normalise(text: str) -> str:
    """Return the text with one spelling each for micro, ohm, minus and space.

    Superscripts stay as they are, or 10³ would read as 103.
    """
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_MICRO).replace("−", "-")
    return " ".join(text.replace("\u200b", "").split())


@lru_cache(maxsize=1024)
def scaled_unit(text: str) -> ScaledUnit | None:
    """Return the unit that a text such as "mH" or "kilo-ohm" names. Lengths are not among them."""
    text = normalise(text).replace(" ", "").replace("-", "")
    for cut in range(min(len(text), 6)):
        prefix = text[:cut]
        base = _BASES.get(text[cut:].lower())
        exponent = _PREFIXES.get(prefix, _PREFIX_WORDS.get(prefix.lower()))
        if base is not None and exponent is not None:
            return ScaledUnit(base, exponent)
    return None


def exponent_of(unit: str) -> int:
    """Return the power of ten of a unit's prefix, or 0 for a unit that is not known."""
    scaled = scaled_unit(unit)
    return scaled.exponent if scaled else 0


@lru_cache(maxsize=1024)
def base_of(unit: str) -> str | None:
    """Return the key of DIMENSIONS for a unit, be it per length or not: Ω for mOhm/km, m for ft."""
    if unit.lower() in METRES:
        return "m"
    scaled = scaled_unit(split_per_length(unit).numerator)
    return scaled.base if scaled else None


def is_prefix(text: str) -> bool:
    """Return whether the text is a prefix with no unit, such as the k of "4.7k"."""
    return bool(text) and text in _LONE_PREFIXES


def split_per_length(text: str) -> PerLength:
    """Split "1.15 Ohm/km" into "1.15 Ohm" and "km". Any other text is all numerator."""
    possible = len(text) < _LONGEST_TEXT and ("/" in text or "per" in text.lower())
    match = _PER_LENGTH.fullmatch(normalise(text)) if possible else None
    return PerLength(match[1], match[2].lower()) if match else PerLength(text, "")


def total_over(value: PerLength, metres: float, unit: str) -> float:
    """Return a value per length times a length, in `unit`, with no rounding on the way."""
    numerator = Decimal(repr(parse(value.numerator, unit)))
    return float(numerator * Decimal(repr(metres)) / METRES[value.per])


def is_quantity(text: str) -> bool:
    """Return whether the text is a number, perhaps followed by something that has no digit."""
    return _QUANTITY.fullmatch(normalise(text)) is not None


def written_unit(text: str) -> str:
    """Return what follows the number of a quantity, be it a known unit or not."""
    match = _QUANTITY.fullmatch(normalise(text))
    return match["unit"] if match else ""


def parse(text: str, unit: str | None) -> float:
    """Return a quantity in `unit`, a key of DIMENSIONS. None asks for a plain number.

    The result is the very float that its plain decimal form gives: "1.8 mH" equals 0.0018.
    """
    match = _QUANTITY.fullmatch(normalise(text)) if len(text) < _LONGEST_TEXT else None
    if match is None:
        has_comma = re.search(r"\d,\d", text[:_LONGEST_TEXT])
        hint = ": write the decimal mark as a point" if has_comma else ""
        raise ValueError(f"{quote(text)} is not a number{hint}")
    number, written = match.groups()
    if not written:
        return float(number)
    if written == "%":
        if unit is not None:
            raise ValueError(f"{quote(text)}: a percentage has no base here; give it in {unit}")
        return float(Decimal(number).scaleb(-2))
    if unit is None:
        raise ValueError(f"{quote(text)} must be a plain number")
    if unit == "m" and written.lower() in METRES:
        return float(Decimal(number) * METRES[written.lower()])
    return float(Decimal(number).scaleb(_checked_exponent(text, written, unit)))


def _checked_exponent(text: str, written: str, unit: str) -> int:
    """Return the power of ten of the unit that is `written` in `text`, if it is one of `unit`."""
    if PER_UNIT.search(written):
        raise ValueError(f"{quote(text)}: per-unit values are not modelled; give it in {unit}")
    scaled = scaled_unit(written)
    if is_prefix(written) and unit != "m":
        scaled = ScaledUnit(unit, _LONE_PREFIXES[written])
    if scaled is None:
        # Western code pages have no Ω, and spreadsheets save a question mark in its place.
        hint = "; an Ω was probably lost in saving, so write Ohm" if "?" in written else ""
        raise ValueError(f"{quote(written)} is not a unit of {DIMENSIONS[unit]} ({unit}){hint}")
    if scaled.base != unit:
        raise ValueError(
            f"{quote(text)} is {DIMENSIONS[scaled.base]}, but must be {DIMENSIONS[unit]} ({unit})"
        )
    if scaled.exponent == 6 and (unit in ("H", "F", "s") or re.search(r"OHM|^M\b", written)):
        raise ValueError(f"{quote(text)} is ambiguous: M is mega; write m for milli or u for micro")
    return scaled.exponent
