"""What the studies share: the network that they look at, its gains, and their progress."""

from collections.abc import Callable, Mapping
from typing import Any, get_args

import numpy as np
import scipy.linalg

from agents.certificate.gain import CertifiedGain
from coordinator.briefing import BriefingWriter
from coordinator.coverage.scope import has_bilinear_converter, ideal
from coordinator.plant.base import Plant
from coordinator.plant.factory import make_plant
from gridmodels.arrays import Array
from gridmodels.converters import DEFAULT_TOPOLOGY
from passigrid.analysis import requirements
from passigrid.analysis.unit_designs import design_all
from passigrid.designs import Design
from passigrid.errors import UsageError
from passigrid.networks import Network, scenario_of
from passigrid.support.progress import Progress, no_progress
from scenarios import loader
from scenarios.kinds import CURRENTS, INTEGRALS, VOLTAGES
from scenarios.schema import Channel, Cost, Line, Link, Scenario

StudyProgress = Callable[[int, int], None]  # how many jobs are done, and of how many


def costs(certificate: str) -> list[str]:
    """Return the names of the costs that go with this certificate."""
    return [cost for cost in get_args(Cost) if (certificate, cost) != ("exact", "lqr-storage")]


def first_network(scenario: Scenario) -> Scenario:
    """Return the scenario with only the units and links that it starts with, and no events."""
    present = {unit.id for unit in scenario.units if unit.present}
    present |= {bus.id for bus in scenario.bus}

    def joins_present(branch: Line | Link | Channel) -> bool:
        return present.issuperset(branch.between)

    return scenario.model_copy(
        update={
            "dgu": tuple(dgu for dgu in scenario.dgu if dgu.present),
            "subsystem": tuple(unit for unit in scenario.subsystem if unit.present),
            "line": tuple(line for line in scenario.line if line.closed and joins_present(line)),
            "link": tuple(link for link in scenario.link if link.closed and joins_present(link)),
            "channel": tuple(filter(joins_present, scenario.channel)),
            "event": (),
        }
    )


def microgrid(network: Network) -> Scenario:
    """Return the network's scenario, or raise a UsageError if it is no microgrid."""
    scenario = scenario_of(network)
    if not scenario.dgu:
        raise UsageError(f"this study is of microgrids, and {network.name} has no DGUs")
    return scenario


def node_ids(scenario: Scenario) -> list[str]:
    """Return the ids of the DGUs, and then of the load buses."""
    return scenario.ids + [bus.id for bus in scenario.bus]


def design_status(design: Design) -> str:
    """Return "infeasible", "unstable" at the start, "uncertified" or "certified"."""
    if design.spectral_radius is None:
        return "infeasible"
    if design.spectral_radius >= 1:
        return "unstable"
    return "certified" if design.certified else "uncertified"


def small_case(network: Network, most_states: int) -> Scenario:
    """Return the first network, or raise a UsageError if it is too large for a study."""
    scenario = first_network(scenario_of(network))
    states = sum(unit.shape[0] for unit in scenario.units) + len(scenario.bus)
    if states > most_states:
        raise UsageError(
            f"this study is limited to {most_states} states; {network.name} has {states}"
        )
    return scenario


def linear_case(network: Network, most_states: int) -> Scenario:
    """Return the first network with only the paper's physics, or raise if it is of another kind."""
    scenario = ideal(small_case(network, most_states))
    if own := [dgu.label or dgu.id for dgu in scenario.dgu if dgu.controller]:
        raise UsageError(
            f"this study is of designed gains, and unit {own[0]} has its own controller: try"
            " `study compare`"
        )
    has_droop = any(dgu.droop for dgu in scenario.dgu)
    if scenario.bus or scenario.channel or has_droop or has_bilinear_converter(scenario):
        raise UsageError(
            "this study is of the paper's setting, which has no [[bus]] and no droop, no channels,"
            f" and only {DEFAULT_TOPOLOGY} converters"
        )
    return scenario


def unchecked_requirements(scenario: Scenario) -> dict[str, Any]:
    """Return the key "requirements", if there are any, for a study that never runs the scenario."""
    rows = requirements.check(scenario, complete=False)
    return {"requirements": rows} if rows else {}


def task_progress(progress: StudyProgress | None) -> Progress:
    """Return a study's `progress` in the form that `run_jobs` calls."""
    if progress is None:
        return no_progress
    return lambda task, done, total: progress(done, total or 0)


def is_the_papers(scenario: Scenario) -> bool:
    """Return whether it is the paper's microgrid, so that the paper's figures apply."""
    theirs = loader.load(loader.bundled()["six-dgu"])
    return all(getattr(scenario, k) == getattr(theirs, k) for k in ("dgu", "line", "sample_time"))


def controllers(scenario: Scenario, **options: Any) -> Mapping[int, CertifiedGain] | None:
    """Return every unit's controller under these design options, or None if one has none."""
    varied = loader.vary(scenario, **options)
    writer = BriefingWriter(make_plant(varied))
    outcomes = design_all({i: writer.briefing(i) for i in range(len(varied.units))}, advise=False)
    designed = {i: outcome.gain for i, outcome in outcomes.items() if outcome.gain}
    return designed if len(designed) == len(outcomes) else None


def block_gain(gains: Mapping[int, CertifiedGain]) -> Array:
    """Return the network's block-diagonal K, for comparison with the paper's central one."""
    return np.asarray(scipy.linalg.block_diag(*(gain.K for gain in gains.values())))


def offset(plant: Plant, K: Array, references: Array, loads: Array) -> Array:
    """Return a microgrid's deviation from its new equilibrium, once references and loads step.

    The arguments are the steps in V and A, with a column for each case. In equilibrium V is the
    reference, the converters supply what the lines carry away, and s is where the law gives the
    duty cycle that this takes. The converters must be linear, as in `linear_case`.
    """
    dgus = plant.scenario.dgu
    exported = plant.wiring.laplacian(plant.wiring.live()) @ references
    duty = np.array([dgu.resistance / dgu.source_voltage for dgu in dgus])[:, None] * exported
    change = np.zeros((plant.layout.states, references.shape[1]))
    change[VOLTAGES] = references
    change[CURRENTS] = loads + exported
    change[INTEGRALS] = np.linalg.solve(K[:, INTEGRALS], duty - K[:, CURRENTS] @ exported)
    return -change
