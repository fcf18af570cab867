"""The plant server's side of every conversation: who is who, and what each may say.

There is no socket and no clock here. remote_fleet.py has those.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from protocol.codec import MAX_AGENT_FRAME, decode, encode
from protocol.errors import PeerError
from protocol.messages import (
    NO_LIMIT,
    REVISION,
    VERSION,
    Briefing,
    Dismissal,
    Hello,
    Input,
    Limits,
    Message,
    Refusal,
    SharingData,
    Verdict,
    Wait,
    Welcome,
    layouts,
    lengths,
    numbers,
    printable,
)
from protocol.revisions import briefing_for, split_routing_id, why_it_may_leave
from protocol.states import Role, State, after
from protocol.transport import ROUTING_ID_BYTES

LOGGED_PER_SENDER = 20  # refusals; further ones are only counted
_REMEMBERED_PER_UNIT = 8  # ended sessions
# An agent that is solving reads nothing. Its libzmq may stop reading too, heartbeats included, at
# 9 queued frames: it queues 16, and learns only in eights that they were taken.
_MOST_UNREAD_PROBES = 6


@dataclass(eq=False)
class Session:
    """One incarnation of one unit's agent."""

    peer: bytes  # its routing id
    unit: int
    hello: Hello
    state: State = State.GREETING
    sharing: SharingData | None = None  # as it was briefed
    may_leave_because: str = ""  # a clause, if it may be too old for its briefing
    step: int = -1  # the sample whose input is due
    answer: Any = None  # the latest verdict, or the numbers of the latest input

    # To find out whether its process is gone.
    unread_probes: int = 0  # since it last spoke
    due_probes: int = 0  # because its connection was seen to close
    quiet_rounds: int = 0  # of housekeeping, for which it has owed an answer

    # Once it has ended.
    last_frame: bytes = b""  # which tells it so
    reason: str = ""
    is_gone: bool = False  # its connection had closed
    is_late: bool = False  # it missed a deadline, though it was still connected

    @property
    def revision(self) -> int:
        """The revision of the protocol that the agent speaks."""
        revision, _ = split_routing_id(self.peer)
        return revision

    @property
    def peer_count(self) -> int:
        """With how many other agents it shares load."""
        return len(self.sharing.peers) if self.sharing else 0

    def with_likely_cause(self, reason: str) -> str:
        """Return the reason for its loss, with what may have kept it from answering a briefing."""
        return reason + self.may_leave_because if self.state is State.DESIGNING else reason


