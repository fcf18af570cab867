"""A design's controllers in words: their kinds, their gains, and their loops in a PI's units."""

from collections.abc import Mapping, Sequence
from typing import Any

from passigrid.results.sentences.remarks import Result
from passigrid.results.sentences.unit_tables import Table, controller_name

_VOLTAGE_LOOP = "voltage loop"
_CURRENT_LOOP = "current loop"


def _numbers(row: Sequence[float], separator: str) -> str:
    return separator.join(f"{float(f'{number:.3g}'):g}" for number in row)


def _loop_cells(loops: Mapping[str, Any] | None) -> dict[str, str]:
    if not loops:
        return {}
    return {
        _VOLTAGE_LOOP: _numbers(loops["voltage"], ", "),
        _CURRENT_LOOP: _numbers(loops["current"], ", "),
    }


def _rows(name: str, unit: Mapping[str, Any]) -> list[dict[str, str]]:
    """Return a unit's cells by heading, and then those of any retuning that is certified."""
    own = unit.get("controller") or {}
    row = {"unit": name, "controller": controller_name(own) if own or unit["K"] else "-"}
    row |= _loop_cells(own if own.get("kind") == "pi" else unit.get("equivalent_pi"))
    if unit["K"]:
        row["gain K"] = "; ".join(_numbers(entries, " ") for entries in unit["K"])
    if not unit.get("retuning"):
        return [row]
    return [row, {"controller": "certified if retuned", **_loop_cells(unit["retuning"])}]


def controller_table(result: Result) -> Table:
    """Return a design's controllers. A column that no unit has is left out."""
    rows = [row for name, unit in result["units"].items() for row in _rows(name, unit)]
    headings = "unit", "controller", _VOLTAGE_LOOP, _CURRENT_LOOP, "gain K"
    header = [heading for heading in headings if any(heading in row for row in rows)]
    return Table(header, [[row.get(heading, "") for heading in header] for row in rows])


def controller_note(result: Result) -> str:
    """Return the sentences that explain the loops in that table; or nothing if it has none."""
    if _VOLTAGE_LOOP not in controller_table(result).header:
        return ""
    note = "Each loop is kp, ki: A/V and A/(V s) for the voltage, 1/A and 1/(A s) for the current."
    if any(unit.get("equivalent_pi") for unit in result["units"].values()):
        note += (
            "\nFor state feedback they are its equivalent at low frequency, without its"
            " compensation of the delay."
        )
    return note
