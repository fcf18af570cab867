"""The `study` commands."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from passigrid.cli import options as o
from passigrid.cli.terminal import Bar, print_json, say, table
from passigrid.errors import UsageError
from passigrid.results.wording import quantity

app = typer.Typer(
    help="Reproduce the paper's results, or find a design's margins.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
Save = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Also save a CSV table and a figure here."),
]
Seed = Annotated[int, typer.Option(min=0)]
Rows = list[dict[str, Any]]


def _carry_out(
    name: str,
    scenario: Any,
    arguments: dict[str, Any],
    flatten: Callable[[dict[str, Any]], Rows],
    as_json: bool,
    out: Path | None,
    scheduler: str | None,
) -> dict[str, Any]:
    """Run a study, print its table or its JSON, and save it."""
    from passigrid import studies
    from passigrid.networks import Network
    from passigrid.support.parallel import workers

    files = [out / f"{name}.{suffix}" for suffix in ("csv", "png")] if out else []
    for file in files:
        if file.exists():
            raise UsageError(f"{file} exists: name another folder, or move it away")
    with workers(scheduler, name in ("eps0", "suboptimality")) as executor, Bar() as bar:
        if name != "discretisation":
            arguments["progress"] = lambda done, total: bar.show(name, done, total)
        result = getattr(studies, name)(Network(scenario), executor=executor, **arguments)
    rows = flatten(result)
    if as_json:
        print_json(result)
    elif rows:
        cells = [[_cell(key, value) for key, value in row.items()] for row in rows]
        table([key.replace("_", " ") for key in rows[0]], cells, most=len(cells))
    if out and rows:
        from passigrid.studies.figures import save_figure

        out.mkdir(parents=True, exist_ok=True)
        with files[0].open("w", newline="") as stream:
            writer = csv.DictWriter(stream, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        save_figure(name, result, files[1])
        say(f"Saved {files[0]} and {files[1]}.", err=True)
    return dict(result)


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
