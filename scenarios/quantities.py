"""Numbers as on a data sheet: "1.8 mH", "75 uF", "50 mΩ"."""

import re
import unicodedata
from decimal import Decimal

from scenarios.errors import quote

DIMENSIONS = {
    "Ω": "a resistance",
    "H": "an inductance",
    "F": "a capacitance",
    "V": "a voltage",
    "A": "a current",
    "W": "a power",
    "s": "a time",
    "Hz": "a frequency",
}
_SPELLINGS = {
    "Ω": ("ω", "ohm", "ohms"),
    "H": ("h", "henry", "henries"),
    "F": ("f", "farad", "farads"),
    "V": ("v", "volt", "volts"),
    "A": ("a", "amp", "amps", "ampere", "amperes"),
    "W": ("w", "watt", "watts"),
    "s": ("s", "sec", "second", "seconds"),
    "Hz": ("hz", "hertz"),
}
_BASES = {spelling: base for base, spellings in _SPELLINGS.items() for spelling in spellings}
# The case of a prefix matters: m is milli and M is mega.
_PREFIXES = {"": 0, "p": -12, "n": -9, "u": -6, "U": -6, "μ": -6, "m": -3, "k": 3, "K": 3, "M": 6}
_MICRO = {0xB5: "μ", 0x39C: "μ"}  # the sign, and what it becomes in capitals
_WORDS = {"pico": -12, "nano": -9, "micro": -6, "milli": -3, "kilo": 3, "mega": 6}
_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?)\s*(\D*)")


def tidy(text: str) -> str:
    """One spelling for micro, ohm, minus and space. Superscripts stay, or 10³ would read as 103."""
    text = unicodedata.normalize("NFC", text).translate(_MICRO).replace("−", "-")
    return " ".join(text.replace("\u200b", "").split())


def unit_of(text: str) -> tuple[str, int] | None:
    """The base unit and the power of ten that `text` names."""
    text = tidy(text).replace(" ", "")
    for cut in range(min(len(text), 6)):
        prefix, base = text[:cut], _BASES.get(text[cut:].lower())
        exponent = _PREFIXES.get(prefix, _WORDS.get(prefix.lower()))
        if base is not None and exponent is not None:
            return base, exponent
    return None


def is_quantity(text: str) -> bool:
    return _QUANTITY.fullmatch(tidy(text)) is not None


def has_unit(text: str) -> bool:
    found = _QUANTITY.fullmatch(tidy(text))
    return bool(found and found[2])


def parse(text: str, unit: str | None) -> float:
    """The value in SI units: the very float that its plain decimal form would give."""
    found = _QUANTITY.fullmatch(tidy(text)) if len(text) < 100 else None
    if found is None:
        hint = ": write the decimal mark as a point" if re.search(r"\d,\d", text[:100]) else ""
        raise ValueError(f"{quote(text)} is not a number{hint}")
    if not found[2]:
        return float(found[1])
    if unit is None:
        raise ValueError(f"{quote(text)} must be a plain number")
    written = unit_of(found[2])
    if written is None:
        # Western code pages have no Ω, and spreadsheets save a question mark in its place.
        lost = "; an Ω was probably lost in saving, so write Ohm" if "?" in found[2] else ""
        raise ValueError(f"{quote(found[2])} is not a unit of {DIMENSIONS[unit]} ({unit}){lost}")
    if written[0] != unit:
        raise ValueError(
            f"{quote(text)} is {DIMENSIONS[written[0]]}, but must be {DIMENSIONS[unit]} ({unit})"
        )
    if written[1] == 6 and (unit in "HFs" or "OHM" in found[2]):
        raise ValueError(f"{quote(text)} is ambiguous: M is mega; write m for milli or u for micro")
    return float(Decimal(found[1]).scaleb(written[1]))
