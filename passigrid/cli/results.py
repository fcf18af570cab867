"""Commands that read a run folder."""

from pathlib import Path
from typing import Annotated

import typer

from passigrid.cli import options
from passigrid.cli.terminal import MOST_ROWS, Bar, print_json, say
from passigrid.errors import RunError


def export(
    folder: options.RunFolder,
    to: Annotated[Path, typer.Option(metavar="FILE", help="Ending in .csv, .npz or .mat.")],
) -> None:
    """Write a run's trajectory to a file."""
    from passigrid.results.export import export as write
    from passigrid.results.record import Record

    with Bar("reading the run") as bar:
        record = Record(folder)
        write(record, to, bar.show)
    say(f"Wrote {record.steps:,} steps to {to}.")
    verdicts = (
        verdict for entry in record.entries for verdict in entry.get("verdicts", {}).values()
    )
    if record.steps and any(verdict["status"] == "uncertified" for verdict in verdicts):
        say("warning: this run had controllers that are NOT CERTIFIED", err=True)


def report(folder: options.RunFolder) -> None:
    """Write DIR/report.html."""
    from passigrid.results.record import Record
    from passigrid.results.report.page import write_report

    with Bar("reading the run") as bar:
        path = write_report(Record(folder), bar.show)
    say(f"Wrote {path}.")


def audit(folder: options.RunFolder, as_json: options.Json = False) -> None:
    """Hold every agent's records against the scenario and the trajectory."""
    from passigrid.results.audit.findings import LIMITS
    from passigrid.results.audit.inspection import inspect
    from passigrid.results.record import Record

    with Bar("reading the run") as bar:
        result = inspect(Record(folder), bar.show)
    if as_json:
        print_json(result.to_dict())
    else:
        shown = result.worst_first[:MOST_ROWS]
        for agent in shown:
            say(f"agent {agent.label(agent.unit)}: {agent.status}")
            for label, lines in agent.sections():
                for line in lines:
                    say(f"  {label:<10} {line}")
        if len(shown) < len(result.agents):
            say(f"... and {len(result.agents) - len(shown):,} more agents; --json lists them all")
        for line in result.breaches:
            say(f"BREACH: {line}")
        say(f"\n{result.verdict}\n{LIMITS}")
    raise typer.Exit(0 if result.passed else 1)


def _agent_folder(folder: Path, unit: str) -> Path:
    """Return the folder of the agent that has this key, or this id as it was typed.

    A key needs no scenario.json, which a folder from an agent's host does not have.
    """
    known = sorted(path.name for path in folder.glob("agents/*"))
    key = unit
    names = known[:20]
    if key not in known and (folder / "scenario.json").is_file():
        from passigrid.results.record import Record

        scenario = Record(folder).scenario
        key = scenario.find(unit) or ""
        names = [scenario.label(name) for name in names]
    if key not in known:
        raise RunError(f"{folder} has no agent {unit!r}; it has {', '.join(names) or 'none'}")
    return folder / "agents" / key


def logs(
    folder: options.RunFolder,
    unit: Annotated[str, typer.Argument(metavar="UNIT", help="A unit's id as typed, or its key.")],
    capture: Annotated[
        bool, typer.Option("--capture", help="Every frame that crossed the socket, decoded.")
    ] = False,
) -> None:
    """Print an agent's log, or its capture."""
    from passigrid.results.audit.reading import capture_lines, log_lines

    read_lines = capture_lines if capture else log_lines
    for line in read_lines(_agent_folder(folder, unit)):
        if not say(line):
            break
