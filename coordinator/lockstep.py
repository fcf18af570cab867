"""A run from its first design to its summary. It is the same loop on and off the wire.

Before each sample the loop acts on the scenario's events, and on agents that left or came back.
The sample itself is in closed_loop.py.
"""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Protocol

from coordinator.closed_loop import ClosedLoop
from coordinator.communication.control_link import ControlLink
from coordinator.communication.network import CommunicationNetwork, make_communication
from coordinator.fleet import Aborted, Fleet, Halt
from coordinator.membership import Membership
from coordinator.plant.base import Plant, PlantFailure
from coordinator.plug_and_play import apply_switch
from coordinator.recording.recorder import SUMMARY, Recorder, write_json
from coordinator.recording.summary import summarise
from gridmodels.arrays import Array
from scenarios.errors import ScenarioError
from scenarios.events import SETTINGS
from scenarios.moments import moment
from scenarios.schema import Event, Scenario

_PROGRESS_SECONDS = 0.1  # between two reports of progress
_LATE_WAKE_UP = 0.005  # s; a paced run makes up for no more lost time than this


class StopAt(NamedTuple):
    """An order to abort the run, for this reason, once it has made this many samples."""

    steps: int
    reason: str


@dataclass(frozen=True)
class RunOptions:
    """How a run is carried out. None of it changes the trajectory."""

    pace: float | None = None  # the most samples a second
    require_all: bool = False  # whether to abort if some agent does not come at the start
    halt: Halt = field(default_factory=Halt)
    progress: Callable[[int], None] = lambda steps: None
    cut: StopAt | None = None
    allow_uncertified: bool = False  # whether the user's own gains may run with no certificate


class RunEnding(NamedTuple):
    """A run's summary, and the error if its folder could not be written."""

    summary: dict[str, Any]
    write_error: OSError | None


class Parts(NamedTuple):
    """The parts of a run, as a segment runner needs them."""

    plant: Plant
    channel: ControlLink
    communication: CommunicationNetwork | None
    members: Membership
    recorder: Recorder
    extras: dict[str, Array]  # the signals that are recorded after x, u and v; changed in place


class SegmentRunner(Protocol):
    """A quicker way through samples in which no event falls."""

    def __call__(self, step: int, stop: int, look: Callable[[], bool]) -> int:
        """Take and record some samples from `step` to before `stop`, and return how many.

        The plant has been measured for the first, and the caller advances it after the last.
        `look` is to be called now and then, and the runner ends soon after it returns True.
        """

    def finish(self) -> None:
        """Close the runner at the end of the run."""


def _describe_setting(scenario: Scenario, event: Event, at_load_bus: bool) -> str:
    """Return the journal's sentence for an event that changes a setting."""
    setting = event.kind.replace("-", " ")
    node = "bus" if at_load_bus else "unit"
    how = f"ramps over {event.ramp:g} s" if event.ramp else "set"
    symbol = SETTINGS[event.kind].symbol.replace("Ω", "Ohm")  # for any terminal
    value = ", ".join(f"{number:g}" for number in event.vector) or "open"
    if len(event.vector) > 1:
        value = f"[{value}]"
    if event.vector and scenario.dgu:
        value += f" {symbol}"
    text = f"{setting} of {node} {scenario.label(event.unit or '')} {how} to {value}"
    return f"{text}, unmeasured" if event.measured is False else text


