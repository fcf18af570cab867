"""Lets a run in process repeat an earlier run, and compares the two.

A replay takes from the run's folder whatever the scenario does not fix: the controllers, the losses
and returns of agents, and where the run ended. The promise is that it equals the run bit for bit on
the version that made the run, and to within 1e-4 of each signal's size on a later one.
"""

from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agents.agent import kept
from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import Outcome
from agents.control.linear import LinearController
from agents.control.recorded import Answer, RecordedInputs
from agents.controller import Controller
from agents.design.overrides import OwnController, OwnGain
from coordinator.fleet import Loss
from coordinator.lockstep import StopAt
from coordinator.plant.factory import make_plant
from coordinator.recording.history import installs_controller
from gridmodels.arrays import Array
from passigrid.analysis.unit_designs import design_one
from passigrid.results.record import Record, Signals
from protocol.messages import PEER_MESSAGE_SIZE, SENT_KEY, Briefing, Verdict
from scenarios.design_rules import is_exact
from scenarios.events import effect_of
from scenarios.moments import moment

_TOLERANCE = 1e-4  # of a signal's size, which is its largest magnitude in the run
_ROUNDING = 1e-9  # of the largest signal; a signal that stays at zero is only rounding error
_ROWS_AT_ONCE = 1024


class _RecordedAnswer(NamedTuple):
    verdict: Verdict
    controller: Controller | None  # that the agent then installed, if it did and that is known
    enacted: bool  # false if the change was refused, so that the gain was never used


def _verdict(journalled: dict[str, Any]) -> Verdict:
    keys = journalled.keys() & Verdict.model_fields
    return Verdict.model_validate({key: journalled[key] for key in keys})


class _RecordedAnswers:
    """Reads one unit's answers from a run's trajectory, a piece at a time."""

    def __init__(self, record: Record, i: int) -> None:
        self._record, self._i = record, i
        ends = make_plant(record.scenario).channels.ends[i]
        self._messages = slice(PEER_MESSAGE_SIZE * ends.start, PEER_MESSAGE_SIZE * ends.stop)
        self._first = 0
        self._signals = record.read(0, 0)

    def __call__(self, step: int) -> Answer:
        record = self._record
        step = min(step, record.steps - 1)  # a run may have ended in the middle of a sample
        if not 0 <= step - self._first < len(self._signals["u"]):
            self._first, self._signals = step, record.read(step, step + _ROWS_AT_ONCE)
        row = {name: signal[step - self._first] for name, signal in self._signals.items()}
        u = row.get("command", row["u"])[record.layout.u[self._i]].tolist()
        if SENT_KEY not in row:
            return Answer(u, 0.0, [])
        return Answer(u, float(row["correction"][self._i]), row[SENT_KEY][self._messages].tolist())


