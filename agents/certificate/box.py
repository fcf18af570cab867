"""The check of a DGU at every point rho of a box of its parameters (docs/certificate.md).

Let xi = [x; the delay states; K z], of which only x moves within a sample. The storage is

    xi' S(t, rho) xi + C y^2 / 2  within a sample,    z' P(rho) z + C y^2 / 2  at its ends,

where C y^2 / 2 is the capacitor's energy. S and P are affine in each parameter, and S is a
polynomial in t. All over the box, four conditions must hold:

    1. Within a sample, the storage gains less than the supply (see `_rate_matrix`).
    2. P > J' S(0) J, where xi = J z, so it does not rise when the command is computed.
    3. S(T) exceeds P on the states that remain, so it does not rise at the sample's end.
    4. It is positive.

A polynomial matrix is definite wherever all its Bernstein coefficients are, so the check is a list
of eigenvalue tests.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from agents.certificate.enclosure import EPSILON
from agents.certificate.gain import BoxProof
from agents.certificate.unit import UnitModel
from gridmodels.arrays import Array, Indices

_ROUNDINGS = 400  # more than lie behind any one entry, those of the corners' own data included


class _Sums(NamedTuple):
    """A stack of matrices, with the sums of their terms' magnitudes, which bound their rounding."""

    value: Array
    magnitudes: Array

    @classmethod
    def of(cls, value: Array) -> "_Sums":
        return cls(value, np.abs(value))

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(self.value + other.value, self.magnitudes + other.magnitudes)

    def minus(self, other: "_Sums") -> "_Sums":
        return _Sums(self.value - other.value, self.magnitudes + other.magnitudes)

    def congruent(self, J: Array) -> "_Sums":
        """Return J' X J for each matrix X."""
        return _Sums(J.T @ self.value @ J, np.abs(J.T) @ self.magnitudes @ np.abs(J))

    def margin(self) -> float:
        """Return a lower bound on the least eigenvalue of all, each scaled to a unit diagonal."""
        diagonal = self.value.diagonal(axis1=-2, axis2=-1)
        if not (np.isfinite(self.magnitudes).all() and (diagonal > 0).all()):
            return -math.inf
        scale = (diagonal[..., :, None] * diagonal[..., None, :]) ** -0.5
        rounding = _ROUNDINGS * EPSILON * np.linalg.norm(self.magnitudes * scale, axis=(-2, -1))
        return float((np.linalg.eigvalsh(self.value * scale)[..., 0] - rounding).min())


def box_margin(corners: list[UnitModel], c: float, K: Array, proof: BoxProof) -> float:
    """Return a margin that is positive if K keeps the passivity inequality all over the box.

    A, B and F must be affine in each parameter of the box, and the last parameter changes fastest
    along `corners`. y is the first state, and 1/C is a factor of its rows of A, B and F. Constant
    power acts on it alone.
    """
    if not _is_well_formed(corners, proof):
        return -math.inf
    n, m = corners[0].B.shape
    N = corners[0].size
    P = _Sums.of(proof.P)
    S_end = _Sums.of(proof.S[:, -1])
    next_z_from_xi = np.delete(np.eye(N + m), np.s_[n : n + m], axis=0)  # without the applied input

    # C = 1/f is convex in f, the entry of Fp, so it lies above its tangent at the box's middle.
    f = np.array([corner.power_F[0, 0] for corner in corners])
    capacitor = np.zeros(proof.P.shape)
    capacitor[:, 0, 0] = (2 - f / f.mean()) / (2 * f.mean())

    conditions = (
        _within_sample(corners, c, proof.S),
        *_at_command(corners, K, proof),
        S_end.minus(P.congruent(next_z_from_xi)),
        P.plus(_Sums.of(capacitor)),
    )
    return min(condition.margin() for condition in conditions)


def _is_well_formed(corners: list[UnitModel], proof: BoxProof) -> bool:
    S, P = proof
    unit, count = corners[0], len(corners)
    n, m = unit.B.shape
    N = unit.size
    if unit.T is None or count.bit_count() != 1 or S.ndim != 4:
        return False
    coefficients = S.shape[1]
    if coefficients < 2 or S.shape != (count, coefficients, N + m, N + m):
        return False
    if P.shape != (count, N, N) or not (np.array_equal(S, S.mT) and np.array_equal(P, P.mT)):
        return False
    first = np.eye(1, n)
    return all(
        np.array_equal(corner.C, first)
        and np.array_equal(corner.power_F, first.T * abs(corner.power_F[0, 0]))
        for corner in corners
    )


