"""The small-signal model of a microgrid around an equilibrium, sampled with the inputs held."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from coordinator.integration.discretisation import EXACT, compact
from coordinator.integration.equations import Equations
from coordinator.plant.base import LinearPlant, SampledMap
from coordinator.plant.circuit import Circuit
from gridmodels.arrays import Array, Mask
from scenarios.grid.equilibria import Equilibrium, PowerFlow

_ROUNDING = 1e-9  # relative; a diode with no more reverse voltage than this conducts


def linearise(circuit: Circuit, flow: PowerFlow, running: Mask, point: Equilibrium) -> LinearPlant:
    """Return the circuit in deviations from `point`, with the switches and loads of `flow`.

    `running` marks the converters that switch, under control or at a held duty cycle. One that is
    blocked at a limit of zero has no current, and its controller does not act.
    """
    switching = running & ~point.blocked
    regulating = flow.regulating & ~point.blocked
    for i in flow.diodes:
        open_circuit_voltage, _ = flow.converters[i].at_fixed_duty(0.0)
        switching[i] = point.voltage[i] <= open_circuit_voltage * (1 + _ROUNDING)
    ratio = circuit.q(np.where(running, point.duty, 0.0))
    unloaded = circuit.system_matrix(switching, regulating, ratio)
    equations = circuit.equations(unloaded, flow.loads.slope(point.voltage))
    B = _input_matrix(circuit, regulating, point)
    moving = circuit.moving_states(flow.energised & (point.voltage != 0), switching, regulating)
    return LinearPlant(equations.A, B, partial(_sampled, circuit, equations, B), moving)


def _input_matrix(circuit: Circuit, controlled: Mask, point: Equilibrium) -> Any:
    """Return B, the derivative of the equations by each controlled converter's duty cycle."""
    units = np.arange(len(controlled))
    output_per_duty = controlled * circuit.q.slope * point.current
    drive = controlled * (circuit.p.slope * circuit.source - circuit.q.slope * point.voltage[units])
    rows = [circuit.voltage_index[units], circuit.current_index, circuit.integral_index]
    values = [
        output_per_duty / circuit.C[units],
        drive / circuit.L,
        circuit.droop * output_per_duty / circuit.T,
    ]
    entries = np.concatenate(values), (np.concatenate(rows), np.tile(units, len(rows)))
    return compact(scipy.sparse.csr_array(entries, shape=(circuit.size, len(units))))


def _sampled(circuit: Circuit, equations: Equations, B: Any, error: float = EXACT) -> SampledMap:
    """Return the map from z and u to z one sample later, within the relative `error`."""
    flows = {duration: equations.flow(duration, error) for duration, _ in circuit.intervals}

    def step(z: Array, u: Array) -> Array:
        z = equations.project(z)
        for duration, waiting in circuit.intervals:
            z = z + flows[duration](equations.A @ z + B @ circuit.duty(z, u, waiting))
        z[circuit.duties] = u[circuit.delayed]
        return z

    return step
