"""Rewrites the shorthand in a scenario's entries as the keys of the schema.

    sample_rate, duration                    become sample_time and steps
    length, with values per length           becomes a line's resistance and inductance
    type, topology                           become converter
    min_duty, max_duty                       become duty_limits
    min_source_voltage, max_source_voltage   become source_range
    lower_current_limit, upper_current_limit become current_limit
    voltage_kp, battery_charge and the like  become parts of controller and battery
    a battery's voltage, with no source      becomes source_voltage
    a subsystem's missing or empty B         becomes a column of zeros
    an id that is not safe as a key          becomes an id and a label
    the name of a .mat or .npz file          becomes the matrix in it

Entries are changed in place. A value that is refused gives its entry one problem.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from gridmodels.converters import DEFAULT_TOPOLOGY, TOPOLOGIES
from scenarios import limits
from scenarios.errors import quote
from scenarios.reading.converter_names import may_mean_a_half_bridge, topology_named
from scenarios.reading.entries import Entry, ReadFailure
from scenarios.reading.vocabulary import CURRENT_ENDS, DUTY_ENDS, FLAT_KEYS, SOURCE_ENDS
from scenarios.schema import Battery
from scenarios.values import fields, names, quantities, ranges
from scenarios.values.matrices import MatrixFiles

T = TypeVar("T")

TIMING_SHORTHAND = {"sample_rate": "sample_time", "duration": "steps"}  # and the key it replaces
KEYS = {  # by kind of entry, for the hint about a misspelt key
    "settings": tuple(TIMING_SHORTHAND),
    "line": ("length",),
    "dgu": ("topology", *DUTY_ENDS, *SOURCE_ENDS, *CURRENT_ENDS, *FLAT_KEYS),
}
_WEIGHTS = ("state_weight", "input_weight")
_MATRIX_KEYS = {"dgu": _WEIGHTS, "subsystem": (*_WEIGHTS, "A", "B", "F", "C", "x0")}


def rewrite(
    entries: Iterable[Entry | ReadFailure], folder: Path, warnings: list[str], keep_ids: bool
) -> None:
    """Rewrite every entry. With `keep_ids`, an id stays even if Windows reserves that name."""
    matrix_files = MatrixFiles(folder)
    warned_of_length = False
    for entry in entries:
        if not (isinstance(entry, Entry) and isinstance(entry.keys, dict)):
            continue
        if entry.kind in ("dgu", "subsystem", "bus"):
            _rewrite_id(entry, keep_ids)
        _fetch_matrices(entry, entry.keys, _MATRIX_KEYS.get(entry.kind, ()), matrix_files)
        if entry.kind == "settings":
            _rewrite_timing(entry, warnings)
            if isinstance(entry.keys.get("design"), Mapping):
                design = entry.keys["design"] = dict(entry.keys["design"])
                _fetch_matrices(entry, design, _WEIGHTS, matrix_files)
        elif entry.kind == "dgu":
            _rewrite_duty_limits(entry)
            warnings += _doubts_about_converter(entry)
            _rewrite_converter(entry.keys)
            _rewrite_source_range(entry)
            _rewrite_current_limit(entry)
            _rewrite_flat_keys(entry)
            _fill_in_source_voltage(entry)
        elif entry.kind == "subsystem":
            _fill_in_no_input(entry)
        elif entry.kind == "line":
            warning = _rewrite_length(entry)
            if warning and not warned_of_length:
                warnings.append(warning)
                warned_of_length = True


def first_step(time: float, sample_time: float) -> tuple[int, bool]:
    """Return the first step at or after `time`, and whether it is at that very time."""
    samples = time / sample_time
    step = math.ceil(samples - 1e-6)
    return step, abs(step - samples) <= 1e-6


def sample_time_of(keys: Mapping[str, Any]) -> float | None:
    """Return the sample time that these keys give, in s, or None if they give no valid one."""
    entry = Entry("settings", "", dict(keys))
    _rewrite_timing(entry, [])
    return _attempt(entry, "sample_time", fields.positive, entry.keys.get("sample_time"), "s")


def _attempt(entry: Entry, key: str, read: Callable[..., T], *arguments: Any) -> T | None:
    """Return read(*arguments). If that refuses them, note the key's problem and return None."""
    try:
        return read(*arguments)
    except ValueError as error:
        entry.problems.append(f"{key}: {error}")
        entry.refused |= {key, TIMING_SHORTHAND.get(key, key)}
        return None


def _fetch_matrices(
    entry: Entry, table: dict[str, Any], keys: Iterable[str], matrix_files: MatrixFiles
) -> None:
    for key in keys:
        if isinstance(table.get(key), str):
            table[key] = _attempt(entry, key, matrix_files.fetch, key, table[key])


