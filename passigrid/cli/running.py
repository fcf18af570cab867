"""Commands that carry out a whole run on this machine."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from passigrid.cli import options, watching
from passigrid.cli.options import MANY_UNITS
from passigrid.cli.terminal import Bar, Narrator, halting, remark, say
from passigrid.errors import UsageError
from passigrid.results.sentences.quantities import counted
from passigrid.running.processes.launcher import MOST_AGENTS, Launcher

if TYPE_CHECKING:
    from coordinator.lockstep import RunOptions
    from coordinator.serving.remote_fleet import Deadlines
    from passigrid.running.in_process import AgentSetup
    from scenarios.schema import Scenario


def _unwatched(folder: Path) -> None:
    """Do nothing: without --watch, no live view needs to know the run's folder."""


def run(
    scenario: options.ScenarioName = "six-dgu",
    out: options.Out = None,
    steps: options.Steps = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="No processes or sockets; the same trajectory.")
    ] = False,
    fast: Annotated[
        bool, typer.Option("--fast", help="With --in-process: compiled code between the events.")
    ] = False,
    certificate: options.Certificate = None,
    cost: options.Cost = None,
    eps0: options.Eps0 = None,
    gains: options.Gains = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(metavar="ID=MODULE:CLASS", help="A Python controller for this unit."),
    ] = None,
    allow_uncertified: options.AllowUncertified = False,
    on_loss: options.OnLoss = None,
    transport: Annotated[
        Literal["ipc", "tcp"],
        typer.Option(help="A Unix socket in a private folder, or loopback TCP with CURVE."),
    ] = "ipc",
    pace: options.Pace = None,
    deadline: options.Deadline = 2.0,
    join_deadline: options.JoinDeadline = 60.0,
    design_deadline: options.DesignDeadline = 120.0,
    require_all: options.RequireAll = False,
    scheduler: options.Scheduler = None,
    watch: Annotated[bool, typer.Option("--watch", help="Serve the live view too.")] = False,
    port: watching.Port = None,
) -> None:
    """Run a scenario: one plant server, and one process for each agent."""
    if scheduler and not in_process:
        raise UsageError("--scheduler needs --in-process: an agent process solves its own program")
    if gains and not in_process:
        raise UsageError("--gains needs --in-process: no gain goes on the wire")
    if fast and not in_process:
        raise UsageError("--fast needs --in-process: each step of an agent process is a message")
    if fast and pace:
        raise UsageError("--pace holds a run back, so it does not go with --fast")
    if controller and not allow_uncertified:
        raise UsageError("--controller needs --allow-uncertified: Python code has no certificate")
    if port is not None and not watch:
        raise UsageError("--port is for the live view of --watch")
    with ExitStack() as stack:
        show = stack.enter_context(watching.beside(port)) if watch else _unwatched
        # The launcher comes first, so that its processes import their modules while this one does.
        processes = stack.enter_context(ExitStack())
        launcher = None if in_process else processes.enter_context(closing(Launcher(transport)))
        from coordinator.lockstep import RunOptions
        from coordinator.serving.remote_fleet import Deadlines
        from passigrid.running import compiling

        if fast:
            compiling.require_numba()
            if cause := compiling.why_not_compiled():
                remark(f"{cause}, so the run goes the plain way", err=True)
        loaded = options.load(
            scenario, steps=steps, certificate=certificate, cost=cost, eps0=eps0, on_loss=on_loss
        )
        options.require_briefable(loaded)
        names, own = options.read_controllers(loaded, controller or [])
        if not (fast or pace) and (hint := compiling.hint(loaded)):
            say(hint, err=True)
        require_all |= bool(own)  # a run without the user's controller would say nothing of it
        run_options = RunOptions(pace, require_all, allow_uncertified=allow_uncertified)
        if launcher is None:
            from passigrid.running.in_process import AgentSetup

            given = options.read_gains(loaded, gains)
            if both := [unit for unit in own if unit in given]:
                raise UsageError(f"unit {loaded.label(both[0])} is in --gains and in --controller")
            agent_setup = AgentSetup(overrides=given | own)
            folder, reason = _in_process(
                loaded, out, run_options, agent_setup, scheduler, show, fast
            )
        else:
            deadlines = Deadlines(deadline, join_deadline, design_deadline)
            folder, reason = _as_processes(
                loaded, out, run_options, deadlines, launcher, show, names
            )
            processes.close()
        from passigrid.cli.conclusion import conclude

        conclude(folder, loaded, reason)


