"""The plant of a DC microgrid: its state, the modes of its converters, and one sample of time.

It joins these parts, none of which knows of it:

    Circuit               the parameters, the layout of z, and the matrices
    OperatingConditions   the loads, references, sources and limits in force, and their ramps
    Integrator            the numerical integration over one sample
    SoftStart, LoadProtection, CollapseDetector   what acts on the grid besides its agents
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from coordinator.plant.base import RAMP_STEPS, LinearPlant, Mode, Plant, PlantFailure
from coordinator.plant.bilinear import BilinearTerms
from coordinator.plant.circuit import Circuit
from coordinator.plant.conditions import OperatingConditions
from coordinator.plant.integrator import Integrator
from coordinator.plant.linearisation import linearise
from coordinator.plant.resimulation import Resimulation
from coordinator.plant.switching.collapse import CollapseDetector
from coordinator.plant.switching.protection import LoadProtection
from coordinator.plant.switching.soft_start import SoftStart
from gridmodels.arrays import Array, Indices, Mask
from gridmodels.loads import KNEE, Loads
from gridmodels.network import islands
from protocol.messages import NO_LIMIT, CurrentLimit, Limits, Target
from scenarios.grid.equilibria import UPPER, ActiveLimit, Equilibrium, PowerFlow
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.models import inductor_step, set_point
from scenarios.grid.powerflow import first_state
from scenarios.grid.sharing import SharingUnits, ratings
from scenarios.grid.timeline import SettingChange
from scenarios.kinds import CURRENTS, INTEGRALS, VOLTAGES
from scenarios.schema import Scenario


def _on_the_wire(limit: float) -> float:
    """Return a limit as a message holds it, which is never infinite."""
    return float(min(max(limit, -NO_LIMIT), NO_LIMIT))


class Microgrid(Plant):
    """A microgrid that starts in equilibrium. `u` holds the converters' duty cycles."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        circuit = self.circuit = Circuit(scenario, self.wiring)
        self.limits = Limits(low=0.0, high=1.0) if scenario.saturation else None
        self.sensors[CURRENTS] = circuit.sensed_current_index
        self._has_buses = bool(scenario.bus)

        self.z = np.zeros(circuit.size)
        self._unit_states = self.z[: self.layout.states]
        self.V: Array = self._unit_states[VOLTAGES]  # views of z, by DGU
        self.I: Array = self._unit_states[CURRENTS]
        self.u = np.zeros(len(scenario.dgu))
        self._last_duty = self.u.copy()  # at the end of the last sample
        self._idling: set[int] = set()  # the DGUs that start in this sample, with no current

        # These are the conditions' own arrays, which change in place.
        self.conditions = OperatingConditions(self.timeline, circuit, self.wiring.present)
        self.nominal_voltage = self.conditions.nominal_voltage
        self.reference = self.conditions.reference
        self.current_limits = self.conditions.current_limits
        self.load_fraction = self.conditions.load_fraction
        self.starting = self.conditions.starting
        self.retargeted = self.conditions.retargeted
        self.state_offset = self.conditions.state_offset

        self.integrator = Integrator(circuit)
        ramp_steps = scenario.ramp_steps or RAMP_STEPS
        self.protection = LoadProtection(
            circuit, self.conditions, self.z, ramp_steps, self.power_flow, self.epoch
        )
        self._protection_epoch: tuple[int, int] | None = None
        self._collapse = CollapseDetector(
            self.timeline, circuit.period, self._regulated, self.equilibrium
        )

        upper = scenario.modelling.upper_start
        start, state = first_state(scenario.dgu, scenario.line, scenario.bus, upper)
        for node in np.flatnonzero(state.shed).tolist():
            self.protection.hold(node)
        self.retargeted.clear()
        self.set_state(start.voltage, start.current, None, start.duty)

    # What the agents and the recorder see

    def signals(self) -> dict[str, Array]:
        circuit = self.circuit
        signals = {
            "reference": self.reference,
            "load": self.conditions.measured_load,
            "line": self.z[circuit.lines],
            "bus": self.z[circuit.buses],
            "sensed": self.z[circuit.sensed],
        }
        if not self.timeline.has_only_measured_loads:  # or else `load` tells what is on
            signals["load_fraction"] = self.load_fraction
        return {name: values for name, values in signals.items() if len(values)}

    def controller_limits(self, i: int, scenario: Scenario | None = None) -> Limits | None:
        scenario = scenario or self.scenario
        dgu = scenario.dgu[i]
        duty_limits = scenario.duty_limits(dgu)
        is_limited = self.timeline.is_limited[i]
        if not (duty_limits or is_limited):
            return None
        low, high = duty_limits or (-NO_LIMIT, NO_LIMIT)
        current = None
        if is_limited:
            limit = _on_the_wire(self.timeline.largest_current(i, dgu))
            a, b, c = inductor_step(dgu, scenario.sample_time)
            current = CurrentLimit(limit=limit, a=a, b=b, c=c, delay=scenario.plant.input_delay)
        return Limits(low=low, high=high, current=current)

    def target(self, i: int) -> Target:
        dgu, timeline, limits = self.scenario.dgu[i], self.timeline, self.current_limits
        V, duty = set_point(dgu, float(self.reference[i]), float(self.conditions.measured_load[i]))
        more: dict[str, Any] = {}
        if timeline.tells_current[i]:
            more["load_current"] = float(self.state_offset[CURRENTS][i])
        if timeline.tells_source[i]:
            more["source_voltage"] = float(self.circuit.source[i])
        if timeline.tells_range[i]:
            more["current_range"] = [_on_the_wire(limits.low[i]), _on_the_wire(limits.high[i])]
        if timeline.tells_power[i]:
            more["available_power"] = _on_the_wire(limits.power[i])
        return Target(reference=[V, 0.0, 0.0], feedforward=[duty], **more)

    # The converters' modes

    def running(self) -> Mask:
        """Return whether each converter switches, under control or at a held duty cycle."""
        return self.in_mode(Mode.CONTROLLED, Mode.HOLD)

    def on_diode(self) -> Mask:
        """Return whether each converter is off, but its source can feed its bus through a diode."""
        return np.asarray(self.circuit.has_diode & self.current_limits.may_feed & ~self.running())

    def _feeding_through_diode(self) -> Mask:
        """An isolated converter has its diode too, but feeds nobody."""
        return np.asarray(self.on_diode() & self.in_mode(Mode.TRIP))

    def energised(self) -> Mask:
        """Return whether live lines join each node to a converter that runs, or to a diode."""
        sources = np.flatnonzero(self.running() | self._feeding_through_diode())
        return self.wiring.graph(self.wiring.live()).connected_to(sources)

    def set_mode(self, i: int, mode: Mode) -> None:
        super().set_mode(i, mode)
        self.starting.discard(i)
        self._idling.discard(i)
        if mode is Mode.TRIP and self.circuit.has_diode[i]:
            self.I[i] = max(self.I[i], 0.0)
        elif mode in (Mode.OFF, Mode.TRIP):
            self.I[i] = 0.0
        if mode is Mode.TRIP:
            self.protection.tripped.add(i)
        else:
            self.protection.tripped.discard(i)
        if mode is Mode.OFF:
            self.protection.forget(i)
        load_fraction = 0.0 if mode is Mode.OFF else self.load_fraction[i]
        self.conditions.set_operating_point(i, self.nominal_voltage[i], load_fraction)

    def _idle(self, i: int) -> None:
        """Give DGU i the duty cycle at which no current starts to flow."""
        circuit = self.circuit
        low, high = self.scenario.dgu[i].duty_limits or (0.0, 1.0)
        _, duty = circuit.converter(i).equilibrium(self.V[i], 0.0)
        self.u[i] = self._last_duty[i] = min(max(duty, low), high)
        self.z[circuit.duties][circuit.delayed == i] = self.u[i]

    def resume(self, i: int) -> Iterator[bool]:
        circuit = self.circuit
        was_running = self.modes[i] is Mode.HOLD
        self.set_mode(i, Mode.CONTROLLED)
        if not was_running:
            self._idle(i)
            self._idling.add(i)
        start = SoftStart(
            i, self.scenario, circuit, self.wiring, self.conditions, self.protection, self.z
        )
        return start.begin(self.u[i], close_lines=partial(self.attach, i))

    # Loads, references and sources

    def loads(self) -> Loads:
        """Return the loads that are switched on."""
        return self.conditions.loads()

    def switch_load(self, i: int, fraction: float) -> None:
        """Switch on this fraction of node i's load."""
        self.conditions.switch_load(i, fraction)

    def follow(self, change: SettingChange) -> None:
        self.conditions.begin(change)

    def tick(self) -> Sequence[tuple[str, int]]:
        self._follow_blocking()
        if self._has_buses and self.epoch() != self._protection_epoch:
            self._protection_epoch = self.epoch()
            self.protection.set_energised(self.energised())
        switched = self.protection.tick()
        if self.conditions.is_ramping():
            self.conditions.move_ramps()
            self._follow_blocking()
        return switched

    def _follow_blocking(self) -> None:
        """Cut each current whose direction has just been blocked, and put the diodes in."""
        if self.conditions.blocking_changed:
            self.conditions.blocking_changed = False
            np.clip(self.I, *self.open_currents(self.current_limits), out=self.I)
            self.stale = True

    def open_currents(self, limits: CurrentLimits) -> tuple[Array, Array]:
        """Return the least and the greatest current that the plant lets each converter carry.

        Each is zero or infinite. The other limits are the controllers' to keep.
        """
        running = self.running()
        may_feed = limits.may_feed & (running | self.circuit.has_diode)
        return np.where(limits.may_absorb & running, -np.inf, 0.0), np.where(may_feed, np.inf, 0.0)

    def jump(self, step: int) -> Self:
        self.conditions.jump(step)
        self.stale = True
        return self

    def adopt(self, flow: PowerFlow) -> Self:
        """Take a power flow's loads, references, sources and current limits, for analysis."""
        sources = [unit.source_voltage for unit in flow.converters]
        self.load_fraction[:] = self.wiring.attached | self.load_fraction.astype(bool)
        self.conditions.adopt(flow.loads, sources, flow.limits)
        self.stale = True
        return self

    # One sample

    def set_state(self, V: Array, current: Array, lines: Array | None, u: Array) -> None:
        """Set the state: each node's voltage, and each converter's current and duty cycle.

        `lines` are the currents of the lines with inductance, by default their steady ones.
        """
        self.circuit.fill_state(self.z, V, current, lines, u, self.loads())
        self.u[:] = self._last_duty[:] = u
        self.stale = True

    def _rebuild(self) -> None:
        """Make the matrices fit the switches and the modes."""
        circuit = self.circuit
        running, controlled = self.running(), self.in_mode(Mode.CONTROLLED)
        self.z[circuit.lines][~self.wiring.live()[circuit.inductive_lines]] = 0.0
        self._unloaded = circuit.system_matrix(running, controlled, circuit.nominal_ratio)
        self.coupling = circuit.coupling_matrix()
        self.conditions.set_modes(running, controlled)
        self._diodes = circuit.diodes(running, self.current_limits, self.nominal_voltage)
        self.bilinear: BilinearTerms | None = None
        if len(circuit.bilinear):
            self.bilinear = BilinearTerms(circuit, running, controlled, self.on_diode())
            self.bilinear.set(self.z, self._last_duty, self.conditions.forcing)
        self.stale = False
        self._rewired = True
        self._settled = False  # whether the algebraic voltages fit the states

    def prepare(self) -> None:
        """Pass what has changed on to the integrator, and let the algebraic voltages follow."""
        integrator, conditions = self.integrator, self.conditions
        if self._rewired or conditions.conductance_changed:
            conductance = self.load_fraction * conditions.settings.conductance
            if self._rewired:
                integrator.rewire(self._unloaded, conductance, self.bilinear, self._diodes)
            else:
                integrator.resist(conductance)
            self._rewired = conditions.conductance_changed = False
            conditions.power_changed = True
        if conditions.power_changed:
            power = self.load_fraction * conditions.settings.power
            integrator.power(power / self.circuit.row_capacitance, KNEE * self.nominal_voltage)
            conditions.power_changed = False
        if self.circuit.is_constrained and (conditions.load_changed or not self._settled):
            integrator.settle(self.z, conditions.forcing)
            self._settled = True
            conditions.load_changed = False
            for i in self._idling:
                self._idle(i)

    def measure(self) -> tuple[Array, Array]:
        if self.stale:
            self._rebuild()
        if self.circuit.is_constrained:
            self.prepare()
        states = self.z[self.sensors] if len(self.circuit.lagging) else self._unit_states
        return states - self.state_offset, self.coupling.dot(self.z)

    def advance(self) -> None:
        if self.stale:
            self._rebuild()
        self.prepare()
        conditions = self.conditions
        self.integrator.advance(
            self.z, conditions.forcing, conditions.gain, self.u, conditions.bias
        )
        if self.scenario.channel:  # a correction adds to the reference that s integrates
            self._unit_states[INTEGRALS] -= self.correction
        self._settled = False
        self._last_duty[:] = self.u
        self._idling.clear()

    def _regulated(self) -> Mask:
        """Return whether each node is to be near its reference.

        It is not where every converter is blocked towards the bus, and every load is off.
        """
        regulated = np.ones(len(self.nominal_voltage), dtype=bool)
        regulated[: len(self.V)] = self.in_mode(Mode.CONTROLLED)
        regulated[list(self.protection.de_energised)] = False
        may_feed = self.current_limits.may_feed
        if not may_feed.all():
            is_alive = self.loads().is_loaded()
            is_alive[: len(self.V)] |= may_feed & self.running()
            regulated &= self.wiring.graph(self.wiring.live()).connected_to(
                np.flatnonzero(is_alive)
            )
        return regulated

    def _node_references(self) -> Array:
        return np.concatenate([self.reference, self.nominal_voltage[len(self.V) :]])

    def failure(self) -> PlantFailure | None:
        if not self._has_buses:
            return self._collapse.check(self.V, self.reference, self.nominal_voltage)
        if stranded := self.integrator.stranded():
            name = self.scenario.label(self.wiring.nodes[stranded[0]])
            text = (
                f"bus {name} collapsed: it has no capacitance, and only inductors are left to feed"
                " its constant power"
            )
            return PlantFailure("collapsed", stranded[0], text)
        V = self.z[self.circuit.voltage_index]
        return self._collapse.check(V, self._node_references(), self.nominal_voltage)

    # For compiled code, which takes many samples at once

    def steady_until(self, step: int) -> float:
        conditions = self.conditions
        # A resistance that has just stopped ramping is about to enter the equations.
        has_moved = conditions.conductance_changed or self.integrator.drifts
        is_settling = has_moved and not conditions.is_ramping("conductance")
        if self._idling or is_settling:
            return step
        return min(conditions.next_corner(step), self.protection.steady_until(step))

    def is_ramping(self) -> bool:
        return self.conditions.is_ramping() or bool(self.protection.picking_up)

    def seek(self, step: int) -> None:
        self.conditions.seek(step)

    def skip(self, count: int) -> None:
        self.integrator.skip(count, self.conditions.is_ramping("conductance"))
        self._collapse.skip(count)
        self.protection.skip(count)

    def uneventful_range(self) -> tuple[Array, Array]:
        """Return the bounds on z within which no load switches and no collapse is suspected."""
        lowest, highest = self._collapse.bands(self._node_references(), self.nominal_voltage)
        self.protection.narrow(lowest, highest)
        low = np.full(len(self.z), -np.inf)
        high = np.full(len(self.z), np.inf)
        low[self.circuit.voltage_index] = lowest
        high[self.circuit.voltage_index] = highest
        return low, high

    # For analysis

    @cached_property
    def resimulation(self) -> Resimulation:
        """What finds the extremes between samples."""
        return Resimulation(self.circuit, self.wiring)

    def owners(self) -> Indices:
        return self.circuit.owners()

    def sharing(self) -> Mask:
        """Return whether each channel carries messages, and both its units have lines."""
        sharing = self.active_channels()
        for k in np.flatnonzero(sharing):
            sharing[k] = all(self.wiring.links(i) for i in self.channels.pairs[k])
        return sharing

    def sharing_units(self) -> SharingUnits | None:
        """Return the units that share current now, if there are any."""
        pairs = self.channels.pairs[self.sharing()]
        if not len(pairs):
            return None
        units = np.unique(pairs)
        _, group = np.unique(islands(len(self.V), *pairs.T)[units], return_inverse=True)
        degree = np.array([sum(l_ij for l_ij, _ in self.wiring.links(i).values()) for i in units])
        droop = self.circuit.droop[units]
        return SharingUnits(
            units=units,
            group=group,
            rating=ratings(self.scenario)[units],
            bound=self.timeline.corrections[units],
            droop=droop,
            virtual_resistance=droop + 0.5 / degree,
        )

    @cached_property
    def _duty_limits(self) -> Array:
        scenario = self.scenario
        return np.array([scenario.duty_limits(dgu) or (-np.inf, np.inf) for dgu in scenario.dgu]).T

    def power_flow(self) -> PowerFlow:
        """Return the grid with its switches, loads and limits as they are now."""
        units, limits, loads = len(self.V), self.current_limits, self.loads()
        return PowerFlow(
            lines=self.wiring.graph(self.wiring.live()),
            loads=loads._replace(nominal=loads.nominal.copy()),
            shed_below=self.conditions.shed_below,
            energised=self.energised(),
            converters=[self.circuit.converter(i) for i in range(units)],
            regulating=self.in_mode(Mode.CONTROLLED),
            isolated=~self.wiring.attached[:units] & ~self.running(),
            current_low=limits.low.copy(),
            current_high=limits.high.copy(),
            available_power=limits.power.copy(),
            duty_low=self._duty_limits[0],
            duty_high=self._duty_limits[1],
            held={i: float(self.u[i]) for i in np.flatnonzero(self.in_mode(Mode.HOLD)).tolist()},
            diodes=np.flatnonzero(self._feeding_through_diode()).tolist(),
            sharing=self.sharing_units(),
        )

    def equilibrium(
        self, current: Mapping[int, float] | None = None, duty: Mapping[int, float] | None = None
    ) -> Equilibrium:
        """Return the equilibrium with the switches and loads as they are.

        No limit acts, but the DGUs that are named stay at that inductor `current` or `duty` cycle.
        """
        fixed = {i: ActiveLimit("current", UPPER, value) for i, value in (current or {}).items()}
        fixed |= {i: ActiveLimit("duty", UPPER, value) for i, value in (duty or {}).items()}
        return self.power_flow().solve(fixed)

    def linearise(self, equilibrium: Equilibrium | None = None) -> LinearPlant:
        point = equilibrium or self.equilibrium()
        return linearise(self.circuit, self.power_flow(), self.running(), point)
