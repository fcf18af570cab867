"""The `study` commands. Each runs one study, and prints its table or its JSON."""

import typer

from passigrid.cli.studying import contingencies, paper

app = typer.Typer(
    help="Test every single loss, find a design's margins, or reproduce the paper's results.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_COMMANDS = (
    contingencies.contingencies,
    paper.margins,
    paper.discretisation,
    paper.suboptimality,
    paper.eps0,
)
for _command in _COMMANDS:
    app.command()(_command)
