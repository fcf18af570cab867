"""What `design` and `run` both print: the verdict with its key figures, and the proofs."""

from collections.abc import Iterable

from passigrid.cli.terminal import say, table
from passigrid.results.sentences.key_figures import key_figure_note, key_figures
from passigrid.results.sentences.remarks import (
    PROOFS,
    SEE_THE_MANUAL,
    Result,
    headline,
    operating_remarks,
    proof_remarks,
    reasons,
)
from scenarios.schema import Scenario


def _paragraph(lines: Iterable[str]) -> None:
    if text := "\n".join(filter(None, lines)):
        say(f"{text}\n")


def show_verdict(result: Result, scenario: Scenario) -> None:
    """Print the verdict, the key figures against their requirements, and the warnings."""
    _paragraph([headline(result), *reasons(result, scenario)])
    if figures := key_figures(result):
        columns = 4 if result.get("requirements") else 3
        header = ["figure", "value", "where", "required"][:columns]
        rows = [[row.title.lower(), row.value, row.place, row.required] for row in figures]
        table(header, [row[:columns] for row in rows], left=columns)
        say()
    _paragraph([key_figure_note(result), *operating_remarks(result, scenario)])


def show_proofs(result: Result, scenario: Scenario) -> None:
    """Print the spectral radius, the modes and what is proved, under their own heading."""
    say("\n".join([PROOFS, "=" * len(PROOFS), *proof_remarks(result, scenario), SEE_THE_MANUAL]))
