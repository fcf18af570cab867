"""The kinds of value in a scenario, each with its own plain error."""

import math
import re
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator

from scenarios import limits, quantities
from scenarios.errors import quote

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}")


def number(value: Any, unit: str | None = None) -> float:
    if isinstance(value, str):
        value = quantities.parse(value, unit)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {quote(value)}")
    if not abs(value) <= limits.LARGEST:
        raise ValueError(f"must be finite and at most {limits.LARGEST:g} in size")
    return float(value)


def positive(value: Any, unit: str | None = None) -> float:
    result = number(value, unit)
    if result <= 0:
        raise ValueError(f"must be positive, not {result:g}")
    if result < limits.SMALLEST:
        raise ValueError(f"must be at least {limits.SMALLEST:g}, not {result:g}")
    return result


def not_negative(value: Any, unit: str | None = None) -> float:
    result = number(value, unit)
    if result < 0:
        raise ValueError(f"must not be negative, but is {result:g}")
    return positive(result) if result else 0.0


def whole(value: Any, low: int, high: int) -> int:
    result = number(value)
    if result != math.floor(result) or not low <= result <= high:
        raise ValueError(f"must be a whole number from {low} to {high:,}, not {quote(value)}")
    return int(result)


def _identifier(value: Any) -> str:
    """Safe as a folder, a compose service and a spreadsheet cell."""
    if isinstance(value, bool) or not isinstance(value, int | str) or not _ID.fullmatch(str(value)):
        raise ValueError(
            f"{quote(value)} is not an id: use up to 32 ASCII letters, digits, '_' or '-',"
            " starting with a letter or a digit"
        )
    return str(value)


def _flag(value: Any) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    result = words.get(value.lower()) if isinstance(value, str) else value
    if not isinstance(result, bool):
        raise ValueError(f"must be true or false, not {quote(value)}")
    return result


def _vector(value: Any) -> tuple[float, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f"must be a list of numbers, not {quote(value)}")
    if len(value) > limits.STATES:
        raise ValueError(f"has {len(value)} entries; the limit is {limits.STATES}")
    return tuple(number(entry) for entry in value)


def _matrix(value: Any) -> tuple[tuple[float, ...], ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, int | float):
        value = [[value]]
    rows = value if isinstance(value, list | tuple) else ()
    if not rows or not all(isinstance(row, list | tuple) for row in rows):
        raise ValueError(f"must be a list of rows, such as [[0], [1]], not {quote(value)}")
    if len(rows) > limits.STATES:
        raise ValueError(f"has {len(rows)} rows; the limit is {limits.STATES}")
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"has rows of unequal lengths: {[len(row) for row in rows]}")
    return tuple(_vector(row) for row in rows)


def _pair(value: Any) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"must be two ids, such as [1, 2], not {quote(value)}")
    return _identifier(value[0]), _identifier(value[1])


def _as(check: Any, unit: str | None = None) -> BeforeValidator:
    return BeforeValidator(partial(check, unit=unit))


def counting(low: int, high: int) -> BeforeValidator:
    return BeforeValidator(partial(whole, low=low, high=high))


Id = Annotated[str, BeforeValidator(_identifier)]
Pair = Annotated[tuple[str, str], BeforeValidator(_pair)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Vector = Annotated[tuple[float, ...], BeforeValidator(_vector)]
Matrix = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_matrix)]
Positive = Annotated[float, _as(positive)]
NotNegative = Annotated[float, _as(not_negative)]
Ohms = Annotated[float, _as(positive, "Ω")]
Henries = Annotated[float, _as(positive, "H")]
Farads = Annotated[float, _as(positive, "F")]
Volts = Annotated[float, _as(positive, "V")]
Seconds = Annotated[float, _as(positive, "s")]
Hertz = Annotated[float, _as(positive, "Hz")]
Moment = Annotated[float, _as(not_negative, "s")]
Amperes = Annotated[float, _as(number, "A")]  # negative for a bus that injects current
Watts = Annotated[float, _as(not_negative, "W")]
LineHenries = Annotated[float, _as(not_negative, "H")]
NoiseVolts = Annotated[float, _as(not_negative, "V")]
NoiseAmperes = Annotated[float, _as(not_negative, "A")]
