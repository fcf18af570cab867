"""One moment of a schedule as an ordinary scenario."""

from typing import Any

from coordinator.plant.base import Mode, Plant
from gridmodels.arrays import Array
from passigrid.errors import UsageError
from passigrid.studies.quasi_static.schedule import QUANTITIES, Schedule
from passigrid.studies.settings import Keys, range_events, setting_event, written
from scenarios import limits
from scenarios.builder import build
from scenarios.errors import ScenarioError
from scenarios.events import SETTINGS
from scenarios.schema import Scenario

_MOST_STEPS = 5000
_NEVER = limits.STEPS - 1  # a step that no run reaches in practice


def _put_settings(keys: Keys, schedule: Schedule, time: float) -> list[Keys]:
    """Write the settings of that time into the entries. Return events for those that need any."""
    scenario = schedule.scenario
    values = dict(
        zip(QUANTITIES, schedule.values(schedule.interval_at(time), time).tolist(), strict=True)
    )
    entries = keys["dgu"] + keys.get("bus", [])
    kinds = {setting.quantity: kind for kind, setting in SETTINGS.items()}
    events = []
    for row, node in sorted(schedule.changing):
        quantity, entry = QUANTITIES[row], entries[node]
        kind, value = kinds.get(quantity), values[quantity][node]
        if kind is None or not abs(value) < float("inf"):
            continue
        if kind == "source":  # the gain is designed for the nominal one
            entry["actual"]["source_voltage"] = value
            entry.get("battery", {}).pop("voltage", None)
        elif kind == "limit":
            ends = [values["lower_limit"][node], value]
            events.append(
                setting_event(scenario, (kind, node), scenario.dgu[node].current_range, _NEVER)
            )
            if any(ends):
                entry["current_limit"] = ends
            else:  # only an event may block both directions
                events.append(setting_event(scenario, (kind, node), ends, 0))
        elif (setting := written(kind, [value])) == "open":
            entry.pop(SETTINGS[kind].key, None)
        else:
            entry[SETTINGS[kind].key] = setting
    return events


def _put_switches(keys: Keys, grid: Plant) -> list[Keys]:
    """Write the switches into the entries. Return the losses that leave a unit on its lines."""
    events = []
    for i, entry in enumerate(keys["dgu"]):
        entry["present"] = grid.modes[i] is not Mode.OFF
        if grid.modes[i] in (Mode.HOLD, Mode.TRIP):
            events.append({"step": 0, "kind": "kill", "unit": entry["id"]})
    for entry, closed in zip(keys["line"], grid.wiring.closed.tolist(), strict=False):
        entry["closed"] = closed
    channels = zip(keys.pop("channel", []), grid.channels.intact, strict=True)
    keys["channel"] = [entry for entry, intact in channels if intact]
    if not keys["channel"]:
        keys.pop("sharing", None)
    return events


def snapshot(schedule: Schedule, time: float, charge: Array, grid: Plant) -> Scenario:
    """Return the scenario that starts at this time, with these charges and `grid`'s switches."""
    scenario, when = schedule.scenario, schedule.when(time)
    timeless = {"event": (), "known_steps": None, "clock": None}
    keys: dict[str, Any] = scenario.model_copy(update=timeless).to_dict()
    for entry, share in zip(keys["dgu"], charge.tolist(), strict=True):
        if "battery" in entry:
            entry["battery"]["charge"] = min(max(share, 0.0), 1.0)
    events = [
        event
        for event in range_events(scenario, _NEVER)
        if event["unit"] in scenario.ids and event["kind"] != "available-power"
    ]
    description = f"The grid as it rests at {when}."
    events += _put_settings(keys, schedule, time)
    if events:
        description += " Events after the last step only keep the bounds that the gains need."
    keys |= {
        "name": f"{scenario.name[:100]} at {when}",
        "description": description,
        "steps": min(scenario.steps, _MOST_STEPS),
        "event": events + _put_switches(keys, grid),
    }
    try:
        return build(keys, keys["name"])
    except ScenarioError as error:
        raise UsageError(f"no run can start from the grid as it is at {when}:\n{error}") from None
