"""The table of a design's or a run's units, as the terminal and a notebook show it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from passigrid.results.sentences.margins import MARGIN_COLUMNS, margin_cells
from passigrid.results.sentences.quantities import peak_current, percent, quantity, settling
from passigrid.results.sentences.remarks import Result, is_run
from passigrid.results.view.status import UnitStatus
from scenarios.schema import Scenario

_KINDS = {"pi": "PI", "linear": "linear system", "recorded": "recorded inputs"}
_AT_LIMIT = {
    "current": "at its current limit",
    "power": "at its available power",
    "duty": "at its duty limit",
    "blocked": "blocked",
}


class Table(NamedTuple):
    """A table of words."""

    header: list[str]
    rows: list[list[str]]


def controller_name(own: Mapping[str, Any] | None) -> str:
    """Return what to call a unit's controller, given its key "controller" if it has one."""
    if not own:
        return "state feedback"
    return str(own.get("name") or _KINDS.get(own["kind"], own["kind"]))


def limit_suffix(unit: Mapping[str, Any]) -> str:
    """Return what follows the status of a unit that rests at a limit, or nothing."""
    return f", {_AT_LIMIT[unit['at_limit']]}" if unit.get("at_limit") else ""


def _design_row(scenario: Scenario, name: str, unit: Mapping[str, Any]) -> dict[str, str]:
    cells = margin_cells(None if unit.get("at_limit") else unit["margins"], scenario.sample_time)
    status = unit["status"] + limit_suffix(unit)
    row = {"unit": name, "status": status, **dict(zip(MARGIN_COLUMNS, cells, strict=True))}
    if not scenario.dgu:
        del row["duty noise"]
    return row


def _design_rows(design: Result, scenario: Scenario) -> list[dict[str, str]]:
    """Return each unit's margins, and where they were measured unless that is the network."""
    units = design["units"]
    rows = [_design_row(scenario, name, unit) for name, unit in units.items()]
    places = [None if unit["at_limit"] else unit["margins_measured_in"] for unit in units.values()]
    if set(places) - {None, "network"}:
        for row, place in zip(rows, places, strict=True):
            row["measured in its"] = "worst-case loads" if place == "own trials" else place or "-"
    return rows


def _run_row(scenario: Scenario, key: str, node: Mapping[str, Any]) -> dict[str, str]:
    """Return the cells of a unit or a load bus, by heading."""
    is_bus = "presence" not in node
    error_unit = scenario.kind.error_unit
    status = "bus" if is_bus else UnitStatus.of(node).words + limit_suffix(node)
    row = {"unit": scenario.label(key), "status": status}
    if own := node.get("controller"):
        row["unit"] += f" ({controller_name(own)})"
    if scenario.dgu:
        voltage = node["final_voltage"] if is_bus else node["final_state"][0]
        row["final voltage"] = f"{voltage:.4f} V"
        row["current"] = quantity(node.get("current"), "A")
        row["peak current"] = peak_current(node)
        row["share"] = percent(node.get("current_share"))
    if scenario.channel:
        row["I / rating"] = quantity(node.get("share_of_rating"))
        row["correction"] = quantity(node.get("correction"), error_unit)
    row["error"] = quantity(None if node.get("at_limit") else node["error"], error_unit)
    row["settling time"] = settling(node)
    return row


def unit_table(result: Result, scenario: Scenario) -> Table:
    """Return a design's margins, or a run's responses. It is empty if those were not measured."""
    rows = []
    if not is_run(result):
        rows = _design_rows(result, scenario)
    elif "buses" in result:
        nodes = [*result["units"].items(), *result["buses"].items()]
        rows = [_run_row(scenario, key, node) for key, node in nodes]
    return Table(list(rows[0]) if rows else [], [list(row.values()) for row in rows])
