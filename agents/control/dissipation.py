"""The dissipation balance of state feedback: its passivity inequality, summed as a unit runs.

    V(x+) - V(x)  <=  v'(C x + D v)  -  x'Gamma x
    storage           supply            dissipation

x is measured from the set-point. The balance takes v as held over a sample. The real v moves within
the sample, so the left side may exceed the right. That excess is the defect: a figure to read, not
an alarm.

Under `exact`, x is the law's z, and the supply is the integral of v'y + |v|^2 / (2c) over the
sample. One measurement of v says little of that on stiff lines, and leaves out the unit's own
loads. So the balance takes the held v that best explains the change of z.

With `line_time_constant`, the inequality has a filter's state and a filtered v, which nobody
measures. Then there is no balance, and the storage is the least that z allows.

`accumulate` is the only statement of the balance. A plain run calls it for a buffer of many samples
and units, where a quantity is an array by sample and unit. A fast run compiles it for one sample of
one unit, where a quantity is a float.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.certificate.unit import UnitModel
from agents.control.elementwise import some
from gridmodels.arrays import Array
from gridmodels.linear import StateSpace, closed_loop, sample_with_mean_output, with_input_delay
from protocol.messages import Briefing

# Supply, dissipation and defect are sums. `saturated` counts the samples in which a limit acted.
TOTALS = "storage", "peak_storage", "supply", "dissipation", "defect", "worst_defect", "saturated"
_WITHOUT_A_BALANCE = "storage", "peak_storage", "saturated"

_BUFFER_NUMBERS = 200_000
_BUFFER_SAMPLES = 1024


class BalanceMatrices(NamedTuple):
    """The matrices of the balance. In a batch, each has a last axis for the units."""

    P: Any  # as `_folded` gives it
    Gamma: Any  # likewise
    C: Any
    D: Any
    estimates: Any  # whether v = by_after z+ + by_before z takes the place of the measured v
    by_after: Any
    by_before: Any
    offset: Any  # the shift of z that a unit of bias amounts to; zero if there is no integrator


class Sample(NamedTuple):
    """What the balance needs of one sample. Each field is a vector of quantities."""

    z: Any
    v: Any
    windup: Any  # each input's bias, and what a limit added to it, in turn


def dot(coefficients: Any, vector: Any, length: int) -> Any:
    """Return the sum of the first `length` products. numba has a version of this for floats."""
    return np.einsum("au,aku->ku", coefficients[:length], vector[:length])


def latest(quantity: Any) -> Any:
    """Return its last sample. To numba, this and the next two are the identity."""
    return quantity[-1]


def largest(quantity: Any) -> Any:
    """Return its maximum over the samples."""
    return quantity.max(axis=0)


def summed(quantity: Any) -> Any:
    """Return its sum over the samples."""
    return quantity.sum(axis=0)


def quadratic_form(folded: Any, x: Any, size: int) -> Any:
    """Return x'M x, for a matrix M as `_folded` gives it."""
    total = 0.0
    for a in range(size):
        total = total + x[a] * dot(folded[a], x, a + 1)
    return total


