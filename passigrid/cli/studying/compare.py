"""The command `study compare`."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import typer

from coordinator.verdict import exit_status
from passigrid.cli import options
from passigrid.cli.studying.command import Row, Rows, Save, StudyCommand, StudyResult
from passigrid.cli.terminal import say, table
from passigrid.errors import UsageError
from passigrid.results.sentences.quantities import quantity
from passigrid.support.text import place_of

_UNIT_HEADER = "unit", "controller", "voltage loop kp, ki", "current loop kp, ki", "status"
_GAINS = "voltage_kp", "voltage_ki", "current_kp", "current_ki"


def _swing(figure: Mapping[str, Any] | None) -> str:
    if figure is None:
        return "-"
    if figure["share"] < 1e-5:
        return "none"
    bus = place_of(figure)
    return f"{quantity(figure['voltage'], 'V')} ({100 * figure['share']:.2f} %) at {bus}"


def _column(row: Row) -> dict[str, str]:
    """Return the cells of one set of controllers, by the title of their line."""
    from passigrid.results.sentences.key_figures import key_figures

    cells = {
        "verdict": row["verdict"],
        "certified": "yes" if row["certified"] else "NO",
        "dip": _swing(row["dip"]),
        "overshoot": _swing(row["overshoot"]),
    }
    for figure in key_figures(row):
        required = f"; {figure.required}" if figure.required else ""
        cells[figure.title.lower()] = figure.value + required
    return cells


def _loops(unit: Row) -> tuple[str, Mapping[str, Any] | None]:
    """Return what a unit's controller is, and its gains as those of a cascaded PI."""
    controller = unit["controller"]
    if controller is None:
        return "state feedback", unit["equivalent_pi"]
    if controller["kind"] == "pi":
        return "PI", controller
    return controller.get("name", controller["kind"]), None


def _unit_cells(name: str, side: str, unit: Row, sample_time: float) -> list[str]:
    from passigrid.results.sentences.margins import margin_cells

    kind, loops = _loops(unit)
    gains = [
        ", ".join(f"{float(f'{gain:.3g}'):g}" for gain in loops[loop]) if loops else "-"
        for loop in ("voltage", "current")
    ]
    margins = margin_cells(unit["margins"], sample_time)
    return [name, f"{side}: {kind}", *gains, unit["status"], *margins]


def _show(sample_time: float, result: StudyResult) -> None:
    from passigrid.results.sentences.margins import MARGIN_COLUMNS

    rows = result["rows"]
    columns = [_column(row) for row in rows]
    titles = dict.fromkeys(title for column in reversed(columns) for title in column)
    lines = [[title, *(column.get(title, "-") for column in columns)] for title in titles]
    table(["", *(row["controllers"] for row in rows)], lines, left=3)
    say()
    units = [
        _unit_cells(name, row["controllers"], row["units"][name], sample_time)
        for name in rows[0]["units"]
        for row in rows
    ]
    table([*_UNIT_HEADER, *MARGIN_COLUMNS], units, left=5)
    say(
        "\nGains are in A/V and A/(V s), and in 1/A and 1/(A s). State feedback is given as it acts"
        " at low\nfrequency: a PI with those gains lacks its compensation of the delay."
    )
    for row in rows:
        side = row["controllers"].capitalize()
        for name, unit in row["units"].items():
            if unit["status"] != "certified":
                say(f"{side}, unit {name}: {unit['explanation']}.")
        for found in row["findings"]:
            if exit_status(found["verdict"], ran=True) or found["verdict"] == "unchecked":
                say(f"{side}, {found['verdict']}: {found['text']}.")
        for warning in row["warnings"]:
            say(f"{side}: {warning}")
    if len(rows) == 1:
        say("To compare, give a DGU a `controller`, or use --controller or --gains.")
    if not rows[-1]["recovery"] and rows[-1]["dip"]:
        say("The scenario has no event, so there is no response to compare.")


def _flat_rows(result: StudyResult) -> Rows:
    """Return a line for each unit under each set of controllers, with that set's figures."""
    numbers = {
        "dip": "voltage",
        "overshoot": "voltage",
        "lowest_voltage": "voltage",
        "highest_voltage": "voltage",
        "peak_current": "current",
        "recovery": "duration",
    }
    margins = {
        "phase_margin": "phase",
        "gain_margin": "gain",
        "delay_margin": "delay",
        "duty_noise": "duty_noise",
    }
    lines = []
    for row in result["rows"]:
        figures = {name: (row[name] or {}).get(key) for name, key in numbers.items()}
        for name, unit in row["units"].items():
            kind, loops = _loops(unit)
            gains = [*loops["voltage"], *loops["current"]] if loops else [None] * len(_GAINS)
            lines.append(
                {key: row[key] for key in ("controllers", "verdict", "certified")}
                | figures
                | {"unit": name, "controller": kind, "status": unit["status"]}
                | dict(zip(_GAINS, gains, strict=True))
                | {title: (unit["margins"] or {}).get(key) for title, key in margins.items()}
            )
    return lines


def compare(
    scenario: options.ScenarioName,
    as_json: options.Json = False,
    out: Save = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(metavar="ID=MODULE:CLASS", help="A Python controller for this unit."),
    ] = None,
    gains: options.Gains = None,
    steps: options.Steps = None,
) -> None:
    """The scenario's own controllers beside the default design, on the same events."""
    loaded = options.load(scenario, steps=steps)
    options.require_briefable(loaded)
    _, overrides = options.read_controllers(loaded, controller or [])
    own = {
        "controllers": {id: given.controller.instance for id, given in overrides.items()},
        "gains": {id: given.K for id, given in options.read_gains(loaded, gains).items()},
    }
    if both := sorted(own["controllers"].keys() & own["gains"].keys()):
        raise UsageError(f"unit {loaded.label(both[0])} has both --controller and --gains")
    is_large = len(loaded.units) >= options.MANY_UNITS
    study = StudyCommand("compare", _flat_rows, partial(_show, loaded.sample_time), is_large)
    result = study.run(loaded, as_json, out, None, **own)
    raise typer.Exit(exit_status(result["verdict"], ran=True))
