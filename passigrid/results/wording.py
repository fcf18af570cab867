"""Sentences and numbers that the terminal and the report share."""

import math
from typing import Any

from coordinator.verdict import TABLE

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k"}
MOST_LINES = 4  # of one sort
EXCURSIONS = {
    "clipping": "a duty cycle that is clipped",
    "current_limit": "a current at its limit",
    "low_voltage": "constant power at too low a voltage",
}
SETTLING_KEYS = "settling_time", "current_settling_time"


def prefix(size: float) -> tuple[float, str]:
    """The power of a thousand that suits `size`, and its letter."""
    power = min(max(math.floor(math.log10(size) / 3 + 1e-9), -3), 1) if size > 0 else 0
    return 1000.0**power, _PREFIXES[power]


def quantity(value: float | None, unit: str = "") -> str:
    if value is None:
        return "-"
    if not unit:
        return f"{value:.3g}"
    if abs(value) < 1e-9:
        return f"0 {unit}" if value == 0 else f"<1 n{unit}"
    value = float(f"{value:.3g}")
    factor, letter = prefix(abs(value)) if unit != "s" or value < 1 else (1.0, "")
    return f"{value / factor:.6g} {letter}{unit}"


def counted(number: int, noun: str) -> str:
    ending = "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending * (number != 1)}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.1f} %"


def settling(node: dict[str, Any]) -> str:
    """Of a bus's voltage, or of a unit's error and its current."""
    times = [node.get(key, 0.0) for key in SETTLING_KEYS]
    if node.get("error") is None:
        return "-"
    if None in times:
        return "ends in a ramp" if node.get("ends_in_ramp") else "not settled"
    return quantity(max(times), "s")


def standing(unit: dict[str, Any]) -> str:
    """A unit's verdict, and what became of it."""
    status = unit.get("verdict", {}).get("status", "no verdict")
    if unit["presence"] in ("present", "absent"):
        return "absent" if unit["presence"] == "absent" else status
    return f"{status}, {unit['presence']}"


def label(summary: dict[str, Any], unit: str) -> str:
    """A unit's id as it was typed."""
    return str(summary["units"][unit].get("label", unit))


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def verdict(result: dict[str, Any]) -> list[str]:
    """Of a design or a run: the word and its meaning, and then the findings that it rests on."""
    lines = [f"Verdict: {result['verdict']}. {TABLE[result['verdict']].meaning}"]
    for found in result["findings"][:MOST_LINES]:
        at = "" if found["step"] is None else f"at step {found['step']}, "
        lines.append(sentence(at + found["text"]))
    certified = result.get("certified") or result.get("covered_at_end")
    if result["verdict"] == "unstable" and certified and result.get("certificate") != "exact":
        lines.append("The design model is certified, but the exact plant is not stable.")
    if result["verdict"] == "unstable" and result.get("advice"):
        lines.append(result["advice"])
    return lines


def scope(result: dict[str, Any]) -> list[str]:
    """What the certificate is about, if that is not the real plant, and what it leaves out."""
    lines = [result["scope"]] if "scope" in result and result.get("certificate") != "exact" else []
    if result["beyond_certificate"]:
        lines.append(f"Outside the certificate: {', '.join(result['beyond_certificate'])}.")
    return lines
