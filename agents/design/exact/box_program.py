"""The semidefinite program that proves a fixed gain all over a box. Its result is a candidate.

The variables are the storages S and P at each corner, as in agents/certificate/box.py, and one
number t. With xi = J z = [x; the delay states; K z], the constraints are

    [ dS/dt + A'S + S A + H + (e + g) C'C + g (S F C + C'F'S)     S F          ]
    [ F'S                                                         -1/(2c + g)  ]  <  0

for each Bernstein coefficient, and at each corner

    J' S(0) J  <  P,        P  <  S(T) on the states that remain.

With a line filter, v and the constant power enter apart, so each has a last row and column of its
own. They are linear in 1/(2c + g) and in e. So t can stand for either, and the program finds the
largest capacity or the largest output passivity index. It is too large to pose with cvxpy.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from agents.certificate.gain import BoxProof
from agents.certificate.unit import UnitModel
from agents.design.conic import minimise_packed, symmetric_basis
from agents.design.exact.problem import ExactProblem
from agents.design.scaling import symmetric
from gridmodels.arrays import Array

_DEGREES = (3, 7)  # of S in time. Stiff lines, and a filter that rings within a sample, need 7.
_DEGREES_WITH_MEMORY = (3, 5)  # with a controller's own states, degree 7 would take a minute
_MARGIN = 1e-4  # asked of each inequality, as a fraction of the gain's own rate of decay
_LEAST_MARGIN = 1e-7
_MOST_UNKNOWNS = 4000  # beyond this, a program takes minutes
_SETTINGS = {"tol_gap_rel": 2e-4, "tol_gap_abs": 1e-6, "max_iter": 60}


class BoxSolution(NamedTuple):
    """A normalised c or passivity index, with its proof in the user's coordinates."""

    value: float
    proof: BoxProof


def _packed(matrices: Array) -> Array:
    """Return a row for each symmetric matrix, with its coordinates in `symmetric_basis`."""
    size = matrices.shape[-1]
    return np.asarray(matrices.reshape(-1, size**2) @ symmetric_basis(size).reshape(-1, size**2).T)


def _operator(function: Callable[[Array], Array], size: int) -> Array:
    """Return the matrix of a linear function between packed symmetric matrices."""
    return _packed(function(symmetric_basis(size))).T


def _bordered_lyapunov(AF: Array) -> Array:
    """Return the operator from S to [A'S + S A, S F; F'S, 0], given AF = [A F]."""
    size, columns = AF.shape

    def function(S: Array) -> Array:
        half = np.pad(S @ AF, ((0, 0), (0, columns - size), (0, 0)))
        return half + half.mT

    return _operator(function, size)


def _product_weights(corners: int) -> list[Any]:
    """Return how a product of two factors that are affine over a box enters its coefficients.

    There is a matrix for each corner of the first factor, by Bernstein coefficient and by corner of
    the second. Write a corner as a number in base three, with the digits 0 and 1. Then a pair of
    corners adds to the coefficient whose number is their sum, which is the mean of all such pairs.
    """
    parameters = corners.bit_length() - 1
    digits = np.array(list(itertools.product((0, 1), repeat=parameters)))
    numbers = digits @ 3 ** np.arange(parameters)
    pairs = np.bincount((numbers[:, None] + numbers).ravel())  # for each coefficient
    return [
        sparse.csr_array(
            (1 / pairs[numbers + number], (numbers + number, range(corners))),
            shape=(len(pairs), corners),
        )
        for number in numbers
    ]


def _derivative(degree: int) -> Array:
    """Return the map from a polynomial's Bernstein coefficients to those of its derivative."""
    j = np.arange(degree + 1.0)
    return np.asarray(np.diag(2 * j - degree) + np.diag(j[:0:-1], 1) - np.diag(j[1:], -1))


def is_too_large(corners: list[UnitModel], degree: int = _DEGREES[0]) -> bool:
    """Return whether the program is not tried. It grows with the square of the delay."""
    size = corners[0].size + len(corners[0].B.T)
    return len(corners) * (degree + 1) * size * (size + 1) // 2 > _MOST_UNKNOWNS


