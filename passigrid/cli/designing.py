"""The `design` command, which designs and checks every controller but runs nothing."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from coordinator.verdict import exit_status
from passigrid.cli import options
from passigrid.cli.terminal import MOST_ROWS, Bar, print_json, say


def design(
    scenario: options.ScenarioName,
    as_json: options.Json = False,
    certificate: options.Certificate = None,
    cost: options.Cost = None,
    eps0: options.Eps0 = None,
    gains: options.Gains = None,
    scheduler: options.Scheduler = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write DIR/design.html, for a design review.")
    ] = None,
) -> None:
    """Solve and check every unit's program, and check the exact plant's closed loop."""
    from passigrid.cli.verdicts import show_controllers, show_proofs, show_verdict
    from passigrid.designs import Design, assessed
    from passigrid.results.sentences.remarks import headline, reasons, warnings
    from passigrid.support.parallel import workers

    loaded = options.load(scenario, certificate=certificate, cost=cost, eps0=eps0)
    given = options.read_gains(loaded, gains)
    if out:
        with options.writing(out):  # fail now, before the time for the design is spent
            out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=out).close()
    with (
        workers(scheduler, len(loaded.units) >= options.MANY_UNITS) as executor,
        Bar("briefing") as bar,
    ):
        designed = Design(loaded, given, executor, bar.show)
        bar.show("checking the exact plant")
        result = designed.to_dict()
        if out:
            from passigrid.results.review.page import write_review

            bar.show("drawing the review")
            with options.writing(out):
                page = write_review(assessed(designed), result, out)

    if as_json:
        print_json(result)
    else:
        show_verdict(result, loaded)
        show_controllers(result)
        show_proofs(result, loaded)
    if out:
        say(f"Wrote {page}.", err=as_json)

    failed = [name for name, unit in designed.units.items() if unit.status != "certified"]
    for name in failed[:MOST_ROWS]:
        # An explanation may end with the advice for the whole network, which is given once below.
        explanation = f"{designed.units[name].explanation}.".removesuffix(f" {result['advice']}")
        say(f"unit {name}: {explanation}", err=True)
    status = exit_status(result["verdict"])
    if as_json:
        for text in warnings(result):
            say(f"warning: {text}", err=True)
        if status:
            say("\n".join([headline(result), *reasons(result, loaded)]), err=True)
    if failed and result["advice"]:
        say(result["advice"], err=True)
    raise typer.Exit(status)
