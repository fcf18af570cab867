"""How much constant power on the load buses is covered, in each network of a run or a design."""

from typing import Any

from coordinator.coverage.bus_power import Buses
from coordinator.plant.base import Mode
from coordinator.recording.history import EventHistory
from scenarios.design_rules import is_exact


def bus_power(history: EventHistory) -> dict[str, Any] | None:
    """Return the step, the power in W and the headroom of the network that has the least headroom.

    It is None if no load bus has constant power, or if the certificate is not `exact`.
    """
    scenario = history.scenario
    if not (scenario.bus and is_exact(scenario)):
        return None
    replayed = history.replayed_plant()
    plant = replayed.plant
    steps = sorted({0, *(entry["step"] for entry in history.switches)})
    least: dict[str, Any] | None = None
    for step in (step for step in steps if step < history.steps):
        replayed.reach(step)
        passivity_indices = {}
        for unit, verdict in history.verdicts(step).items():
            i = plant.wiring.index[unit]
            if plant.modes[i] is Mode.CONTROLLED:
                passivity_indices[i] = verdict.get("reserve")  # the index's name on the wire
        buses = Buses(scenario, passivity_indices, plant.wiring.live().tolist())
        if least and buses.holds(least["headroom"]):  # one proof, and none for a repeated network
            continue
        headroom = buses.headroom()
        if headroom is not None and (least is None or headroom < least["headroom"]):
            least = {"step": step, "power": buses.power, "headroom": headroom}
    return least
