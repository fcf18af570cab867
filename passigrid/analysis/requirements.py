"""Checks a scenario's [require] table. A design, a run and the studies all do so here.

Each requirement becomes one row. It is met, not met, or None if it could not be checked.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

from coordinator.verdict import TABLE, Finding, finding, first_verdict, ranked
from passigrid.analysis.extremes import Extremes, Figure
from passigrid.support.text import place_of
from scenarios.moments import elapsed
from scenarios.schema import Requirements, Scenario

_ROUNDING = 1e-9  # a value may pass its bound by this share of it
_IS_LOWER_BOUND = {
    "lowest_voltage": True,
    "highest_voltage": False,
    "recovery": False,
    "phase_margin": True,
}


class Row(TypedDict):
    """One requirement, with the value that comes nearest to breaking it, and its place."""

    name: str
    required: float | None  # None for a share of the nominal voltage of a bus that is not known
    value: float | None
    symbol: str
    met: bool | None
    at: str | None
    step: int | None
    time: float | None
    when: str | None
    text: str


def _slack(name: str, required: float, value: float) -> float:
    """Return how far a value is on the right side of its bound, as a share of that bound."""
    distance = (value - required) / (abs(required) or 1.0)
    return distance if _IS_LOWER_BOUND[name] else -distance


def _row(
    name: str, required: float | None, value: float | None, symbol: str, figure: Figure, text: str
) -> Row:
    met = None
    if required is not None and value is not None:
        met = _slack(name, required, value) >= -_ROUNDING
    return Row(
        name=name,
        required=required,
        value=value,
        symbol=symbol,
        met=met,
        at=place_of(figure) if figure else None,
        step=figure.get("step"),
        time=figure.get("time"),
        when=figure.get("when"),
        text=text,
    )


def _voltage_row(require: Requirements, end: int, sources: Sequence[Extremes]) -> Row:
    """Check the window's lower `end` 0, or its upper end 1."""
    assert require.voltage
    side, demand = (("lowest", "at least"), ("highest", "at most"))[end]
    name, written = f"{side}_voltage", require.voltage[end]
    is_share = isinstance(written, str)
    rows = []
    for extremes in sources:
        if figure := extremes.voltage(f"{side}_share" if is_share else name):
            V = figure["voltage"]
            bound = float(require.voltage_window(figure["nominal"])[end])
            text = (
                f"the voltage of {place_of(figure)} reaches {V:.5g} V;"
                f" {demand} {bound:.5g} V is required"
            )
            rows.append(_row(name, bound, V, "V", figure, text))
    if rows:
        return min(rows, key=_severity)
    required = None if isinstance(written, str) else written
    return _row(name, required, None, "V", {}, f"the {side} voltage is not known")


def _recovery_row(required: float, recovery: Figure | None, has_events: bool) -> Row:
    if recovery is None:
        if has_events:
            return _row("recovery", required, None, "s", {}, "the recovery time is not known")
        row = _row("recovery", required, None, "s", {}, "there is no event to recover from")
        row["met"] = True
        return row

    bus = place_of(recovery)
    duration, at_least = recovery["duration"], recovery["at_least"]
    is_late = _slack("recovery", required, at_least) < -_ROUNDING
    demand = f"at most {elapsed(required)} is required"
    if recovery.get("collapses"):
        text, is_late = f"{bus} never recovers, since the grid collapses; {demand}", True
    elif duration is None:
        text = f"{bus} has not recovered when the run ends, {elapsed(at_least)} later; {demand}"
    elif duration > at_least:
        text = (
            f"{bus} takes {elapsed(duration)} to recover, with further events in that time;"
            f" {demand}"
        )
    else:
        text = f"{bus} takes {elapsed(duration)} to recover; {demand}"
    row = _row("recovery", required, duration, "s", recovery, text)
    if not row["met"]:  # unless one event alone took too long, the run does not tell
        row["met"] = False if is_late else None
    return row


def _phase_margin_row(required: float, margin: Figure | None) -> Row:
    if margin is None:
        return _row("phase_margin", required, None, "°", {}, "the phase margin is not known")
    text = (
        f"unit {place_of(margin)} has a phase margin of {margin['phase']:.1f}"
        f" degrees; at least {required:g} are required"
    )
    row = _row("phase_margin", required, margin["phase"], "°", margin, text)
    if row["met"] and margin.get("is_estimate"):
        row["met"] = None
        row["text"] += ", but in so large a network only the thinnest units are measured"
    return row


def check(
    scenario: Scenario,
    *voltages: Extremes,
    recovery: Figure | None = None,
    phase_margin: Figure | None = None,
    has_events: bool = True,
    complete: bool = True,
) -> list[Row]:
    """Return a row for each of the scenario's requirements.

    The window must hold for all the `voltages`. Figures that are not `complete`, such as those of
    a run that was cut short, can break a requirement on the response, but cannot meet it.
    """
    require = scenario.require or Requirements()
    rows = []
    if require.voltage:
        rows += [_voltage_row(require, end, voltages) for end in (0, 1)]
    if require.recovery:
        rows.append(_recovery_row(require.recovery, recovery, has_events))
    for row in rows:
        if row["met"] and not complete:
            row["met"] = None
            row["text"] += ", but the whole response is not known"
    if require.phase_margin:
        rows.append(_phase_margin_row(require.phase_margin, phase_margin))
    return rows


def _severity(row: Row) -> tuple[int, float]:
    """Return a key that sorts the rows of one requirement, the worst first."""
    rank = [False, None, True].index(row["met"])
    if row["value"] is None or row["required"] is None:
        return rank, float("inf" if row["met"] else "-inf")
    return rank, _slack(row["name"], row["required"], row["value"])


def worst(results: Iterable[Sequence[Row]]) -> list[Row]:
    """Return the worst row of each requirement, from the rows of several results."""
    rows = [row for result in results for row in result]
    by_name = ([row for row in rows if row["name"] == name] for name in _IS_LOWER_BOUND)
    return [min(alike, key=_severity) for alike in by_name if alike]


def findings(rows: Iterable[Row]) -> list[Finding]:
    """Return a finding for each requirement that is not met, or could not be checked."""
    return [
        finding("unchecked" if row["met"] is None else "unmet", row["text"], row["step"])
        for row in rows
        if not row["met"]
    ]


def with_requirements(result: Mapping[str, Any], rows: list[Row]) -> dict[str, Any]:
    """Return a judged result with these rows and their verdict. They leave "stable" as it is."""
    more = findings(rows)
    if TABLE[result["verdict"]].refutes or result["verdict"] == "infeasible":  # and that is why
        more = [found for found in more if found["verdict"] != "unchecked"]
    return {
        **result,
        "requirements": rows,
        "findings": ranked([*result["findings"], *more]),
        "verdict": first_verdict([result["verdict"], *(found["verdict"] for found in more)]),
    }
