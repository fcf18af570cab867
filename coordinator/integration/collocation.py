"""Integrates a small network with nonlinear terms over a whole interval, by collocation.

    E dz/dt = A z + b + g(z)

Over the interval, each term of g is taken as the polynomial through its values at a few points in
time. The network's response to such a polynomial is exact, and is worked out once. The terms follow
from the states at those points, and the states from the terms, so both are found by iteration.

A term is a node's constant power and drift, or one of the converters' bilinear terms. No polynomial
follows a constant power through its knee, so this is only for voltages that stay above it.
"""

import math
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from coordinator.integration.equations import Constrained, Equations
from gridmodels.arrays import Array, Indices
from gridmodels.loads import KNEE

RESIDUAL = 1e-6  # the fraction of the first guess's error that the iteration may leave
# With algebraic voltages, the iteration goes on until it moves by this fraction of the least knee.
TOLERANCE = 1e-11
MOST_ITERATIONS = 40


class VaryingTerms(Protocol):
    """Term k adds slopes[k] z[columns[k]] to the rate of the state rows[k].

    The slopes are constant over an interval, and change between intervals.
    """

    rows: Indices
    columns: Indices
    slopes: Array
    most_rate: float  # a bound on `rate`, for any slopes

    def rate(self) -> float:
        """Return how fast the terms move the states that they read, in 1/s."""

    def add(self, z: Array, rates: Array) -> None:
        """Add the terms at the state z to `rates`."""


class GaussRule(NamedTuple):
    """Gauss's points, rounded to `ticks` of an interval, so that one exponential serves all."""

    ticks: int
    points: tuple[int, ...]

    def interpolation(self) -> Array:
        """Return the matrix from the values at the points to the polynomial's coefficients."""
        return np.linalg.inv(np.vander(np.array(self.points) / self.ticks, increasing=True))


_SIX_POINTS = GaussRule(29, (1, 5, 11, 18, 24, 28))
_FOUR_POINTS = GaussRule(15, (1, 5, 10, 14))  # with bilinear terms, which double the work


def _explicit_responses(
    A: Array, T: float, rule: GaussRule, outputs: Indices, G: Array
) -> tuple[Array, Array]:
    """Return the moves of z[outputs] at each point, and of z at the end, for dz/dt = A z + b + G g.

    Both are matrices. They act on the rate A z(0) + b, followed by the values of g point by point.
    """
    n, terms = G.shape
    points, identity = len(rule.points), np.eye(terms)
    # Time is in intervals. The augmented state is the move of z, the held rate, and the
    # polynomials' coefficients about the present moment, lowest first.
    size = 2 * n + points * terms
    augmented = np.zeros((size, size))
    augmented[:n, :n] = A * T
    augmented[:n, n : 2 * n] = np.eye(n)
    augmented[:n, 2 * n : 2 * n + terms] = G
    augmented[2 * n :, 2 * n :] = np.kron(np.diag(np.arange(1.0, points), 1), identity)
    one_tick = scipy.linalg.expm(augmented / rule.ticks)

    moves, at_points = np.eye(n, size), []
    for tick in range(1, rule.ticks + 1):
        moves = moves @ one_tick
        if tick in rule.points:
            at_points.append(moves[outputs, n:])
    inputs = T * scipy.linalg.block_diag(np.eye(n), np.kron(rule.interpolation(), identity))
    return np.vstack(at_points) @ inputs, moves[:, n:] @ inputs


def _responses(
    equations: Equations, T: float, rule: GaussRule, outputs: Indices, rows: Indices
) -> tuple[Array, Array]:
    """Return those responses for terms in these `rows`, which move algebraic voltages at once."""
    n, points = len(equations.A), len(rule.points)
    if not isinstance(equations, Constrained):
        return _explicit_responses(equations.A, T, rule, outputs, np.eye(n)[:, rows])
    A, rate, jump = equations.explicit
    at_points, at_end = _explicit_responses(A, T, rule, outputs, rate[:, rows])
    at_points[:, :n] = at_points[:, :n] @ rate
    at_end[:, :n] = at_end[:, :n] @ rate

    jump_by_terms = np.kron(np.eye(points), jump[np.ix_(outputs, rows)])
    at_points += np.hstack([np.tile(jump[outputs], (points, 1)), jump_by_terms])
    extrapolation_to_end = rule.interpolation().sum(axis=0)
    at_end += np.hstack([jump, np.kron(extrapolation_to_end, jump[:, rows])])
    return at_points, at_end


def _iterations(speed: float) -> int:
    """Return how many iterations are needed where `speed` bounds the terms' rate times T.

    Iteration k leaves about speed^k / (k + 1)! of the error.
    """
    return next(k for k in count(1) if speed**k < RESIDUAL * math.factorial(k + 1))


