"""Builds a checked Scenario from plain data, or reports all of its problems at once.

The data passes these stages:

1. `reading.entries` gathers the entries from the file, its defaults and its tables.
2. `reading.shorthand` rewrites other ways to say what the schema's keys say.
3. `reading.validation` checks each entry against the schema.
4. `reading.profile` turns a table of values over time into events.
5. `rules` and `design_rules` check the entries against each other.
"""

import gc
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scenarios import design_rules, limits, rules
from scenarios.errors import ScenarioError, quote
from scenarios.profiles import WholeProfile
from scenarios.reading import shorthand, validation
from scenarios.reading.entries import Entry, ReadFailure, gather
from scenarios.reading.feedback import Feedback, Reading
from scenarios.reading.tables.options import TableOptions
from scenarios.rules import Draft
from scenarios.schema import ENTRIES, FORMATS, Scenario, Settings
from scenarios.values import fields

_KEYS_THAT_NAME_NODES = ("unit", "between", "source", "to")


def build(
    data: Mapping[str, Any],
    source: str = "scenario",
    folder: Path = Path(),
    warnings: list[str] | None = None,
    readings: list[Reading] | None = None,
) -> Scenario:
    """Return the scenario that `data` describes. Errors name `source`; tables are in `folder`.

    Warnings are appended to `warnings`, and an account of each table to `readings`. Both are
    filled even if a ScenarioError is raised, since they may explain it.
    """
    data = _with_checked_format(data, source)
    feedback = Feedback([] if warnings is None else warnings, [] if readings is None else readings)

    entries: list[Entry | ReadFailure] = []
    options_entry = Entry("tables", source, data.get("tables", {}))
    tables, problems = validation.validate_entry(TableOptions, options_entry)
    if tables is None:
        problems = [f"{source}: [tables]: {problem}" for problem in problems]
        entries.append(ReadFailure(problems, loses="all"))
    entries += gather(data, source, folder, tables, feedback)

    # Only `to_dict` writes both kinds of unit. Its ids may name the folders of a recorded run.
    is_saved_form = "dgu" in data and "subsystem" in data
    shorthand.rewrite(entries, folder, feedback.warnings, keep_ids=is_saved_form)
    draft, problems = validation.validate(entries, source)
    _replace_labels_by_ids(draft)
    problems += _schedule_events(draft, feedback.warnings)

    # With a whole table unread, every mention of one of its units would be an error too.
    lost_a_table = any(isinstance(entry, ReadFailure) and entry.loses == "all" for entry in entries)
    scripted = [event for _, event in draft.entries["event"]]
    profile = None
    if tables and not lost_a_table:
        if tables.profile is not None and draft.settings is not None:
            try:
                profile = _apply_profile(draft, draft.settings, folder, tables, feedback)
            except ScenarioError as error:
                problems += error.problems
        if problems and tables.profile:
            draft.complete = False
        problems += rules.problems(draft)

    if problems:
        raise ScenarioError(*problems, *feedback.possible_causes)
    feedback.warnings += rules.branches_listed_twice(draft)
    scenario = _assemble(draft)
    return scenario.with_profile(profile, scripted) if profile else scenario


def _with_checked_format(data: Mapping[str, Any], source: str) -> Mapping[str, Any]:
    """Refuse an unknown format first, since no other message about such a file could be trusted."""
    if "format" not in data:
        return data  # the schema reports it
    version = fields.plain(data["format"])
    if type(version) is not int or version not in FORMATS:
        known = " or ".join(map(str, FORMATS))
        hint = ", with no quotes" if isinstance(version, str) else ""
        raise ScenarioError(
            f"{source}: format: is {quote(version)}; this release reads format = {known}{hint}"
        )
    return {**data, "format": version}


def _replace_labels_by_ids(draft: Draft) -> None:
    if not draft.labels:
        return

    def to_id(name: Any) -> Any:
        if isinstance(name, tuple):
            return tuple(map(to_id, name))
        return draft.ids_by_name.get(name, name)

    for kind, table in ENTRIES.items():
        keys = [key for key in _KEYS_THAT_NAME_NODES if key in table.model_fields]
        if not keys:
            continue
        for i, (place, entry) in enumerate(draft.entries[kind]):
            ids = {key: to_id(getattr(entry, key)) for key in keys}
            draft.entries[kind][i] = place, entry.model_copy(update=ids)


def _schedule_events(draft: Draft, warnings: list[str]) -> list[str]:
    """Give each event the first step at or after its time, and sort them. Return the problems."""
    problems = []
    events = draft.entries["event"]
    for i, (place, event) in enumerate(events):
        if event.time is None:
            continue
        step = 0  # stands in if the settings are invalid
        if draft.settings:
            step, exact = shorthand.first_step(event.time, draft.settings.sample_time)
            if step > limits.STEPS:
                problems.append(f"{place}: time: is past step {limits.STEPS:,}")
            elif not exact:
                warnings.append(f"{place}: time: falls between steps; it acts at {step}")
        events[i] = place, event.model_copy(update={"step": step, "time": None})
    draft.sort_events()
    return problems


def _apply_profile(
    draft: Draft, settings: Settings, folder: Path, tables: TableOptions, feedback: Feedback
) -> WholeProfile:
    """Add the profile's events, and start from its values at time 0. Raises ScenarioError."""
    if "subsystem" in draft.kinds_written:
        raise ScenarioError(f"{draft.source}: [tables]: profile: is for a microgrid only")
    from scenarios.reading.profile.expansion import expand
    from scenarios.reading.profile.stored import StoredProfile

    was_collecting = gc.isenabled()
    gc.disable()  # a year of rows has no cycles, and searching it for them takes half the time
    try:
        profile = StoredProfile(folder, tables, draft)
        expand(draft, settings, profile.open(feedback), feedback.warnings)
    finally:
        if was_collecting:
            gc.enable()
    return profile


def _assemble(draft: Draft) -> Scenario:
    """Return the scenario, after the checks that need it as a whole."""
    entries: dict[str, Any] = {
        kind: tuple(entry for _, entry in draft.entries[kind]) for kind in ENTRIES
    }
    scenario = Scenario.model_construct(**dict(draft.settings or ()), **entries)
    if scenario.known_steps and scenario.steps > scenario.known_steps:
        raise ScenarioError(
            f"{draft.source}: steps: its long profile was read only up to step"
            f" {scenario.known_steps:,}; for a longer run, set the steps or the duration in the"
            " file that names the profile"
        )
    if problems := [f"{draft.source}: {problem}" for problem in design_rules.problems(scenario)]:
        raise ScenarioError(*problems)
    return scenario
