"""From plain data to a checked Scenario, with every error that there is."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from scenarios import design_rules, limits, rules
from scenarios.errors import ScenarioError, quote
from scenarios.reading import shorthand, vocabulary
from scenarios.reading.tables.options import Tables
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
from scenarios.spelling import fields, names

T = TypeVar("T", bound=Table)
_NESTED: dict[Any, type[Table]] = {"design": Design, "plant": Imperfections, "actual": Actual}
_KINDS: dict[type[Table], str] = {Settings: "settings", **{t: kind for kind, t in ENTRIES.items()}}
_MOST = {
    "dgu": limits.UNITS,
    "bus": limits.UNITS,
    "subsystem": limits.UNITS,
    "line": limits.LINKS,
    "link": limits.LINKS,
    "event": limits.EVENTS,
}
_MENTIONS = {"line": ("between",), "link": ("source", "to"), "event": ("unit", "between")}
_MOST_PROBLEMS = 1000


def _keys(table: type[Table]) -> list[str]:
    own = [field.alias or name for name, field in table.model_fields.items()]
    own += shorthand.KEYS.get(_KINDS.get(table, ""), ())
    return own + [*ENTRIES, "defaults", "tables"] * (table is Settings)


def _unknown(key: str, table: type[Table]) -> str:
    kind = "dgu" if table is Actual else _KINDS.get(table, "")
    if vocabulary.not_modelled(key, kind):
        return f"{quote(key)} is not modelled"
    hint = vocabulary.suggest_key(key, _keys(table), kind)
    if not hint and table is not Settings and key in _keys(Settings):
        hint = " (it belongs at the top of the file, before any table)"
    return f"unknown key {quote(key)}{hint}"


def _in_words(error: ValidationError, table: type[Table]) -> Iterator[str]:
    for each in error.errors(include_url=False):
        path = [str(part) for part in each["loc"]]
        prefix = "".join(f"{part}: " for part in path)
        if each["type"] == "extra_forbidden":
            owner = _NESTED[path[0]] if len(path) > 1 else table
            within = "".join(f"{part}: " for part in path[:-1])
            yield within + _unknown(path[-1], owner)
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
        self.doubts: list[str] = []  # warnings that may explain a problem, so they go with it
        self.draft = rules.Draft(source)
        self.shorthand = shorthand.Shorthand(folder, warnings)

    def read(
        self, table: type[T], place: str, data: Any, partial: bool = False
    ) -> tuple[T | None, list[str]]:
        """The entry or its problems. Defaults are `partial`, and may leave out any key."""
        entry, texts, failed = None, [], set()
        if isinstance(data, Mapping):
            data = dict(data)
            texts = self.shorthand.expand(_KINDS.get(table, ""), place, data, partial)
            failed = self.shorthand.failed
        try:
            entry = table.model_validate(data)
        except ValidationError as error:
            texts += [
                text
                for text in _in_words(error, table)
                if text.partition(":")[0] not in failed
                and not (partial and text.endswith("is missing"))
            ]
        return None if texts else entry, texts

    def validate(self, table: type[T], place: str, data: Any) -> T | None:
        entry, texts = self.read(table, place, data)
        known = self.reported if table in ENTRIES.values() else ()
        self.problems += [f"{place}: {text}" for text in texts if text not in known]
        if len(self.problems) > _MOST_PROBLEMS:
            raise ScenarioError(*self.problems)
        return entry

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
            place = f"{self.source}: [defaults.{kind}]"
            texts = self.read(ENTRIES[kind], place, shared, partial=True)[1]
            self.problems += [f"{place}: {text}" for text in texts]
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
            from scenarios.reading.tables.table import read_table

            table = read_table(self.folder, kind, tables, self.warnings)
            entries += table.entries
            self.problems += table.problems
            self.doubts += table.doubts
            self.draft.whole &= not table.problems
        if len(entries) > _MOST[kind]:
            raise ScenarioError(f"{self.source}: {kind}: the limit is {_MOST[kind]:,} entries")
        return entries

    def enrol(self, raw: Mapping[str, Any]) -> str:
        """Note a unit's names, even if it turns out invalid. Returns how messages call it."""
        try:
            typed = fields.name(raw["id"])
        except ValueError:
            return ""
        key, label = names.key(typed), typed
        with suppress(ValueError):
            label = fields.name(raw.get("label", typed))
        self.draft.named[key] = key
        if label != key:
            self.draft.named.setdefault(label, key)
            self.draft.labels[key] = label
        return f" (id {label})"

    def resolve(self) -> None:
        """Put ids in place of labels, wherever an entry names a unit."""
        named = self.draft.named
        for kind, keys in _MENTIONS.items() if self.draft.labels else ():
            entries = self.draft.entries[kind]
            for i, (place, entry) in enumerate(entries):
                ids: dict[str, Any] = {}
                for key in keys:
                    if isinstance(name := getattr(entry, key), tuple):
                        ids[key] = tuple(named.get(end, end) for end in name)
                    else:
                        ids[key] = named.get(name, name)
                entries[i] = place, entry.model_copy(update=ids)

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
            if "id" in raw:
                place += self.enrol(raw)
        entry = self.validate(ENTRIES[kind], place, raw)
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
                step, exact = (
                    shorthand.first_step(event.time, settings.sample_time)
                    if settings
                    else (0, True)
                )
                if step > limits.STEPS:
                    self.problems.append(f"{place}: time: is past step {limits.STEPS:,}")
                elif not exact:
                    self.warnings.append(f"{place}: time: falls between steps; it acts at {step}")
                event = event.model_copy(update={"step": step, "time": None})
            events.append((place, event))
        self.draft.entries["event"] = sorted(events, key=lambda each: each[1].step or 0)

    def follow(self, tables: Tables, sample_time: float) -> None:
        """Add the profile's events, and start from its values at time 0."""
        from scenarios.reading.profile import events
        from scenarios.reading.profile.points import read_series

        if "subsystem" in self.draft.written:
            self.problems.append(f"{self.source}: [tables]: profile: is for a microgrid only")
            return
        try:
            columns, found = read_series(self.folder, tables, self.draft.named, self.warnings)
            self.doubts += found.doubts
            self.problems += found.problems or events.expand(
                self.draft, columns, sample_time, tables.profile_shape == "linear", self.warnings
            )
        except ScenarioError as error:
            self.problems += error.problems
        self.draft.whole &= not self.problems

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
        self.resolve()
        self.schedule()
        if complete and settings and tables and tables.profile is not None:
            self.follow(tables, settings.sample_time)
        if complete:  # or every mention of a unit from an unread table would be an error too
            self.problems += rules.problems(self.draft)
        if self.problems or settings is None:
            raise ScenarioError(*self.problems, *self.doubts)
        self.warnings += rules.doubts(self.draft)
        found: dict[str, Any] = {
            kind: tuple(entry for _, entry in self.draft.entries[kind]) for kind in ENTRIES
        }
        scenario = Scenario.model_construct(**dict(settings), **found)
        if problems := [f"{self.source}: {text}" for text in design_rules.problems(scenario)]:
            raise ScenarioError(*problems)
        return scenario


def enrolled(data: Mapping[str, Any], folder: Path, tables: Tables) -> rules.Draft:
    """A draft with only the names of a microgrid's DGUs and buses, whatever is wrong with them."""
    builder = _Builder("", folder, [])
    for kind in ("dgu", "bus"):
        for _, raw in builder.written(kind, data.get(kind, []), tables):
            if isinstance(raw, Mapping) and "id" in raw:
                builder.enrol(raw)
    return builder.draft


def build(
    data: Mapping[str, Any],
    source: str = "scenario",
    folder: Path = Path(),
    warnings: list[str] | None = None,
) -> Scenario:
    """Check `data`. Errors name `source`, and tables are looked for in `folder`."""
    data = dict(data)
    if "format" in data:
        data["format"] = fields.plain(data["format"])
    version = data.get("format", 1)
    if type(version) is not int or version not in FORMATS:
        known = " or ".join(map(str, FORMATS))
        raise ScenarioError(
            f"{source}: format: is {quote(version)}; this release reads format = {known}"
        )
    return _Builder(source, folder, [] if warnings is None else warnings).build(data)
