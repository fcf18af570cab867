"""A user's text and names, as they go into a terminal, a page or a file."""

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """Return the text with a question mark for each character that cannot be printed."""
    return "".join(character if character.isprintable() else "?" for character in text)


def place_of(figure: Mapping[str, Any]) -> str:
    """Return the bus or the unit of a result's figure, as the user wrote its name."""
    return str(figure.get("label") or figure.get("bus") or figure.get("unit"))
