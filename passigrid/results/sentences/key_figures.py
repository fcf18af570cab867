"""The figures that an engineer signs for, each with its place and with what is required of it.

A `result` is the JSON of a design, or the summary of a run.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from passigrid.results.sentences.margins import phase_margin
from passigrid.results.sentences.quantities import percent, quantity
from passigrid.results.sentences.unit_tables import Table
from passigrid.support.text import place_of

Figure = Mapping[str, Any]
_OUTCOMES = {True: "met", False: "NOT MET", None: "NOT CHECKED"}


class KeyFigure(NamedTuple):
    """One row of the table that follows the verdict."""

    title: str
    value: str
    place: str
    required: str = ""  # with whether that is met
    is_alarming: bool = False


def _place(node: str, when: str | None, preposition: str = "at") -> str:
    return f"{node}, {preposition} {when}" if when else node


def _volts(value: float) -> str:
    return f"{value:.5g} V"


def _voltage(figure: Figure) -> tuple[str, str]:
    value = _volts(figure["voltage"])
    if figure.get("share") is not None:
        value += f" ({percent(figure['share'])})"
    return value, _place(place_of(figure), figure.get("when"))


def _current(figure: Figure) -> tuple[str, str]:
    limit = "with no limit" if figure["limit"] is None else f"of {quantity(figure['limit'], 'A')}"
    value = f"{quantity(figure['current'], 'A')} {limit}"
    return value, _place(place_of(figure), figure["when"])


def _recovery(figure: Figure) -> tuple[str, str]:
    if figure["duration"] == 0:
        return "0 s", "no bus strays 1 % from where it settles"
    value = quantity(figure["duration"], "s")
    if figure["duration"] is None:
        value = f"over {quantity(figure['at_least'], 's')}"
    return value, _place(place_of(figure), figure["when"], "after the event at")


def _phase(figure: Figure) -> tuple[str, str]:
    if not figure["phase"]:
        return "none", _place("the network is unstable", figure["when"])
    return phase_margin(figure["phase"]), _place(place_of(figure), figure["when"])


class _Row(NamedTuple):
    title: str
    words: Callable[[Figure], tuple[str, str]]  # returns a figure's value and its place
    key: str  # of the number that a requirement is about
    bound: str = ""


_ROWS = {
    "lowest_voltage": _Row("Lowest voltage", _voltage, "voltage", "at least"),
    "highest_voltage": _Row("Highest voltage", _voltage, "voltage", "at most"),
    "peak_current": _Row("Peak current", _current, "current"),
    "recovery": _Row("Recovery", _recovery, "duration", "at most"),
    "phase_margin": _Row("Phase margin", _phase, "phase", "at least"),
}


def _amount(value: float, symbol: str) -> str:
    if symbol == "°":
        return f"{value:.4g}°"
    return _volts(value) if symbol == "V" else quantity(value, symbol)


def _is_beyond_limit(figure: Figure) -> bool:
    return (figure.get("share_of_limit") or 0.0) > 1.005  # which is more than rounds to the limit


def _key_figure(row: _Row, figure: Figure | None, requirement: Figure | None) -> KeyFigure:
    value, place = row.words(figure) if figure else ("-", "")
    if not requirement:
        return KeyFigure(row.title, value, place, is_alarming=_is_beyond_limit(figure or {}))
    worst, symbol = requirement["value"], requirement["symbol"]
    is_same = figure and (figure[row.key] is None or figure[row.key] == worst)
    if worst is not None and not is_same:  # another bus is nearer to its own bound
        value, place = _amount(worst, symbol), _place(requirement["at"], requirement["when"])
    outcome = _OUTCOMES[requirement["met"]]
    if requirement["required"] is not None:
        outcome = f"{row.bound} {_amount(requirement['required'], symbol)}: {outcome}"
    return KeyFigure(row.title, value, place, outcome, is_alarming=not requirement["met"])


def key_figures(result: Mapping[str, Any]) -> list[KeyFigure]:
    """Return the voltage range, the peak current, the recovery and the phase margin, if known."""
    requirements = {row["name"]: row for row in result.get("requirements") or ()}
    return [
        _key_figure(row, result.get(name), requirements.get(name))
        for name, row in _ROWS.items()
        if result.get(name) or name in requirements
    ]


def key_figure_rows(result: Mapping[str, Any]) -> Table:
    """Return the key figures as a plain table. Its last column needs requirements."""
    columns = 4 if result.get("requirements") else 3
    rows = [[row.title.lower(), row.value, row.place, row.required] for row in key_figures(result)]
    return Table(["figure", "value", "where", "required"][:columns], [r[:columns] for r in rows])


def key_figure_note(result: Mapping[str, Any]) -> str:
    """Return the sentences that say where the key figures come from; or nothing."""
    notes = []
    if result.get("lowest_voltage") and result.get("simulated") is False:
        notes.append(
            "The scenario was not simulated, so voltages and currents are those at equilibrium."
        )
    if (result.get("peak_current") or {}).get("limit") and len(result["units"]) > 1:
        notes.append("The peak current is the one that comes nearest to its limit.")
    if result.get("phase_margin"):
        notes.append("The phase margin is disk-based, and the least of any unit in the network.")
    return "\n".join(notes)
