"""Moves a microgrid's z through its steps, while its switches and loads change.

A new resistor means new exponentials, which take as long as hundreds of steps. So while resistors
change in step after step, the equations keep their older values, and the difference is drawn as a
load, like a constant power. When the change stops, the equations are exact again. A large
network that is not stiff has no exponentials to keep, and takes the difference into its equations.
"""

from typing import Any

import numpy as np

from coordinator.plant.circuit import Circuit
from coordinator.plant.equations import Constrained, Equations
from coordinator.plant.stepper import Stepper
from scenarios.grid.behaviour import Behaviour
from scenarios.grid.models import Array

_DRIFT = 0.05  # the most of its voltage that the difference may take from a node in a step


class Integrator:
    def __init__(self, circuit: Circuit, behaviour: Behaviour) -> None:
        self._circuit, self._behaviour = circuit, behaviour
        self._step, self._changed = 0, -2  # the step in which the resistors last changed
        self._drift: Array | None = None
        self._reach = np.where(circuit.C > 0, circuit.T / circuit.mass + circuit.esr, 1e300)

    def rewire(self, unloaded: Any, conductance: Array) -> None:
        """`power` must follow this, and also `resist`."""
        self._unloaded, self._conductance, self._drift = unloaded, conductance, None
        self._equations = self._circuit.equations(unloaded, conductance)
        self._use(self._equations)

    def _use(self, equations: Equations) -> None:
        circuit, collocates = self._circuit, self._behaviour.collocation
        steppers = {
            length: Stepper(equations, length, circuit.places, collocates)
            for length, _ in circuit.pieces
        }
        self._steppers = list(steppers.values())
        self._pieces = [(steppers[length], late) for length, late in circuit.pieces]

    def resist(self, conductance: Array) -> None:
        difference = conductance - self._conductance
        ramping = self._behaviour.drifting_resistors and self._changed >= self._step - 1
        self._changed, self._latest = self._step, conductance
        if not ramping or (np.abs(difference) * self._reach).max() > _DRIFT:
            self.rewire(self._unloaded, conductance)
            return
        circuit = self._circuit
        rates = np.zeros(circuit.size)
        rates[circuit.places] = difference / circuit.mass
        if exact := self._equations.less(rates, circuit.T):
            self._use(exact)
        else:
            self._drift = rates[circuit.places]

    def power(self, drain: Array, knee: Array) -> None:
        self._power = drain, knee
        for stepper in self._steppers:
            stepper.load(drain, knee, self._drift)

    def stranded(self) -> list[int]:
        """The junctions with a constant power. No voltage there is stable, even for an instant."""
        if not isinstance(self._equations, Constrained):
            return []
        junction = self._equations.in_junction[self._circuit.places]
        return list(np.flatnonzero(junction & (self._power[0] != 0)).tolist())

    def settle(self, z: Array, held: Array) -> None:
        """In place: put the algebraic voltages where the states and the loads have them."""
        self._steppers[0].settle(z, held)

    def advance(self, z: Array, held: Array, gain: Array, u: Array) -> None:
        """In place. `held` is the constant part of E dz/dt, to which each DGU adds `gain` u."""
        if self._drift is not None and self._changed < self._step:
            self.rewire(self._unloaded, self._latest)
            self.power(*self._power)
        circuit = self._circuit
        for stepper, late in self._pieces:
            np.multiply(gain, circuit.duty(z, u, late), held[circuit.currents])
            stepper.advance(z, held)
        if len(circuit.delayed):
            z[circuit.duties] = u[circuit.delayed]
        self._step += 1
