"""Checks that an agent's log and capture are whole, in order, and in agreement.

The capture has every frame on the wire. The log has the messages between samples, and a summary of
a sample now and then. What the messages hold is checked in contents.py.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from agents.folder import CAPTURE, LOG, PYTHON, checksum
from agents.log_text import is_routine, summary_period
from passigrid.results.audit.contents import ContentsCheck
from passigrid.results.audit.expected import ExpectedValues
from passigrid.results.audit.findings import AgentFindings
from protocol import capture
from protocol.codec import Template, decode, validate
from protocol.errors import LocalError, PeerError
from protocol.messages import Hello, Input, Message, Step, Welcome, layouts, numbers
from protocol.states import Role, State, after

_NOTES = ("started", "design", "refused", "error", "exit")  # events in a log that are no messages
_LAST_MESSAGES = ("stop", "dismissal", "refusal")  # of a conversation
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, RecursionError, PeerError)

Incarnation = list[Message]  # the messages of one agent process, from its hello on


class _LoggedSample(NamedTuple):
    step: int
    measurement: tuple[float, ...]
    command: tuple[float, ...]


@dataclass
class _Log:
    incarnations: list[Incarnation] = field(default_factory=list)
    samples: list[_LoggedSample] = field(default_factory=list)
    exited: bool = False  # whether the last agent to be briefed logged its exit


@dataclass
class _CaptureRecords:
    incarnations: list[Incarnation] = field(default_factory=list)  # without routine messages
    answered: list[range] = field(default_factory=list)  # the samples that have an input
    state: State = State.NEW
    due: int = -1  # the sample that was last asked for
    is_foreign: bool = False  # whether this incarnation is of another unit or another run

    def begins_incarnation(self, hello: Hello) -> bool:
        """An agent may repeat its hello, which begins nothing."""
        return not self.incarnations or self.incarnations[-1][:1] != [hello]


class RecordsCheck:
    """The audit of unit i's folder. `examine` fills `findings`."""

    def __init__(self, expected: ExpectedValues, i: int) -> None:
        record = expected.record
        self._expected = expected
        self._record = record
        self._i = i
        self._unit = record.ids[i]
        self.findings = AgentFindings(self._unit, record.scenario.label)
        self._breach = self.findings.breach
        self._contents = ContentsCheck(expected, i, self.findings)
        peers = len(expected.channels.peers[self._unit])
        self._step_layout, self._input_layout = layouts(record.layout.shapes[i], peers)
        self._served = [span for span in expected.journal.served[self._unit] if span]

    def examine(self, on_wire: bool) -> None:
        """Check the log, and the capture if the run was `on_wire`."""
        folder = self._record.agent_folder(self._i)
        needed = [LOG, CAPTURE] if on_wire else [LOG]
        if missing := [name for name in needed if not (folder / name).is_file()]:
            if self._expected.journal.verdicts[self._unit]:
                self._breach(f"it took part, but agents/{self._unit}/{missing[0]} is missing")
            return
        log = self._read_log(folder / LOG)
        if on_wire:
            captured = self._read_capture(folder / CAPTURE)
            self._compare(log.incarnations, captured.incarnations)
            self._check_all_answered(captured.answered)
        else:
            for incarnation in log.incarnations:
                for message in incarnation:
                    self._contents.check_message(message)
            self.findings.steps = sum(map(len, self._served))
        self._contents.conclude()
        self._check_logged_samples(log.samples)
        if self._served and not self.findings.briefings:
            self._breach("its briefing is missing")
        served_to_the_end = self._served and self._served[-1].stop == self._record.steps
        if served_to_the_end and not self._expected.aborted and not log.exited:
            self._breach("its log is cut: it ends before the agent's exit")

    # The log

    def _read_log(self, path: Path) -> _Log:
        log = _Log()
        chain = None  # the checksum of the line before
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    record = json.loads(line)
                    stated = record.pop("checksum")
                    if record["event"] == "started":
                        chain = ""
                        self._check_process(record, number)
                    if chain is None or stated != checksum(chain, record):
                        self._breach(
                            f"line {number} of its log is altered, or one before it is missing"
                        )
                    chain = stated
                    self._enter(log, record)
                except _DAMAGE as error:
                    self._breach(f"line {number} of its log is not a valid record: {error}")
        return log

    def _check_process(self, record: dict[str, Any], number: int) -> None:
        """Check the record with which an agent's process begins its part of the log."""
        self._contents.law.to_the_bit &= record.get("python") == PYTHON
        self._contents.law.revisions.add(record.get("law", 1))
        if record["unit"] != self._unit:
            self._breach(f"line {number} of its log is another agent's")

    def _enter(self, log: _Log, record: dict[str, Any]) -> None:
        event = record["event"]
        if "received" in record or "sent" in record:
            message = validate(record.get("received", record.get("sent")))
            if isinstance(message, Hello) or not log.incarnations:
                log.incarnations.append([])
            log.incarnations[-1].append(message)
        elif event == "summary":
            measurement = tuple(float(n) for key in self._step_layout for n in record[key])
            command = tuple(float(n) for key in self._input_layout for n in record[key])
            log.samples.append(_LoggedSample(int(record["step"]), measurement, command))
        elif event not in _NOTES:
            raise ValueError(f"no agent logs {event!r}")
        if event in ("briefing", "exit"):
            log.exited = event == "exit"

    def _check_logged_samples(self, samples: list[_LoggedSample]) -> None:
        steps = self._record.scenario.steps
        due = {*range(0, steps, summary_period(steps)), steps - 1}
        for step in sorted(due - {sample.step for sample in samples}):
            if any(step in span for span in self._served):
                self._breach(f"its log lacks the summary of step {step}")
        for sample in samples:
            self._contents.check_measurement(sample.step, sample.measurement)
            self._contents.check_command(sample.step, sample.command)

    # The capture

    def _read_capture(self, path: Path) -> _CaptureRecords:
        captured = _CaptureRecords()
        templates = {
            Role.SERVER: Template("step", **self._step_layout),
            Role.AGENT: Template("input", **self._input_layout),
        }
        try:
            for number, (direction, frame) in enumerate(capture.read(path), 1):
                sender = Role.AGENT if direction == capture.SENT else Role.SERVER
                try:
                    if sample := templates[sender].match(frame):  # far quicker than decoding
                        step, values = sample
                        self._follow_sample(captured, sender, step, values)
                    else:
                        self._follow_message(captured, sender, decode(frame), number)
                except (PeerError, LocalError) as error:
                    self._breach(f"frame {number} of its capture is not allowed: {error}")
        except capture.CaptureError as error:
            self._breach(f"its {error}")
        return captured

    def _follow_message(
        self, captured: _CaptureRecords, sender: Role, message: Message, number: int
    ) -> None:
        """Check a message. Raises PeerError or LocalError if the protocol forbids it here."""
        if isinstance(message, Hello) and captured.begins_incarnation(message):
            captured.incarnations.append([])
            captured.state = State.NEW
            captured.is_foreign = message.unit != self._unit
        is_repeated = isinstance(message, Hello) and captured.state is not State.NEW
        state = after(captured.state, sender, message.kind, me=Role.AGENT)
        if isinstance(message, Step | Input):
            self._follow_sample(captured, sender, message.step, numbers(message))
            return
        captured.state = state
        if isinstance(message, Welcome):
            captured.is_foreign |= message.run != self._record.header["run"]
        if captured.is_foreign and message.kind == "briefing":
            self._breach(f"frame {number} of its capture is of another run or another unit")
        if not is_repeated:
            self._contents.check_message(message)
            self._contents.law.hear(message)
            if not is_routine(message):
                captured.incarnations[-1].append(message)

    def _follow_sample(
        self, captured: _CaptureRecords, sender: Role, step: int, values: tuple[float, ...]
    ) -> None:
        if sender is Role.AGENT:
            captured.state = after(captured.state, sender, "input", me=Role.AGENT)
            self._check_input(captured, step, values)
        else:
            captured.state = after(captured.state, sender, "step", me=Role.AGENT)
            captured.due = step
            self._check_step(step, values)

    def _check_step(self, step: int, values: tuple[float, ...]) -> None:
        self.findings.steps += 1
        # An agent is still sent the sample in which it is lost.
        spans = self._expected.journal.served[self._unit]
        if not any(span.start <= step <= span.stop for span in spans):
            self._breach(f"it received step {step}, when it was not this unit's agent")
        elif step == self._record.steps:
            remark = f"step {step} was cut short, and has no row to check it by"
            self.findings.remarks.append(remark)
        self._contents.check_step_frame(step, values)
        n, _, p = self._record.layout.shapes[self._i]
        if len(values) == sum(self._step_layout.values()):
            self._contents.law.step(values[:n], values[n : n + p], values[n + p :])

    def _check_input(self, captured: _CaptureRecords, step: int, values: tuple[float, ...]) -> None:
        answered = captured.answered
        last = answered[-1].stop - 1 if answered else None
        if step != captured.due or (last is not None and step < last):
            self._breach(f"its capture has step {step} out of order")
        if last == step - 1:
            answered[-1] = range(answered[-1].start, step + 1)
        elif last == step:
            self._breach(f"its capture has step {step} twice")
        else:
            answered.append(range(step, step + 1))
        self._contents.check_input_frame(step, values)

    def _check_all_answered(self, answered: list[range]) -> None:
        for span in self._served:
            if not any(span[0] in run and span[-1] in run for run in answered):
                self._breach(f"its capture lacks some of the steps {span[0]} to {span[-1]}")

    def _compare(self, logged: list[Incarnation], captured: list[Incarnation]) -> None:
        """Check that the log and the capture have the same messages.

        A process that is killed between its two writes leaves one file a message ahead. That is
        no excuse for a capture if the log goes on to the end of the conversation.
        """
        by_hello = {messages[0].model_dump_json(): messages for messages in captured}
        for in_log in logged:
            in_capture = by_hello.pop(in_log[0].model_dump_json(), [])
            shorter, longer = sorted((in_log, in_capture), key=len)
            log_is_complete = longer is in_log and longer[-1].kind in _LAST_MESSAGES
            allowed_lead = 0 if log_is_complete else 1
            if shorter != longer[: len(shorter)] or len(longer) - len(shorter) > allowed_lead:
                self._breach("its log and its capture do not tell the same messages")
        if by_hello:
            self._breach("its log lacks an incarnation that its capture has")
