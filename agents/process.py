"""An agent as a process: its socket, its capture and its deadlines."""

import json
import signal
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from agents.design.synthesis import synthesise
from agents.endpoint import Endpoint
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
_BURST, _RATE = 5000, 50  # messages in a row that need no answer: at once, and more each second
_MOST_DISMISSALS_IN_A_ROW = 20  # each within a second of hello
_signalled: list[str] = []


class AgentError(Exception):
    """The agent gives up; the message says why."""


def end_on_signals(reason: str) -> None:
    """Make SIGTERM and SIGINT end the agent between two frames, so that no record is torn."""
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: _signalled.append(reason))


def _earlier_run(path: Path) -> str | None:
    """The run that this folder already holds results of."""
    if (path / LOG).exists():
        with (path / LOG).open("rb") as file:
            for line in file:
                if b'"event": "welcome"' in line and line.endswith(b"\n"):
                    return str(json.loads(line)["received"]["run"])
    return None


@dataclass
class _Process:
    unit: str
    address: str
    key: AgentKey | None
    timeout: float
    echo: Callable[[str], None]
    run: str | None = None
    dismissals: int = 0

    def _dial(self) -> Dealer | DirectDealer:
        """Waits for the plant server's name to resolve, as for the plant server itself."""
        deadline, said = time.monotonic() + self.timeout, False
        while not _signalled:
            try:
                return connect(self.address, self.key, _POLL_SECONDS)
            except UnknownHost as error:
                if time.monotonic() > deadline:
                    raise AgentError(f"{error} (tried for {self.timeout:g} s)") from None
                if not said:
                    self.echo(f"{error}; trying again for {self.timeout:g} s")
                said = True
                time.sleep(2 * _POLL_SECONDS)
        raise AgentError(_signalled[0])

    def _check_restart(self, frame: bytes) -> None:
        """A new plant server takes this agent's repeated hello for its first, and welcomes it."""
        with suppress(PeerError):
            if isinstance(news := decode(frame), Welcome) and self.run not in (None, news.run):
                raise AgentError(
                    f"the plant server has been restarted: run {self.run} is over, and run"
                    f" {news.run} has begun. Start this agent again, with a new folder"
                )

    def _silence(self, endpoint: Endpoint) -> AgentError:
        text = f"the plant server at {self.address} has been silent for {self.timeout:g} s"
        if endpoint.run is None and self.run is None:
            text += ": is it running" + (", and does it know this key?" if self.key else "?")
        return AgentError(text)

    def _check_run(self, endpoint: Endpoint) -> None:
        if self.run not in (None, endpoint.run):
            raise AgentError(
                f"this folder holds the results of run {self.run}, but the plant server is now"
                f" on run {endpoint.run}: use a new folder"
            )
        self.run = endpoint.run

    def incarnation(self, folder: Folder, capture: Capture) -> Message | None:
        """Converse until told to end, and return that message."""
        endpoint = Endpoint(self.unit, folder, synthesise)
        with closing(self._dial()) as dealer:
            answer: bytes | None = endpoint.hello()
            silent, unasked = 0.0, 0
            born = asked = time.monotonic()
            while endpoint.state is not State.CLOSED:
                if answer is not None:
                    capture.sending(answer)
                    dealer.send(answer)
                if _signalled:
                    raise AgentError(_signalled[0])
                frame = dealer.receive()
                if frame is None:
                    # Counted in polls, so that time spent frozen is not held against the peer.
                    capture.flush()
                    silent += _POLL_SECONDS
                    if silent >= self.timeout:
                        raise self._silence(endpoint)
                    answer = endpoint.hello() if silent % _HELLO_AGAIN_SECONDS == 0 else None
                    continue
                silent = 0.0
                capture.received(frame)
                try:
                    answer = endpoint.receive(frame)
                except PeerError:
                    self._check_restart(frame)
                    raise
                unasked = 0 if answer else unasked + 1
                if unasked == 1:
                    asked = time.monotonic()
                elif unasked > _BURST and unasked - _BURST > _RATE * (time.monotonic() - asked):
                    raise PeerError("a flood of messages that ask for nothing")
                if endpoint.state is State.PARKED:
                    self._check_run(endpoint)
            self.dismissals = self.dismissals + 1 if time.monotonic() - born < 1 else 0
        capture.flush()
        return endpoint.ending

    def serve(self, folder: Folder, capture: Capture) -> str:
        """The status of the run, once it has stopped."""
        while self.dismissals < _MOST_DISMISSALS_IN_A_ROW:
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
) -> bool:
    """Act for `unit` until told to stop, and say whether the run completed. Raises AgentError."""
    process = _Process(unit, address, key, timeout, echo)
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
            except (AgentError, SetupError) as error:
                folder.log("error", str(error))
                raise
            folder.log("exit", f"agent {unit} is done")
    except BlockingIOError:
        raise AgentError(f"refused: another agent is running in {out}") from None
    except OSError as error:
        raise AgentError(f"cannot write to {out}: {error.strerror}") from None
    return status == "completed"
