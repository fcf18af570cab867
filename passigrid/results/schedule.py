"""The loads and references that a scenario asks for in each step, which no trajectory records."""

from collections import defaultdict

import numpy as np

from scenarios.grid.models import Array
from scenarios.grid.powerflow import first_loads
from scenarios.schema import SETTINGS, Scenario


def _along(changes: Array, steps: Array) -> Array:
    """Each change is its first step, its length in steps, and the values at its two ends."""
    first, length, start, goal = changes[np.searchsorted(changes[:, 0], steps, "right") - 1].T
    done = steps - first
    moving = start + (goal - start) * done / np.maximum(length, 1)
    return np.asarray(np.where(done >= length, goal, moving))


class Schedule:
    def __init__(self, scenario: Scenario) -> None:
        ids = scenario.ids + [bus.id for bus in scenario.bus]
        index = {id: i for i, id in enumerate(ids)}
        self._first: dict[str, Array] = {}
        if scenario.dgu:
            loads = first_loads(scenario.dgu, scenario.line, scenario.bus)
            self._first = {"load-power": loads.power, "reference": loads.nominal}
        changes: dict[tuple[str, int], list[list[float]]] = defaultdict(list)
        for event in (each for each in scenario.event if each.kind in SETTINGS):
            i, step = index[event.unit or ""], event.step or 0
            own = changes[event.kind, i]
            if not own:
                value = self._first[event.kind][i] if event.kind in self._first else 0.0
                own.append([0, 0, value, value])
            now = float(_along(np.array(own[-1:]), np.array([step]))[0])
            goal = event.value if isinstance(event.value, float) else 0.0
            own.append([step, round((event.ramp or 0.0) / scenario.sample_time), now, goal])
        self._changes = {key: np.array(own) for key, own in changes.items()}
        self._moving = self._spans()

    def _spans(self) -> Array:
        """Of ramps that touch or overlap. Each lasts until its end or its setting's next event."""
        ramps = []
        for first, length, *_ in (own.T for own in self._changes.values()):
            stop = np.minimum(first + length, np.append(first[1:], np.inf))
            ramps += np.column_stack([first, stop])[stop > first].tolist()
        spans = [[-1, -1]]
        for start, stop in sorted(ramps):
            if start <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], stop)
            else:
                spans.append([start, stop])
        return np.array(spans, dtype=float)

    def ramp_at(self, step: int) -> range:
        """The steps around `step` in which some setting moves without a pause; none if at rest."""
        start, stop = self._moving[np.searchsorted(self._moving[:, 0], step, "right") - 1]
        return range(int(start), int(stop)) if step < stop else range(0)

    def values(self, kind: str, first: int, count: int) -> Array:
        """By step and node: the constant power, or the voltage that is wanted."""
        found = np.tile(self._first[kind], (count, 1))
        for (each, i), changes in self._changes.items():
            if each == kind:
                found[:, i] = _along(changes, np.arange(first, first + count, dtype=float))
        return found


_latest: tuple[Scenario, Schedule] | None = None


def schedule_of(scenario: Scenario) -> Schedule:
    """A run that is being watched is opened anew at every look, with the same scenario."""
    global _latest
    if (known := _latest) is None or known[0] is not scenario:
        known = _latest = scenario, Schedule(scenario)
    return known[1]
