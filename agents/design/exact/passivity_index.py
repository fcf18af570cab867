"""A DGU's output passivity index, which the wire and the results call its `reserve`.

    maximise    index
    subject to  the gain K has a storage at the least c, with -index |y|^2 added to the supply

The index is the conductance that the unit adds to the grid, whatever the grid does. The plant
server sets the indices against the constant power on buses that have no converter.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome, with_proved_index
from agents.design import NUMERICAL_ERRORS
from agents.design.exact.box_program import BoxSolution, box_programs
from agents.design.exact.capacity import Feasible, leading_feasible
from agents.design.exact.lifting import lift
from agents.design.exact.problem import ExactProblem, slow_dissipation
from agents.margins.worst_case import is_dgu
from gridmodels.arrays import Array
from protocol.messages import Briefing

_DECADES = np.geomspace(1e-7, 1e2, 10)  # the normalised indices that are tried first
_REFINEMENTS = (10 ** (1 / 8), 10 ** (1 / 64))  # the ratios of the finer grids that follow
_DECAYS = (1e-4, 1e-2)  # Gamma, as fractions of the gain's own rate of decay
_BACK_OFF = 0.99  # from the optimum of a box program, which leaves the check a margin
_FRACTIONS = (0.7, 0.3, 0.05)  # of the corners' index, that an augmented unit tries in the box


@np.errstate(all="ignore")
def with_passivity_index(briefing: Briefing, outcome: Outcome) -> Outcome:
    """Return the outcome with its index for these links, if it is a certified DGU's under `exact`.

    Any other outcome, and one for which no index is proved, is returned as it is.
    """
    gain = outcome.controller
    if gain and outcome.verdict.status == "certified" and briefing.exact and is_dgu(briefing):
        with suppress(*NUMERICAL_ERRORS):
            problem = ExactProblem(briefing, K=gain.K, K_at_corners=gain.K_at_corners)
            for index, proof in _candidates(problem, gain):
                if proved := with_proved_index(briefing, outcome, index, proof):
                    return proved
    return outcome


def _candidates(
    problem: ExactProblem, gain: CertifiedGain
) -> Iterator[tuple[float, CertifiedGain]]:
    """Yield indices (S) with their storages, the most promising first."""
    K, P = gain.K / problem.K_base, gain.P / problem.P_base
    c = problem.least_c
    for decay in _DECAYS:
        surplus = slow_dissipation(P, problem.time_constant(K), decay)
        # The largest index may leave the check no margin, so two smaller ones stand behind it.
        for index, storages in _feasible_indices(problem, K, surplus)[::2][:3]:
            proof = problem.candidate(K, c, storages, problem.floors + surplus)
            if not problem.ranges:
                yield index * problem.base.v, proof
                continue
            for in_box, box in _box_solutions(problem, K, P, index):
                yield in_box * problem.base.v, replace(proof, box=box)
            return  # the box sets its own limit, so a smaller index at the corners would not help


def _box_solutions(
    problem: ExactProblem, K: Array, P: Array, at_corners: float
) -> Iterator[BoxSolution]:
    """Yield indices up to the one `at_corners`, each with a candidate for its proof in the box."""
    for program in box_programs(problem, problem.ranges, K, P):
        if problem.is_augmented:
            for index in (at_corners * fraction for fraction in _FRACTIONS):
                if proof := program.feasible(problem.least_c, index):
                    yield BoxSolution(index, proof)
            return  # a higher degree is too slow for a figure that is optional
        if largest := program.largest_index(problem.least_c, at_corners):
            yield BoxSolution(min(at_corners, _BACK_OFF * largest.value), largest.proof)


def _feasible_indices(problem: ExactProblem, K: Array, surplus: Array) -> list[Feasible]:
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