class RecordedGains:
    """Answers each briefing and proposal as the run's agent did, so that no search is needed.

    A refusal is repeated as it stands. A certified controller must pass today's check, with its
    saved certificate if that fits, or else with a new one. A unit whose controller is not at hand,
    or fails, plays its recorded inputs and is uncertified. With no record, there are no answers.
    """

    def __init__(self, record: Record | None = None, given: Collection[str] = ()) -> None:
        """`given` are the units whose owners' gains the run has kept beside the agents' folders."""
        self.designed_again: set[str] = set()  # units whose gain follows from the scenario alone
        self.played: dict[str, RecordedInputs] = {}
        self._answers: dict[tuple[int, str], deque[_RecordedAnswer]] = defaultdict(deque)
        self._own: dict[str, Controller] = {}  # controllers that no scenario names
        self._record, self._given = record, given
        if record is None:
            return
        installed = {
            record.ids[i]: deque(controller for _, controller in history)
            for i, history in record.installed.items()
        }
        for entry in record.entries:
            rejected = effect_of(entry["kind"]).rejected
            if rejected and entry.get("phase") == "arrival":
                continue  # that agent left no trace in the trajectory, and does not come again
            for unit, verdict in entry.get("verdicts", {}).items():
                controller = None
                if installs_controller(entry, unit):
                    controller = installed[unit].popleft() if unit in installed else None
                    self._note_installation(unit, controller)
                answer = _RecordedAnswer(_verdict(verdict), controller, not rejected)
                self._answers[entry["step"], unit].append(answer)

    def _note_installation(self, unit: str, controller: Controller | None) -> None:
        if isinstance(controller, LinearController):
            self._own[unit] = controller
        is_lacking = controller is None or controller.linear_model() is None
        if is_lacking and not self._can_design(unit):
            self._play(unit)

    def _can_design(self, unit: str) -> bool:
        """Return whether a design gives the very gain that the unit had.

        That holds for a given gain. It also holds under `paper` and `degree`, whose gains are the
        same in every release, if the unit's folder shows that its agent was one of ours.
        """
        record = self._record
        assert record is not None
        saved = record.controllers.get(record.ids.index(unit))
        was_ours = saved is not None and isinstance(saved.controller, CertifiedGain)
        return unit in self._given or (was_ours and not is_exact(record.scenario))

    def _play(self, unit: str) -> None:
        assert self._record is not None
        if unit not in self.played:
            answers = _RecordedAnswers(self._record, self._record.ids.index(unit))
            self.played[unit] = RecordedInputs(answers)

    def stand_in(self, unit: str) -> OwnController | None:
        """Return what the unit runs in place of the controller that its briefing would give it."""
        controller = self.played.get(unit) or self._own.get(unit)
        return OwnController(controller) if controller else None

    def at_hand(self, step: int, unit: str) -> bool:
        """Return whether the unit's next answer in this sample needs no search."""
        answers = self._answers.get((step, unit))
        if not answers:
            return False
        verdict, controller, _ = answers[0]
        return unit in self.played or controller is not None or verdict.status == "infeasible"

    def recall(self, step: int, briefing: Briefing, held: Controller | None) -> Outcome | bool:
        """Return the recorded outcome, or else whether the agent may keep the gain it holds."""
        unit = briefing.unit
        answers = self._answers.get((step, unit))
        if not answers:
            return True
        assert self._record is not None
        verdict, controller, enacted = answers.popleft()
        if verdict.status == "infeasible":
            return Outcome(verdict)
        if verdict.status == "uncertified" and not self._record.summary["uncertified"]:
            # The run did not allow it. A replay that has begun allows it, for recorded inputs.
            if self._record.steps:
                return Outcome(Verdict(status="infeasible", cause="solver"))
            return Outcome(verdict, controller)
        if unit not in self.played:
            if controller is None and verdict.reused:
                controller = held
            if controller is not None and (
                outcome := _repeated(briefing, verdict, controller, held)
            ):
                return outcome
            if not enacted or unit in self._given:
                return verdict.reused
            if controller is None and self._can_design(unit):
                self.designed_again.add(unit)
                return verdict.reused
            self._play(unit)
        is_reused = verdict.reused and held is self.played[unit]
        return Outcome(Verdict(status="uncertified", reused=is_reused), self.played[unit])


def _repeated(
    briefing: Briefing, verdict: Verdict, controller: Controller, held: Controller | None
) -> Outcome | None:
    """Return the outcome of a recorded controller, unless it no longer earns its verdict."""
    if verdict.status == "uncertified":
        return Outcome(verdict, controller)
    outcome = _recertified(briefing, controller, held)
    if outcome is None or outcome.verdict.status != "certified":
        return None
    as_recorded: dict[str, Any] = {"reused": verdict.reused}
    if not verdict.reserve:
        as_recorded["reserve"] = None
    return replace(outcome, verdict=outcome.verdict.model_copy(update=as_recorded))


def _recertified(
    briefing: Briefing, controller: Controller, held: Controller | None
) -> Outcome | None:
    """Return the outcome of today's check of a recorded controller."""
    # If the agent holds that very gain, it must go on with it, and not install a copy.
    is_held = (
        isinstance(held, CertifiedGain)
        and isinstance(controller, CertifiedGain)
        and np.array_equal(held.K, controller.K)
    )
    if is_held and (outcome := kept(briefing, held)):
        return outcome
    if outcome := kept(briefing, controller):
        return outcome
    if not isinstance(controller, CertifiedGain):
        return None
    # The gain needs a new certificate. The run had its own limiter, so today's has no say.
    unlimited = briefing.model_copy(update={"limits": None})
    return design_one(unlimited, OwnGain(controller.K), advise=False)