def _rewrite_id(entry: Entry, keep_ids: bool) -> None:
    keys = entry.keys
    typed = _attempt(entry, "id", fields.name, keys["id"]) if "id" in keys else None
    if typed is None:
        return
    key = names.key(typed)
    if key != typed:
        if keys.get("label") not in (None, typed):
            entry.problems.append(f"id: beside a label, it must be plain, such as {key!r}")
        keys.update(id=key, label=typed)
    if not keep_ids and names.portable(key) != key:
        keys["id"] = names.portable(key)
        keys.setdefault("label", typed)
        entry.alias = key


def _doubts_about_converter(entry: Entry) -> list[str]:
    texts = [str(entry.keys.get(key, "")) for key in ("converter", "topology", "type")]
    return [
        f"{entry.place}: {quote(text)} is read as the converter with four switches. If it is one"
        ' half bridge, write "boost" for a source under the bus, or "buck" for one above it'
        for text in texts
        if may_mean_a_half_bridge(text)
    ]


def _rewrite_converter(keys: dict[str, Any]) -> None:
    """Let a type replace `converter`, which may be a default. The default topology needs no key.

    A text that names no modelled topology is passed on as it is, for the schema to refuse.
    """
    if isinstance(keys.get("converter"), str):
        keys["converter"] = topology_named(keys["converter"]) or keys["converter"]
    for key in ("topology", "type"):
        if key not in keys:
            continue
        text = str(keys.pop(key))
        topology = topology_named(text) or text
        earlier = keys.get("converter")
        earlier_is_valid = isinstance(earlier, str) and earlier in TOPOLOGIES
        if earlier_is_valid or (earlier is None and topology != DEFAULT_TOPOLOGY):
            keys["converter"] = topology


def _rewrite_source_range(entry: Entry) -> None:
    ends = [entry.keys.pop(key) for key in SOURCE_ENDS if key in entry.keys]
    if len(ends) == 2:
        entry.keys["source_range"] = ends
    elif ends:
        entry.problems.append(f"source_range: give both {' and '.join(SOURCE_ENDS)}")


def _rewrite_current_limit(entry: Entry) -> None:
    """Let each end replace that end of `current_limit`, which may be a default."""
    keys = entry.keys
    given = {i: keys.pop(key) for i, key in enumerate(CURRENT_ENDS) if key in keys}
    if not given:
        return
    ends: dict[int, Any] = {}
    if "current_limit" in keys:
        limit = _attempt(entry, "current_limit", ranges.current_limit, keys["current_limit"])
        if limit is None:
            return
        ends = dict(enumerate(ranges.around_zero(limit)))
    ends |= given
    if len(ends) == 2:
        keys["current_limit"] = [ends[0], ends[1]]
    elif not entry.is_default:
        entry.problems.append(f"current_limit: give both {' and '.join(CURRENT_ENDS)}")


def _rewrite_flat_keys(entry: Entry) -> None:
    """Move the keys that tables have into `controller` and `battery`, over any defaults there."""
    keys = entry.keys
    if isinstance(keys.get("controller"), str):
        keys["controller"] = {"kind": keys["controller"].strip().lower()}
    for flat_key, (name, key, index) in FLAT_KEYS.items():
        if flat_key not in keys:
            continue
        value = keys.pop(flat_key)
        table = keys.get(name) or {}
        if not isinstance(table, Mapping):
            continue  # the schema refuses it
        if flat_key == "battery_capacity" and not quantities.written_unit(str(value)):
            entry.problems.append(f'{flat_key}: needs its unit, as in "{value} Ah"')
        if index is not None:
            pair = fields.plain(table.get(key, (0, 1) if key == "keep" else None))
            pair = list(pair) if isinstance(pair, list | tuple) and len(pair) == 2 else [None, None]
            pair[index] = value
            value = pair
        keys[name] = {"kind": "pi", **table} if name == "controller" else dict(table)
        keys[name][key] = value
    _require_whole_pairs(entry)


def _require_whole_pairs(entry: Entry) -> None:
    """Name a gain that is missing beside the other of its loop. A default may leave it out."""
    for flat_key, (name, key, index) in FLAT_KEYS.items():
        table = entry.keys.get(name)
        pair = table.get(key) if isinstance(table, Mapping) else None
        if index is not None and isinstance(pair, list) and len(pair) == 2 and pair[index] is None:
            entry.refused.add(name)
            if not entry.is_default:
                entry.problems.append(f"{flat_key}: is missing")


