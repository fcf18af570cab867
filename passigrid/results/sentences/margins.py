"""Stability margins and modes in words. The functions take what the JSON of a result holds."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from passigrid.results.sentences.quantities import quantity
from scenarios.errors import listed

MARGIN_COLUMNS = ("phase margin", "gain margin", "delay margin", "duty noise")


def phase_margin(degrees: float) -> str:
    """Return a phase margin, rounded down, since a margin is a claim."""
    return f"{math.floor(10 * degrees) / 10:.1f}°"


def margin_cells(margins: Mapping[str, Any] | None, sample_time: float) -> list[str]:
    """Return a table's cells for one unit's margins, in the order of MARGIN_COLUMNS."""
    if not margins:
        return ["-", "-", "-", "-"]
    if margins["disk"] == 0:
        return ["none", "none", "none", "-"]
    gain, delay, noise = margins["gain"], margins["delay"], margins["duty_noise"]
    return [
        phase_margin(margins["phase"]),
        "any" if gain is None else f"{gain:.3g}",
        "any" if delay is None else quantity(delay * sample_time, "s"),
        "-" if noise is None else f"{100 * noise:.2g} %",
    ]


def _describe_mode(mode: Mapping[str, Any]) -> str:
    seconds = mode["time_constant"]
    if seconds is None:
        text = "no decay"
    elif seconds < 0:
        text = f"GROWS with time constant {quantity(-seconds, 's')}"
    else:
        text = f"time constant {quantity(seconds, 's')}"
    if mode["frequency"]:
        text += f", {quantity(mode['frequency'], 'Hz')}, damping {mode['damping']:.2g}"
    return f"{text}, mostly at {listed(mode['units'])}"


def mode_lines(result: Mapping[str, Any], when: str) -> list[str]:
    """Return sentences on the slowest and the least damped mode. `when` follows the word "mode"."""
    modes = result.get("modes")
    if not modes:
        return []
    if modes["is_estimate"]:
        when += " (an estimate)"
    slowest, least_damped = modes["slowest"], modes["least_damped"]
    if not least_damped["frequency"]:  # no mode oscillates
        titled = {"Slowest": slowest}
    elif slowest == least_damped:
        titled = {"Slowest and least damped": slowest}
    else:
        titled = {"Slowest": slowest, "Least damped": least_damped}
    return [f"{title} mode{when}: {_describe_mode(mode)}." for title, mode in titled.items()]


def _broken(assumptions: Iterable[Mapping[str, Any]]) -> list[str]:
    return [assumption["text"] for assumption in assumptions if not assumption["holds"]]


def proved_margin_lines(result: Mapping[str, Any], when: str) -> list[str]:
    """Return the sentence on the proved margin, or on why none is given.

    `when` names its operating point. Beside a verdict that denies stability it would mislead.
    """
    if result.get("stable") is False:
        return []
    if margin := result.get("proved_margin"):
        factor = math.floor(100 * margin["gain"]) / 100
        return [
            f"Proved{when}: the network stays stable if all loops at once are off by"
            f" {phase_margin(margin['phase'])} of phase, or by a gain factor of {factor:.2f}."
        ]
    if broken := _broken(result.get("proved_margin_assumptions", ())):
        return [f"No margin is proved for all loops at once: that assumes {'; '.join(broken)}."]
    return []


def tolerance_lines(result: Mapping[str, Any]) -> list[str]:
    """Return the sentence on why a tolerance that every gain passes is not claimed of the grid."""
    assumptions = result.get("tolerance_assumptions")
    if not (assumptions and assumptions[0]["holds"] and (broken := _broken(assumptions))):
        return []
    return [
        "Each gain passes its whole tolerance, but for the grid that is not proved:"
        f" it assumes {'; '.join(broken)}."
    ]