class ReplayScript:
    """What a replay takes from the recorded run. With no record, it prescribes nothing."""

    def __init__(self, record: Record | None = None, given: Collection[str] = ()) -> None:
        self.gains = RecordedGains(record, given)
        self.limiters = record.limiters if record else {}
        # By sample and phase: the agents that were lost, or came back, by chance.
        self.units: dict[tuple[int, str], dict[int, Loss]] = {}
        if record is None:
            return
        for entry in record.entries:
            by_chance = entry.get("phase", "script") != "script"
            if by_chance and not effect_of(entry["kind"]).rejected:
                units = self.units.setdefault((entry["step"], entry["phase"]), {})
                units[record.ids.index(entry["unit"])] = Loss("as in the run that is replayed")

    def at(self, step: int, phase: str, among: Collection[int]) -> dict[int, Loss]:
        """Return those of these units whose agents were lost, or came back, in that phase."""
        return {i: loss for i, loss in self.units.get((step, phase), {}).items() if i in among}


def replay_stop(record: Record) -> StopAt | None:
    """Return where the replay of an aborted run must stop, since later losses are unknown."""
    reason = record.summary["reason"]
    no_agent_left = set(record.history.presence().values()) <= {"lost", "absent", "removed"}
    if record.steps == record.scenario.steps or no_agent_left:  # then it ends there by itself
        return None
    return StopAt(record.steps, f"the run that is replayed ended here: {reason}")


class _Difference(NamedTuple):
    first_step: int
    largest: float
    within_tolerance: bool


def _states_and_inputs(signals: Signals) -> Array:
    return np.hstack([signals["x"], signals["u"]])


def _difference(original: Record, replay: Record) -> _Difference | None:
    """Return how the states and inputs of two runs differ, in the samples that both have."""
    first_step = None
    sizes = np.zeros(original.layout.states + original.layout.inputs)
    errors = np.zeros_like(sizes)
    for start, signals in original.chunks(stop=replay.steps):
        recorded = _states_and_inputs(signals)
        replayed = _states_and_inputs(replay.read(start, start + len(recorded)))
        sizes = np.maximum(sizes, np.abs(recorded).max(axis=0))
        errors = np.maximum(errors, np.abs(replayed - recorded).max(axis=0))
        unequal = (replayed != recorded).any(axis=1)
        if first_step is None and unequal.any():
            first_step = start + int(unequal.argmax())
    if first_step is None:
        return None
    allowed = np.maximum(_TOLERANCE * sizes, _ROUNDING * sizes.max())
    return _Difference(first_step, float(errors.max()), bool((errors <= allowed).all()))


def comparison(original: Record, replay: Record) -> str:
    """Return a sentence that says how a replay differs, and whether it keeps the promise."""
    difference = _difference(original, replay)
    same_length = original.steps == replay.steps
    if difference is None and same_length:
        return "the replay equals the run, bit for bit"

    facts = []
    if difference:
        step, largest, _ = difference
        first = moment(original.scenario, step)
        facts.append(f"differs from the run from {first} on, by up to {largest:.2g}")
    if not same_length:
        facts.append(f"has {replay.steps} steps, and the run had {original.steps}")
    tolerance = "within 1e-4 of each signal's size"
    is_met = same_length and difference is not None and difference.within_tolerance
    if original.header.get("version") != replay.header.get("version"):
        promise = f"another version made the run, so the promise is {tolerance}"
    elif original.header.get("fast") != replay.header.get("fast"):
        promise = f"only one of them was compiled, so the promise is {tolerance}"
    else:
        promise = "this version made the run, so the promise is bit for bit"
        is_met = False
    outcome = "it is met" if is_met else "it is NOT met"
    return f"the replay {', and '.join(facts)}; {promise}, and {outcome}"
