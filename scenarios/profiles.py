"""A scenario's profile by its own clock, for a study that follows days and not samples.

A run needs only the events that the reader makes of a profile. Those are rounded to samples, and
may stop where the run ends.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from gridmodels.arrays import Array


class Series(NamedTuple):
    """One setting over time. Its entry's value holds before its first point, and the last after."""

    times: Array  # s since the start of the window; two that are equal make a jump
    values: Array  # as an event's, in SI units; an open resistance is infinite
    is_linear: bool  # between its points, or else each value holds until the next


class WholeProfile(Protocol):
    """The window of a profile's table. Times are in the table's seconds since the window's start.

    The table is read when it is first needed, so a bad row may raise a ScenarioError only then.
    """

    @property
    def span(self) -> float:
        """The length of the window, in s."""

    @property
    def series(self) -> Mapping[tuple[str, str], Series]:
        """Each setting's points, by the id of its node and the kind of event that changes it."""

    def format_time(self, seconds: float) -> str:
        """Return a time by the table's clock, such as "21 June 12:30"."""

    def read_time(self, text: str) -> float:
        """Return the time of "12:30", "06-21 12:30" or "30 h", or raise a ValueError."""
