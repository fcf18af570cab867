"""From a briefing to a gain that passes the `exact` check.

Riccati equations give the default gain, and the storage and capacity of any fixed gain. A cost
needs the semidefinite program, which starts from the quickest gain of that search.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from agents.certificate.augmented import without_line_filter
from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome, certified
from agents.certificate.refutation import refuted
from agents.design import NUMERICAL_ERRORS, costs
from agents.design.exact.capacity import prove_ranges, with_largest_capacity
from agents.design.exact.default_gain import ScoredGain, any_gain, cheapest_gain, default_gain
from agents.design.exact.problem import SLOWER, ExactProblem
from agents.design.exact.program import near_optima
from agents.design.overrides import CustomCost
from agents.design.scaling import Coordinates
from gridmodels.arrays import Array
from protocol.messages import Briefing, Cause

# The c that a gain is made for, over the least, and the factor that its integral action then gets.
_SLACK = ((1.1, 1.0), (2.5, 0.8), (6.0, 0.6), (15.0, 0.4))


def design(briefing: Briefing, cost: CustomCost | None) -> Outcome | Cause:
    """Return a certified outcome, or else "proved" if there is none and "solver" if unknown."""
    for slower in SLOWER:
        with suppress(*NUMERICAL_ERRORS):
            problem = ExactProblem(briefing, slower)
            if outcome := _minimise(problem, cost):
                return outcome
            if _is_refuted(problem):
                return "proved"
    return "solver"


def certify(briefing: Briefing, K: Array) -> Outcome | None:
    """Certify the gain K as it is, with its largest capacity."""
    for slower in SLOWER:
        with suppress(*NUMERICAL_ERRORS):
            problem = ExactProblem(briefing, slower)
            guess = any_gain(problem)
            if guess and (outcome := with_largest_capacity(problem, K / problem.K_base, guess)):
                # Normalising has rounded the gain, and it is the user's own that must pass.
                assert outcome.gain is not None
                return certified(briefing, replace(outcome.gain, K=K))
    return None


def solvable(briefing: Briefing) -> bool:
    """Return whether some gain passes the check, whatever its cost."""
    for slower in SLOWER:
        with suppress(*NUMERICAL_ERRORS):
            problem = ExactProblem(briefing, slower)
            guess = any_gain(problem)
            thorough = not problem.is_augmented  # whose further programs would take half a minute
            if guess and with_largest_capacity(problem, guess.K, guess, thorough):
                return True
            if _is_refuted(problem):
                return False
    return False


@np.errstate(all="ignore")
def trial_gain(briefing: Briefing) -> Array | None:
    """Return the default gain as the search finds it, with no check and no proof between corners.

    It is not certified. It tells in a fraction of the time whether a design is worth making. With a
    line filter and no droop, the proof mostly needs some slack, so the trial leaves that too.
    """
    with suppress(*NUMERICAL_ERRORS):
        problem = ExactProblem(briefing)
        has_droop = briefing.converter and briefing.converter.droop
        if _wants_least_cost(briefing):
            guess = cheapest_gain(problem)
        elif problem.is_filtered and problem.ranges and not has_droop:
            guess = _cautious_gain(problem, *_SLACK[1])
        else:
            guess = default_gain(problem)
        return problem.users_gain(guess.K) if guess else None
    return None


def _wants_least_cost(briefing: Briefing) -> bool:
    """Return whether the default gain is the cheapest. A `bandwidth` asks for the quickest."""
    assert briefing.exact is not None
    return bool(briefing.exact.least_cost) and briefing.exact.bandwidth is None


def _is_refuted(problem: ExactProblem) -> bool:
    """Return whether it is proved that the unit, or a corner of its ranges, has no gain."""
    nominal, _, ranges = problem.models
    x_base = problem.z_base[: len(nominal.A)]
    floor = (problem.briefing.options.eps0 or 0.0) * problem.period * np.eye(len(x_base))
    return any(refuted(unit, x_base, problem.base.v, floor) for unit in (nominal, *ranges))


def _searched(problem: ExactProblem, robust: bool) -> tuple[ScoredGain, Outcome] | None:
    """Return the first gain of the search that passes the check, with its outcome.

    The robust gain can be too slow for the check's precision, and the quickest too near the edge of
    the certificate, so each has the next behind it.
    """
    if robust and problem.is_filtered and problem.ranges and (found := _with_slack(problem)):
        return found
    if robust and _wants_least_cost(problem.briefing):
        guess = cheapest_gain(problem)
        if guess and (outcome := with_largest_capacity(problem, guess.K, guess)):
            return guess, outcome
    searches: list[Callable[[ExactProblem], ScoredGain | None]]
    searches = [partial(default_gain, robust=False), any_gain]
    if robust:
        searches.insert(0, default_gain)
    for search in searches:
        guess = search(problem)
        if guess is None:  # the others start from the same grids, and would fail too
            break
        if outcome := with_largest_capacity(problem, guess.K, guess):
            return guess, outcome
    return None


def _with_slack(problem: ExactProblem) -> tuple[ScoredGain, Outcome] | None:
    """Return the first of ever more cautious default gains that is proved between the corners.

    With a line filter the search ends on the very edge of the certificate, and the box's storage,
    which is only affine, needs some slack. That is mostly so without droop.
    """
    for slack in _SLACK:
        guess = _cautious_gain(problem, *slack)
        if guess is None:
            break
        if outcome := with_largest_capacity(problem, guess.K, guess, thorough=False):
            return guess, outcome
    return None


def _cautious_gain(
    problem: ExactProblem, headroom: float, integral_action: float
) -> ScoredGain | None:
    guess = default_gain(problem, headroom=headroom)
    if guess is None:
        return None
    K = guess.K.copy()
    K[:, problem.unit.integrator] *= integral_action
    return replace(guess, K=K)


def _minimise(problem: ExactProblem, custom: CustomCost | None) -> Outcome | None:
    """Return the outcome for the cost, or else a certified gain that is marked as not optimal."""
    options = problem.briefing.options
    cost = None if custom else options.cost
    wants_default = cost == "lqr-gain" and options.Q is None and options.R is None
    searched = _searched(problem, robust=wants_default)
    if searched is None:
        return None
    guess, fallback = searched
    if wants_default:
        return fallback
    if cost == "lqr-gain" and (
        outcome := with_largest_capacity(problem, problem.lqr_gain(), guess)
    ):
        return outcome
    if problem.is_filtered:
        return _minimise_unfiltered(problem, custom, guess) or _not_optimal(fallback)

    def objective(s: Coordinates) -> costs.Objective:
        if custom is not None:
            return costs.custom(s, custom, normalised=True)
        if cost == "lqr-gain":
            return costs.lqr_gain(s, problem.lqr_gain() * problem.K_base)
        return costs.dissipation(s) if cost == "dissipation" else costs.feasible()

    assert fallback.gain is not None
    with suppress(*NUMERICAL_ERRORS):
        for gain in near_optima(problem, guess, fallback.gain, objective):
            outcome = certified(problem.briefing, _with_box_proof(problem, gain))
            if outcome is None:
                continue
            if cost in costs.LEAVE_THE_STORAGE_FREE and gain.optimal:
                return with_largest_capacity(problem, gain.K / problem.K_base, guess) or outcome
            return outcome
    return _not_optimal(fallback)


def _minimise_unfiltered(
    problem: ExactProblem, custom: CustomCost | None, guess: ScoredGain
) -> Outcome | None:
    """Minimise the cost for lines of any inductance, and certify that gain with the line filter.

    No gain may read the filter's state, and the semidefinite program cannot express that.
    """
    outcome = design(without_line_filter(problem.briefing), custom)
    if not (isinstance(outcome, Outcome) and outcome.gain and outcome.gain.optimal):
        return None
    return with_largest_capacity(problem, outcome.gain.K / problem.K_base, guess)


def _not_optimal(outcome: Outcome) -> Outcome:
    assert outcome.gain is not None
    return replace(outcome, controller=replace(outcome.gain, optimal=False))


def _with_box_proof(problem: ExactProblem, gain: CertifiedGain) -> CertifiedGain:
    """Return the gain with a proof between the corners of the unit's ranges, if one is found."""
    if problem.ranges and all(np.isfinite(P).all() for P, _ in gain.corners):
        K, P = gain.K / problem.K_base, gain.P / problem.P_base
        if solution := prove_ranges(problem, K, P, problem.least_c):
            return replace(gain, box=solution.proof)
    return gain
