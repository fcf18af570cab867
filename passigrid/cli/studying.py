"""The `study` commands."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from passigrid.cli import options as o
from passigrid.cli.terminal import Bar, print_json, say, table
from passigrid.errors import UsageError
from passigrid.results.wording import counted, quantity

app = typer.Typer(
    help="Test every single loss, find a design's margins, or reproduce the paper's results.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
Save = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Also save a CSV table and a figure here."),
]
Seed = Annotated[int, typer.Option(min=0)]
_MOST_CASES = 40  # in the terminal
Rows = list[dict[str, Any]]


def _carry_out(
    name: str,
    scenario: Any,
    arguments: dict[str, Any],
    flatten: Callable[[dict[str, Any]], Rows],
    as_json: bool,
    out: Path | None,
    scheduler: str | None,
    show: Callable[[Rows], None] | None = None,
) -> dict[str, Any]:
    """Run a study, print its table or its JSON, and save it."""
    from passigrid import studies
    from passigrid.networks import Network
    from passigrid.support.parallel import workers

    files = [out / f"{name}.{suffix}" for suffix in ("csv", "png")] if out else []
    for file in files:
        if file.exists():
            raise UsageError(f"{file} exists: name another folder, or move it away")
    with workers(scheduler, name not in ("discretisation", "margins")) as executor, Bar() as bar:
        if name != "discretisation":
            arguments["progress"] = lambda done, total: bar.show(name, done, total)
        result = getattr(studies, name)(Network(scenario), executor=executor, **arguments)
    rows = flatten(result)
    if as_json:
        print_json(result)
    elif rows:
        (show or _show)(rows)
    if out and rows:
        from passigrid.studies.figures import save_figure

        out.mkdir(parents=True, exist_ok=True)
        with files[0].open("w", newline="", encoding="utf-8") as stream:
            writer = csv.DictWriter(stream, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        save_figure(name, result, files[1])
        say(f"Saved {files[0]} and {files[1]}.", err=True)
    return dict(result)


def _show(rows: Rows) -> None:
    cells = [[_cell(key, value) for key, value in row.items()] for row in rows]
    table([key.replace("_", " ") for key in rows[0]], cells, most=len(cells))


def _cell(key: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if key == "spectral_radius" and value is not None:
        return f"{value:.4f}"
    return (
        quantity(value, "s") if key == "settling_time" else "-" if value is None else f"{value:.4g}"
    )


@app.command()
def discretisation(
    scenario: o.ScenarioName = "six-dgu",
    as_json: o.Json = False,
    out: Save = None,
    steps: Annotated[int, typer.Option(min=1, max=1_000_000, help="The horizon.")] = 500,
    seed: Seed = 0,
    scheduler: o.Scheduler = None,
) -> None:
    """Table I: the error of the SN, FN, AM and LM models against the exact one."""

    def flatten(result: dict[str, Any]) -> Rows:
        sources = {"passigrid": result["rmse"], "paper": result["paper"]}
        return [
            {"input": kind, "source": source, **errors[kind]}
            for kind in result["rmse"]
            for source, errors in sources.items()
            if errors
        ]

    arguments = {"steps": steps, "seed": seed}
    _carry_out("discretisation", o.load(scenario), arguments, flatten, as_json, out, scheduler)


@app.command()
def suboptimality(
    scenario: o.ScenarioName = "six-dgu",
    as_json: o.Json = False,
    out: Save = None,
    runs: Annotated[int, typer.Option(min=2, max=100_000)] = 100,
    seed: Seed = 0,
    eps0: o.Eps0 = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Table II: Monte Carlo runs against the central LQR, for each certificate and cost."""

    def flatten(result: dict[str, Any]) -> Rows:
        compared = ("mean", "std", "min_eigenvalue") * any(row["paper"] for row in result["rows"])
        return [
            {key: value for key, value in row.items() if key not in ("paper", "spectral_radius")}
            | {f"paper_{key}": (row["paper"] or {}).get(key) for key in compared}
            for row in result["rows"]
        ]

    arguments = {"runs": runs, "seed": seed}
    _carry_out(
        "suboptimality", o.load(scenario, eps0=eps0), arguments, flatten, as_json, out, scheduler
    )