class Sessions:
    """All sessions of a run.

    A unit has at most one holder, which is its agent. A second agent for the unit is a contender
    until the holder shows whether it is alive.

    `inputs` is the number of each unit's inputs, and `run` the run's token. `send` takes a routing
    id and a frame, and returns False if that peer is gone. `note` writes to the journal.
    """

    def __init__(
        self,
        ids: Sequence[str],
        inputs: Sequence[int],
        limits: Limits | None,
        run: str,
        send: Callable[[bytes, bytes], bool],
        note: Callable[..., None],
    ) -> None:
        self._ids, self._inputs = ids, inputs
        self._index = {unit: i for i, unit in enumerate(ids)}
        self._low, self._high = (limits.low, limits.high) if limits else (-NO_LIMIT, NO_LIMIT)
        self._run = run
        self._send = send
        self._note = note
        self.by_peer: dict[bytes, Session] = {}
        self.holders: dict[int, Session] = {}
        self.contenders: dict[int, Session] = {}
        self.refusals: Counter[str] = Counter()
        self._ended: dict[int, list[bytes]] = {}

    def send(self, session: Session, message: Message) -> None:
        """Send a message, unless the session has ended. It ends if its peer is gone."""
        if session.state is State.CLOSED:
            return
        session.state = after(session.state, Role.SERVER, message.kind, me=Role.SERVER)
        if not self._send(session.peer, encode(message)):
            self.hang_up(session)

    def brief(self, session: Session, briefing: Briefing) -> None:
        """Send a briefing in the form that the agent takes, or refuse an agent that is too old."""
        try:
            briefing = briefing_for(session.revision, briefing)
        except PeerError as error:
            self._refuse(session, str(error))
            return
        session.sharing = briefing.sharing
        session.may_leave_because = why_it_may_leave(session.revision, briefing)
        self.send(session, briefing)

    def probe(self, session: Session) -> None:
        """Find out whether the peer is gone, by a frame that then cannot be sent."""
        if session.unread_probes < _MOST_UNREAD_PROBES:
            session.unread_probes += 1
            self.send(session, Wait())

    def hang_up(self, session: Session) -> None:
        """End a session whose peer is gone."""
        session.is_gone = True
        self.end(session, session.with_likely_cause("its connection closed"))

    def time_out(self, session: Session, reason: str) -> None:
        """End a session that has missed its deadline, unless its peer turns out to be gone."""
        reason = session.with_likely_cause(reason)
        self.send(session, Wait())
        session.is_late = not session.is_gone
        self.end(session, reason)

    def end(self, session: Session, reason: str, ending: Message | None = None) -> None:
        """End a session, by default with a dismissal, and hand its unit to any contender."""
        if session.state is State.CLOSED:
            return
        session.state, session.reason = State.CLOSED, reason
        session.last_frame = encode(ending or Dismissal(reason=printable(reason)))
        self._send(session.peer, session.last_frame)
        ended = self._ended.setdefault(session.unit, [])
        ended.append(session.peer)
        if len(ended) > _REMEMBERED_PER_UNIT:
            del self.by_peer[ended.pop(0)]
        if self.contenders.get(session.unit) is session:
            del self.contenders[session.unit]
        elif self.holders.get(session.unit) is session:
            del self.holders[session.unit]
            if session.unit in self.contenders:
                self._welcome(self.contenders.pop(session.unit))

    def _refuse(self, session: Session, cause: str, prefix: str = "") -> None:
        self.log_refusal(self._ids[session.unit], cause)
        self.end(session, prefix + cause, Refusal(reason=printable(cause)))

    def log_refusal(self, sender: str | None, reason: str) -> None:
        """Note a refusal in the journal, or only count it if the sender has had many."""
        name = f"agent {sender}" if sender else "a stranger"
        self.refusals[name] += 1
        if self.refusals[name] > LOGGED_PER_SENDER:
            return
        text = f"refused {name}: {printable(reason)}"
        if self.refusals[name] == LOGGED_PER_SENDER:
            text += "; further ones are only counted"
        self._note("bad-message", text, unit=sender)

    def log_totals(self) -> None:
        """Note the counts of the refusals that were too many for the journal."""
        for sender, count in self.refusals.items():
            if count > LOGGED_PER_SENDER:
                self._note("bad-message", f"refused {count} messages in all from {sender}")

    def receive(self, peer: bytes, owner: str | None, frame: bytes) -> None:
        """Act on any frame. `owner` is the unit whose key a new peer holds, if keys are in use."""
        session = self.by_peer.get(peer)
        if session is None:
            self._greet(peer, owner, frame)
        elif session.state is State.CLOSED:
            unit = self._ids[session.unit]
            self.log_refusal(unit, "a message from an incarnation that has ended")
            self._send(peer, session.last_frame)
        else:
            try:
                self._accept(session, decode(frame, MAX_AGENT_FRAME))
            except PeerError as error:
                self._refuse(session, str(error), prefix="it sent a bad message: ")

    def _accept(self, session: Session, message: Message) -> None:
        state = after(session.state, Role.AGENT, message.kind, me=Role.SERVER)
        if isinstance(message, Input):
            self._check_input(session, message)
            session.answer = numbers(message)
        elif isinstance(message, Verdict):
            if (message.status == "certified") == (message.capacity is None):
                raise PeerError("a verdict has a capacity if it is certified, and only then")
            session.answer = message
        elif message != session.hello:
            raise PeerError("a second hello differs from the first")
        session.state = state
        session.unread_probes = session.quiet_rounds = 0
        if isinstance(message, Hello):
            self.send(session, Wait())
        contender = self.contenders.get(session.unit)
        if contender is not None and contender is not session:
            self._refuse(contender, f"unit {self._ids[session.unit]} already has a live agent")

    def _check_input(self, session: Session, message: Input) -> None:
        inputs, peers = self._inputs[session.unit], session.peer_count
        if message.step != session.step:
            raise PeerError(f"an input for step {message.step} came in step {session.step}")
        if len(message.u) != inputs:
            raise PeerError(f"u has {len(message.u)} entries, not {inputs}")
        _, expected_lengths = layouts((0, inputs, 0), peers)
        if lengths(message) != expected_lengths:
            raise PeerError(f"correction and said do not fit a unit with {peers} channels")
        if error := self.range_error(session, numbers(message)):
            raise PeerError(error)

    def range_error(self, session: Session, answer: Sequence[float]) -> str | None:
        """Return what is out of range in the numbers of an input, if anything is."""
        u = answer
        if session.sharing:  # a DGU, which has one input
            u, correction = answer[:1], answer[1]
            if not abs(correction) <= session.sharing.bound:
                return f"the correction is beyond its bound of {session.sharing.bound:g} V"
            if not math.hypot(*answer) < NO_LIMIT:
                return f"a message to a peer holds a number beyond {NO_LIMIT:g}"
        if self._low <= min(u) and max(u) <= self._high:
            return None
        return f"u is outside [{self._low:g}, {self._high:g}]"

    def _read_hello(self, peer: bytes, owner: str | None, frame: bytes) -> Hello:
        hello = decode(frame, MAX_AGENT_FRAME)
        if not isinstance(hello, Hello):
            raise PeerError(f"{hello.kind} came before hello; has the plant server been restarted?")
        if owner not in (None, hello.unit):
            raise PeerError(f"the key is that of unit {owner}, not of unit {hello.unit}")
        if hello.unit not in self._index:
            raise PeerError(f"there is no unit {hello.unit}")
        _, random_part = split_routing_id(peer)
        if len(random_part) < ROUTING_ID_BYTES:
            raise PeerError(f"the routing id must be {ROUTING_ID_BYTES} random bytes or more")
        if self._index[hello.unit] in self.contenders:
            raise PeerError(f"unit {hello.unit} already has a live agent")
        return hello

    def _greet(self, peer: bytes, owner: str | None, frame: bytes) -> None:
        try:
            hello = self._read_hello(peer, owner, frame)
        except PeerError as error:
            self.log_refusal(owner, str(error))
            self._send(peer, encode(Refusal(reason=printable(str(error)))))
            return
        session = self.by_peer[peer] = Session(peer, self._index[hello.unit], hello)
        holder = self.holders.get(session.unit)
        if holder is None:
            self._welcome(session)
        else:
            self.contenders[session.unit] = session
            holder.due_probes = 1  # its process may only just have ended
            self.probe(holder)

    def _welcome(self, session: Session) -> None:
        self.holders[session.unit] = session
        revision = REVISION if session.revision > 1 else None
        self.send(session, Welcome(version=VERSION, run=self._run, revision=revision))
