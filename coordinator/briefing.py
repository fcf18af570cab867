"""Writes the briefing, the one message from which an agent designs its controller.

This file alone decides what an agent learns before the first sample: its own model, limits,
options and any given controller, and the weights of its links.
"""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from coordinator.coverage.scope import ideal
from coordinator.plant.base import Plant
from coordinator.plant.factory import exact_matrices, make_plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array
from gridmodels.linear import zero_order_hold
from protocol.messages import (
    Briefing,
    Certificate,
    ConverterData,
    Exact,
    Model,
    Neighbour,
    Options,
    PiData,
    SharingData,
)
from scenarios.design_rules import is_exact
from scenarios.errors import ScenarioError
from scenarios.grid import sharing
from scenarios.grid.bounds import corners, load_bounds
from scenarios.grid.models import converter, matrices
from scenarios.grid.powerflow import Equilibrium
from scenarios.schema import Dgu, Scenario, Subsystem

_MOST_CENTRAL_STATES = 1500  # the central Riccati equation is dense
_GOALS = ("bandwidth", "phase_margin", "duty_noise")
_PARASITICS = ("esr", "sensor_lag", "extra_delay")


def _model(matrices: tuple[Array, Array, Array, Array], integrator: int | None = None) -> Model:
    A, B, F, C = (matrix.tolist() for matrix in matrices)
    return Model(A=A, B=B, F=F, C=C, integrator=integrator)


def design_model(scenario: Scenario, unit: Dgu | Subsystem) -> Model:
    """Return the unit's model x+ = A x + B u + F v, y = C x, with u and v held over a sample."""
    A, B, F, C = matrices(unit, scenario.sample_time)
    if scenario.domain != "discrete":
        with np.errstate(all="ignore"):
            A, inputs = zero_order_hold(A, np.hstack([B, F]), scenario.sample_time)
        B, F = np.hsplit(inputs, [B.shape[1]])
    if not all((np.abs(matrix) < 1e100).all() for matrix in (A, B, F)):
        raise ScenarioError(
            f"{scenario.name}: unit {unit.label or unit.id}: sample_time: its state overflows"
            " within one step"
        )
    return _model((A, B, F, C), scenario.kind.integrator)


def converter_data(scenario: Scenario, unit: Dgu | Subsystem) -> ConverterData | None:
    """Return a DGU's own topology and parameters, as its data sheet gives them."""
    if not isinstance(unit, Dgu):
        return None
    return ConverterData(
        topology=unit.topology.name,
        **asdict(converter(unit)),
        reference=unit.reference,
        sample_time=scenario.sample_time,
    )


def controller_data(unit: Dgu | Subsystem) -> PiData | None:
    """Return the controller that the scenario gives this unit, or None if its agent designs one."""
    if not (isinstance(unit, Dgu) and unit.controller):
        return None
    return PiData(**unit.controller.model_dump(mode="json"))


def admission(scenario: Scenario) -> Certificate:
    """Return the certificate whose theorem covers the whole network.

    `exact` is for every unit or for none. The other two do not mix by themselves, so one `degree`
    unit puts all under `degree`'s bounds. A DGU that meets the paper's bounds meets those as well.
    """
    if is_exact(scenario):
        return "exact"
    certificates = {scenario.option(unit, "certificate") for unit in scenario.units}
    return "paper" if certificates == {"paper"} and scenario.subsystem else "degree"


def central_lqr(scenario: Scenario) -> tuple[Array, Array]:
    """Return the gain K and the Riccati solution P of the whole network's LQR, with Q = R = I.

    The network has all its units, and only the physics of the paper.
    """
    states = sum(unit.shape[0] for unit in scenario.units)
    if states > _MOST_CENTRAL_STATES:
        raise ScenarioError(
            f"{scenario.name}: the central regulator is limited to {_MOST_CENTRAL_STATES} states,"
            f" and this network has {states}"
        )
    scenario = ideal(scenario)
    all_present = tuple(unit.model_copy(update={"present": True}) for unit in scenario.units)
    scenario = scenario.model_copy(update={"dgu" if scenario.dgu else "subsystem": all_present})
    A, B = exact_matrices(make_plant(scenario))
    R = np.eye(B.shape[1])
    try:
        P = scipy.linalg.solve_discrete_are(A, B, np.eye(states), R)
    except (np.linalg.LinAlgError, ValueError):
        raise ScenarioError(
            f"{scenario.name}: there is no central regulator: the network cannot be stabilised"
        ) from None
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), P


