"""What the operating points cannot tell of a controller that the user has given."""

import math

import numpy as np

from agents.control.linear import LinearController
from agents.controller import Controller
from coordinator.plant.factory import make_plant
from coordinator.verdict import Finding, finding
from gridmodels.linear import StateSpace
from passigrid.analysis.history import RunHistory
from passigrid.analysis.margins import Assessment
from scenarios.schema import Scenario


def _other_droop(impedance: StateSpace, droop: float) -> str | None:
    """Return a clause if a DGU with this output impedance does not rest on its droop line."""
    A, B, C, D = impedance
    if not np.abs(np.linalg.eigvals(A)).max() < 1:
        return None
    resistance = float((C @ np.linalg.solve(np.eye(len(A)) - A, B) + D)[0, 0])
    if math.isclose(resistance, droop, rel_tol=1e-3, abs_tol=1e-6):
        return None
    return (
        f"in equilibrium its controller acts as {resistance:.3g} Ohm, and the operating points are"
        f" worked out for its droop of {droop:g} Ohm, so only a run gives its voltages"
    )


def _doubt(scenario: Scenario, i: int, controller: Controller) -> str | None:
    if controller.linear_model() is None:
        return "its controller has no linear model, so only a run tells what it does"
    if scenario.dgu and isinstance(controller, LinearController):
        impedance = Assessment(make_plant(scenario), {i: controller.model}).impedance(i)
        return _other_droop(impedance, scenario.dgu[i].droop or 0.0)
    return None


def unknown_equilibria(history: RunHistory) -> list[Finding]:
    """Return a finding for each unit whose controller need not rest where the power flow has it."""
    scenario, findings = history.scenario, []
    for i, installed in sorted(history.installed.items()):
        _, controller = installed[-1] if installed else (0, None)
        if controller and (doubt := _doubt(scenario, i, controller)):
            name = scenario.label(scenario.ids[i])
            findings.append(finding("unchecked", f"unit {name}: {doubt}"))
    return findings
