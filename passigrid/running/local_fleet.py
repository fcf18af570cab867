"""A fleet of agents in this process. They are the same agents as on the wire, stepped together."""

import time
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Literal

from agents.agent import Agent, kept
from agents.certificate.outcome import Outcome
from agents.control.group import FEW, ControllerGroup
from agents.control.limiter import Limiter
from agents.control.limiter_design import limiter_for
from agents.controller import Controller
from agents.design.overrides import DesignOverride, OwnController
from agents.folder import Folder
from agents.log_text import summary_period
from coordinator.communication.network import CommunicationNetwork
from coordinator.fleet import Loss
from coordinator.plant.base import Plant
from coordinator.recording.recorder import Recorder
from gridmodels.arrays import Array
from passigrid.analysis.unit_designs import design_one
from passigrid.running.replay import ReplayScript
from passigrid.support.progress import Progress, counted
from protocol.messages import (
    RECEIVED_KEY,
    SENT_KEY,
    Briefing,
    Decision,
    Dismissal,
    Proposal,
    Setpoint,
    Start,
    Stop,
    Verdict,
)
from scenarios.design_rules import known_delay


def _controller_group(plant: Plant, fast: bool) -> ControllerGroup:
    scenario = plant.scenario
    if fast:
        few = 0  # each batch is copied to the compiled code and back, so the fewer the better
    elif scenario.channel or (scenario.dgu and plant.timeline.is_limited.any()):
        few = 2 * FEW
    else:
        few = FEW
    channels = [ends.stop - ends.start for ends in plant.channels.ends]
    return ControllerGroup(plant.layout.shapes, known_delay(scenario), channels, few)


