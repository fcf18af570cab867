"""The moments of a scenario that ask most of its first network, in each of several ways."""

from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array
from passigrid.studies.settings import Setting, changed_settings
from scenarios.grid.bounds import source_range
from scenarios.grid.timeline import Timeline, timeline_of
from scenarios.schema import Scenario

MOST_LOAD = "most load"
LOWEST_SOURCES = "lowest sources"
_CHUNK_NUMBERS = 500_000  # samples times nodes, of the settings that are held in memory at once
_SAME = 1e-9  # of a stress's largest size


class ExtremeMoment(NamedTuple):
    """The settings at which each loss is tried once."""

    name: str
    step: int  # the sample of the scenario that has them, or -1 for its start
    settings: dict[Setting, list[float]]  # those that are not at their first values


def _total(values: Array) -> Array:
    """Return the sum over the nodes. A limit that is not there counts for nothing."""
    return np.asarray(np.where(np.isfinite(values), values, 0.0).sum(axis=1))


def _stresses(timeline: Timeline, steps: list[int]) -> dict[str, Array]:
    """Return how hard each of these samples is, by the name of the extreme that it may be.

    A load counts by the power that it draws at its nominal voltage.
    """
    scenario = timeline.scenario
    units = np.array([dgu.present for dgu in scenario.dgu])
    nodes = np.append(units, np.ones(len(scenario.bus), dtype=bool))
    current, G, P, V = timeline.at(steps)
    power = ((current + G * V) * V + P)[:, nodes]
    low, high, available = (limit[:, units] for limit in timeline.limits(steps))
    surplus = _total(available) - _total(power)

    least, _ = timeline.bounds
    can_generate = ((least.current < 0) | (least.power < 0))[nodes].any()
    can_generate |= timeline.tells_power[units].any()
    sources = np.array([timeline.sources(step) for step in steps]) / timeline.sources(-1)
    return {
        MOST_LOAD: -surplus,
        "most demand": _total(np.maximum(power, 0.0)),  # which a lost generator leaves to the rest
        "most generation": surplus if can_generate else np.zeros(len(steps)),
        LOWEST_SOURCES: -_total(sources[:, units]),
        "narrowest limits": -np.minimum(high - low, 1e6).sum(axis=1),
    }


def _lowered_sources(timeline: Timeline, step: int) -> dict[Setting, list[float]]:
    """Return the bottom of each declared range that its source is above in this sample.

    A `source_range` declares one, and so does a battery's curve.
    """
    lowered = {}
    for i, (dgu, V) in enumerate(zip(timeline.scenario.dgu, timeline.sources(step), strict=True)):
        is_declared = dgu.source_range or (dgu.battery and dgu.battery.voltage)
        if dgu.present and is_declared and (bottom := source_range(timeline, i)[0]) < V:
            lowered["source", i] = [bottom]
    return lowered


def extreme_moments(scenario: Scenario) -> list[ExtremeMoment]:
    """Return the scenario's distinct extremes, with that of the most load first.

    An extreme that an earlier one reaches too is left out. Of moments that are equally extreme, the
    first with the most load is taken.
    """
    timeline = timeline_of(scenario)
    steps = [-1, *timeline.turning_points()]
    size = max(_CHUNK_NUMBERS // len(timeline.index), 1)
    chunks = [_stresses(timeline, steps[k : k + size]) for k in range(0, len(steps), size)]
    stresses = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    moments = []
    tried: list[int] = []
    for name, stress in stresses.items():
        is_extreme = stress >= stress.max() - _SAME * np.abs(stress).max()
        k = int(np.where(is_extreme, stresses[MOST_LOAD], -np.inf).argmax())
        lowered = _lowered_sources(timeline, steps[k]) if name == LOWEST_SOURCES else {}
        if lowered or not is_extreme[tried].any():
            settings = changed_settings(scenario, steps[k]) | lowered
            moments.append(ExtremeMoment(name, steps[k], settings))
            tried.append(k)
    return moments
