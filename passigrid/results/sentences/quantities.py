"""Numbers in words: quantities with SI prefixes, counts, percentages and settling times."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scenarios.schema import Scenario

SETTLING_KEYS = "settling_time", "current_settling_time"  # of a node in summary.json
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k"}


def prefix(size: float) -> tuple[float, str]:
    """Return the power of a thousand that suits a magnitude, and its SI prefix."""
    if not size > 0:
        return 1.0, ""
    power = math.floor(math.log10(size) / 3 + 1e-9)
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return 1000.0**power, _PREFIXES[power]


def quantity(value: float | None, unit: str = "") -> str:
    """Return a value to three significant digits, such as "12.5 mV"; or "-" for None."""
    if value is None:
        return "-"
    if not unit:
        return f"{value:.3g}"
    if abs(value) < 1e-9:
        return f"0 {unit}" if value == 0 else f"<1 n{unit}"
    value = float(f"{value:.3g}")
    if unit == "s" and value >= 1:  # nobody writes kiloseconds
        return f"{value:.6g} s"
    factor, letter = prefix(abs(value))
    return f"{value / factor:.6g} {letter}{unit}"


def counted(number: int, noun: str) -> str:
    """Return a count with its noun, such as "1 bus" or "1,200 steps"."""
    if number != 1:
        noun += "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}"


def percent(fraction: float | None) -> str:
    """Return a fraction as a percentage, or "-" for None."""
    return "-" if fraction is None else f"{100 * fraction:.1f} %"


def settling(node: Mapping[str, Any]) -> str:
    """Return the settling time of a bus's voltage, or the longer of a unit's error and current.

    A converter that rests at a limit keeps an error, so only its current can settle.
    """
    if node.get("error") is None:
        return "-"
    keys = SETTLING_KEYS[1:] if node.get("at_limit") else SETTLING_KEYS
    times = [node.get(key, 0.0) for key in keys]
    if None in times:
        return "ends in a ramp" if node.get("ends_in_ramp") else "not settled"
    return quantity(max(times), "s")


def peak_current(unit: Mapping[str, Any]) -> str:
    """Return a converter's peak current against its limit, or "-" for a node that has no peak."""
    peak = unit.get("peak_current")
    if not peak:
        return "-"
    current = quantity(peak["current"], "A")
    return current if peak["limit"] is None else f"{current} of {quantity(peak['limit'], 'A')}"


def coupling_words(scenario: "Scenario") -> tuple[str, str]:
    """Return what a table calls a unit's weighted degree, and its unit of measure."""
    return ("conductance of its lines", "S") if scenario.dgu else ("weight of its links", "")
