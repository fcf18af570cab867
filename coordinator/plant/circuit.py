"""The equations of a DC microgrid, with its real parameters and its parasitics.

    C dV_c/dt = q I + v - I_load        at each node; a load bus has no I
    V = V_c + ESR C dV_c/dt             at its terminals
    L dI/dt = p V_in - R I - q V        with the converter's p(d) and q(d)
    lag dI_m/dt = I - I_m               the current as it is measured
    T ds/dt = V - V_ref + droop q I_m   the controller's integrator
    L_ab di/dt = V_a - V_b - R_ab i     for a line with inductance

v is the current that the lines bring in. Together these are E dz/dt = A z + b, where z holds

    V, I and s of each DGU
    `lines`        the current of each line with inductance
    `buses`        the voltage of each load bus
    `capacitors`   V_c of each node with an ESR
    `sensed`       I_m of each DGU whose sensor lags
    `duties`       the last duty cycle of each DGU with an extra delay; it acts for that long

This module builds E and A. The terms of b are in conditions.py.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from coordinator.integration.diodes import Diode
from coordinator.integration.discretisation import compact
from coordinator.integration.equations import Constrained, Equations
from coordinator.plant.wiring import Wiring
from gridmodels.arrays import Array, Indices, Mask
from gridmodels.converters.base import STATES, Affine, Converter
from gridmodels.loads import Loads
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.models import converter
from scenarios.kinds import CURRENTS, INTEGRALS, VOLTAGES
from scenarios.schema import Bus, Dgu, Scenario

# Of the nominal voltage: the forward voltage that opens a diode. A controller at a limit of zero
# keeps its inductor's voltage near zero, and would otherwise open it in every other sample.
_OPENING_VOLTAGE = 1e-4


class SampleInterval(NamedTuple):
    """A part of a sample in which no duty cycle changes."""

    duration: float  # s
    waiting: Indices  # the DGUs whose new duty cycle has not arrived yet


def _following(previous: slice, count: int) -> slice:
    return slice(previous.stop, previous.stop + count)


def _sparse(entries: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    """Return the matrix with these groups of entries, each given as rows, columns and values."""
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


class Circuit:
    """The parameters of a microgrid as arrays, the layout of z, and the matrices."""

    def __init__(self, scenario: Scenario, wiring: Wiring) -> None:
        self.T = scenario.sample_time
        self._wiring = wiring
        self._read_converters(scenario)
        self._read_passive_parts(scenario)
        self._lay_out_states(scenario)
        self._divide_sample(scenario)

    def _read_converters(self, scenario: Scenario) -> None:
        """Set the arrays that are by DGU."""
        units = self._converters = [converter(dgu, real=True) for dgu in scenario.dgu]
        self.R = np.array([unit.resistance for unit in units])
        self.L = np.array([unit.inductance for unit in units])
        self.droop = np.array([unit.droop for unit in units])
        self.source = np.array([unit.source_voltage for unit in units])  # events change it
        self.p = Affine(*np.array([unit.p for unit in units]).T)
        self.q = Affine(*np.array([unit.q for unit in units]).T)
        self.has_diode = np.array([unit.has_diode for unit in units])
        self.bilinear = np.flatnonzero(self.q.slope)
        unloaded = zip(units, scenario.dgu, strict=True)
        self.nominal_ratio = np.array(  # q at the first reference, with no load
            [unit.operating_point(dgu.reference).ratio for unit, dgu in unloaded]
        )
        capacitance = np.array([unit.capacitance for unit in units])
        self.period = 2 * math.pi * np.sqrt(self.L * capacitance) / self.T  # of LC, in samples
        self._lag = np.array([dgu.sensor_lag or 0.0 for dgu in scenario.dgu])
        self._delay = np.array([dgu.extra_delay or 0.0 for dgu in scenario.dgu])

    def _read_passive_parts(self, scenario: Scenario) -> None:
        """Set the arrays that are by node or by line."""
        nodes: list[Dgu | Bus] = [*scenario.dgu, *scenario.bus]
        filters = [unit.capacitance for unit in self._converters]
        self.C = np.array(filters + [bus.capacitance for bus in scenario.bus])
        # A node's equation is divided by this. Where there is no capacitor, it is only a scale.
        self.row_capacitance = np.where(self.C > 0, self.C, self.C[self.C > 0].min())
        self.esr = np.array([node.esr or 0.0 for node in nodes])
        self.is_constrained = bool(self.esr.any() or not self.C.all())  # some V is algebraic
        self.line_inductance = np.array([line.inductance for line in scenario.line])

    def _lay_out_states(self, scenario: Scenario) -> None:
        self.inductive_lines = np.flatnonzero(self.line_inductance)
        self.with_esr = np.flatnonzero(self.esr)
        self.lagging = np.flatnonzero(self._lag)
        self.delayed = np.flatnonzero(self._delay)

        units = slice(0, len(STATES) * len(scenario.dgu))
        self.lines = _following(units, len(self.inductive_lines))
        self.buses = _following(self.lines, len(scenario.bus))
        self.capacitors = _following(self.buses, len(self.with_esr))
        self.sensed = _following(self.capacitors, len(self.lagging))
        self.duties = _following(self.sensed, len(self.delayed))
        self.size = self.duties.stop
        self.currents = slice(CURRENTS.start, units.stop, CURRENTS.step)

        # Where z holds each node's voltage, and each DGU's I, s, and I as it is measured.
        index = np.arange(self.size)
        self.voltage_index = np.r_[index[units][VOLTAGES], index[self.buses]]
        self.current_index = index[units][CURRENTS].copy()
        self.integral_index = index[units][INTEGRALS].copy()
        self.sensed_current_index = self.current_index.copy()
        self.sensed_current_index[self.lagging] = index[self.sensed]
        self._last_duty_index = np.zeros(len(scenario.dgu), dtype=int)
        self._last_duty_index[self.delayed] = index[self.duties]

    def _divide_sample(self, scenario: Scenario) -> None:
        """Cut a sample wherever a delayed duty cycle arrives."""
        cuts = sorted({0.0, *self._delay.tolist(), scenario.sample_time})
        self.intervals = [
            SampleInterval(stop - start, np.flatnonzero(self._delay > start))
            for start, stop in pairwise(cuts)
        ]

    def converter(self, i: int) -> Converter:
        """Return DGU i's real converter, with its present source voltage."""
        if self._converters[i].source_voltage != self.source[i]:
            self._converters[i] = replace(self._converters[i], source_voltage=float(self.source[i]))
        return self._converters[i]

    def diodes(self, running: Mask, limits: CurrentLimits, nominal: Array) -> list[Diode]:
        """Return the diodes of the running converters that have a limit of zero."""
        may_feed, may_absorb = limits.may_feed, limits.may_absorb
        return [
            Diode(
                unit=i,
                current=int(self.current_index[i]),
                voltage=int(self.voltage_index[i]),
                pull=float(self._converters[i].q.constant / self.L[i]),
                pull_per_duty=float(self._converters[i].q.slope / self.L[i]),
                may_feed=bool(may_feed[i]),
                may_absorb=bool(may_absorb[i]),
                least_rate=float(_OPENING_VOLTAGE * nominal[i] / self.L[i]),
                voltage_per_charge=float(1 / (self.C[i] * nominal[i])),
            )
            for i in np.flatnonzero(running & ~(may_feed & may_absorb)).tolist()
        ]

    def charge(self, z: Array, node: int, V: float) -> None:
        """Bring a node's capacitor to the voltage at which its terminals have V."""
        change = V - z[self.voltage_index[node]]
        z[self.voltage_index[node]] = V
        z[self.capacitors][self.with_esr == node] += change

    def duty(self, z: Array, u: Array, waiting: Indices) -> Array:
        """Return the duty cycles that act while the DGUs `waiting` have not received u yet."""
        if len(waiting):
            u = u.copy()
            u[waiting] = z[self._last_duty_index[waiting]]
        return u

    def owners(self) -> Indices:
        """Return the node that each entry of z belongs to, or -1 for a line's current."""
        units = np.arange(len(self.L))
        owner = np.full(self.size, -1)
        owner[self.voltage_index] = np.arange(len(self.C))
        owner[self.current_index] = owner[self.integral_index] = units
        owner[self.capacitors] = self.with_esr
        owner[self.sensed] = self.lagging
        owner[self.duties] = self.delayed
        return owner

    def moving_states(self, energised: Mask, running: Mask, controlled: Mask) -> Mask:
        """Return which entries of z have dynamics. A de-energised node only keeps its charge."""
        wiring = self._wiring
        carrying = wiring.live() & (energised[wiring.source] | energised[wiring.sink])
        moving = np.zeros(self.size, dtype=bool)
        moving[self.voltage_index] = energised
        moving[self.current_index] = running
        moving[self.integral_index] = controlled
        moving[self.lines] = carrying[self.inductive_lines]
        moving[self.capacitors] = energised[self.with_esr]
        moving[self.sensed] = controlled[self.lagging]
        moving[self.duties] = controlled[self.delayed]
        return moving

    def fill_state(
        self, z: Array, V: Array, current: Array, lines: Array | None, duty: Array, loads: Loads
    ) -> None:
        """Set all of z but the integrators, from terminal voltages and inductor currents.

        `lines` are the currents of the lines with inductance, by default their steady ones. The
        arrays may have a row for each of many samples.
        """
        wiring = self._wiring
        if lines is None:
            steady = (V[..., wiring.source] - V[..., wiring.sink]) * wiring.weight * wiring.live()
            lines = steady[..., self.inductive_lines]
        z[..., self.voltage_index] = V
        z[..., self.currents] = current
        z[..., self.lines] = lines
        z[..., self.sensed] = current[..., self.lagging]
        z[..., self.duties] = duty[..., self.delayed]
        if len(self.with_esr):
            inflow = _sparse([self._inflow()], (len(self.C), self.size))
            charging = (inflow @ z.T).T - loads.drawn(V)
            charging[..., : len(self.L)] += self.q(duty) * current
            z[..., self.capacitors] = (V - self.esr * charging)[..., self.with_esr]

    def _live_inductive_lines(self) -> tuple[Indices, Indices]:
        """Return the lines with inductance that conduct, and where z holds their currents."""
        live = self._wiring.live()[self.inductive_lines]
        return self.inductive_lines[live], self.lines.start + np.flatnonzero(live)

    def _inflow(self) -> tuple[Indices, Indices, Array]:
        """Return the rows, columns and values of the map from z to each node's v."""
        wiring = self._wiring
        lines, states = self._live_inductive_lines()
        resistive = wiring.laplacian(wiring.live() & (self.line_inductance == 0)).tocoo()
        nodes = np.concatenate([resistive.row, wiring.sink[lines], wiring.source[lines]])
        columns = np.concatenate([self.voltage_index[resistive.col], states, states])
        values = np.concatenate([-resistive.data, np.ones(len(lines)), -np.ones(len(lines))])
        return nodes, columns, values

    def coupling_matrix(self) -> Any:
        """Return the map from z to v, the current that the lines bring into each DGU's bus."""
        return compact(_sparse([self._inflow()], (len(self.C), self.size))[: len(self.L)])

    def system_matrix(self, running: Mask, controlled: Mask, q: Array) -> Any:
        """Return A without the loads, with each converter's q(d) held at `q`."""
        wiring, voltage, units = self._wiring, self.voltage_index, len(self.L)
        V, current, s = voltage[:units], self.current_index, self.integral_index
        node, column, inflow = self._inflow()
        lines, line_current = self._live_inductive_lines()
        per_henry = 1 / self.line_inductance[lines]
        capacitor, sensor = np.r_[self.capacitors], np.r_[self.sensed]
        per_sample = np.full(len(capacitor), 1 / self.T)
        per_lag = 1 / self._lag[self.lagging]
        entries = [
            (voltage[node], column, inflow / self.row_capacitance[node]),
            (V, current, running * q / self.C[:units]),
            (current, V, -q * running / self.L),
            (current, current, -self.R * running / self.L),
            (s, V, controlled / self.T),
            (s, self.sensed_current_index, controlled * self.droop * q / self.T),
            (line_current, voltage[wiring.source[lines]], per_henry),
            (line_current, voltage[wiring.sink[lines]], -per_henry),
            (line_current, line_current, -per_henry / wiring.weight[lines]),
            (capacitor, voltage[self.with_esr], per_sample),
            (capacitor, capacitor, -per_sample),
            (sensor, current[self.lagging], per_lag),
            (sensor, sensor, -per_lag),
        ]
        A = _sparse(entries, (self.size, self.size))
        A.eliminate_zeros()
        return compact(A)

    def equations(self, unloaded: Any, conductance: Array) -> Equations:
        """Return the equations of a `system_matrix`, with these conductances to ground in S."""
        decay = np.zeros(self.size)
        decay[self.voltage_index] = conductance / self.row_capacitance
        diagonal = np.diag if isinstance(unloaded, np.ndarray) else scipy.sparse.diags_array
        if not self.is_constrained:
            return Equations(unloaded - diagonal(decay))
        floating, junctions = self._ungrounded(conductance)
        decay[self.voltage_index[floating]] = 1 / self.T
        return Constrained(unloaded - diagonal(decay), self._mass_matrix(), junctions)

    def _mass_matrix(self) -> Any:
        """Return E. Behind an ESR, the node's row gives the rate of V_c, and V_c's row gives V."""
        diagonal = np.ones(self.size)
        diagonal[self.voltage_index] = (self.C > 0) & (self.esr == 0)
        diagonal[self.capacitors] = (self.esr * self.C / self.T)[self.with_esr]
        capacitor = np.r_[self.capacitors]
        charging = self.voltage_index[self.with_esr], capacitor, np.ones(len(capacitor))
        return scipy.sparse.diags_array(diagonal) + _sparse([charging], (self.size, self.size))

    def _ungrounded(self, conductance: Array) -> tuple[Indices, Any]:
        """Find the buses whose voltage no capacitor or resistor to ground determines.

        Return one node of each island that has only such buses; it is to be held at zero. Also
        return the junctions, which only inductors join to the rest of the grid: a matrix with a
        row for each, which marks the voltages of its buses in z.
        """
        wiring, live = self._wiring, self._wiring.live()
        grounded = (self.C > 0) | (conductance != 0)

        island = wiring.graph(live).islands()
        nodes = np.flatnonzero(~np.isin(island, island[grounded]))
        _, firsts = np.unique(island[nodes], return_index=True)
        floating = nodes[firsts]
        grounded[floating] = True

        island = wiring.graph(live & (self.line_inductance == 0)).islands()
        nodes = np.flatnonzero(~np.isin(island, island[grounded]))
        junctions, junction = np.unique(island[nodes], return_inverse=True)
        marks = junction, self.voltage_index[nodes], np.ones(len(nodes))
        return floating, _sparse([marks], (len(junctions), self.size))
