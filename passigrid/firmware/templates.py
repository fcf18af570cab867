"""What the C of every kind of controller shares: its interface, its converter and its templates.

Another kind than state feedback has a header that extends controller.h.jinja, and a source that
includes converter.c.jinja, sharing.c.jinja and plain_names.c.jinja.
"""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from agents.control.sharing import PATIENCE
from agents.control.source import LEAST_VOLTAGE
from agents.margin_summary import MarginSummary
from passigrid.support.text import printable
from protocol.messages import NO_LIMIT, Briefing, ConverterData

LARGEST = 1e9  # the C rejects a number of this size, so that no product overflows a float


@dataclass(frozen=True)
class Firmware:
    """The C files of one unit's controller, how to call them, and what was checked of its gain."""

    name: str  # of the files, and the start of every name in them
    files: dict[str, str]  # by name
    sample_time: float | None  # s; None if the unit's agent was never told it
    inputs: dict[str, float]  # what its setters take, with the values that `init` gives them
    capacity: float  # S
    float_capacity: float | None  # None if the gain, rounded to float, is not certified
    margins: MarginSummary


def _setter_inputs(briefing: Briefing) -> dict[str, float]:
    """Return the numbers that the unit's C takes besides its samples, as they are at the start."""
    target, inputs = briefing.target, {}
    if target.source_voltage is not None:
        inputs["source_voltage"] = target.source_voltage
    if briefing.limits and (current := briefing.limits.current):
        low, high = target.current_range or (-current.limit, current.limit)
        inputs |= {"current_low": max(low, -LARGEST), "current_high": min(high, LARGEST)}
    if target.available_power is not None:
        inputs["available_power"] = min(target.available_power, LARGEST)
    return inputs


def converter_values(briefing: Briefing, data: ConverterData) -> dict[str, Any]:
    """Return the templates' values for the converter, its limits and its setters."""
    converter, limits, inputs = data.model(), briefing.limits, _setter_inputs(briefing)
    return {
        "converter": converter,
        "bilinear": converter.is_bilinear(),
        "limits": limits if limits and limits.high < NO_LIMIT else None,
        "inputs": inputs,
        "measures_source": "source_voltage" in inputs,
        "largest_current": min(limits.current.limit, LARGEST)
        if limits and limits.current
        else None,
        "largest": LARGEST,
        "least_voltage": LEAST_VOLTAGE,
        "patience": PATIENCE,
    }


def _as_comment(text: str) -> str:
    """Return text that can neither end nor nest a C comment, nor form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable(text))


def _paragraph(text: str, lead: str = "") -> str:
    """Fill the lines of a block comment, and part no number from its name or its unit."""
    lines = textwrap.wrap(
        re.sub(r"(?<=[\d=]) | (?==)", "\0", " ".join(text.split())),
        width=100,
        initial_indent=f" * {lead}",
        subsequent_indent=" * " + " " * len(lead),
        break_on_hyphens=False,
    )
    return "\n".join(lines).replace("\0", " ") + "\n"


def templates() -> jinja2.Environment:
    """Return the templates of this folder, with the filters that write C comments."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"text": _as_comment, "paragraph": _paragraph, "g": "{:.6g}".format}
    return environment


def render(stem: str, name: str, values: Mapping[str, Any]) -> dict[str, str]:
    """Return the header and the source from the templates `stem`, as files called `name`."""
    environment = templates()
    values = {**values, "name": name, "NAME": name.upper()}
    return {
        f"{name}.{suffix}": environment.get_template(f"{stem}.{suffix}.jinja").render(values)
        for suffix in ("h", "c")
    }
