"""Turns the run folder of an earlier release into ordinary data when it is opened.

Beyond this module, only the audit's check of the control law knows of earlier releases. Their
folders differ in four ways:

- The trajectory's header lacks the version, and the modelling options that came later.
- The summary lacks some keys. Its collapse is only a sentence.
- An agent did not record the first sample of each controller.
- An agent of the second release had another current limiter, which it did not save.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Self

from agents.certificate.gain import CertifiedGain
from agents.control.elementwise import Value, Values
from agents.control.limiter import Limiter, Triple
from agents.control.limiter_design import limiter_for
from agents.control.saved import saved_limiter
from agents.folder import LOG, earlier_gains
from coordinator.briefing import admission
from coordinator.coverage.scope import covers_bus_power, scope_keys
from coordinator.recording.recorder import Entry
from protocol.messages import Briefing, CurrentLimit
from scenarios.schema import ModelOptions, Scenario

# The header and the summary

_FAILURE = re.compile(r"at step (?P<step>\d+), (?P<text>.* (?P<kind>collapsed|diverged): .*)")


def with_model_options(scenario: Scenario, header: Mapping[str, Any]) -> Scenario:
    """Return the scenario with the options of a run. Those that its header lacks were off."""
    options = ModelOptions(
        **{option.name: bool(header.get(option.name)) for option in fields(ModelOptions)}
    )
    if options == scenario.modelling:
        return scenario
    return scenario.model_copy(update={"modelling": options})


def _failure_in(reason: str | None) -> dict[str, Any] | None:
    """Return the summary's "failure" from its "reason". The node is not recovered."""
    match = _FAILURE.fullmatch(reason or "")
    if match is None:
        return None
    return {"step": int(match["step"]), "kind": match["kind"], "node": None, "text": match["text"]}


def completed_summary(
    summary: dict[str, Any], scenario: Scenario, journal: Callable[[], list[Entry]]
) -> dict[str, Any]:
    """Return the summary with every key that the plant server writes today.

    Only the verdict is left to `judge`. `journal` is called only if the entries are needed.
    """
    if "failure" in summary:
        return summary
    defaults = {
        "failure": _failure_in(summary.get("reason")),
        "certificate": admission(scenario),
        "uncertified": [],
        **scope_keys(scenario, bus_power_covered=covers_bus_power(journal())),
    }
    return summary | {key: value for key, value in defaults.items() if key not in summary}


# Which gain was in force


def _logged_messages(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield the messages in an agent's log, up to any damage that a crash has left."""
    with suppress(OSError, ValueError, AttributeError), (folder / LOG).open("rb") as log:
        for line in log:
            record = json.loads(line)
            if message := record.get("received") or record.get("sent"):
                yield message


def _installations_in_log(folder: Path) -> tuple[list[tuple[int, int]], int]:
    """Return the first sample and the number of each gain that took over, and the count of gains.

    The journal would not do, since it lacks the designs that came too late.
    """
    installations: list[tuple[int, int]] = []
    waiting: list[int] = []  # the numbers of gains that are installed, and await their `start`
    count = 0
    question: dict[str, Any] = {}  # the latest briefing or proposal
    offer: dict[str, Any] | None = None  # the verdict on it, if that has a gain
    last_design = None
    with suppress(LookupError, TypeError):
        for message in _logged_messages(folder):
            kind = message["kind"]
            is_installed = False
            if kind in ("briefing", "proposal"):
                question = message
                offer = None
            elif kind == "verdict" and message["status"] != "infeasible":
                offer = message
                is_installed = question["kind"] == "briefing"
            elif kind == "decision" and offer:
                is_installed = message["commit"] and not offer["reused"]
            elif kind == "start":
                installations += [(message["step"], number) for number in waiting]
            if kind in ("briefing", "start"):
                waiting = []
            if offer and is_installed:
                # The same design again gave the same gain, which the folder has only once.
                design = question["neighbours"], offer.get("capacity")
                if count == 0 or not (offer["reused"] or design == last_design):
                    count += 1
                    last_design = design
                waiting.append(count - 1)
    return installations, count


def guessed_controller_history(
    folder: Path, latest: CertifiedGain
) -> list[tuple[int, CertifiedGain | None]]:
    """Return the first sample of each of an agent's controllers, from its log and earlier gains.

    A controller is None if its gain was not kept. An earlier gain comes with the certificate of
    the `latest` one, which need not fit it.
    """
    installations, count = _installations_in_log(folder)
    gains: list[CertifiedGain | None] = [
        replace(latest, K=K) for K in earlier_gains(folder, latest.K.shape)
    ]
    if len(gains) < count - 1:  # then only the place of the latest is sure
        gains = [None for _ in range(count - 1)]
    gains.append(latest)
    return [(step, gains[number - count]) for step, number in installations]


# The early current limiter


class EarlyLimiter(Limiter):
    """The limiter of the second release's agents, for their audits and replays.

    It always acts, so it also slows a current that is far from the limit. Its model is the
    briefing's  I+ = a I + b u - c V, with the slope of V carried forward. The methods are those of
    Limiter, where their arguments are explained.
    """

    @classmethod
    def of(cls, limit: CurrentLimit) -> Self:
        """Return the limiter that such an agent made for this limit."""
        pace = 0.8 / (limit.delay + 1)
        return cls(limit.limit, limit.delay, pace, rate=pace, ii=limit.a, iu=limit.b, iv=-limit.c)

    def model_error(self, now: Values, before: Values, applied: Value, source: Value) -> Triple:
        V, current = now
        V_before, current_before = before
        expected = self.ii * current_before + self.iu * applied + self.iv * (V + V_before) / 2
        return current - expected, 0.0, 0.0

    def initial_mean(self, now: Values, applied: Value, source: Value) -> Value:
        return 0.0

    def forecast(
        self, now: Values, before: Values, recent: Values, error: Triple, mean: Value, source: Value
    ) -> Triple:
        V, current = now
        V_before, _ = before
        slope = V - V_before
        V = V + slope / 2
        for u in recent[1:]:
            current = self.ii * current + self.iu * u + self.iv * V + mean
            V = V + slope
        return current, self.ii * current + self.iv * V + mean, self.iu

    def active_bounds(
        self, u: Value, ahead: Triple, last_cut: Value, limits: Values
    ) -> tuple[Value, Value]:
        always = self.limit > 0  # true, in the shape of the limit
        return always, always


def recorded_limiter(
    briefing: Briefing, content: Mapping[str, Any] | None, scenario: Scenario
) -> Limiter | None:
    """Return the current limiter that a unit's agent had, or None if it has no current limit.

    `content` is the agent's controller.json. If that is not at hand, the agent is taken to be of
    the same release as the plant server.
    """
    limit = briefing.limits.current if briefing.limits else None
    if limit is None:
        return None
    if content is not None:
        return saved_limiter(content, limit) or EarlyLimiter.of(limit)
    return limiter_for(briefing) if scenario.modelling.limiter else EarlyLimiter.of(limit)


def possible_limiters(
    briefing: Briefing, content: Mapping[str, Any], revisions: Collection[int]
) -> list[Limiter | None]:
    """Return each limiter that may have acted in the agents that kept one folder in turn.

    `content` is the controller.json of the last of them, and `revisions` are those of their laws.
    """
    limit = briefing.limits.current if briefing.limits else None
    if limit is None:
        return [None]
    saved = saved_limiter(content, limit) or EarlyLimiter.of(limit)
    if len(revisions) < 2:
        return [saved]
    return [saved, EarlyLimiter.of(limit), limiter_for(briefing)]
