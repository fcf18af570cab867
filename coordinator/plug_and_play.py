"""Carries out a scenario's switching events, and plug-and-play among them.

Adding or removing a unit and opening or closing a line change the network that the controllers
were designed for. Each unit that is affected is asked first, and nobody switches until all have
answered. So a change that one unit cannot certify leaves every controller as it was.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any

from coordinator.fleet import Loss
from coordinator.membership import Membership
from coordinator.plant.base import Mode
from protocol.messages import Decision, Proposal, Verdict
from scenarios.design_rules import exceeds_time_constant
from scenarios.events import SWITCHES, Part
from scenarios.schema import Event


def apply_switch(members: Membership, event: Event) -> None:
    """Carry out an event of one of the kinds in SWITCHES, and journal it."""
    plant = members.plant
    switch = SWITCHES[event.kind]
    if switch.part is Part.AGENT:
        i = plant.wiring.index[event.unit or ""]
        if switch.on:
            members.restart(i)
        else:
            members.kill(i)
    elif switch.part is Part.CHANNEL:
        ends = list(event.between or ())
        plant.switch_channel(ends, switch.on)
        name = "-".join(map(plant.scenario.label, ends))
        members.note(switch.entry, f"channel {name} is {switch.entry}", between=ends)
    else:
        NetworkChange(members, event).carry_out()


class NetworkChange:
    """The negotiation of one add, remove, open or close event."""

    def __init__(self, members: Membership, event: Event) -> None:
        self._members = members
        self._kind = event.kind
        self._switch = SWITCHES[event.kind]
        self._verdicts: dict[str, dict[str, Any]] = {}  # by id, as the journal has them
        self._losses: dict[int, Loss] = {}  # of agents that were asked
        self._entry: dict[str, Any] = {"change": event.kind, "verdicts": self._verdicts}
        self._unit: int | None = None  # that is added or removed

        # The event sets `_flags[_selected]`, and gives the `_affected` units other neighbours.
        wiring = members.plant.wiring
        if event.unit is not None:
            self._unit = wiring.index[event.unit]
            self._flags = wiring.present
            self._selected = [self._unit]
            self._affected = wiring.units_among(wiring.links(self._unit))
            self._name = f"unit {members.names[self._unit]}"
            self._entry["unit"] = event.unit
        else:
            between = list(event.between or ())
            ends = [wiring.index[end] for end in between]
            self._flags = wiring.closed
            self._selected = wiring.between(*ends)
            self._affected = wiring.units_among(sorted(ends)) if wiring.present[ends].all() else []
            self._name = "line " + "-".join(map(members.plant.scenario.label, between))
            self._entry["between"] = between

    def carry_out(self) -> None:
        """Ask the affected units, then make the change or refuse it."""
        members = self._members
        before = self._flags[self._selected]
        if (before == self._switch.on).all():
            text = f"nothing to {self._kind}: {self._name} is so already"
            members.note("ignored", text, **self._entry)
            return
        self._flags[self._selected] = self._switch.on
        obstacle = (
            self._line_beyond_bound()
            or self._absent_agent()
            or self._enlist_new_unit()
            or self._ask_affected_units()
        )
        self._send_decision(commit=not obstacle)
        if obstacle:
            self._flags[self._selected] = before
            text = f"refused to {self._kind} {self._name}: {obstacle}"
            members.note("refused", text, **self._entry)
        else:
            self._commit()
        for i, loss in self._losses.items():
            members.lose(i, loss.reason, "propose")

    # Each of the next five returns what stands in the way of the change, if anything does.

    def _line_beyond_bound(self) -> str | None:
        scenario, wiring = self._members.plant.scenario, self._members.plant.wiring
        if not (self._switch.on and scenario.design.line_time_constant):
            return None
        conducts = wiring.closed & wiring.present[wiring.source] & wiring.present[wiring.sink]
        lines = compress(scenario.line, conducts)
        return next(filter(None, (exceeds_time_constant(scenario, line) for line in lines)), None)

    def _absent_agent(self) -> str | None:
        members = self._members
        absent = [i for i in self._affected if i not in members.served]
        if self._unit is not None and self._unit in members.killed:
            absent.append(self._unit)
        if self._switch.on and absent:
            return f"unit {members.names[absent[0]]} has no agent to certify it"
        return None

    def _enlist_new_unit(self) -> str | None:
        members = self._members
        if self._unit is None or not self._switch.on:
            return None
        briefings = {self._unit: members.briefing_writer.briefing(self._unit)}
        return self._collect(members.fleet.enlist(members.step, briefings), members.note_missing)

    def _ask_affected_units(self) -> str | None:
        members = self._members
        proposals = {
            i: Proposal(step=members.step, neighbours=members.briefing_writer.neighbours(i))
            for i in self._affected
            if i in members.served
        }
        return self._collect(members.fleet.propose(proposals), self._losses.__setitem__)

    def _collect(
        self, answers: dict[int, Verdict | Loss], on_loss: Callable[[int, Loss], None]
    ) -> str | None:
        """Keep the verdicts. A lost agent stops only a change that connects something."""
        members = self._members
        obstacles = []
        for i, answer in sorted(answers.items()):
            if isinstance(answer, Loss):
                on_loss(i, answer)
                if self._switch.on:
                    obstacles.append(f"agent {members.names[i]} did not answer")
                continue
            verdict = members.describe(i, members.briefing_writer.briefing(i), answer)
            self._verdicts[members.ids[i]] = verdict
            if not members.accepts(answer):
                obstacles.append(f"unit {members.names[i]}: {verdict['explanation']}")
        return "; ".join(obstacles) or None

    def _send_decision(self, commit: bool) -> None:
        members = self._members
        for unit, verdict in self._verdicts.items():
            i = members.plant.wiring.index[unit]
            if i != self._unit:
                members.fleet.tell(i, Decision(step=members.step, commit=commit))
                if commit and not verdict["reused"]:
                    members.switch_controller(i)
            elif not commit:
                members.fleet.dismiss(i, "the unit was not admitted")

    def _commit(self) -> None:
        members = self._members
        members.plant.stale = True
        members.enact(self._verdicts)
        if self._unit is not None and self._switch.on:
            members.admit(self._unit)
        elif self._unit is not None:
            members.fleet.dismiss(self._unit, "the unit was removed")
            members.release(self._unit, Mode.OFF)
        redesigned = [
            members.plant.scenario.label(unit)
            for unit, verdict in self._verdicts.items()
            if verdict["new_gain"]
        ]
        gains = f"unit {', '.join(redesigned)} designed again" if redesigned else "no gain changed"
        done = self._switch.entry
        members.note_change(done, f"{self._name} is {done}; {gains}", **self._entry)
