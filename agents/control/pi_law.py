"""The cascaded PI of pi.py at work: its limits, its anti-windup, its take-over and current sharing.

i* is clamped to the current limits, and d to the duty limits. An integrator moves only as far as
brings its loop to the limit, so it holds no excess when the loop leaves that limit. The voltage
loop's integrator also stands still while it would push the duty cycle further beyond a limit.

The arithmetic is in plain functions of floats, so that numba can compile it. Their `pi` has an
attribute for each name in NUMBERS, and they change it in place.
"""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from agents.control.elementwise import clip
from agents.control.limiter import Limiter
from agents.control.pi import CascadedPi, PiTerms
from agents.control.set_point import SetPoint
from agents.control.sharing import SharingTerms, exchange, own_share, sharing_terms
from agents.control.source import ConverterTerms, holding_duty, upper_limit
from agents.controller import ControlLaw
from protocol.messages import Briefing, Target

MEMORY = (
    "a",  # the voltage loop's integrator, in A
    "b",  # the current loop's
    "filtered",  # the droop's current
    "current_reference",  # i*
    "command",  # the last one
    "correction",  # of the reference, by current sharing
    "excess",  # what its bound took off that correction
    "unmet",  # the voltage error that a limit left in the last sample
)
NUMBERS = (*PiTerms._fields, *ConverterTerms._fields, "least_duty", "most_duty", *MEMORY)


def integrated(before: float, step: float, low: float, high: float) -> float:
    """Return an integrator after this step, which may not carry it beyond `low` or `high`."""
    return clip(before + step, min(before, low), max(before, high))  # type: ignore[no-any-return]


def feedforward(pi: Any, source: float, V: float) -> float:
    """Return d_ff, or zero for a PI that has none."""
    return pi.feedforward * holding_duty(pi, source, V, 0.0)  # type: ignore[no-any-return]


def step(pi: Any, V: float, current: float, wanted: SetPoint) -> float:
    """Return the duty cycle for the measured voltage and inductor current."""
    low = wanted.low
    high = upper_limit(pi, wanted.source, V, current, wanted.high, wanted.power)
    output = (pi.q_constant + pi.q_slope * pi.command) * current
    pi.filtered += pi.smoothing * (output - pi.filtered)

    e = wanted.reference + pi.correction - pi.droop * pi.filtered - V
    a = clip(integrated(pi.a, pi.ki_v * e, low - pi.kp_v * e, high - pi.kp_v * e), low, high)
    pi.current_reference = clip(pi.kp_v * e + a, low, high)

    g = pi.current_reference - current
    direct = pi.kp_i * g + feedforward(pi, wanted.source, V)
    unsaturated = direct + pi.b + pi.ki_i * g
    pi.b = integrated(pi.b, pi.ki_i * g, pi.least_duty - direct, pi.most_duty - direct)
    pi.command = clip(unsaturated, pi.least_duty, pi.most_duty)

    at_duty_limit = (unsaturated - pi.command) * e > 0
    unclamped = pi.kp_v * e + pi.a + pi.ki_v * e
    at_current_limit = unclamped > high if e > 0 else unclamped < low
    pi.a = clip(pi.a, low, high) if at_duty_limit else a
    pi.unmet = e if at_duty_limit or at_current_limit else 0.0
    return pi.command  # type: ignore[no-any-return]


def take_over(pi: Any, V: float, current: float, duty: float, wanted: SetPoint) -> None:
    """Set the memory so that, with these measurements, the next command is `duty`."""
    low = wanted.low
    high = upper_limit(pi, wanted.source, V, current, wanted.high, wanted.power)
    pi.command = duty
    pi.filtered = (pi.q_constant + pi.q_slope * duty) * current
    pi.correction = pi.excess = pi.unmet = 0.0
    e = wanted.reference - pi.droop * pi.filtered - V
    proportional = (pi.kp_v + pi.ki_v) * e
    pi.a = clip(current - proportional, low, high)
    pi.current_reference = clip(proportional + pi.a, low, high)
    g = pi.current_reference - current
    pi.b = duty - feedforward(pi, wanted.source, V) - (pi.kp_i + pi.ki_i) * g


def share(
    pi: Any, terms: Any, theta: Any, silence: Any, current: float, received: Any, sent: Any
) -> float:
    """Return the correction of the reference, and fill in `sent`. This comes before `step`."""
    mine = own_share(terms, current, pi.command, pi.excess + pi.unmet)
    unbounded = exchange(terms, theta, silence, mine, received, sent)
    pi.correction = clip(unbounded, -terms.bound, terms.bound)
    pi.excess = unbounded - pi.correction
    return pi.correction  # type: ignore[no-any-return]


ARITHMETIC = integrated, feedforward, step, share  # what a sample calls


class PiLaw(ControlLaw):
    """One unit's cascaded PI. It limits the current itself, and takes no `limiter`."""

    def __init__(self, briefing: Briefing, limiter: Limiter | None = None) -> None:
        assert briefing.converter is not None
        limits = briefing.limits
        self.numbers = SimpleNamespace(
            **ConverterTerms.of(briefing.converter.model())._asdict(),
            least_duty=limits.low if limits else -math.inf,
            most_duty=limits.high if limits else math.inf,
            **dict.fromkeys(MEMORY, 0.0),
        )
        self.terms = SharingTerms()
        self.theta = [0.0] * len(briefing.peers)
        self.silence = [0.0] * len(briefing.peers)
        self._briefing = briefing
        self.set_target(briefing.target)

    def configure(self, briefing: Briefing, controller: CascadedPi) -> None:
        vars(self.numbers).update(controller.terms._asdict())
        if briefing.sharing:  # its rate follows the unit's lines
            self.terms = sharing_terms(briefing, controller.linear_model())

    def set_target(self, target: Target) -> None:
        self.target = target
        self.wanted = SetPoint.of(self._briefing, target)

    def start(self, x: list[float], u: list[float] | None, target: Target) -> None:
        self.set_target(target)
        (duty,) = u or target.feedforward
        take_over(self.numbers, x[0], x[1] + self.wanted.offset, duty, self.wanted)

    def step(self, x: Sequence[float], v: Sequence[float]) -> list[float]:
        return [step(self.numbers, x[0], x[1] + self.wanted.offset, self.wanted)]

    def share(self, x: Sequence[float], received: Sequence[float]) -> tuple[float, list[float]]:
        current, sent = x[1] + self.wanted.offset, [0.0] * len(received)
        memory = self.theta, self.silence
        return share(self.numbers, self.terms, *memory, current, received, sent), sent

    def figures(self) -> dict[str, float]:
        """Return the current reference i*, in A."""
        return {"current_reference": self.numbers.current_reference}
