"""The semidefinite program that minimises a cost under the `exact` certificate.

With W = M M' and Q = [Nz Nu]' [Nz Nu], Schur complements make the lifted inequality linear in
E = inv(P), G = K E and H = inv(Gamma):

    minimise    cost(E, G, H)

    subject to  [ E              (A E + B G)'    (Nz E + Nu G)'    E R' ]
                [ A E + B G      E - M M'        0                 0    ]
                [ Nz E + Nu G    0               I                 0    ]  >=  margin I
                [ R E            0               0                 H    ]

                H <= inv(floor)

R comes from the scaling of H. S = D is a constant here, since the lifting depends on c. What the
program returns is only a candidate.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.design.costs import Objective
from agents.design.exact.default_gain import ScoredGain
from agents.design.exact.lifting import lift_one
from agents.design.exact.problem import SMALL_CAPACITY, ExactProblem
from agents.design.modelling import solve, symmetric_variable
from agents.design.scaling import Coordinates, LmiPoint
from gridmodels.arrays import Array

_MARGIN = 1e-8  # asked of the scaled LMI
_RESCALINGS = 3
_BLENDS = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6)  # fractions of the way to a certified gain
_STILL_OPTIMAL = 0.1  # the largest of these at which the cost counts as minimised


class _Factors(NamedTuple):
    """The system z+ = A z + B u + M w, whose supply is |w|^2 - |Nz z + Nu u|^2."""

    A: Array
    B: Array
    M: Array
    Nz: Array
    Nu: Array


def near_optima(
    problem: ExactProblem,
    guess: ScoredGain,
    safe: CertifiedGain,
    objective: Callable[[Coordinates], Objective],
) -> Iterator[CertifiedGain]:
    """Yield the program's solution, and then points ever nearer to the certified gain `safe`.

    The LMI is convex, so a move that way mends a point just outside it. The corners cannot share
    one P, so they are no part of the program, and may need a longer move. `guess` is the gain
    `safe` as the search found it, and scales the program.
    """
    c_safe = 1 / (2 * safe.D[0, 0] * problem.base.v)
    c = max(problem.least_c, min(SMALL_CAPACITY, c_safe))
    solution = _solve_with_rescaling(problem, c, guess, safe.Gamma, objective)
    if solution is None:
        return
    s, optimum = solution
    E = s.T_inverse @ np.linalg.solve(safe.P, s.T_inverse.T)
    inside = LmiPoint(E, s.scale_gain(safe.K) @ E, s.bound_on_H(safe.Gamma), optimum.S)
    surplus = safe.Gamma / problem.P_base - problem.floors[0]
    for fraction in _BLENDS:
        K, P, Gamma = s.unscale(optimum.towards(inside, fraction))
        K = K / problem.K_base
        # The nominal unit takes the program's P and Gamma, and the corners their Riccati storages.
        (storages,) = problem.storages(K, np.array([c]), surplus)
        Gammas = problem.floors + surplus
        storages[0], Gammas[0] = P / problem.P_base, Gamma / problem.P_base
        gain = problem.candidate(K, c, storages, Gammas)
        yield replace(gain, optimal=fraction <= _STILL_OPTIMAL)


def _solve_with_rescaling(
    problem: ExactProblem,
    c: float,
    guess: ScoredGain,
    floor: Array,
    objective: Callable[[Coordinates], Objective],
) -> tuple[Coordinates, LmiPoint] | None:
    """Solve, and rescale around the solution, until its E and H are of order one."""
    factors = _factors(problem, c)
    d = np.full(len(problem.unit.C), 1 / (2 * c * problem.base.v))
    P: Array = guess.P * problem.P_base
    Gamma: Array = P / (1 + guess.time_constant)
    solution = None
    s = Coordinates(P, Gamma, d, factors.B)
    for _ in range(_RESCALINGS):
        point = _solve(s, factors, floor, objective(s))
        if point is None:
            break
        solution = s, point
        sizes = np.concatenate([np.linalg.eigvalsh(point.E), np.linalg.eigvalsh(point.H)])
        if sizes.min() > 0.1 and sizes.max() < 10:
            break
        P, Gamma = s.guesses_near(point)
        s = Coordinates(P, Gamma, d, factors.B)
    return solution


def _solve(
    s: Coordinates, factors: _Factors, floor: Array, objective: Objective
) -> LmiPoint | None:
    S = np.eye(len(s.sv))

    def build(A: Any, B: Any, MM: Any, Nz: Any, Nu: Any, R: Any, H_max: Any, **other: Any) -> Any:
        N, m = B.shape
        r = Nz.shape[0]
        E, G, H = symmetric_variable(N), cp.Variable((m, N)), symmetric_variable(N)
        AclE, NclE = A @ E + B @ G, Nz @ E + Nu @ G
        lmi = cp.bmat(
            [
                [E, AclE.T, NclE.T, E @ R.T],
                [AclE, E - MM, np.zeros((N, r)), np.zeros((N, N))],
                [NclE, np.zeros((r, N)), np.eye(r), np.zeros((r, N))],
                [R @ E, np.zeros((N, N)), np.zeros((N, r)), H],
            ]
        )
        cost, constraints = objective.build(E=E, G=G, H=H, S=cp.Constant(S), **other)
        constraints += [lmi >> _MARGIN * np.eye(3 * N + r), H_max - H >> 0]
        return cp.Problem(cp.Minimize(cost), constraints), [E, G, H]

    M = s.T_inverse @ factors.M
    data = {
        "A": s.T_inverse @ factors.A @ s.T,
        "B": s.T_inverse @ factors.B * s.su,
        "MM": M @ M.T,
        "Nz": factors.Nz @ s.T,
        "Nu": factors.Nu * s.su,
        "R": s.R,
        "H_max": s.bound_on_H(floor),
    }
    key = None if objective.name is None else ("exact", objective.name)
    values = solve(key, len(M), build, data | objective.data)
    if values is None:
        return None
    E, G, H = map(np.atleast_2d, values)
    return LmiPoint(E, G, H, S)


def _factors(problem: ExactProblem, c: float) -> _Factors:
    """Return the lifted unit in the user's coordinates, which are those of a cost."""
    lifted = lift_one(problem.unit, c)
    z, u = problem.z_base, problem.base.u
    root_energy = np.sqrt(problem.energy_base)
    N = root_energy * _square_root(lifted.Q).T
    return _Factors(
        A=z[:, None] * lifted.A / z,
        B=z[:, None] * lifted.B / u,
        M=z[:, None] * _square_root(lifted.W) / root_energy,
        Nz=N[:, : len(z)] / z,
        Nu=N[:, len(z) :] / u,
    )


def _square_root(X: Array) -> Array:
    """Return an M with M M' = X, for a positive semidefinite X."""
    values, vectors = np.linalg.eigh(X)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))
