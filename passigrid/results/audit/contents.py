"""Checks that what an agent received is its unit's own, and that what it sent hides no gain."""

from collections.abc import Iterator, Sequence
from typing import Any

from agents.control.kinds import proof_of
from agents.control.pi import CascadedPi
from agents.controller import Controller
from agents.folder import CONTROLLER
from passigrid.results.audit.briefings import BriefingCheck, is_near
from passigrid.results.audit.control_law import ControlLawCheck
from passigrid.results.audit.expected import ExpectedSample, ExpectedValues
from passigrid.results.audit.findings import AgentFindings
from passigrid.results.audit.targets import Conditions
from protocol.messages import (
    Briefing,
    Decision,
    Message,
    Neighbour,
    Proposal,
    Setpoint,
    Start,
    Target,
    Verdict,
)
from scenarios.grid.models import converter

_CACHED_SAMPLES = 1024  # that are read at once, when a capture is followed sample by sample


def _numbers_in(content: Any) -> Iterator[float]:
    if isinstance(content, float):
        yield content
    elif isinstance(content, dict | list):
        for part in content.values() if isinstance(content, dict) else content:
            yield from _numbers_in(part)


def _secret_numbers(controller: Controller) -> set[float]:
    """Return the numbers of a controller that no message may hold, without trivial ones."""
    content = controller.to_json()
    if proof := proof_of(controller):  # the rest of its certificate may be public
        content = {name: proof.to_json()[name] for name in ("K", "P", "Gamma")}
    elif isinstance(controller, CascadedPi):  # the plant server has its gains
        content = {}
    return set(_numbers_in(content)) - {0.0, 1.0, -1.0}


