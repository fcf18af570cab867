"""The first stage: gathers a scenario's entries from its own keys, its defaults and its tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scenarios import limits
from scenarios.errors import ScenarioError, quote
from scenarios.reading.findings import Findings
from scenarios.reading.tables.options import Tables
from scenarios.schema import ENTRIES

_MOST = dict.fromkeys(("dgu", "bus", "subsystem"), limits.UNITS) | {"event": limits.EVENTS}


@dataclass
class Entry:
    """One table of keys, as it was written."""

    kind: str  # "settings", or a key of ENTRIES
    place: str
    keys: Any
    is_default: bool = False  # so it may leave out any key
    alias: str = ""  # an id that had to be replaced, and that other entries may still use
    problems: list[str] = field(default_factory=list)
    refused: set[str] = field(default_factory=set)  # keys that have their problem already


@dataclass
class Fault:
    """Stands where entries could not be read, so that errors keep the order of the files."""

    problems: list[str]
    kind: str = ""  # of entries that are known to be there
    loses: str = "some"  # of those entries: "none", "some" or "all"


Written = list[Entry | Fault]


def _defaults(data: Any, source: str) -> Iterator[Entry | Fault]:
    kinds = [kind for kind in ENTRIES if kind != "event"]
    if not isinstance(data, Mapping):
        yield Fault([f"{source}: defaults: must be a table"], loses="none")
        return
    for kind, shared in data.items():
        if kind in kinds and isinstance(shared, Mapping):
            yield Entry(kind, f"{source}: [defaults.{kind}]", dict(shared), is_default=True)
        else:
            tables = ", ".join(f"[defaults.{each}]" for each in kinds)
            yield Fault([f"{source}: [defaults]: put {quote(kind)} in {tables}"], loses="none")


def _with_defaults(kind: str, keys: Any, shared: Mapping[str, Any]) -> Any:
    if not isinstance(keys, Mapping):
        return keys
    keys = dict(keys)
    if kind in ("dgu", "subsystem") and isinstance(keys.get("design"), Mapping):
        keys = {**keys.pop("design"), **keys}
    if isinstance(keys.get("actual"), Mapping) and isinstance(shared.get("actual"), Mapping):
        keys["actual"] = {**shared["actual"], **keys["actual"]}
    return {**shared, **keys}


def read(
    data: Mapping[str, Any], source: str, folder: Path, tables: Tables | None, findings: Findings
) -> Written:
    """The defaults, the settings, and then each kind's entries with their defaults filled in."""
    written = list(_defaults(data.get("defaults", {}), source))
    shared = {each.kind: each.keys for each in written if isinstance(each, Entry)}
    others = (*ENTRIES, "defaults", "tables")
    written.append(Entry("settings", source, {k: v for k, v in data.items() if k not in others}))
    shares = "channel" in data or getattr(tables, "channel", None) is not None
    for kind in ENTRIES:
        own = data.get(kind, [])
        if not isinstance(own, list | tuple):
            written.append(Fault([f"{source}: {kind}: write each entry under [[{kind}]]"], kind))
            own = []
        rows = [(f"{source}: [[{kind}]] {n}", keys) for n, keys in enumerate(own, 1)]
        try:
            if tables is not None and getattr(tables, kind, None) is not None:
                from scenarios.reading.tables.table import read_table

                further, problems = read_table(folder, kind, tables, findings, shares)
                rows += further
                written += [Fault(problems)] if problems else []
            if len(rows) > (most := _MOST.get(kind, limits.LINKS)):
                raise ScenarioError(f"{source}: {kind}: the limit is {most:,} entries")
        except ScenarioError as error:
            written.append(Fault(error.problems, loses="all"))
            continue
        defaults = shared.get(kind, {})
        written += (Entry(kind, at, _with_defaults(kind, keys, defaults)) for at, keys in rows)
    return written
