"""Integrates samples of a microgrid a second time, in slices, to see what lies between them.

Each sample starts from its own known state, so all are integrated at once, as the columns of one
matrix. The method is the exponential midpoint rule on the circuit's own equations.

A first pass takes every sample in slices of one radian of the fastest ringing. A second pass takes
those that may hold an extreme in slices an eighth as long, which miss at most 0.2 % of a swing.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from coordinator.integration.discretisation import Flow
from coordinator.plant.circuit import Circuit
from coordinator.plant.wiring import Wiring
from gridmodels.arrays import Array, Indices, Mask
from gridmodels.loads import Loads

_LEAST_SLICES, _MOST_SLICES = 2, 64  # of a sample, in the first pass
_REFINEMENT = 8
_HALVINGS = 6  # of the second pass's first slice, where stiff lines answer a jump
_ERROR_BOUND = 0.3  # the most that the first pass misses, as a fraction of a sample's own swing
_NEGLIGIBLE = 1e-7  # of a signal's size
_MOST_DRIFT = 0.1  # of a load's slope from that in the equations, times its node's impedance
_FLOW_ERROR = 1e-5
_BLOCK_NUMBERS = 30_000  # so many states stay in the processor's cache


class Extremes(NamedTuple):
    """The least and the greatest value from each sample to the next, with a row for each sample.

    The columns are each node's voltage, and then each converter's inductor current.
    """

    low: Array
    high: Array


class Samples(NamedTuple):
    """All that decides how some samples go on. Each array has a column for each sample."""

    z: Array
    duty: Array
    source: Array  # V, by DGU
    loads: Loads  # those that are switched on
    least_current: Array  # by DGU: zero where a diode blocks that direction, or else infinite
    most_current: Array

    def take(self, columns: Indices) -> Self:
        """Return these columns alone."""
        arrays = {
            name: values[:, columns] for name, values in self._asdict().items() if name != "loads"
        }
        return type(self)(loads=Loads(*(values[:, columns] for values in self.loads)), **arrays)


def _fastest_ringing(circuit: Circuit, wiring: Wiring) -> float:
    """Return an estimate from above of the fastest oscillation with the inputs held, in rad/s."""
    lines, units, ground = circuit.inductive_lines, len(circuit.L), len(circuit.C)
    a = np.r_[np.arange(units), wiring.source[lines]]
    b = np.r_[np.full(units, ground), wiring.sink[lines]]
    L = np.r_[circuit.L, circuit.line_inductance[lines]]
    R = np.r_[circuit.R, 1 / wiring.weight[lines]]
    elastance = np.append((circuit.C > 0) / circuit.row_capacitance, 0.0)
    rings = 4 * L * (elastance[a] + elastance[b]) > R**2
    per_henry = np.bincount(np.r_[a, b], np.tile(rings / L, 2), ground + 1)
    stiffness = elastance * per_henry
    return math.sqrt((rings * (stiffness[a] + stiffness[b])).max())


class _LinearPart:
    """The equations with each load replaced by a `slope` in S, and each q(d) by a `ratio`."""

    def __init__(self, circuit: Circuit, conducting: Mask, ratio: Array, slope: Array) -> None:
        self._circuit, self.ratio, self.slope = circuit, ratio, slope
        unloaded = circuit.system_matrix(conducting, np.zeros_like(conducting), ratio)
        self.equations = circuit.equations(unloaded, slope)
        self._flows: dict[float, Flow] = {}

    def flow(self, duration: float) -> Flow:
        if duration not in self._flows:
            self._flows[duration] = self.equations.flow(duration, _FLOW_ERROR)
        return self._flows[duration]

    def drift(self, slopes: Array, duration: float) -> Array:
        """Return by node how much of its voltage these other slopes take within that time."""
        circuit = self._circuit
        one_ampere = np.zeros(circuit.size)
        one_ampere[circuit.voltage_index] = 1 / circuit.row_capacitance
        impedance = np.abs(self.flow(duration)(one_ampere)[circuit.voltage_index])
        impedance[(circuit.C == 0) & (self.slope == 0)] = 1e100  # a resistor changes the structure
        return np.asarray(np.abs(slopes - self.slope[:, None]).max(axis=1) * impedance)


class _Pass:
    """One integration of some samples, from their start to their end."""

    def __init__(
        self, circuit: Circuit, linear: _LinearPart, conducting: Mask, samples: Samples
    ) -> None:
        self._circuit, self._linear, self._samples = circuit, linear, samples
        self._per_henry = (conducting / circuit.L)[:, None]
        self._per_farad = 1 / circuit.row_capacitance[:, None]
        loads = samples.loads
        self._loads = loads._replace(conductance=loads.conductance - linear.slope[:, None])
        self._loads_are_linear = not (self._loads.conductance.any() or loads.power.any())
        self._bilinear = circuit.bilinear[conducting[circuit.bilinear]]
        self._has_diodes = not (
            samples.least_current[conducting].all() and samples.most_current[conducting].all()
        )

    def _hold(self, duty: Array) -> None:
        """Set the terms that are constant while these duty cycles act."""
        circuit, samples = self._circuit, self._samples
        self._forcing = np.zeros_like(samples.z)
        self._forcing[circuit.currents] = circuit.p(duty.T).T * samples.source * self._per_henry
        if self._loads_are_linear:
            self._forcing[circuit.voltage_index] = -self._loads.current * self._per_farad
        self._extra_ratio = (circuit.q(duty.T) - self._linear.ratio).T[self._bilinear]

    def _rate(self, z: Array) -> Array:
        """Return E dz/dt, with every term."""
        circuit, samples = self._circuit, self._samples
        rate: Array = self._linear.equations.A @ z + self._forcing
        if not self._loads_are_linear:
            nodes = circuit.voltage_index
            rate[nodes] -= self._loads.drawn(z[nodes]) * self._per_farad
        if len(units := self._bilinear):
            V, I = circuit.voltage_index[units], circuit.current_index[units]  # noqa: E741
            rate[V] += self._extra_ratio * z[I] * self._per_farad[units]
            rate[I] -= self._extra_ratio * z[V] * self._per_henry[units]
        if self._has_diodes:
            current, change = z[circuit.currents], rate[circuit.currents]
            change[(current <= samples.least_current) & (change < 0)] = 0.0
            change[(current >= samples.most_current) & (change > 0)] = 0.0
        return rate

    def _slice(self, z: Array, duration: float) -> Array:
        linear, rate = self._linear, self._rate(z)
        if self._has_diodes or len(self._bilinear) or not self._loads_are_linear:
            move = linear.flow(duration / 2)(rate)
            rate = self._rate(self._through_diodes(z + move)) - linear.equations.A @ move
        return self._through_diodes(z + linear.flow(duration)(rate))

    def _through_diodes(self, z: Array) -> Array:
        if self._has_diodes:
            current = z[self._circuit.currents]
            np.clip(current, self._samples.least_current, self._samples.most_current, current)
        return z

    def states(self, slices: int, halvings: int) -> Iterator[Array]:
        """Yield z at the end of each slice. The first is halved that many times."""
        circuit, z = self._circuit, self._samples.z
        for duration, waiting in circuit.intervals:
            self._hold(circuit.duty(z, self._samples.duty, waiting))
            count = math.ceil(slices * duration / circuit.T)
            h = duration / count
            first = [h / 2**k for k in (halvings, *range(halvings, 0, -1))]
            for length in first + [h] * (count - 1):
                z = self._slice(z, length)
                yield z


class Resimulation:
    """Finds the extremes within samples. It keeps its matrices for as long as they fit."""

    def __init__(self, circuit: Circuit, wiring: Wiring) -> None:
        self._circuit, self._wiring = circuit, wiring
        self.signals = np.r_[circuit.voltage_index, circuit.current_index]  # their places in z
        radians = _fastest_ringing(circuit, wiring) * circuit.T
        self._slices = min(max(math.ceil(radians), _LEAST_SLICES), _MOST_SLICES)
        self._linear: _LinearPart | None = None
        self._switches = b""

    def extremes(self, samples: Samples, conducting: Mask) -> Extremes:
        """Return the extremes of consecutive samples, with the lines as they are switched now.

        `conducting` marks the converters that switch, or have a diode.
        """
        switches = conducting.tobytes() + self._wiring.live().tobytes()
        if switches != self._switches:
            self._linear, self._switches = None, switches
        self._conducting = conducting
        sampled = samples.z[self.signals]
        low, high = sampled.copy(), sampled.copy()
        with np.errstate(all="ignore"):  # a run that diverges ends in numbers that overflow
            negligible = _NEGLIGIBLE * np.abs(sampled[:, :1]).clip(min=1.0)
            moves = np.append((np.abs(np.diff(sampled)) > negligible).any(axis=0), True)
            moves &= np.isfinite(samples.z.sum(axis=0) + samples.duty.sum(axis=0))
            self._widen(low, high, samples, np.flatnonzero(moves), self._slices, halvings=0)

            error_bound = _ERROR_BOUND * (high - low)
            may_be_lowest = low - error_bound < low.min(axis=1, keepdims=True) - negligible
            may_be_highest = high + error_bound > high.max(axis=1, keepdims=True) + negligible
            error_boundful = (may_be_lowest | may_be_highest).any(axis=0)
            error_boundful[0] = True  # a jump comes only in the first sample
            columns = np.flatnonzero(error_boundful & moves)
            low[:, columns] = high[:, columns] = sampled[:, columns]
            self._widen(low, high, samples, columns, _REFINEMENT * self._slices, _HALVINGS)
        return Extremes(low.T, high.T)

    def _widen(
        self,
        low: Array,
        high: Array,
        samples: Samples,
        columns: Indices,
        slices: int,
        halvings: int,
    ) -> None:
        """Widen these columns of `low` and `high` to the values at the end of each slice."""
        size = max(_BLOCK_NUMBERS // self._circuit.size, 32)
        for start in range(0, len(columns), size):
            for linear, group, part in self._groups(samples, columns[start : start + size]):
                least, most = low[:, group], high[:, group]
                integration = _Pass(self._circuit, linear, self._conducting, part)
                for z in integration.states(slices, halvings):
                    values = z[self.signals]
                    np.fmin(least, values, least)
                    np.fmax(most, values, most)
                low[:, group], high[:, group] = least, most

    def _groups(
        self, samples: Samples, columns: Indices
    ) -> Iterator[tuple[_LinearPart, Indices, Samples]]:
        """Split these samples into groups whose loads are near enough to one linear model."""
        circuit, part = self._circuit, samples.take(columns)
        slopes = part.loads.slope(part.z[circuit.voltage_index])
        duration = circuit.T / self._slices
        least, most = slopes.min(axis=1), slopes.max(axis=1)
        middle = (least + most) / 2
        linear = self._linear
        if linear is None or linear.drift(slopes, duration).max() > _MOST_DRIFT / 10:
            linear = _LinearPart(circuit, self._conducting, circuit.nominal_ratio, middle)
            self._linear = linear
        drift = linear.drift(slopes, duration)
        node = int(drift.argmax())
        if drift[node] > _MOST_DRIFT and least[node] < middle[node] < most[node]:
            is_lower = slopes[node] < middle[node]
            yield from self._groups(samples, columns[is_lower])
            yield from self._groups(samples, columns[~is_lower])
        else:
            yield linear, columns, part
