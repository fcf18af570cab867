"""Commands for runs across containers and hosts: one process each, and what they need."""

import os
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from passigrid import __version__
from passigrid.cli import options
from passigrid.cli.terminal import Bar, Narrator, halting, remark, say
from passigrid.errors import UsageError

KeyFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Needed for TCP.")]


def _await_file(path: Path, seconds: float) -> None:
    """Wait for a key file: containers start in any order, and its maker may come last."""
    deadline = time.monotonic() + seconds
    while not (path.exists() and path.stat().st_size) and time.monotonic() < deadline:
        time.sleep(0.1)


def coordinator(
    scenario: options.ScenarioName,
    bind: Annotated[
        str, typer.Option(metavar="ADDRESS", help="tcp://HOST:PORT or ipc://PATH.")
    ] = "tcp://127.0.0.1:5555",
    key: KeyFile = None,
    out: options.Out = None,
    steps: options.Steps = None,
    certificate: options.Certificate = None,
    cost: options.Cost = None,
    eps0: options.Eps0 = None,
    pace: Annotated[
        float | None,
        options.positive(
            "At most this many steps a second.", metavar="STEPS", envvar="PASSIGRID_PACE"
        ),
    ] = None,
    deadline: options.Deadline = 2.0,
    join_deadline: options.JoinDeadline = 60.0,
    design_deadline: options.DesignDeadline = 120.0,
    require_all: options.RequireAll = False,
    allow_uncertified: options.AllowUncertified = False,
    await_key: Annotated[bool, typer.Option("--await-key", hidden=True)] = False,
) -> None:
    """Be the plant server, for agents that are started elsewhere."""
    from coordinator.lockstep import RunOptions
    from coordinator.recording.heartbeat import beating
    from coordinator.recording.recorder import SUMMARY, write_json
    from coordinator.serving.file_limit import make_room_for
    from coordinator.serving.process import serve
    from coordinator.serving.remote_fleet import Deadlines
    from passigrid.cli.conclusion import print_and_exit
    from passigrid.results.performance.judgement import judge
    from passigrid.results.record import Record
    from passigrid.running.new_folder import claim
    from protocol import keys
    from protocol.transport import Router

    loaded = options.load(scenario, steps=steps, certificate=certificate, cost=cost, eps0=eps0)
    options.require_briefable(loaded)
    make_room_for(len(loaded.units))
    if key and await_key:
        _await_file(key, join_deadline)
    server_key = keys.load(keys.ServerKey, key) if key else None
    if server_key:
        keyless = [loaded.label(unit) for unit in loaded.ids if unit not in server_key.agents]
        if keyless:
            raise UsageError(f"{key} has no key for unit {', '.join(keyless[:10])}")
    with closing(Router(bind, server_key)) as router, Bar("waiting for the agents' designs") as bar:
        folder = claim(loaded, out, agents_may_exist=True)
        say(f"{loaded.name}: waiting for {len(loaded.units)} agents at {router.address}")
        run_options = RunOptions(
            pace,
            require_all,
            progress=lambda step: bar.show("stepping", step, loaded.steps),
            allow_uncertified=allow_uncertified,
        )
        with beating(folder), halting(run_options.halt):
            deadlines = Deadlines(deadline, join_deadline, design_deadline)
            summary = serve(
                loaded,
                folder,
                router,
                deadlines,
                run_options,
                Narrator(loaded),
                version=__version__,
            )
            record = Record(folder, loaded)
            if (folder / SUMMARY).exists():  # or else the disk is full, and the reason says so
                record.summary.update(summary)
                summary = judge(record, with_gains=False)
                with suppress(OSError):
                    write_json(folder / SUMMARY, summary)
    print_and_exit(record, summary, f"{SUMMARY}; `passigrid report` adds the spectral radius")


def agent(
    unit: Annotated[
        str,
        typer.Option(
            "--id",
            metavar="UNIT",
            help='The unit to control, as `keys` lists it: DGU_1 for "DGU 1".',
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For its log, capture and controller.")],
    connect: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The plant server.")
    ] = "tcp://127.0.0.1:5555",
    key: KeyFile = None,
    timeout: Annotated[
        float, options.positive("Give up if the plant server is silent so long.")
    ] = 60.0,
    controller: Annotated[
        str | None,
        typer.Option(metavar="MODULE:CLASS", help="Run this Python controller, uncertified."),
    ] = None,
    await_key: Annotated[bool, typer.Option("--await-key", hidden=True)] = False,
) -> None:
    """Be one unit's agent. It needs no scenario."""
    import re

    from agents.process import AgentError, end_on_signals, serve
    from protocol import keys
    from protocol.messages import UNIT_PATTERN

    if not re.fullmatch(UNIT_PATTERN, unit):
        from scenarios.values import names

        hint = ""
        with suppress(ValueError):
            hint = f", probably {names.key(names.typed(unit))}"
        raise UsageError(
            f"{unit!r} is not a unit's id on the wire: use the one `passigrid keys` lists{hint}"
        )
    override = options.read_controller(controller) if controller else None
    try:
        end_on_signals("ended by a signal")
        if key and await_key:
            _await_file(key, timeout)
        agent_key = keys.load(keys.AgentKey, key) if key else None
        if not serve(unit, connect, out, agent_key, timeout, remark, override):
            raise typer.Exit(1)
    except AgentError as error:
        say(f"error: agent {unit}: {error}", err=True)
        raise typer.Exit(1) from None


def keys(
    scenario: options.ScenarioName,
    out: options.NewFolder,
) -> None:
    """Make a key file for the plant server, and one for each agent."""
    from protocol import keys as files

    loaded = options.load(scenario)
    server_key, agent_keys = files.generate(loaded.ids)
    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.listdir(out):  # noqa: PTH208
        raise UsageError(f"{out} is not empty: keys are never written over")
    files.save(server_key, out / "plant.key")
    for unit, key in agent_keys.items():
        files.save(key, out / f"agent-{unit}.key")
    count = len(agent_keys)
    say(f"Wrote plant.key and {count} agent-<id>.key files to {out}. Give each host its own.")
    for unit in loaded.ids:
        if loaded.label(unit) != unit:
            say(f"  {loaded.label(unit)}: passigrid agent --id {unit} --key agent-{unit}.key")


def compose(
    scenario: options.ScenarioName,
    out: options.NewFolder,
    allow_uncertified: options.AllowUncertified = False,
) -> None:
    """Write a folder in which `docker compose up` runs the scenario."""
    from passigrid.running.containers.project import write_project
    from scenarios.loader import locate

    loaded = options.load(scenario)
    write_project(loaded, locate(scenario), out, allow_uncertified)
    if len(loaded.units) > 25:
        say("warning: each agent has a network; Docker's default pools hold about 30", err=True)
    say(f"Wrote {out}. Run `docker compose up` there.")


def container_setup(units: list[str]) -> None:
    """Make the folders and the keys, as the first container."""
    from passigrid.running.containers.setup import prepare

    say(prepare(Path("/project/runs"), Path("/keys"), units))


def container_report(folder: options.RunFolder) -> None:
    """Wait for the run to end and report on it, as the last container."""
    from passigrid.cli.conclusion import conclude
    from passigrid.running.containers.setup import await_end

    await_end(folder)
    conclude(folder, None, None)
