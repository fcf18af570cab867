"""The equations that a scenario's units stand for."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.schema import Bus, Dgu, Event, Scenario, Subsystem

Array = NDArray[np.floating[Any]]
KNEE = 0.5  # under this share of the reference, a constant-power load acts as a resistor


def matrices(unit: Dgu | Subsystem, sample_time: float) -> tuple[Array, Array, Array, Array]:
    """A, B, F and C, as the unit's agent is told them. A DGU's are continuous, with

    x = [V, I - I_load, s],    C dV/dt = I - I_load + v,    L dI/dt = V_in d - R I - V,
    T_s ds/dt = V - V_ref + droop I,    v = the current that the lines bring in.
    """
    if isinstance(unit, Subsystem):
        return np.array(unit.A), np.array(unit.B), np.array(unit.F), np.array(unit.C)
    R, L, C, droop = unit.resistance, unit.inductance, unit.capacitance, unit.droop or 0.0
    return (
        np.array([[0, 1 / C, 0], [-1 / L, -R / L, 0], [1 / sample_time, droop / sample_time, 0]]),
        np.array([[0], [unit.source_voltage / L], [0]]),
        np.array([[1 / C], [0], [0]]),
        np.array([[1.0, 0, 0]]),
    )


def set_point(dgu: Dgu, reference: float, load_current: float) -> tuple[float, float]:
    """The voltage at which a lone unit rests, and the duty cycle that holds it there."""
    V = reference - (dgu.droop or 0.0) * load_current
    return V, (V + dgu.resistance * load_current) / dgu.source_voltage


def inductor_step(dgu: Dgu, T: float) -> tuple[float, float, float]:
    """a, b and c of I+ = a I + b d - c V, with V the mean over the step."""
    decay = dgu.resistance * T / dgu.inductance
    c = T / dgu.inductance * (-math.expm1(-decay) / decay if decay else 1.0)
    return math.exp(-decay), c * dgu.source_voltage, c


def events_by_unit(scenario: Scenario) -> dict[str | None, list[Event]]:
    found = defaultdict(list)
    for event in scenario.event:
        found[event.unit].append(event)
    return found


def _every(events: Sequence[Event], kind: str, first: float | None) -> list[float]:
    values = [first, *(event.value for event in events if event.kind == kind)]
    return [value for value in values if isinstance(value, float)]


def offsets_its_power(bus: Bus, events: Sequence[Event], lowest_voltage: float) -> bool:
    """Whether a bus's resistor always outweighs its constant power, so that it is passive."""
    opens = any(event.value == "open" for event in events) or bus.load_resistance is None
    G = 0.0 if opens else 1 / max(_every(events, "load-resistance", bus.load_resistance))
    return max(_every(events, "load-power", bus.load_power)) <= G * lowest_voltage**2
