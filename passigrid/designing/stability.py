"""The spectral radius of a closed loop. It needs every gain, so only their owner can find it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from coordinator.briefing import design_model
from coordinator.plant.base import Mode, Plant
from coordinator.plant.world import exact_matrices
from scenarios.models import Array

DENSE_UP_TO = 1000  # states
_POWER = 25  # steps per Arnoldi iteration: the power spreads out the eigenvalues near one
_STEP_ERROR = 1e-7  # far under the iteration's own, and a cheaper step than the exact one

Gains = Mapping[int, Array]


@dataclass(frozen=True)
class Radius:
    value: float
    exact: bool  # from all the eigenvalues, and not from an iteration


def stacked_gain(plant: Plant, gains: Gains) -> Any:
    """The block-diagonal K over the plant's whole state. A unit with no agent has none."""
    blocks = [
        gains[i] if plant.modes[i] is Mode.CONTROLLED else np.zeros((m, n))
        for i, (n, m, _) in enumerate(plant.layout.shapes)
    ]
    K = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    K.resize(plant.layout.inputs, len(plant.z))
    return K


def exact_loop(plant: Plant, gains: Gains) -> tuple[Array, Array]:
    """A and B of the closed loop, for an input added to u.

    The state is the plant's moving states, then the commands that are still under way.
    """
    moving, delay = plant.linearise().moving, plant.scenario.plant.input_delay
    A, B = exact_matrices(plant)
    A, B, K = A[np.ix_(moving, moving)], B[moving], stacked_gain(plant, gains).toarray()[:, moving]
    if not delay:
        return A + B @ K, B
    n, m = B.shape
    loop = np.eye(n + delay * m, k=m)  # the queue moves up, and its head acts on the plant
    loop[:n] = 0.0
    loop[:n, :n], loop[:n, n : n + m], loop[-m:, :n] = A, B, K
    return loop, np.eye(len(loop), m, k=m - len(loop))


def lm_loop(plant: Plant, gains: Gains) -> Array:
    """The closed loop of the design model, which is what the certificates are about."""
    models = [design_model(plant.scenario, unit) for unit in plant.scenario.units]
    A, B, F, C = (
        scipy.sparse.block_diag([np.array(getattr(model, name)) for model in models])
        for name in "ABFC"
    )
    layout = plant.layout
    L = scipy.sparse.kron(plant.wiring.laplacian(plant.wiring.live()), np.eye(layout.shapes[0][2]))
    loop = A + B @ stacked_gain(plant, gains)[:, : layout.states] - F @ L @ C
    moving = plant.linearise().moving[: layout.states]
    return np.asarray(loop.toarray()[np.ix_(moving, moving)])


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
            queue = np.concatenate([queue, K @ z])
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
