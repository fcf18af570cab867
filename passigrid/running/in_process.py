"""A run with no processes and no sockets: the plant and its agents are objects in this process."""

import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import passigrid
from agents.certificate.outcome import Outcome
from agents.design.overrides import DesignOverride
from coordinator.lockstep import LockStep, RunEnding, RunOptions
from coordinator.plant.factory import make_plant
from coordinator.recording.recorder import Entry, Recorder
from passigrid.analysis import own_gains
from passigrid.analysis.unit_designs import design_all
from passigrid.running.compiling import why_not_compiled
from passigrid.running.local_fleet import LocalFleet
from passigrid.running.replay import ReplayScript
from passigrid.support.progress import Progress, no_progress
from protocol.messages import Briefing
from scenarios.schema import Scenario


@dataclass(frozen=True)
class AgentSetup:
    """How the agents of such a run come by their designs, and when they fail."""

    first_designs: Callable[[Mapping[int, Briefing]], Mapping[int, Outcome]] = design_all
    overrides: Mapping[str, DesignOverride] = field(default_factory=dict)  # the user's, by id
    script: ReplayScript = field(default_factory=ReplayScript)
    meter: Progress = no_progress  # is called as they start


def run_in_process(
    scenario: Scenario,
    folder: Path,
    agent_setup: AgentSetup,
    run_options: RunOptions | None = None,
    observe: Callable[[Entry], None] = lambda entry: None,
    fast: bool = False,
) -> RunEnding:
    """Run a scenario into a folder that has been claimed for it.

    `observe` is called with each entry of the journal. Without numba, no run is `fast`.
    """
    fast = fast and not why_not_compiled()
    plant = make_plant(scenario)
    own_gains.keep(folder, agent_setup.overrides)
    header = {
        "run": secrets.token_hex(8),
        "transport": "memory",
        "pid": os.getpid(),
        "version": passigrid.__version__,
    }
    with (
        closing(Recorder(folder, observe, batched=True)) as recorder,
        np.errstate(over="ignore", invalid="ignore"),  # the plant itself reports a divergence
    ):
        fleet = LocalFleet(
            plant,
            recorder,
            agent_setup.first_designs,
            agent_setup.overrides,
            agent_setup.script,
            agent_setup.meter,
            fast,
        )
        lock_step = LockStep(plant, fleet, recorder, run_options or RunOptions())
        if fast:
            from passigrid.running.fast.runner import CompiledRunner

            lock_step.segment_runner = CompiledRunner(lock_step.parts, fleet, agent_setup.meter)
            header["fast"] = True
        return lock_step.run(**header)
