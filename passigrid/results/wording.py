"""Sentences and numbers that the terminal and the report share."""

import math
from typing import Any

from scenarios.errors import listed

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


def counted(number: int, noun: str) -> str:
    ending = "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending * (number != 1)}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.1f} %"


def settling(unit: dict[str, Any]) -> str:
    if unit.get("settling_time") is None:
        unsettled = "ends in a ramp" if unit.get("ends_in_ramp") else "not settled"
        return "-" if unit.get("error") is None else unsettled
    return quantity(unit["settling_time"], "s")


def standing(unit: dict[str, Any]) -> str:
    """A unit's verdict, and what became of it."""
    status = unit.get("verdict", {}).get("status", "no verdict")
    if unit["presence"] in ("present", "absent"):
        return "absent" if unit["presence"] == "absent" else status
    return f"{status}, {unit['presence']}"


def label(summary: dict[str, Any], unit: str) -> str:
    """A unit's id as it was typed."""
    return str(summary["units"][unit].get("label", unit))


def is_unstable(result: dict[str, Any]) -> bool:
    return result.get("stable") is False


def _judged(radius: float, result: dict[str, Any]) -> str:
    about = "about " * bool(result.get("spectral_radius_is_estimate"))
    return f"{about}{radius:.6f} ({'stable' if radius < 1 else 'NOT STABLE'})"


def _radius(result: dict[str, Any]) -> str:
    plant = "the real plant, linearised at its operating point"
    if not result["beyond_certificate"] and result.get("certificate") != "exact":
        plant = "the exact plant"
    text = f"Spectral radius of {plant}: {_judged(result['spectral_radius'], result)}."
    worst = result.get("least_stable_point")
    if worst and (result["beyond_certificate"] or is_unstable(result)):
        radius = _judged(worst["spectral_radius"], result)
        text += f" With the grid as step {worst['step']} leaves it: {radius}."
    return text


def instability(result: dict[str, Any], certified: bool) -> list[str]:
    """What must be said before all else, if the closed loop is unstable."""
    if not is_unstable(result):
        return []
    where = "" if result["spectral_radius"] >= 1 else " at one of its operating points"
    lines = [f"The closed loop is unstable{where}. {_radius(result)}"]
    if certified and result.get("certificate") != "exact":
        lines.append("The design model is certified, but the exact plant is not stable.")
    return lines + [result["advice"]] * bool(result.get("advice"))


def scope(result: dict[str, Any]) -> list[str]:
    """What the certificate is about and what it leaves out, from a design's or a run's `result`."""
    lines = [result["scope"]] if "scope" in result else []
    if result["beyond_certificate"]:
        lines.append(f"Outside the certificate: {', '.join(result['beyond_certificate'])}.")
    steps: dict[str, list[str]] = {}
    for point in result.get("points_out_of_range") or ():
        steps.setdefault(point["cause"], []).append(str(point["step"]))
    lines += [f"Out of range after step {listed(at, 3)}: {cause}." for cause, at in steps.items()]
    if result.get("spectral_radius") is not None and not is_unstable(result):
        lines.append(_radius(result))
    return lines


def _coverage(summary: dict[str, Any]) -> str:
    model = "real plant" if summary.get("certificate") == "exact" else "design model"
    if summary["common_lyapunov_function"]:
        return (
            f"The certificate covered the network throughout, with one Lyapunov function of the"
            f" {model}."
        )
    if summary["covered_at_end"] and model == "real plant" and summary["beyond_certificate"]:
        return "The units are certified, but this plant has physics that lies beyond that."
    if summary["covered_throughout"]:
        return (
            "The certificate covered each network of the run. A gain changed, so no common"
            " Lyapunov function is claimed."
        )
    if summary["covered_at_end"]:
        return "The certificate covers the final network, but did not cover the whole run."
    return "The certificate does not cover the final network."


def _excursions(summary: dict[str, Any]) -> str | None:
    times = summary.get("time_outside_certificate", {})
    if not times.get("total"):
        return None
    causes = {
        "clipping": "a duty cycle clipped",
        "current_limit": "a current at its limit",
        "low_voltage": "constant power at too low a voltage",
    }
    parts = [
        f"{quantity(times[key], 's')} with {text}" for key, text in causes.items() if times.get(key)
    ]
    return (
        f"The run left the covered range for {quantity(times['total'], 's')}: {', '.join(parts)}."
    )


def run_verdict(summary: dict[str, Any]) -> list[str]:
    """What is known of a run's stability. Bad news comes first."""
    lines = instability(summary, summary["covered_at_end"])
    if names := [label(summary, unit) for unit in summary.get("uncertified", ())]:
        lines.append(f"NOT CERTIFIED: unit {listed(names)} ran a gain as it was given.")
    if summary["lost"]:
        lost = [
            f"{label(summary, each['unit'])} at step {each['step']}" for each in summary["lost"]
        ]
        lines.append(f"Lost: agent {listed(lost)}.")
    if excursions := _excursions(summary):
        lines.append(excursions)
    # That the design model was covered would only mislead beside an unstable plant.
    if summary["steps"] and not (is_unstable(summary) and summary["covered_at_end"]):
        text = _coverage(summary)
        lines.append(
            f"Otherwise, t{text[1:]}" if excursions and summary["covered_throughout"] else text
        )
    return lines + scope(summary)


def coverage(summary: dict[str, Any]) -> list[str]:
    """The same for the plant server alone, which has no gains to find the radius from."""
    lines = run_verdict(summary)
    if summary["steps"] and (summary["beyond_certificate"] or summary["certificate"] != "exact"):
        unknown = "The real plant's stability is not known here: `passigrid report` checks it."
        return [unknown, *lines]
    return lines
