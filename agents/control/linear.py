"""Any linear controller with states k, on the same z as state feedback:

    k+ = A k + B z + L cut,        u = feedforward + C k + D z,  within the unit's limits

`cut` is what the limits add to the command, and L is the gain of the anti-windup. The limits, the
current limiter and current sharing are those of state feedback, whose bias is C k here.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg

from agents.certificate.gain import CertifiedGain
from agents.control.limiter import Limiter
from agents.control.sharing import sharing_terms
from agents.control.state_feedback import FeedbackLaw
from gridmodels.arrays import Array
from gridmodels.linear import StateSpace
from protocol.messages import Briefing, Target

_REGULARISATION = 1e-9  # of the anti-windup's covariances, relative to their size


@dataclass(frozen=True, eq=False)
class LinearController:
    """A discrete system from z to the command. `proof` is its certificate, if it has one."""

    kind: ClassVar[str] = "linear"

    model: StateSpace
    proof: CertifiedGain | None = None

    def linear_model(self) -> StateSpace:
        """Return the system itself."""
        return self.model

    def to_json(self) -> dict[str, Any]:
        """Return its matrices, and any certificate."""
        matrices = {name: matrix.tolist() for name, matrix in self.model._asdict().items()}
        return {"system": matrices, "proof": self.proof.to_json() if self.proof else None}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Undo `to_json`. Damaged content raises KeyError, TypeError or ValueError."""
        A, B, C, D = (np.array(content["system"][name], dtype=float) for name in "ABCD")
        if np.block([[A, B], [C, D]]).ndim != 2 or A.shape != (len(A), len(A)):
            raise ValueError("its matrices do not form a system")
        proof = CertifiedGain.from_json(content["proof"]) if content["proof"] else None
        return cls(StateSpace(A, B, C, D), proof)


def unproved(K: Array, outputs: int) -> CertifiedGain:
    """Return the gain of a unit with so many outputs, and a zero storage that no check passes."""
    N = K.shape[1]
    return CertifiedGain(K, np.zeros((N, N)), np.zeros((N, N)), np.zeros((outputs, outputs)), 0.0)


def reads(model: StateSpace, entry: int) -> bool:
    """Return whether the controller reads this entry of z."""
    return bool(model.B[:, entry].any() or model.D[:, entry].any())


def _with_offset(model: StateSpace, s: int) -> StateSpace:
    """Return the controller with a last state that is added to the plant's integrator s.

    No controller can hold s still at a limit, so the anti-windup moves this offset instead.
    """
    A, B, C, D = model
    A = np.block([[A, B[:, [s]]], [np.zeros((1, len(A))), np.ones((1, 1))]])
    return StateSpace(A, np.pad(B, ((0, 1), (0, 0))), np.hstack([C, D[:, [s]]]), D)


def _anti_windup(A: Array, C: Array, B_error: Array, D_error: Array) -> Array:
    """Return L, with which the states follow the error that would have given the limited command.

    L is the Kalman gain for an unknown error that enters through these two matrices. If the
    controller can be inverted, that is Hanus's conditioning, L = B inv(D).
    """
    inputs = np.vstack([B_error, D_error])
    covariance = inputs @ inputs.T
    sizes = np.diag(covariance)
    covariance += _REGULARISATION * np.diag(np.where(sizes > 0, sizes, sizes.max()))
    n = len(A)
    Q, S, R = covariance[:n, :n], covariance[:n, n:], covariance[n:, n:]
    with suppress(np.linalg.LinAlgError, ValueError):
        P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R, s=S)
        return np.linalg.solve(R + C @ P @ C.T, (A @ P @ C.T + S).T).T
    return np.linalg.pinv(C)  # some state does not show in the command: move those that do


class LinearLaw(FeedbackLaw):
    """One unit's linear controller."""

    def __init__(self, briefing: Briefing, limiter: Limiter | None) -> None:
        super().__init__(briefing, limiter)
        self.batch.write_scalars(0, anti_windup=0.0, fade=1.0)
        self._given: StateSpace | None = None
        self._correction = 0.0

    def configure(self, briefing: Briefing, controller: LinearController) -> None:  # type: ignore[override]
        if controller.model is not self._given:
            self._install(briefing, controller.model)
        if briefing.sharing:  # its rate follows the unit's lines
            self.batch.write_terms(0, sharing_terms(briefing, controller.model))

    def _install(self, briefing: Briefing, model: StateSpace) -> None:
        self._given = model
        s = briefing.model.integrator
        # A correction of the reference is in s already. Without s, it is taken off the voltage.
        self._reads_integrator = s is not None and reads(model, s)
        if s is not None and self._reads_integrator:
            model = _with_offset(model, s)
        errors = slice(None) if s is None else slice(0, 1)  # a DGU's error is that of its voltage
        B_error = model.B[:, errors].copy()
        if self._reads_integrator:
            B_error[-1] = 1.0
        self._model = model
        self._L = _anti_windup(model.A, model.C, B_error, model.D[:, errors])
        self._states = np.zeros(len(model.A))
        alone = briefing.model_copy(update={"sharing": None})
        super().configure(alone, unproved(model.D, len(briefing.model.C)))

    def start(self, x: list[float], u: list[float] | None, target: Target) -> None:
        """Take the states that give the input u, and that are otherwise nearest to being still."""
        super().start(x, u, target)
        A, B, C, _ = self._model
        self._states = np.zeros(len(A))
        if u:
            z = np.zeros(B.shape[1])
            z[: len(x)] = np.subtract(x, target.reference)
            z[len(x) :] = np.resize(np.subtract(u, target.feedforward), len(z) - len(x))
            states = np.linalg.pinv(C) @ self.batch.vectors.bias
            free = scipy.linalg.null_space(C)
            motion = A - np.eye(len(A))
            self._states = states - free @ np.linalg.pinv(motion @ free) @ (motion @ states + B @ z)

    def share(self, x: Sequence[float], received: Sequence[float]) -> tuple[float, list[float]]:
        correction, sent = super().share(x, received)
        self._correction = 0.0 if self._reads_integrator else correction
        return correction, sent

    def step(self, x: Sequence[float], v: Sequence[float]) -> list[float]:
        A, B, C, D = self._model
        vectors = self.batch.vectors
        vectors.bias[:] = (C @ self._states - D[:, 0] * self._correction).tolist()
        command = super().step(x, v)
        z, cut = np.array(vectors.z), np.array(vectors.windup[1::2])
        z[0] -= self._correction
        self._states = A @ self._states + B @ z + self._L @ cut
        return command

    def figures(self) -> dict[str, float]:
        """Return no figures: the dissipation balance is that of state feedback alone."""
        return {}
