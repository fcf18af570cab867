"""Works out each of an agent's commands again, from its own controllers and what it was sent.

A command that the control law gives can hide nothing, whatever it happens to equal.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.control.kinds import make_law
from agents.control.limiter import Limiter
from agents.controller import ControlLaw, Controller, MissingController
from agents.folder import controller_history, earlier_gains
from passigrid.compatibility import possible_limiters
from protocol.messages import Briefing, Decision, Message, Proposal, Setpoint, Start

_ROUNDING = 1e-9  # allowed where another Python or an earlier release did the sums


class _Hypothesis(NamedTuple):
    """A controller and a limiter that the agent may be running, and the law that follows them."""

    controller: Controller
    limiter: Limiter | None
    law: ControlLaw


class ControlLawCheck:
    """Follows one agent's conversation, and tells whether its control law `gives` each answer.

    `known` has every controller that the agent has had, and `content` is its controller.json.
    `history` has each controller with its first step. Where that is silent about a `start`, as in
    the folder of an earlier release, each known controller is followed until it departs.
    """

    def __init__(
        self,
        known: Sequence[Controller],
        content: Mapping[str, Any],
        history: Sequence[tuple[int, Controller]] = (),
    ) -> None:
        self.known = known
        self.to_the_bit = True  # the caller clears this if the agent's sums round differently
        self.revisions: set[int] = set()  # of the law, in the processes that kept this folder
        self.cannot_run = ""  # why one of its controllers cannot be run again, if so
        self._content = content
        self._history = history
        self._briefing: Briefing | None = None
        self._proposed: Briefing | None = None
        self._hypotheses: list[_Hypothesis] = []
        self._answers: list[list[float]] = []  # of each of those, to the last step

    @classmethod
    def of_folder(cls, folder: Path, saved: tuple[Controller, Mapping[str, Any]] | None) -> Self:
        """Return the check of the agent with this folder, whose controller.json gave `saved`.

        A gain in the history counts only if the agent's other files have it too, so that a change
        to any of them shows.
        """
        if saved is None:
            return cls([], {})
        latest, content = saved
        history = controller_history(folder)
        if not isinstance(latest, CertifiedGain):
            return cls([controller for _, controller in history] or [latest], content, history)
        gains = [latest.K, *earlier_gains(folder, latest.K.shape)]
        confirmed = [
            (step, recorded)
            for step, recorded in history
            if not isinstance(recorded, CertifiedGain)
            or any(np.array_equal(recorded.K, K) for K in gains)
        ]
        return cls([replace(latest, K=K) for K in gains], content, confirmed)

    @contextmanager
    def _unless_forged(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, IndexError):  # a forged shape, which is a breach of its own
            self._hypotheses = []
        except MissingController as cause:
            self._hypotheses = []
            self.cannot_run = str(cause)

    def hear(self, message: Message) -> None:
        """Do what the agent did with a message that is no step."""
        with self._unless_forged():
            match message:
                case Briefing():
                    self._briefing = message
                    self._hypotheses = []
                case Start() if self._briefing:
                    self._start(self._briefing, message)
                case Setpoint():
                    for hypothesis in self._hypotheses:
                        hypothesis.law.set_target(message.target)
                case Proposal() if self._briefing:
                    links = {"neighbours": message.neighbours}
                    self._proposed = self._briefing.model_copy(update=links)
                case Decision() if message.commit and self._proposed:
                    self._briefing = self._proposed
                    for controller, _, law in self._hypotheses:
                        law.configure(self._proposed, controller)

    def require_runnable(self, briefing: Briefing) -> None:
        """Note if a known controller cannot be run again, even where no `start` is followed."""
        for controller in self.known:
            if controller.linear_model() is None:
                with self._unless_forged():
                    make_law(briefing, controller, None)

    def _start(self, briefing: Briefing, start: Start) -> None:
        recorded = [controller for step, controller in self._history if step == start.step]
        # Hypotheses with the same limiter have given the same answers, so one stands for them all.
        running = {hypothesis.limiter: hypothesis for hypothesis in reversed(self._hypotheses)}
        limiters = list(running) or possible_limiters(briefing, self._content, self.revisions)
        self._hypotheses = []
        for limiter in limiters:
            before = running.get(limiter)
            for controller in recorded or self.known:
                if before and before.controller.kind == controller.kind:
                    law = copy.deepcopy(before.law)
                    law.configure(briefing, controller)
                else:
                    law = make_law(briefing, controller, limiter)
                law.set_clock(start.step)
                law.start(start.x, start.u, start.target)
                self._hypotheses.append(_Hypothesis(controller, limiter, law))

    def step(self, x: Sequence[float], v: Sequence[float], received: Sequence[float]) -> None:
        """Work out the answer to a step, with the messages that came from the unit's peers."""
        self._answers = []
        with self._unless_forged():
            for _, _, law in self._hypotheses:
                if received and self._briefing and self._briefing.peers:
                    correction, sent = law.share(x, received)
                    self._answers.append([*law.step(x, v), correction, *sent])
                else:
                    self._answers.append(law.step(x, v))

    def gives(self, answer: Sequence[float]) -> bool:
        """Return whether the law gives this answer to the last step: u, and then any sharing."""
        pairs = zip(self._hypotheses, self._answers, strict=False)
        agreeing = [hypothesis for hypothesis, expected in pairs if self._same(expected, answer)]
        self._hypotheses = agreeing or self._hypotheses
        return bool(agreeing)

    def _same(self, expected: list[float], answer: Sequence[float]) -> bool:
        if self.to_the_bit or len(expected) != len(answer):
            return expected == list(answer)
        pairs = zip(expected, answer, strict=True)
        return all(math.isclose(a, b, rel_tol=_ROUNDING, abs_tol=_ROUNDING) for a, b in pairs)
