"""The plant of a DC microgrid, with the hardware as it really is.

    C dV/dt = I + v - share (I_load + V / R_load + P_load / V)
    L dI/dt = V_in d - R I - V
    T_s ds/dt = V - V_ref
    L_ab di/dt = V_a - V_b - R_ab i      for a line with inductance

z holds V, I and s of each unit, then the currents of those lines. `share` is the part of a unit's
load that is switched on.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from coordinator.plant.base import Linear, Mode, Plant
from coordinator.plant.collapse import Watch
from coordinator.plant.discretisation import compact, flow
from coordinator.plant.softstart import soft_start
from protocol.messages import Limits, Target
from scenarios.models import KNEE, Array, Equilibrium, equilibrium, feedforward
from scenarios.schema import Event, Scenario

_DROP_OUT = 0.1  # under this share of the reference, a tripped unit's load switches off


class Microgrid(Plant):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        dgus, self._T = scenario.dgu, scenario.sample_time
        self.R, self.L, self.C, self.source = (
            np.array([dgu.real(key) for dgu in dgus])
            for key in ("resistance", "inductance", "capacitance", "source_voltage")
        )
        self.period = 2 * math.pi * np.sqrt(self.L * self.C) / self._T  # of the filter, in steps
        self.wanted = np.array([dgu.reference for dgu in dgus])
        self.reference = self.wanted.copy()  # in force: it differs during a soft start
        self.starting: set[int] = set()
        self.share = self.wiring.present.astype(float)
        self._current = np.array([dgu.load_current for dgu in dgus])
        self._conductance = np.array([1 / (dgu.load_resistance or np.inf) for dgu in dgus])
        self.power = np.array([dgu.load_power for dgu in dgus])
        self._line_L = np.array([line.inductance for line in scenario.line])
        self._coils = np.flatnonzero(self._line_L)
        self.limits = Limits(low=0.0, high=1.0) if scenario.saturation else None

        size = self._size = 3 * len(dgus)
        self.z = np.zeros(size + len(self._coils))
        self.V: Array = self.z[0:size:3]
        self.I, self._lines = self.z[1:size:3], self.z[size:]
        start, wiring = equilibrium(dgus, scenario.line), self.wiring
        self.V[:], self.I[:], self.u = start.voltage, start.current, start.duty
        flows = (self.V[wiring.source] - self.V[wiring.sink]) * wiring.weight * wiring.live()
        self._lines[:] = flows[self._coils]

        self._told = np.zeros(size)  # z less this is the x that the agents see
        self._load = self._told[1::3]
        self._load[:] = self.share * self._current
        self._held = np.zeros(len(self.z))
        self._states, self._driving = self.z[:size], self._held[1:size:3]
        self._tripped: list[int] = []
        self._watch = Watch(scenario, self.period, lambda i: self.modes[i] is Mode.CONTROLLED)

    def signals(self) -> dict[str, Array]:
        lines = {"line": self._lines} if len(self._coils) else {}
        return {"reference": self.reference, "load": self._load, **lines}

    def target(self, i: int) -> Target:
        reference = float(self.reference[i])
        duty = feedforward(self.scenario.dgu[i], reference, float(self._load[i]))
        return Target(reference=[reference, 0.0, 0.0], feedforward=[duty])

    def steer(self, i: int, reference: float, share: float, ramp: bool = True) -> None:
        """Set a unit's reference and the share of its load that is on."""
        before = self.reference[i], self._load[i]
        self.stale |= share != self.share[i] and bool(self._conductance[i] or self.power[i])
        self.reference[i], self.share[i] = reference, share
        self._load[i] = share * self._current[i]
        self._held[3 * i] = -self._load[i] / self.C[i]
        self._held[3 * i + 2] = -reference / self._T if self.modes[i] is Mode.CONTROLLED else 0.0
        if before != (reference, self._load[i]):
            self.retargeted[i] = ramp and self.retargeted.get(i, True)

    def set(self, i: int, event: Event) -> None:
        value = np.inf if event.value == "open" else float(event.value or 0.0)
        if event.kind == "load":
            self._current[i] = value
        elif event.kind == "reference":
            self.wanted[i] = value
            self.stale |= bool(self.power[i])
        elif event.kind == "load-power":
            self.power[i], self.stale = value, True
        else:
            self._conductance[i], self.stale = 1 / value, True
        reference = self.reference[i] if i in self.starting else self.wanted[i]
        self.steer(i, reference, self.share[i], ramp=False)

    def set_mode(self, i: int, mode: Mode) -> None:
        super().set_mode(i, mode)
        self.starting.discard(i)
        if mode in (Mode.OFF, Mode.TRIP):
            self.I[i] = 0.0
        self._tripped = [j for j in self._tripped if j != i] + [i] * (mode is Mode.TRIP)
        self.steer(i, self.wanted[i], 0.0 if mode is Mode.OFF else self.share[i])

    def shed(self) -> list[int]:
        dropped = []
        for i in sorted(self._tripped):
            # Three steps' worth of charge is left at least, so the bus never goes below zero.
            least = max(_DROP_OUT * self.wanted[i], 3 * self._T * self._load[i] / self.C[i])
            if self.share[i] and self.V[i] < least:
                self.steer(i, self.reference[i], 0.0)
                dropped.append(i)
        return dropped

    def resume(self, i: int) -> Iterator[bool]:
        if self.modes[i] is not Mode.HOLD:
            self.u[i] = min(max(self.V[i] / self.source[i], 0.0), 1.0)  # so no current flows yet
        self.set_mode(i, Mode.CONTROLLED)
        self.starting.add(i)
        self.steer(i, float(self.V[i]), self.share[i])
        return soft_start(self, i)

    def _assemble(self, conductance: Array) -> tuple[Any, Any]:
        """The system matrix with these loads to ground, and the map from z to v."""
        wiring, units, size = self.wiring, np.arange(len(self.C)), len(self.z)
        live = wiring.live()
        self._lines[~live[self._coils]] = 0.0
        coils = self._coils[live[self._coils]]
        state = self._size + np.flatnonzero(live[self._coils])
        a, b, inverse_L = wiring.source[coils], wiring.sink[coils], 1 / self._line_L[coils]
        resistive = wiring.laplacian(live & (self._line_L == 0)).tocoo()
        row = np.concatenate([resistive.row, b, a])
        column = np.concatenate([3 * resistive.col, state, state])
        inflow = np.concatenate([-resistive.data, np.ones(len(coils)), -np.ones(len(coils))])
        on, V = self.having(Mode.CONTROLLED, Mode.HOLD), 3 * units
        entries = [
            (3 * row, column, inflow / self.C[row]),
            (V, V, -conductance / self.C),
            (V, V + 1, on / self.C),
            (V + 1, V, -1.0 * on / self.L),
            (V + 1, V + 1, -self.R * on / self.L),
            (V + 2, V, self.having(Mode.CONTROLLED) / self._T),
            (state, 3 * a, inverse_L),
            (state, 3 * b, -inverse_L),
            (state, state, -inverse_L / wiring.weight[coils]),
        ]
        rows, columns, values = (np.concatenate(each) for each in zip(*entries, strict=True))
        A = scipy.sparse.csr_array((values, (rows, columns)), shape=(size, size))
        A.eliminate_zeros()
        coupling = scipy.sparse.csr_array((inflow, (row, column)), shape=(len(units), size))
        return compact(A), compact(coupling)

    def _rebuild(self) -> None:
        self._A, self._coupling = self._assemble(self.share * self._conductance)
        self._gain = self.having(Mode.CONTROLLED, Mode.HOLD) * self.source / self.L
        self._held[0 : self._size : 3] = -self._load / self.C
        self._held[2 : self._size : 3] = -self.reference * self.having(Mode.CONTROLLED) / self._T
        self._drain = self.share * self.power / self.C
        self._knee = (KNEE * self.wanted) ** 2
        self._substeps = 0
        if self._drain.any():
            fastest = float((self._drain / self._knee).max()) * self._T
            self._substeps = min(max(8, math.ceil(40 * fastest)), 1000)
        h = self._T / (self._substeps or 1)
        self._flow = flow(self._A, h)
        self._half_flow = flow(self._A, h / 2) if self._substeps else self._flow
        self.stale = False

    def measure(self) -> tuple[Array, Array]:
        if self.stale:
            self._rebuild()
        return self._states - self._told, self._coupling.dot(self.z)

    def _power_term(self, V: Array) -> Array:
        """What the constant-power loads add to dz/dt."""
        term = np.zeros(len(self.z))
        term[0 : self._size : 3] = -self._drain * V / np.maximum(V * V, self._knee)
        return term

    def advance(self) -> None:
        if self.stale:
            self._rebuild()
        np.multiply(self._gain, self.u, out=self._driving)
        z = self.z
        if not self._substeps:
            z += self._flow(self._A.dot(z) + self._held)
        # The exponential midpoint rule: exact in all but the constant-power term.
        for _ in range(self._substeps):
            rate = self._A.dot(z) + self._held
            middle = z + self._half_flow(rate + self._power_term(self.V))
            z += self._flow(rate + self._power_term(middle[0 : self._size : 3]))

    def failure(self) -> str | None:
        return self._watch.look(self.V, self.reference, self.wanted)

    def _drawn(self, V: Array) -> Array:
        power = self.power * V / np.maximum(V * V, (KNEE * self.wanted) ** 2)
        return np.asarray(self.share * (self._current + self._conductance * V + power))

    def _steady_voltage(self, laplacian: Any) -> Array:
        """Regulated buses are at their references. The others follow from Kirchhoff's law."""
        V, free = self.wanted.copy(), np.flatnonzero(self.having(Mode.HOLD, Mode.TRIP))
        if len(free):
            held = self.having(Mode.HOLD) / self.R
            stiffness = held + self.share * self._conductance + 1e-9
            matrix = (laplacian + scipy.sparse.diags_array(stiffness)).tocsr()[free][:, free]
            solve = scipy.sparse.linalg.splu(matrix.tocsc()).solve
            for _ in range(50 if self.power[free].any() else 3):
                inflow = held * (self.source * self.u - V) - self._drawn(V) - laplacian @ V
                V[free] += solve(inflow[free])
        return V

    def steady_state(self) -> Equilibrium:
        """Where the regulated units come to rest, with the switches and loads as they are."""
        laplacian = self.wiring.laplacian(self.wiring.live())
        V = self._steady_voltage(laplacian)
        current = self._drawn(V) + laplacian @ V
        return Equilibrium(V, current, (V + self.R * current) / self.source)

    def linearise(self) -> Linear:
        controlled, on = self.having(Mode.CONTROLLED), self.having(Mode.CONTROLLED, Mode.HOLD)
        V = self.steady_state().voltage
        knee = KNEE * self.wanted
        slope = self.power * np.where(knee < V, -1.0, 1.0) / np.maximum(V, knee) ** 2
        A, _ = self._assemble(self.share * (self._conductance + slope))
        units = np.arange(len(V))
        entries = controlled * self.source / self.L, (3 * units + 1, units)
        B = compact(scipy.sparse.csr_array(entries, shape=(len(self.z), len(V))))
        parts = np.column_stack([~self.having(Mode.OFF), on, controlled]).ravel()
        moving = np.concatenate([parts, self.wiring.live()[self._coils]])
        return Linear(A, B, partial(flow, A, self._T), moving)
