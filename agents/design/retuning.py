"""The nearest tuning with which a cascaded PI is certified.

A retuning is a factor on each of the four gains. Its distance is the sum of the squares of the
logarithms by which it moves each loop's proportional gain and each loop's zero, ki / kp.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agents.certificate.unit import UnitModel, ranges_of
from agents.control.pi import CascadedPi
from agents.design.exact import given_controller
from agents.margins.worst_case import Parasitics, worst_case_loads
from protocol.messages import Briefing

_ON_VOLTAGE_GAIN = (8, 4, 2.8, 2, 1.4, 1, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06)
_ON_VOLTAGE_ZERO = (1, 0.7, 0.5, 0.25, 0.1, 0.02)
_ON_CURRENT_GAIN = (4, 2, 1.4, 1, 0.7, 0.5, 0.25, 0.1)
_ON_CURRENT_ZERO = (1, 0.5, 0.1)
# The search ends after so many tunings that are stable, or so many that pass at the corners.
_MOST_TESTS = 300
_MOST_PROOFS = 4


class Retuning(NamedTuple):
    """The factors on kp and ki of each loop."""

    voltage: list[float]
    current: list[float]


def _by_distance() -> Iterator[Retuning]:
    """Yield every retuning, the nearest first."""
    grid = itertools.product(_ON_VOLTAGE_GAIN, _ON_VOLTAGE_ZERO, _ON_CURRENT_GAIN, _ON_CURRENT_ZERO)
    _, *moves = sorted(grid, key=lambda move: sum(math.log(factor) ** 2 for factor in move))
    for on_kp_v, on_zero_v, on_kp_i, on_zero_i in moves:
        voltage = [float(on_kp_v), round(on_kp_v * on_zero_v, 6)]
        yield Retuning(voltage, [float(on_kp_i), round(on_kp_i * on_zero_i, 6)])


def _stable_retunings(briefing: Briefing, pi: CascadedPi) -> Iterator[Retuning]:
    """Yield those that are stable under the unit's worst loads, with its parasitics too."""
    units = ranges_of(briefing) or [UnitModel.of(briefing)]
    cases = [loaded for unit in units for loaded in worst_case_loads(unit, Parasitics.of(briefing))]
    for retuning in _by_distance():
        model = pi.retuned(*retuning).linear_model()
        for k, loaded in enumerate(cases):
            if not loaded.spectral_radius(model) < 1:
                cases.insert(0, cases.pop(k))  # the next one is likely to fail there too
                break
        else:
            yield retuning


def nearest_retuning(briefing: Briefing, pi: CascadedPi) -> Retuning | None:
    """Return the nearest retuning of a fixed list that passes the check, if one is found."""
    proofs = 0
    try:
        for retuning in itertools.islice(_stable_retunings(briefing, pi), _MOST_TESTS):
            retuned = pi.retuned(*retuning)
            candidate = briefing, retuned.linear_model(), retuned.families(briefing)
            if not given_controller.passes_at_corners(*candidate):
                continue
            if given_controller.certify(*candidate):
                return retuning
            proofs += 1
            if proofs == _MOST_PROOFS:
                break
    except np.linalg.LinAlgError:  # gains so large that the loop overflows
        pass
    return None
