"""The `study` commands. Each runs one study, and prints its table or its JSON."""

import typer

from passigrid.cli.studying import compare, contingencies, energy, paper

app = typer.Typer(
    help="Single losses, a day's energy, your controllers, margins, and the paper's results.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_COMMANDS = (
    contingencies.contingencies,
    energy.energy,
    compare.compare,
    paper.margins,
    paper.discretisation,
    paper.suboptimality,
    paper.eps0,
)
for _command in _COMMANDS:
    app.command()(_command)