class ContentsCheck:
    """Is given unit i's messages in their order, and adds what it finds to `findings`."""

    def __init__(self, expected: ExpectedValues, i: int, findings: AgentFindings) -> None:
        self._expected = expected
        self._i = i
        self._findings = findings
        self._breach = findings.breach
        self._briefings = BriefingCheck(expected, i, findings)
        self._first_cached = 0
        self._cached: list[ExpectedSample] = []

        self._briefed_neighbours: list[Neighbour] | None = None  # until a Start gives their sample
        self._verdict: Verdict | None = None  # until the plant server has acted on it
        self._target: Target | None = None  # the latest that the agent received
        self._target_checked_for: Conditions | None = None
        self._designs = 0
        self._had_a_controller = False
        self._first_departure: int | None = None  # the first sample whose input is not the law's

        saved = expected.record.controllers.get(i)
        self.law = ControlLawCheck.of_folder(expected.record.agent_folder(i), saved)
        self._secrets = _secret_numbers(saved.controller) if saved else set()

    def _sample(self, step: int, read_ahead: int = 1) -> ExpectedSample | None:
        """Return the unit's part of a sample. That in which a run was cut short has no row."""
        record = self._expected.record
        if step >= record.steps:
            if step > record.steps or not self._expected.aborted:
                self._breach(f"a record is of step {step}, which the run never reached")
            return None
        if not 0 <= step - self._first_cached < len(self._cached):
            stop = step + min(read_ahead, record.chunk_steps)
            self._first_cached = step
            self._cached = self._expected.samples(self._i, step, stop)
        return self._cached[step - self._first_cached]

    def _check_secrets(self, numbers: Sequence[float], message: str) -> None:
        if not self._secrets.isdisjoint(numbers):
            self._breach(f"its {message} holds an entry of its K, P or Gamma")

    # The messages between samples

    def check_message(self, message: Message) -> None:
        """Check any message but a sample's `step` and `input`."""
        if isinstance(message, Briefing):
            self._briefings.check(message)
            self.law.require_runnable(message)
            self._briefed_neighbours = message.neighbours
            self._check_target(message.target, [], "its briefing")
        elif isinstance(message, Verdict):
            self._check_verdict(message)
        elif isinstance(message, Proposal):
            if message.step < self._expected.record.steps:
                name = f"the proposal of step {message.step}"
                self._briefings.check_links(message.neighbours, message.step, name)
            self._briefings.check_neighbours(message.neighbours)
        elif isinstance(message, Start):
            self._check_start(message)
        elif isinstance(message, Setpoint):
            sample = self._sample(message.step)
            name = f"the set-point of step {message.step}"
            self._check_target(message.target, [sample] if sample else [], name)
        if isinstance(message, Start | Decision):
            self._check_verdict_was_journalled()

    def _check_verdict(self, verdict: Verdict) -> None:
        self._findings.verdicts += 1
        self._verdict = verdict
        self._had_a_controller |= verdict.status != "infeasible"
        if verdict.status == "certified" and not verdict.reused:
            self._designs += 1
        numbers = [value for value in dict(verdict).values() if isinstance(value, float)]
        self._check_secrets(numbers, "verdict")

    def _check_verdict_was_journalled(self) -> None:
        if self._verdict is None:
            return
        sent = self._verdict.model_dump(exclude={"kind"}, exclude_none=True)
        self._verdict = None
        journalled = self._expected.journal.verdicts[self._findings.unit]
        if not any(sent.items() <= verdict.items() for verdict in journalled):
            self._breach("a verdict differs from the one that the plant server recorded")

    def _check_target(self, target: Target, samples: list[ExpectedSample], message: str) -> None:
        """Keep the agent's new target. It must be that of one of the samples, if there are any."""
        self._target = target
        self._target_checked_for = None
        if samples and not any(self._is_own(target, sample) for sample in samples):
            self._breach(f"{message} is not its own")

    def _is_own(self, target: Target, sample: ExpectedSample) -> bool:
        return self._expected.targets.follows_from(self._i, target, sample.conditions)

    def _check_start(self, start: Start) -> None:
        self._had_a_controller = True
        step = start.step
        name = f"the start of step {step}"
        if self._briefed_neighbours is not None:
            self._briefings.check_links(self._briefed_neighbours, step, "its briefing")
            self._briefed_neighbours = None
        previous = self._sample(step - 1) if step else self._expected.before_start(self._i)
        current = self._sample(step)
        if current is None or previous is None:
            self._check_target(start.target, [], name)
            return
        # The first agents take over before the events of sample 0.
        samples = [current, previous] if step == 0 else [current]
        self._check_target(start.target, samples, name)
        inputs = [previous.applied, [0.0] * len(previous.applied)]
        if self._expected.scenario.dgu:
            inputs.append([self._idle_duty(step, V=start.x[0])])
        has_own_state = any(is_near(start.x, sample.x) for sample in samples)
        has_own_input = not start.u or any(is_near(start.u, u) for u in inputs)
        if not (has_own_state and has_own_input):
            self._breach(f"{name} has a state or an input that is not its own")

    def _idle_duty(self, step: int, V: float) -> float:
        """Return the duty cycle at which no current starts to flow. A soft start begins there."""
        dgu = self._expected.scenario.dgu[self._i]
        source = float(self._expected.record.timeline.sources(step)[self._i])
        _, duty = converter(dgu, real=True, source=source).equilibrium(V, 0.0)
        low, high = dgu.duty_limits or (0.0, 1.0)
        return min(max(float(duty), low), high)

    # The samples

    def check_measurement(self, step: int, numbers: tuple[float, ...]) -> None:
        """Check a sample's x and v, followed by what the agent received on its channels."""
        sample = self._sample(step)
        if sample is None:
            return
        size = len(sample.measured)
        if numbers[:size] != sample.measured:
            self._breach(f"the x and v of step {step} are not this unit's own")
        if numbers[size:] != self._expected.channels.sample(self._i, step).received:
            self._breach(f"in step {step} it was told more, or other, than its channels carried")

    def check_command(self, step: int, numbers: tuple[float, ...]) -> None:
        """Check a sample's u, followed by the agent's correction and what it sent to its peers."""
        sample = self._sample(step)
        if sample is None or not sample.command:
            return
        if numbers != sample.command + self._expected.channels.sample(self._i, step).answer:
            self._breach(f"its input of step {step} is not the one that the plant server took")

    def check_step_frame(self, step: int, numbers: tuple[float, ...]) -> None:
        """Check a measurement that crossed the wire, and that the agent had its set-point."""
        sample = self._sample(step, _CACHED_SAMPLES)
        self.check_measurement(step, numbers)
        if sample and sample.conditions != self._target_checked_for:
            self._target_checked_for = sample.conditions
            if not (self._target and self._is_own(self._target, sample)):
                self._breach(f"the record of the set-point for step {step} is missing")

    def check_input_frame(self, step: int, numbers: tuple[float, ...]) -> None:
        """Check a command that crossed the wire. One that the law gives can hide nothing."""
        self.check_command(step, numbers)
        self._had_a_controller = True
        if not self.law.gives(numbers):
            if self._first_departure is None:
                self._first_departure = step
            self._check_secrets(numbers, f"input of step {step}")

    def conclude(self) -> None:
        """Report an input that departs from the law, or else why the law could not be followed."""
        step = self._first_departure
        unchecked = self._findings.unchecked
        if self._had_a_controller and not self.law.known:
            unchecked.append(f"its {CONTROLLER} is missing, so its inputs cannot be worked out")
        elif self.law.cannot_run:
            unchecked.append(f"{self.law.cannot_run}, so its inputs cannot be worked out")
        elif step is not None and len(self.law.known) < self._designs:
            unchecked.append(
                f"its folder lacks one of its gains, so its input of step {step} cannot be worked"
                " out, and perhaps later ones"
            )
        elif step is not None:
            self._breach(f"its input of step {step} is not what its controller gives")
