"""The command `study contingencies`."""

from typing import Annotated, Any

import typer

from passigrid.cli import options
from passigrid.cli.studying.command import Save, StudyCommand, StudyResult, require_certified
from passigrid.cli.terminal import print_json, say, table
from passigrid.results.sentences.quantities import counted, quantity

_MOST_CASES = 40  # in the terminal


def _extremes(row: dict[str, Any]) -> tuple[str, str]:
    """Return a case's lowest voltage and its highest current, each with its place."""
    low = high = "-"
    if row["lowest_at"]:
        volts = float(f"{row['lowest_voltage']:.4g}")
        low = f"{volts:g} V at {row['lowest_at']}"
    if row["highest_at"]:
        share = f" ({row['share_of_limit']:.0%})" if row["share_of_limit"] else ""
        high = f"{quantity(row['highest_current'], 'A')}{share} at {row['highest_at']}"
    return low, high


def _case_cells(row: dict[str, Any]) -> list[str]:
    lowest_voltage, highest_current = _extremes(row)
    return [
        row["case"],
        "yes" if row["survives"] else "NO",
        row["verdict"],
        lowest_voltage,
        highest_current,
        quantity(row["recovery_time"], "s"),
        "yes" if row["covered"] else "no",
    ]


def _show_cases(result: StudyResult) -> None:
    rows = result["rows"]
    header = ["lost", "survives", "verdict", "lowest voltage", "highest current (of limit)"]
    shown = rows[:_MOST_CASES]
    table([*header, "recovery", "covered"], map(_case_cells, shown), most=len(shown))
    if len(rows) > len(shown):
        say(f"and {len(rows) - len(shown):,} milder cases.")
    say()
    for row in shown:
        if row["cause"]:
            say(f"Without {row['case']}: {row['cause']}.")
        elif row["dark"]:  # the released key for the buses that are de-energised
            say(f"Without {row['case']}: {row['dark']} is de-energised, but has no load.")


def _show_survival(result: StudyResult) -> None:
    intact = result["intact"]
    if intact["survives"]:
        low, high = _extremes(intact)
        say(f"With no loss, the lowest voltage is {low}, and the highest current {high}.")
        worst = result["rows"][0]
    else:
        say(f"The grid fails at this load even with no loss: {intact['cause']}.")
        worst = intact
    survived = sum(row["survives"] for row in result["rows"])
    say(
        f"The grid survives {survived:,} of {counted(len(result['rows']), 'case')}, at the load"
        f" of step {result['heaviest_step']:,}, with on_loss = {result['on_loss']}.\n"
        f"To get one as a scenario, add: --case {worst['case']} > case.json"
    )


def contingencies(
    scenario: options.ScenarioName,
    as_json: options.Json = False,
    out: Save = None,
    case: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Run nothing, but print this case as a scenario."),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=10, help="The steps after the loss.")] = None,
    fast: Annotated[
        bool | None, typer.Option(help="Use compiled code; by default, where that pays.")
    ] = None,
    on_loss: options.OnLoss = None,
    certificate: options.Certificate = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Whether the grid survives the loss of any one converter, line or channel at its peak load."""
    loaded = options.load(scenario, on_loss=on_loss, certificate=certificate)
    options.require_briefable(loaded)
    if case is not None:
        from passigrid import studies
        from passigrid.networks import Network

        print_json(studies.contingency(Network(loaded), case, steps=steps).to_dict())
        return
    study = StudyCommand("contingencies", lambda result: result["rows"], _show_cases)
    result = study.run(loaded, as_json, out, scheduler, steps=steps, fast=fast)
    require_certified(result)
    if not as_json:
        _show_survival(result)
    if not result["survives"]:
        raise typer.Exit(1)