class BoxProgram:
    """The program for the normalised gain K at these corners, with S of this degree in time.

    P is a storage near those that are sought. The variables are scaled to give it a unit diagonal.
    """

    def __init__(
        self, problem: ExactProblem, corners: list[UnitModel], K: Array, P: Array, degree: int
    ) -> None:
        self._problem = problem
        self._corners = corners
        self._degree = degree
        self._margin = max(_MARGIN / (1 + problem.time_constant(K)), _LEAST_MARGIN)
        unit = corners[0]
        n, m = unit.B.shape
        N, command = unit.size, unit.size - unit.memory  # the place of the new command in xi
        z_scale = self._z_scale = np.sqrt(np.diag(P))
        # The new command is scaled like the latest delay state, or else by its effect on z.
        u_scale = np.linalg.norm(z_scale[:n, None] * unit.B, axis=0)
        if unit.delay:
            u_scale = z_scale[command - m : command]
        xi_scale = self._xi_scale = np.insert(z_scale, command, u_scale)
        self._xi_base = np.insert(problem.z_base, command, problem.base.u)
        without_applied_input = np.delete(np.eye(N + m), np.s_[n : n + m], axis=0)
        self._K = K
        self._next_z_from_xi = z_scale[:, None] * without_applied_input / xi_scale
        self._C = unit.C[0, 0] * np.eye(1, N + m) / xi_scale
        is_filtered = unit.unfiltered_F is not None
        self._g_with_v = 0.0 if is_filtered else unit.g  # what shares the last column with v
        self._borders = 2 if is_filtered and unit.g else 1
        # The first LMI's last row and column are scaled so that its last entry is -1 at a given c.
        self._last_entry = np.diag(np.eye(N + m + self._borders)[-1])
        self._y_squared = np.pad(self._C.T @ self._C, (0, self._borders))

    def largest_c(self, guess: float) -> BoxSolution | None:
        """Minimise t = (2 guess + g) / (2c + g), and return that c."""
        constant = np.zeros(self._last_entry.shape)
        solution = self._solve(guess, constant, -self._last_entry, cost=1.0)
        if solution is None:
            return None
        t, proof = solution
        g = self._g_with_v
        return BoxSolution(((2 * guess + g) / max(t, 1e-6) - g) / 2, proof)

    def feasible(self, c: float, index: float = 0.0) -> BoxProof | None:
        """Return any proof at this c, with e grown by `index`.

        An optimum lies on the edge of all the LMIs, and for an augmented unit the solver often
        breaks down on its way there. This stops inside them, in half as many iterations.
        """
        constant = -self._last_entry * (1 - 1e-4) + index * self._y_squared
        solution = self._solve(c, constant, per_t=0 * constant, cost=0.0)
        return solution[1] if solution else None

    def largest_index(self, c: float, guess: float) -> BoxSolution | None:
        """Maximise t, where e grows by t times `guess` at this c, and return that growth."""
        constant = -self._last_entry * (1 - 1e-4)
        solution = self._solve(c, constant, guess * self._y_squared, cost=-1.0)
        if solution is None:
            return None
        t, proof = solution
        return BoxSolution(t * guess, proof)

    def _solve(
        self, c: float, constant: Array, per_t: Array, cost: float
    ) -> tuple[float, BoxProof] | None:
        """Minimise cost t, with constant + t per_t added to each LMI of `_within_sample`.

        The unknowns are x = [S by corner and coefficient; P by corner; t], and A x <= b.
        """
        corners, coefficients = len(self._corners), self._degree + 1
        N, size = self._next_z_from_xi.shape
        per_S, per_P = len(symmetric_basis(size)), len(symmetric_basis(N))
        S_unknowns = corners * coefficients * per_S
        if is_too_large(self._corners, self._degree):
            return None

        def at_each_corner(operator: Array) -> Any:
            return sparse.kron(sparse.eye_array(corners), sparse.csr_array(operator))

        A_within, b_within = self._within_sample(c)
        lmis_within = len(b_within) // len(symmetric_basis(size + self._borders))
        S_start, P_start = self._at_command()
        lmis_at_command = P_start.shape[0] // per_P
        L = self._next_z_from_xi
        S_end = np.kron(np.eye(1, coefficients, coefficients - 1), np.eye(per_S))
        P_next = _operator(lambda P: L.T @ P @ L, N)
        A = sparse.block_array(
            [
                [A_within, None, np.tile(_packed(per_t), lmis_within).T],
                [S_start, -P_start, None],
                [at_each_corner(-S_end), at_each_corner(P_next), None],
            ]
        )
        b = np.concatenate(
            [
                b_within - np.tile(_packed(constant).ravel(), lmis_within),
                np.tile(-self._margin * _packed(np.eye(N)).ravel(), lmis_at_command),
                np.tile(-self._margin * _packed(np.eye(size)).ravel(), corners),
            ]
        )
        counts = [lmis_within, lmis_at_command, corners]
        lmi_sizes = np.repeat([size + self._borders, N, size], counts).tolist()
        costs = np.zeros(A.shape[1])
        costs[-1] = cost
        x = minimise_packed(costs, A, b, lmi_sizes, _SETTINGS)
        if x is None:
            return None
        S = np.tensordot(
            x[:S_unknowns].reshape(corners, coefficients, -1), symmetric_basis(size), 1
        )
        P = np.tensordot(x[S_unknowns:-1].reshape(corners, -1), symmetric_basis(N), 1)
        return float(x[-1]), self._unscaled(S, P)

    def _at_command(self) -> tuple[Any, Any]:
        """Return the operators that give J'S(0) J from S, and P from P, for each LMI between them.

        A gain that moves over the box needs an LMI for each family and each Bernstein coefficient.
        """
        corners, size = self._corners, len(self._xi_scale)
        identity = sparse.eye_array(len(symmetric_basis(len(self._z_scale))))

        def at_start(unit: UnitModel) -> Any:
            J = self._xi_scale[:, None] * unit.xi_from_z(self._K) / self._z_scale
            operator = _operator(lambda S: J.T @ S @ J, size)
            return sparse.csr_array(np.kron(np.eye(1, self._degree + 1), operator))

        if corners[0].own_gains is None:
            each = sparse.eye_array(len(corners))
            return sparse.kron(each, at_start(corners[0])), sparse.kron(each, identity)
        weights = _product_weights(len(corners))
        on_S = [
            sum(map(sparse.kron, weights, map(at_start, family)))
            for family in zip(*(corner.with_each_gain() for corner in corners), strict=True)
        ]
        on_P = [sparse.kron(sum(weights), identity)] * len(on_S)
        return sparse.vstack(on_S), sparse.vstack(on_P)

    def _within_sample(self, c: float) -> tuple[Any, Array]:
        """Return the first LMI of each Bernstein coefficient as A S <= b, less its last entry."""
        size, coefficients = len(self._xi_scale), self._degree + 1
        half_identity = np.eye(size, size + self._borders) / 2
        dS_dt = np.kron(_derivative(self._degree), _bordered_lyapunov(half_identity))
        rows, bounds = 0, 0
        for unit, weights in zip(self._corners, _product_weights(len(self._corners)), strict=True):
            AF, constant = self._rate_terms(unit, c)
            in_S = dS_dt + np.kron(np.eye(coefficients), _bordered_lyapunov(AF))
            rows += sparse.kron(weights, sparse.csr_array(in_S))
            bounds -= weights.sum(axis=1)[:, None, None] * _packed(constant)
        return rows, np.tile(bounds, (1, coefficients, 1)).ravel()

    def _rate_terms(self, unit: UnitModel, c: float) -> tuple[Array, Array]:
        """Return the matrix that multiplies S in the first LMI at one corner, and the constant.

        Constant power costs (g/r) |Fp'S xi + a y|^2 with a = (1 + r)/2, which is multiplied out.
        """
        C, scale = self._C, self._xi_scale
        size = len(scale)
        n, m = unit.B.shape
        A = np.zeros((size, size))
        A[:n, : n + m] = np.hstack([unit.A, unit.B])
        A *= scale[:, None] / scale
        F, Fp = (
            np.pad(M, ((0, size - n), (0, 0))) * scale[:, None] for M in (unit.F, unit.power_F)
        )
        g, a = unit.g / unit.power_weight, (1 + unit.power_weight) / 2
        root_c = np.sqrt(2 * c + self._g_with_v)
        borders = [Fp * np.sqrt(g), F * root_c][-self._borders :]

        half = np.zeros(self._last_entry.shape)
        half[:size, :size] = C.T @ A[:1] / (2 * Fp[0, 0])  # of the capacitor's term
        half[:size, -1:] = (F[0, 0] / Fp[0, 0] - 1) / 2 * root_c * C.T
        constant = half + half.T
        constant[:size, :size] += (unit.e + g * a**2) * C.T @ C + self._margin * np.eye(size)
        if self._borders == 2:
            constant[size, size] = self._margin - 1
        return np.hstack([A + g * a * Fp @ C, *borders]), constant

    def _unscaled(self, S: Array, P: Array) -> BoxProof:
        """Undo the scaling of this program, and then the problem's normalisation."""
        problem = self._problem
        S_base = problem.energy_base / np.outer(self._xi_base, self._xi_base)
        return BoxProof(
            symmetric(S * np.outer(self._xi_scale, self._xi_scale) * S_base),
            symmetric(P * np.outer(self._z_scale, self._z_scale) * problem.P_base),
        )


def box_programs(
    problem: ExactProblem, corners: list[UnitModel], K: Array, P: Array, thorough: bool = True
) -> Iterator[BoxProgram]:
    """Yield the programs that are worth trying, the cheapest first, or else just the cheapest."""
    degrees = _DEGREES_WITH_MEMORY if corners[0].memory else _DEGREES
    for degree in degrees if thorough else degrees[:1]:
        yield BoxProgram(problem, corners, K, P, degree)
