"""The equations of a DC microgrid, with the hardware as it really is.

    C dV/dt = I + v - (the loads' current)        at each node; a bus with no converter has no I
    L dI/dt = V_in d - R I - V
    T_s ds/dt = V - V_ref + droop I
    L_ab di/dt = V_a - V_b - R_ab i               for a line with inductance

z holds V, I and s of each DGU, then the currents of those lines, then the other buses' voltages.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from coordinator.plant.discretisation import compact
from coordinator.plant.wiring import Mask, Wiring
from scenarios.grid.models import Array
from scenarios.schema import Scenario


class Circuit:
    def __init__(self, scenario: Scenario, wiring: Wiring) -> None:
        dgus, self.T, self._wiring = scenario.dgu, scenario.sample_time, wiring
        self.R, self.L, own, self.source = (
            np.array([dgu.real(key) for dgu in dgus])
            for key in ("resistance", "inductance", "capacitance", "source_voltage")
        )
        self.droop = np.array([dgu.droop or 0.0 for dgu in dgus])
        self.C = np.concatenate([own, [bus.capacitance for bus in scenario.bus]])
        self.period = 2 * math.pi * np.sqrt(self.L * own) / self.T  # of each filter, in steps
        self._line_L = np.array([line.inductance for line in scenario.line])
        self.coils = np.flatnonzero(self._line_L)
        self.lines = slice(3 * len(dgus), 3 * len(dgus) + len(self.coils))
        self.buses = slice(self.lines.stop, self.lines.stop + len(scenario.bus))
        self.size = self.buses.stop
        self.places = np.r_[0 : self.lines.start : 3, self.buses]  # of each node's voltage

    def assemble(self, running: Mask, controlled: Mask) -> tuple[Any, Any]:
        """The system matrix without the loads, and the map from z to the DGUs' v."""
        wiring, at, units = self._wiring, self.places, len(running)
        live = wiring.live()
        coils = self.coils[live[self.coils]]
        state = self.lines.start + np.flatnonzero(live[self.coils])
        a, b, inverse_L = wiring.source[coils], wiring.sink[coils], 1 / self._line_L[coils]
        resistive = wiring.laplacian(live & (self._line_L == 0)).tocoo()
        node = np.concatenate([resistive.row, b, a])
        column = np.concatenate([at[resistive.col], state, state])
        inflow = np.concatenate([-resistive.data, np.ones(len(coils)), -np.ones(len(coils))])
        V, I, s = at[:units], at[:units] + 1, at[:units] + 2  # noqa: E741
        entries = [
            (at[node], column, inflow / self.C[node]),
            (V, I, running / self.C[:units]),
            (I, V, -1.0 * running / self.L),
            (I, I, -self.R * running / self.L),
            (s, V, controlled / self.T),
            (s, I, controlled * self.droop / self.T),
            (state, at[a], inverse_L),
            (state, at[b], -inverse_L),
            (state, state, -inverse_L / wiring.weight[coils]),
        ]
        rows, columns, values = (np.concatenate(each) for each in zip(*entries, strict=True))
        A = scipy.sparse.csr_array((values, (rows, columns)), shape=(self.size, self.size))
        A.eliminate_zeros()
        coupling = scipy.sparse.csr_array((inflow, (node, column)), shape=(len(at), self.size))
        return compact(A), compact(coupling[:units])

    def loaded(self, A: Any, conductance: Array) -> Any:
        """That matrix with these loads to ground."""
        rates = np.zeros(self.size)
        rates[self.places] = conductance / self.C
        return A - (np.diag if isinstance(A, np.ndarray) else scipy.sparse.diags_array)(rates)

    def inputs(self, controlled: Mask) -> Any:
        """What each duty cycle adds to dz/dt."""
        units = np.arange(len(controlled))
        entries = controlled * self.source / self.L, (self.places[units] + 1, units)
        return compact(scipy.sparse.csr_array(entries, shape=(self.size, len(units))))
