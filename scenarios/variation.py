"""Changes single values of a scenario, each named by a path such as "dgu.1.inductance"."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from scenarios.builder import build
from scenarios.errors import ScenarioError, listed, quote
from scenarios.loader import with_profile_of
from scenarios.moments import elapsed
from scenarios.reading import shorthand
from scenarios.schema import ENTRIES, GridDesign, Scenario

_ALL = "*"
_TIMING = ("sample_time", "sample_rate")
_COUNTS_OF_SAMPLES = ("steps", "known_steps", "ramp_steps")  # that stand for a time
_SAME_VALUE = [*shorthand.TIMING_SHORTHAND.items(), ("time", "step")]  # either replaces the other


def with_values(scenario: Scenario, changes: Mapping[str, Any], warnings: list[str]) -> Scenario:
    """Return a checked copy in which only these values differ. None restores a key's default.

    A new sample time keeps the run's length and its events at their times in seconds.
    """
    values = dict(_flattened(changes))
    for short, key in shorthand.TIMING_SHORTHAND.items():
        if short in values and key in values:
            raise ScenarioError(f"{scenario.name}: {short}: give either this or {key}")
    data = scenario.to_dict()
    timing = {key: values[key] for key in _TIMING if key in values}
    if sample_time := shorthand.sample_time_of(timing):
        warnings += _resample(data, sample_time)
    for path, value in values.items():
        try:
            _set(scenario, data, path, value)
        except ValueError as error:
            raise ScenarioError(f"{scenario.name}: {path}: {error}") from None
    varied = build(data, scenario.name, warnings=warnings)
    return varied if "event" in values else with_profile_of(scenario, varied)


def surprises_of_replacing(old: Scenario, new: Scenario, keys: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning wherever replacing top-level keys did more than was asked, or less."""
    for name in ("plant", "design", "sharing", "require"):
        before, after = getattr(old, name), getattr(new, name)
        if before is None or not isinstance(keys.get(name), Mapping):
            continue
        named = keys[name].keys() | keys.keys()
        lost = [f"{k} = {v!r}" for k, v in before if k not in named and getattr(after, k) != v]
        if lost:
            yield (
                f"{name}: replaces the whole table, so it no longer has {listed(lost)}; to change"
                f' one value, use vary({{"{name}.KEY": VALUE}})'
            )
    moved = next((event.step for event in old.event if event.step), None)
    if moved and new.sample_time != old.sample_time and keys.get("event") is None:
        yield (
            f"the events keep their steps, so the one at {elapsed(moved * old.sample_time)} moves"
            f" to {elapsed(moved * new.sample_time)}; vary keeps their times"
        )
    defaults = keys.get("defaults") or {}
    entries = old.to_dict() if defaults else {}
    for kind, table in defaults.items():
        kept = entries.get(kind, ()) if keys.get(kind) is None else ()
        if ignored := [key for key in table if any(key in entry for entry in kept)]:
            yield (
                f"defaults: does not change the {listed(ignored)} that a [[{kind}]] already has;"
                f' use vary({{"{kind}.*.{ignored[0]}": VALUE}})'
            )


def _flattened(changes: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value with its whole path, so that a table changes only the keys that it has."""
    for key, value in changes.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _resample(data: dict[str, Any], sample_time: float) -> list[str]:
    """Count the scenario's times in another sample time. Return a warning if events then move."""
    old = data["sample_time"]
    for key in _COUNTS_OF_SAMPLES:
        if key in data:
            steps, _ = shorthand.first_step(data[key] * old, sample_time)
            data[key] = max(steps, 1)
    delays = []
    for event in data["event"]:
        time = event["step"] * old
        event["step"], is_exact = shorthand.first_step(time, sample_time)
        if not is_exact:
            delays.append(event["step"] * sample_time - time)
    if not delays:
        return []
    return [
        f"{data['name']}: {len(delays):,} of its events fall between the new samples, and act up"
        f" to {elapsed(max(delays))} later"
    ]


def _set(scenario: Scenario, data: dict[str, Any], path: str, value: Any) -> None:
    first, _, rest = path.partition(".")
    if first in ("defaults", "tables"):
        raise ValueError('was applied when the file was read; name a value, as in "dgu.*.droop"')
    if first in ENTRIES and rest:
        entries, key = _named_entries(scenario, first, data.get(first, []), rest)
        for entry in entries:
            _set_in(entry, key, value)
    elif path in GridDesign.model_fields:  # for every unit
        _set_in(data["design"], path, value)
        for unit in data["dgu"] + data["subsystem"]:
            unit.pop(path, None)
    elif first in ENTRIES and isinstance(value, list | tuple):
        data[first] = copy.deepcopy(value)  # a later path must not change the caller's entries
    else:
        _set_in(data, path, value)


def _named_entries(
    scenario: Scenario, kind: str, entries: Any, path: str
) -> tuple[list[dict[str, Any]], str]:
    """Return the entries that a path starts with, and its rest. An id may have dots of its own."""
    if not (isinstance(entries, list | tuple) and all(isinstance(each, dict) for each in entries)):
        raise ValueError(f"{kind} is no list of entries")
    for cut in reversed([i for i, letter in enumerate(path) if letter == "."]):
        name = path[:cut]
        named = [
            entry
            for number, entry in enumerate(entries, 1)
            if name == _ALL or name in _names(scenario, entry, number)
        ]
        if named:
            return named, path[cut + 1 :]
    how = "its id" if kind in ("dgu", "bus", "subsystem") else "its number from 1"
    if kind in ("line", "channel", "link"):
        how = f'its ends as in "1-2", by {how}'
    name, _, key = path.partition(".")
    cause = f"there is no {kind} {quote(name)}" if key else "is not a whole path"
    raise ValueError(f'{cause}: write "{kind}.NAME.KEY", and name one by {how}, or all by "*"')


def _names(scenario: Scenario, entry: Mapping[str, Any], number: int) -> set[str]:
    if "id" in entry:
        return {str(entry["id"]), entry.get("label", "")}
    if "kind" in entry:  # an event
        return {str(number)}
    ends = [str(end) for end in entry.get("between") or (entry.get("from"), entry.get("to"))]
    orders = [ends, ends[::-1]] if entry.get("symmetric", True) else [ends]
    names = {"-".join(order) for order in orders}
    return names | {"-".join(map(scenario.label, order)) for order in orders} | {str(number)}


def _set_in(table: dict[str, Any], path: str, value: Any) -> None:
    *names, key = path.split(".")
    for name in names:
        if value is None and name not in table:
            return
        inner = table.get(name, {})
        if not isinstance(inner, dict):
            raise ValueError(f"{name} is no table; give the whole of its value")
        table[name] = dict(inner)
        table = table[name]
    if value is None:
        table.pop(key, None)
        return
    for pair in _SAME_VALUE:
        if key in pair:
            for other in pair:
                table.pop(other, None)
    table[key] = value
