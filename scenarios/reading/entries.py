"""Gathers a scenario's entries, still unchecked, from its own keys, its defaults and its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from scenarios import limits
from scenarios.errors import ScenarioError, quote
from scenarios.reading.feedback import Feedback
from scenarios.reading.tables.options import TableOptions
from scenarios.schema import ENTRIES

SECTIONS = (*ENTRIES, "defaults", "tables")  # the top-level keys that are not settings
_MOST_ENTRIES = {
    "dgu": limits.UNITS,
    "bus": limits.UNITS,
    "subsystem": limits.UNITS,
    "event": limits.EVENTS,
}


@dataclass
class Entry:
    """One TOML table, or one row of a CSV table, as it was written."""

    kind: str  # "settings", "tables", or a key of ENTRIES
    place: str  # in the user's files, for messages
    keys: Any  # a dict, unless the user wrote something else
    is_default: bool = False  # it is under [defaults], so it may leave out any key
    alias: str = ""  # an id that had to be replaced, and that other entries may still use
    problems: list[str] = field(default_factory=list)
    refused: set[str] = field(default_factory=set)  # keys that have their problem already


@dataclass
class ReadFailure:
    """Stands where entries could not be read, so that errors keep the order of the files."""

    problems: list[str]
    kind: str = ""  # of the entries that are known to be there
    loses: Literal["none", "some", "all"] = "some"  # of those entries


def gather(
    data: Mapping[str, Any],
    source: str,
    folder: Path,
    tables: TableOptions | None,
    feedback: Feedback,
) -> list[Entry | ReadFailure]:
    """Return the defaults, the settings, and then each kind's entries with defaults filled in."""
    entries = list(_default_entries(data.get("defaults", {}), source))
    defaults = {entry.kind: entry.keys for entry in entries if isinstance(entry, Entry)}
    settings = {key: value for key, value in data.items() if key not in SECTIONS}
    entries.append(Entry("settings", source, settings))
    has_channels = "channel" in data or getattr(tables, "channel", None) is not None

    for kind in ENTRIES:
        inline = data.get(kind, [])
        if not isinstance(inline, list | tuple):
            problem = f"{source}: {kind}: write each entry under [[{kind}]]"
            entries.append(ReadFailure([problem], kind))
            inline = []
        rows = [(f"{source}: [[{kind}]] {n}", keys) for n, keys in enumerate(inline, 1)]
        if tables is not None and getattr(tables, kind, None) is not None:
            from scenarios.reading.tables.row_entries import read_entries

            try:
                table_rows, problems = read_entries(folder, kind, tables, feedback, has_channels)
            except ScenarioError as error:
                entries.append(ReadFailure(error.problems, loses="all"))
                continue
            rows += table_rows
            if problems:
                entries.append(ReadFailure(problems))
        most = _MOST_ENTRIES.get(kind, limits.LINKS)
        if len(rows) > most:
            problem = f"{source}: {kind}: the limit is {most:,} entries"
            entries.append(ReadFailure([problem], loses="all"))
            continue
        for place, keys in rows:
            entries.append(Entry(kind, place, _with_defaults(kind, keys, defaults.get(kind, {}))))
    return entries


def _default_entries(defaults: Any, source: str) -> Iterator[Entry | ReadFailure]:
    if not isinstance(defaults, Mapping):
        yield ReadFailure([f"{source}: defaults: must be a table"], loses="none")
        return
    kinds = [kind for kind in ENTRIES if kind != "event"]
    tables = ", ".join(f"[defaults.{kind}]" for kind in kinds)
    for kind, keys in defaults.items():
        if kind in kinds and isinstance(keys, Mapping):
            yield Entry(kind, f"{source}: [defaults.{kind}]", dict(keys), is_default=True)
        else:
            problem = f"{source}: [defaults]: put {quote(kind)} in {tables}"
            yield ReadFailure([problem], loses="none")


def _with_defaults(kind: str, keys: Any, defaults: Mapping[str, Any]) -> Any:
    """Return a copy of the keys over their defaults. A unit's `design` table joins its keys."""
    if not isinstance(keys, Mapping):
        return keys
    keys = dict(keys)
    if kind in ("dgu", "subsystem") and isinstance(keys.get("design"), Mapping):
        keys = {**keys.pop("design"), **keys}
    if isinstance(keys.get("controller"), str):  # a kind alone, as in a table's cell
        keys["controller"] = {"kind": keys["controller"].strip().lower()}
    for table in ("actual", "controller", "battery"):
        if isinstance(keys.get(table), Mapping) and isinstance(defaults.get(table), Mapping):
            keys[table] = {**defaults[table], **keys[table]}
    return {**defaults, **keys}
