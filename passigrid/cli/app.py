"""The commands, and what turns an error into a message and an exit status."""

import os
import sys
from typing import Annotated

import typer

from passigrid import __version__
from passigrid.cli import checking, designing, firmware, hosts, results, running, studying, watching
from passigrid.cli.terminal import say
from passigrid.errors import RunError, UsageError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _version(asked: bool) -> None:
    if asked:
        say(f"passigrid {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False,
) -> None:
    """Passivity-based decentralized control, run as a real distributed system.

    Exit status: 0 success, 1 a negative result, 2 bad input or usage.
    """


for _command in (
    *(running.run, running.replay, watching.watch),
    *(designing.design, checking.check, designing.new, designing.scenarios),
    *(results.export, results.report, results.audit, results.logs, firmware.firmware),
    *(hosts.compose, hosts.keys, hosts.coordinator, hosts.agent),
):
    app.command()(_command)
app.command(hidden=True)(hosts.container_setup)
app.command(hidden=True)(hosts.container_report)
app.command(hidden=True)(watching.container_watch)
app.add_typer(studying.app, name="study")


def _is_bad_input(error: Exception) -> bool:
    from protocol.errors import SetupError
    from scenarios.errors import ScenarioError

    return isinstance(error, ScenarioError | SetupError | RunError | UsageError)


def run_app() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="passigrid")
    except BrokenPipeError:  # of typer's own output
        os._exit(1)
    except Exception as error:
        from coordinator.fleet import Aborted

        if not (_is_bad_input(error) or isinstance(error, OSError | Aborted)):
            raise
        for line in str(error).split("\n"):
            say(f"error: {line}", err=True)
        sys.exit(2 if _is_bad_input(error) else 1)
