"""Which message may follow which, for one incarnation of one agent. Both sides keep this table."""

from enum import Enum

from protocol.errors import LocalError, PeerError


class Role(Enum):
    AGENT = "an agent"
    SERVER = "the plant server"


class State(Enum):
    NEW = "before hello"
    GREETING = "before the welcome"
    PARKED = "before the briefing"
    DESIGNING = "while the agent designs"
    IDLE = "between steps"
    STEPPING = "while an input is due"
    WEIGHING = "while the agent weighs a proposal"
    PROPOSED = "while a decision is due"
    CLOSED = "after the end"


_OPEN = [state for state in State if state not in (State.NEW, State.CLOSED)]

TRANSITIONS: dict[tuple[State, Role, str], State] = {
    (State.NEW, Role.AGENT, "hello"): State.GREETING,
    (State.GREETING, Role.SERVER, "welcome"): State.PARKED,
    (State.PARKED, Role.SERVER, "briefing"): State.DESIGNING,
    (State.DESIGNING, Role.AGENT, "verdict"): State.IDLE,
    (State.IDLE, Role.SERVER, "start"): State.IDLE,
    (State.IDLE, Role.SERVER, "setpoint"): State.IDLE,
    (State.IDLE, Role.SERVER, "step"): State.STEPPING,
    (State.STEPPING, Role.AGENT, "input"): State.IDLE,
    (State.IDLE, Role.SERVER, "proposal"): State.WEIGHING,
    (State.WEIGHING, Role.AGENT, "verdict"): State.PROPOSED,
    (State.PROPOSED, Role.SERVER, "decision"): State.IDLE,
    # These may cross any other message on the wire.
    **{(state, Role.AGENT, "hello"): state for state in _OPEN},
    **{(state, Role.SERVER, "wait"): state for state in _OPEN},
    **{
        (state, Role.SERVER, kind): State.CLOSED
        for state in _OPEN
        for kind in ("dismissal", "refusal", "stop")
    },
}


def after(state: State, sender: Role, kind: str, *, me: Role) -> State:
    """The state once `sender` has sent `kind`. The error says whose mistake it is."""
    try:
        return TRANSITIONS[state, sender, kind]
    except KeyError:
        error = LocalError if sender is me else PeerError
        raise error(f"{sender.value} may not send {kind} {state.value}") from None
