"""The keys by which a result gives a moment."""

from collections.abc import Mapping
from typing import Any

from scenarios.moments import moment
from scenarios.schema import Scenario


def timing(scenario: Scenario, step: int | None) -> dict[str, Any]:
    """Return a sample's number, its time in s, and that time in words."""
    if step is None:
        return dict.fromkeys(("step", "time", "when"))
    return {"step": step, "time": step * scenario.sample_time, "when": moment(scenario, step)}


def with_times(scenario: Scenario, result: Mapping[str, Any]) -> dict[str, Any]:
    """Return the result with the `timing` of each finding."""
    findings = [found | timing(scenario, found["step"]) for found in result["findings"]]
    return {**result, "findings": findings}