class LockStep:
    """One run, in which the plant advances only when every agent has answered or is lost."""

    def __init__(
        self, plant: Plant, fleet: Fleet, recorder: Recorder, run_options: RunOptions
    ) -> None:
        self._plant = plant
        self._fleet = fleet
        self._recorder = recorder
        self._options = run_options
        link = ControlLink(plant)
        self._communication = make_communication(plant)
        self._members = Membership(plant, link, fleet, recorder, run_options.allow_uncertified)
        self._loop = ClosedLoop(plant, link, self._ask_agents, self._record, self._communication)

        extras = plant.signals() | link.signals()
        if self._communication:
            extras |= self._communication.signals()
        self._extra_signals = list(extras.values())
        self._states = plant.z[: plant.layout.states]

        self._setting_changes = iter(plant.timeline.changes_by_event)
        self._started_at: float | None = None
        self._progress_shown_at = 0.0
        self.segment_runner: SegmentRunner | None = None
        self.parts = Parts(plant, link, self._communication, self._members, recorder, extras)

    def run(self, **header: Any) -> RunEnding:
        """Run to the end or to an abort, stop the agents, and write the summary.

        The keyword arguments go into the trajectory's header.
        """
        recorder = self._recorder
        reason: str | None = "the plant server failed"
        write_error = None
        try:
            self._record_run(header)
            reason = None
        except (Aborted, ScenarioError) as error:
            reason = str(error)
        except OSError as error:
            write_error = error
            reason = self._cannot_write(error)
        finally:
            seconds = time.perf_counter() - self._started_at if self._started_at else 0.0
            with suppress(OSError):
                self._fleet.stop("aborted" if reason else "completed")
        summary = summarise(self._plant.scenario, recorder.entries, recorder.step, seconds, reason)
        try:
            write_json(recorder.folder / SUMMARY, summary)
        except OSError as error:
            summary |= {"status": "aborted", "reason": reason or self._cannot_write(error)}
            write_error = write_error or error
        return RunEnding(summary, write_error)

    def _cannot_write(self, error: OSError) -> str:
        return f"cannot write to {self._recorder.folder}: {error.strerror}"

    def _record_run(self, header: dict[str, Any]) -> None:
        layout = self._plant.layout
        widths = {"x": layout.states, "u": layout.inputs, "v": layout.outputs}
        widths |= {name: len(signal) for name, signal in self.parts.extras.items()}
        self._recorder.begin(widths, **header, **asdict(self._plant.scenario.modelling))
        self._members.begin(self._options.require_all)
        try:
            self._take_samples()
        finally:
            self._recorder.flush()
            if self.segment_runner:
                self.segment_runner.finish()

    def _take_samples(self) -> None:
        plant = self._plant
        recorder = self._recorder
        options = self._options
        events = deque(plant.scenario.event)
        steps = plant.scenario.steps
        end = min(steps, options.cut.steps) if options.cut else steps
        options.progress(0)
        due = self._progress_shown_at = self._started_at = time.perf_counter()
        while (step := recorder.step) < steps:
            options.halt.check()
            if options.cut and step == end:
                raise Aborted(options.cut.reason)
            while events and events[0].step == step:
                self._act_on(events.popleft())
            self._members.update()
            if not (self.segment_runner and self._run_segment(self.segment_runner, events, end)):
                self._loop.sample(step)
            if failure := plant.failure():
                self._abort(failure)
            self._poll()
            if options.pace:
                due = self._wait_until(due + 1 / options.pace)

    def _act_on(self, event: Event) -> None:
        if event.kind not in SETTINGS:
            apply_switch(self._members, event)
            return
        for change in next(self._setting_changes):
            self._plant.follow(change)
        at_load_bus = self._plant.wiring.index[event.unit or ""] >= len(self._members.ids)
        text = _describe_setting(self._plant.scenario, event, at_load_bus)
        value = list(event.value) if isinstance(event.value, tuple) else event.value
        self._members.note(event.kind, text, unit=event.unit, value=value)

    def _run_segment(self, runner: SegmentRunner, events: deque[Event], end: int) -> bool:
        """Offer the samples before the next event to the runner. Return whether it took any."""
        stop = min(events[0].step or 0, end) if events else end
        self._plant.measure()  # which brings its equations up to date
        if not runner(self._recorder.step, stop, self._poll):
            return False
        self._plant.advance()
        return True

    def _ask_agents(self, step: int, x: Array, v: Array, command: Array) -> None:
        if losses := self._fleet.exchange(step, x, v, command, self._communication):
            for i in sorted(losses):
                self._members.lose(i, losses[i].reason, "step")
        if not self._members.served:
            raise Aborted(f"no unit has an agent left at {moment(self._plant.scenario, step)}")

    def _record(self, v: Array) -> None:
        self._recorder.write(self._states, self._plant.u, v, *self._extra_signals)

    def _abort(self, failure: PlantFailure) -> None:
        node = self._plant.wiring.nodes[failure.node]
        self._recorder.note("failure", failure.text, failure={"kind": failure.kind, "node": node})
        raise Aborted(f"at {moment(self._plant.scenario, self._recorder.step)}, {failure.text}")

    def _poll(self) -> bool:
        """Report the progress if that is due, and return whether the run is to halt."""
        now = time.perf_counter()
        if now - self._progress_shown_at > _PROGRESS_SECONDS:
            self._recorder.flush()
            self._options.progress(self._recorder.step)
            self._progress_shown_at = now
        return self._options.halt.reason is not None

    def _wait_until(self, due: float) -> float:
        """Wait for that time, and return it. After a stall it is later, so no burst follows."""
        self._recorder.flush()
        now = time.perf_counter()
        due = max(due, now - _LATE_WAKE_UP)
        self._fleet.idle(due - now)
        return due
