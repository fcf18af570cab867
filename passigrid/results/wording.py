"""Sentences and numbers that the terminal and the report share."""

import math
from typing import Any

_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k"}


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


def settling(unit: dict[str, Any]) -> str:
    if unit.get("settling_time") is None:
        return "-" if unit.get("error") is None else "not settled"
    return quantity(unit["settling_time"], "s")


def standing(unit: dict[str, Any]) -> str:
    """A unit's verdict, and what became of it."""
    status = unit.get("verdict", {}).get("status", "no verdict")
    if unit["presence"] in ("present", "absent"):
        return "absent" if unit["presence"] == "absent" else status
    return f"{status}, {unit['presence']}"


def stability(result: dict[str, Any], certified: bool) -> list[str]:
    """What is known of the real plant, from a design's or a run's `result`."""
    lines, radius, beyond = [], result.get("spectral_radius"), result["beyond_certificate"]
    if beyond:
        lines.append(f"Outside the certificate: {', '.join(beyond)}.")
    if radius is not None:
        plant = "the real plant, linearised at its operating point" if beyond else "the exact plant"
        about = "about " * bool(result.get("spectral_radius_is_estimate"))
        verdict = "stable" if radius < 1 else "NOT STABLE"
        lines.append(f"Spectral radius of {plant}: {about}{radius:.6f} ({verdict}).")
        if radius >= 1 and certified:
            cure = "" if beyond else " A shorter sample time brings the two closer."
            lines.append(f"The design model is certified, but the exact plant is not stable.{cure}")
    return lines


def coverage(summary: dict[str, Any]) -> list[str]:
    """What the certificates say about this run."""
    if not summary["steps"]:
        return []
    lines = []
    if summary["lost"]:
        lost = [f"{each['unit']} at step {each['step']}" for each in summary["lost"]]
        more = f" and {len(lost) - 10} more" * (len(lost) > 10)
        lines.append(f"Lost: agent {', '.join(lost[:10])}{more}.")
    if summary["common_lyapunov_function"]:
        lines.append(
            "The certificate covered the network throughout, with one Lyapunov function of the"
            " design model."
        )
    elif summary["covered_throughout"]:
        lines.append(
            "The certificate covered each network of the run. A gain changed, so no common"
            " Lyapunov function is claimed."
        )
    elif summary["covered_at_end"]:
        lines.append("The certificate covers the final network, but did not cover the whole run.")
    else:
        lines.append("The certificate does not cover the final network.")
    return lines
