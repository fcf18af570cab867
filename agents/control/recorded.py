"""The answers that an agent gave in an earlier run, for a replay that lacks its controller."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

from agents.control.limiter import Limiter
from agents.controller import ControlLaw, MissingController
from protocol.messages import Briefing, Target


class Answer(NamedTuple):
    """An agent's command in one sample, and its part in current sharing."""

    u: list[float]
    correction: float
    sent: list[float]


@dataclass(frozen=True, eq=False)
class RecordedInputs:
    """Stands in a controller's place. One that is read from a file has no `answer`."""

    kind: ClassVar[str] = "recorded"

    answer: Callable[[int], Answer] | None = None  # given the number of a sample

    def linear_model(self) -> None:
        """Return None: it has no feedback, and says nothing of the controller that it replaces."""

    def to_json(self) -> dict[str, Any]:
        """Return no data, since the run's trajectory has them."""
        return {}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Return it without its answers."""
        return cls()


class RecordedLaw(ControlLaw):
    """Gives the recorded answers, whatever it measures."""

    def __init__(self, briefing: Briefing, limiter: Limiter | None = None) -> None:
        self._step = 0

    def configure(self, briefing: Briefing, controller: RecordedInputs) -> None:
        if controller.answer is None:
            raise MissingController("it played the recorded inputs of another run")
        self._answer = controller.answer

    def set_target(self, target: Target) -> None:
        pass

    def set_clock(self, step: int) -> None:
        self._step = step

    def start(self, x: list[float], u: list[float] | None, target: Target) -> None:
        pass

    def share(self, x: Sequence[float], received: Sequence[float]) -> tuple[float, list[float]]:
        _, correction, sent = self._answer(self._step)
        return correction, sent

    def step(self, x: Sequence[float], v: Sequence[float]) -> list[float]:
        self._step += 1
        return self._answer(self._step - 1).u
