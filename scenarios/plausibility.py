"""Warnings about values that are valid but unlikely, such as a capacitance in the wrong unit."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from scenarios import design_rules
from scenarios.grid.models import converter
from scenarios.schema import Dgu, Scenario


class _UsualRange(NamedTuple):
    """The values that real hardware has, in SI units."""

    low: float
    high: float
    unit: str


_DGU = {
    "resistance": _UsualRange(1e-5, 10.0, "Ohm"),
    "inductance": _UsualRange(1e-7, 0.5, "H"),
    "capacitance": _UsualRange(1e-7, 1.0, "F"),
    "source_voltage": _UsualRange(1.0, 1e5, "V"),
    "reference": _UsualRange(0.5, 1e5, "V"),
    "droop": _UsualRange(0.0, 100.0, "Ohm"),
}
_LEAST_CAPACITY = 3600.0  # A s
_BUS = {"capacitance": _DGU["capacitance"]}
_LINE = {"resistance": _UsualRange(1e-4, 1e3, "Ohm"), "inductance": _UsualRange(0.0, 0.1, "H")}


def doubts(scenario: Scenario) -> Iterator[str]:
    """Yield a warning for everything in a valid scenario that is probably a mistake."""
    yield from design_rules.ineffective_options(scenario)
    for dgu in scenario.dgu:
        yield from _dgu_warnings(scenario, dgu)
    for bus in scenario.bus:
        yield from _unusual_values(f"bus {bus.label or bus.id}", bus, _BUS)
    for line in scenario.line:
        ends = "-".join(map(scenario.label, line.between))
        yield from _unusual_values(f"line {ends}", line, _LINE)
    late = sum((event.step or 0) >= scenario.steps for event in scenario.event)
    if late:
        yield f"steps: the run ends after {scenario.steps} steps, before {late} of its events"


def _dgu_warnings(scenario: Scenario, dgu: Dgu) -> Iterator[str]:
    place = f"dgu {dgu.label or dgu.id}"
    yield from _unusual_values(place, dgu, _DGU)
    if converter(dgu).why_unreachable(dgu.reference):  # an error, unless saturation is off
        yield f"{place}: reference: a {dgu.topology.name} cannot reach it from the source"
    period = 2 * math.pi * math.sqrt(dgu.inductance * dgu.capacitance)
    if scenario.sample_time > period / 2:
        yield (
            f"{place}: sample_time: {scenario.sample_time:g} s is over half the period"
            f" of its LC filter ({period:.3g} s)"
        )
    reaction_time = (scenario.plant.input_delay + 1) * scenario.sample_time
    if dgu.current_limit and reaction_time > period / 8:
        yield (
            f"{place}: current_limit: its LC filter rings so fast for its sample time and delay"
            " that a load step can take the current well past the limit; `design` says whether"
            " the limit is accepted"
        )
    if dgu.battery and dgu.battery.capacity < _LEAST_CAPACITY:
        yield (
            f"{place}: battery: capacity: {dgu.battery.capacity / 3600:.3g} Ah is unusually small;"
            ' a bare number is in A s, so write the unit, as in "200 Ah"'
        )
    if dgu.available_power is not None and dgu.current_range[0] < 0 and not dgu.battery:
        yield (
            f"{place}: current_limit: lets it draw current from the bus, which a solar converter"
            f" cannot; [0, {dgu.current_range[1]:g}] blocks that"
        )
    if dgu.resistance * abs(dgu.load_current) > 0.25 * dgu.reference:
        yield f"{place}: resistance: it drops over a quarter of the reference at this load"


def _unusual_values(place: str, entry: object, ranges: Mapping[str, _UsualRange]) -> Iterator[str]:
    for key, (low, high, unit) in ranges.items():
        value = getattr(entry, key)
        if value and not low <= value <= high:
            size = "small" if value < low else "large"
            yield (
                f"{place}: {key}: {value:g} {unit} is unusually {size};"
                f' a bare number is in SI units, and a prefix goes in quotes, as in "1.5 m{unit}"'
            )
