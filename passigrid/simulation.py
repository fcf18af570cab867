"""Runs of a network with the plant and all its agents in this process."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from agents.certificate.outcome import Outcome
from coordinator.lockstep import RunOptions
from passigrid.analysis import own_gains
from passigrid.analysis.unit_designs import design_all
from passigrid.designs import Design, decided
from passigrid.errors import RunError
from passigrid.networks import Network, scenario_of
from passigrid.running.compiling import require_numba
from passigrid.running.in_process import AgentSetup, run_in_process
from passigrid.running.new_folder import claim
from passigrid.running.scratch import Scratch
from passigrid.runs import Run
from protocol.messages import Briefing
from scenarios.loader import vary


def simulate(
    what: Network | Design,
    *,
    steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    controllers: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    allow_uncertified: bool = False,
    fast: bool = False,
) -> Run:
    """Run a network, or a finished design, in this process.

    An infeasible design or a collapse is a result, not an exception: see the run's `status` and
    `summary["reason"]`.

    Parameters
    ----------
    what : Network or Design
        A network is designed first.
    steps : int, optional
        The number of samples. By default it is the scenario's.
    out : str or path, optional
        The run folder. By default it is a temporary one, which lasts as long as the result or a
        copy of it.
    controllers : mapping, optional
        From some ids to a controller of your own: a python-control system, as `design` takes it, or
        any object with `start(sample, duty)` and `step(sample)`. See docs/your-controller.md.
    executor : concurrent.futures.Executor, optional
        Designs the units in parallel.
    allow_uncertified : bool
        Whether a controller of your own may run although it is not certified.
    fast : bool
        Whether to take the samples between events in compiled code. It needs passigrid[fast].

    Returns
    -------
    Run

    Raises
    ------
    RunError
        If the run folder cannot be made or written.

    Examples
    --------
    >>> design = passigrid.design(passigrid.load("six-dgu"))
    >>> run = passigrid.simulate(design, steps=100)
    >>> run.status, run.verdict
    ('completed', 'stable')
    """
    if fast:
        require_numba()
    if isinstance(what, Design):
        network = what.network
        outcomes, overrides = decided(what)
    else:
        network = what
        outcomes, overrides = {}, {}
    scenario = vary(scenario_of(network), steps=steps)
    own = own_gains.controllers(scenario, controllers or {})
    overrides = {**overrides, **own}
    home = Scratch() if out is None else Path(out).absolute()
    folder = home.folder if isinstance(home, Scratch) else home

    def first_designs(briefings: Mapping[int, Briefing]) -> Mapping[int, Outcome]:
        to_design = {i: b for i, b in briefings.items() if i not in outcomes or b.unit in own}
        at_hand = {i: outcomes[i] for i in outcomes if scenario.ids[i] not in own}
        return at_hand | design_all(to_design, overrides, executor)

    agent_setup = AgentSetup(first_designs, overrides)
    options = RunOptions(allow_uncertified=allow_uncertified)
    try:
        ending = run_in_process(scenario, claim(scenario, folder), agent_setup, options, fast=fast)
        if error := ending.write_error:
            raise RunError(f"cannot write to {folder}: {error.strerror}")
        return Run(home, scenario)
    except BaseException:
        if isinstance(home, Scratch):
            home.remove()
        raise
