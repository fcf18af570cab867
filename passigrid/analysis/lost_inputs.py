"""Whether a linear loop stays stable when each unit's command is lost at random.

An actuator that misses its command c keeps its last input a. That adds the error w = r (a - c),
where r is one with the chance p, independently for each unit and sample. With a among the states,

    x+ = A x + B (r - p) e,        e = a - c = C x,

where A is the mean loop. It is stable in mean square if and only if A is stable, and the map from
the covariance of one error e to that of all the errors which it causes has a radius under one.
"""

import math
from collections.abc import Sequence
from enum import Enum

import numpy as np

from agents.margins.loop import Loop
from gridmodels.arrays import Array, Indices

MOST_STATES = 500
_MOST_ITERATIONS = 30
_SAMPLES = 8000  # of a free response


class UnderLoss(Enum):
    """What becomes of a small disturbance."""

    DIES_AWAY = "in mean square"
    BURSTS = "its variance grows, although a typical response decays"
    GROWS = "a typical response grows"


def _mean_loop(loop: Loop, p: float) -> tuple[Array, Array, Array]:
    held = np.eye(len(loop.C))
    B, C = np.vstack([loop.B, held]), np.hstack([-loop.C, held])
    lossless = np.pad(np.vstack([loop.A, loop.C]), ((0, 0), (0, len(held))))
    return lossless + p * B @ C, B, C


def _is_mean_square_stable(A: Array, B: Array, C: Array, p: float, units: Indices) -> bool:
    """The map keeps covariances positive. So its radius is under one if it shrinks any of them."""
    radius = float(np.abs(np.linalg.eigvals(A)).max())
    if not radius < 1:
        return False
    powers = [A]
    horizon = len(A) - 20 / math.log(max(radius, 0.5))  # samples: twenty time constants
    for _ in range(math.ceil(math.log2(horizon))):
        powers.append(powers[-1] @ powers[-1])

    same_unit = units[:, None] == units
    S = np.eye(len(units))
    for _ in range(_MOST_ITERATIONS):
        X = B @ S @ B.T
        for power in powers:  # sums X = A X A' + B S B' by doubling
            X = X + power @ X @ power.T
        caused = p * (1 - p) * (C @ X @ C.T) * same_unit
        shrinkage = np.linalg.eigvalsh(S - caused)
        if shrinkage.min() > 0 or shrinkage.max() < 0:
            return bool(shrinkage.min() > 0)
        S = (S + caused) / np.trace(S + caused)
    return False


def _typical_growth(A: Array, B: Array, C: Array, p: float, units: Indices) -> float:
    """Return the mean logarithm of the growth in a sample, along one seeded free response."""
    generator = np.random.default_rng(0)
    is_lost = generator.random((_SAMPLES, units.max() + 1)) < p
    x = generator.standard_normal(len(A))
    growth = []
    for r in is_lost[:, units] - p:
        x = A @ x + B @ (r * (C @ x))
        growth.append(max(math.sqrt(x @ x), 1e-300))
        x /= growth[-1]
    return float(np.log(growth[_SAMPLES // 10 :]).mean())


def under_loss(loop: Loop, p: float, input_counts: Sequence[int]) -> UnderLoss:
    """Return how the loop fares if each unit loses all its inputs with the chance p in a sample."""
    units = np.repeat(np.arange(len(input_counts)), input_counts)
    A, B, C = _mean_loop(loop, p)
    if not len(units) or _is_mean_square_stable(A, B, C, p, units):
        return UnderLoss.DIES_AWAY
    return UnderLoss.GROWS if _typical_growth(A, B, C, p, units) >= 0 else UnderLoss.BURSTS
