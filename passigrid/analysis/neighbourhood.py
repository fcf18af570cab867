"""The part of a large network around one unit, cut out so that its equilibrium stays the same."""

from typing import Any

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.factory import make_plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array, Mask
from scenarios.grid.equilibria import Equilibrium
from scenarios.schema import Bus, Dgu, Line, Scenario


def _nearest(plant: Plant, centre: int, most_states: int) -> list[int]:
    """Return nodes in service, breadth first from `centre`, with about `most_states` in all."""
    wiring = plant.wiring
    delay = plant.scenario.plant.input_delay
    units = len(plant.modes)
    in_service = wiring.attached.copy()
    in_service[:units] &= plant.in_mode(Mode.CONTROLLED)
    queue = [centre]
    states = 0
    for count, i in enumerate(queue):
        links = wiring.links(i, in_service)
        n, m, _ = plant.layout.shapes[i] if i < units else (1, 0, 0)
        states += n + m * delay + len(links) // 2
        if count and states > most_states:
            return sorted(queue[:count])
        strongest_first = sorted(links, key=lambda j: -sum(links[j]))
        queue += [j for j in strongest_first if j not in queue]
    return sorted(queue)


def _limits_in_force(grid: Microgrid, i: int) -> dict[str, Any]:
    """Return the keys that give converter i its present limits from the start."""
    low, high, power = (float(limit[i]) for limit in grid.current_limits)
    keys = {"battery": None, "available_power": power if np.isfinite(power) else None}
    return keys | ({"current_limit": (low, high)} if grid.timeline.tells_range[i] else {})


def _subgrid(
    grid: Microgrid, V: Array, nodes: list[int], lines: tuple[Line, ...], cut: Mask
) -> Scenario:
    """Return these nodes and lines. The current of each `cut` line joins its node's load."""
    scenario = grid.scenario
    loads = grid.loads()
    current = loads.current + grid.wiring.laplacian(cut) @ V
    dgus: list[Dgu] = []
    buses: list[Bus] = []
    for i in nodes:
        G = float(loads.conductance[i])
        update: dict[str, Any] = {
            "load_current": float(current[i]),
            "load_power": float(loads.power[i]),
            "load_resistance": 1 / G if G else None,
            "shed_below": None,
        }
        if i < len(scenario.dgu):
            dgu = scenario.dgu[i]
            actual = dgu.actual.model_copy(update={"source_voltage": float(grid.circuit.source[i])})
            update |= {"reference": float(loads.nominal[i]), "present": True, "actual": actual}
            dgus.append(dgu.model_copy(update=update | _limits_in_force(grid, i)))
        else:
            buses.append(scenario.bus[i - len(scenario.dgu)].model_copy(update=update))
    return scenario.model_copy(
        update={"dgu": tuple(dgus), "bus": tuple(buses), "line": lines, "event": (), "channel": ()}
    )


def neighbourhood(
    plant: Plant, centre: int, most_states: int, equilibrium: Equilibrium | None = None
) -> tuple[Plant, list[int]]:
    """Return a plant of about `most_states` around a unit, and its nodes' numbers in the whole.

    A grid's `equilibrium` is by default the one at which no limit acts.
    """
    scenario, wiring = plant.scenario, plant.wiring
    nodes = _nearest(plant, centre, most_states)
    inside = np.isin(wiring.source, nodes) & np.isin(wiring.sink, nodes)
    branches = tuple(
        scenario.branches[k].model_copy(update={"closed": True})
        for k in np.flatnonzero(wiring.live() & inside).tolist()
    )
    if isinstance(plant, Microgrid):
        lines = tuple(branch for branch in branches if isinstance(branch, Line))
        V = (equilibrium or plant.equilibrium()).voltage
        part = _subgrid(plant, V, nodes, lines, cut=wiring.live() & ~inside)
    else:
        units = tuple(scenario.subsystem[i].model_copy(update={"present": True}) for i in nodes)
        part = scenario.model_copy(update={"subsystem": units, "link": branches, "event": ()})
    return make_plant(part), nodes
