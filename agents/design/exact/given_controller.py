"""The `exact` certificate of a given linear controller, which may have states of its own.

Such a controller is the static gain [D C; B A] (see agents/certificate/augmented.py). So its proof
is a CertifiedGain with that K, and goes through the same search for a storage and the same check.

`model` is the discrete controller from z to u. If it moves with the operating point, `at_corners`
has families of models, each with one for every corner of the unit's ranges. A family must be affine
in each number of the box, and the true model must lie in the convex hull of the families.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from agents.certificate.augmented import as_gain, fits
from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome
from agents.certificate.unit import UnitModel, corners_of
from agents.design import NUMERICAL_ERRORS
from agents.design.exact.capacity import leading_feasible, with_largest_capacity
from agents.design.exact.default_gain import ScoredGain
from agents.design.exact.lifting import LiftedUnit, lift_one
from agents.design.exact.problem import SLOWER, SMALL_CAPACITY, ExactProblem
from agents.margins.loop import resonances, sweep
from agents.margins.worst_case import LoadedUnit, Parasitics
from gridmodels.arrays import Array
from gridmodels.linear import StateSpace
from protocol.messages import Briefing

Families = Sequence[Sequence[StateSpace]]

_LEAST_DISSIPATION = 1e-12  # normalised; it only makes the storage definite
_LOWEST_ANGLE = 1e-5  # radians per sample


@np.errstate(all="ignore")
def certify(briefing: Briefing, model: StateSpace, at_corners: Families = ()) -> Outcome | None:
    """Return an outcome whose controller is the proof, with its largest capacity, or else None."""
    for problem, guess in _with_storages(briefing, model, at_corners):
        with suppress(*NUMERICAL_ERRORS):
            return with_largest_capacity(problem, guess.K, guess)
    return None


@np.errstate(all="ignore")
def passes_at_corners(briefing: Briefing, model: StateSpace, at_corners: Families = ()) -> bool:
    """Return whether each corner has a storage. That is quick, and necessary for `certify`."""
    return next(_with_storages(briefing, model, at_corners), None) is not None


def is_proof_of(proof: CertifiedGain, model: StateSpace, at_corners: Families = ()) -> bool:
    """Return whether `proof` is about this controller. Only the check can tell whether it holds."""
    K, K_at_corners = _gains(model, at_corners)
    if K_at_corners is None or proof.K_at_corners is None:
        return K_at_corners is proof.K_at_corners and np.array_equal(K, proof.K)
    return np.array_equal(K, proof.K) and np.array_equal(K_at_corners, proof.K_at_corners)


@np.errstate(all="ignore")
def weakest_frequency(
    briefing: Briefing, model: StateSpace, at_corners: Families = ()
) -> float | None:
    """Return the frequency in Hz at which the certificate fails most, at any corner.

    That is where the lifted unit's gain from w to y peaks, which must stay under one. It includes
    what sampling folds down from higher frequencies. The result is None if no one frequency is to
    blame, as the unit is unstable by itself with its constant power.
    """
    K, K_at_corners = _gains(model, at_corners)
    with suppress(*NUMERICAL_ERRORS):
        if _is_stable_alone(briefing, model, at_corners):
            problem = ExactProblem(briefing, K=K, K_at_corners=K_at_corners)
            gain = K / problem.K_base
            _, angle = max(
                _peak(lift_one(unit, problem.least_c), unit.gain(gain)) for unit in problem.variants
            )
            assert briefing.exact is not None
            return angle / (2 * math.pi * briefing.exact.sample_time)
    return None


def _is_stable_alone(briefing: Briefing, model: StateSpace, at_corners: Families) -> bool:
    cases = [(UnitModel.of(briefing), model)]
    for family in at_corners or [[model]]:
        cases += [(unit, family[k % len(family)]) for k, unit in enumerate(corners_of(briefing))]
    return all(
        LoadedUnit.of(unit, -unit.g, Parasitics()).spectral_radius(controller) < 1
        for unit, controller in cases
    )


def _peak(lifted: LiftedUnit, K: Array) -> tuple[float, float]:
    """Return the square of the closed loop's largest gain from w to y, and the angle of that."""
    A, identity = lifted.closed(K), np.eye(K.shape[1])
    J = np.vstack([identity, K])
    angles = np.union1d(sweep(_LOWEST_ANGLE, per_decade=32), resonances(np.linalg.eigvals(A)))
    resolvent = np.linalg.inv(np.exp(1j * angles)[:, None, None] * identity - A)
    covariance = resolvent @ lifted.W @ resolvent.conj().mT
    squares = np.linalg.eigvals(J.T @ lifted.Q @ J @ covariance).real.max(axis=1)
    return float(squares.max()), float(angles[squares.argmax()])


def _gains(model: StateSpace, at_corners: Families) -> tuple[Array, Array | None]:
    """Return K and `K_at_corners` as a CertifiedGain has them."""
    families = [list(map(as_gain, family)) for family in at_corners]
    return as_gain(model), np.array(families) if families else None


def _with_storages(
    briefing: Briefing, model: StateSpace, at_corners: Families
) -> Iterator[tuple[ExactProblem, ScoredGain]]:
    """Yield each normalisation in which every variant has a storage, with the gain in it."""
    K, K_at_corners = _gains(model, at_corners)
    if not fits(briefing, K, K_at_corners):
        raise ValueError(f"the controller's model does not fit unit {briefing.unit}")
    for slower in SLOWER:
        with suppress(*NUMERICAL_ERRORS):
            problem = ExactProblem(briefing, slower, K, K_at_corners)
            gain = K / problem.K_base
            surplus = _LEAST_DISSIPATION * np.eye(problem.size)
            # A unit with no lines has almost no storage at its least c, too little to size Gamma.
            tried = np.unique([problem.least_c, max(problem.least_c, SMALL_CAPACITY)])
            if feasible := leading_feasible(tried, problem.storages(gain, tried, surplus)):
                P = feasible[-1].storages[0]
                yield problem, ScoredGain(gain, P, problem.time_constant(gain))
