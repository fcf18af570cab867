"""Integrates a microgrid's state z from sample to sample, while its switches and loads change.

A new load resistance needs new matrix exponentials, which take as long as hundreds of samples. So
while resistances ramp, the linear equations keep their older values, and the difference, the drift,
is drawn as a load, like a constant power. When the ramp ends, the equations are made exact again.

A large network that is not stiff is integrated by a series. It has no exponentials to keep, so its
equations follow the resistances at once.

Each set of converters that are blocked at a limit of zero has equations of its own. An interval in
which that set changes is halved until the moment of the change no longer matters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from coordinator.integration.diodes import Diode, blocks, has_reversed, opening_rate
from coordinator.integration.equations import Constrained, Equations
from coordinator.integration.stepper import Stepper
from coordinator.plant.bilinear import BilinearTerms
from coordinator.plant.circuit import Circuit
from gridmodels.arrays import Array

_MOST_DRIFT = 0.05  # the fraction of its voltage that the drift may take from a node in a sample
_SLICES = 128  # into which an interval is cut if a diode commutates in it
_NEGLIGIBLE = 1e-7  # of the nominal voltage: what a diode that commutates late may leave
_MOST_BLOCKED_SETS = 64  # whose equations are kept

Blocked = tuple[int, ...]  # where z holds the currents that are blocked


class Integrator:
    """Keeps a Stepper for each interval of a sample, and tells them of the loads."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._sample = 0
        self._changed_at = -2  # the sample in which the resistances last changed
        self._drift: Array | None = None  # by node, in 1/s
        self._has_bias = bool(np.any(circuit.p.constant))
        # How far a current that is drawn for one sample moves each node's voltage, in Ohm.
        charging = circuit.T / circuit.row_capacitance + circuit.esr
        self._impedance = np.where(circuit.C > 0, charging, 1e300)

    def rewire(
        self,
        unloaded: Any,
        conductance: Array,
        bilinear: BilinearTerms | None,
        diodes: Sequence[Diode],
    ) -> None:
        """Take a new system matrix, which lacks the loads' `conductance`. Call `power` next."""
        self._unloaded, self._bilinear, self.diodes = unloaded, bilinear, diodes
        self.blocked: Blocked = ()
        self._make_exact(conductance)

    def _make_exact(self, conductance: Array) -> None:
        self._base_conductance = self._conductance = conductance
        self._drift = None
        self._base_equations = self._circuit.equations(self._unloaded, conductance)
        self._by_blocked: dict[Blocked, Equations] = {(): self._base_equations}
        self._use(decay=None)

    def _use(self, decay: Array | None) -> None:
        """Begin again with the base equations, less these rates on their diagonal."""
        self._decay = decay
        self._steppers: dict[tuple[float, Blocked], Stepper] = {}
        self._informed: dict[tuple[float, Blocked], Stepper] = {}  # those that know the loads

    def _equations(self) -> Equations:
        if self.blocked not in self._by_blocked:
            if len(self._by_blocked) > _MOST_BLOCKED_SETS:
                self._by_blocked.clear()
                self._use(self._decay)
            is_free = np.ones(self._circuit.size)
            is_free[list(self.blocked)] = 0.0
            unloaded = scipy.sparse.diags_array(is_free, format="csr") @ self._unloaded
            equations = self._circuit.equations(unloaded, self._base_conductance)
            self._by_blocked[self.blocked] = equations
        equations = self._by_blocked[self.blocked]
        return equations if self._decay is None else equations.with_decay(self._decay)

    def _stepper(self, duration: float) -> Stepper:
        key = duration, self.blocked
        stepper = self._informed.get(key)
        if stepper is None:
            voltages = self._circuit.voltage_index
            stepper = self._steppers.get(key) or Stepper(
                self._equations(), duration, voltages, self._bilinear
            )
            stepper.set_loads(self._power, self._knee, self._drift)
            self._steppers[key] = self._informed[key] = stepper
        return stepper

    def _is_small(self, difference: Array) -> bool:
        """Return whether this difference in conductance may be left out of the equations."""
        return bool((np.abs(difference) * self._impedance).max() <= _MOST_DRIFT)

    def resist(self, conductance: Array) -> None:
        """Take the loads' new conductances, in S by node. Call `power` next."""
        difference = conductance - self._base_conductance
        is_ramp = self._changed_at >= self._sample - 1
        self._changed_at, self._conductance = self._sample, conductance
        if not (is_ramp and self._is_small(difference)):
            self._make_exact(conductance)
            return
        circuit = self._circuit
        drift = difference / circuit.row_capacitance
        if self.stays_exact:
            rates = np.zeros(circuit.size)
            rates[circuit.voltage_index] = drift
            self._use(rates)
        else:
            self._drift = drift

    def power(self, power: Array, knee: Array) -> None:
        """Take each node's constant power over its capacitance, in W/F, and its knee, in V."""
        self._power, self._knee = power, knee
        self._informed.clear()

    def _end_drift(self) -> None:
        if self._changed_at < self._sample:
            self._make_exact(self._conductance)

    def steppers(self) -> list[Stepper]:
        """Return the Stepper of each interval of this sample."""
        if self._drift is not None:
            self._end_drift()
        return [self._stepper(interval.duration) for interval in self._circuit.intervals]

    @property
    def drifts(self) -> bool:
        """Whether the linear equations lag behind the loads' resistances."""
        return self._drift is not None

    @property
    def stays_exact(self) -> bool:
        """Whether the linear equations follow resistances that ramp."""
        return self._base_equations.is_series(self._circuit.T)

    def drift_for(self, conductance: Array) -> Array | None:
        """Return what the equations in use lack of these conductances, in 1/s by node.

        Return None if that is too much to be drawn as a load.
        """
        in_use = self._conductance if self.stays_exact else self._base_conductance
        difference = conductance - in_use
        if not self._is_small(difference):
            return None
        return np.asarray(difference / self._circuit.row_capacitance)

    def skip(self, count: int, resistances_ramp: bool) -> None:
        """Take note that compiled code has advanced the state by `count` samples."""
        self._sample += count
        if resistances_ramp:
            self._changed_at += count
        for duration in (interval.duration for interval in self._circuit.intervals):
            self._stepper(duration).age += count

    def stranded(self) -> list[int]:
        """Return the junctions that carry a constant power. No voltage is stable there."""
        if not isinstance(self._base_equations, Constrained):
            return []
        is_junction = self._base_equations.in_junction[self._circuit.voltage_index]
        return list(np.flatnonzero(is_junction & (self._power != 0)).tolist())

    def settle(self, z: Array, forcing: Array) -> None:
        """Solve for the algebraic voltages in z, in place."""
        self._stepper(self._circuit.intervals[0].duration).settle(z, forcing)

    def advance(self, z: Array, forcing: Array, gain: Array, u: Array, bias: Array) -> None:
        """Advance z by one sample, in place, under the duty cycles u.

        `forcing` is the constant part of E dz/dt. Its rows of the inductors' currents are written
        here: the source's part of dI/dt is p(d) V_in / L = bias + gain d.
        """
        if self._drift is not None:
            self._end_drift()
        circuit = self._circuit
        source_rates = forcing[circuit.currents]
        for duration, waiting in circuit.intervals:
            duty = circuit.duty(z, u, waiting)
            np.multiply(gain, duty, source_rates)
            if self._has_bias:
                source_rates += bias
            if self.diodes:
                self._advance_one_way(z, forcing, duty, source_rates.tolist(), duration, _SLICES)
            else:
                self._advance_interval(z, forcing, duty, duration)
        if len(circuit.delayed):
            z[circuit.duties] = u[circuit.delayed]
        self._sample += 1

    def _advance_interval(self, z: Array, forcing: Array, duty: Array, duration: float) -> None:
        if self._bilinear:
            self._advance_bilinear(self._bilinear, z, forcing, duty, duration)
        else:
            self._stepper(duration).advance(z, forcing)

    def _advance_one_way(
        self,
        z: Array,
        forcing: Array,
        duty: Array,
        source_rates: list[float],
        duration: float,
        most_slices: int,
    ) -> None:
        """Advance z through one interval. If a diode commutates in it, take it again in halves."""
        inputs = [(diode, duty[diode.unit], source_rates[diode.unit]) for diode in self.diodes]
        blocked = tuple(diode.current for diode, d, rate in inputs if blocks(diode, z, d, rate))
        if self._bilinear and blocked != self.blocked:
            self._bilinear.block(blocked)
        self.blocked = blocked
        for diode, _, rate in inputs:
            forcing[diode.current] = 0.0 if diode.current in blocked else rate
        start = z.copy()
        self._advance_interval(z, forcing, duty, duration)

        error = 0.0  # of a voltage, from the current that a diode has let through or has missed
        for diode, d, rate in inputs:
            if diode.current in blocked:
                stray = max(opening_rate(diode, z, d, rate) - diode.least_rate, 0.0) * duration
            elif has_reversed(diode, z):
                stray = abs(z[diode.current])
            else:
                continue
            z[diode.current] = 0.0
            error = max(error, stray * duration * diode.voltage_per_charge)
        if error > _NEGLIGIBLE and most_slices > 1:
            z[:] = start
            for _ in range(2):
                self._advance_one_way(
                    z, forcing, duty, source_rates, duration / 2, most_slices // 2
                )

    def _advance_bilinear(
        self, terms: BilinearTerms, z: Array, forcing: Array, duty: Array, duration: float
    ) -> None:
        """Advance z through one interval. If a diode commutates, take it again in short slices."""
        diodes = terms.diodes
        start = z.copy() if len(diodes) else z
        terms.set(z, duty, forcing)
        self._stepper(duration).advance(z, forcing)
        if len(diodes) and terms.has_commutated(z):
            z[:] = start
            for _ in range(_SLICES):
                terms.set(z, duty, forcing)
                self._stepper(duration / _SLICES).advance(z, forcing)
                z[diodes] = np.maximum(z[diodes], 0.0)
