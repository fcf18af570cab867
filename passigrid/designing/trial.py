"""Tries a design on its own scenario, in a run that is thrown away."""

from collections.abc import Mapping
from typing import NamedTuple

from agents.certificate.outcome import Outcome
from agents.design.overrides import DesignOverride
from coordinator.lockstep import RunOptions
from coordinator.verdict import Finding
from passigrid.analysis.operating_points import CheckedPoint
from passigrid.analysis.own_controllers import unknown_equilibria
from passigrid.errors import RunError
from passigrid.results.performance.judgement import examine
from passigrid.results.performance.response import GridResponse
from passigrid.results.record import Record
from passigrid.running.in_process import AgentSetup, run_in_process
from passigrid.running.new_folder import claim
from passigrid.running.scratch import Scratch
from passigrid.support.progress import Progress
from scenarios.schema import Scenario

# A scenario is simulated unasked if that takes about two seconds at most.
_MOST_STEPS = 30_000
_MOST_NODES = 50
_MOST_NODE_STEPS = 300_000
_WORTH_COMPILING = 500_000  # samples


class Trial(NamedTuple):
    """What the simulation of a scenario shows."""

    steps: int  # that it made
    points: list[CheckedPoint]  # a duty cycle that is held may make them differ from the plan's
    response: GridResponse | None  # of a microgrid
    findings: list[Finding]  # such as a collapse, an oscillation or an abort


def is_disturbed(scenario: Scenario) -> bool:
    """Return whether anything moves the grid from its first equilibrium."""
    plant = scenario.plant
    has_events = any((event.step or 0) < scenario.steps for event in scenario.event)
    return bool(has_events or scenario.channel or plant.voltage_noise or plant.current_noise)


def is_wanted(scenario: Scenario) -> bool:
    """Return whether to simulate this scenario: if a requirement needs that, or it is short."""
    has_input_limits = any(unit.input_limits for unit in scenario.subsystem)
    if not (has_input_limits or (scenario.dgu and is_disturbed(scenario))):
        return False
    if scenario.require and (scenario.require.voltage or scenario.require.recovery):
        return True
    nodes = len(scenario.units) + len(scenario.bus)
    steps = scenario.steps
    return steps <= _MOST_STEPS and nodes <= _MOST_NODES and steps * nodes <= _MOST_NODE_STEPS


def try_design(
    scenario: Scenario,
    outcomes: Mapping[int, Outcome],
    overrides: Mapping[str, DesignOverride],
    progress: Progress,
) -> Trial:
    """Simulate the scenario with these designs. Raises RunError or OSError if the disk is full."""
    scratch = Scratch()
    try:
        options = RunOptions(
            progress=lambda steps: progress("simulating the scenario", steps, scenario.steps),
            allow_uncertified=True,
        )
        ending = run_in_process(
            scenario,
            claim(scenario, scratch.folder),
            AgentSetup(lambda briefings: outcomes, overrides),
            options,
            fast=scenario.steps >= _WORTH_COMPILING,
        )
        if ending.write_error:
            raise RunError(ending.summary["reason"])
        record = Record(scratch.folder, scenario)
        ended = [
            found
            for found in ending.summary["findings"]
            if found["verdict"] in ("collapsed", "aborted")
        ]
        history, points, swings = examine(record)
        response = None
        if scenario.dgu and record.steps:
            response = GridResponse(record, rests_at_power_flow=not unknown_equilibria(history))
        return Trial(record.steps, points, response, ended + swings)
    finally:
        scratch.remove()
