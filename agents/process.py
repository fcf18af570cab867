"""An agent as a process: its socket, its capture and its deadlines."""

import json
import signal
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from agents.design.overrides import DesignOverride
from agents.design.synthesis import synthesise
from agents.endpoint import ControllerFailure, Endpoint
from agents.folder import CAPTURE, LOG, Folder
from protocol.capture import Capture
from protocol.codec import decode
from protocol.errors import PeerError, SetupError, UnknownHost
from protocol.keys import AgentKey
from protocol.messages import Dismissal, Message, Refusal, Stop, Welcome
from protocol.states import State
from protocol.transport import Dealer, connect
from protocol.zmtp import DirectDealer

_POLL_SECONDS = 0.25
_HELLO_AGAIN_SECONDS = 2.0
# Messages in a row that need no answer are a flood beyond so many, and so many more each second.
_FLOOD_BURST = 5000
_FLOOD_RATE = 50
_MOST_DISMISSALS_IN_A_ROW = 20  # each within a second of hello
_signalled: list[str] = []  # the reason to end, once a signal has come


class AgentError(Exception):
    """The agent gives up; the message says why."""


def end_on_signals(reason: str) -> None:
    """Make SIGTERM and SIGINT end the agent between two frames, so that no record is torn."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: _signalled.append(reason))


def _earlier_run(path: Path) -> str | None:
    """Return the id of the run of which this folder already holds results, if any."""
    if (path / LOG).exists():
        with (path / LOG).open("rb") as file:
            for line in file:
                if b'"event": "welcome"' in line and line.endswith(b"\n"):
                    return str(json.loads(line)["received"]["run"])
    return None


def _end_if_signalled() -> None:
    if _signalled:
        raise AgentError(_signalled[0])


@dataclass
class _AgentProcess:
    """What lasts from one incarnation of an agent to the next."""

    unit: str
    address: str
    key: AgentKey | None
    timeout: float
    echo: Callable[[str], None]
    override: DesignOverride | None
    run: str | None = None
    quick_dismissals: int = 0  # in a row

    def _connect(self) -> Dealer | DirectDealer:
        """Wait as long for the plant server's name to resolve as for the plant server itself."""
        deadline = time.monotonic() + self.timeout
        has_warned = False
        while True:
            _end_if_signalled()
            try:
                return connect(self.address, self.key, _POLL_SECONDS)
            except UnknownHost as error:
                if time.monotonic() > deadline:
                    raise AgentError(f"{error} (tried for {self.timeout:g} s)") from None
                if not has_warned:
                    self.echo(f"{error}; trying again for {self.timeout:g} s")
                    has_warned = True
                time.sleep(2 * _POLL_SECONDS)

    def _check_restart(self, frame: bytes) -> None:
        """Raise AgentError if the frame is a welcome to another run.

        A new plant server takes this agent's repeated hello for its first, and welcomes it.
        """
        with suppress(PeerError):
            message = decode(frame)
            if isinstance(message, Welcome) and self.run not in (None, message.run):
                raise AgentError(
                    f"the plant server has been restarted: run {self.run} is over, and run"
                    f" {message.run} has begun. Start this agent again, with a new folder"
                )

    def _silence_error(self, endpoint: Endpoint) -> AgentError:
        text = f"the plant server at {self.address} has been silent for {self.timeout:g} s"
        if endpoint.run is None and self.run is None:
            text += (
                ": is it running, and does it know this key?" if self.key else ": is it running?"
            )
        return AgentError(text)

    def _check_run(self, endpoint: Endpoint) -> None:
        if self.run not in (None, endpoint.run):
            raise AgentError(
                f"this folder holds the results of run {self.run}, but the plant server is now"
                f" on run {endpoint.run}: use a new folder"
            )
        self.run = endpoint.run

    def _converse(
        self, endpoint: Endpoint, dealer: Dealer | DirectDealer, capture: Capture
    ) -> None:
        """Pass frames between the socket and the endpoint until the conversation is closed."""
        answer: bytes | None = endpoint.hello()
        silent_seconds = 0.0  # counted in polls, so time spent frozen is not held against the peer
        unanswered = 0  # messages in a row
        unanswered_since = 0.0
        while endpoint.state is not State.CLOSED:
            if answer is not None:
                capture.sending(answer)
                dealer.send(answer)
            _end_if_signalled()
            frame = dealer.receive()
            if frame is None:
                capture.flush()
                silent_seconds += _POLL_SECONDS
                if silent_seconds >= self.timeout:
                    raise self._silence_error(endpoint)
                answer = endpoint.hello() if silent_seconds % _HELLO_AGAIN_SECONDS == 0 else None
                continue
            silent_seconds = 0.0
            capture.received(frame)
            try:
                answer = endpoint.receive(frame)
            except PeerError:
                self._check_restart(frame)
                raise
            unanswered = 0 if answer else unanswered + 1
            if unanswered == 1:
                unanswered_since = time.monotonic()
            elif unanswered > _FLOOD_BURST:
                seconds = time.monotonic() - unanswered_since
                if unanswered > _FLOOD_BURST + _FLOOD_RATE * seconds:
                    raise PeerError("a flood of messages that ask for nothing")
            if endpoint.state is State.PARKED:
                self._check_run(endpoint)

    def incarnation(self, folder: Folder, capture: Capture) -> Message | None:
        """Run one conversation with the plant server, and return the message that ended it."""
        endpoint = Endpoint(self.unit, folder, synthesise, self.override)
        with closing(self._connect()) as dealer:
            began = time.monotonic()
            self._converse(endpoint, dealer, capture)
            was_quick = time.monotonic() - began < 1
        self.quick_dismissals = self.quick_dismissals + 1 if was_quick else 0
        capture.flush()
        return endpoint.ending

    def serve(self, folder: Folder, capture: Capture) -> str:
        """Run one incarnation after another until the run stops, and return its status."""
        while self.quick_dismissals < _MOST_DISMISSALS_IN_A_ROW:
            ending = self.incarnation(folder, capture)
            if isinstance(ending, Stop):
                return ending.status
            if isinstance(ending, Refusal):
                raise AgentError(f"the plant server refused this agent: {ending.reason}")
            assert isinstance(ending, Dismissal)
        raise AgentError("the plant server keeps dismissing this agent")


