"""Current sharing: neighbours trim their references until each carries its rating's share.

Each end of a channel keeps a transfer theta. With the other end's last message, it moves by

    - min(both rates) (my share - its share)  -  sync (my theta + its theta)

and the unit's correction is the sum of its thetas over its rating, within its bound. In equilibrium
the shares are equal and the two thetas cancel, as long as the channel never falls silent. A silent
channel's theta fades, so one that loses nearly every message leaves the shares apart.

A unit that cannot follow, at a limit or at its bound, adds to its share the current that it is
being asked for in vain. So it passes the others' shares on, and nothing winds up.

The arithmetic is in plain functions of `Value`s, so that numba can compile it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.certificate.unit import UnitModel
from agents.compatibility import converter_of
from agents.control.converter import as_exact
from agents.control.elementwise import Value, Values, clip, where
from agents.margins.worst_case import Parasitics, worst_case_loads
from gridmodels.linear import StateSpace
from protocol.messages import PEER_MESSAGE_SIZE, Briefing

PATIENCE = 100  # samples of silence, after which a channel's theta fades
# Both are divided by the lag of a unit and its messages. Random grids turn unstable from about
# twice this pace.
_PACE = 0.625
_FADE = 0.125
_LONGEST = 1e6  # samples: the time constant of a unit that does not settle with its worst loads


class SharingTerms(NamedTuple):
    """The parameters of one unit's sharing law. The defaults share nothing."""

    rating: Value = 1.0
    bound: Value = 0.0  # the largest correction, in V
    rate: Value = 0.0  # what it offers each of its channels
    sync: Value = 0.0
    fade: Value = 0.0  # the share of a silent channel's theta that goes in a sample
    cap: Value = 0.0  # the most that a message can move a theta
    conductance: Value = 0.0  # the most current that a volt of correction can bring, in S
    q_constant: Value = 1.0  # the converter's output current is (q_constant + q_slope d) I
    q_slope: Value = 0.0


def _rounded(value: float) -> float:
    """Round to three digits, so that another machine finds the same and a message tells no more."""
    return float(f"{value:.2e}")


def _time_constant(briefing: Briefing, controller: StateSpace) -> float:
    """Return the slowest time constant of the unit's loop with its worst loads, in samples."""
    cases = worst_case_loads(UnitModel.of(briefing), Parasitics.of(briefing))
    radius = max(case.spectral_radius(controller) for case in cases)
    return -1 / math.log(radius) if 0 < radius < 1 - 1 / _LONGEST else _LONGEST


@np.errstate(all="ignore")
def sharing_terms(briefing: Briefing, controller: StateSpace) -> SharingTerms:
    """Tune the sharing law from the unit's own droop, lines and slowest time constant."""
    sharing = briefing.sharing
    assert sharing is not None
    converter = converter_of(briefing).model()
    briefing = as_exact(briefing)
    lag = _time_constant(briefing, controller) + 2 * sharing.delay
    conductance = total_rate = 0.0
    if degree := UnitModel.of(briefing).din:
        conductance = 1 / (converter.droop + 1 / (2 * degree))
        total_rate = sharing.rate * _PACE / lag * sharing.rating**2 / conductance
    return SharingTerms(
        rating=sharing.rating,
        bound=sharing.bound,
        rate=_rounded(total_rate / len(sharing.peers)),
        sync=1 / (4 * (sharing.delay + 1)),
        fade=_rounded(_FADE / lag),
        cap=_rounded(max(sharing.rate, 1.0) * sharing.rating * sharing.bound / lag),
        conductance=_rounded(conductance),
        q_constant=converter.q.constant,
        q_slope=converter.q.slope,
    )


def own_share(terms: Any, current: Value, duty: Value, unmet: Value) -> Value:
    """Return the unit's output current over its rating, for the inductor current and duty cycle.

    `unmet` is the part of its correction that the unit does not follow, in V.
    """
    output = (terms.q_constant + terms.q_slope * duty) * current
    return (output + terms.conductance * unmet) / terms.rating


def exchange(
    terms: Any, theta: Any, silence: Any, share: Value, received: Values, sent: Any
) -> Value:
    """Step each channel's theta and its count of silent samples, and fill in the messages `sent`.

    A message is the sender's share, theta and rate. A rate of zero means that none has come.
    Returns the correction of the reference before it is bounded, in V.
    """
    total = 0.0
    for k in range(len(received) // PEER_MESSAGE_SIZE):
        at = PEER_MESSAGE_SIZE * k
        their_share, their_theta, their_rate = received[at], received[at + 1], received[at + 2]
        rate = clip(their_rate, 0.0, terms.rate)
        pull = rate * (share - their_share) + terms.sync * (theta[k] + their_theta)
        silence[k] = where(rate > 0, 0.0, silence[k] + 1)
        fading = (silence[k] > PATIENCE) * terms.fade * theta[k]
        theta[k] = theta[k] - where(rate > 0, clip(pull, -terms.cap, terms.cap), fading)
        sent[at], sent[at + 1], sent[at + 2] = share, theta[k], terms.rate
        total = total + theta[k]
    return total / terms.rating
