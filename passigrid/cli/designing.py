"""Commands about a scenario that run nothing."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from coordinator.verdict import exit_status
from passigrid.cli import options as o
from passigrid.cli.options import MANY_UNITS
from passigrid.cli.terminal import MOST_ROWS, Bar, print_json, say, table
from passigrid.errors import UsageError
from passigrid.results import wording


def design(
    scenario: o.ScenarioName,
    as_json: o.Json = False,
    certificate: o.Certificate = None,
    cost: o.Cost = None,
    eps0: o.Eps0 = None,
    gains: o.Gains = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Solve and check every unit's program, and check the exact plant's closed loop."""
    from passigrid.designing import own_gains
    from passigrid.designs import Design
    from passigrid.support.parallel import workers

    chosen = o.load(scenario, certificate=certificate, cost=cost, eps0=eps0)
    own = own_gains.read(chosen, gains) if gains else {}
    with workers(scheduler, len(chosen.units) >= MANY_UNITS) as executor, Bar("briefing") as bar:
        found = Design(chosen, own, executor, bar.show)
        bar.show("checking the exact plant")
        result = found.to_dict()
    if as_json:
        print_json(result)
    else:
        rows = [
            [
                name,
                unit.status,
                *(wording.quantity(each) for each in (unit.degree, unit.capacity, unit.eps0)),
                "-"
                if unit.K is None
                else "; ".join(" ".join(f"{k:.4g}" for k in row) for row in unit.K),
            ]
            for name, unit in found.units.items()
        ]
        say("\n".join([*wording.verdict(result), ""]))
        table(["unit", "status", "degree", "capacity", "eps0", "K"], rows)
        say("\n".join(["", *wording.remarks(result), wording.POINTER]))
    failed = [name for name, unit in found.units.items() if unit.status != "certified"]
    for name in failed[:MOST_ROWS]:
        text = f"{found.units[name].explanation}.".removesuffix(f" {result['advice']}")
        say(f"unit {name}: {text}", err=True)
    status = exit_status(result["verdict"])
    if as_json:
        warnings = [f"warning: {text}" for text in result["warnings"]]
        for line in warnings + wording.verdict(result) * status:
            say(line, err=True)
    if failed and result["advice"]:
        say(result["advice"], err=True)
    raise typer.Exit(status)


def new(
    file: Annotated[Path | None, typer.Argument(help="By default, standard output.")] = None,
    layout: Annotated[Literal["chain", "ring", "mesh"], typer.Option()] = "chain",
    units: Annotated[int, typer.Option(min=1, max=100_000, help="How many DGUs.")] = 3,
) -> None:
    """Write a commented scenario to start from."""
    from scenarios.starter import starter

    if file is None:
        print(starter(layout, units), end="")
        return
    try:
        with file.open("x") as stream:
            stream.write(starter(layout, units))
    except OSError as error:
        raise UsageError(f"cannot write {file}: {error.strerror}") from None
    say(f"Wrote {file}: a {layout} of {units:,} DGUs.")


def scenarios() -> None:
    """List the bundled scenarios."""
    import tomllib

    from scenarios.loader import bundled

    for name, path in bundled().items():
        say(f"{name:<22} {tomllib.loads(path.read_text('utf-8'))['description']}")
