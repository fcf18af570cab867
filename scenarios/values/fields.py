"""The types of the schema's values, and the functions that read them.

Each function returns the checked value, or raises a ValueError that completes "KEY: ...". Where it
takes a `unit`, the value may be a text such as "1.8 mH", and the result is in that unit.
"""

import math
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from scenarios import limits
from scenarios.errors import quote
from scenarios.values import matrices, names, quantities


def plain(value: Any) -> Any:
    """Return Python's own number, flag or list in place of numpy's."""
    if type(value) in (float, int, str, bool, list):
        return value
    if isinstance(value, np.floating):
        return float(value)
    return value.tolist() if hasattr(value, "tolist") else value


def number(value: Any, unit: str | None = None) -> float:
    """Return a finite number of either sign."""
    value = plain(value)
    if isinstance(value, str):
        value = quantities.parse(value, unit)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {quote(value)}")
    if not abs(value) <= limits.LARGEST:
        raise ValueError(f"must be finite and at most {limits.LARGEST:g} in size")
    return float(value)


def positive(value: Any, unit: str | None = None) -> float:
    """Return a number above zero."""
    result = number(value, unit)
    if result <= 0:
        raise ValueError(f"must be positive, not {result:g}")
    if result < limits.SMALLEST:
        raise ValueError(f"must be at least {limits.SMALLEST:g}, not {result:g}")
    return result


def not_negative(value: Any, unit: str | None = None) -> float:
    """Return zero or a positive number."""
    result = number(value, unit)
    if result < 0:
        raise ValueError(f"must not be negative, but is {result:g}")
    return positive(result) if result else 0.0


def _coulombs(value: Any) -> float:
    """Return a charge in A s. Only a bare number is in that unit; a text is in Ah."""
    has_unit = isinstance(value, str) and quantities.written_unit(value)
    return positive(3600 * positive(value, "Ah") if has_unit else value)


def _whole(value: Any, low: int, high: int) -> int:
    result = number(value)
    if result != math.floor(result) or not low <= result <= high:
        raise ValueError(f"must be a whole number from {low} to {high:,}, not {quote(value)}")
    return int(result)


def name(value: Any) -> str:
    """Return the text of an id or a label."""
    return names.typed(plain(value))


def _key(value: Any) -> str:
    return names.key(name(value))


def _flag(value: Any) -> bool:
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    result = words.get(value.lower()) if isinstance(value, str) else plain(value)
    if not isinstance(result, bool):
        raise ValueError(f"must be true or false, not {quote(value)}")
    return result


def _row(value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f"must be a list of numbers, not {quote(value)}")
    if len(value) > limits.STATES:
        raise ValueError(f"has {len(value)} entries; the limit is {limits.STATES}")
    return tuple(number(entry) for entry in value)


def as_list(value: Any) -> Any:
    """Return a matrix's text, an array or a number as a list. Anything else stays as it is."""
    value = matrices.from_text(value) if isinstance(value, str) else plain(value)
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return [value] if isinstance(value, int | float) else value


def _is_flat(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(entry, list | tuple) for entry in value)


def vector(value: Any) -> tuple[float, ...]:
    """Return the numbers of a flat list, or of a matrix with one row or one column."""
    value = as_list(value)
    if isinstance(value, list) and not _is_flat(value):
        rows = _matrix(value)
        if len(rows) == 1 or len(rows[0]) == 1:
            value = [entry for row in rows for entry in row]
    return _row(value)


def oriented(value: Any, column: bool) -> Any:
    """Return a flat list as one column or as one row. A matrix stays as it is."""
    value = as_list(value)
    if value and _is_flat(value):
        return [[entry] for entry in value] if column else [value]
    return value


def _matrix(value: Any) -> tuple[tuple[float, ...], ...]:
    value = as_list(value)
    if _is_flat(value) and len(value) == 1:
        value = [value]
    rows = value if isinstance(value, list) else ()
    if not rows or not all(isinstance(row, list | tuple) for row in rows):
        raise ValueError(f"must be a list of rows, such as [[0], [1]], not {quote(value)}")
    if len(rows) > limits.STATES:
        raise ValueError(f"has {len(rows)} rows; the limit is {limits.STATES}")
    matrices.require_equal_lengths(rows)
    return tuple(_row(row) for row in rows)


def _pair(value: Any) -> tuple[str, str]:
    value = plain(value)
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"must be two ids, such as [1, 2], not {quote(value)}")
    return name(value[0]), name(value[1])


def _in_unit(check: Any, unit: str | None = None) -> BeforeValidator:
    return BeforeValidator(partial(check, unit=unit))


def counting(low: int, high: int) -> BeforeValidator:
    """Return the validator of a whole number from `low` to `high`."""
    return BeforeValidator(partial(_whole, low=low, high=high))


Id = Annotated[str, BeforeValidator(_key)]
Name = Annotated[str, BeforeValidator(name)]  # a unit's label or id; the builder leaves the id
Pair = Annotated[tuple[str, str], BeforeValidator(_pair)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Vector = Annotated[tuple[float, ...], BeforeValidator(vector)]
Matrix = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_matrix)]
Positive = Annotated[float, _in_unit(positive)]
NotNegative = Annotated[float, _in_unit(not_negative)]
Ohms = Annotated[float, _in_unit(positive, "Ω")]
Henries = Annotated[float, _in_unit(positive, "H")]
Farads = Annotated[float, _in_unit(positive, "F")]
Volts = Annotated[float, _in_unit(positive, "V")]
Seconds = Annotated[float, _in_unit(positive, "s")]
Hertz = Annotated[float, _in_unit(positive, "Hz")]
Degrees = Annotated[float, _in_unit(positive, "°")]
Moment = Annotated[float, _in_unit(not_negative, "s")]
Amperes = Annotated[float, _in_unit(number, "A")]  # negative for a bus that injects current
Watts = Annotated[float, _in_unit(number, "W")]  # negative for a source
IdealWatts = Annotated[float, _in_unit(not_negative, "W")]
Coulombs = Annotated[float, BeforeValidator(_coulombs)]
IdealOhms = Annotated[float, _in_unit(not_negative, "Ω")]
IdealFarads = Annotated[float, _in_unit(not_negative, "F")]
PositiveAmperes = Annotated[float, _in_unit(positive, "A")]
LineHenries = Annotated[float, _in_unit(not_negative, "H")]
NoiseVolts = Annotated[float, _in_unit(not_negative, "V")]
NoiseAmperes = Annotated[float, _in_unit(not_negative, "A")]
