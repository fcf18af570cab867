"""The assumptions of two claims beyond the certificate: the proved margin and the tolerance.

Each unit proves such a claim on its own model. It is true of the grid only if the grid is what
those models add up to. So a claim carries its assumptions, and is stated only if they all hold.
"""

from collections.abc import Mapping
from enum import Enum
from typing import Any

from coordinator.coverage.bus_power import Buses
from coordinator.coverage.scope import nodes_under_low_voltage
from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from coordinator.plant.subsystems import SubsystemPlant
from passigrid.analysis.saturation import limited_equilibrium
from protocol.messages import Briefing, Neighbour
from scenarios.schema import Actual, Scenario

_HALVINGS = 7  # of the share of the passivity indices that the load buses need


class Assumption(Enum):
    """What a proof takes for granted. Its value words it, to follow "the proof assumes"."""

    NO_PARASITICS = "no ESR, sensor lag or extra delay"
    HARDWARE_AS_DECLARED = "hardware that is as its data say"
    NO_MESSAGE_LOSS = "no lost messages"
    NO_SHARING = "no current sharing"
    ALL_CONTROLLED = "that every connected unit has its agent"
    NO_LIMIT_ACTING = "an operating point at which no limit acts"
    ABOVE_LOW_VOLTAGE = "no constant power under low_voltage"
    BUS_POWER_COVERED = "that the units still cover the constant power on the load buses"
    STATE_FEEDBACK = "state feedback in every unit"
    EVERY_GAIN_PASSES = "that every gain in force passes its own check"


Assumptions = dict[Assumption, bool]  # whether each holds; those that were not looked at are absent


def assumptions_json(assumptions: Assumptions) -> list[dict[str, Any]]:
    """Return a claim's assumptions as a result lists them."""
    return [
        {
            "kind": assumption.name.lower().replace("_", "-"),
            "holds": holds,
            "text": assumption.value,
        }
        for assumption, holds in assumptions.items()
    ]


def of_scenario(scenario: Scenario) -> Assumptions:
    """Return the assumptions on the scenario's physics, which are the same at every sample."""
    lags = any(dgu.esr or dgu.sensor_lag or dgu.extra_delay for dgu in scenario.dgu)
    return {
        Assumption.NO_PARASITICS: not (lags or any(bus.esr for bus in scenario.bus)),
        Assumption.HARDWARE_AS_DECLARED: all(dgu.actual == Actual() for dgu in scenario.dgu),
        Assumption.NO_MESSAGE_LOSS: not scenario.plant.message_loss,
        Assumption.NO_SHARING: not scenario.channel,
    }


def of_operating_point(plant: Plant) -> Assumptions:
    """Return the assumptions on the plant as its switches and loads are now."""
    assumptions = {Assumption.ALL_CONTROLLED: not plant.in_mode(Mode.HOLD, Mode.TRIP).any()}
    if isinstance(plant, Microgrid):
        flow, active = limited_equilibrium(plant)
        assumptions[Assumption.NO_LIMIT_ACTING] = flow is not None and not active
        if flow is not None:
            too_low = nodes_under_low_voltage(plant.scenario, flow.voltage, plant.loads())
            assumptions[Assumption.ABOVE_LOW_VOLTAGE] = not too_low
    elif isinstance(plant, SubsystemPlant):
        limits = [unit.input_limits for unit in plant.scenario.subsystem if unit.input_limits]
        if limits:  # the inputs at rest are known only at the origin
            at_origin = not (plant.reference.any() or plant.disturbance.any())
            is_inside = all(low < 0 < high for low, high in limits)
            assumptions[Assumption.NO_LIMIT_ACTING] = at_origin and is_inside
    return assumptions


def needed_indices(
    plant: Plant, passivity_indices: Mapping[int, float | None]
) -> dict[int, float] | None:
    """Return the passivity index, in S, that each unit must keep for the load buses' sake.

    That is the least share of the units' `passivity_indices` which covers the buses' constant
    power. It is None if they do not cover it at all, and has no entry for a unit that needs none.
    """
    scenario, wiring = plant.scenario, plant.wiring
    if not scenario.bus:
        return {}
    feeders = {
        i: index
        for i, index in passivity_indices.items()
        if index and any(j >= len(scenario.dgu) for j in wiring.links(i))
    }

    def scaled(share: float) -> dict[int, float]:
        return {i: share * index for i, index in feeders.items()}

    def covers(share: float) -> bool:
        return Buses(scenario, scaled(share), wiring.live().tolist()).cover().covered

    if covers(0.0):
        return {}
    if not covers(1.0):
        return None
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if covers(middle):
            high = middle
        else:
            low = middle
    return scaled(high)


def keeping_index(briefing: Briefing, index: float) -> Briefing:
    """Return the briefing of a unit whose every proof must leave this passivity index, in S.

    The certificate asks for the index (dout - din) / 2, so one more outgoing link does that.
    """
    if not index:
        return briefing
    outgoing = Neighbour(unit=briefing.unit, l_ij=0.0, l_ji=2 * index)
    return briefing.model_copy(update={"neighbours": [*briefing.neighbours, outgoing]})
