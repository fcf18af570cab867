"""The event history of a run, together with each unit's controllers in turn.

A run's folder records it. For a design it is planned: the plant server's own rules act on the
scenario's losses and switches, with no sample of the plant in between.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agents.certificate.outcome import Outcome
from agents.control.limiter import Limiter
from agents.control.limiter_design import limiter_for
from agents.controller import Controller
from agents.design.overrides import DesignOverride, needs_limiter
from coordinator.briefing import BriefingWriter
from coordinator.communication.control_link import ControlLink
from coordinator.fleet import Loss
from coordinator.membership import Membership
from coordinator.plant.base import Plant
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from coordinator.plug_and_play import apply_switch
from coordinator.recording.history import EventHistory
from coordinator.recording.recorder import Journal
from passigrid.analysis.saturation import limited_equilibrium
from passigrid.analysis.shedding import waiting_loads
from passigrid.analysis.unit_designs import design_one
from protocol.messages import Briefing, Decision, Proposal, Setpoint, Start, Verdict
from scenarios.events import SWITCHES, effect_of
from scenarios.moments import moment
from scenarios.schema import Scenario

# One unit's controllers in order, each after its first sample. None is one that was not kept.
ControllerHistory = Sequence[tuple[int, Controller | None]]


@dataclass(frozen=True)
class RunHistory(EventHistory):
    """An event history with what only the agents know, by the index of the unit."""

    installed: Mapping[int, ControllerHistory]
    limiters: Mapping[int, Limiter]

    def controllers(self, step: int) -> dict[int, Controller]:
        """Return the controllers that are in force at a sample, as far as they are known."""
        in_force = {
            i: controller
            for i, history in self.installed.items()
            for first, controller in history
            if first <= step
        }
        return {i: controller for i, controller in in_force.items() if controller is not None}


class _PlannedAgents:
    """Agents that answer as real ones would, but that never fail and never step."""

    def __init__(
        self,
        journal: Journal,
        first_designs: Mapping[int, Outcome],
        overrides: Mapping[str, DesignOverride],
    ) -> None:
        self.installed: dict[int, list[tuple[int, Controller]]] = defaultdict(list)
        self._journal = journal
        self._first_designs = dict(first_designs)
        self._overrides = overrides
        self._briefings: dict[int, Briefing] = {}
        self._offers: dict[int, Controller | None] = {}

    def _answer(self, i: int, briefing: Briefing) -> Verdict:
        """Keep the unit's controller if an agent would, or else design one."""
        from agents.agent import kept

        outcome = None
        if i in self.installed:
            _, held = self.installed[i][-1]
            outcome = kept(briefing, held)
        if outcome is None:
            outcome = self._first_designs.pop(i, None)
        if outcome is None:
            outcome = design_one(briefing, self._overrides.get(briefing.unit), advise=False)
        self._offers[i] = outcome.controller
        return outcome.verdict

    def _install(self, i: int) -> None:
        if offer := self._offers[i]:
            self.installed[i].append((self._journal.step, offer))

    def enlist(self, step: int, briefings: Mapping[int, Briefing]) -> dict[int, Verdict | Loss]:
        self._briefings.update(briefings)
        verdicts: dict[int, Verdict | Loss] = {}
        for i, briefing in briefings.items():
            verdicts[i] = self._answer(i, briefing)
            self._install(i)
        return verdicts

    def returning(
        self, step: int, vacant: Collection[int], brief: Callable[[int], Briefing]
    ) -> dict[int, tuple[Briefing, Verdict]]:
        return {}

    def propose(self, proposals: Mapping[int, Proposal]) -> dict[int, Verdict | Loss]:
        verdicts: dict[int, Verdict | Loss] = {}
        for i, proposal in proposals.items():
            proposed = self._briefings[i].model_copy(update={"neighbours": proposal.neighbours})
            verdicts[i] = self._answer(i, proposed)
        return verdicts

    def tell(self, unit: int, message: Start | Setpoint | Decision) -> None:
        if isinstance(message, Decision) and message.commit:
            self._install(unit)

    def dismiss(self, unit: int, reason: str, final: bool = False) -> None:
        pass

    def kill(self, unit: int) -> None:
        pass

    def restart(self, unit: int) -> None:
        pass


