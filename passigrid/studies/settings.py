"""Events for the scenarios that a study derives from the user's own."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from passigrid.studies.common import node_ids
from scenarios.events import SETTINGS
from scenarios.grid.timeline import SettingChange, timeline_of
from scenarios.schema import Scenario

Setting = tuple[str, int]  # the kind of event that changes it, and its node
Keys = dict[str, Any]  # of an entry in a scenario file


def _changes(scenario: Scenario) -> Mapping[Setting, list[list[SettingChange]]]:
    """Return the changes that each event makes, in order, for each setting that has events."""
    by_setting = defaultdict(list)
    for changes in timeline_of(scenario).changes_by_event:
        by_setting[changes[0].kind, changes[0].node].append(changes)
    return by_setting


def written(kind: str, values: Sequence[float]) -> Any:
    """Return the `value` of an event that sets these numbers: one, or the two ends of a limit."""
    if len(values) > 1:
        return list(values)
    if SETTINGS[kind].reciprocal:
        return 1 / values[0] if values[0] else "open"
    return values[0]


def setting_event(scenario: Scenario, setting: Setting, values: Sequence[float], step: int) -> Keys:
    """Return the event that gives a setting these numbers."""
    kind, node = setting
    unit = node_ids(scenario)[node]
    return {"step": step, "kind": kind, "unit": unit, "value": written(kind, values)}


def changed_settings(scenario: Scenario, step: int) -> dict[Setting, list[float]]:
    """Return the numbers of each setting that is not at its first value in this sample."""
    changed = {}
    for setting, events in _changes(scenario).items():
        if begun := [changes for changes in events if changes[0].step <= step]:
            values = [change.at(step) for change in begun[-1]]
            if values != [change.start for change in events[0]]:
                changed[setting] = values
    return changed


def range_events(scenario: Scenario, step: int) -> list[Keys]:
    """Return events from this sample on that take each changing setting through its range.

    Put after a derived scenario's last sample, they never act. But they give its agents the bounds,
    and so the gains, that they have in the scenario itself.
    """
    found = []
    limits = [event for event in scenario.event if event.kind == "limit"]
    for setting, events in _changes(scenario).items():
        kind, node = setting
        if kind == "limit":  # only the widest shapes a gain
            own = (event.current_range for event in limits if event.unit == scenario.ids[node])
            widest = max(own, key=lambda ends: max(map(abs, ends)))
            found.append(setting_event(scenario, setting, widest, step))
            continue
        reached = [change.start for (change,) in events] + [events[-1][0].goal]
        ends = filter(math.isfinite, sorted({min(reached), max(reached)}))
        found += [setting_event(scenario, setting, [end], step + k) for k, end in enumerate(ends)]
    return found
