"""How peers of different releases agree on the keys that they may send each other.

A peer refuses any key that it does not know, in a hello too, but a plant server takes any routing
id. So an agent states its revision in front of its routing id, and the welcome states the server's.
"""

import re
from collections.abc import Iterator

from protocol.errors import PeerError
from protocol.messages import (
    CONVERTER_REVISION,
    RESERVE_REVISION,
    REVISION,
    SITE_REVISION,
    Briefing,
)

ROUTING_PREFIX = b"revision?%d?" % REVISION
_PREFIX = re.compile(rb"revision\?(?:(\d{1,4})\?)?")  # an agent of revision 2 gives no number
# Before briefings named the converter, an agent worked it out from the matrices, as one of these.
_KNOWN_FROM_MATRICES = ("buck", "boost")


def split_routing_id(routing_id: bytes) -> tuple[int, bytes]:
    """Return the revision that an agent's routing id states, and the random part of the id."""
    prefix = _PREFIX.match(routing_id)
    if prefix is None:
        return 1, routing_id
    return int(prefix[1] or RESERVE_REVISION), routing_id[prefix.end() :]


def why_it_may_leave(revision: int, briefing: Briefing) -> str:
    """Return a cause to add to the loss of an agent that never answers this briefing, or nothing.

    Some keys came before revisions did. An agent that states none may know them or not, so it is
    briefed all the same. One that does not know them exits.
    """
    exact = briefing.exact
    features = {
        "channels": briefing.sharing,
        "a range of operating points": exact and exact.corners,
        "parasitics": exact and (exact.esr or exact.sensor_lag or exact.extra_delay),
        "a goal for its margins": exact and (exact.phase_margin or exact.duty_noise),
        "the exact certificate": exact,
        "a current limit": briefing.limits and briefing.limits.current,
    }
    used = [feature for feature, value in features.items() if value]
    if revision >= RESERVE_REVISION or not used:
        return ""
    return (
        f"; it states no protocol revision, and unit {briefing.unit} has {used[0]}, which probably"
        " needs a newer agent"
    )


def _demands(briefing: Briefing) -> Iterator[tuple[int, str]]:
    """Yield each feature of the unit that needs a revision, with that revision. Latest first."""
    if briefing.controller:
        yield SITE_REVISION, "has a PI controller"
    if briefing.exact and briefing.exact.line_time_constant:
        yield SITE_REVISION, "is certified with line_time_constant"
    if briefing.target.available_power is not None:
        yield SITE_REVISION, "has an available_power"
    if briefing.target.source_voltage is not None:
        yield SITE_REVISION, "measures its source"
    if briefing.target.current_range:
        yield SITE_REVISION, "has a current limit that is one-sided or changes"
    if briefing.converter and briefing.converter.topology not in _KNOWN_FROM_MATRICES:
        yield CONVERTER_REVISION, f"is a {briefing.converter.topology} converter"


def briefing_for(revision: int, briefing: Briefing) -> Briefing:
    """Return the briefing as an agent of this revision takes it.

    Raises PeerError, which names the cause, if the unit has a feature that this agent lacks.
    """
    for needed, feature in _demands(briefing):
        if revision < needed:
            raise PeerError(
                f"unit {briefing.unit} {feature}, which needs a newer agent:"
                f" one of protocol revision {needed} or later"
            )
    if revision < SITE_REVISION and briefing.exact:  # such an agent keeps its own default gain
        exact = briefing.exact.model_copy(update={"least_cost": None})
        briefing = briefing.model_copy(update={"exact": exact})
    if revision < CONVERTER_REVISION:
        return briefing.model_copy(update={"converter": None})
    return briefing
