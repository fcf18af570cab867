"""Runs in this process."""

import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from agents.certificate.outcome import Outcome
from coordinator.lockstep import Conduct, LockStep
from coordinator.plant.world import make_plant
from coordinator.recorder import Entry, Recorder
from passigrid.designing.batch import design_all
from passigrid.designs import Design
from passigrid.errors import RunError
from passigrid.networks import Network
from passigrid.running.memory_fleet import LocalFleet
from passigrid.running.new_folder import claim
from passigrid.running.replay import Faults
from passigrid.runs import Run
from passigrid.support.progress import Meter, unmetered
from protocol.messages import Briefing
from scenarios.loader import vary
from scenarios.schema import Scenario


def run_in_process(
    scenario: Scenario,
    folder: Path,
    first_designs: Callable[[Mapping[int, Briefing]], Mapping[int, Outcome]] = design_all,
    conduct: Conduct | None = None,
    observe: Callable[[Entry], None] = lambda entry: None,
    costs: Mapping[str, Any] | None = None,
    faults: Faults | None = None,
    meter: Meter = unmetered,
) -> dict[str, Any]:
    """Run into a claimed folder, and return the summary."""
    plant = make_plant(scenario)
    fleet = LocalFleet(plant, folder, first_designs, costs or {}, faults or Faults(), meter)
    with (
        closing(Recorder(folder, observe)) as recorder,
        np.errstate(over="ignore", invalid="ignore"),
    ):
        return LockStep(plant, fleet, recorder, conduct or Conduct()).run(
            run=secrets.token_hex(8), transport="memory", pid=os.getpid()
        )


def simulate(
    what: Network | Design,
    *,
    steps: int | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> Run:
    """Run a network, or a finished design, in this process.

    The run folder is `out`, or a temporary one that lasts as long as the result. An infeasible
    design or a collapse is a result too: see the run's `status` and `summary["reason"]`.
    """
    scenario = vary(what._scenario, steps=steps)
    folder = Path(tempfile.mkdtemp(prefix="passigrid-") if out is None else out)

    def first_designs(briefings: Mapping[int, Briefing]) -> Mapping[int, Outcome]:
        return what._outcomes if isinstance(what, Design) else design_all(briefings, {}, executor)

    try:
        costs = what._costs if isinstance(what, Design) else None
        summary = run_in_process(scenario, claim(scenario, folder), first_designs, costs=costs)
        if str(summary["reason"]).startswith("cannot write"):
            raise RunError(summary["reason"])
        run = Run(folder, scenario)
    except BaseException:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if out is None:
        weakref.finalize(run, shutil.rmtree, folder, ignore_errors=True)
    return run