def _showing_steps(run_options: "RunOptions", bar: Bar, scenario: "Scenario") -> "RunOptions":
    return replace(run_options, progress=lambda step: bar.show("stepping", step, scenario.steps))


def _as_processes(
    scenario: "Scenario",
    out: Path | None,
    run_options: "RunOptions",
    deadlines: "Deadlines",
    launcher: Launcher,
    show: Callable[[Path], None],
    controllers: Mapping[str, str],
) -> tuple[Path, str | None]:
    """Run with one process for each agent. Return the run's folder, and why it was aborted."""
    from coordinator.serving.file_limit import make_room_for
    from passigrid.running.new_folder import claim

    units = len(scenario.units)
    if units > MOST_AGENTS:
        raise UsageError(f"{units:,} agents are over the limit of {MOST_AGENTS}: add --in-process")
    make_room_for(units)  # as the plant server will, but before there is a folder
    folder = claim(scenario, out)
    agents = counted(units, "agent process")
    say(f"{scenario.name}: a plant server and {agents}, {counted(scenario.steps, 'step')}")
    show(folder)
    with Bar("designing") as bar, halting(run_options.halt):
        run_options = _showing_steps(run_options, bar, scenario)
        launcher.start(folder, deadlines, run_options, controllers)
        import passigrid.results.report.page  # noqa: F401 - while the agents start

        return folder, launcher.follow(run_options, Narrator(scenario), partial(remark, err=True))


def _in_process(
    scenario: "Scenario",
    out: Path | None,
    run_options: "RunOptions",
    agent_setup: "AgentSetup",
    scheduler: str | None = None,
    show: Callable[[Path], None] = _unwatched,
    fast: bool = False,
) -> tuple[Path, str | None]:
    """Run in this process. Return the run's folder, and why it was aborted, if it was."""
    from passigrid.analysis.unit_designs import design_all
    from passigrid.running.in_process import run_in_process
    from passigrid.running.new_folder import claim
    from passigrid.support.parallel import aborting_without_workers, workers

    with workers(scheduler, len(scenario.units) >= MANY_UNITS) as executor, Bar("briefing") as bar:
        folder = claim(scenario, out)
        units = counted(len(scenario.units), "unit")
        say(f"{scenario.name}: {units} in process, {counted(scenario.steps, 'step')}")
        show(folder)

        def meter(task: str, done: int, total: int | None) -> None:
            run_options.halt.check()
            bar.show(task, done, total)

        def first_designs(briefings: Mapping[int, Any]) -> Mapping[int, Any]:
            with aborting_without_workers():  # here too, so that the run ends in order
                return design_all(briefings, agent_setup.overrides, executor, meter)

        watched = _showing_steps(run_options, bar, scenario)
        working = replace(agent_setup, first_designs=first_designs, meter=meter)
        with halting(run_options.halt):
            summary = run_in_process(
                scenario, folder, working, watched, Narrator(scenario), fast
            ).summary
    return folder, summary["reason"]


def replay(folder: options.RunFolder, out: options.Out = None) -> None:
    """Run again in process, with the run's own controllers, losses and returns."""
    from coordinator.lockstep import RunOptions
    from passigrid.analysis import own_gains
    from passigrid.cli.conclusion import conclude
    from passigrid.results.record import Record
    from passigrid.running.compiling import why_not_compiled
    from passigrid.running.in_process import AgentSetup
    from passigrid.running.replay import ReplayScript, comparison, replay_stop
    from scenarios.errors import listed

    record = Record(folder)
    scenario = record.scenario
    given = folder / own_gains.GAINS
    overrides = options.read_gains(scenario, given if given.exists() else None)
    allowed = record.steps > 0  # the script refuses again whatever the run refused
    run_options = RunOptions(cut=replay_stop(record), allow_uncertified=allowed)
    script = ReplayScript(record, overrides)
    fast = bool(record.header.get("fast"))
    if fast and (cause := why_not_compiled()):
        remark(f"the run was fast, but {cause}: the replay will round otherwise", err=True)
    agent_setup = AgentSetup(overrides=overrides, script=script)
    again, reason = _in_process(scenario, out, run_options, agent_setup, fast=fast)
    gains, lacks = script.gains, f"{folder / 'agents'} lacks a controller of the run"
    remarks = {
        f"designed again: {lacks}": gains.designed_again,
        f"played its recorded inputs: {lacks}, or holds one that fails the check": gains.played,
    }
    for text, units in remarks.items():
        if names := [scenario.label(unit) for unit in record.ids if unit in units]:
            remark(f"unit {listed(names)} {text}", err=True)
    say(comparison(record, Record(again, scenario)))
    conclude(again, scenario, reason)
