"""Works each of an agent's inputs out again, from its own gains and what it was sent.

An input that the law gives can hide nothing, whatever it happens to equal.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from agents.certificate.controller import Controller
from agents.control.law import Regulator
from agents.folder import earlier_gains
from protocol.messages import Briefing, Message, Setpoint, Start

_ROUNDING = 1e-9  # allowed where another Python or an earlier release did the sums


def controllers(folder: Path, latest: Controller) -> list[Controller]:
    """One for each gain that the agent has had."""
    return [latest, *(replace(latest, K=K) for K in earlier_gains(folder, latest.K.shape))]


class Lawful:
    """No record says which gain took over at a `start`, so each is followed until it departs."""

    def __init__(self, known: list[Controller]) -> None:
        self.known, self.to_the_bit = known, True
        self._briefing: Briefing | None = None
        self._laws: list[Regulator] = []
        self._answers: list[list[float]] = []

    def hear(self, message: Message) -> None:
        try:
            self._hear(message)
        except (ValueError, IndexError):  # a forged shape, which is a breach of its own
            self._laws = []

    def _hear(self, message: Message) -> None:
        briefing = self._briefing
        if isinstance(message, Briefing):
            self._briefing, self._laws = message, []
        elif isinstance(message, Start) and briefing is not None:
            before = self._laws[:1] or [Regulator(1, briefing.model.shape, briefing.delay)]
            self._laws = [copy.deepcopy(before[0]) for _ in self.known]
            for law, each in zip(self._laws, self.known, strict=True):
                law.install(0, briefing, each)
                law.take_over(0, message.x, message.u, message.target)
        elif isinstance(message, Setpoint):
            for law in self._laws:
                law.aim(0, message.target)

    def step(self, x: Sequence[float], v: Sequence[float]) -> None:
        self._answers = [law.step(x, v) for law in self._laws]

    def _same(self, answer: list[float], u: Sequence[float]) -> bool:
        if self.to_the_bit or len(answer) != len(u):
            return answer == list(u)
        pairs = zip(answer, u, strict=True)
        return all(math.isclose(a, b, rel_tol=_ROUNDING, abs_tol=_ROUNDING) for a, b in pairs)

    def gives(self, u: Sequence[float]) -> bool:
        pairs = zip(self._laws, self._answers, strict=False)
        agreeing = [law for law, answer in pairs if self._same(answer, u)]
        self._laws = agreeing or self._laws
        return bool(agreeing)
