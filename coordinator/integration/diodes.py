"""The ideal diode of a converter that switches, but whose current limit is zero on one side.

While it blocks, the inductor's current is zero and has no equation. numba compiles these functions
as they stand, with a record in the place of a Diode.
"""

from typing import Any, NamedTuple


class Diode(NamedTuple):
    """One such converter. Its inductor has dI/dt = source rate - (pull + pull_per_duty d) V."""

    unit: int
    current: int  # where z holds I
    voltage: int  # and V
    pull: float  # q(0) / L
    pull_per_duty: float
    may_feed: bool
    may_absorb: bool
    least_rate: float  # A/s; less than this does not open the diode
    voltage_per_charge: float  # of its capacitor, as a fraction of the nominal voltage


def opening_rate(diode: Any, z: Any, duty: float, source_rate: float) -> float:
    """Return how fast a current would grow from zero in a direction that is open, in A/s."""
    rate = source_rate - (diode.pull + diode.pull_per_duty * duty) * z[diode.voltage]
    if (diode.may_feed and rate > 0) or (diode.may_absorb and rate < 0):
        return float(abs(rate))
    return 0.0


def blocks(diode: Any, z: Any, duty: float, source_rate: float) -> bool:
    """Return whether the current is zero and stays so. `source_rate` is p(d) V_in / L."""
    if z[diode.current] != 0:
        return False
    return bool(opening_rate(diode, z, duty, source_rate) <= diode.least_rate)


def has_reversed(diode: Any, z: Any) -> bool:
    """Return whether the current flows in a direction that is blocked."""
    current = z[diode.current]
    return bool((current > 0 and not diode.may_feed) or (current < 0 and not diode.may_absorb))
