"""Chooses the samples of a history whose operating points are checked."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise

from coordinator.plant.base import Plant
from coordinator.plant.microgrid import Microgrid
from passigrid.analysis.history import RunHistory
from passigrid.analysis.stability import DENSE_UP_TO

_MOST_STEPS = 20  # of the heaviest loads
_MOST_STEPS_IF_LARGE = 2  # since a large network's radius takes an iteration
_MOST_NETWORKS = 2000  # of a small grid. Of one with DENSE_UP_TO states, _MOST_STEPS take as long.
_MOST_NETWORKS_IF_LARGE = 4


def _heaviest_of_each_network(plant: Plant, switchings: list[int], end: int) -> Iterator[int]:
    """Yield, from each switching to the next, the steps of most load and most constant power."""
    corners = plant.timeline.turning_points(end)
    for start, stop in pairwise([0, *switchings, end]):
        if steps := corners[bisect_left(corners, start) : bisect_left(corners, stop)]:
            current, G, P, V = plant.timeline.at(steps)
            for stress in ((current + G * V) * V + P, P / V**2 - G):
                yield steps[int(stress.sum(axis=1).argmax())]


def heaviest_steps(history: RunHistory, plant: Plant) -> set[int]:
    """Return the start, the steps whose settings ask most of the network, and the end."""
    most = _MOST_STEPS_IF_LARGE if len(plant.z) > DENSE_UP_TO else _MOST_STEPS
    return {0, *plant.timeline.extremes(most, history.steps), history.steps - 1}


def steps_of_networks(history: RunHistory, plant: Plant) -> set[int]:
    """Return the switchings, the ramps that they cut, and the heaviest loads between them."""
    switchings = sorted({e["step"] for e in history.switches if e["step"] < history.steps})
    steps = {step - 1 for step in switchings if step and plant.timeline.ramp_at(step - 1)}
    if switchings and isinstance(plant, Microgrid) and len(plant.z) <= DENSE_UP_TO:
        steps.update(_heaviest_of_each_network(plant, switchings, history.steps))
    return steps.union(switchings)


def most_networks(plant: Plant) -> int:
    """Return how many distinct networks of this size can be checked in about a minute."""
    size = len(plant.z)
    if size > DENSE_UP_TO:
        return _MOST_NETWORKS_IF_LARGE
    return min(int(_MOST_STEPS * (DENSE_UP_TO / size) ** 2), _MOST_NETWORKS)
