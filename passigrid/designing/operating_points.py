"""The operating points that a scenario's loads lead to, and the least stable of them.

Inside its range, `exact` holds for all of them at once. Outside it there is only the spectral
radius, and that moves with the loads: a grid that starts stable need not stay so.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.coverage import duty_limits, too_low
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from passigrid.designing.stability import DENSE_UP_TO, Radii
from scenarios.errors import listed
from scenarios.schema import SETTING_KEYS, SETTINGS, Bus, Dgu, Event, Scenario

_MOST, _MOST_IF_LARGE = 20, 2  # steps of each sort; a large network's radius is an iteration
_SAME = 1e-6  # of two radii
UNSURVEYED: dict[str, Any] = dict.fromkeys(("stable", "least_stable_point", "points_out_of_range"))

Points = Iterable[tuple[int, Plant]]  # each step, with the plant as its events leave it


def most_steps(plant: Plant) -> int:
    return _MOST if len(plant.z) <= DENSE_UP_TO else _MOST_IF_LARGE


def _settings(scenario: Scenario) -> list[Event]:
    return [e for e in scenario.event if e.kind in SETTINGS and (e.step or 0) < scenario.steps]


def _watts(kind: str, value: float | str | None, V: float) -> float:
    """What that part of a load draws at the voltage V."""
    if not isinstance(value, float) or kind == "reference":  # no resistor, or no load at all
        return 0.0
    return V * V / value if kind == "load-resistance" else V * value if kind == "load" else value


def heaviest_steps(plant: Plant) -> list[int]:
    """The steps that set a load or a reference. Of too many, in turn those with the most constant
    power in all, with the most load of any kind, and with one node's highest constant power."""
    if not isinstance(plant, Microgrid):
        return []
    scenario = plant.scenario
    nodes: list[Dgu | Bus] = [*scenario.dgu, *scenario.bus]
    values: dict[tuple[str, int], float | str | None] = {}
    added = dict.fromkeys(SETTINGS, 0.0)  # watts, since the start
    powers: dict[int, tuple[float, int]] = {}
    loads, peaks = dict(powers), dict(powers)
    for event in _settings(scenario):
        kind, i, step = event.kind, plant.wiring.index[event.unit or ""], event.step or 0
        before = values.get((kind, i), getattr(nodes[i], SETTING_KEYS[kind], None))
        values[kind, i], V = event.value, float(plant.wanted[i])
        now = _watts(kind, event.value, V)
        added[kind] += now - _watts(kind, before, V)
        powers[step], loads[step] = (added["load-power"], step), (sum(added.values()), step)
        if kind == "load-power":
            peaks[i] = max(peaks.get(i, (now, step)), (now, step))
    rankings = (sorted(each.values(), reverse=True) for each in (powers, loads, peaks))
    steps = dict.fromkeys(each[1] for each in chain(*zip_longest(*rankings)) if each)
    return sorted(islice(steps, most_steps(plant)))


def later_points(scenario: Scenario) -> Iterator[tuple[int, Plant]]:
    """The first network, with the loads and references of its heaviest steps."""
    if events := _settings(scenario)[::-1]:
        plant = make_plant(scenario)
        for step in heaviest_steps(plant):
            while events and (events[-1].step or 0) <= step:
                event = events.pop().model_copy(update={"ramp": None})
                plant.set(plant.wiring.index[event.unit or ""], event)
            yield step, plant


def _obstacles(plant: Plant) -> tuple[list[str], list[str]]:
    """What keeps the linear loop from resting here, and what else `exact` does not cover."""
    if not isinstance(plant, Microgrid):
        return [], []
    scenario, rest, controlled = plant.scenario, plant.steady_state(), plant.having(Mode.CONTROLLED)
    if not rest.exists:
        return ["the grid has no power flow"], []

    def naming(text: str, nodes: Iterable[int]) -> list[str]:
        names = [scenario.label(plant.wiring.nodes[i]) for i in nodes]
        return [text.format(listed(names))] if names else []

    low, high = duty_limits(scenario)
    most = np.array([dgu.current_limit or np.inf for dgu in scenario.dgu])
    overloaded, clipped = np.abs(rest.current) > most, (rest.duty < low) | (rest.duty > high)
    limits = naming(
        "unit {} needs more than its current limit", *(overloaded & controlled).nonzero()
    )
    limits += naming(
        "unit {} needs a duty cycle beyond its limits", *(clipped & controlled).nonzero()
    )
    sagging = too_low(scenario, rest.voltage, plant.loads())
    return limits, naming("constant power at {} rests under low_voltage", sagging)


def survey(points: Points, radii: Radii, known: float) -> dict[str, Any]:
    """The point with the largest radius if that is above the `known` one, and those that lie
    outside the covered range. A point beyond a limit has no radius: the loop never rests there."""
    worst, outside = None, []
    for step, plant in points:
        limits, sags = _obstacles(plant)
        outside += [{"step": step, "cause": cause} for cause in limits + sags]
        radius = 0.0 if limits else radii.of(plant).value
        if radius > known + _SAME or radius >= 1 > known:
            worst, known = {"step": step, "spectral_radius": radius}, radius
    return {"stable": known < 1, "least_stable_point": worst, "points_out_of_range": outside}
