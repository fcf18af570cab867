"""Each single loss of a microgrid, as an ordinary scenario at the heaviest load."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from passigrid.studies.common import first_network
from scenarios import limits
from scenarios.builder import build
from scenarios.grid.timeline import Change, timeline_of
from scenarios.schema import Scenario

_CANDIDATES = 20  # steps of a long profile; the one with the most load is always among them
_QUIET = 10  # steps before a loss, where nothing has to settle first
# Twenty time constants, or as few as four of a slow one, such as that of sharing.
_LEAST_STEPS, _AMPLE_STEPS, _MOST_STEPS = 1000, 20_000, 200_000


class Loss(NamedTuple):
    kind: str  # "converter", "line", "channel" or "intact"
    ids: tuple[str, ...]

    @property
    def name(self) -> str:
        return ":".join([self.kind] * (self.kind != "converter") + list(self.ids))

    def events(self, step: int) -> list[dict[str, Any]]:
        if self.kind == "converter":
            return [{"step": step, "kind": "kill", "unit": self.ids[0]}]
        kind = "open" if self.kind == "line" else "cut"
        return [{"step": step, "kind": kind, "between": list(self.ids)}] if self.ids else []


INTACT = Loss("intact", ())


def losses(scenario: Scenario) -> list[Loss]:
    """Of the first network. Lines between the same two ends open together, so they are one."""
    first = first_network(scenario)
    lines = {frozenset(line.between): line.between for line in reversed(first.line)}
    return [
        *(Loss("converter", (dgu.id,)) for dgu in first.dgu),
        *(Loss("line", ends) for ends in reversed(lines.values())),
        *(Loss("channel", c.between) for c in first.channel),
    ]


def heaviest(scenario: Scenario) -> int:
    """The step at which the first network's loads draw most at their nominal voltages, less what
    its sources feed in. -1 is the start."""
    timeline = timeline_of(scenario)
    steps = [-1, *timeline.extremes(_CANDIDATES)]
    current, G, P, V = timeline.at(steps)
    present = [dgu.present for dgu in scenario.dgu] + [True] * len(scenario.bus)
    return steps[int(np.argmax(((current + G * V) * V + P) @ np.array(present, dtype=float)))]


def _setting(scenario: Scenario, change: Change, value: float, step: int) -> dict[str, Any]:
    nodes = scenario.ids + [bus.id for bus in scenario.bus]
    is_resistor = change.kind == "load-resistance"
    written = value if not is_resistor else 1 / value if value else "open"
    return {"step": step, "kind": change.kind, "unit": nodes[change.node], "value": written}


class Cases:
    """Each case starts as the scenario does, ramps to the heaviest load, rests, and has its loss.

    Events after its last step take each setting to its extremes. They never act, but they give the
    agents the bounds, and so the gains, that they have in the scenario itself.
    """

    def __init__(self, scenario: Scenario, radius: float, steps: int | None = None) -> None:
        """`radius` is the design's, and `steps` are those after the loss."""
        self._scenario, self.heaviest = scenario, heaviest(scenario)
        slowest = -1 / math.log(radius) if 0 < radius < 1 else 0.0
        wanted = min(20 * slowest, max(4 * slowest, _AMPLE_STEPS))
        rest = min(max(math.ceil(wanted), _LEAST_STEPS), _MOST_STEPS)
        self._moves: dict[tuple[str, int], list[Change]] = defaultdict(list)
        for change in timeline_of(scenario).changes:
            self._moves[change.kind, change.node].append(change)
        ramps = list(self._ramps(rest // 2))
        self.step = rest // 2 + rest if ramps else rest if scenario.channel else _QUIET
        self.steps = min(self.step + (steps or rest), limits.STEPS)
        self._data = scenario.model_copy(update={"event": (), "known_steps": None}).to_dict()
        self._data |= {"steps": self.steps, "event": [*ramps, *self._extremes()]}

    def _ramps(self, length: int) -> Iterator[dict[str, Any]]:
        for changes in self._moves.values():
            begun = [change for change in changes if change.step <= self.heaviest]
            if begun and (value := begun[-1].at(self.heaviest)) != changes[0].start:
                ramp = length * self._scenario.sample_time
                yield _setting(self._scenario, begun[-1], value, 0) | {"ramp": ramp}

    def _extremes(self) -> Iterator[dict[str, Any]]:
        for changes in self._moves.values():
            reached = [change.start for change in changes] + [changes[-1].goal]
            for k, value in enumerate(sorted({min(reached), max(reached)} - {reached[0]})):
                yield _setting(self._scenario, changes[0], value, self.steps + k)

    def scenario(self, loss: Loss) -> Scenario:
        name = f"{self._scenario.name[:100]} {'without ' * bool(loss.ids)}{loss.name}"
        then = f", and then this loss at step {self.step}" * bool(loss.ids)
        description = (
            f"The heaviest load{then}. Any events after the last step only keep the bounds that the"
            " gains are designed for."
        )
        events = [*self._data["event"], *loss.events(self.step)]
        return build(self._data | {"name": name, "description": description, "event": events}, name)
