"""The command that takes a certified controller out to a converter."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from passigrid.cli import options
from passigrid.cli.terminal import Bar, say
from passigrid.errors import UsageError

if TYPE_CHECKING:
    from passigrid.firmware.sources import Source
    from passigrid.firmware.templates import Firmware


def _find_source(name: str, unit: str | None, gains: Path | None, **changes: Any) -> "Source":
    """Return the controller from an agent's folder or a run's, or design it from a scenario."""
    from agents.folder import CONTROLLER, LOG
    from coordinator.recording.recorder import SCENARIO
    from passigrid.firmware import sources
    from scenarios.loader import bundled

    path = Path(name)
    # A scenario's name may be no valid path, and unlike Path's methods these never raise.
    is_agent_folder = os.path.isfile(path / LOG)  # noqa: PTH113
    is_run_folder = os.path.isfile(path / SCENARIO)  # noqa: PTH113
    if is_agent_folder or is_run_folder:
        if given := [key for key, value in {"gains": gains, **changes}.items() if value]:
            raise UsageError(f"--{given[0]} is for a scenario: {name} holds a finished gain")
        return sources.from_agent(path, unit) if is_agent_folder else sources.from_run(path, unit)
    if os.path.isdir(path) and name not in bundled():  # noqa: PTH112
        raise UsageError(
            f"{name} is neither a run folder, which has {SCENARIO},"
            f" nor an agent's, which has {LOG} and {CONTROLLER}"
        )
    scenario = options.load(name, **changes)
    overrides = options.read_gains(scenario, gains)
    with Bar("designing"):
        return sources.from_scenario(scenario, unit, overrides)


def _write_fmu(source: "Source", generated: "Firmware", out: Path) -> None:
    from passigrid.firmware.fmu import build_fmu
    from passigrid.firmware.writer import write_files

    with Bar("building the FMU"):
        fmu = build_fmu(source, generated)
    write_files({fmu.file_name: fmu.archive}, out)
    binary = f" and a binary for {fmu.binary}" if fmu.binary else ""
    say(f"Wrote {out / fmu.file_name}, with its C sources{binary}.")
    if fmu.no_binary_because:
        say(f"warning: the FMU has no binary, since {fmu.no_binary_because}", err=True)


def firmware(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO",
            help="A scenario file, a bundled name, a run folder, or one agent's own folder.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="No file in it is written over.")],
    unit: Annotated[
        str | None, typer.Option(metavar="ID", help="The DGU. An agent's folder needs none.")
    ] = None,
    name: Annotated[
        str, typer.Option(help="Of the files, types and functions, so that several can be linked.")
    ] = "controller",
    fmu: Annotated[
        bool, typer.Option("--fmu", help="Write it as an FMI 2.0 co-simulation FMU instead.")
    ] = False,
    certificate: options.Certificate = None,
    cost: options.Cost = None,
    eps0: options.Eps0 = None,
    gains: options.Gains = None,
) -> None:
    """Write a DGU's certified controller as C99: controller.h and controller.c."""
    from passigrid.firmware.sources import Refused
    from passigrid.firmware.writer import generate, write

    try:
        source = _find_source(scenario, unit, gains, certificate=certificate, cost=cost, eps0=eps0)
        with Bar("checking the gain"):
            generated = generate(source, name)
    except Refused as refusal:
        say(f"{refusal}. No firmware was written.", err=True)
        raise typer.Exit(1) from None
    if fmu:
        _write_fmu(source, generated, out)
    else:
        write(generated, out)
        say(f"Wrote {' and '.join(str(out / file) for file in generated.files)}.")
    say(
        f"Unit {source.label} holds the `{source.briefing.options.certificate}` certificate, with a"
        f" capacity of {generated.capacity:.4g} S. The header says what that assumes."
    )
    say(f"Its own margins: {generated.margins.text}.")
    if generated.margins.thin:
        say(f"warning: its margins are thin: {generated.margins.thin}", err=True)
    if source.briefing.exact is None:
        say("warning: that certificate is about the design model only, unlike `exact`", err=True)
    if generated.float_capacity is None:
        say("warning: rounded to float, the gain is NOT CERTIFIED: build it in double", err=True)
