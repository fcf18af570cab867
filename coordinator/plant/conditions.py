"""The loads, references, sources and limits that are in force in a running microgrid.

Events, ramps, soft starts and load protection all act on the grid by changing these. They enter
the circuit's equations E dz/dt = A z + b through b, which is kept up to date here:

    a node's row        -(constant load current) / C
    an inductor's row   p(d) V_in / L  =  bias + gain d
    an integrator's     -V_ref / T

Resistive and constant-power loads are the integrator's to apply. Flags tell when they have changed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coordinator.plant.circuit import Circuit
from gridmodels.arrays import Array, Mask
from gridmodels.loads import Loads
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.models import converter
from scenarios.grid.powerflow import shedding_voltages
from scenarios.grid.timeline import LIMITS, SettingChange, Timeline
from scenarios.kinds import CURRENTS


@dataclass
class _Ramp:
    change: SettingChange
    next_step: int  # the sample whose value is to be applied next


class OperatingConditions:
    """All arrays change in place, so that others may keep a reference to them."""

    def __init__(self, timeline: Timeline, circuit: Circuit, present: Mask) -> None:
        self._timeline = timeline
        self._circuit = circuit
        self._units = units = len(timeline.scenario.dgu)
        self._nominal_converters = [converter(dgu) for dgu in timeline.scenario.dgu]
        self._ramps: dict[tuple[int, str], _Ramp] = {}  # by node and quantity

        # By node.
        self.settings = timeline.at(-1)  # the loads as if all were switched on
        self.nominal_voltage = self.settings.nominal
        self.load_fraction = present.astype(float)  # of the load that is switched on
        self._measured_current = self.settings.current.copy()
        self.shed_below = shedding_voltages(timeline.scenario.dgu, timeline.scenario.bus)

        # By DGU.
        self.reference = self.nominal_voltage[:units].copy()
        self.current_limits = timeline.limits(-1)
        self._by_limit = dict(zip(LIMITS, self.current_limits, strict=True))
        self.starting: set[int] = set()  # in a soft start, which moves their references
        self.measured_load = np.zeros(units)  # the load current that the agent knows of, in A
        self.retargeted: dict[int, bool] = {}  # whether a set-point that moved did so by a ramp
        self._running = self._controlled = present[:units].copy()

        self.state_offset = np.zeros(circuit.lines.start)  # z less this is the agents' x
        self._current_offset = self.state_offset[CURRENTS]
        self.forcing = np.zeros(circuit.size)  # b; the integrator fills in the inductors' rows
        self.bias = np.zeros(units)
        self.gain = np.zeros(units)

        self.load_changed = True  # in any way
        self.conductance_changed = True
        self.power_changed = True  # or its knee voltage
        self.blocking_changed = False  # some limit has become zero, or has left it
        self.version = 0  # counts the changes of the settings
        self._update_offsets()

    def loads(self) -> Loads:
        """Return the loads that are switched on."""
        return self.settings.scaled(self.load_fraction)

    def set_modes(self, running: Mask, controlled: Mask) -> None:
        """Work b out anew, for the converters that switch and those whose controllers run."""
        circuit = self._circuit
        self._running = running
        self._controlled = controlled
        self.forcing[circuit.voltage_index] = -self.loads().current / circuit.row_capacitance
        self.forcing[circuit.integral_index] = -self.reference * controlled / circuit.T
        self._update_sources()

    def switch_load(self, node: int, fraction: float) -> None:
        """Switch on this fraction of a node's load."""
        circuit, settings = self._circuit, self.settings
        if fraction != self.load_fraction[node]:
            self.conductance_changed |= bool(settings.conductance[node])
            self.power_changed |= bool(settings.power[node])
        self.load_changed = True
        self.load_fraction[node] = fraction
        current = fraction * settings.current[node]
        self.forcing[circuit.voltage_index[node]] = -current / circuit.row_capacitance[node]

    def set_operating_point(
        self, i: int, reference: float, load_fraction: float, ramp: bool = True
    ) -> None:
        """Set DGU i's reference and the fraction of its load that is on.

        `ramp` tells its agent whether the set-point will move on in the next sample.
        """
        circuit = self._circuit
        before = self.reference[i], self.measured_load[i]
        self.switch_load(i, load_fraction)
        self.reference[i] = reference
        self.measured_load[i] = load_fraction * self._measured_current[i]
        self._update_offset(i)
        if self._controlled[i]:
            self.forcing[circuit.integral_index[i]] = -reference / circuit.T
        if before != (reference, self.measured_load[i]):
            self._retarget(i, ramp)

    def _retarget(self, i: int, ramp: bool) -> None:
        self.retargeted[i] = ramp and self.retargeted.get(i, True)

    def _update_offset(self, i: int) -> None:
        """An agent sees its inductor's current less that which would carry its own load."""
        unit, load = self._nominal_converters[i], self.measured_load[i]
        current, _ = unit.equilibrium(self.reference[i] - unit.droop * load, load)
        self._current_offset[i] = current

    def _update_offsets(self) -> None:
        self.measured_load[:] = (self.load_fraction * self._measured_current)[: self._units]
        self._current_offset[:] = self.measured_load / self._circuit.nominal_ratio
        for i in self._circuit.bilinear.tolist():  # their q moves with the load
            self._update_offset(i)

    def _update_sources(self) -> None:
        circuit = self._circuit
        rate = self._running * circuit.source / circuit.L
        self.bias[:] = circuit.p.constant * rate
        self.gain[:] = circuit.p.slope * rate

    def _apply(self, change: SettingChange, value: float, ramp: bool) -> None:
        node, quantity = change.node, change.quantity
        self.version += 1
        if quantity == "source":
            self._circuit.source[node] = value
            self._update_sources()
            if self._timeline.tells_source[node]:
                self._retarget(node, ramp)
            return
        if quantity in LIMITS:
            limit = self._by_limit[quantity]
            self.blocking_changed |= bool(limit[node]) != bool(value)
            limit[node] = value
            self._retarget(node, ramp)
            return
        getattr(self.settings, quantity)[node] = value
        if quantity == "current" and change.measured:
            self._measured_current[node] = value
        elif quantity == "nominal":
            self._timeline.with_buses(self.nominal_voltage)
        self.conductance_changed |= quantity == "conductance"
        self.power_changed |= quantity != "current"
        if node >= self._units:
            self.switch_load(node, self.load_fraction[node])
            return
        reference = self.reference[node] if node in self.starting else self.nominal_voltage[node]
        self.set_operating_point(node, reference, self.load_fraction[node], ramp)

    def _move(self, ramp: _Ramp) -> bool:
        """Apply a ramp's next value, and return whether it has more."""
        change, step = ramp.change, ramp.next_step
        ramp.next_step += 1
        goes_on = step < change.step + change.length
        self._apply(change, change.at(step), goes_on)
        return goes_on

    def begin(self, change: SettingChange) -> None:
        """Make a step change, or start a ramp, in the sample in which it is due."""
        key = change.node, change.quantity
        # A ramp that is cut short still makes this sample's move, so the next one joins it exactly.
        if cut_short := self._ramps.pop(key, None):
            self._move(cut_short)
        if change.length:
            self._ramps[key] = _Ramp(change, change.step)
        else:
            self._apply(change, change.goal, ramp=False)

    def move_ramps(self) -> None:
        """Move each ramp on by one sample."""
        for key, ramp in list(self._ramps.items()):
            if not self._move(ramp):
                del self._ramps[key]

    def seek(self, step: int) -> None:
        """Put the ramps where they are in this sample, which must lie before `next_corner`."""
        for ramp in self._ramps.values():
            ramp.next_step = step
        self.move_ramps()

    def next_corner(self, step: int) -> float:
        """Return the first sample from `step` on in which a ramp begins or ends."""
        changes = (ramp.change for ramp in self._ramps.values())
        corners = (k.step + k.length if k.step < step else k.step for k in changes)
        return min(corners, default=math.inf)

    def is_ramping(self, quantity: str | None = None) -> bool:
        """Return whether this quantity, by default any, ramps at some node."""
        if quantity is None:
            return bool(self._ramps)
        return any(ramping == quantity for _, ramping in self._ramps)

    def jump(self, step: int) -> None:
        """Take the timeline's values in any sample, and end the ramps. Call `set_modes` next."""
        timeline = self._timeline
        self._measured_current[:] = timeline.measured(step)
        self.adopt(timeline.at(step), timeline.sources(step), timeline.limits(step))

    def adopt(self, loads: Loads, sources: Sequence[float] | Array, limits: CurrentLimits) -> None:
        """Take these settings, and end the ramps. Call `set_modes` next."""
        for old, new in zip((*self.settings, *self.current_limits), (*loads, *limits), strict=True):
            old[:] = new
        self.reference[:] = self.nominal_voltage[: self._units]
        self._circuit.source[:] = sources
        self._update_offsets()
        self._ramps.clear()
