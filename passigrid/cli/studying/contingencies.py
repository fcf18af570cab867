"""The command `study contingencies`."""

from functools import partial
from typing import Annotated

import typer

from passigrid.cli import options
from passigrid.cli.studying.command import (
    Row,
    Rows,
    Save,
    StudyCommand,
    StudyResult,
    require_design,
    show_requirements,
    stoppable,
)
from passigrid.cli.terminal import print_json, say, table
from passigrid.errors import UsageError
from passigrid.results.sentences.quantities import counted, quantity
from scenarios.errors import listed

_MOST_CASES = 40  # in the terminal
_SURVIVAL = {True: "yes", False: "NO", None: "UNCHECKED"}
_HEADER = (
    "lost",
    "survives",
    "verdict",
    "lowest voltage",
    "highest voltage",
    "peak current (of limit)",
    "recovery",
    "covered",
)


def _volts(row: Row, key: str, place: str) -> str:
    return f"{row[key]:.4g} V at {row[place]}" if row[place] else "-"


def _figure_cells(row: Row) -> list[str]:
    """Return a case's lowest and highest voltage and its peak current, each with its place."""
    current = "-"
    if row["highest_at"]:
        share = f" ({row['share_of_limit']:.0%})" if row["share_of_limit"] else ""
        current = f"{quantity(row['highest_current'], 'A')}{share} at {row['highest_at']}"
    return [
        _volts(row, "lowest_voltage", "lowest_at"),
        _volts(row, "highest_voltage", "highest_voltage_at"),
        current,
    ]


def _case_cells(row: Row) -> list[str]:
    return [
        row["case"],
        _SURVIVAL[row["survives"]],
        row["verdict"],
        *_figure_cells(row),
        quantity(row["recovery_time"], "s"),
        "yes" if row["covered"] else "no",
    ]


def _at_extreme(result: StudyResult, row: Row) -> str:
    """Return a phrase on a row's extreme, unless the scenario has only one."""
    return f", at the {row['extreme']}" if len(result["extremes"]) > 1 else ""


def _remark(result: StudyResult, row: Row) -> str | None:
    lost = f"Without {row['case']}"
    if row["cause"]:
        doubt = "not checked: " if row["survives"] is None else ""
        return f"{lost}{_at_extreme(result, row)}: {doubt}{row['cause']}."
    if row["dark"]:  # the released key for the buses that are de-energised
        return f"{lost}: {listed(row['dark'])} is de-energised, but has no load."
    return None


def _show_cases(result: StudyResult) -> None:
    rows = result["rows"]
    shown = rows[:_MOST_CASES]
    table(_HEADER, map(_case_cells, shown), most=len(shown))
    if len(rows) > len(shown):
        say(f"and {len(rows) - len(shown):,} milder cases.")
    say()
    for remark in filter(None, (_remark(result, row) for row in shown)):
        say(remark)


def _show_survival(result: StudyResult) -> None:
    intact, rows = result["intact"], result["rows"]
    worst = rows[0]
    if intact["survives"] is False:
        say(f"The grid fails even with no loss{_at_extreme(result, intact)}: {intact['cause']}.")
        worst = intact
    else:
        low, high, current = _figure_cells(intact)
        say(f"With no loss, the voltage is from {low} to {high}, and the current up to {current}.")
    show_requirements(result["requirements"], partial(_place_of, result))

    outcomes = [row["survives"] for row in rows]
    unchecked = f"; {outcomes.count(None):,} could not be checked" if None in outcomes else ""
    say(
        f"The grid survives {outcomes.count(True):,} of {counted(len(rows), 'case')},"
        f" with on_loss = {result['on_loss']}{unchecked}."
    )
    moments = [f"the {one['extreme']}, as at {one['when']}" for one in result["extremes"]]
    if len(moments) > 1 or result["extremes"][0]["step"] >= 0:
        say(f"Each was tried at {'; '.join(moments)}.")
    if result["untried"]:
        say(f"Not tried: {'; '.join(result['untried'])}.")
    if result["status"] == "uncertified":
        say("NOT CERTIFIED: these results hold for the runs that were made, and for no others.")
    say(f"To get one as a scenario, add: --case {worst['case']} > case.json")


def _place_of(result: StudyResult, requirement: Row) -> str:
    case = requirement["case"]
    lost = "with no loss" if case == "intact" else f"without {case}"
    return lost + _at_extreme(result, requirement)


def _flat_rows(result: StudyResult) -> Rows:
    nested = "trials", "requirements"
    return [{key: row[key] for key in row if key not in nested} for row in result["rows"]]


def contingencies(
    scenario: options.ScenarioName,
    as_json: options.Json = False,
    out: Save = None,
    case: Annotated[
        str | None, typer.Option(metavar="NAME", help="Print only this case, as a scenario.")
    ] = None,
    extreme: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help='With --case: "most load" or another; by default the worst.'
        ),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=10, help="The steps after the loss.")] = None,
    fast: Annotated[
        bool | None, typer.Option(help="Use compiled code; by default, where that pays.")
    ] = None,
    allow_uncertified: options.AllowUncertified = False,
    on_loss: options.OnLoss = None,
    certificate: options.Certificate = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Whether the grid survives the loss of any one converter, line or channel."""
    if extreme is not None and case is None:
        raise UsageError("--extreme needs --case")
    if case is not None and out:
        raise UsageError("--case prints a scenario, and saves nothing under --out")
    loaded = options.load(scenario, on_loss=on_loss, certificate=certificate)
    options.require_briefable(loaded)
    if case is not None:
        from passigrid import studies
        from passigrid.networks import Network

        with stoppable():
            network = studies.contingency(Network(loaded), case, extreme=extreme, steps=steps)
        print_json(network.to_dict())
        return
    study = StudyCommand("contingencies", _flat_rows, _show_cases)
    arguments = {"steps": steps, "fast": fast, "allow_uncertified": allow_uncertified}
    result = study.run(loaded, as_json, out, scheduler, **arguments)
    require_design(result, allow_uncertified)
    if not as_json:
        _show_survival(result)
    if result["survives"] is False:
        raise typer.Exit(1)
