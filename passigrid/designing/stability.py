"""The spectral radius of a closed loop. It needs every gain, so only their owner can find it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from coordinator.briefing import design_model
from coordinator.plant.base import Mode, Plant
from coordinator.plant.factory import exact_matrices
from scenarios.design_rules import is_exact
from scenarios.grid.models import Array

DENSE_UP_TO = 1000  # states
_POWER = 25  # steps per Arnoldi iteration: the power spreads out the eigenvalues near one
_STEP_ERROR = 1e-7  # far under the iteration's own, and a cheaper step than the exact one

Gains = Mapping[int, Array]


@dataclass(frozen=True)
class Radius:
    value: float
    exact: bool  # from all the eigenvalues, and not from an iteration


def stacked_gain(plant: Plant, gains: Gains) -> Any:
    """K over the plant's whole state and then the commands that are under way, oldest first.

    A gain that remembers its own inputs acts on the latest ones. A unit with no agent has no gain.
    """
    layout = plant.layout
    width = len(plant.z) + plant.scenario.plant.input_delay * layout.inputs
    rows, columns, values = [], [], []
    for i in np.flatnonzero(plant.having(Mode.CONTROLLED)).tolist():
        (n, m, _), x, u = layout.shapes[i], layout.x[i], layout.u[i]
        ages = range((gains[i].shape[1] - n) // m, 0, -1)
        own = [width - age * layout.inputs + k for age in ages for k in range(u.start, u.stop)]
        for row, gain in enumerate(gains[i].tolist(), u.start):
            rows += [row] * len(gain)
            columns += [*range(x.start, x.stop), *own]
            values += gain
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(layout.inputs, width))


def _closed(A: Array, B: Array, K: Array) -> tuple[Array, Array]:
    """K has a column for each state, and then one for each command under way."""
    (n, m), size = B.shape, K.shape[1]
    if size == n:
        return A + B @ K, B
    loop = np.eye(size, k=m)  # the queue moves up, and its head acts on the plant
    loop[:n] = 0.0
    loop[:n, :n], loop[:n, n : n + m], loop[-m:] = A, B, K
    return loop, np.eye(size, m, k=m - size)


def exact_loop(plant: Plant, gains: Gains) -> tuple[Array, Array]:
    """A and B of the closed loop, for an input added to u.

    The state is the plant's moving states, then the commands that are still under way.
    """
    moving, (A, B) = plant.linearise().moving, exact_matrices(plant)
    K = np.delete(stacked_gain(plant, gains).toarray(), np.flatnonzero(~moving), axis=1)
    return _closed(A[np.ix_(moving, moving)], B[moving], K)


def lm_loop(plant: Plant, gains: Gains) -> Array:
    """The closed loop of the LM model, which is what `degree` and `paper` are about."""
    models = [design_model(plant.scenario, unit) for unit in plant.scenario.units]
    A, B, F, C = (
        scipy.sparse.block_diag([np.array(getattr(model, name)) for model in models])
        for name in "ABFC"
    )
    layout = plant.layout
    L = scipy.sparse.kron(plant.wiring.laplacian(plant.wiring.live()), np.eye(layout.shapes[0][2]))
    K, moving = stacked_gain(plant, gains), plant.linearise().moving[: layout.states]
    kept = np.flatnonzero(moving)
    if is_exact(plant.scenario):
        queue = K.toarray()[:, [*kept, *range(len(plant.z), K.shape[1])]]
        return _closed((A - F @ L @ C).toarray()[np.ix_(kept, kept)], B.toarray()[kept], queue)[0]
    return np.asarray((A + B @ K[:, : layout.states] - F @ L @ C).toarray()[np.ix_(kept, kept)])


def spectral_radius(plant: Plant, gains: Gains, dense_up_to: int = DENSE_UP_TO) -> Radius:
    """Of the real plant around its set-points, with its input delay, and with no clipping."""
    size, delay = len(plant.z), plant.scenario.plant.input_delay
    if size + delay * plant.layout.inputs <= dense_up_to:
        values = np.linalg.eigvals(exact_loop(plant, gains)[0])
        return Radius(float(np.abs(values).max(initial=0.0)), exact=True)
    linear, K, m = plant.linearise(), stacked_gain(plant, gains), plant.layout.inputs
    flow = linear.make_flow(_STEP_ERROR)

    def steps(state: Array, count: int = _POWER) -> Array:
        z, queue = state[:size] * linear.moving, state[size:]
        for _ in range(count):
            queue = np.concatenate([queue, K @ np.concatenate([z, queue])])
            z, queue = z + flow(linear.A @ z + linear.B @ queue[:m]), queue[m:]
        return np.concatenate([z, queue])

    start: Array = np.random.default_rng(0).standard_normal(size + delay * m)
    operator = scipy.sparse.linalg.LinearOperator((len(start),) * 2, steps, dtype=float)
    try:
        values = scipy.sparse.linalg.eigs(
            operator, 1, v0=start, ncv=24, tol=1e-3, maxiter=20, return_eigenvectors=False
        )
        return Radius(float(np.abs(values[0]) ** (1 / _POWER)), exact=False)
    except scipy.sparse.linalg.ArpackError:
        growth = []  # too many eigenvalues share the largest magnitude: measure the decay itself
        for _ in range(40 * _POWER):
            start = steps(start, 1)
            growth.append(max(float(np.linalg.norm(start)), 1e-300))
            start /= growth[-1]
        return Radius(float(np.exp(np.mean(np.log(growth[len(growth) // 2 :])))), exact=False)


class Radii:
    """Of one set of gains. Most loads leave the linearised plant as it was, and cost nothing."""

    def __init__(self, gains: Gains) -> None:
        self._gains = gains
        self._known: dict[tuple[bytes, ...], Radius] = {}

    def of(self, plant: Plant) -> Radius:
        linear = plant.linearise()
        A = scipy.sparse.csr_array(linear.A)
        key = tuple(each.tobytes() for each in (A.data, A.indices, linear.moving, plant.driven))
        if key not in self._known:
            self._known[key] = spectral_radius(plant, self._gains)
        return self._known[key]
