"""The spectral radius of a network's closed loop. The loop is stable if it is under one."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse.linalg

from coordinator.plant.base import Plant
from gridmodels.arrays import Array
from passigrid.analysis.linear_loop import ControllerModels, NetworkLoop
from passigrid.analysis.lost_inputs import MOST_STATES, UnderLoss, under_loss

DENSE_UP_TO = 1000  # states
_POWER = 25  # samples per Arnoldi iteration: the power spreads out the eigenvalues near one
_DECAY_SAMPLES = 1000


@dataclass(frozen=True)
class Radius:
    """A spectral radius, and how it was found."""

    value: float
    exact: bool  # from all the eigenvalues of the exact loop, and so not an estimate


def spectral_radius(
    plant: Plant, models: ControllerModels, dense_up_to: int = DENSE_UP_TO
) -> Radius:
    """Return the radius at the plant's equilibrium, with its switches and loads as they are."""
    return radius_of(NetworkLoop(plant, models), dense_up_to)


def radius_of(loop: NetworkLoop, dense_up_to: int = DENSE_UP_TO) -> Radius:
    """Return the loop's radius. It is estimated if the loop has more than `dense_up_to` states."""
    if loop.size <= dense_up_to:
        A, _ = loop.matrices()
        return Radius(float(np.abs(np.linalg.eigvals(A)).max(initial=0.0)), loop.exact)
    start = np.random.default_rng(0).standard_normal(loop.size)
    try:
        return Radius(_by_arnoldi(loop, start), exact=False)
    except scipy.sparse.linalg.ArpackError:  # too many eigenvalues share the largest magnitude
        return Radius(_by_decay(loop, start), exact=False)


def _by_arnoldi(loop: NetworkLoop, start: Array) -> float:
    def advance(state: Array) -> Array:
        for _ in range(_POWER):
            state = loop.step(state)
        return state

    operator = scipy.sparse.linalg.LinearOperator((loop.size, loop.size), advance, dtype=float)
    (largest,) = scipy.sparse.linalg.eigs(
        operator, 1, v0=start, ncv=24, tol=1e-3, maxiter=20, return_eigenvectors=False
    )
    return float(np.abs(largest) ** (1 / _POWER))


def _by_decay(loop: NetworkLoop, state: Array) -> float:
    """Return the mean growth in a sample, over the second half of a free response."""
    growth = []
    for _ in range(_DECAY_SAMPLES):
        state = loop.step(state)
        growth.append(max(float(np.linalg.norm(state)), 1e-300))
        state /= growth[-1]
    return float(np.exp(np.mean(np.log(growth[_DECAY_SAMPLES // 2 :]))))


class RadiusCache:
    """The radii of one set of controllers. Most loads leave the linearised plant as it was."""

    def __init__(self, models: ControllerModels) -> None:
        self.models = models
        self._known: dict[tuple[bytes, ...], Radius] = {}
        self._under_loss: dict[tuple[bytes, ...], UnderLoss] = {}

    def of_loop(self, loop: NetworkLoop, dense: bool = False) -> Radius:
        """Return the radius of a loop of these controllers; if `dense`, never as an estimate."""
        key = loop.key()
        if key not in self._known:
            self._known[key] = radius_of(loop, loop.size if dense else DENSE_UP_TO)
        return self._known[key]

    def under_loss(self, plant: Plant, loop: NetworkLoop) -> UnderLoss | None:
        """Return how the plant's loop fares with lost commands, or None if it is too large."""
        if loop.primary.size > MOST_STATES:
            return None
        key, layout = loop.key(), plant.layout
        if key not in self._under_loss:
            at_actuators = loop.primary.at_actuators(np.zeros((layout.states, 0)))
            p = plant.scenario.plant.message_loss
            self._under_loss[key] = under_loss(at_actuators, p, layout.input_counts)
        return self._under_loss[key]
