"""Tells a meter's running total from energies per interval, and takes the differences of one."""

import re
from collections.abc import Iterable
from decimal import Decimal
from itertools import pairwise
from typing import Literal

from scenarios.reading.profile.time_axis import TimeAxis

_LEAST_RISES = 3
_LEAST_ROWS = 12  # of a column that never falls, unless its title speaks of a total
_SAYS_TOTAL = re.compile(r"total|cumul|today|daily|lifetime|counter|reading", re.IGNORECASE)


def kind_of_total(
    readings: Iterable[tuple[int, float]], title: str, axis: TimeAxis
) -> Literal["reset", "rising"] | None:
    """Return how these energies, each with its row's index, look like a running total, if they do.

    They are `reset` if they fall only where a day or a month begins, and `rising` if they never
    fall. Energies per interval soon fall elsewhere, so few of their rows are read.
    """
    rows = rises = resets = 0
    for (_, earlier), (index, later) in pairwise(readings):
        if later < earlier and not (later < earlier / 2 and axis.begins_a_period(index)):
            return None
        rows += 1
        rises += later > earlier
        resets += later < earlier
    if rises < _LEAST_RISES * max(resets, 1):
        return None
    if resets:
        return "reset"
    return "rising" if rows + 1 >= _LEAST_ROWS or _SAYS_TOTAL.search(title) else None


def increase(earlier: float, later: float) -> Decimal:
    """Return the energy between two readings. A total that falls has started again from zero."""
    if later >= earlier:
        return Decimal(repr(later)) - Decimal(repr(earlier))
    if not 0 <= later <= earlier / 2:
        raise ValueError(
            f"the total falls from {earlier:g} to {later:g} Wh, which is no reset to zero"
        )
    return Decimal(repr(later))
