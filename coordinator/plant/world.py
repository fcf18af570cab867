"""The plant that a scenario describes, and which of its physics no certificate covers."""

import numpy as np

from coordinator.plant.base import Plant
from coordinator.plant.generic import GenericPlant
from coordinator.plant.microgrid import Microgrid
from scenarios.models import Array
from scenarios.schema import Actual, Imperfections, Scenario


def make_plant(scenario: Scenario) -> Plant:
    return Microgrid(scenario) if scenario.is_microgrid else GenericPlant(scenario)


def beyond_certificate(scenario: Scenario) -> list[str]:
    kinds, plant = {event.kind for event in scenario.event}, scenario.plant
    found = {
        "resistive loads": "load-resistance" in kinds
        or any(dgu.load_resistance for dgu in scenario.dgu),
        "constant-power loads": "load-power" in kinds
        or any(dgu.load_power for dgu in scenario.dgu),
        "line inductance": any(line.inductance for line in scenario.line),
        "parameter error": any(dgu.actual != Actual() for dgu in scenario.dgu),
        "measurement noise": plant.voltage_noise or plant.current_noise or plant.state_noise,
        "input delay": plant.input_delay,
        "message loss": plant.message_loss,
    }
    return [name for name, present in found.items() if present]


def ideal(scenario: Scenario) -> Scenario:
    """The scenario's first network as its agents believe it to be."""
    plain = {"load_resistance": None, "load_power": 0.0, "actual": Actual()}
    return scenario.model_copy(
        update={
            "dgu": tuple(dgu.model_copy(update=plain) for dgu in scenario.dgu),
            "line": tuple(line.model_copy(update={"inductance": 0.0}) for line in scenario.line),
            "plant": Imperfections(),
            "event": (),
        }
    )


def exact_matrices(plant: Plant) -> tuple[Array, Array]:
    """The dense A and B of z+ = A z + B u, for the plant around its set-points."""
    linear = plant.linearise()
    A, B = (
        each if isinstance(each, np.ndarray) else each.toarray() for each in (linear.A, linear.B)
    )
    steps = linear.make_flow()(np.hstack([A, B]))
    return np.eye(len(A)) + steps[:, : len(A)], steps[:, len(A) :]
