"""Turns a profile's points into ordinary events, so that nothing after the loader knows of it."""

from collections.abc import Iterator
from itertools import groupby
from typing import Literal, NamedTuple

from scenarios import limits
from scenarios.reading.shorthand import first_step
from scenarios.rules import Draft
from scenarios.schema import SETTING_KEYS, Bus, Event

Value = float | Literal["open"]


class Point(NamedTuple):
    place: str
    time: float
    value: Value


Series = dict[tuple[str, str], list[Point]]  # by a unit's or a bus's id, and its key
_KINDS = {key: kind for kind, key in SETTING_KEYS.items()}


def _moves(points: list[Point], T: float, linear: bool) -> Iterator[tuple[Point, int, int]]:
    """Each point that changes the value, with the step at which the change starts, and its steps.

    Of several points in one step, the first ends a ramp, and the value then jumps to the last.
    """
    since, value = None, None
    for step, group in groupby(points, lambda point: first_step(point.time, T)[0]):
        together = list(group)
        first, last = together[0], together[-1]
        if step == 0:
            value = first.value  # the run starts there
        elif linear and since is not None and first.value != value:
            yield first, since, step - since
            value = first.value
        if last.value != value:
            yield last, step, 0
        since, value = step, last.value


def _timing(series: Series, T: float) -> Iterator[str]:
    """One warning of each kind, since a table has thousands of rows."""
    off, crowded = {}, {}
    for points in series.values():
        before = -1, -1.0
        for point in points:
            step, exact = first_step(point.time, T)
            if not exact:
                off[point.place] = step
            if step == before[0] and point.time != before[1]:
                crowded[point.place] = step
            before = step, point.time
    for rows, text in (
        (off, "falls between steps; it acts at {}"),
        (crowded, "shares step {} with the row above, and only the last value of a step holds"),
    ):
        for place, step in list(rows.items())[:1]:
            more = f"; likewise {len(rows) - 1:,} more rows" * (len(rows) > 1)
            yield f"{place}: time: {text.format(step)}{more}"


def _start(draft: Draft, series: Series, T: float) -> Iterator[str]:
    """Put the values of time 0 into the entries, and warn where they replace another."""
    for entries in (draft.entries["dgu"], draft.entries["bus"]):
        for i, (place, node) in enumerate(entries):
            values = {}
            for key in _KINDS:
                for point in series.get((node.id, key), [])[:1]:
                    if first_step(point.time, T)[0] == 0:
                        values[key] = None if point.value == "open" else point.value
                        if key in node.model_fields_set and getattr(node, key) != values[key]:
                            yield f"{place}: {key}: is replaced by that of {point.place}"
            entries[i] = place, node.model_copy(update=values)


def _obstacles(draft: Draft, series: Series, T: float) -> Iterator[str]:
    buses = {bus.id for _, bus in draft.entries["bus"]}
    spans = {}
    for (id, key), points in series.items():
        if id in buses and key not in Bus.model_fields:
            yield f"{points[0].place}: {draft.label(id)!r} is a bus, so it has no {key}"
        if points[-1].time > limits.STEPS * T:
            yield (
                f"{points[-1].place}: time: is past step {limits.STEPS:,}; to play the table"
                " faster, set profile_speed under [tables]"
            )
            return
        spans[id, _KINDS[key]] = [first_step(point.time, T)[0] for point in (points[0], points[-1])]
    for place, event in draft.entries["event"]:
        first, last = spans.get((event.unit, event.kind), (0, -1))
        if first <= event.step <= last:
            yield (
                f"{place}: the profile sets this too, from step {first} to {last}: put the change"
                " into its table, where two rows with one time make a jump"
            )


def expand(draft: Draft, series: Series, T: float, linear: bool, warnings: list[str]) -> list[str]:
    """Add the events to a draft whose own have their steps. Returns the problems."""
    if problems := list(_obstacles(draft, series, T)):
        return problems
    warnings += [*_timing(series, T), *_start(draft, series, T)]
    events = draft.entries["event"]
    for (id, key), points in sorted(series.items()):
        for point, step, steps in _moves(points, T, linear):
            if len(events) >= limits.EVENTS:
                return [f"{point.place}: the limit is {limits.EVENTS:,} events, one for each cell"]
            keys = {"kind": _KINDS[key], "step": step, "unit": id, "value": point.value}
            events.append((point.place, Event.model_validate(keys | {"ramp": steps * T or None})))
    events.sort(key=lambda each: each[1].step)
    return []