def accumulate(
    totals: Any,
    matrices: BalanceMatrices,
    previous: Sample,
    present: Sample,
    continues: Any,
    shape: tuple[int, int, int],
    scratch: Any,
) -> None:
    """Add the transition from the previous sample to the present one to the totals.

    It counts only where the run `continues`, with the same gain and set-point. `shape` is the
    lengths of z, u and v. The two vectors of `scratch`, and `previous.v`, are overwritten.
    """
    size, m, p = shape
    before, after, v = scratch[0], scratch[1], previous.v
    # The bias at the start shifts both ends, so even a limited sample is one of the linear loop.
    integrates = False
    for a in range(size):
        shift = matrices.offset[a] * previous.windup[0]
        before[a] = previous.z[a] + shift
        after[a] = present.z[a] + shift
        integrates = integrates | (matrices.offset[a] != 0)
    unbiased, saturated = True, False
    for k in range(m):
        bias, cut = previous.windup[2 * k], previous.windup[2 * k + 1]
        unbiased = unbiased & (abs(bias) + abs(cut) < 1e-12)
        saturated = saturated | (present.windup[2 * k + 1] != 0)
    counts = continues & (integrates | unbiased)

    storage = quadratic_form(matrices.P, after, size)
    totals.storage = latest(storage)
    totals.peak_storage = np.maximum(totals.peak_storage, largest(storage))
    totals.saturated += summed(saturated)
    if not some(counts):
        return

    if some(matrices.estimates):
        for k in range(p):
            v[k] = dot(matrices.by_after[k], after, size) + dot(matrices.by_before[k], before, size)
    supply = 0.0
    for k in range(p):
        supply = supply + v[k] * (dot(matrices.C[k], before, size) + dot(matrices.D[k], v, p))
    dissipation = quadratic_form(matrices.Gamma, before, size)
    growth = storage - quadratic_form(matrices.P, before, size)
    defect = np.maximum(growth - supply + dissipation, 0.0) * counts
    totals.supply += summed(supply * counts)
    totals.dissipation += summed(dissipation * counts)
    totals.defect += summed(defect)
    totals.worst_defect = np.maximum(totals.worst_defect, largest(defect))


def _folded(M: Array) -> Array:
    """Return the lower triangular matrix with the same quadratic form, which halves the work."""
    return np.tril(M) + np.triu(M, 1).T


def _loop_with_held_v(unit: UnitModel, gain: CertifiedGain) -> StateSpace:
    """Return A, B, C and D of  z+ = A z + B v  and of the supply v'(C z + D v), for a held v."""
    (n, m), p = unit.B.shape, len(unit.C)
    plant = StateSpace.measured(unit.A, np.hstack([unit.F, unit.B]), unit.C)
    if unit.T is not None:
        plant = sample_with_mean_output(plant, unit.T)
    with_state = plant._replace(
        C=np.vstack([plant.C, np.eye(n)]), D=np.pad(plant.D, ((0, n), (0, 0)))
    )
    loop = closed_loop(with_input_delay(with_state, unit.delay, m), StateSpace.static(gain.K))
    T = unit.period
    return StateSpace(loop.A, loop.B[:, :p], T * loop.C[:p], T * (loop.D[:p, :p] + gain.D))


def _matrices(briefing: Briefing, gain: CertifiedGain) -> BalanceMatrices:
    C, D = np.array(briefing.model.C), gain.D
    P, Gamma = gain.over_z(len(briefing.model.A))
    estimates = bool(briefing.exact and briefing.exact.continuous)
    by_after = by_before = np.zeros((len(C), len(P)))
    if briefing.exact:
        A, B, C, D = _loop_with_held_v(UnitModel.of(briefing), gain)
        if estimates:  # by least squares, in the norm of the storage
            by_after = np.linalg.pinv(B.T @ P @ B) @ B.T @ P
            by_before = -by_after @ A
    offset = np.zeros(len(P))
    integrator = briefing.model.integrator
    if integrator is not None and gain.K[0, integrator] != 0:
        offset[integrator] = 1 / gain.K[0, integrator]
    return BalanceMatrices(_folded(P), _folded(Gamma), C, D, estimates, by_after, by_before, offset)


