"""The certificate of a fixed gain, with the largest capacity c - G that the check passes.

maximise    c
subject to  K has a storage for each variant of the unit, and all over the box of its ranges
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.certificate.box import box_margin
from agents.certificate.gain import BoxProof
from agents.certificate.outcome import Outcome, certified
from agents.design.exact.box_program import BoxSolution, box_programs
from agents.design.exact.default_gain import ScoredGain
from agents.design.exact.lifting import is_finite
from agents.design.exact.problem import ExactProblem
from gridmodels.arrays import Array

_LARGEST_C = 1e4  # that is looked for, unless the unit needs nearly that much
_WORTH_A_PROOF = 1.2  # a c that exceeds the least by a smaller factor gets no box proof of its own
_DECAYS = (1e-3, 0.1, 1e-5, 1e-7, 1e-9)  # Gamma, as fractions of the gain's own rate of decay


class Feasible(NamedTuple):
    """A value of c, or of e, at which a gain has a storage for each variant of the unit."""

    value: float
    storages: Array


def leading_feasible(values: Array, storages: Array) -> list[Feasible]:
    """Pair the values with their storages, up to the first at which some variant has none."""
    count = int(np.cumprod(is_finite(storages).all(axis=1)).sum())
    return list(map(Feasible, values[:count].tolist(), storages[:count]))


def with_largest_capacity(
    problem: ExactProblem, K: Array, guess: ScoredGain, thorough: bool = True
) -> Outcome | None:
    """Certify the normalised gain K, or return None. The gain `guess` sizes its Gamma.

    Unless it is to be `thorough`, only the cheapest proof between corners is tried.
    """
    most = max(4 * problem.least_c, _LARGEST_C)
    box = None
    for decay in _DECAYS:
        surplus = guess.dissipation(decay)
        feasible = _feasible_capacities(problem, K, surplus, most)
        if feasible and problem.ranges and box is None:
            P = feasible[-1].storages[0]  # of the nominal unit, at the least c
            c_guess = min(feasible[0].value, 10 * problem.least_c)
            solution = prove_ranges(problem, K, P, c_guess, thorough)
            if solution is None:
                return None
            most, box = solution
            feasible = _feasible_capacities(problem, K, surplus, most)
        # A large c is stiff, and can leave too little margin for the check's errors. So every
        # fourth value is tried from the top down, and the least one last.
        for c, storages in feasible[:-1:4] + feasible[-1:]:
            gain = problem.candidate(K, c, storages, problem.floors + surplus)
            if outcome := certified(problem.briefing, replace(gain, box=box)):
                return outcome
    return None


def prove_ranges(
    problem: ExactProblem, K: Array, P: Array, c_guess: float, thorough: bool = True
) -> BoxSolution | None:
    """Return the largest c that is proved all over the box of the ranges, if it is enough.

    P and `c_guess` scale the program. For an augmented unit, only the least c and half of `c_guess`
    are tried.
    """
    least_c, ranges = problem.least_c, problem.models.ranges

    def checked(c: float, proof: BoxProof | None) -> BoxSolution | None:
        if proof and box_margin(ranges, c * problem.base.v, problem.users_gain(K), proof) > 0:
            return BoxSolution(c, proof)
        return None

    for program in box_programs(problem, problem.ranges, K, P, thorough):
        if problem.is_augmented:
            if enough := checked(least_c, program.feasible(least_c)):
                c = c_guess / 2
                more = checked(c, program.feasible(c)) if c > _WORTH_A_PROOF * least_c else None
                return more or enough
        elif (largest := program.largest_c(c_guess)) and largest.value > least_c:
            c = max(largest.value / 1.01, least_c)  # leaves the check a margin
            if solution := checked(c, largest.proof):
                return solution
    return None


def _feasible_capacities(
    problem: ExactProblem, K: Array, surplus: Array, most: float
) -> list[Feasible]:
    """Return values of c up to `most` at which K has storages, largest first.

    The grid is refined above the largest one, until that is within 3 % of the limit.
    """
    feasible: list[Feasible] = []
    tried = np.geomspace(problem.least_c, most, 10)
    while True:
        feasible += leading_feasible(tried, problem.storages(K, tried, surplus))
        ratio = tried[1] / tried[0]
        if not feasible or feasible[-1].value == most or ratio < 1.03:
            return feasible[::-1]
        tried = feasible[-1].value * ratio ** (np.arange(1, 8) / 8)