def serve(
    unit: str,
    address: str,
    out: Path,
    key: AgentKey | None = None,
    timeout: float = 60.0,
    echo: Callable[[str], None] = lambda text: None,
    override: DesignOverride | None = None,
) -> bool:
    """Be the agent of `unit` until the run stops, and return whether it completed.

    `out` is the agent's folder, and `echo` is called with each sentence of its log. Raises
    AgentError if the agent gives up, as it does when the plant server is silent for `timeout`
    seconds. `override` may give it a controller of its owner's.
    """
    process = _AgentProcess(unit, address, key, timeout, echo, override)
    try:
        out.mkdir(parents=True, exist_ok=True)
        with closing(Capture(out / CAPTURE)) as capture:
            process.run = _earlier_run(out)

            def before_logging(text: str) -> None:
                capture.flush()  # so that a kill cannot leave the log ahead of the capture
                echo(text)

            folder = Folder(out, unit, before_logging)
            try:
                status = process.serve(folder, capture)
            except PeerError as error:
                folder.log("refused", f"refused a message from the plant server: {error}")
                raise AgentError(f"the plant server broke the protocol: {error}") from None
            except ControllerFailure as error:
                text = f"its controller failed: {error}; {out / LOG} has the traceback"
                raise AgentError(text) from None
            except (AgentError, SetupError) as error:
                folder.log("error", str(error))
                raise
            folder.log("exit", f"agent {unit} is done")
    except BlockingIOError:
        raise AgentError(f"refused: another agent is running in {out}") from None
    except OSError as error:
        raise AgentError(f"cannot write to {out}: {error.strerror}") from None
    return status == "completed"
