"""The terms of the converters' equations in which the duty cycle multiplies a state.

    C dV/dt = q(d) I + ...        L dI/dt = -q(d) V + ...        T ds/dt = droop q(d) I + ...

With d held, these are linear too, but their matrix would change in every sample. So the linear
equations hold each converter at a nominal q, and the difference q(d) - nominal q is added here.

A converter that does not run is not in the linear equations at all. If it has a diode, it is the
converter at d = 0 for as long as that conducts, and all of its equations are added here.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from coordinator.plant.circuit import Circuit
from gridmodels.arrays import Array, Indices, Mask

# One term, as compiled code reads it. Its slope is factor (ratio + ratio_per_duty d), where d is
# the duty cycle of the DGU `unit`. `rate` bounds how fast it moves the states, in 1/s per unit q.
TERM = np.dtype(
    [(name, int) for name in ("row", "column", "unit")]
    + [(name, float) for name in ("factor", "ratio", "ratio_per_duty", "rate")]
)


class BilinearTerms:
    """Term k adds slopes[k] z[columns[k]] to the rate of the state rows[k].

    Private arrays have an entry for each bilinear converter. Its `ratio` is the part of q that the
    linear equations lack.
    """

    def __init__(self, circuit: Circuit, running: Mask, controlled: Mask, on_diode: Mask) -> None:
        """`on_diode` marks the converters that are off, and whose diode can conduct."""
        units = circuit.bilinear
        L, C, R = circuit.L[units], circuit.C[units], circuit.R[units]
        running, nominal = running[units], circuit.nominal_ratio[units]
        self._circuit, self._units = circuit, units
        self._voltages = circuit.voltage_index[units]
        self._currents = circuit.current_index[units]
        self._on_diode = on_diode[units]
        self.diodes = self._currents[self._on_diode]  # where z holds the diodes' currents

        self._diode_ratio = np.where(self._on_diode, np.take(circuit.q.constant, units), 0.0)
        self._ratio_at_zero = np.where(running, np.take(circuit.q.constant, units) - nominal, 0.0)
        self._ratio_per_duty = np.where(running, np.take(circuit.q.slope, units), 0.0)
        self._list_terms(controlled[units])
        self.slopes: Array = np.zeros(len(self.rows))

        resistance = circuit.esr[units] + np.where(self._on_diode, R, 0.0)
        self._rates = 1 / np.sqrt(L * C) + resistance / L
        ratio_at_one = self._ratio_at_zero + self._ratio_per_duty
        most_ratio = np.abs([self._ratio_at_zero, ratio_at_one, self._diode_ratio]).max(axis=0)
        self.most_rate = float((most_ratio * self._rates).max())

    def _list_terms(self, controlled: Mask) -> None:
        circuit, units = self._circuit, self._units
        voltages, currents = self._voltages, self._currents
        L, droop = circuit.L[units], circuit.droop[units]
        integrals, sensed = circuit.integral_index[units], circuit.sensed_current_index[units]
        every = np.ones(len(units), dtype=bool)
        # A slope is a factor times the ratio, so the resistance's factor is divided by the ratio.
        loss = -circuit.R[units] / L / np.where(self._on_diode, self._diode_ratio, 1.0)
        owners, rows, columns, factors = [], [], [], []
        for present, row, column, factor in (
            (every, voltages, currents, 1 / circuit.C[units]),
            (every, currents, voltages, -1 / L),
            (controlled & (droop > 0), integrals, sensed, droop / circuit.T),
            (self._on_diode, currents, currents, loss),
        ):
            owners.append(np.flatnonzero(present))
            rows.append(row[present])
            columns.append(column[present])
            factors.append(factor[present])
        self._owners, self._factors = np.concatenate(owners), np.concatenate(factors)
        self._unblocked_factors = self._factors
        self.rows: Indices = np.concatenate(rows)
        self.columns: Indices = np.concatenate(columns)

    def block(self, currents: Sequence[int]) -> None:
        """Leave out the terms that move the currents at these places in z, and no others."""
        self._factors = self._unblocked_factors.copy()
        for current in currents:
            self._factors[self.rows == current] = 0.0

    def _diode_sources(self) -> Array:
        """Return p(0) V_in, the voltage that drives each diode's current."""
        circuit = self._circuit
        return np.asarray(np.take(circuit.p.constant, self._units) * circuit.source[self._units])

    def conducting(self, z: Array) -> Mask:
        """Return, for each bilinear converter, whether it is off and its diode conducts."""
        is_forward_biased = self._diode_ratio * z[self._voltages] < self._diode_sources()
        return np.asarray(self._on_diode & ((z[self._currents] > 0) | is_forward_biased))

    def drive_diodes(self, conducting: Mask, forcing: Array) -> None:
        """Write the sources' part of the diodes' dI/dt into `forcing`."""
        rates = np.where(conducting, self._diode_sources() / self._circuit.L[self._units], 0.0)
        forcing[self.diodes] = rates[self._on_diode]

    def set(self, z: Array, duty: Array, forcing: Array) -> None:
        """Set the slopes for these duty cycles, and the diodes' `forcing` for the state z."""
        self._ratio = self._ratio_at_zero + self._ratio_per_duty * duty[self._units]
        if len(self.diodes):
            self._conducting = self.conducting(z)
            self._ratio += np.where(self._conducting, self._diode_ratio, 0.0)
            self.drive_diodes(self._conducting, forcing)
        np.multiply(self._ratio[self._owners], self._factors, self.slopes)

    def rate(self) -> float:
        """Return how fast the terms, as they are set, move the states that they read, in 1/s."""
        return float(max(np.abs(self._ratio * self._rates).tolist()))

    def add(self, z: Array, rates: Array) -> None:
        """Add the terms at the state z to `rates`."""
        rates += np.bincount(self.rows, self.slopes * z[self.columns], len(z))

    def has_commutated(self, z: Array) -> bool:
        """Return whether, at z, some diode has left the state in which `set` found it."""
        has_reversed = ~(z[self._currents] >= 0)
        return bool(np.where(self._conducting, has_reversed, self.conducting(z)).any())

    def table(self, conducting: Mask) -> NDArray[np.void]:
        """Return a TERM for each term, which is valid while just these diodes conduct."""
        owners = self._owners
        ratio = self._ratio_at_zero + np.where(conducting, self._diode_ratio, 0.0)
        table = np.zeros(len(owners), TERM)
        table["row"], table["column"] = self.rows, self.columns
        table["unit"] = self._units[owners]
        table["factor"] = self._factors
        table["ratio"] = ratio[owners]
        table["ratio_per_duty"] = self._ratio_per_duty[owners]
        table["rate"] = self._rates[owners]
        return table

    def bound_diodes(self, conducting: Mask, low: Array) -> None:
        """Raise the lower bounds of z to those above which just these diodes conduct."""
        low[self._currents[conducting]] = np.finfo(float).tiny
        blocked = self._on_diode & ~conducting
        threshold = self._diode_sources()[blocked] / self._diode_ratio[blocked]
        voltages = self._voltages[blocked]
        low[voltages] = np.maximum(low[voltages], threshold)