class DissipationBalance:
    """The balances of a batch of units. Samples wait in a buffer, and are accumulated together.

    `totals`, `last` and `continues` are up to date after `flush`. In `last` and `matrices`, the
    last axis is the unit's index.
    """

    def __init__(self, units: int, shape: tuple[int, int, int]) -> None:
        """`shape` is the lengths of z, u and v."""
        size, m, p = self.shape = shape
        self._units = units
        self._reported: list[tuple[str, ...]] = [TOTALS] * units
        self.matrices = BalanceMatrices(
            P=np.zeros((size, size, units)),
            Gamma=np.zeros((size, size, units)),
            C=np.zeros((p, size, units)),
            D=np.zeros((p, p, units)),
            estimates=np.zeros(units, dtype=bool),
            by_after=np.zeros((p, size, units)),
            by_before=np.zeros((p, size, units)),
            offset=np.zeros((size, units)),
        )
        self.totals = SimpleNamespace(**{name: np.zeros(units) for name in TOTALS})
        self.last = Sample(np.zeros((size, units)), np.zeros((p, units)), np.zeros((2 * m, units)))
        self._buffer: list[Any] = []
        self._capacity = max(1, min(_BUFFER_SAMPLES, _BUFFER_NUMBERS // (units * (size + m + p))))
        # For each sample in the buffer, and for the next: whether it continues the previous one.
        self.continues = np.ones((self._capacity + 1, units), dtype=bool)

    def install(self, index: int, briefing: Briefing, gain: CertifiedGain) -> None:
        """Use this gain's certificate for the unit from now on. Its totals go on."""
        self.flush()
        self.interrupt(index)
        is_filtered = briefing.exact and briefing.exact.line_time_constant
        self._reported[index] = _WITHOUT_A_BALANCE if is_filtered else TOTALS
        for stacked, matrix in zip(self.matrices, _matrices(briefing, gain), strict=True):
            stacked[..., index] = matrix

    def clear(self, index: int) -> None:
        """Forget the unit's certificate and its totals."""
        self.flush()
        for stacked in (*self.matrices, *vars(self.totals).values()):
            stacked[..., index] = 0

    def interrupt(self, index: int) -> None:
        """Leave out the unit's next transition, across which its set-point or its gain changes."""
        self.continues[len(self._buffer), index] = False

    def start(self, index: int, bias: Array) -> None:
        """Count the storage of the unit's next sample with the bias of its take-over."""
        self.flush()
        self.last.windup[::2, index] = bias

    def record(self, z: Sequence[Any], v: Any, windup: Sequence[Any]) -> None:
        """Add a sample. In a batch, v is one array with a row for each of its entries."""
        buffer = self._buffer
        buffer.append([*z, *v, *windup] if self._units == 1 else b"".join([*z, v, *windup]))
        if len(buffer) >= self._capacity:
            self.flush()

    def flush(self) -> None:
        """Accumulate the samples in the buffer."""
        if not (count := len(self._buffer)):
            return
        if self._units == 1:
            recorded = np.array(self._buffer)
        else:
            recorded = np.frombuffer(b"".join(self._buffer))
        self._buffer = []
        size, m, p = self.shape
        samples = self._empty(size + p + 2 * m, count + 1)
        samples[:, 0] = np.concatenate(self.last)
        samples[:, 1:] = recorded.reshape(count, -1, self._units).swapaxes(0, 1)
        z, v, windup = samples[:size], samples[size : size + p], samples[size + p :]
        previous = Sample(z[:, :-1], v[:, :-1], windup[:, :-1])
        present = Sample(z[:, 1:], v[:, 1:], windup[:, 1:])
        self.last = Sample(z[:, -1].copy(), v[:, -1].copy(), windup[:, -1].copy())
        scratch = self._empty(size, count), self._empty(size, count)
        continues = self.continues[:count]
        with np.errstate(all="ignore"):
            accumulate(
                self.totals, self.matrices, previous, present, continues, self.shape, scratch
            )
        self.continues[0] = self.continues[count]
        self.continues[1 : count + 1] = True

    def _empty(self, length: int, samples: int) -> Array:
        """Return an array by entry, sample and unit, in which the longer of those two is innermost.

        That is the axis along which numpy is fast.
        """
        if samples > self._units:
            return np.empty((length, self._units, samples)).swapaxes(1, 2)
        return np.empty((length, samples, self._units))

    def figures(self, index: int) -> dict[str, float]:
        """Return the unit's totals that have a meaning, by their names in TOTALS."""
        self.flush()
        names = self._reported[index]
        values = [float(getattr(self.totals, name)[index]) for name in names]
        if not math.isfinite(sum(values)):
            values = np.nan_to_num(values).tolist()
        return dict(zip(names, values, strict=True))
