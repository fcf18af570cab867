"""What stands in the way of a DGU that has neither a gain nor a proof that none exists.

One demand after another is taken away, until the search finds a gain at the corners.
"""

from contextlib import suppress

from agents.design import NUMERICAL_ERRORS
from agents.design.exact.box_program import is_too_large
from agents.design.exact.default_gain import any_gain
from agents.design.exact.problem import SLOWER, ExactProblem
from protocol.messages import Briefing, Obstacle


def obstacle(briefing: Briefing) -> Obstacle | None:
    """Return the demand without which the search finds a gain, or None if that is not known."""
    exact = briefing.exact
    assert exact is not None
    if has_gain_at_corners(briefing):
        if not exact.corners:
            return None
        return "delay" if is_too_large(ExactProblem(briefing).ranges) else "between-corners"
    no_power = exact.model_copy(update={"negative_conductance": 0.0})
    unloaded = briefing.model_copy(update={"exact": no_power})
    if exact.negative_conductance and has_gain_at_corners(unloaded):
        return "constant-power"
    if briefing.neighbours and has_gain_at_corners(unloaded.with_links_times(0.0)):
        return "lines"
    return "ranges" if exact.corners else None


def has_gain_at_corners(briefing: Briefing) -> bool:
    """Return whether the search finds a gain. That is quick, and leaves out the proof between."""
    for slower in SLOWER:
        with suppress(*NUMERICAL_ERRORS):
            if any_gain(ExactProblem(briefing, slower)):
                return True
    return False