class Collocation:
    """The responses of one network over the time T, and the iteration that uses them.

    `voltage_index` says where z holds each node's voltage, and `nodes` are those with a load in g.
    With y the states that the terms read, and g the terms' sums by row, both point by point:

        y = z[outputs] + y_by_rate (A z + b) + y_by_terms g
        z(T) = z + z_by_rate (A z + b) + z_by_terms g

    Term k, counted point by point, reads y[reads[k]] and adds to g[adds[k]].
    """

    def __init__(
        self,
        equations: Equations,
        T: float,
        voltage_index: Indices,
        nodes: Indices,
        bilinear: VaryingTerms | None = None,
    ) -> None:
        self.nodes, self._T, self._bilinear = nodes, T, bilinear
        self._is_constrained = isinstance(equations, Constrained)
        rule = _FOUR_POINTS if bilinear else _SIX_POINTS
        outputs = rows = voltage_index[nodes]
        reads = adds = np.arange(len(nodes))
        if bilinear:
            outputs, reads = np.unique(np.append(outputs, bilinear.columns), return_inverse=True)
            rows, adds = np.unique(np.append(rows, bilinear.rows), return_inverse=True)
        point = np.arange(len(rule.points))[:, None]
        self.outputs = np.tile(outputs, len(point))
        self.reads = (point * len(outputs) + reads).ravel()
        self.adds = (point * len(rows) + adds).ravel()

        # The loads come first among the terms. `_by_point` repeats an array of terms for each.
        self._by_point = np.tile(np.arange(len(reads)), len(point))
        self._term_power = np.zeros(len(reads))
        self._term_knee = np.ones(len(reads))
        self._term_slopes = np.zeros(len(reads))

        at_points, at_end = _responses(equations, T, rule, outputs, rows)
        n = len(equations.A)
        self.y_by_rate, self.y_by_terms = at_points[:, :n].copy(), at_points[:, n:].copy()
        self.z_by_rate, self.z_by_terms = at_end[:, :n].copy(), at_end[:, n:].copy()

    def set_loads(self, power: Array, knee: Array, drift: Array | None, speed: float) -> None:
        """Take the loads, as in `Stepper.set_loads`. `speed` is their greatest rate times T."""
        nodes, loads = self.nodes, len(self.nodes)
        self._term_power[:loads] = -power[nodes]
        self._term_knee[:loads] = knee[nodes]
        self._term_slopes[:loads] = 0.0 if drift is None else -drift[nodes]
        self._power = self._term_power[self._by_point]
        self._knee = self._term_knee[self._by_point]
        self._slopes = None if drift is None else self._term_slopes[self._by_point]
        self._floor = np.where(self._power, self._knee, -np.inf)
        self._tolerance = TOLERANCE * knee.min()
        self._load_speed, self._iterations = speed, _iterations(speed)
        self._newton: Array | None = None

    def allow_for_generation(self) -> None:
        """Make the iteration Newton's, with the slopes of the generation at nominal voltage.

        Where no capacitor holds the voltage, the plain iteration overshoots on those slopes.
        """
        slopes = -np.maximum(self._power, 0.0) * (KNEE / self._knee) ** 2
        terms_by_y = np.zeros(self.y_by_terms.shape[::-1])
        np.add.at(terms_by_y, (self.adds, self.reads), slopes)
        self._newton = np.linalg.inv(np.eye(len(self.outputs)) - self.y_by_terms @ terms_by_y)

    def _terms(self, y: Array) -> Array:
        if self._bilinear:
            y = y[self.reads]
        # Above the knee this is constant_power_current, which would slow a run by a tenth.
        terms: Array = self._power / np.maximum(y, self._knee)
        if self._slopes is not None:
            terms += self._slopes * y
        return np.asarray(np.bincount(self.adds, terms), float) if self._bilinear else terms

    def advance(self, z: Array, rate: Array) -> bool:
        """Advance z in place, from the linear part of its rate, A z + b.

        Return False, and change nothing, if a load is under its knee or the iteration fails.
        """
        bilinear = self._bilinear
        if bilinear:
            self._term_slopes[len(self.nodes) :] = bilinear.slopes
            self._slopes = self._term_slopes[self._by_point]
            self._iterations = _iterations(self._load_speed + bilinear.rate() * self._T)
        y = z[self.outputs]
        linear_part = y + self.y_by_rate.dot(rate)
        terms = self._terms(y)
        for _ in range(MOST_ITERATIONS if self._is_constrained else self._iterations):
            previous = y
            y = linear_part + self.y_by_terms.dot(terms)
            if self._newton is not None:
                y = previous + self._newton.dot(y - previous)
            terms = self._terms(y)
            if self._is_constrained and np.abs(y - previous).max() <= self._tolerance:
                break
        else:
            if self._is_constrained:
                return False
        if np.count_nonzero(self._floor > (y[self.reads] if bilinear else y)):
            return False
        z += self.z_by_rate.dot(rate) + self.z_by_terms.dot(terms)
        return True
