"""One sample of a unit under the worst coupling, as finite matrices, and its Riccati equations.

Put v = c (w - y). The supply becomes (c/2)(|w|^2 - |y|^2), so the certificate is a sampled-data
H-infinity bound, which lifting makes finite with no approximation.

Everything here works on stacks of matrices, so that many candidates cost little more than one.
Where there is no solution, the result is NaN.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from agents.certificate.unit import UnitModel
from agents.design.scaling import symmetric
from gridmodels.arrays import Array, Mask
from gridmodels.linear import StateSpace, with_input_delay

_MOST_DOUBLINGS = 32  # of a Riccati equation's horizon
_RESIDUAL = 1e-9  # the largest that is accepted, relative to P
_CONVERGED = 1e-9  # the size of A at which the horizon's end no longer counts


def solve(A: Array, B: Array) -> Array:
    """Return inv(A) B. One singular matrix does not spoil the others of its stack."""
    try:
        return np.linalg.solve(A, B)
    except np.linalg.LinAlgError:
        return np.linalg.solve(_nan_unless(np.linalg.det(A) != 0, A), B)


def eigenvalues(A: Array) -> Array:
    """Return the eigenvalues. Those of a matrix that is not finite are infinite."""
    finite = is_finite(A)[..., None]
    return np.where(finite, np.linalg.eigvals(np.where(finite[..., None], A, 0.0)), np.inf)


def is_finite(matrices: Array) -> Mask:
    """Return whether each matrix of a stack is finite."""
    return np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))


def _nan_unless(valid: Mask, matrices: Array) -> Array:
    return np.where(valid[..., None, None], matrices, np.nan)


def _is_positive(matrices: Array) -> Mask:
    return np.asarray(eigenvalues(matrices).real.min(axis=-1) > 0)


def _is_bounded(W: Array, S: Array) -> Mask:
    """Return whether the eigenvalues of W S are under one, so that the worst w is finite."""
    return np.asarray(eigenvalues(W @ S).real.max(axis=-1) < 1)


def _doubled(A: Array, W: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Join two equal intervals: return A X A, W + A X W A', Q + A' Q X A, for X = inv(I - W Q)."""
    n = A.shape[-1]
    both = solve(np.eye(n) - W @ Q, np.concatenate([A, W], axis=-1))
    XA, XW = both[..., :n], both[..., n:]
    return A @ XA, W + A @ XW @ A.mT, Q + A.mT @ Q @ XA


def _riccati(A: Array, W: Array, Q: Array) -> Array:
    """Return the stabilising solution of P = Q + A' P inv(I - W P) A, if it is positive definite.

    The horizon is doubled until its end no longer counts. Ak, Wk and Qk describe that horizon, for
    the equations that are still open.
    """
    shape = np.broadcast_shapes(A.shape, W.shape, Q.shape)
    n = shape[-1]
    Ak, Wk, Qk = (np.broadcast_to(matrix, shape).reshape(-1, n, n) for matrix in (A, W, Q))
    P: Array = np.full(Ak.shape, np.nan)
    indices = np.arange(len(P))
    for _ in range(_MOST_DOUBLINGS):
        Ak, Wk, Qk = _doubled(Ak, Wk, Qk)
        size = np.abs(Ak).max(axis=(1, 2))
        converged = size <= _CONVERGED
        P[indices[converged]] = Qk[converged]
        # The cost of a longer horizon is never less, so a negative one has passed through infinity.
        still_open = (size > _CONVERGED) & (Qk.diagonal(axis1=1, axis2=2).min(axis=1) >= 0)
        if not still_open.any():
            break
        if not still_open.all():
            Ak, Wk, Qk, indices = (stack[still_open] for stack in (Ak, Wk, Qk, indices))
    P = symmetric(P).reshape(shape)
    # Where there is no solution, rounding can still make the doubling converge.
    residual = P - Q - A.mT @ P @ solve(np.eye(n) - W @ P, A)
    solved = np.abs(residual).max(axis=(-2, -1)) <= _RESIDUAL * np.abs(P).max(axis=(-2, -1))
    return _nan_unless(solved & _is_positive(P), P)


@dataclass(frozen=True, eq=False)
class LiftedUnit:
    """The system z+ = A z + B u + M w with W = M M', whose supply is |w|^2 - [z; u]' Q [z; u]."""

    A: Array
    B: Array
    W: Array
    Q: Array

    def __getitem__(self, index: int | tuple[int, ...]) -> "LiftedUnit":
        return LiftedUnit(self.A[index], self.B[index], self.W[index], self.Q[index])

    def closed(self, K: Array) -> Array:
        """Return Acl = A + B K."""
        return self.A + self.B @ K

    def storage(self, K: Array, Gamma: Array) -> Array:
        """Return the least P with which the gain K dissipates Gamma. With J = [I; K],

        P = Gamma + J' Q J + Acl' P inv(I - W P) Acl.
        """
        N = K.shape[-1]
        J = np.concatenate([np.broadcast_to(np.eye(N), (*K.shape[:-2], N, N)), K], axis=-2)
        P = _riccati(self.closed(K), self.W, Gamma + J.mT @ self.Q @ J)
        return _nan_unless(_is_bounded(self.W, P), P)

    def storage_with_input_errors(
        self, unit: UnitModel, K: Array, Gamma: Array, disk: Array, Lambda: Array
    ) -> Array:
        """Return `storage` for the case that an error e joins the input u that the unit applies.

        The supply gains e' Lambda e - disk^2 (u + e/2)' Lambda (u + e/2). Its terms in e are then
        e' R e - 2 e' cross z. The square is completed, and what is left of e acts like w.
        """
        J = np.vstack([np.eye(unit.size), K])
        applied = applied_input(unit)
        B = np.hstack([self.A, self.B])[:, applied].copy()
        B[len(unit.A) :] = 0.0  # the delay states do not see e
        allowed = disk**2 * Lambda
        Q = Gamma + J.T @ self.Q @ J + J[applied].T @ allowed @ J[applied]
        cross = self.Q[applied] @ J + allowed @ J[applied] / 2
        R = Lambda - allowed / 4 - self.Q[applied, applied]
        shift = solve(_nan_unless(_is_positive(R), R), cross)
        W = self.W + B @ solve(R, B.T)
        P = _riccati(self.closed(K) + B @ shift, W, Q + cross.mT @ shift)
        return _nan_unless(_is_bounded(W, P), P)

    def central_gain(self, Q: Array, R: Array) -> Array:
        """Return the gain of the game

            min over u,  max over w  of the sum over all samples of  z'Qz + u'Ru - the supply.

        That gain dissipates Gamma = Q + K'RK.
        """
        A, B, W = self.A, self.B, self.W
        N = A.shape[-1]
        Q = Q + self.Q[..., :N, :N]
        R = R + self.Q[..., N:, N:]
        cross = self.Q[..., N:, :N]
        shift = solve(R, cross)  # u = -shift z + a new input takes the cross term away
        P = _riccati(A - B @ shift, W - B @ solve(R, B.mT), Q - cross.mT @ shift)
        P = _nan_unless(_is_bounded(W, P), P)
        P_worst = solve(np.eye(N) - P @ W, P)  # the cost to go, after the worst w
        return -solve(R + B.mT @ P_worst @ B, cross + B.mT @ P_worst @ A)


