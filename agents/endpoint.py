"""An agent's side of the conversation, frame by frame, with no socket."""

import math
import secrets
import traceback
from collections.abc import Callable, Sequence
from functools import partial

from agents.agent import Agent, kept
from agents.certificate.outcome import Outcome
from agents.controller import ControlLaw, Controller
from agents.design.overrides import DesignOverride
from agents.folder import Folder
from agents.log_text import summary_period
from protocol.codec import Template, decode, encode
from protocol.errors import PeerError
from protocol.messages import (
    RECEIVED_KEY,
    SENT_KEY,
    VERSION,
    Briefing,
    Hello,
    Message,
    Step,
    Verdict,
    Welcome,
    layouts,
    lengths,
    numbers,
)
from protocol.states import Role, State, after


class ControllerFailure(Exception):
    """The owner's own controller has failed, and the agent has logged the traceback."""


class Endpoint:
    """Turns the plant server's frames into calls of one Agent and its law, and answers into frames.

    `design` is called for a briefing for which the agent has no certified controller, and is given
    the owner's `override` too, if there is one.
    """

    def __init__(
        self,
        unit: str,
        folder: Folder,
        design: Callable[..., Outcome],
        override: DesignOverride | None = None,
    ) -> None:
        self.state = State.NEW
        self.run: str | None = None  # the run's id, from the welcome
        self.ending: Message | None = None  # the message that closed the conversation
        self._unit = unit
        self._design = partial(design, override=override) if override else design
        self._agent = Agent(folder, self._decide, override=override)
        self._hello = Hello(version=VERSION, unit=unit, incarnation=secrets.token_hex(8))
        self._next_step: int | None = None

    def _decide(self, briefing: Briefing, held: Controller | None) -> Outcome:
        """A crash is a verdict too. Its text could reveal the model, so it stays in the log."""
        try:
            return kept(briefing, held) or self._design(briefing)
        except Exception as error:  # noqa: BLE001 - whatever it was, the plant server must know
            text = f"the design crashed: {type(error).__name__}: {error}"
            self._agent.folder.log("error", text, traceback=traceback.format_exc())
            return Outcome(Verdict(status="infeasible", cause="crashed"))

    def _prepare_steps(self, briefing: Briefing) -> None:
        """Lay out the frames of the steps, which then need no general decoding."""
        n, _, p = briefing.model.shape
        self._step_lengths, input_lengths = layouts(briefing.model.shape, len(briefing.peers))
        self._step_frame = Template("step", **self._step_lengths)
        self._input_frame = Template("input", **input_lengths)
        self._x = slice(0, n)
        self._v = slice(n, n + p)
        self._received = slice(n + p, None) if briefing.peers else None
        self._summary_period = summary_period(briefing.steps)
        self._last_step = briefing.steps - 1

    def hello(self) -> bytes:
        """Return the first frame. Sent again, it asks a silent plant server for a sign of life."""
        if self.state is State.NEW:
            self._agent.record("sent", self._hello)
        self.state = after(self.state, Role.AGENT, "hello", me=Role.AGENT)
        return encode(self._hello)

    def receive(self, frame: bytes) -> bytes | None:
        """Return the answer to a frame, if it has one. Raises PeerError if it is refused."""
        law = self._agent.law
        if law and self.state is State.IDLE and (matched := self._step_frame.match(frame)):
            step, values = matched
            return self._step(law, step, values)
        message = decode(frame)
        state = after(self.state, Role.SERVER, message.kind, me=Role.AGENT)
        if isinstance(message, Step):
            if law is None:
                raise PeerError("a step came although this agent holds no certificate")
            if lengths(message) != self._step_lengths:
                raise PeerError("x, v or heard does not have the length that the briefing gave")
            return self._step(law, message.step, numbers(message))
        if isinstance(message, Briefing):
            if message.unit != self._unit:
                raise PeerError(f"the briefing is for unit {message.unit}")
            self._prepare_steps(message)
        if isinstance(message, Welcome):
            self.run = message.run
            self._agent.server_revision = message.revision or 1
        answer = self._agent.handle(message)
        self.state = state
        if state is State.CLOSED:
            self.ending = message
        if answer is None:
            return None
        self.state = after(state, Role.AGENT, answer.kind, me=Role.AGENT)
        return encode(answer)

    def _step(self, law: ControlLaw, step: int, values: Sequence[float]) -> bytes:
        if step != self._next_step and self._next_step is not None:
            raise PeerError(f"step {step} came when step {self._next_step} was due")
        self._next_step = step + 1
        x, v = values[self._x], values[self._v]
        if self._received is None:
            answer = u = law.step(x, v)
        else:
            correction, sent = law.share(x, values[self._received])
            u = law.step(x, v)
            answer = [*u, correction, *sent]
        if law.failure:
            raise ControllerFailure(self._agent.log_failure(step))
        if not math.isfinite(sum(answer)):
            raise PeerError(f"the state of step {step} is too large to act on")
        if step % self._summary_period == 0 or step == self._last_step:
            signals = {"x": x, "v": v, "u": u}
            if self._received is not None:
                received = values[self._received]
                signals |= {RECEIVED_KEY: received, "correction": [correction], SENT_KEY: sent}
            self._agent.summarise(step, signals)
        return self._input_frame.pack(step, answer)
