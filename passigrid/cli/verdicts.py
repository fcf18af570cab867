"""What `design` and `run` both print: the verdict with its key figures, and the proofs."""

from collections.abc import Iterable

from passigrid.cli.terminal import say, table
from passigrid.results.sentences.controllers import controller_note, controller_table
from passigrid.results.sentences.key_figures import key_figure_note, key_figure_rows
from passigrid.results.sentences.quantities import coupling_words, quantity
from passigrid.results.sentences.remarks import (
    PROOFS,
    SEE_THE_MANUAL,
    Result,
    headline,
    is_run,
    operating_remarks,
    proof_remarks,
    reasons,
)
from passigrid.results.sentences.unit_tables import Table, unit_table
from scenarios.schema import Scenario


def _paragraph(lines: Iterable[str]) -> None:
    if text := "\n".join(filter(None, lines)):
        say(f"{text}\n")


def _table(content: Table, left: int) -> None:
    if content.rows:
        table(content.header, content.rows, left=left)
        say()


def show_verdict(result: Result, scenario: Scenario) -> None:
    """Print the verdict, the key figures against their requirements, the warnings and the units."""
    _paragraph([headline(result), *reasons(result, scenario)])
    _table(key_figure_rows(result), left=4)
    _paragraph([key_figure_note(result), *operating_remarks(result, scenario)])
    _table(unit_table(result, scenario), left=2)


def show_controllers(design: Result) -> None:
    """Print each unit's controller, and its loops in the units of a PI."""
    _table(controller_table(design), left=2)
    _paragraph([controller_note(design)])


def _certificate_table(design: Result, scenario: Scenario) -> Table:
    title, symbol = coupling_words(scenario)
    rows = [
        [name, quantity(unit["degree"], symbol), quantity(unit["capacity"], symbol)]
        for name, unit in design["units"].items()
    ]
    return Table(["unit", title, "certified up to"], rows)


def show_proofs(result: Result, scenario: Scenario) -> None:
    """Print the capacities, the radius, the modes and what is proved, under their own heading."""
    say(f"{PROOFS}\n{'=' * len(PROOFS)}")
    if not is_run(result):
        _table(_certificate_table(result, scenario), left=1)
    say("\n".join([*proof_remarks(result, scenario), SEE_THE_MANUAL]))
