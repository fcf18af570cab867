"""The schema's values that have two ends or two parts, and the functions that read them.

As in fields.py, each function returns the checked value or raises a ValueError.
"""

from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator

from scenarios.errors import quote
from scenarios.values import fields, quantities

Range = tuple[float, float]
_MOST_CURVE_POINTS = 1001


def two(value: Any, meaning: str) -> tuple[Any, Any]:
    """Return the two entries of a list. `meaning` says what they are, for the error."""
    value = fields.plain(value)
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"must be {meaning}, not {quote(value)}")
    return value[0], value[1]


def _two_numbers(value: Any, meaning: str, unit: str | None = None) -> Range:
    """Return the numbers of a list, or of a table's cell such as "[0, 40]"."""
    first, second = two(fields.vector(value) if isinstance(value, str) else value, meaning)
    return fields.number(first, unit), fields.number(second, unit)


def around_zero(limit: float | Range) -> Range:
    """Return the lower and the upper end of a limit. One number holds in both directions."""
    return limit if isinstance(limit, tuple) else (0.0 - limit, limit)


def current_limit(value: Any, may_block_both: bool = False) -> float | Range:
    """Return a limit in amperes: one number if it is the same in both directions, or else two."""
    value = fields.plain(value)
    is_pair = isinstance(value, list | tuple) or str(value).lstrip().startswith("[")
    if not is_pair:
        return (fields.not_negative if may_block_both else fields.positive)(value, "A")
    low, high = _two_numbers(value, "one current, or a lower and an upper one as in [0, 40]", "A")
    if not low <= 0 <= high:
        raise ValueError(
            "must be a lower current of at most 0 and an upper one of at least 0, as in [-20, 40],"
            f" not [{low:g}, {high:g}]; a current towards the bus is positive"
        )
    if low == high and not may_block_both:
        raise ValueError("blocks both directions; for a unit that is off, write present = false")
    return high if low == -high else (low, high)


def _input_limits(value: Any) -> Range:
    low, high = _two_numbers(value, "the lowest and the highest input, as in [-0.2, 0.2]")
    if not (low <= 0 <= high and low < high):
        raise ValueError(f"must rise, and include 0, unlike [{low:g}, {high:g}]")
    return low, high


def _pi_gains(value: Any) -> Range:
    kp, ki = _two_numbers(value, "the two gains [kp, ki], as in [0.8, 250]")
    if kp == ki == 0:
        raise ValueError("kp and ki are both 0, so the loop is open")
    return fields.not_negative(kp), fields.not_negative(ki)


def _share(value: Any) -> float:
    share = fields.number(value)
    if not 0 <= share <= 1:
        raise ValueError(f"must be from 0 to 1, or have a % sign, not {share:g}")
    return share


def _charge_window(value: Any) -> Range:
    ends = _two_numbers(value, "the lowest and the highest charge, as in [0.1, 1]")
    low, high = map(_share, ends)
    if low >= high:
        raise ValueError(f"must rise, unlike [{low:g}, {high:g}]")
    return low, high


def _voltage_curve(value: Any) -> tuple[Range, ...]:
    meaning = "pairs of a charge and a voltage, as in [[0, 22], [1, 28.8]]"
    value = fields.as_list(value)
    if not isinstance(value, list) or not 2 <= len(value) <= _MOST_CURVE_POINTS:
        raise ValueError(f"must be 2 to {_MOST_CURVE_POINTS:,} {meaning}")
    pairs = (two(point, meaning) for point in value)
    points = tuple((_share(charge), fields.positive(volts, "V")) for charge, volts in pairs)
    for (charge, volts), (next_charge, next_volts) in pairwise(points):
        if next_charge <= charge:
            raise ValueError(f"the charges must rise, but {next_charge:g} follows {charge:g}")
        if next_volts < volts:
            raise ValueError(f"the voltage must not fall, but {next_volts:g} V follows {volts:g} V")
    return points


def _is_percentage(value: Any) -> bool:
    return isinstance(value, str) and quantities.written_unit(value) == "%"


def _voltage_window(value: Any) -> tuple[float | str, ...]:
    """Return each end in volts, or as a text such as "95 %". A signed percentage is a deviation."""
    if isinstance(value, str) and value.startswith("±"):
        value = ["-" + value[1:].strip(), "+" + value[1:].strip()]
    ends = two(value, 'the lowest and the highest, as in ["45 V", "52 V"] or ["95 %", "105 %"]')
    deviations = any(_is_percentage(end) and end.strip()[0] in "+-−" for end in ends)
    window: list[float | str] = []
    for side, end in zip((-1, 1), ends, strict=True):
        if not _is_percentage(end):
            window.append(fields.not_negative(end, "V"))
            continue
        share = fields.number(end) + (1 if deviations else 0)
        if share < 0 or side * (share - 1) <= 0:
            raise ValueError(
                'must lie around the nominal voltage, as in ["95 %", "105 %"] or ["-5 %", "+5 %"],'
                f" not {quote(list(ends))}"
            )
        window.append(f"{100 * share:.12g} %")
    low, high = window
    if isinstance(low, float) and isinstance(high, float) and low >= high:
        raise ValueError(f"must rise, unlike [{low:g}, {high:g}]")
    return low, high


CurrentLimit = Annotated[float | Range, BeforeValidator(current_limit)]
InputLimits = Annotated[Range, BeforeValidator(_input_limits)]
PiGains = Annotated[Range, BeforeValidator(_pi_gains)]
Share = Annotated[float, BeforeValidator(_share)]
ChargeWindow = Annotated[Range, BeforeValidator(_charge_window)]
VoltageCurve = Annotated[tuple[Range, ...], BeforeValidator(_voltage_curve)]
VoltageWindow = Annotated[tuple[float | str, float | str], BeforeValidator(_voltage_window)]
