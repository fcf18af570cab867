"""The interface of a unit's controller.

A controller has two parts. A `Controller` is the result of a design: it never changes, and it can
be saved and analysed. A `ControlLaw` runs it in one unit, and holds all that changes from sample to
sample. To add a kind of controller, write the two in one file, and add a line to the table in
control/kinds.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

from gridmodels.arrays import Array
from gridmodels.converters.base import OperatingPoint
from gridmodels.linear import StateSpace
from protocol.messages import Briefing, Target


class MissingController(LookupError):
    """A saved file only names this controller, so it cannot be run again."""


class NonlinearLaw(Protocol):
    """A converter's law whose linear model depends on the operating point."""

    def linearise(self, point: OperatingPoint, at_current_limit: bool = False) -> StateSpace:
        """Return its model at this point. The inputs are z, and then its reference in V."""

    def point_of(self, A: Any, B: Any, F: Any) -> OperatingPoint:
        """Return the operating point at which its converter has these continuous matrices."""


class LinearisedModel(StateSpace):
    """The linear model of a NonlinearLaw with no load. Its `law` gives that at any other point."""

    law: NonlinearLaw

    @classmethod
    def of(cls, law: NonlinearLaw, unloaded: OperatingPoint) -> Self:
        """Return the law's model from z to the command, at the point that it has with no load."""
        model = cls(*with_fixed_reference(law.linearise(unloaded)))
        model.law = law
        return model


def with_fixed_reference(model: StateSpace) -> StateSpace:
    """Return a model that `linearise` has given, with z for its only input."""
    return StateSpace(model.A, model.B[:, :-1], model.C, model.D[:, :-1])


def model_for(model: StateSpace, A: Array, B: Array, F: Array) -> StateSpace:
    """Return a controller's linear model where its unit has these continuous matrices."""
    if isinstance(model, LinearisedModel):
        return with_fixed_reference(model.law.linearise(model.law.point_of(A, B, F)))
    return model


class Controller(Protocol):
    """The parameters of one unit's controller."""

    kind: ClassVar[str]  # its key in the table of kinds, and in a saved file

    def linear_model(self) -> StateSpace | None:
        """Return its discrete model while no limit acts, or None if it has no such model.

        The input is z: the measured x, and then its own commands that are still delayed, oldest
        first. The output is the command. Both are deviations from the set-point. A model that
        depends on the operating point is a LinearisedModel.
        """

    def to_json(self) -> dict[str, Any]:
        """Return its parameters as plain data, for the agent's controller.json."""

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Return the controller that `to_json` gave this content, which may have further keys.

        Raises KeyError, TypeError or ValueError if the content is damaged.
        """


class ControlLaw(ABC):
    """A controller at work in one unit.

    The agent calls `configure`, `set_target` and `start`, and then `step` in each sample. A unit
    with peers has `share` called before each `step`. The same calls must give the same commands,
    since the audit and a replay repeat them.

    A law that runs its owner's code does not raise what that code raises. It sets `failure` to the
    traceback, and its agent is lost in that sample.
    """

    failure: str | None = None

    @abstractmethod
    def configure(self, briefing: Briefing, controller: Any) -> None:
        """Take these parameters, which are of the law's own kind, and the links of this briefing.

        This is called again whenever the unit's links change. If the controller is then a new one,
        `start` follows before the next sample.
        """

    @abstractmethod
    def set_target(self, target: Target) -> None:
        """Follow this set-point from the next sample on."""

    @abstractmethod
    def start(self, x: list[float], u: list[float] | None, target: Target) -> None:
        """Take over with no bump, in the state x, while the input u is being applied.

        u is None at the start of a run, when no input has been applied yet.
        """

    @abstractmethod
    def step(self, x: Sequence[float], v: Sequence[float]) -> list[float]:
        """Return the command for the measured state x and the coupling input v."""

    def set_clock(self, step: int) -> None:  # noqa: B027
        """Note the number of the next sample. This comes before `start`, and few laws need it."""

    def share(self, x: Sequence[float], received: Sequence[float]) -> tuple[float, list[float]]:
        """Return the correction of the reference in V, and a message for each peer.

        By default the unit takes no part in current sharing: zeros stand for no message.
        """
        return 0.0, [0.0] * len(received)

    def figures(self) -> dict[str, float]:
        """Return running figures for the summaries in the agent's log. By default it has none."""
        return {}
