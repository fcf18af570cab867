"""Checks each entry against the schema by itself, and puts pydantic's errors into plain words."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from scenarios.errors import ScenarioError, quote
from scenarios.reading import shorthand, vocabulary
from scenarios.reading.entries import SECTIONS, Entry, ReadFailure
from scenarios.rules import Draft
from scenarios.schema import ENTRIES, Actual, Settings, SubsystemEvent, Table
from scenarios.values import fields, names

T = TypeVar("T", bound=Table)
_TABLES: dict[str, type[Table]] = {"settings": Settings, **ENTRIES}
_KINDS = {table: kind for kind, table in _TABLES.items()}
_MOST_PROBLEMS = 1000


def validate(entries: Iterable[Entry | ReadFailure], source: str) -> tuple[Draft, list[str]]:
    """Return a draft with the entries that are valid by themselves, and the others' problems."""
    draft = Draft(source)
    problems: list[str] = []
    # A wrong default is not reported again for each entry, nor a wrong file for each table in it.
    reported: set[str] = set()
    for entry in entries:
        if isinstance(entry, ReadFailure):
            problems += [problem for problem in entry.problems if problem not in reported]
            reported.update(entry.problems)
            if entry.kind:
                draft.kinds_written.add(entry.kind)
            if entry.loses != "none":
                draft.complete = False
            continue
        place = entry.place
        of_subsystem = entry.kind == "event" and "subsystem" in draft.kinds_written
        table = SubsystemEvent if of_subsystem else _TABLES[entry.kind]
        valid, entry_problems = validate_entry(table, entry)
        if entry.is_default:
            reported.update(entry_problems)
        elif entry.kind == "settings":
            draft.settings = valid if isinstance(valid, Settings) else None
        else:
            if label := _register_names(draft, entry):
                place += f" (id {label})"
            entry_problems = [problem for problem in entry_problems if problem not in reported]
            draft.kinds_written.add(entry.kind)
            if valid is not None:
                draft.entries[entry.kind].append((place, valid))
        if valid is None and not entry.is_default:
            draft.complete = False
        problems += [f"{place}: {problem}" for problem in entry_problems]
        if len(problems) > _MOST_PROBLEMS:
            raise ScenarioError(*problems)
    return draft, problems


def validate_entry(table: type[T], entry: Entry) -> tuple[T | None, list[str]]:
    """Return the entry as an instance of `table` and no problems, or else None and its problems."""
    try:
        valid = table.model_validate(entry.keys)
    except ValidationError as failure:
        errors = [error for error in failure.errors(include_url=False) if _matters(error, entry)]
        return None, entry.problems + [_in_words(error, table) for error in errors]
    return None if entry.problems else valid, entry.problems


def _register_names(draft: Draft, entry: Entry) -> str | None:
    """Note a node's id and label, even if its entry is invalid. Return its name for messages."""
    keys = entry.keys
    if not isinstance(keys, Mapping) or "id" not in keys:
        return None
    try:
        label = fields.name(keys["id"])
    except ValueError:
        return None
    id = names.key(label)
    with suppress(ValueError):
        label = fields.name(keys.get("label", label))
    draft.ids_by_name[id] = id
    if entry.alias:
        draft.ids_by_name[entry.alias] = id
    if label != id:
        draft.ids_by_name.setdefault(label, id)
        draft.labels[id] = label
    return label


def _matters(error: Mapping[str, Any], entry: Entry) -> bool:
    """Return False for a key whose shorthand was refused, and for one that a default leaves out."""
    if error["type"] == "missing" and entry.is_default:
        return False
    return error["type"] == "extra_forbidden" or entry.refused.isdisjoint(error["loc"][:1])


def _in_words(error: Mapping[str, Any], table: type[Table]) -> str:
    path = [str(part) for part in error["loc"]]
    match error["type"]:
        case "extra_forbidden":
            key = path.pop()
            cause = _unknown_key(key, _nested_table(table, path[0]) if path else table)
        case "missing":
            cause = "is missing"
        case "value_error":
            cause = str(error["ctx"]["error"])
        case "literal_error":
            cause = f"must be {error['ctx']['expected']}, not {quote(error['input'])}"
        case "model_type":
            cause = "must be a table"
        case _:
            cause = error["msg"].replace("Input should", "must")
    return ": ".join([*path, cause])


def _nested_table(table: type[Table], key: str) -> type[Table]:
    """Return the class of the table under `key`, which may be annotated as optional."""
    annotation: Any = table.model_fields[key].annotation
    nested: type[Table] = get_args(annotation)[0] if get_args(annotation) else annotation
    return nested


def _unknown_key(key: str, table: type[Table]) -> str:
    kind = "dgu" if table is Actual else _KINDS.get(table, "")
    if vocabulary.is_not_modelled(key, kind):
        return f"{quote(key)} is not modelled"
    hint = vocabulary.suggest_key(key, _allowed_keys(table), kind)
    if not hint and table is not Settings and key in _allowed_keys(Settings):
        hint = " (it belongs at the top of the file, before any table)"
    if key in ("battery", "controller") and table is Settings:
        hint = " (it is a key of a [[dgu]])"
    if key == "line_time_constant":
        hint = " (it holds for the whole grid, so it belongs under [design])"
    return f"unknown key {quote(key)}{hint}"


def _allowed_keys(table: type[Table]) -> list[str]:
    keys = [field.alias or name for name, field in table.model_fields.items()]
    keys += shorthand.KEYS.get(_KINDS.get(table, ""), ())
    if table is Settings:
        keys += SECTIONS
    return keys