class LocalFleet:
    """The Fleet of a run in process.

    `first_designs` answers the first briefings all at once, so that it can work in parallel.
    `script` has what a replay repeats. The recorder is flushed before an agent designs or logs, so
    that no log is ahead of the trajectory.
    """

    def __init__(
        self,
        plant: Plant,
        recorder: Recorder,
        first_designs: Callable[[Mapping[int, Briefing]], Mapping[int, Outcome]],
        overrides: Mapping[str, DesignOverride],
        script: ReplayScript,
        meter: Progress,
        fast: bool,
    ) -> None:
        self.controllers = _controller_group(plant, fast)
        self._recorder = recorder
        self._first_designs = first_designs
        self._overrides = overrides
        self._script = script
        self._meter = meter
        self._ids = plant.wiring.ids
        self._steps = plant.scenario.steps
        self._summary_period = summary_period(self._steps)
        self._agents: dict[int, Agent] = {}
        self._prepared: dict[int, Outcome] = {}  # first designs that no agent has taken yet
        self._has_begun = False
        self._may_fail = [  # the units that run their owners' code
            i for i, unit in enumerate(self._ids) if isinstance(overrides.get(unit), OwnController)
        ]

    def _override(self, unit: str) -> DesignOverride | None:
        return self._script.gains.stand_in(unit) or self._overrides.get(unit)

    def _decide(self, i: int, briefing: Briefing, held: Controller | None) -> Outcome:
        recalled = self._script.gains.recall(self._recorder.step, briefing, held)
        if isinstance(recalled, Outcome):
            return recalled
        outcome = kept(briefing, held if recalled else None) or self._prepared.pop(i, None)
        return outcome or design_one(briefing, self._override(briefing.unit))

    def _limiter(self, i: int, briefing: Briefing) -> Limiter | None:
        return self._script.limiters.get(i) or limiter_for(briefing)

    def _ask(self, i: int, message: Briefing | Proposal) -> Verdict:
        self._recorder.flush()
        verdict = self._agents[i].handle(message)
        assert verdict is not None
        self._agents[i].folder.flush()
        return verdict

    def _start_agent(self, i: int, briefing: Briefing) -> Verdict:
        unit = self._ids[i]
        self._agents[i] = Agent(
            Folder(self._recorder.folder / "agents" / unit, unit, eager=False),
            decide=partial(self._decide, i),
            install=partial(self.controllers.install, i),
            choose_limiter=partial(self._limiter, i),
            override=self._override(unit),
        )
        return self._ask(i, briefing)

    def enlist(self, step: int, briefings: Mapping[int, Briefing]) -> dict[int, Verdict | Loss]:
        absent = self._script.at(step, "enlist", briefings)
        present = {i: briefing for i, briefing in briefings.items() if i not in absent}
        if not self._has_begun:
            self._has_begun = True
            recorded = self._script.gains
            to_design = {i: b for i, b in present.items() if not recorded.at_hand(step, b.unit)}
            self._prepared = dict(self._first_designs(to_design))
        units = counted(present, "starting agents", self._meter)
        verdicts = {i: self._start_agent(i, present[i]) for i in units}
        self._prepared.clear()
        return {**verdicts, **absent}

    def returning(
        self, step: int, vacant: Collection[int], brief: Callable[[int], Briefing]
    ) -> dict[int, tuple[Briefing, Verdict]]:
        briefings = {i: brief(i) for i in self._script.at(step, "arrival", vacant)}
        return {i: (briefing, self._start_agent(i, briefing)) for i, briefing in briefings.items()}

    def _repeat_losses(self, step: int, phase: str, among: Collection[int]) -> dict[int, Loss]:
        losses = self._script.at(step, phase, among)
        for i in losses:
            self.kill(i)
        return losses

    def propose(self, proposals: Mapping[int, Proposal]) -> dict[int, Verdict | Loss]:
        answers: dict[int, Verdict | Loss] = {}
        for i, proposal in proposals.items():
            losses = self._repeat_losses(proposal.step, "propose", [i])
            answers[i] = losses.get(i) or self._ask(i, proposal)
        return answers

    def tell(self, unit: int, message: Start | Setpoint | Decision) -> None:
        self._agents[unit].handle(message)

    def exchange(
        self, step: int, x: Array, v: Array, u: Array, communication: CommunicationNetwork | None
    ) -> dict[int, Loss]:
        losses = self._repeat_losses(step, "step", self._agents) if self._script.units else {}
        if communication:
            received, sent = communication.received, communication.sent
            self.controllers.share(x, received, sent, communication.correction)
        if self._may_fail:
            losses |= self._step_with_failures(step, x, v, u)
        else:
            self.controllers.step(x, v, u)
        if step % self._summary_period == 0 or step == self._steps - 1:
            self.summarise(step, x, v, u, communication)
        return losses

    def _step_with_failures(self, step: int, x: Array, v: Array, u: Array) -> dict[int, Loss]:
        """Step the laws, and lose each agent whose own code fails. Its last command stays."""
        before = u.copy()
        self.controllers.step(x, v, u)
        losses = {}
        for i in self._may_fail:
            if i in self._agents and (cause := self._agents[i].log_failure(step)):
                inputs = self.controllers.slices[i].u
                u[inputs] = before[inputs]
                losses[i] = Loss(f"its controller failed: {cause}")
                self.kill(i)
        return losses

    def next_summary(self, step: int) -> int:
        """Return the first step from this one on in which the agents log a summary."""
        return min(step + -step % self._summary_period, self._steps - 1)

    def summarise(
        self, step: int, x: Array, v: Array, u: Array, communication: CommunicationNetwork | None
    ) -> None:
        """Let each agent log its part of this step."""
        self._recorder.flush()
        for i, agent in self._agents.items():
            unit = self.controllers.slices[i]
            signals = {"x": x[unit.x], "v": v[unit.v], "u": u[unit.u]}
            if communication and unit.channels.stop > unit.channels.start:
                signals[RECEIVED_KEY] = communication.received[unit.channels]
                signals["correction"] = communication.correction[i]
                signals[SENT_KEY] = communication.sent[unit.channels]
            agent.summarise(step, {key: signal.ravel().tolist() for key, signal in signals.items()})
            agent.folder.flush()

    def undisturbed_until(self, step: int) -> int:
        """Return the first step from this one on in which a replay loses or regains an agent."""
        return min((at for at, _ in self._script.units if at >= step), default=self._steps)

    def dismiss(self, unit: int, reason: str, final: bool = False) -> None:
        if unit in self._agents:
            self._agents[unit].handle(Dismissal(reason=reason))
        self.kill(unit)

    def kill(self, unit: int) -> None:
        if unit in self._agents:
            self._recorder.flush()
            self._agents.pop(unit).folder.flush()
            self.controllers.remove(unit)

    def restart(self, unit: int) -> None:
        """Do nothing: a new agent is made when the unit is enlisted."""

    def idle(self, seconds: float) -> None:
        time.sleep(max(seconds, 0.0))

    def stop(self, status: Literal["completed", "aborted"]) -> None:
        for i, agent in self._agents.items():
            agent.handle(Stop(status=status))
            agent.folder.log("exit", f"agent {self._ids[i]} is done")
            agent.folder.flush()
