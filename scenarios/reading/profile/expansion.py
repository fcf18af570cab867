"""Turns a profile's points into ordinary events, so that a run needs nothing but its scenario.

T is the sample time. A point acts at the first step at or after its time.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from scenarios import limits
from scenarios.errors import ScenarioError
from scenarios.events import SETTINGS
from scenarios.reading.profile.series import NodeSetting, Profile, ProfilePoint
from scenarios.reading.profile.time_text import format_duration
from scenarios.reading.shorthand import first_step
from scenarios.rules import Draft
from scenarios.schema import Event, Settings

Series = dict[NodeSetting, list[ProfilePoint]]


class _Change(NamedTuple):
    """A jump or a ramp to the value of a point."""

    setting: NodeSetting
    target: ProfilePoint
    start: int  # a step
    ramp_steps: int  # 0 for a jump


def expand(draft: Draft, settings: Settings, profile: Profile, warnings: list[str]) -> None:
    """Add the profile's events to a draft whose own events have their steps.

    A profile is kept whole if it can be, so that the run can be made longer afterwards. If it
    cannot, it is cut at the run's end, and the draft's `known_steps` says so.
    """
    T = settings.sample_time
    duration = settings.steps * T
    most_events = limits.EVENTS - len(draft.entries["event"])
    content = _read(profile, T, most_events, steps=None)
    is_cut = content is None
    if is_cut:
        profile.problems.clear()  # those of rows that the run does not reach do not count
        content = _read(profile, T, most_events, settings.steps)
        settings = settings.model_copy(update={"known_steps": settings.steps})
    draft.settings = settings.model_copy(update={"clock": profile.clock})
    profile.raise_problems()
    if content is None:
        raise _too_many_events(profile, duration)
    series, changes = content
    if not series:
        raise ScenarioError(f"{profile.place}: has no value of a load or a reference")
    profile.report(duration, is_cut)
    _require_a_reachable_start(series, T)
    if problems := list(_conflicts(draft, series, T)):
        raise ScenarioError(*problems)
    if is_cut:
        warnings.append(
            f"{profile.place}: is too long to keep whole, so it is cut where the run ends, after"
            f" {format_duration(duration * profile.speed)} of it; profile_speed under [tables]"
            " plays it faster, and profile_from and profile_to choose a part."
            " `study energy` reads all of it"
        )
    warnings += _timing_warnings(series, T)
    warnings += _set_initial_values(draft, series, T)
    for setting, target, start, ramp_steps in changes:
        keys = {"kind": setting.kind, "step": start, "unit": setting.node, "value": target.value}
        keys["ramp"] = ramp_steps * T if ramp_steps else None
        draft.entries["event"].append((target.place, Event.model_validate(keys)))
    draft.sort_events()


def _step(point: ProfilePoint, T: float) -> int:
    step, _ = first_step(point.time, T)
    return step


def _read(
    profile: Profile, T: float, most_events: int, steps: int | None
) -> tuple[Series, list[_Change]] | None:
    """Return the points and the changes: all, or those that start within `steps`.

    Return None as soon as they prove too many, or if the whole profile is longer than any run.
    """
    series: Series = {}

    def read_points(setting: NodeSetting) -> Iterator[ProfilePoint]:
        for point in profile.points(setting):
            series.setdefault(setting, []).append(point)
            yield point
            if steps is not None and _step(point, T) >= steps:
                return  # it is the target of the last ramp

    changes = []
    for setting in sorted(profile.settings):
        for change in _changes(setting, read_points(setting), T, profile.is_linear(setting)):
            if steps is None or change.start < steps:
                changes.append(change)
            if len(changes) > most_events:
                return None
    if steps is None and any(points[-1].time > limits.STEPS * T for points in series.values()):
        return None
    return series, changes


def _changes(
    setting: NodeSetting, points: Iterable[ProfilePoint], T: float, is_linear: bool
) -> Iterator[_Change]:
    """Yield a change for each point that has a new value.

    Of several points in one step, the first ends a ramp, and the value then jumps to the last.
    """
    value = None
    previous_step = None
    for step, group in groupby(points, lambda point: _step(point, T)):
        in_this_step = list(group)
        first = in_this_step[0]
        last = in_this_step[-1]
        if step == 0:
            value = first.value  # the run starts there
        elif is_linear and previous_step is not None and first.value != value:
            yield _Change(setting, first, previous_step, step - previous_step)
            value = first.value
        if last.value != value:
            yield _Change(setting, last, step, 0)
        value = last.value
        previous_step = step


def _too_many_events(profile: Profile, duration: float) -> ScenarioError:
    rows, values = profile.count(duration)
    return ScenarioError(
        f"{profile.place}: the run reaches {values:,} values in {rows:,} rows, but the limit is"
        f" {limits.EVENTS:,} events, one for each value that changes; take a part with"
        " profile_from and profile_to under [tables], shorten the run, or use fewer rows or columns"
    )


def _require_a_reachable_start(series: Series, T: float) -> None:
    first = min((points[0] for points in series.values()), key=lambda point: point.time)
    if first.time > limits.STEPS * T:
        raise ScenarioError(
            f"{first.place}: time: is past step {limits.STEPS:,}; to play the table faster, set"
            " profile_speed under [tables], and to start later in it, profile_from"
        )


def _conflicts(draft: Draft, series: Series, T: float) -> Iterator[str]:
    """Yield a problem for a setting that a bus lacks, or that a scripted event changes as well."""
    buses = {bus.id for _, bus in draft.entries["bus"]}
    for (node, kind), points in series.items():
        if node in buses and not SETTINGS[kind].at_load_buses:
            key = SETTINGS[kind].key
            yield f"{points[0].place}: {draft.label(node)!r} is a bus, so it has no {key}"
    for place, event in draft.entries["event"]:
        points = series.get(NodeSetting(event.unit, event.kind), [])
        if not points:
            continue
        first = _step(points[0], T)
        last = _step(points[-1], T)
        if first <= event.step <= last:
            yield (
                f"{place}: the profile sets this too, from step {first} to {last}: put the change"
                " into its table, where two rows with one time make a jump"
            )


def _timing_warnings(series: Series, T: float) -> Iterator[str]:
    """Yield at most one warning of each kind, since a table has thousands of rows."""
    between_steps = {}  # the step of each such row, by its place
    sharing_a_step = {}
    for points in series.values():
        previous_step = previous_time = None
        for point in points:
            step, exact = first_step(point.time, T)
            if not exact:
                between_steps[point.place] = step
            if step == previous_step and point.time != previous_time:
                sharing_a_step[point.place] = step
            previous_step = step
            previous_time = point.time
    for rows, template in (
        (between_steps, "falls between steps; it acts at {}"),
        (
            sharing_a_step,
            "shares step {} with the row above, and only the last value of a step holds",
        ),
    ):
        if rows:
            place = next(iter(rows))
            others = f"; likewise {len(rows) - 1:,} more rows" if len(rows) > 1 else ""
            yield f"{place}: time: {template.format(rows[place])}{others}"


def _set_initial_values(draft: Draft, series: Series, T: float) -> list[str]:
    """Put the values of step 0 into the entries. Return a warning for each that they replace."""
    warnings = []
    for entries in (draft.entries["dgu"], draft.entries["bus"]):
        for i, (place, node) in enumerate(entries):
            values = {}
            for kind, setting in SETTINGS.items():
                points = series.get(NodeSetting(node.id, kind))
                if not points or _step(points[0], T) != 0:
                    continue
                key = setting.key
                values[key] = None if points[0].value == "open" else points[0].value
                if key in node.model_fields_set and getattr(node, key) != values[key]:
                    warnings.append(f"{place}: {key}: is replaced by that of {points[0].place}")
            entries[i] = place, node.model_copy(update=values)
    return warnings
