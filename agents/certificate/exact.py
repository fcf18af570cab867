"""The check of the `exact` certificate, in the symbols of docs/certificate.md.

A unit needs K, P > 0, Gamma > 0 and c > din + G such that, for every signal v(t) over one sample,

    z+' P z+ - z' P z  <  - z' Gamma z + integral of (v'y + |v|^2 / (2c) - e |y|^2).

Lifting turns this into one matrix inequality. The check lifts the unit itself, in interval
arithmetic, so its margins allow for every error of the lifting.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from agents.certificate.box import box_margin
from agents.certificate.enclosure import Ball, Undecided, exceeds
from agents.certificate.gain import CertificateCheck, CertifiedGain
from agents.certificate.unit import UnitModel
from gridmodels.arrays import Array

_MOST_DOUBLINGS = 60


class Unbounded(ArithmeticError):
    """It is proved that some v draws energy without limit before the controller can answer."""


class LiftedInterval(NamedTuple):
    """An interval of time over which u is held, with matrices over [x; u].

    Against the worst v, a storage S at its end costs Q + A' S inv(I - W S) A at its start.
    """

    A: Ball
    W: Ball
    Q: Ball


class DiskUncertainty(NamedTuple):
    """Each input is applied as u + w, with an error |w| <= disk |u + w/2|."""

    disk: float
    multipliers: Array  # lambda, for each input


def check_exact(
    unit: UnitModel, corners: list[UnitModel], ranges: list[UnitModel], gain: CertifiedGain
) -> CertificateCheck:
    """Check that D = I / (2c) for some c > din + G, that Gamma > eps0 T I, and passivity.

    Passivity must also hold at each of the `corners`, and all over the box of the `ranges`.
    """
    N, p = unit.size, len(unit.C)
    K, D = gain.K, gain.D
    corners = [each for corner in corners for each in corner.with_each_gain()]
    storages = gain.corners[: len(corners)]
    squares = [gain.P, gain.Gamma, *(matrix for pair in storages for matrix in pair)]
    fits = K.shape == unit.gain_shape and D.shape == (p, p) and len(storages) == len(corners)
    if not (fits and all(matrix.shape == (N, N) for matrix in squares)):
        return CertificateCheck({"shapes": -1.0})
    d = float(D[0, 0])
    finite = all(np.isfinite(matrix).all() for matrix in (K, D, *squares))
    if not (finite and 0 < gain.eps0 < math.inf and d > 0):
        return CertificateCheck({"finite values": -1.0})
    if not (np.array_equal(D, d * np.eye(p)) and all((M == M.T).all() for M in squares)):
        return CertificateCheck({"symmetry": -1.0})

    c = 1 / (2 * d)
    margins = {
        "bound on D": 1 - (unit.din + unit.G) / c - 1e-12,
        "bound on Gamma": exceeds(gain.Gamma, gain.eps0 * unit.period * np.eye(N)),
        "storage": min(exceeds(matrix) for matrix in squares),
    }
    if margins["storage"] > 0:
        margins["passivity"] = passivity(unit, c, K, gain.P, gain.Gamma)
        at_corners = [
            passivity(corner, c, K, P, Gamma)
            for corner, (P, Gamma) in zip(corners, storages, strict=True)
        ]
        margins["passivity at the corners"] = min(at_corners, default=1.0)
    if ranges:
        between = box_margin(ranges, c, K, gain.box) if gain.box else -1.0
        margins["passivity between the corners"] = between
    return CertificateCheck(margins, capacity=max(c - unit.G, 0.0))


def check_disk(
    unit: UnitModel, c: float, K: Array, P: Array, Gamma: Array, uncertainty: DiskUncertainty
) -> bool:
    """Return whether the certificate holds under every input error of the disk."""
    numbers = c, K, P, Gamma, uncertainty.disk, uncertainty.multipliers
    return (
        all(np.isfinite(number).all() for number in numbers)
        and (unit.din + unit.G) * (1 + 1e-12) < c
        and bool((uncertainty.multipliers > 0).all())
        and all((M == M.T).all() and exceeds(M) > 0 for M in (P, Gamma))
        and passivity(unit, c, K, P, Gamma, uncertainty) > 0
    )


def passivity(
    unit: UnitModel,
    c: float,
    K: Array,
    P: Array,
    Gamma: Array,
    uncertainty: DiskUncertainty | None = None,
) -> float:
    """Return the margin of the passivity inequality, with P scaled to a diagonal near one.

    With [x; the applied input] = J z, and z+ = Acl z in the lifted system, the inequality is

        P - Gamma - J' Q J - Acl' P inv(I - W P) Acl  >  0,

    where P is counted from the same S0 as the lifting is. We take P's own block for x.

    With an `uncertainty`, z is followed by the errors w, and the supply gains
    lambda (|w|^2 - disk^2 |u + w/2|^2).
    """
    n, m = unit.B.shape
    N = unit.size
    z_scale = 1 / power_of_two(np.sqrt(np.diag(P)))
    xi_from_z = unit.xi_from_z(K) * z_scale
    unit, u_scale = rescaled(unit, z_scale[:n])
    P = P * np.outer(z_scale, z_scale)
    Gamma = Gamma * np.outer(z_scale, z_scale)
    S0 = np.zeros((n, n)) if unit.T is None else P[:n, :n]
    storage = Ball(P - np.pad(S0, (0, N - n)))

    # z, w and the signals below are matrices that give them from the inequality's variables.
    z, w = np.eye(N), np.zeros((m, N))
    if uncertainty:
        w_scale = 1 / power_of_two(np.sqrt(uncertainty.multipliers))
        z, w = np.eye(N, N + m), np.eye(m, N + m, N) * w_scale[:, None]
    x, u, rest_of_next_z = np.split(xi_from_z @ z, [n, n + m])  # u is the oldest command
    J = Ball(np.vstack([x, u + w]) / np.concatenate([z_scale[:n], u_scale])[:, None])
    try:
        A, W, Q = lift(unit, c, S0)
        Acl = Ball.block([[A[:n] @ J], [Ball(rest_of_next_z / z_scale[n:, None])]])
        x_in_z = Ball(np.eye(N, n))
        X = amplification(x_in_z @ W[:n, :n] @ x_in_z.T, storage)
    except (Unbounded, Undecided):
        return -math.inf

    available = storage - Ball(Gamma)
    if uncertainty:
        error, middle = Ball(w), Ball(u + w / 2)
        multipliers = uncertainty.multipliers[:, None]
        available = Ball(z.T) @ available @ Ball(z) + error.T @ (error * multipliers)
        available -= middle.T @ (middle * (multipliers * uncertainty.disk**2))
    return (available - J.T @ Q @ J - Acl.T @ storage @ X @ Acl).margin()


def lift(unit: UnitModel, c: float, S0: Array | None = None) -> LiftedInterval:
    """Lift one sample of the unit for the given c, with a continuous unit's storages less S0.

    Constant power enters through Fp, and its sector has the weight r. With L- = S0 F - C'/2 and
    L+ = S0 Fp + r C'/2, and A padded to [A B; 0 0],

        Aa = A + 2c F L-' + (g/r) Fp L+'
        W  = 2c F F' + (g/r) Fp Fp'
        Q  = A' S0 + S0 A + 2c L- L-' + (g/r) L+ L+' + e C'C

    On stiff lines every storage has L- near zero, so from such an S0 nothing large has to cancel.
    """
    n, m = unit.B.shape
    r = unit.power_weight
    g = unit.g / r
    A = Ball(np.pad(np.hstack([unit.A, unit.B]), ((0, m), (0, 0))))
    F, Fp = (Ball(np.pad(matrix, ((0, m), (0, 0)))) for matrix in (unit.F, unit.power_F))
    C = Ball(np.pad(unit.C, ((0, 0), (0, m))))
    S = Ball(np.zeros((n + m, n + m)) if S0 is None else np.pad(S0, (0, m)))
    minus, plus = S @ F - C.T * 0.5, S @ Fp + C.T * (r / 2)
    Aa = A + F @ minus.T * (2 * c) + Fp @ plus.T * g
    W = F @ F.T * (2 * c + g) if unit.unfiltered_F is None else F @ F.T * (2 * c) + Fp @ Fp.T * g
    Q = A.T @ S + S @ A + minus @ minus.T * (2 * c) + plus @ plus.T * g + C.T @ C * unit.e
    if unit.T is None:
        return LiftedInterval(Aa, W, Q)
    return _over_time(Ball.block([[Aa, W], [-Q, -Aa.T]]), unit.T)


def _over_time(H: Ball, T: float) -> LiftedInterval:
    """Lift the time T from the Hamiltonian H = [Aa W; -Q -Aa'].

    For h = T / 2^k with |H| h <= 1/2, the blocks of M = exp(H h) give

        A = inv(M22)',    W = M12 inv(M22),    Q = -inv(M22) M21,

    and this interval is doubled k times.
    """
    if not np.isfinite(H.largest).all():
        raise Undecided
    # A diagonal similarity lowers |H|, and each doubling that it saves would have grown the errors.
    sizes = H.largest * T + 1e-3  # with no empty row, which any factor would balance
    _, (balance, _) = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)
    similarity = balance / balance[:, None]
    H = H * similarity
    norm = H.norm * T
    if not norm < 2.0**_MOST_DOUBLINGS:
        raise Undecided
    k = max(math.ceil(math.log2(2.001 * norm + 1e-300)), 0)
    M = (H * (T / 2**k)).exponential() * similarity.T
    half = len(H.mid) // 2
    inverse = M[half:, half:].inverse()
    A, W, Q = inverse.T, M[:half, half:] @ inverse, -inverse @ M[half:, :half]
    for _ in range(k):
        X = amplification(W, Q)
        AX = A @ X
        A, W, Q = AX @ A, W + AX @ W @ A.T, Q + A.T @ Q @ X @ A
    return LiftedInterval(A, W, Q)


def amplification(W: Ball, S: Ball) -> Ball:
    """Return X = inv(I - W S), or raise Unbounded if an eigenvalue of W S is not under one."""
    product = W @ S
    if not product.under_one():
        raise Unbounded
    return (Ball.identity(len(S.mid)) - product).inverse()


def power_of_two(sizes: Array) -> Array:
    """Return powers of two near `sizes`. Scaling by these rounds nothing."""
    _, exponents = np.frexp(sizes)
    return np.asarray(np.ldexp(1.0, exponents))


def rescaled(unit: UnitModel, x_scale: Array) -> tuple[UnitModel, Array]:
    """Return the unit with x in multiples of `x_scale`, and the scale that its inputs then have."""
    A = unit.A * x_scale / x_scale[:, None]
    B = unit.B / x_scale[:, None]
    u_scale = 1 / power_of_two(np.abs(B).max(axis=0) * unit.period)
    scaled = replace(unit, A=A, B=B * u_scale, F=unit.F / x_scale[:, None], C=unit.C * x_scale)
    if unit.unfiltered_F is not None:
        scaled = replace(scaled, unfiltered_F=unit.unfiltered_F / x_scale[:, None])
    return scaled, u_scale
