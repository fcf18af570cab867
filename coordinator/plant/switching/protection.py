"""Loads that switch themselves off when their supply fails, and on when it can carry them again.

A load goes off in three ways:

- That of a load bus, as soon as no converter reaches the bus.
- That of a tripped DGU, once its bus is nearly discharged. The DGU's soft start brings it back.
- One with `shed_below`, in the first sample under that voltage.

It ramps back once its voltage has recovered and the power flow with it on shows that the grid
carries it. A real load would learn that by trying. If it is shed again soon all the same, it waits
twice as long each time.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from coordinator.plant.circuit import Circuit
from coordinator.plant.conditions import OperatingConditions
from gridmodels.arrays import Array, Mask
from scenarios.grid.equilibria import UPPER, PowerFlow
from scenarios.grid.steady_state import return_voltages, with_return

_DROP_OUT = 0.1  # of the nominal voltage
_PICK_UP = 0.8
_PROBATION = 10  # ramps' lengths after its return, within which a load is shed too soon

Switched = tuple[str, int]  # the kind of the journal's entry, and the node


class LoadProtection:
    """Reads the live state z, and switches the loads.

    A load ramps back in `ramp_steps` samples, and one that waits is looked at just as often.
    `power_flow` gives the grid as it is switched now, and `epoch` changes whenever that does.
    """

    def __init__(
        self,
        circuit: Circuit,
        conditions: OperatingConditions,
        z: Array,
        ramp_steps: int,
        power_flow: Callable[[], PowerFlow],
        epoch: Callable[[], Hashable],
    ) -> None:
        self._circuit = circuit
        self._conditions = conditions
        self._z = z
        self._ramp_steps = ramp_steps
        self._power_flow, self._epoch = power_flow, epoch
        self._sheddable: list[int] = np.flatnonzero(conditions.shed_below).tolist()
        self.tripped: set[int] = set()  # DGUs
        self._unsupplied: set[int] = set()  # the load buses that no converter reaches
        self.de_energised: set[int] = set()  # those, and the ones that have not recovered yet

        # By node. Times are in samples.
        self._sample = -1
        self.picking_up: dict[int, int] = {}  # how long its load has been ramping back
        self._waiting: dict[int, int] = {}  # the first sample in which its load may return
        self._pause: dict[int, int] = {}  # for which it last had to stay off
        self._returned_at: dict[int, int] = {}
        self._unannounced: list[Switched] = []
        self._refused: Hashable = None  # the conditions under which no waiting load was carried

    def set_energised(self, energised: Mask) -> None:
        """Take note of the nodes that a converter reaches, after a change of the network."""
        units = len(self._circuit.L)
        self._unsupplied = {node for node in np.flatnonzero(~energised).tolist() if node >= units}

    def holds(self, node: int) -> bool:
        """Return whether a node's load is waiting or returning, so that nothing else moves it."""
        return node in self._waiting or node in self.picking_up

    def hold(self, node: int, kind: str = "load-waits") -> None:
        """Switch a load off until it can be carried. The next `tick` gives this kind of entry."""
        self.picking_up.pop(node, None)
        self._waiting.setdefault(node, self._sample)
        self.switch(node, 0.0)
        self._unannounced.append((kind, node))

    def forget(self, node: int) -> None:
        """Leave a load alone from now on, because its whole bus is off."""
        self._waiting.pop(node, None)
        self.picking_up.pop(node, None)
        self._unannounced = [entry for entry in self._unannounced if entry[1] != node]

    def tick(self) -> list[Switched]:
        """Switch the loads for this sample, and return those that go off or begin to return."""
        self._sample += 1
        is_busy = self.tripped or self._unsupplied or self.de_energised or self.picking_up
        if not (is_busy or self._sheddable or self._waiting):
            return []
        switched = self._shed_tripped_units() + self._switch_buses()
        self._shed_low_loads()
        switched += self._unannounced
        self._unannounced = []
        if self._waiting and self._sample % self._ramp_steps == 0:
            switched += self._restore_loads()
        for node in list(self.picking_up):
            if self.picking_up[node] == self._ramp_steps:
                del self.picking_up[node]
            else:
                self.picking_up[node] += 1
                self.switch(node, self.picking_up[node] / self._ramp_steps)
        return switched

    # For compiled code, which takes many samples at once

    def steady_until(self, step: int) -> float:
        """Return the first sample from `step` on that needs a `tick`, whatever the voltages."""
        if self.picking_up or self._unannounced:
            return step
        return step + self._ramp_steps - step % self._ramp_steps if self._waiting else math.inf

    def skip(self, count: int) -> None:
        """Take note that `count` samples have passed with no `tick`."""
        self._sample += count

    def narrow(self, lowest: Array, highest: Array) -> None:
        """Narrow these bounds on the node voltages, in place, to where no load switches."""
        conditions = self._conditions
        for i in self.tripped:
            if conditions.load_fraction[i]:
                lowest[i] = self._drop_out_voltage(i)
        for bus in self.de_energised - self._unsupplied:
            highest[bus] = self._pick_up_voltage(bus)
        for node in self._sheddable:
            if conditions.load_fraction[node]:
                lowest[node] = max(lowest[node], conditions.shed_below[node])

    # Switching off

    def _voltage(self, node: int) -> float:
        return float(self._z[self._circuit.voltage_index[node]])

    def switch(self, node: int, fraction: float) -> None:
        """Switch on this fraction of a node's load, and let its agent know, if it has one."""
        conditions = self._conditions
        if node < len(self._circuit.L):
            conditions.set_operating_point(
                node, conditions.reference[node], fraction, ramp=0 < fraction < 1
            )
        else:
            conditions.switch_load(node, fraction)

    def _drop_out_voltage(self, i: int) -> float:
        """At least three samples' worth of charge is left, so the bus never goes below zero."""
        circuit, conditions = self._circuit, self._conditions
        current = conditions.load_fraction[i] * conditions.settings.current[i]
        three_samples = 3 * circuit.T * current / circuit.C[i]
        return float(max(_DROP_OUT * conditions.nominal_voltage[i], three_samples))

    def _shed_tripped_units(self) -> list[Switched]:
        conditions = self._conditions
        switched = []
        for i in sorted(self.tripped.difference(self._sheddable)):
            if conditions.load_fraction[i] and self._voltage(i) < self._drop_out_voltage(i):
                self.forget(i)
                self.switch(i, 0.0)
                switched.append(("load-shed", i))
        return switched

    def _shed_low_loads(self) -> None:
        conditions = self._conditions
        for node in self._sheddable:
            if conditions.load_fraction[node] and self._voltage(node) < conditions.shed_below[node]:
                on_for = self._sample - self._returned_at.get(node, -math.inf)
                is_too_soon = on_for <= _PROBATION * self._ramp_steps
                pause = 2 * self._pause.get(node, 0) if is_too_soon else 0
                self._pause[node] = max(pause, self._ramp_steps)
                self._waiting[node] = self._sample + self._pause[node]
                self.hold(node, "load-shed")

    # Switching on

    def can_carry(self, nodes: Sequence[int]) -> bool:
        """Return whether the grid, as it is switched now, carries these loads, as `with_return`."""
        conditions, flow = self._conditions, self._power_flow()
        is_on = conditions.load_fraction > 0
        is_on[[*self.picking_up, *nodes]] = True
        is_on &= flow.lines.connected_to(np.array(nodes))
        loads = conditions.settings.scaled(is_on)
        flow = replace(flow, loads=loads, shed_below=flow.shed_below * is_on)
        state = with_return(flow, np.zeros(len(is_on), dtype=bool), nodes)
        if state is None or state.equilibrium is None:
            return False
        is_overloaded = any(limit.is_on("current", UPPER) for limit in state.active.values())
        sags = (state.equilibrium.voltage < _PICK_UP * loads.nominal) & (flow.shed_below == 0)
        return not (is_overloaded and sags[list(nodes)].any())

    def _pick_up(self, nodes: list[int]) -> list[int]:
        """Begin the return of those of these loads that can be carried, and return them.

        The lower a load's `shed_below`, the more it matters, and the earlier it is tried.
        """
        conditions = self._conditions
        clear = return_voltages(conditions.shed_below, conditions.nominal_voltage)
        nodes = [node for node in nodes if self._voltage(node) >= clear[node]]
        together = len(nodes) > 1 and self.can_carry(nodes)
        returning = []
        for node in sorted(nodes, key=conditions.shed_below.__getitem__):
            if together or self.can_carry([node]):
                self._waiting.pop(node, None)
                self.picking_up[node] = 0
                self._returned_at[node] = self._sample
                returning.append(node)
        return returning

    def _pick_up_voltage(self, bus: int) -> float:
        return float(_PICK_UP * self._conditions.nominal_voltage[bus])

    def _switch_buses(self) -> list[Switched]:
        switched = []
        for bus in sorted(self._unsupplied - self.de_energised):
            self.de_energised.add(bus)
            self.forget(bus)
            self.switch(bus, 0.0)
            switched.append(("bus-dark", bus))
        recovered = [
            bus
            for bus in sorted(self.de_energised - self._unsupplied)
            if self._voltage(bus) >= self._pick_up_voltage(bus)
        ]
        if recovered:
            self.de_energised.difference_update(recovered)
            returning = self._pick_up(recovered)
            for bus in recovered:
                if bus in returning:
                    switched.append(("bus-fed", bus))
                else:
                    self.hold(bus)
        return switched

    def _restore_loads(self) -> list[Switched]:
        conditions = self._conditions
        clear = return_voltages(conditions.shed_below, conditions.nominal_voltage)
        ready = [
            node
            for node, earliest in sorted(self._waiting.items())
            if earliest <= self._sample
            and node not in conditions.starting
            and self._voltage(node) >= clear[node]
        ]
        circumstances = self._epoch(), conditions.version, tuple(self._waiting), tuple(ready)
        if not ready or circumstances == self._refused:
            return []
        returning = self._pick_up(ready)
        self._refused = None if returning else circumstances
        return [("load-restored", node) for node in returning]