@app.command()
def eps0(
    scenario: o.ScenarioName = "six-dgu",
    as_json: o.Json = False,
    out: Save = None,
    certificate: o.Certificate = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Damping, overshoot and settling time as eps0 grows, up to where no gain is left."""
    chosen = o.load(scenario, certificate=certificate)
    result = _carry_out("eps0", chosen, {}, lambda result: result["rows"], as_json, out, scheduler)
    if not as_json and result["largest_eps0"]:
        say(
            f"\nEvery cost turns infeasible just above eps0 = {result['largest_eps0']:g},"
            f" at unit {result['limiting_unit']}."
        )


@app.command()
def margins(
    scenario: o.ScenarioName = "six-dgu",
    as_json: o.Json = False,
    out: Save = None,
    certificate: o.Certificate = None,
    cost: o.Cost = None,
    eps0: o.Eps0 = None,
    scheduler: o.Scheduler = None,
) -> None:
    """How much delay, constant-power load and parameter error the design stands."""

    def flatten(result: dict[str, Any]) -> Rows:
        return [row | {"ended_by": row["ended_by"] or "end of search"} for row in result["rows"]]

    chosen = o.load(scenario, certificate=certificate, cost=cost, eps0=eps0)
    result = _carry_out("margins", chosen, {}, flatten, as_json, out, scheduler)
    if result["status"] != "certified":
        say(f"error: the design is {result['status']}: `passigrid design` says why", err=True)
        raise typer.Exit(1)
    if not as_json:
        say("\nThese are margins of the linearised plant. No certificate covers them.")


def _extremes(row: dict[str, Any]) -> tuple[str, str]:
    """A case's lowest voltage and its highest current."""
    low = high = "-"
    if row["lowest_at"]:
        volts = float(f"{row['lowest_voltage']:.4g}")
        low = f"{volts:g} V at {row['lowest_at']}"
    if row["highest_at"]:
        share = f" ({row['share_of_limit']:.0%})" if row["share_of_limit"] else ""
        high = f"{quantity(row['highest_current'], 'A')}{share} at {row['highest_at']}"
    return low, high


def _show_cases(rows: Rows) -> None:
    def cells(row: dict[str, Any]) -> list[str]:
        low, high = _extremes(row)
        survives, covered = ("yes" if row[key] else "NO" for key in ("survives", "covered"))
        recovery = quantity(row["recovery_time"], "s")
        return [row["case"], survives, row["verdict"], low, high, recovery, covered.lower()]

    header = ["lost", "survives", "verdict", "lowest voltage", "highest current (of limit)"]
    shown = rows[:_MOST_CASES]
    table([*header, "recovery", "covered"], list(map(cells, shown)), most=len(shown))
    say(f"and {len(rows) - len(shown):,} milder cases.\n" if len(rows) > len(shown) else "")
    for row in shown:
        if note := row["cause"] or (row["dark"] and f"{row['dark']} is dark, but has no load"):
            say(f"Without {row['case']}: {note}.")


@app.command()
def contingencies(
    scenario: o.ScenarioName,
    as_json: o.Json = False,
    out: Save = None,
    case: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Run nothing, but print this case as a scenario."),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=10, help="The steps after the loss.")] = None,
    fast: Annotated[
        bool | None, typer.Option(help="Use compiled code; by default, where that pays.")
    ] = None,
    on_loss: Annotated[
        Literal["isolate", "hold", "trip"] | None, typer.Option(help="In place of the scenario's.")
    ] = None,
    certificate: o.Certificate = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Whether the grid survives the loss of any one converter, line or channel at its peak load."""

    def flatten(result: dict[str, Any]) -> Rows:
        return [
            {key: ", ".join(v) if isinstance(v, list) else v for key, v in row.items()}
            for row in result["rows"]
        ]

    chosen = o.load(scenario, on_loss=on_loss, certificate=certificate)
    o.require_briefable(chosen)
    if case is not None:
        from passigrid import studies
        from passigrid.networks import Network

        print_json(studies.contingency(Network(chosen), case, steps=steps).to_dict())
        return
    name, arguments = "contingencies", {"steps": steps, "fast": fast}
    result = _carry_out(name, chosen, arguments, flatten, as_json, out, scheduler, _show_cases)
    if result["status"] != "certified":
        say(f"error: the design is {result['status']}: `passigrid design` says why", err=True)
    elif not as_json:
        survived, intact = sum(row["survives"] for row in result["rows"]), result["intact"]
        worst = result["rows"][0] if intact["survives"] else intact
        low, high = _extremes(intact)
        say(
            f"With no loss, the lowest voltage is {low}, and the highest current {high}."
            if intact["survives"]
            else f"The grid fails at this load even with no loss: {intact['cause']}."
        )
        say(
            f"The grid survives {survived:,} of {counted(len(result['rows']), 'case')}, at the load"
            f" of step {result['heaviest_step']:,}, with on_loss = {result['on_loss']}.\n"
            f"To get one as a scenario, add: --case {worst['case']} > case.json"
        )
    if not result["survives"]:
        raise typer.Exit(1)
