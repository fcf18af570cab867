"""A DGU's output passivity index, which the wire and the results call its `reserve`.

    maximise    index
    subject to  the gain K has a storage at the least c, with -index |y|^2 added to the supply

The index is the conductance that the unit adds to the grid, whatever the grid does. The plant
server sets the indices against the constant power on buses that have no converter.
"""

import bisect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.certificate.box import box_margin
from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome, with_proved_index
from agents.design import NUMERICAL_ERRORS
from agents.design.exact.box_program import BoxSolution, box_programs
from agents.design.exact.capacity import feasible_indices
from agents.design.exact.problem import ExactProblem, slow_dissipation
from agents.margins.worst_case import is_dgu
from protocol.messages import Briefing

_DECAYS = (1e-4, 1e-2)  # Gamma, as fractions of the gain's own rate of decay
_AUGMENTED_DECAYS = (*_DECAYS, 0.1)  # more states leave the check less margin on stiff lines
_BACK_OFF = 0.99  # from the optimum of a box program, which leaves the check a margin
_FRACTIONS = 0.98 ** np.arange(128)  # of the corners' index, among which a given box proof's lies


@np.errstate(all="ignore")
def with_passivity_index(briefing: Briefing, outcome: Outcome) -> Outcome:
    """Return the outcome with its index for these links, if it is a certified DGU's under `exact`.

    Any other outcome, and one for which no index is proved, is returned as it is.
    """
    gain = outcome.gain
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
    for decay in _AUGMENTED_DECAYS if problem.is_augmented else _DECAYS:
        surplus = slow_dissipation(P, problem.time_constant(K), decay)
        # The largest index may leave the check no margin, so smaller ones stand behind it.
        tried = feasible_indices(problem, K, surplus)[::2][: 6 if problem.is_augmented else 3]
        for index, storages in tried:
            proof = problem.candidate(K, c, storages, problem.floors + surplus)
            if not problem.ranges:
                yield index * problem.base.v, proof
                continue
            for in_box, box in _box_solutions(problem, gain, index):
                yield in_box * problem.base.v, replace(proof, box=box)
            # The box sets its own limit, so a smaller index at the corners would not help.
            if problem.is_augmented:
                break
            return


def _box_solutions(
    problem: ExactProblem, gain: CertifiedGain, at_corners: float
) -> Iterator[BoxSolution]:
    """Yield indices up to the one `at_corners`, each with a candidate for its proof in the box.

    An augmented unit's program is costly, so the proof that it has was made to hold an index too.
    """
    if problem.is_augmented and (box := gain.box):
        c = problem.least_c * problem.base.v

        def holds(index: float) -> bool:
            ranges = problem.models.with_extra_index(index * problem.base.v).ranges
            return box_margin(ranges, c, gain.K, box) > 0

        indices = (at_corners * _FRACTIONS).tolist()
        first = bisect.bisect_left(indices, True, key=holds)
        yield from (BoxSolution(index, box) for index in indices[first::8][:3])
        return
    K, P = gain.K / problem.K_base, gain.P / problem.P_base
    for program in box_programs(problem, problem.ranges, K, P):
        if largest := program.largest_index(problem.least_c, at_corners):
            yield BoxSolution(min(at_corners, _BACK_OFF * largest.value), largest.proof)
