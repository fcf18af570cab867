"""From plain data to a checked Scenario, with every error that there is."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from scenarios import design_rules, limits, rules
from scenarios.errors import ScenarioError, quote, suggest
from scenarios.schema import (
    ENTRIES,
    FORMATS,
    Actual,
    Design,
    Event,
    Imperfections,
    Scenario,
    Settings,
    Table,
)
from scenarios.tables import Tables, read_table

T = TypeVar("T", bound=Table)
_NESTED: dict[Any, type[Table]] = {"design": Design, "plant": Imperfections, "actual": Actual}
_MOST = {
    "dgu": limits.UNITS,
    "subsystem": limits.UNITS,
    "line": limits.LINKS,
    "link": limits.LINKS,
    "event": limits.EVENTS,
}
_MOST_PROBLEMS = 1000


def _keys(table: type[Table]) -> list[str]:
    own = [field.alias or name for name, field in table.model_fields.items()]
    return own + [*ENTRIES, "defaults", "tables"] * (table is Settings)


def _in_words(error: ValidationError, table: type[Table]) -> Iterator[str]:
    for each in error.errors(include_url=False):
        path = [str(part) for part in each["loc"]]
        prefix = "".join(f"{part}: " for part in path)
        if each["type"] == "extra_forbidden":
            owner = _NESTED[path[0]] if len(path) > 1 else table
            within = "".join(f"{part}: " for part in path[:-1])
            hint = suggest(path[-1], _keys(owner))
            if not hint and owner is not Settings and path[-1] in _keys(Settings):
                hint = " (it belongs at the top of the file, before any table)"
            yield f"{within}unknown key {quote(path[-1])}{hint}"
        elif each["type"] == "missing":
            yield f"{prefix}is missing"
        elif each["type"] == "value_error":
            yield prefix + str(each["ctx"]["error"])
        elif each["type"] == "literal_error":
            yield f"{prefix}must be {each['ctx']['expected']}, not {quote(each['input'])}"
        elif each["type"] == "model_type":
            yield f"{prefix}must be a table"
        else:
            yield prefix + each["msg"].replace("Input should", "must")


class _Builder:
    def __init__(self, source: str, folder: Path, warnings: list[str]) -> None:
        self.source, self.folder, self.warnings = source, folder, warnings
        self.problems: list[str] = []
        self.reported: list[str] = []  # against the defaults, so not again for each entry
        self.draft = rules.Draft(source)

    def validate(self, table: type[T], place: str, data: Any) -> T | None:
        try:
            return table.model_validate(data)
        except ValidationError as error:
            self.problems += [f"{place}: {text}" for text in _in_words(error, table)]
            if len(self.problems) > _MOST_PROBLEMS:
                raise ScenarioError(*self.problems) from None
            return None

    def defaults(self, data: Any) -> dict[str, dict[str, Any]]:
        """The shared values, by kind of entry."""
        kinds = [kind for kind in ENTRIES if kind != "event"]
        if not isinstance(data, Mapping):
            self.problems.append(f"{self.source}: defaults: must be a table")
            return {}
        found = {}
        for kind, shared in data.items():
            if kind not in kinds or not isinstance(shared, Mapping):
                tables = ", ".join(f"[defaults.{each}]" for each in kinds)
                self.problems.append(f"{self.source}: [defaults]: put {quote(kind)} in {tables}")
                continue
            found[kind] = dict(shared)
            try:
                ENTRIES[kind].model_validate(shared)
            except ValidationError as error:
                texts = [t for t in _in_words(error, ENTRIES[kind]) if not t.endswith("is missing")]
                self.problems += [f"{self.source}: [defaults.{kind}]: {text}" for text in texts]
                self.reported += texts
        return found

    def written(self, kind: str, data: Any, tables: Tables | None) -> list[tuple[str, Any]]:
        if not isinstance(data, list | tuple):
            self.problems.append(f"{self.source}: {kind}: write each entry under [[{kind}]]")
            self.draft.written.add(kind)
            self.draft.whole, data = False, []
        entries = [(f"{self.source}: [[{kind}]] {n}", raw) for n, raw in enumerate(data, 1)]
        name = getattr(tables, kind, None)
        if tables is not None and name is not None:
            before = len(self.problems)
            entries += read_table(self.folder / name, kind, tables, self.warnings, self.problems)
            self.draft.whole &= len(self.problems) == before
        if len(entries) > _MOST[kind]:
            raise ScenarioError(f"{self.source}: {kind}: the limit is {_MOST[kind]:,} entries")
        return entries

    def entry(self, kind: str, place: str, raw: Any, shared: Mapping[str, Any]) -> None:
        draft = self.draft
        draft.written.add(kind)
        if isinstance(raw, Mapping):
            raw = dict(raw)
            if kind in ("dgu", "subsystem") and isinstance(raw.get("design"), Mapping):
                raw = {**raw.pop("design"), **raw}
            if isinstance(raw.get("actual"), Mapping) and isinstance(shared.get("actual"), Mapping):
                raw["actual"] = {**shared["actual"], **raw["actual"]}
            raw = {**shared, **raw}
            if isinstance(raw.get("id"), int | str):
                draft.named.add(str(raw["id"]))
                place += f" (id {quote(raw['id']).strip(chr(39))})"
        before = len(self.problems)
        entry = self.validate(ENTRIES[kind], place, raw)
        self.problems[before:] = [
            text for text in self.problems[before:] if text[len(place) + 2 :] not in self.reported
        ]
        if entry is None:
            draft.whole = False
        else:
            draft.entries[kind].append((place, entry))

    def schedule(self) -> None:
        """Give each event its step, the first at or after its time, and sort them."""
        settings, events = self.draft.settings, []
        event: Event
        for place, event in self.draft.entries["event"]:
            if event.time is not None:
                exact = event.time / settings.sample_time if settings else 0.0
                step = math.ceil(exact - 1e-6)
                if step > limits.STEPS:
                    self.problems.append(f"{place}: time: is past step {limits.STEPS:,}")
                elif abs(step - exact) > 1e-6:
                    self.warnings.append(f"{place}: time: falls between steps; it acts at {step}")
                event = event.model_copy(update={"step": step, "time": None})
            events.append((place, event))
        self.draft.entries["event"] = sorted(events, key=lambda each: each[1].step or 0)

    def build(self, data: dict[str, Any]) -> Scenario:
        lists = {kind: data.pop(kind, []) for kind in ENTRIES}
        shared = self.defaults(data.pop("defaults", {}))
        tables = self.validate(Tables, f"{self.source}: [tables]", data.pop("tables", {}))
        settings = self.draft.settings = self.validate(Settings, self.source, data)
        complete = tables is not None
        for kind, entries in lists.items():
            try:
                for place, raw in self.written(kind, entries, tables):
                    self.entry(kind, place, raw, shared.get(kind, {}))
            except ScenarioError as error:
                self.problems, complete = list(dict.fromkeys(self.problems + error.problems)), False
        self.draft.whole &= settings is not None
        self.schedule()
        if complete:  # or every mention of a unit from an unread table would be an error too
            self.problems += rules.problems(self.draft)
        if self.problems or settings is None:
            raise ScenarioError(*self.problems)
        found: dict[str, Any] = {
            kind: tuple(entry for _, entry in self.draft.entries[kind]) for kind in ENTRIES
        }
        scenario = Scenario.model_construct(**dict(settings), **found)
        if problems := [f"{self.source}: {text}" for text in design_rules.problems(scenario)]:
            raise ScenarioError(*problems)
        return scenario


def build(
    data: Mapping[str, Any],
    source: str = "scenario",
    folder: Path = Path(),
    warnings: list[str] | None = None,
) -> Scenario:
    """Check `data`. Errors name `source`, and tables are looked for in `folder`."""
    version = data.get("format", 1)
    if type(version) is not int or version not in FORMATS:
        known = " or ".join(map(str, FORMATS))
        raise ScenarioError(
            f"{source}: format: is {quote(version)}; this release reads format = {known}"
        )
    return _Builder(source, folder, [] if warnings is None else warnings).build(dict(data))
