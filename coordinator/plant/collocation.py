"""A whole step of a small network with constant-power loads, whose voltages stay above the knee.

Over the step, each load's part of dV/dt is taken as the polynomial through its values at a few
points in time. The network's response to such a polynomial is exact, and is worked out once. The
values follow from the voltages at those points, and the voltages from the values, so they are
found by iteration. A resistor that the equations do not have is such a load too.
"""

import math
from itertools import count

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from coordinator.plant.equations import Constrained, Equations
from scenarios.grid.models import Array

# Gauss's six points, rounded to 29ths of a step, so that one exponential serves them all.
_TICKS, _POINTS = 29, (1, 5, 11, 18, 24, 28)
_FIT = np.linalg.inv(np.vander(np.array(_POINTS) / _TICKS, increasing=True))
_LEFT_OVER = 1e-6  # of the first guess's error, when the iteration stops
_ROUNDS, _CLOSE = 40, 1e-11  # with algebraic voltages: the most, and their last relative move


def _responses(A: Array, T: float, places: NDArray[np.int_], loading: Array) -> tuple[Array, Array]:
    """How far the voltages have moved at each point, and z at the end of the step.

    Both are maps from a held rate of all states, followed by the loads' values point by point.
    `loading` has a column for what each load adds to the rate.
    """
    n, loads, terms = len(A), np.eye(len(places)), len(_POINTS)
    # Time is in steps. The state is the move of z, the held rate, and the polynomials'
    # coefficients about the present moment, lowest first.
    rates = np.zeros((2 * n + terms * len(loads),) * 2)
    rates[:n, :n], rates[:n, n : 2 * n] = A * T, np.eye(n)
    rates[:n, 2 * n : 2 * n + len(loads)] = loading
    rates[2 * n :, 2 * n :] = np.kron(np.diag(np.arange(1.0, terms), 1), loads)
    tick, moves = scipy.linalg.expm(rates / _TICKS), np.eye(n, len(rates))
    voltages = []
    for ticks in range(1, _TICKS + 1):
        moves = moves @ tick
        if ticks in _POINTS:
            voltages.append(moves[places, n:])
    inputs = T * scipy.linalg.block_diag(np.eye(n), np.kron(_FIT, loads))
    return np.vstack(voltages) @ inputs, moves[:, n:] @ inputs


def _with_jumps(equations: Constrained, T: float, places: NDArray[np.int_]) -> tuple[Array, Array]:
    """The same, where a load also moves the algebraic voltages at once."""
    (A, rate, jump), points = equations.explicit, len(_POINTS)
    voltages, end = _responses(A, T, places, rate[:, places])
    for each in (voltages, end):
        each[:, : len(A)] = each[:, : len(A)] @ rate
    at_once = np.kron(np.eye(points), jump[np.ix_(places, places)])
    voltages += np.hstack([np.tile(jump[places], (points, 1)), at_once])
    return voltages, end + np.hstack([jump, np.kron(_FIT.sum(axis=0), jump[:, places])])


class Collocation:
    """`nodes` are those with such a load, and `places` those of all nodes' voltages in z."""

    def __init__(
        self, equations: Equations, T: float, places: NDArray[np.int_], nodes: NDArray[np.int_]
    ) -> None:
        self._nodes, A, at = np.tile(nodes, len(_POINTS)), equations.A, places[nodes]
        self._places, self._at_once = places[self._nodes], isinstance(equations, Constrained)
        if isinstance(equations, Constrained):
            voltages, end = _with_jumps(equations, T, at)
        else:
            voltages, end = _responses(A, T, at, np.eye(len(A))[:, at])
        self._V_by_rate, self._V_by_loads = map(np.array, np.hsplit(voltages, [len(A)]))
        self._z_by_rate, self._z_by_loads = map(np.array, np.hsplit(end, [len(A)]))

    def load(self, drain: Array, knee: Array, drift: Array | None, pace: float) -> None:
        """`pace` bounds the loads' rate times the step. Round k leaves about pace^k / (k + 1)!."""
        self._gain, self._knee = -drain[self._nodes], knee[self._nodes]
        self._drift = None if drift is None else drift[self._nodes]
        self._least = self._knee if drift is None else np.where(self._gain, self._knee, -np.inf)
        self._rounds = next(k for k in count(1) if pace**k < _LEFT_OVER * math.factorial(k + 1))

    def _loads(self, V: Array) -> Array:
        loads: Array = self._gain / np.maximum(V, self._knee)
        return loads if self._drift is None else loads - self._drift * V

    def advance(self, z: Array, rate: Array) -> bool:
        """In place, from the `rate` of z without these loads. False, and no change, at the knee
        or if the iteration does not settle."""
        V = z[self._places]
        unloaded, loads = V + self._V_by_rate.dot(rate), self._loads(V)
        for _ in range(_ROUNDS if self._at_once else self._rounds):
            before, V = V, unloaded + self._V_by_loads.dot(loads)
            loads = self._loads(V)
            if self._at_once and (np.abs(V - before) <= _CLOSE * self._knee).all():
                break
        else:
            if self._at_once:
                return False
        if np.count_nonzero(self._least > V):
            return False
        z += self._z_by_rate.dot(rate) + self._z_by_loads.dot(loads)
        return True
