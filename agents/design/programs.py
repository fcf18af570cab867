"""The semidefinite programs, in scaled coordinates. cvxpy compiles each once per shape.

What they return is a candidate: only agents/certificate/check.py calls a design certified.
"""

import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from agents.control.controller import Array, Controller
from agents.design import conic
from agents.design.scaling import Point, Scaling, symmetric

# A cost of the user's own: f(E, G, H, S), a convex cvxpy expression in the user's coordinates.
CustomCost = Callable[[Any, Any, Any, Any], Any]

_COMPILED_UP_TO = 8  # states; beyond this, compiling for parameters costs more than it saves
_compiled: dict[str, "_Program"] = {}
_lock = threading.RLock()  # neither cvxpy nor a compiled program may be shared between threads


class CostError(ValueError):
    """A custom cost is not a convex scalar."""


class _Program:
    """A problem built by `build` from named data, which are parameters if it is to be reused."""

    def __init__(self, build: Callable[..., Any], data: dict[str, Any], reusable: bool) -> None:
        self.parameters = (
            {name: cp.Parameter(np.shape(value)) for name, value in data.items()}
            if reusable
            else {}
        )
        self.problem, self.outputs = build(**(self.parameters or data))

    def solve(self, data: dict[str, Any]) -> list[Array] | None:
        if not all(np.isfinite(value).all() for value in data.values()):
            return None
        for name, parameter in self.parameters.items():
            parameter.save_value(np.asarray(data[name]))
        with (
            conic.surviving_panic(),
            suppress(cp.SolverError),
            warnings.catch_warnings(action="ignore"),
        ):
            # No warm start: a gain must not depend on which unit was solved before it.
            self.problem.solve(cp.CLARABEL, warm_start=False, accept_unknown=True, **conic.SETTINGS)
            return self._values()
        return None

    def _values(self) -> list[Array] | None:
        values = [
            each.value if isinstance(each, cp.Expression) else each.dual_value
            for each in self.outputs
        ]
        if any(value is None or not np.isfinite(value).all() for value in values):
            return None
        return [each.toarray() if hasattr(each, "toarray") else np.array(each) for each in values]


def _solve(
    key: Any, states: int, build: Callable[..., Any], data: dict[str, Any]
) -> list[Array] | None:
    """Solve, reusing the compiled program of that `key` and shape unless the key is None."""
    with _lock:
        if key is None or states > _COMPILED_UP_TO:
            return _Program(build, data, reusable=False).solve(data)
        name = repr((key, [np.shape(value) for value in data.values()]))
        if name not in _compiled:
            _compiled[name] = _Program(build, data, reusable=True)
        return _compiled[name].solve(data)


def _square(size: int, diagonal: bool) -> Any:
    return cp.diag(cp.Variable(size)) if diagonal else cp.Variable((size, size), symmetric=True)


def _lemma_1(E: Any, next_state: Any, H: Any, S: Any, F: Any, C: Any, R: Any, E_next: Any) -> Any:
    """The paper's LMI, with next_state = A E + B G, E_next = E, and R from the scaling of H:

    [ E            E C'/2    (A E + B G)'    E R' ]
    [ C E/2        S         F'              0    ]
    [ A E + B G    F         E               0    ]  >= 0
    [ R E          0         0               H    ]
    """
    n, p, r = E.shape[0], S.shape[0], E_next.shape[0]
    return cp.bmat(
        [
            [E, E @ C.T / 2, next_state.T, E @ R.T],
            [C @ E / 2, S, F.T, np.zeros((p, n))],
            [next_state, F, E_next, np.zeros((r, n))],
            [R @ E, np.zeros((n, p)), np.zeros((n, r)), H],
        ]
    )


def _theorem_1(
    s: Scaling, key: Any, objective: Callable[..., Any], margin: float | None, **extra: Any
) -> Point | None:
    """minimise objective  subject to  Lemma 1 >= margin I,  H <= its bound,  S <= its bound.

    If `margin` is None it is a variable, which the objective receives.
    """
    diagonal = s.problem.diagonal

    def build(A: Any, B: Any, F: Any, C: Any, R: Any, H_max: Any, S_max: Any, **rest: Any) -> Any:
        (n, m), p = B.shape, C.shape[0]
        E, G = _square(n, False), cp.Variable((m, n))
        H, S = _square(n, diagonal), _square(p, diagonal)
        t = rest.pop("margin") if margin is not None else cp.Variable()
        lmi = _lemma_1(E, A @ E + B @ G, H, S, F, C, R, E)
        cost, constraints = objective(E=E, G=G, H=H, S=S, t=t, **rest)
        constraints.append(lmi >> t * np.eye(3 * n + p))
        for room in (H_max - H, S_max - S):
            constraints.append(cp.diag(room) >= 0 if diagonal else room >> 0)
        return cp.Problem(cp.Minimize(cost), constraints), [E, G, H, S]

    data = {"A": s.A, "B": s.B, "F": s.F, "C": s.C, "R": s.R}
    data |= {"H_max": s.H_bound, "S_max": s.S_bound, **extra}
    if margin is not None:
        data["margin"] = np.array(margin)
    values = _solve(key and (key, diagonal), len(s.A), build, data)
    return Point(*(np.atleast_2d(value) for value in values)) if values else None


