"""Tells where a scenario is too long for its batteries' charges to be taken as constant."""

from collections.abc import Sequence

import numpy as np

from gridmodels.arrays import Array
from scenarios.schema import Scenario

_NOTABLE = 0.01  # of a capacity
_ROUNDING = 1e-6  # likewise


def has_battery(scenario: Scenario) -> bool:
    """Return whether some unit's source is a battery."""
    return any(dgu.battery for dgu in scenario.dgu)


def charge_warnings(scenario: Scenario, drawn: Sequence[Array]) -> list[str]:
    """Return a warning for each battery whose charge would move by much, or leave `keep`.

    `drawn` has the charge that each unit has taken from its source so far, in A s, at some moments.
    """
    warnings = []
    for dgu, taken in zip(scenario.dgu, np.transpose(drawn), strict=False):
        if (battery := dgu.battery) is None:
            continue
        charges = battery.charge - taken / battery.capacity
        empty, full = min(battery.keep[0], battery.charge), max(battery.keep[1], battery.charge)
        farthest = charges[np.abs(charges - battery.charge).argmax()]
        leaves = charges.min() < empty - _ROUNDING or charges.max() > full + _ROUNDING
        if leaves or abs(farthest - battery.charge) > _NOTABLE:
            warnings.append(
                f"The charge of battery {scenario.label(dgu.id)} is held at"
                f" {100 * battery.charge:.4g} %, but would reach {100 * farthest:.4g} %."
                " `study energy` follows it."
            )
    return warnings
