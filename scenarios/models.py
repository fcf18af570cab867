"""The equations that a scenario's units stand for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scenarios.schema import Dgu, Event, Line, Scenario, Subsystem

Array = NDArray[np.floating[Any]]
KNEE = 0.5  # under this share of the reference, a constant-power load acts as a resistor


def matrices(unit: Dgu | Subsystem, sample_time: float) -> tuple[Array, Array, Array, Array]:
    """A, B, F and C, as the unit's agent is told them. A DGU's are continuous, with

    x = [V, I - I_load, s],    C dV/dt = I - I_load + v,    L dI/dt = V_in d - R I - V,
    T_s ds/dt = V - V_ref,     v = the current that the lines bring in.
    """
    if isinstance(unit, Subsystem):
        return np.array(unit.A), np.array(unit.B), np.array(unit.F), np.array(unit.C)
    R, L, C = unit.resistance, unit.inductance, unit.capacitance
    return (
        np.array([[0, 1 / C, 0], [-1 / L, -R / L, 0], [1 / sample_time, 0, 0]]),
        np.array([[0], [unit.source_voltage / L], [0]]),
        np.array([[1 / C], [0], [0]]),
        np.array([[1.0, 0, 0]]),
    )


def feedforward(dgu: Dgu, reference: float, load_current: float) -> float:
    """The duty cycle that holds a lone unit at its reference."""
    return (reference + dgu.resistance * load_current) / dgu.source_voltage


def events_by_unit(scenario: Scenario) -> dict[str | None, list[Event]]:
    found = defaultdict(list)
    for event in scenario.event:
        found[event.unit].append(event)
    return found


def load_bounds(dgu: Dgu, events: Sequence[Event], low_voltage: float) -> tuple[float, float]:
    """G and g: from rest at V* to any V >= low_voltage V*, the current that the unit's loads draw
    changes by between -g and G times V - V*. `events` are the unit's own.

    For a constant power, (P/V - P/V*) / (V - V*) = -P / (V V*).
    """

    def every(kind: str, first: float | None) -> list[float]:
        values = [first, *(event.value for event in events if event.kind == kind)]
        return [value for value in values if isinstance(value, float)]

    G = 1 / min(every("load-resistance", dgu.load_resistance), default=np.inf)
    slope = max(every("load-power", dgu.load_power)) / min(every("reference", dgu.reference)) ** 2
    # Far under the knee the load draws less than at rest, as a resistor does.
    return G + slope * (low_voltage < KNEE**2), slope / low_voltage


@dataclass(frozen=True)
class Equilibrium:
    voltage: Array
    current: Array
    duty: Array


def equilibrium(dgus: Sequence[Dgu], lines: Sequence[Line]) -> Equilibrium:
    """The steady state of the real hardware at its first references. An absent unit is cold."""
    index = {dgu.id: i for i, dgu in enumerate(dgus)}
    V = [dgu.reference if dgu.present else 0.0 for dgu in dgus]
    current = [
        dgu.load_current + v / (dgu.load_resistance or np.inf) + dgu.load_power / v if v else 0.0
        for dgu, v in zip(dgus, V, strict=True)
    ]
    for line in lines:
        i, j = (index[end] for end in line.between)
        if line.closed and dgus[i].present and dgus[j].present:
            flow = (V[i] - V[j]) / line.resistance
            current[i] += flow
            current[j] -= flow
    duty = [
        (v + dgu.real("resistance") * i) / dgu.real("source_voltage")
        for dgu, v, i in zip(dgus, V, current, strict=True)
    ]
    return Equilibrium(np.array(V), np.array(current), np.array(duty))
