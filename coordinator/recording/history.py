"""The event history of a run, which says what was in force at each sample.

This is the one place that interprets the journal's entries, by the table in scenarios/events.py.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from coordinator.plant.base import Mode, Plant
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from coordinator.recording.recorder import Entry
from scenarios.events import Part, effect_of, is_disturbance
from scenarios.grid.timeline import timeline_of
from scenarios.schema import Scenario


class Installation(NamedTuple):
    """An agent installed a controller, which is in force from `step` on."""

    step: int
    unit: str
    reused: bool  # whether a new agent took a saved controller, and designed none


class Segment(NamedTuple):
    """The samples from `start` to before `stop`, and the plant as it is set in the last of them."""

    start: int
    stop: int
    plant: Plant


def enacted_verdicts(entry: Entry) -> dict[str, dict[str, Any]]:
    """Return the verdicts that an entry of the journal brings into force, by unit."""
    return {} if effect_of(entry["kind"]).rejected else entry.get("verdicts", {})


def _switch(plant: Plant, entry: Entry) -> None:
    """Set the plant's switches as an entry of the journal left them."""
    effect = effect_of(entry["kind"])
    wiring = plant.wiring
    if effect.part is None:
        return
    if effect.part is Part.CHANNEL:
        plant.switch_channel(entry["between"], effect.on)
        return
    if effect.part is Part.LINE:
        source, sink = (wiring.index[end] for end in entry["between"])
        wiring.closed[wiring.between(source, sink)] = effect.on
        plant.stale = True
        return

    i = wiring.index[entry["unit"]]
    if effect.part is Part.BREAKER:
        plant.attach(i)
    elif effect.starts_agent:
        wiring.present[i] = True
        plant.set_mode(i, Mode.CONTROLLED)
    elif effect.part is Part.UNIT:
        wiring.present[i] = False
        plant.set_mode(i, Mode.OFF)
    elif effect.part is Part.AGENT:
        if "before" in entry:
            plant.u[plant.layout.u[i]] = entry["before"]["u"]
        plant.set_mode(i, Mode(entry["policy"]))
    if isinstance(plant, Microgrid) and (effect.part is Part.LOAD or effect.starts_agent):
        plant.switch_load(i, float(effect.on))


class ReplayedPlant:
    """A plant whose switches follow a journal, and whose settings follow the scenario.

    It moves forward only, and is never stepped. `entries` are in order, and the list may grow.
    """

    def __init__(self, scenario: Scenario, entries: Sequence[Entry] = ()) -> None:
        self.plant = make_plant(scenario)
        self._entries = entries
        self._applied = 0

    def reach(self, step: float) -> float:
        """Set the plant as it is in this sample, and return the sample of the next entry.

        As an argument, infinity stands for the sample of the latest entry. As the result, it
        says that there is no further entry.
        """
        entries = self._entries
        while self._applied < len(entries) and entries[self._applied]["step"] <= step:
            _switch(self.plant, entries[self._applied])
            self._applied += 1
        if step == math.inf:
            step = entries[-1]["step"] if entries else -1
        self.plant.jump(int(step))
        return float(entries[self._applied]["step"]) if self._applied < len(entries) else math.inf


@dataclass(frozen=True)
class EventHistory:
    """The journal of a run of `steps` samples. An entry is in force from its own sample on."""

    scenario: Scenario
    steps: int
    entries: Sequence[Entry]

    @property
    def switches(self) -> list[Entry]:
        """The entries that switched an agent, a unit, a load, a line or a channel."""
        return [entry for entry in self.entries if effect_of(entry["kind"]).part is not None]

    def replayed_plant(self) -> ReplayedPlant:
        """Return a plant that can be taken through the history, to ask about many samples."""
        return ReplayedPlant(self.scenario, self.switches)

    def plant_at(self, step: int) -> Plant:
        """Return a plant with the switches, modes, loads and references of a sample."""
        replayed = self.replayed_plant()
        replayed.reach(step)
        return replayed.plant

    def presence(self, step: float = math.inf) -> dict[str, str]:
        """Return each unit's `presence` at a sample, in the words of summary.json."""
        presence = {
            unit.id: "present" if unit.present else "absent" for unit in self.scenario.units
        }
        for entry in self.entries:
            word = effect_of(entry["kind"]).presence
            if word and entry["step"] <= step:
                presence[entry["unit"]] = word
        return presence

    def verdicts(self, step: float = math.inf) -> dict[str, dict[str, Any]]:
        """Return the verdict that is in force at a sample, for each unit that has had one."""
        verdicts: dict[str, dict[str, Any]] = {}
        for entry in self.entries:
            if entry["step"] <= step:
                verdicts |= enacted_verdicts(entry)
        return verdicts

    def uncertified_units(self) -> set[str]:
        """Return the units that at some time were given a gain with no certificate."""
        return {
            unit
            for entry in self.entries
            for unit, verdict in enacted_verdicts(entry).items()
            if verdict["status"] == "uncertified"
        }

    def redesigns(self) -> list[int]:
        """Return the samples at which some unit's gain was replaced by a new one."""
        return [
            entry["step"]
            for entry in self.entries
            if any(verdict["new_gain"] for verdict in enacted_verdicts(entry).values())
        ]

    def agent_starts(self) -> list[tuple[int, str]]:
        """Return the sample and the unit of each take-over by an agent that joined or came back."""
        return [
            (entry["step"], entry["unit"])
            for entry in self.entries
            if effect_of(entry["kind"]).starts_agent
        ]

    def installations(self) -> list[Installation]:
        """Return every installation of a controller, in order."""
        return [
            Installation(entry["step"], unit, verdict["reused"])
            for entry in self.entries
            for unit, verdict in entry.get("verdicts", {}).items()
            if installs_controller(entry, unit)
        ]

    def disturbances(self) -> list[Entry]:
        """Return the entries that change a setting or a switch.

        A ramp that starts while another is under way is left out, so that a load profile of many
        rows counts as one disturbance.
        """
        timeline = timeline_of(self.scenario)
        ramps = {
            (event.step, event.kind, event.unit, event.value)
            for event in self.scenario.event
            if event.ramp
        }

        def continues_a_ramp(entry: Entry) -> bool:
            step, value = entry["step"], entry.get("value")
            value = tuple(value) if isinstance(value, list) else value
            is_ramp = (step, entry["kind"], entry.get("unit"), value) in ramps
            return is_ramp and step in timeline.ramp_at(step)[1:]

        return [
            entry
            for entry in self.entries
            if is_disturbance(entry["kind"]) and not continues_a_ramp(entry)
        ]

    def segments(self) -> Iterator[Segment]:
        """Yield the run in segments, which end at disturbances and where ramps stop.

        All segments share one plant, which is set anew for each.
        """
        timeline = timeline_of(self.scenario)
        disturbed = {entry["step"] for entry in self.disturbances()}
        starts = {0} | disturbed | {timeline.ramp_at(step).stop for step in disturbed}
        bounds = [*sorted(step for step in starts if step < self.steps), self.steps]
        replayed = self.replayed_plant()
        for start, stop in pairwise(bounds):
            replayed.reach(stop - 1)
            yield Segment(start, stop, replayed.plant)


def installs_controller(entry: Entry, unit: str) -> bool:
    """Return whether the unit's agent installed a controller upon its verdict in this entry.

    A new agent always does. One that is running does so only if it designed again.
    """
    verdict = enacted_verdicts(entry).get(unit)
    if verdict is None or verdict["status"] == "infeasible":
        return False
    is_new_agent = entry["kind"] == "design" or entry.get("unit") == unit
    return is_new_agent or not verdict["reused"]
