"""A whole step of a small network with constant-power loads, whose voltages stay above the knee.

Over the step, each load's part of dV/dt is taken as the polynomial through its values at a few
points in time. The network's response to such a polynomial is exact, and is worked out once. The
values follow from the voltages at those points, and the voltages from the values, so they are
found by iteration.
"""

import math
from itertools import count

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from scenarios.grid.models import Array

# Gauss's six points, rounded to 29ths of a step, so that one exponential serves them all.
_TICKS, _POINTS = 29, (1, 5, 11, 18, 24, 28)
_LEFT_OVER = 1e-6  # of the first guess's error, when the iteration stops


def _responses(A: Array, T: float, places: NDArray[np.int_]) -> tuple[Array, Array]:
    """How far the voltages have moved at each point, and z at the end of the step.

    Both are maps from a held rate of all states, followed by the loads' values point by point.
    """
    n, loads, terms = len(A), np.eye(len(places)), len(_POINTS)
    # Time is in steps. The state is the move of z, the held rate, and the polynomials'
    # coefficients about the present moment, lowest first.
    rates = np.zeros((2 * n + terms * len(loads),) * 2)
    rates[:n, :n], rates[:n, n : 2 * n] = A * T, np.eye(n)
    rates[places, 2 * n : 2 * n + len(loads)] = loads
    rates[2 * n :, 2 * n :] = np.kron(np.diag(np.arange(1.0, terms), 1), loads)
    tick, moves = scipy.linalg.expm(rates / _TICKS), np.eye(n, len(rates))
    fit = np.linalg.inv(np.vander(np.array(_POINTS) / _TICKS, increasing=True))
    voltages = []
    for ticks in range(1, _TICKS + 1):
        moves = moves @ tick
        if ticks in _POINTS:
            voltages.append(moves[places, n:])
    inputs = T * scipy.linalg.block_diag(np.eye(n), np.kron(fit, loads))
    return np.vstack(voltages) @ inputs, moves[:, n:] @ inputs


class Collocation:
    """`nodes` are those with a constant power, and `places` those of all nodes' voltages in z."""

    def __init__(
        self, A: Array, T: float, places: NDArray[np.int_], nodes: NDArray[np.int_]
    ) -> None:
        self._nodes = np.tile(nodes, len(_POINTS))
        self._places = places[self._nodes]
        voltages, end = _responses(A, T, places[nodes])
        self._V_by_rate, self._V_by_loads = map(np.array, np.hsplit(voltages, [len(A)]))
        self._z_by_rate, self._z_by_loads = map(np.array, np.hsplit(end, [len(A)]))

    def load(self, drain: Array, knee: Array, pace: float) -> None:
        """`pace` bounds the loads' rate times the step. Round k leaves about pace^k / (k + 1)!."""
        self._gain, self._knee = -drain[self._nodes], knee[self._nodes]
        self._rounds = next(k for k in count(1) if pace**k < _LEFT_OVER * math.factorial(k + 1))

    def advance(self, z: Array, rate: Array) -> bool:
        """In place, from the `rate` of z without these loads. At the knee, False and no change."""
        V = z[self._places]
        unloaded = V + self._V_by_rate.dot(rate)
        loads = self._gain / np.maximum(V, self._knee)
        for _ in range(self._rounds):
            V = unloaded + self._V_by_loads.dot(loads)
            loads = self._gain / np.maximum(V, self._knee)
        if np.count_nonzero(self._knee > V):
            return False
        z += self._z_by_rate.dot(rate) + self._z_by_loads.dot(loads)
        return True