class BriefingWriter:
    """Writes briefings for the plant as it is switched at the time. Units are given by index."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._scenario = plant.scenario
        self._admission = admission(plant.scenario)

    def briefing(self, i: int, sample_time: float | None = None, **parameters: Any) -> Briefing:
        """Return unit i's briefing.

        With another `sample_time`, or other `parameters` of a DGU, return what it would then be.
        """
        scenario = self._scenario
        if sample_time is not None:
            scenario = scenario.model_copy(update={"sample_time": sample_time})
        if parameters:
            dgus = list(scenario.dgu)
            dgus[i] = dgus[i].model_copy(update=parameters)
            scenario = scenario.model_copy(update={"dgu": tuple(dgus)})
        unit = scenario.units[i]
        return Briefing(
            unit=unit.id,
            steps=scenario.steps,
            model=design_model(scenario, unit),
            target=self._plant.target(i),
            limits=self._plant.controller_limits(i, scenario),
            options=self.options(i),
            neighbours=self.neighbours(i),
            sharing=self._sharing_part(i),
            converter=converter_data(scenario, unit),
            controller=controller_data(unit),
            exact=self.exact_part(i, scenario) if self._admission == "exact" else None,
        )

    def neighbours(self, i: int) -> list[Neighbour]:
        """Return unit i's neighbours j, with the weights l_ij and l_ji.

        C_j is disclosed only where the paper's bound needs it: for a neighbour that acts on i.
        """
        scenario = self._scenario
        wiring = self._plant.wiring
        is_paper = scenario.option(scenario.units[i], "certificate") == "paper"
        neighbours = []
        for j, (l_ij, l_ji) in wiring.links(i).items():
            C_j = None
            if is_paper and l_ij > 0:
                # A load bus has the output matrix of any DGU.
                other = scenario.units[j if j < len(scenario.units) else i]
                _, _, _, C = matrices(other, scenario.sample_time)
                C_j = C.tolist()
            neighbours.append(Neighbour(unit=wiring.nodes[j], l_ij=l_ij, l_ji=l_ji, C=C_j))
        return neighbours

    def options(self, i: int) -> Options:
        """Return unit i's design options."""
        scenario = self._scenario
        unit = scenario.units[i]
        cost = scenario.option(unit, "cost")
        Q = scenario.option(unit, "state_weight")
        R = scenario.option(unit, "input_weight")
        storage_target = None
        if cost == "lqr-storage":
            states = self._plant.layout.x[i]
            storage_target = self._central_inverse[states, states].tolist()
        return Options(
            certificate=scenario.option(unit, "certificate"),
            admission=self._admission,
            cost=cost,
            eps0=scenario.option(unit, "eps0"),
            Q=[list(row) for row in Q] if Q else None,
            R=[list(row) for row in R] if R else None,
            storage_target=storage_target,
        )

    @cached_property
    def _central_inverse(self) -> Array:
        _, P = central_lqr(self._scenario)
        inverse = np.linalg.inv(P)
        return (inverse + inverse.T) / 2

    def exact_part(self, i: int, scenario: Scenario | None = None) -> Exact:
        """Return what `exact` adds to a briefing: the continuous model, delay and load bounds.

        `scenario` may be a variant of the plant's own.
        """
        scenario = scenario or self._scenario
        timeline = self._plant.timeline
        unit = scenario.units[i]
        T = scenario.sample_time
        conductance = negative_conductance = 0.0
        corner_models = power_conductance = None
        if isinstance(unit, Dgu):
            low_voltage = scenario.option(unit, "low_voltage")
            conductance, negative_conductance = load_bounds(timeline, i, low_voltage)
            corner_models = corners(timeline, i, T, unit)
            if scenario.design.line_time_constant:
                _, highest = timeline.bounds
                power_conductance = conductance - float(highest.conductance[i])
        return Exact(
            continuous=None if scenario.domain == "discrete" else _model(matrices(unit, T)),
            corners=None if corner_models is None else list(map(_model, corner_models)),
            sample_time=T,
            delay=scenario.plant.input_delay,
            conductance=conductance,
            negative_conductance=negative_conductance,
            tolerance=scenario.option(unit, "tolerance") or 0.0,
            line_time_constant=scenario.design.line_time_constant,
            least_cost=True if scenario.subsystem and scenario.format >= 2 else None,
            power_conductance=power_conductance or None,
            **{key: scenario.option(unit, key) for key in _GOALS},
            **{key: getattr(unit, key, None) or None for key in _PARASITICS},
        )

    def _sharing_part(self, i: int) -> SharingData | None:
        plant = self._plant
        scenario = self._scenario
        peers = plant.channels.peers(i)
        if not peers:
            return None
        return SharingData(
            peers=[plant.wiring.ids[j] for j in peers],
            rating=scenario.dgu[i].rating or 1.0,
            bound=float(plant.timeline.corrections[i]),
            delay=sharing.delay(scenario),
            rate=sharing.settings(scenario).rate,
        )

    def model_at_equilibrium(self, i: int, equilibrium: Equilibrium | None = None) -> Model:
        """Return unit i's continuous model at the grid's operating point and present source.

        This is for analysis, and goes into no briefing. An `equilibrium` saves a power flow.
        """
        plant = self._plant
        unit = self._scenario.units[i]
        T = self._scenario.sample_time
        if not (isinstance(plant, Microgrid) and isinstance(unit, Dgu)):
            return _model(matrices(unit, T))
        equilibrium = equilibrium or plant.equilibrium()
        source = float(plant.circuit.source[i])
        has_moved = source != unit.real("source_voltage")
        model = converter(unit, source=source if has_moved else None)
        point = model.operating_point(float(equilibrium.voltage[i]), float(equilibrium.output[i]))
        return _model(model.linearise(point, T))