def _planned_limiters(plant: Plant, overrides: Mapping[str, DesignOverride]) -> dict[int, Limiter]:
    briefing_writer = BriefingWriter(plant)
    limiters = {}
    for i, dgu in enumerate(plant.scenario.dgu):
        if not plant.timeline.is_limited[i]:
            continue
        briefing = briefing_writer.briefing(i)
        if needs_limiter(briefing, overrides.get(dgu.id)) and (limiter := limiter_for(briefing)):
            limiters[i] = limiter
    return limiters


def _settle_duty_cycles(grid: Microgrid, step: int) -> None:
    """Give the controlled units their duty cycles at the equilibrium of that sample."""
    equilibrium, _ = limited_equilibrium(grid.jump(step))
    if equilibrium:
        grid.u[:] = np.where(grid.driven, equilibrium.duty, grid.u)


def _switch_bus_loads(grid: Microgrid, journal: Journal) -> None:
    """Switch off the loads of de-energised load buses, and on again if they can be carried."""
    buses = range(len(grid.V), len(grid.load_fraction))
    energised = grid.energised()
    for bus in buses:
        if grid.load_fraction[bus] and not energised[bus]:
            grid.switch_load(bus, 0.0)
            journal.note("bus-dark", "", unit=grid.wiring.nodes[bus])
    for bus in waiting_loads(grid):
        if bus in buses and grid.jump(journal.step).protection.can_carry([bus]):
            grid.switch_load(bus, 1.0)
            journal.note("bus-fed", "", unit=grid.wiring.nodes[bus])


def planned_history(
    scenario: Scenario, outcomes: Mapping[int, Outcome], overrides: Mapping[str, DesignOverride]
) -> RunHistory:
    """Return the history that a run would have if no agent failed and soft starts took no time.

    `outcomes` has a controller for each unit that is present at the start.
    """
    events = [
        event
        for event in scenario.event
        if event.kind in SWITCHES and (event.step or 0) < scenario.steps
    ]
    first_designs = {i: outcome for i, outcome in outcomes.items() if scenario.units[i].present}
    plant = make_plant(scenario)
    limiters = _planned_limiters(plant, overrides)
    if not (events or scenario.bus):  # then no journal is needed, which saves the briefings
        installed = {i: [(0, outcome.controller)] for i, outcome in first_designs.items()}
        return RunHistory(scenario, scenario.steps, (), installed, limiters)

    journal = Journal()
    agents = _PlannedAgents(journal, first_designs, overrides)
    uncertified = any(outcome.verdict.status != "certified" for outcome in first_designs.values())
    members = Membership(plant, ControlLink(plant), agents, journal, uncertified)
    members.begin(require_all=False)
    settled_at = None
    for k, event in enumerate(events):
        journal.step = event.step or 0
        holds_input = event.kind == "kill" and scenario.on_loss == "hold"
        if holds_input and isinstance(plant, Microgrid) and settled_at != journal.step:
            _settle_duty_cycles(plant, journal.step - 1)
            settled_at = journal.step
        apply_switch(members, event)
        i = plant.wiring.index.get(event.unit or "", -1)
        if i in members.served and not plant.wiring.attached[i]:
            plant.attach(i)
            plant.starting.discard(i)
            journal.note("attached", "", unit=event.unit)
        is_last_of_step = k + 1 == len(events) or events[k + 1].step != event.step
        if isinstance(plant, Microgrid) and is_last_of_step:
            _switch_bus_loads(plant, journal)
    return RunHistory(scenario, scenario.steps, journal.entries, agents.installed, limiters)


def refusals(history: EventHistory) -> list[str]:
    """Return a sentence for each change that was refused, and each agent that was turned away."""
    return [
        f"At {moment(history.scenario, entry['step'])}: {entry['text']}."
        for entry in history.entries
        if effect_of(entry["kind"]).rejected
    ]
