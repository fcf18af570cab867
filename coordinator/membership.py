"""Tracks which units have an agent, from the first design through losses and returns.

Each change goes into the journal, with whether the certificate still covers the network.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal

from coordinator.briefing import BriefingWriter
from coordinator.communication.control_link import ControlLink
from coordinator.coverage.bus_power import Buses
from coordinator.coverage.scope import has_active_bus
from coordinator.fleet import Aborted, Loss, Negotiation
from coordinator.plant.base import Mode, Plant
from coordinator.recording.recorder import Journal
from coordinator.recording.summary import labelled
from protocol.messages import Briefing, Setpoint, Start, Verdict
from protocol.verdicts import degree, explain
from scenarios.design_rules import is_exact
from scenarios.errors import listed

# The journal's `phase`: what an agent was wanted for when it was lost, or how it came back.
# All but "script" are left to chance, so a replay takes them from the journal.
AgentPhase = Literal["enlist", "propose", "step", "arrival", "script"]

_ON_LOSS = {
    "isolate": "the unit is isolated",
    "hold": "its last input is held",
    "trip": "the unit is tripped",
}
_PROTECTION = {
    "load-shed": "{bus} is too low, and its load drops out",
    "load-waits": "the load of {bus} stays off until the grid can carry it",
    "load-restored": "the grid can carry the load of {bus}, which ramps up",
    "bus-dark": "no converter reaches {bus}, and its loads and sources switch off",
    "bus-fed": "{bus} is energised again, and its loads and sources ramp up",
}


class Membership:
    """The state of each unit's agent, as the plant server knows it. Units are given by index."""

    def __init__(
        self,
        plant: Plant,
        link: ControlLink,
        fleet: Negotiation,
        journal: Journal,
        allow_uncertified: bool = False,
    ) -> None:
        self.plant = plant
        self.fleet = fleet
        self.briefing_writer = BriefingWriter(plant)
        self.ids = plant.wiring.ids
        self.names = [plant.scenario.label(unit) for unit in self.ids]  # as the user typed them
        self._link = link
        self._journal = journal
        self._allow_uncertified = allow_uncertified

        self.served: set[int] = set()  # units that have an agent
        self.killed: set[int] = set()  # by the scenario; these stay away until it restarts them
        self._vacant: set[int] = set()  # units that are present, but have lost their agent
        self._designed: set[int] = set()  # units that have had a controller
        self._uncertified: set[int] = set()  # units whose gain has no certificate
        self._soft_starts: dict[int, Iterator[bool]] = {}
        self._taking_over: set[int] = set()  # units whose agent is due a Start in this sample
        self._admitted: set[int] = set()  # those of them whose agent is new
        self._passivity_indices: dict[int, float | None] = {}
        self._has_bus_power = is_exact(plant.scenario) and has_active_bus(plant.scenario)

    @property
    def step(self) -> int:
        """The sample that is under way."""
        return self._journal.step

    @property
    def is_busy(self) -> bool:
        """Whether the next samples each need `update`: a unit is starting, or no agent is left."""
        return bool(self._soft_starts) or not self.served

    # Verdicts and the journal

    def accepts(self, verdict: Verdict) -> bool:
        """Return whether a unit may run with the controller that this verdict is about."""
        if verdict.status == "uncertified":
            return self._allow_uncertified
        return verdict.status == "certified"

    def describe(self, i: int, briefing: Briefing, verdict: Verdict) -> dict[str, Any]:
        """Return a verdict as the journal has it. With `new_gain`, it replaces an earlier gain."""
        return {
            **verdict.model_dump(exclude={"kind"}, exclude_none=True),
            "degree": degree(briefing.neighbours),
            "new_gain": i in self._designed and not verdict.reused,
            "explanation": explain(verdict, briefing),
        }

    def enact(self, verdicts: dict[str, dict[str, Any]]) -> None:
        """Bring these verdicts into force. They are by id, in the form that `describe` gives."""
        for unit, verdict in verdicts.items():
            i = self.plant.wiring.index[unit]
            if verdict["status"] == "uncertified":
                self._uncertified.add(i)
            else:
                self._uncertified.discard(i)
            self._passivity_indices[i] = verdict.get("reserve")

    def note(self, kind: str, text: str, **data: Any) -> None:
        """Add an entry to the journal, with the label of the unit that it is about."""
        self._journal.note(kind, text, **data, **labelled(self.plant.scenario, data.get("unit")))

    def note_change(self, kind: str, text: str, **data: Any) -> None:
        """Journal a change of the network, with whether the certificate still covers it."""
        gap = self._coverage_gap()
        bus_keys = self._bus_power_keys()
        if gap:
            coverage = f"no longer covers the network: {gap}"
        elif buses := bus_keys.get("uncovered_buses"):
            names = listed([self.plant.scenario.label(bus) for bus in buses])
            coverage = f"covers the network, but for the constant power on bus {names}"
        else:
            coverage = "covers the network"
        self.note(kind, f"{text}; the certificate {coverage}", covered=not gap, **bus_keys, **data)

    def note_missing(self, i: int, loss: Loss) -> None:
        """Journal that an agent which was expected did not come."""
        text = f"agent {self.names[i]} did not come: {loss.reason}"
        self.note("missing", text, unit=self.ids[i], phase="enlist")

    def _listed(self, units: list[int]) -> str:
        return listed([self.names[i] for i in units])

    def _coverage_gap(self) -> str | None:
        """Return why the units' certificates do not add up to one for the network, if so."""
        uncontrolled = [i for i in sorted(self._vacant) if self.plant.modes[i] is not Mode.OFF]
        if uncontrolled:
            return f"unit {self._listed(uncontrolled)} runs with no controller"
        if uncertified := sorted(self._uncertified & self.served):
            return f"unit {self._listed(uncertified)} has a gain that is not certified"
        if unbalanced := self.plant.wiring.unbalanced():
            names = self._listed(unbalanced)
            return f"unit {names} has lost incoming links that its certificate relies on"
        return None

    def _bus_power_keys(self) -> dict[str, list[str]]:
        """Return the load buses whose constant power the passivity indices do not cover."""
        if not self._has_bus_power:
            return {}
        indices = {i: index for i, index in self._passivity_indices.items() if i in self.served}
        cover = Buses(self.plant.scenario, indices, self.plant.wiring.live().tolist()).cover()
        return {"uncovered_buses": list(cover.uncovered)}

    # The first design

    def begin(self, require_all: bool) -> None:
        """Have every unit that is present design its controller, and take over.

        Raises Aborted if a unit has no certificate, or if too few agents came.
        """
        present = self.plant.wiring.present_units()
        briefings = {i: self.briefing_writer.briefing(i) for i in present}
        answers = self.fleet.enlist(0, briefings)
        verdicts: dict[int, Verdict] = {}
        missing: dict[int, Loss] = {}
        for i in present:
            answer = answers[i]
            if isinstance(answer, Loss):
                missing[i] = answer
            else:
                verdicts[i] = answer
        self._note_first_design(briefings, verdicts)

        if failed := [i for i, verdict in verdicts.items() if not self.accepts(verdict)]:
            raise Aborted(f"no certified design for unit {self._listed(failed)}")
        if missing and (require_all or not verdicts):
            raise Aborted(self._why_missing(missing))
        self.served = set(present)
        for i, loss in missing.items():
            self.lose(i, loss.reason, "enlist")
        self._designed |= self.served
        self._taking_over |= self.served
        # The agents take over now, so that an event at sample 0 meets a unit at equilibrium.
        self.brief_changes(running=self.plant.scenario.kind.starts_running)

    def _note_first_design(
        self, briefings: dict[int, Briefing], verdicts: dict[int, Verdict]
    ) -> None:
        described = {
            self.ids[i]: self.describe(i, briefings[i], verdict) for i, verdict in verdicts.items()
        }
        self.enact(described)
        self.served = set(verdicts)
        certified = sum(verdict.status == "certified" for verdict in verdicts.values())
        text = f"{certified} of {len(briefings)} units are certified"
        gap = {"covered": False} if self._uncertified else {}
        self.note("design", text, verdicts=described, **gap, **self._bus_power_keys())

    def _why_missing(self, missing: dict[int, Loss]) -> str:
        """Return each cause once, with the units that share it."""
        units_by_loss: dict[Loss, list[int]] = defaultdict(list)
        for i, loss in missing.items():
            units_by_loss[loss].append(i)
        causes = []
        for loss, units in units_by_loss.items():
            if loss.solving:
                causes.append(f"unit {self._listed(units)} gave {loss.reason}")
            else:
                causes.append(f"no agent for unit {self._listed(units)}: {loss.reason}")
        return "; ".join(causes)

    # Losses and returns

    def release(self, i: int, mode: Mode) -> None:
        """Take a unit from its agent, and leave it in this mode."""
        self.served.discard(i)
        self._vacant.discard(i)
        self._taking_over.discard(i)
        self._soft_starts.pop(i, None)
        self.plant.set_mode(i, mode)

    def lose(self, i: int, reason: str, phase: AgentPhase) -> None:
        """Apply the scenario's `on_loss` to a unit whose agent is lost.

        The trajectory's row shows the unit after it has switched. So the journal keeps what it was
        before, which is what its agent may still have been sent.
        """
        plant = self.plant
        policy = plant.scenario.on_loss
        signals = plant.signals()
        before: dict[str, Any] = {
            name: float(signals[name][i]) for name in ("reference", "load") if name in signals
        }
        before["x"] = plant.z[plant.sensors[plant.layout.x[i]]].tolist()
        before["u"] = plant.u[plant.layout.u[i]].tolist()
        self.release(i, Mode(policy))
        self._vacant.add(i)
        text = f"agent {self.names[i]} is lost ({reason}): {_ON_LOSS[policy]}"
        self.note_change("lost", text, unit=self.ids[i], phase=phase, policy=policy, before=before)

    def admit(self, i: int) -> None:
        """Give a unit to its new agent, and begin its soft start."""
        self.served.add(i)
        self._designed.add(i)
        self._vacant.discard(i)
        self._soft_starts[i] = self.plant.resume(i)
        self._link.restart(i)
        self._admitted.add(i)
        self.switch_controller(i)

    def switch_controller(self, i: int) -> None:
        """Let the unit's new controller take over in this sample, without a bump."""
        self._taking_over.add(i)

    def kill(self, i: int) -> None:
        """Carry out a `kill` event."""
        self.killed.add(i)
        self.fleet.kill(i)
        if i in self.served:
            self.lose(i, "killed by the scenario", "script")

    def restart(self, i: int) -> None:
        """Carry out a `restart` event, and wait for the new agent's design."""
        self.killed.discard(i)
        self.fleet.restart(i)
        if i not in self._vacant:
            return
        briefing = self.briefing_writer.briefing(i)
        answer = self.fleet.enlist(self.step, {i: briefing})[i]
        if isinstance(answer, Loss):
            self.note_missing(i, answer)
        else:
            self._rejoin(i, briefing, answer, "script")

    def _rejoin(self, i: int, briefing: Briefing, verdict: Verdict, phase: AgentPhase) -> None:
        unit = self.ids[i]
        verdicts = {unit: self.describe(i, briefing, verdict)}
        data = {"unit": unit, "phase": phase, "verdicts": verdicts}
        if not self.accepts(verdict):
            self.fleet.dismiss(i, "it holds no certificate", final=True)
            text = f"agent {self.names[i]} cannot rejoin: {explain(verdict, briefing)}"
            self.note("turned-away", text, **data)
            return
        self.enact(verdicts)
        self.admit(i)
        how = "its saved controller" if verdict.reused else "a new controller"
        self.note_change("rejoined", f"agent {self.names[i]} rejoined with {how}", **data)

    # Before each sample

    def update(self) -> None:
        """Admit agents that came back, move ramps and soft starts on, and send new set-points."""
        plant = self.plant
        if self._vacant:
            self._admit_arrivals()
        for kind, i in plant.tick():
            node = plant.wiring.nodes[i]
            noun = "the bus of unit" if i < len(self.ids) else "bus"
            text = _PROTECTION[kind].format(bus=f"{noun} {plant.scenario.label(node)}")
            self.note(kind, text, unit=node)
        if self._soft_starts:
            self._advance_soft_starts()
        if self._taking_over or plant.retargeted:
            self.brief_changes()

    def _admit_arrivals(self) -> None:
        wanted = self._vacant - self.killed
        arrivals = self.fleet.returning(self.step, wanted, self.briefing_writer.briefing)
        for i, (briefing, verdict) in sorted(arrivals.items()):
            if briefing.neighbours == self.briefing_writer.neighbours(i):
                self._rejoin(i, briefing, verdict, "arrival")
            else:
                self.fleet.dismiss(i, "the network changed during the design")

    def _advance_soft_starts(self) -> None:
        for i in sorted(self._soft_starts):
            attached = next(self._soft_starts[i], None)
            if attached is None:
                del self._soft_starts[i]
            elif attached:
                text = f"unit {self.names[i]} is connected"
                self.note_change("attached", text, unit=self.ids[i])

    def brief_changes(self, running: bool = True) -> None:
        """Send a Start to each agent that takes over, and a Setpoint to each whose target moved.

        Unless the plant is `running` already, a Start has no input to take over from.
        """
        plant = self.plant
        step = self.step
        if self._taking_over:
            x, _ = plant.measure()
            for i in sorted(self._taking_over):
                state = x[plant.layout.x[i]].tolist()
                applied = plant.u[plant.layout.u[i]].tolist() if running else None
                self.fleet.tell(i, Start(step=step, x=state, u=applied, target=plant.target(i)))
        for i, ramp in plant.retargeted.items():
            if i in self.served and i not in self._taking_over:
                self.fleet.tell(i, Setpoint(step=step, target=plant.target(i), ramp=ramp))
        # Behind an ESR, the measurement may have moved a new agent's first duty cycle.
        for i in self._admitted & self.served:
            self._link.restart(i)
        self._admitted.clear()
        self._taking_over.clear()
        plant.retargeted.clear()