def applied_input(unit: UnitModel) -> slice:
    """Return the place in [z; K z] of the input that acts: the oldest delay state, if any."""
    n, m = unit.B.shape
    start = n if unit.delay else unit.size
    return slice(start, start + m)


def lift(variants: list[UnitModel], capacities: Array) -> LiftedUnit:
    """Lift variants of one unit (second axis) for each value of c (first axis).

    The variants may differ in A, B, F, Fp and e. Constant power enters through Fp, and its sector
    has the weight r. With the held u appended to the state,

        Aa = [A - c F C + (g/2) Fp C, B; 0, 0],
        W  = 2c F F' + (g/r) Fp Fp',
        Q  = (c/2 + r g/4 + e) C'C.
    """
    unit = variants[0]
    n, m = unit.B.shape
    p = len(unit.C)
    A = np.zeros((len(variants), n + m, n + m))
    F, Fp = np.zeros((2, len(variants), n + m, p))
    for k, variant in enumerate(variants):
        A[k, :n, :n], A[k, :n, n:] = variant.A, variant.B
        F[k, :n], Fp[k, :n] = variant.F, variant.power_F
    C = np.hstack([unit.C, np.zeros((p, m))])
    c = capacities[:, None, None, None]
    e = np.array([variant.e for variant in variants])[:, None, None]
    g, r = unit.g, unit.power_weight

    Aa: Array = A - (c * F - g / 2 * Fp) @ C
    W: Array = 2 * c * F @ F.mT + g / r * Fp @ Fp.mT
    Q: Array = (c / 2 + r * g / 4 + e) * C.T @ C
    if unit.T is not None:
        Aa, W, Q = _over_time(np.block([[Aa, W], [-Q, -Aa.mT]]), unit.T)

    plant = with_input_delay(StateSpace.measured(Aa[..., :n, :n], Aa[..., :n, n:]), unit.delay)
    N, q, stack = unit.size, unit.memory, Aa.shape[:-2]
    Az, Wz = np.zeros((2, *stack, N, N))
    Bz, Qz = np.zeros((*stack, N, m + q)), np.zeros((*stack, N + m + q, N + m + q))
    Az[..., : N - q, : N - q] = plant.A
    Bz[..., : N - q, :m] = plant.B
    Bz[..., N - q :, m:] = np.eye(q)  # the last rows of K z are the controller's next states
    Wz[..., :n, :n] = symmetric(W)[..., :n, :n]
    lifted = np.r_[:n, applied_input(unit)]
    Qz[..., lifted[:, None], lifted] = symmetric(Q)
    return LiftedUnit(Az, Bz, Wz, Qz)


def lift_one(unit: UnitModel, c: float) -> LiftedUnit:
    """Lift one unit for one c, with no stack."""
    return lift([unit], np.array([c]))[0, 0]


def _over_time(H: Array, T: float) -> tuple[Array, Array, Array]:
    """Return A, W and Q of the time T, from the Hamiltonian H = [Aa W; -Q -Aa'].

    The exponential of a whole sample would overflow on stiff lines. So for h = T / 2^k with
    |H| h <= 1/2, the blocks of M = exp(H h) give

        A = inv(M22)',    W = M12 inv(M22),    Q = -inv(M22) M21,

    and this interval is doubled k times.
    """
    H = H * T
    half = H.shape[-1] // 2
    _, k = math.frexp(2 * float(np.abs(H).sum(axis=-1).max()))
    k = max(k, 0)
    finite = is_finite(H)
    M = _nan_unless(finite, scipy.linalg.expm(np.where(finite[..., None, None], H / 2**k, 0.0)))
    inverse = solve(M[..., half:, half:], np.eye(half))
    A: Array = inverse.mT
    W: Array = M[..., :half, half:] @ inverse
    Q: Array = -inverse @ M[..., half:, :half]
    for _ in range(k):
        # No eigenvalue of W Q is negative, so a trace under one spares us finding them.
        if not ((W * Q).sum(axis=(-2, -1)) < 1).all():
            A = _nan_unless(_is_bounded(W, Q), A)
        A, W, Q = _doubled(A, W, Q)
    return A, W, Q
