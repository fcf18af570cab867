"""The messages between the plant server and an agent, in the order in which a run has them.

protocol/states.py says which may follow which. A field named `step` is the number of a sample.

Three keys on the wire, and in a run's files, have names of their own:

    heard      the messages that an agent receives from its peers in a sample
    said       the messages that it sends to them
    reserve    a unit's output passivity index
"""

from typing import Literal

from protocol.messages.briefing import Briefing, Gains, Neighbour, Target
from protocol.messages.fields import (
    PEER_MESSAGE_SIZE,
    Count,
    ExtendedModel,
    NonNegative,
    PeerMessages,
    Positive,
    Text,
    Token,
    UnitId,
    Vector,
    WireModel,
)

VERSION = 1
# Revisions of that version. Each adds keys, which only a peer of that revision or later is sent.
RESERVE_REVISION = 2  # a verdict may hold the passivity index
CONVERTER_REVISION = 3  # a DGU's briefing names its converter
SITE_REVISION = 4  # bounded lines, a measured source, limits that move, and a given PI
REVISION = SITE_REVISION

RECEIVED_KEY = "heard"
SENT_KEY = "said"

Cause = Literal["uncontrollable", "proved", "solver", "crashed", "limiter"]
Obstacle = Literal["constant-power", "lines", "ranges", "between-corners", "delay"]


class Hello(WireModel):
    """An agent's first message. Each start of an agent is an incarnation with a new token."""

    kind: Literal["hello"] = "hello"
    version: int
    unit: UnitId
    incarnation: Token


class Welcome(ExtendedModel):
    """Accepts an agent for its unit. A briefing follows when the unit needs a controller."""

    later_keys = ("revision",)

    kind: Literal["welcome"] = "welcome"
    version: int
    run: Token
    revision: Count | None = None  # only to an agent whose routing id states its own


class Verdict(ExtendedModel):
    """The outcome of a design. It has no field that could hold a matrix, and no free text."""

    later_keys = (
        *("reserve", "workable_step", "workable_delay", "workable_measuring"),
        *("frequency", "workable_voltage_loop", "workable_current_loop", "obstacle"),
    )

    kind: Literal["verdict"] = "verdict"
    status: Literal["certified", "infeasible", "uncertified"]  # the last: a user's own controller
    capacity: NonNegative | None = None
    reserve: NonNegative | None = None  # the conductance that it is proved to add to the grid
    reused: bool = False
    cause: Cause | None = None
    obstacle: Obstacle | None = None  # what stands in a refused DGU's way, as trials have shown
    mode: NonNegative | None = None  # the magnitude of an eigenvalue that no input can move
    # Design advice after a refusal: values with which the agent has succeeded.
    workable_coupling: NonNegative | None = None  # a factor on the links' weights
    workable_eps0: Positive | None = None
    workable_step: Positive | None = None  # a factor on the sample time, for a current limit
    workable_delay: Count | None = None  # in samples, for a current limit
    workable_measuring: Literal[True] | None = None  # for one that the source's range defeats
    # For a given controller that is uncertified. Factors on a PI's gains do not disclose them.
    frequency: NonNegative | None = None  # Hz: where it misses the certificate by most
    workable_voltage_loop: Gains | None = None  # the factors on kp and ki with which it passes
    workable_current_loop: Gains | None = None


class Start(WireModel):
    """Asks an agent to take over. Its unit is in the state x, under the input u if it has one."""

    kind: Literal["start"] = "start"
    step: Count
    x: Vector
    u: Vector | None
    target: Target


class Setpoint(WireModel):
    """Gives an agent a new target. `ramp` says that it will move on in the next sample."""

    kind: Literal["setpoint"] = "setpoint"
    step: Count
    target: Target
    ramp: bool = False


class Step(ExtendedModel):
    """A sample's measurements: the unit's state x and its coupling input v."""

    later_keys = (RECEIVED_KEY,)

    kind: Literal["step"] = "step"
    step: Count
    x: Vector
    v: Vector
    heard: PeerMessages | None = None  # one from each peer; zeros where none has come


class Input(ExtendedModel):
    """An agent's answer to a sample's measurements."""

    later_keys = ("correction", SENT_KEY)

    kind: Literal["input"] = "input"
    step: Count
    u: Vector
    correction: Vector | None = None  # one number: volts added to the reference in this sample
    said: PeerMessages | None = None  # one to each peer


class Proposal(WireModel):
    """Asks whether an agent can hold a certificate with these neighbours, for a verdict."""

    kind: Literal["proposal"] = "proposal"
    step: Count
    neighbours: list[Neighbour]


class Decision(WireModel):
    """Says whether the last proposal takes effect."""

    kind: Literal["decision"] = "decision"
    step: Count
    commit: bool


class Wait(WireModel):
    """A sign of life from the plant server."""

    kind: Literal["wait"] = "wait"


class Dismissal(WireModel):
    """Ends this incarnation. A new one may say hello."""

    kind: Literal["dismissal"] = "dismissal"
    reason: Text


class Refusal(WireModel):
    """Turns an agent away. It should not try again."""

    kind: Literal["refusal"] = "refusal"
    reason: Text


class Stop(WireModel):
    """Ends the run."""

    kind: Literal["stop"] = "stop"
    status: Literal["completed", "aborted"]


Message = (
    Hello
    | Welcome
    | Briefing
    | Verdict
    | Start
    | Setpoint
    | Step
    | Input
    | Proposal
    | Decision
    | Wait
    | Dismissal
    | Refusal
    | Stop
)


def _vectors(message: Step | Input) -> dict[str, list[float]]:
    return {key: value for key, value in message if isinstance(value, list)}


def numbers(message: Step | Input) -> tuple[float, ...]:
    """Return the entries of the message's vectors, in the order of the frame."""
    return tuple(number for vector in _vectors(message).values() for number in vector)


def lengths(message: Step | Input) -> dict[str, int]:
    """Return the length of each of the message's vectors."""
    return {key: len(vector) for key, vector in _vectors(message).items()}


def layouts(shape: tuple[int, int, int], peers: int) -> tuple[dict[str, int], dict[str, int]]:
    """Return the `lengths` of a Step and of an Input, for a unit of this shape with these peers."""
    n, m, p = shape
    of_step, of_input = {"x": n, "v": p}, {"u": m}
    if peers:
        of_step |= {RECEIVED_KEY: PEER_MESSAGE_SIZE * peers}
        of_input |= {"correction": 1, SENT_KEY: PEER_MESSAGE_SIZE * peers}
    return of_step, of_input