def _base_three_numbers(corners: int) -> Indices:
    """Return each corner as a number in base three, with the digits 0 and 1.

    In each parameter, a product of two affine factors has three Bernstein coefficients: one at each
    end, and the mean of the two mixed terms. So one factor at one corner and the other at another
    add to the coefficient whose number is their sum.
    """
    parameters = corners.bit_length() - 1
    digits = np.array(list(itertools.product((0, 1), repeat=parameters)))
    return np.asarray(digits @ 3 ** np.arange(parameters))


def _at_command(corners: list[UnitModel], K: Array, proof: BoxProof) -> list[_Sums]:
    """Return the matrices that must be positive definite for condition 2.

    If K moves over the box, the block of S(0) on K z must be positive. Then J' S(0) J is convex in
    K, and under its interpolation between the corners' gains, which is a product of affine factors.
    """
    P, S = _Sums.of(proof.P), _Sums.of(proof.S[:, 0])
    if corners[0].own_gains is None:
        return [P.minus(S.congruent(corners[0].xi_from_z(K)))]
    rows = len(K)
    conditions = [_Sums.of(proof.S[:, 0, -rows:, -rows:])]
    numbers = _base_three_numbers(len(corners))
    for family in zip(*(corner.with_each_gain() for corner in corners), strict=True):
        value, magnitudes = np.zeros((2, 2 * numbers[-1] + 1, *proof.P.shape[1:]))
        for corner, number in zip(family, numbers, strict=True):
            term = P.minus(S.congruent(corner.xi_from_z(K)))
            value[numbers + number] += term.value
            magnitudes[numbers + number] += term.magnitudes
        conditions.append(_Sums(value, magnitudes))
    return conditions


def _within_sample(corners: list[UnitModel], c: float, S: Array) -> _Sums:
    """Return positive multiples of the Bernstein coefficients of minus `_rate_matrix`."""
    numbers = _base_three_numbers(len(corners))
    _, coefficients, size, _ = S.shape
    value, magnitudes = np.zeros((2, 2 * numbers[-1] + 1, coefficients, size + 2, size + 2))
    for corner, number in zip(corners, numbers, strict=True):
        value[numbers + number] -= _rate_matrix(corner, c, S, absolute=False)
        magnitudes[numbers + number] += _rate_matrix(corner, c, np.abs(S), absolute=True)
    return _Sums(value, magnitudes)


def _rate_matrix(unit: UnitModel, c: float, S: Array, absolute: bool) -> Array:
    """Return the matrix that must be negative definite, for each Bernstein coefficient of each S:

        [ dS/dt + A'S + S A + H + e C'C     Lv         Lp ]     Lv = S F + (k - 1) C'/2
        [ Lv'                               -1/(2c)    0  ]
        [ Lp'                               0          -1 ]     Lp = sqrt(g/r) (S Fp + (1 + r) C'/2)

    The capacitor's energy has the rate xi'H xi + k y v, and y times the current of the constant
    power. That enters through Fp, and its sector has the weight r. Without a line filter, k and r
    are one. With `absolute`, add up the magnitudes of the terms instead, given those of S.
    """
    n, m = unit.B.shape
    corners, coefficients, size, _ = S.shape
    minus = 1.0 if absolute else -1.0
    A = np.zeros((size, size))
    A[:n, : n + m] = np.hstack([unit.A, unit.B])
    F = np.pad(unit.F, ((0, size - n), (0, 0)))
    if absolute:
        A, F = np.abs(A), np.abs(F)
    C = np.eye(1, size)
    f, r = unit.power_F[0, 0], unit.power_weight
    k = F[0, 0] / f

    # The derivative, raised to the degree d of S: j (S_j - S_j-1) + (d - j) (S_j+1 - S_j), over T.
    differences = (S[:, 1:] + minus * S[:, :-1]) / unit.period
    j = np.arange(1, coefficients)[:, None, None]
    dS_dt = np.zeros_like(S)
    dS_dt[:, 1:] += j * differences
    dS_dt[:, :-1] += j[::-1] * differences

    half = S @ A + C.T @ A[:1] / (2 * f)
    top_left = dS_dt + half + half.mT + unit.e * C.T @ C
    Lv = S @ F + (k - 1) / 2 * C.T
    Lp = math.sqrt(unit.g / r) * (S[..., :1] * f + (1 + r) / 2 * C.T)
    L = np.concatenate([Lv, Lp], axis=-1)
    bottom_right = np.broadcast_to(minus * np.diag([1 / (2 * c), 1]), (corners, coefficients, 2, 2))
    return np.block([[top_left, L], [L.mT, bottom_right]])
