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
from agents.design.exact.box_program import BoxProgram, BoxSolution, box_programs
from agents.design.exact.default_gain import ScoredGain
from agents.design.exact.lifting import is_finite, lift
from agents.design.exact.problem import SMALL_CAPACITY, ExactProblem, slow_dissipation
from gridmodels.arrays import Array

_LARGEST_C = 1e4  # that is looked for, unless the unit needs nearly that much
_BOX_LOSS = 3.0  # an augmented unit's box seldom holds more than the corners' c over this
_WORTH_A_PROOF = 2.0  # times the least c: a smaller capacity does not pay for a second program
_AMPLE = 10.0  # times the least c: more is not asked of that program, unless the lines are weak
_DECADES = np.geomspace(1e-7, 1e2, 10)  # the normalised indices that are tried first
_REFINEMENTS = (10 ** (1 / 8), 10 ** (1 / 64))  # the ratios of the finer grids that follow
_INDEX_FRACTIONS = (0.7, 0.2)  # of the corners' index, which an augmented unit's box should hold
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
            if problem.is_augmented and problem.least_c < SMALL_CAPACITY:  # where that is tiny
                P = guess.P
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

    P and `c_guess` scale the program.
    """
    programs = box_programs(problem, problem.ranges, K, P, thorough)
    if problem.is_augmented:
        surplus = slow_dissipation(P, problem.time_constant(K), _DECAYS[0])
        index = next((each.value for each in feasible_indices(problem, K, surplus)), 0.0)
        cheapest = next(programs)
        attempts = [(cheapest, fraction * index) for fraction in _INDEX_FRACTIONS if index]
        if thorough or not attempts:
            attempts += [(program, 0.0) for program in (cheapest, *programs)]
        return _first_feasible(problem, K, surplus, attempts)
    for program in programs:
        largest = program.largest_c(c_guess)
        if largest and largest.value > problem.least_c:
            c = max(largest.value / 1.01, problem.least_c)  # leaves the check a margin
            if solution := _checked(problem, K, c, largest.proof):
                return solution
    return None


def _first_feasible(
    problem: ExactProblem, K: Array, surplus: Array, attempts: list[tuple[BoxProgram, float]]
) -> BoxSolution | None:
    """Return the first program's proof that holds at the least c, with its passivity index.

    Such a proof also serves for that index later. If the corners hold a far larger c with that
    index, the proof is made again for a part of it.
    """
    least_c = problem.least_c
    for program, index in attempts:
        if enough := _checked(problem, K, least_c, program.feasible(least_c, index)):
            tried = np.geomspace(least_c, max(least_c, _LARGEST_C), 32)
            at_corners = leading_feasible(tried, problem.storages(K, tried, surplus, index))
            c = at_corners[-1].value / _BOX_LOSS if at_corners else least_c
            if c < _WORTH_A_PROOF * least_c:
                return enough
            c = min(c, max(_AMPLE * least_c, 1.0))
            return _checked(problem, K, c, program.feasible(c, index)) or enough
    return None


def _checked(
    problem: ExactProblem, K: Array, c: float, proof: BoxProof | None
) -> BoxSolution | None:
    ranges = problem.models.ranges
    if proof and box_margin(ranges, c * problem.base.v, problem.users_gain(K), proof) > 0:
        return BoxSolution(c, proof)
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


def feasible_indices(problem: ExactProblem, K: Array, surplus: Array) -> list[Feasible]:
    """Return indices at which all variants have storages, from within 4 % of the largest down."""

    def feasible_among(indices: Array) -> list[Feasible]:
        units = [unit.with_extra_index(index) for index in indices for unit in problem.variants]
        Gammas = np.tile(problem.floors + 2 * surplus, (len(indices), 1, 1))
        gains = np.array([unit.gain(K) for unit in units])
        P = lift(units, np.array([problem.least_c]))[0].storage(gains, Gammas)
        return leading_feasible(indices, P.reshape(len(indices), *problem.floors.shape))

    feasible = feasible_among(_DECADES)
    if not feasible:
        return []
    for ratio in _REFINEMENTS:
        feasible += feasible_among(feasible[-1].value * ratio ** np.arange(1, 8))
    return feasible[::-1]
