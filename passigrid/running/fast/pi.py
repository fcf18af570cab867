"""The agents' own cascaded PIs under numba: their numbers as plain arrays, and the loop over them.

As in laws.py, no arithmetic of the law is stated here.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from agents.control import pi_law
from agents.control.group import ControllerGroup
from agents.control.law import Targets
from agents.control.pi_law import PiLaw
from agents.control.set_point import SetPoint
from agents.control.sharing import SharingTerms
from gridmodels.arrays import Array
from passigrid.running.fast.inlining import CALLED, jitable
from protocol.messages import PEER_MESSAGE_SIZE

_PLACES = "unit", "x", "u", "messages", "messages_end"  # its number, and in the stacked vectors
_PI = np.dtype(
    [(name, float) for name in pi_law.NUMBERS] + [(name, np.uint32) for name in _PLACES], align=True
)
_TERMS = np.dtype([(name, float) for name in SharingTerms._fields])

for _function in pi_law.ARITHMETIC:
    jitable(_function)


class Pis(NamedTuple):
    """The laws of the units that have a PI. Each array has a row for each of them."""

    numbers: Any  # records
    terms: Any  # records
    theta: Array  # padded to the most channels
    silence: Array


def _laws(group: ControllerGroup) -> dict[int, PiLaw]:
    return {i: law for i, law in group.one_by_one.items() if isinstance(law, PiLaw)}


def write_targets(group: ControllerGroup, targets: Targets) -> None:
    """Put the PIs' set-points into their rows of the targets of all units, which ramps move."""
    for i, law in _laws(group).items():
        target, wanted = law.target, law.wanted
        targets.reference[i] = target.reference
        targets.feedforward[i] = target.feedforward
        targets.load[i] = wanted.offset
        targets.source[i] = wanted.source
        targets.limits[i] = wanted.low, wanted.high, wanted.power


def pack(group: ControllerGroup) -> Pis:
    """Copy the group's PIs into arrays."""
    laws = _laws(group)
    channels = max((len(law.theta) for law in laws.values()), default=0)
    theta, silence = np.zeros((len(laws), channels)), np.zeros((len(laws), channels))
    numbers = []
    for k, (i, law) in enumerate(laws.items()):
        x, u, _, ends = group.slices[i]
        messages = PEER_MESSAGE_SIZE * ends.start, PEER_MESSAGE_SIZE * ends.stop
        values = (getattr(law.numbers, name) for name in pi_law.NUMBERS)
        numbers.append((*values, i, x.start, u.start, *messages))
        theta[k, : len(law.theta)] = law.theta
        silence[k, : len(law.silence)] = law.silence
    terms = [tuple(law.terms) for law in laws.values()]
    return Pis(np.array(numbers, _PI), np.array(terms, _TERMS), theta, silence)


def unpack(group: ControllerGroup, pis: Pis) -> None:
    """Copy the PIs' memory back."""
    for k, law in enumerate(_laws(group).values()):
        vars(law.numbers).update({name: float(pis.numbers[name][k]) for name in pi_law.MEMORY})
        law.theta = pis.theta[k, : len(law.theta)].tolist()
        law.silence = pis.silence[k, : len(law.silence)].tolist()


@jitable
def _set_point(pi: Any, targets: Targets) -> SetPoint:
    i = pi.unit
    offset, limits = targets.load[i, 0], targets.limits[i]
    output = (pi.q_constant + pi.q_slope * targets.feedforward[i, 0]) * offset
    reference = targets.reference[i, 0] + pi.droop * output
    return SetPoint(reference, offset, targets.source[i, 0], limits[0], limits[1], limits[2])


@register_jitable(**CALLED)
def answer(
    pis: Pis,
    targets: Targets,
    x: Array,
    command: Array,
    received: Array,
    sent: Array,
    correction: Array,
) -> None:
    """Step each PI. This fills in its part of `command`, `sent` and `correction`."""
    for k in range(len(pis.numbers)):
        pi = pis.numbers[k]
        wanted = _set_point(pi, targets)
        current = x[pi.x + 1] + wanted.offset
        if pi.messages < pi.messages_end:
            correction[pi.unit] = pi_law.share(
                pi,
                pis.terms[k],
                pis.theta[k],
                pis.silence[k],
                current,
                received[pi.messages : pi.messages_end],
                sent[pi.messages :],
            )
        command[pi.u] = pi_law.step(pi, x[pi.x], current, wanted)