def _fill_in_source_voltage(entry: Entry) -> None:
    """A battery with a voltage curve needs no `source_voltage`: it is that at its charge."""
    keys = entry.keys
    if "source_voltage" not in keys and "battery" in keys and not entry.is_default:
        with suppress(ValueError):  # the schema reports it
            battery = Battery.model_validate(keys["battery"])
            if battery.voltage:
                keys["source_voltage"] = battery.voltage_at(battery.charge)


def _fill_in_no_input(entry: Entry) -> None:
    """A subsystem with no B, or an empty one, gets one input that does nothing."""
    keys = entry.keys
    B = fields.plain(keys.get("B", []))
    if not (isinstance(B, list | tuple) and all(row in ([], ()) for row in map(fields.plain, B))):
        return
    keys.pop("B", None)
    if not entry.is_default:
        states = 1  # stands in if A is invalid, which has its own error
        with suppress(ValueError, TypeError):
            states = len(fields.as_list(keys.get("A"))) or 1
        keys["B"] = [[0.0]] * states


def _rewrite_duty_limits(entry: Entry) -> None:
    """Let each end replace that end of `duty_limits`, which may be a default."""
    keys = entry.keys
    if keys.keys().isdisjoint(DUTY_ENDS):
        return
    earlier = _attempt(entry, "duty_limits", fields.vector, keys.get("duty_limits", [0, 1]))
    ends = list(earlier or ())
    for i, key in enumerate(DUTY_ENDS):
        end = _attempt(entry, key, fields.number, keys.pop(key)) if key in keys else None
        if end is None:
            continue
        if 0 <= end <= 1:
            ends[i : i + 1] = [end]  # a slice, since invalid limits may lack this end
        else:
            entry.problems.append(f"{key}: must be from 0 to 1, or have a % sign, not {end:g}")
    keys["duty_limits"] = ends


def _metres(length: Any, per: str) -> float:
    if length is None:
        raise ValueError(f"is per {per}, so the line needs a length")
    has_unit = isinstance(length, str) and quantities.written_unit(length)
    if not has_unit and per != "m":
        raise ValueError(f'is per {per}, so the length needs a unit, as in "{length} {per}"')
    return fields.positive(length, "m")


def _rewrite_length(entry: Entry) -> str | None:
    """Multiply a line's values per length by its length. Return a warning if it has none such."""
    keys = entry.keys
    length = keys.pop("length", None)
    is_unused = length is not None and not entry.is_default
    if length is not None and _attempt(entry, "length", fields.positive, length, "m") is None:
        length = "1 m"  # stands in, so that the other values are still checked
        is_unused = False
    for key, unit in (("resistance", "Ω"), ("inductance", "H")):
        if not isinstance(keys.get(key), str):
            continue
        value = quantities.split_per_length(keys[key])
        if not value.per:
            continue
        is_unused = False
        metres = 1.0 if entry.is_default else _attempt(entry, key, _metres, length, value.per)
        if metres is not None:
            keys[key] = _attempt(entry, key, quantities.total_over, value, metres, unit)
    if not is_unused:
        return None
    return (
        f"{entry.place}: length: {quote(length)} is not used, because the resistance is that of"
        ' the whole line; one per length is written as in "1.15 Ohm/km"'
    )


def _period(rate: Any) -> float:
    return 1 / fields.positive(rate, "Hz")


def _rewrite_timing(entry: Entry, warnings: list[str]) -> None:
    keys = entry.keys
    for shorthand, key in TIMING_SHORTHAND.items():
        if shorthand in keys and key in keys:
            entry.problems.append(f"{shorthand}: give either this or {key}")
            del keys[shorthand]
    written = keys.get("sample_time")
    if isinstance(written, str) and quantities.base_of(quantities.written_unit(written)) == "Hz":
        keys["sample_time"] = _attempt(entry, "sample_time", _period, written)
    if "sample_rate" in keys:
        keys["sample_time"] = _attempt(entry, "sample_rate", _period, keys.pop("sample_rate"))
    if "duration" not in keys:
        return

    duration = _attempt(entry, "duration", fields.positive, keys.pop("duration"), "s")
    try:
        sample_time = fields.positive(keys.get("sample_time"), "s")
    except ValueError:
        keys["steps"] = 1  # stands in; the sample time has its own error
        return
    steps, exact = first_step(duration or 0, sample_time)
    if steps > limits.STEPS:
        entry.problems.append(f"duration: is {steps:,} steps; the limit is {limits.STEPS:,}")
    elif not exact:
        warnings.append(f"{entry.place}: duration: ends between steps; the run has {steps}")
    keys["steps"] = min(max(steps, 1), limits.STEPS)
