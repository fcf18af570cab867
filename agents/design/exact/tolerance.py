"""What lies between the corners of a tolerance: a proof, or else a search for a counter-example."""

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from agents.certificate.augmented import as_controller
from agents.certificate.box import box_margin
from agents.certificate.gain import CertifiedGain
from agents.certificate.unit import UnitModel, ranges_of
from agents.design import NUMERICAL_ERRORS
from agents.design.exact.box_program import box_programs
from agents.design.exact.lifting import eigenvalues
from agents.design.exact.problem import ExactProblem
from agents.margins.worst_case import Parasitics, worst_case_loads
from gridmodels.arrays import Array
from protocol.messages import Briefing

_POINTS = 900  # about this many are searched for a counter-example


class CounterExample(NamedTuple):
    """Factors on a DGU's data with which it is unstable under one of its worst-case loads."""

    capacitance: float
    inductance: float
    source_voltage: float | None  # None at a corner of the unit's ranges
    spectral_radius: float


@np.errstate(all="ignore")
def proved_between(briefing: Briefing, gain: CertifiedGain) -> bool:
    """Return whether the check passes the gain all over its tolerance, for the present links."""
    with suppress(*NUMERICAL_ERRORS):
        problem = ExactProblem(briefing, K=gain.K, K_at_corners=gain.K_at_corners)
        K, P = gain.K / problem.K_base, gain.P / problem.P_base
        c = problem.least_c * problem.base.v
        for program in box_programs(problem, problem.corners, K, P):
            if problem.is_augmented:
                proof = program.feasible(problem.least_c)
            else:
                largest = program.largest_c(problem.least_c)
                proof = largest.proof if largest else None
            if proof and box_margin(problem.models.corners, c, gain.K, proof) > 0:
                return True
    return False


@np.errstate(all="ignore")
def counter_example(briefing: Briefing, K: Array) -> CounterExample | None:
    """Return the most unstable point of a grid within the tolerance, or None if all are stable."""
    assert briefing.exact is not None
    low, high = 1 - briefing.exact.tolerance, 1 + briefing.exact.tolerance
    sources: list[tuple[float | None, UnitModel]] = [
        (None, corner) for corner in ranges_of(briefing)
    ]
    if not sources:
        sources = [
            (V_in, UnitModel.of(briefing).with_source_times(V_in)) for V_in in (low, 1.0, high)
        ]
    # What matters most is the resonance, so unequal counts spread the products of L and C evenly.
    count = int((_POINTS / len(sources)) ** 0.5)
    capacitances = np.linspace(low, high, count).tolist()
    inductances = np.linspace(low, high, count + 1).tolist()

    controller = as_controller(K, inputs=1)
    points, loops = [], []
    for C, L, (V_in, unit) in itertools.product(capacitances, inductances, sources):
        for loaded in worst_case_loads(unit.with_filter_times(C, L), Parasitics()):
            points.append((C, L, V_in))
            loops.append(loaded.impedance(controller).A)
    radii = np.abs(eigenvalues(np.array(loops))).max(axis=1)
    worst = int(radii.argmax())
    C, L, V_in = points[worst]
    return CounterExample(C, L, V_in, float(radii[worst])) if radii[worst] >= 1 else None