def centre(s: Scaling) -> Point | None:
    """The point with the largest margin. This program is feasible even when the design is not."""
    return _theorem_1(s, "centre", lambda t, **_: (-t, []), None)


def feasible(s: Scaling, margin: float) -> Point | None:
    """f^a = 0."""
    return _theorem_1(s, "feasible", lambda **_: (0, []), margin)


def dissipation(s: Scaling, margin: float) -> Point | None:
    """f^b = trace(H)."""
    weights = s.root_inverse.T @ s.root_inverse

    def objective(H: Any, W: Any, **_: Any) -> Any:
        return cp.sum(cp.multiply(W, H)), []

    return _theorem_1(s, "dissipation", objective, margin, W=weights / np.trace(weights))


def lqr_storage(s: Scaling, margin: float, target: Array) -> Point | None:
    """f^c = |E - E_c|, in the Frobenius norm and the user's coordinates."""
    size = np.linalg.norm(s.T @ s.T.T) + np.linalg.norm(target)

    def objective(E: Any, T: Any, E_c: Any, **_: Any) -> Any:
        half = cp.Variable(E.shape)  # T E T' in two products, each linear in the parameters
        return cp.norm(half @ T.T - E_c, "fro"), [half == T @ E]

    return _theorem_1(s, "lqr-storage", objective, margin, T=s.T / size**0.5, E_c=target / size)


def lqr_gain(s: Scaling, margin: float, K: Array) -> Point | None:
    """|G - K* E|, in the Frobenius norm and the scaled coordinates."""

    def objective(E: Any, G: Any, K: Any, **_: Any) -> Any:
        return cp.norm(G - K @ E, "fro"), []

    return _theorem_1(s, "lqr-gain", objective, margin, K=s.gain(K))


def custom(s: Scaling, margin: float, cost: CustomCost) -> Point | None:
    def objective(E: Any, G: Any, H: Any, S: Any, **_: Any) -> Any:
        value = cost(
            s.T @ E @ s.T.T,
            np.diag(s.su) @ G @ s.T.T,
            s.root_inverse @ H @ s.root_inverse.T,
            cp.multiply(S, 1 / np.outer(s.sv, s.sv)),
        )
        if not (isinstance(value, cp.Expression) and value.is_scalar() and value.is_convex()):
            raise CostError("a cost must return a scalar cvxpy expression that is convex (DCP)")
        return value, []

    return _theorem_1(s, None, objective, margin)


def least_feedthrough(s: Scaling, margin: float, K: Array, Gamma: Array) -> Controller | None:
    """With the gain fixed, Lemma 1 is linear in P and D. Minimise d, with D = d diag(ceiling):

    [ P - Gamma    C'/2 ]     [ Acl' ]
    [ C/2          D    ]  -  [ F'   ] P [ Acl  F ]  >=  margin I,      P >= 0

    Most designs need no other program, so this one goes to Clarabel directly.
    """
    n, p = s.F.shape
    step, state = np.hstack([s.A + s.B @ s.gain(K), s.F]), np.eye(n, n + p)
    D_shape = s.S_bound / s.S_bound.max()
    constant = np.zeros((n + p, n + p))
    constant[:n, :n], constant[n:, :n] = -s.T.T @ Gamma @ s.T, s.C
    # The variables are the coordinates of P, and then d.
    per_P = np.concatenate([conic.symmetric_basis(n), np.zeros((1, n, n))])
    lmi = state.T @ per_P @ state - step.T @ per_P @ step
    lmi[-1, n:, n:] = D_shape
    # The trace keeps P finite where the coupling does not (F = 0).
    cost = 1e-6 * np.trace(per_P, axis1=1, axis2=2)
    cost[-1] = 1.0
    lmis = [(symmetric(constant) - margin * np.eye(n + p), lmi), (np.zeros((n, n)), per_P)]
    x = conic.minimise(cost, lmis)
    if x is None:
        return None
    P, d = np.tensordot(x, per_P, 1), x[-1]
    return Controller(K, s.storage(P), Gamma, s.feedthrough(d * D_shape), s.problem.eps0)


def refutation(s: Scaling, N: Array, reward: float) -> list[Array] | None:
    """Multipliers for the two LMIs that remain when G is eliminated; N spans the kernel of B'.

    maximise    t + reward trace(E)
    subject to  Lemma 1 with its third row and column projected by N  >= t I,
                [S F'; F E] >= t I,   with H and S at their bounds.

    The reward moves the multipliers off their boundary, where rounding would spoil the proof.
    """
    n, p = s.F.shape
    E, t = _square(n, False), cp.Variable()
    lmi = _lemma_1(E, N.T @ s.A @ E, s.H_bound, s.S_bound, N.T @ s.F, s.C, s.R, N.T @ E @ N)
    constraints = [
        lmi >> t * np.eye(lmi.shape[0]),
        cp.bmat([[s.S_bound, s.F.T], [s.F, E]]) >> t * np.eye(n + p),
    ]
    problem = cp.Problem(cp.Maximize(t + reward * cp.trace(E)), constraints)
    return _solve(None, n, lambda: (problem, constraints), {})
