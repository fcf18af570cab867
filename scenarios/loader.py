"""Reads a scenario from a file or by its bundled name, and makes changed copies of one."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from scenarios.builder import build
from scenarios.errors import ScenarioError, quote, suggest
from scenarios.reading.feedback import Reading
from scenarios.reading.shorthand import TIMING_SHORTHAND
from scenarios.schema import GridDesign, Scenario
from scenarios.values import files

BUNDLED = Path(__file__).parent / "bundled"


def bundled() -> dict[str, Path]:
    """Return the file of each bundled scenario, in the order of their names."""
    paths = sorted(BUNDLED.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: path for path in paths}


def locate(name: str | os.PathLike[str]) -> Path:
    """Return the file of that name if there is one, or else that of the bundled scenario."""
    path = Path(name)
    bundled_paths = bundled()
    # Unlike Path's methods, os.path does not raise for a name that is too long.
    exists = os.path.exists(path)  # noqa: PTH110
    if str(name) in bundled_paths and (not exists or path.is_dir()):
        return bundled_paths[str(name)]
    if exists:
        return path
    hint = suggest(str(name), bundled_paths) or "; `passigrid scenarios` lists those"
    raise ScenarioError(f"{quote(str(name))} is neither a file nor a bundled scenario{hint}")


def load(
    name: str | os.PathLike[str],
    warnings: list[str] | None = None,
    readings: list[Reading] | None = None,
    steps: int | None = None,
) -> Scenario:
    """Read a TOML scenario, or the JSON form that a run folder keeps.

    `warnings` and `readings` are filled as by `build`. `steps` replaces the file's length before a
    long profile is cut at the run's end.
    """
    path = locate(name)
    if path.suffix.lower() in (".csv", ".xlsx"):
        raise ScenarioError(f"{path}: a table needs a scenario file that names it under [tables]")
    warnings = [] if warnings is None else warnings
    text = files.decode(path, files.read_bytes(path), warnings)
    data = {"name": path.stem[:200], **_parse(path, text)}
    if steps is not None and "tables" in data:
        data.pop("duration", None)
        data["steps"] = steps
    return build(data, str(path), path.parent, warnings, readings)


def vary(scenario: Scenario, **changes: Any) -> Scenario:
    """Return a checked copy with other top-level keys. A change to None is no change.

    A design option that is given here holds for every unit.
    """
    changes = {key: value for key, value in changes.items() if value is not None}
    if not changes:
        return scenario
    data = scenario.to_dict()
    for key in TIMING_SHORTHAND.keys() & changes.keys():
        del data[TIMING_SHORTHAND[key]]
    for key in GridDesign.model_fields.keys() & changes.keys():
        data["design"][key] = changes.pop(key)
        for unit in data["dgu"] + data["subsystem"]:
            unit.pop(key, None)
    varied = build(data | changes, scenario.name)
    return varied if "event" in changes else with_profile_of(scenario, varied)


def with_profile_of(scenario: Scenario, varied: Scenario) -> Scenario:
    """Give a varied copy the scenario's profile, if it still has the same events in their order."""
    targets = [[(event.kind, event.unit) for event in one.event] for one in (scenario, varied)]
    if scenario.profile is None or targets[0] != targets[1]:
        return varied
    scripted = set(scenario.scripted)
    pairs = zip(scenario.event, varied.event, strict=True)
    return varied.with_profile(scenario.profile, [new for old, new in pairs if old in scripted])


def _parse(path: Path, text: str) -> dict[str, Any]:
    language = "JSON" if path.suffix.lower() == ".json" else "TOML"
    try:
        data = json.loads(text) if language == "JSON" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"{path}: is not valid {language}: {error}"
        # Before Python 3.14, tomllib gives the line's number only in its message.
        if position := re.search(r"\(at line (\d+)", str(error)):
            line = text.split("\n")[int(position[1]) - 1].strip()
            message += f": {quote(line)}{_likely_cause(line)}"
        raise ScenarioError(message) from None
    if not isinstance(data, dict):
        raise ScenarioError(f"{path}: must hold one table of keys")
    return data


def _likely_cause(line: str) -> str:
    """Return advice on a line that is not valid TOML, to end the message with."""
    value = line.partition("=")[2].partition("#")[0].strip()
    if line.startswith("```"):
        return "; remove the lines of the Markdown fence"
    if any(mark in line for mark in "“”„‘’"):  # noqa: RUF001
        return "; use straight quotes"
    if "\xa0" in line:
        return "; it has a no-break space"
    if value[:1].isdigit() and "," in value:
        return "; write the decimal mark as a point"
    if value[:1].isdigit() and not value[-1].isdigit():
        return "; put a value with a unit in quotes"
    return ""
