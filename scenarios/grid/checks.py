"""Checks that a microgrid's hardware can do what its scenario asks. Each yields its problems."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gridmodels.loads import KNEE
from scenarios.events import SETTINGS
from scenarios.grid.limits import battery_voltages
from scenarios.grid.models import converter
from scenarios.grid.powerflow import (
    NoPowerFlow,
    equilibrium,
    first_state,
    initial_loads,
    line_graph,
)
from scenarios.schema import Dgu, Event, Settings

Entries = Mapping[str, list[tuple[str, Any]]]  # by kind, each with its place in the user's files


def problems(entries: Entries, settings: Settings, whole: bool) -> list[str]:
    """Return a message for each problem.

    `whole` tells that all entries are there and fit each other. If not, each DGU is judged alone.
    """
    messages = [
        *_initial_power_flow(entries, settings.saturation, whole),
        *_parasitics(entries, settings.sample_time),
        *_shedding(entries),
    ]
    if whole and not messages:
        messages += _junctions(entries)
    messages += _converter_ranges(entries, settings.saturation)
    messages += _reference_events(entries, settings.saturation)
    return messages


def _without_places(entries: Entries, kind: str) -> list[Any]:
    return [entry for _, entry in entries[kind]]


def _events_of(entries: Entries, quantity: str) -> list[tuple[str, Event]]:
    kinds = {kind for kind, setting in SETTINGS.items() if setting.quantity == quantity}
    return [(place, event) for place, event in entries["event"] if event.kind in kinds]


def _initial_power_flow(entries: Entries, saturation: bool, whole: bool) -> Iterator[str]:
    """A run starts in equilibrium, so one must exist, with every duty cycle within its limits."""
    dgus: list[Dgu] = _without_places(entries, "dgu")
    lines = _without_places(entries, "line") if whole else []
    buses = _without_places(entries, "bus") if whole else []
    places = [place for place, _ in entries["dgu"] + entries["bus"]]
    try:
        start, state = first_state(dgus, lines, buses)
    except NoPowerFlow as error:
        if whole:
            yield f"{places[error.node]}: the grid has no power flow: {error}"
        return
    for i, (place, dgu) in enumerate(entries["dgu"]):
        duty = start.duty[i]
        low, high = dgu.duty_limits or ((0, 1) if saturation else (-math.inf, math.inf))
        is_reported = saturation and _why_unreachable(dgu, dgu.reference)  # by _converter_ranges
        if dgu.present and not low <= duty <= high and not is_reported:
            message = (
                f"{place}: reference: the {dgu.real('source_voltage'):g} V source cannot reach"
                f" {dgu.reference:g} V with this load: it would need a duty cycle of {duty:.4g}"
            )
            if dgu.duty_limits:
                message += f", outside its limits of {low:g} and {high:g}"
            yield message
    if whole and state.active:
        nominal = initial_loads(dgus, lines, buses).nominal
        for node in np.flatnonzero(state.energised & (start.voltage < KNEE * nominal))[:1]:
            yield (
                f"{places[node]}: with the converters at their current_limit, the first power flow"
                f" leaves {start.voltage[node]:.3g} V here; start with less load, and bring the"
                " rest in by an event"
            )


def _shedding(entries: Entries) -> Iterator[str]:
    highest = max(dgu.reference for _, dgu in entries["dgu"])
    for place, node in entries["dgu"] + entries["bus"]:
        if (node.shed_below or 0.0) >= highest:
            yield (
                f"{place}: shed_below: must be under the highest reference, {highest:g} V, or the"
                " load is never on"
            )


def _parasitics(entries: Entries, sample_time: float) -> Iterator[str]:
    for place, dgu in entries["dgu"]:
        if (dgu.extra_delay or 0.0) >= sample_time:
            yield (
                f"{place}: extra_delay: must be under one step of {sample_time:g} s;"
                " whole steps go into input_delay under [plant]"
            )
    for place, bus in entries["bus"]:
        if bus.esr and not bus.capacitance:
            yield f"{place}: esr: is that of a capacitor, and this bus has no capacitance"


def _junctions(entries: Entries) -> Iterator[str]:
    """Constant power behind inductors alone is unstable at once, whatever the converters do.

    It needs a capacitor, or a resistor that outweighs it, on its side of those inductors.
    """
    dgus, lines, buses = (_without_places(entries, kind) for kind in ("dgu", "line", "bus"))
    if all(bus.capacitance for bus in buses):
        return
    nodes = dgus + buses
    group = line_graph(nodes, [line for line in lines if not line.inductance]).islands()
    loads = initial_loads(dgus, lines, buses)
    has_capacitor = np.bincount(group, [node.capacitance for node in nodes]) > 0
    has_resistor = np.bincount(group, loads.conductance) > 0
    slope = np.bincount(group, loads.slope(equilibrium(dgus, lines, buses).voltage))
    is_stable = has_capacitor | (has_resistor & (slope > 0))
    powered_later = {event.unit for _, event in _events_of(entries, "power") if event.value}
    for i, (place, bus) in enumerate(entries["bus"], start=len(dgus)):
        if not is_stable[group[i]] and (bus.load_power or bus.id in powered_later):
            yield (
                f"{place}: capacitance: is needed here, because only lines with inductance feed"
                " this bus's constant power; give that of the load's input capacitor"
            )


def _why_unreachable(dgu: Dgu, V: float, sources: Sequence[float] = ()) -> str | None:
    """Return why one of these source voltages, by default the initial one, cannot give V."""
    for source in sources or sorted({dgu.source_voltage, dgu.real("source_voltage")}):
        if cause := converter(dgu, source=source).why_unreachable(V):
            return f"the {source:g} V source cannot reach {V:g} V: {cause}"
    return None


def _has_bounded_duty(dgu: Dgu, saturation: bool) -> bool:
    return saturation or dgu.topology.is_bilinear()


def _converter_ranges(entries: Entries, saturation: bool) -> Iterator[str]:
    """An event may take a source past the reference for a while. Its `source_range` may not."""
    for place, dgu in entries["dgu"]:
        low, high = dgu.source_range or (dgu.source_voltage, dgu.source_voltage)
        is_bounded = _has_bounded_duty(dgu, saturation)
        if is_bounded and (cause := _why_unreachable(dgu, dgu.reference)):
            yield f"{place}: reference: {cause}"
        elif not low <= dgu.source_voltage <= high:
            yield f"{place}: source_range: must rise, and include its {dgu.source_voltage:g} V"
        elif is_bounded and (cause := _why_unreachable(dgu, dgu.reference, (low, high))):
            yield f"{place}: source_range: {cause}"
        elif charged := battery_voltages(dgu):
            if is_bounded and (cause := _why_unreachable(dgu, dgu.reference, charged)):
                yield f"{place}: battery: voltage: {cause}"
            elif dgu.source_range and not low <= min(charged) <= max(charged) <= high:
                yield (
                    f"{place}: source_range: must include its battery's {min(charged):g} to"
                    f" {max(charged):g} V"
                )
        if dgu.topology.is_bilinear() and not dgu.current_limit:
            yield (
                f"{place}: current_limit: is missing: a {dgu.topology.name}'s gain is certified for"
                " every current within its limit"
            )


def _reference_events(entries: Entries, saturation: bool) -> Iterator[str]:
    """A DGU whose source stays where it is must be able to reach each later reference."""
    moving_source = {event.unit for _, event in _events_of(entries, "source")}
    judged = {
        dgu.id: dgu
        for _, dgu in entries["dgu"]
        if _has_bounded_duty(dgu, saturation) and dgu.id not in moving_source
    }
    for place, event in _events_of(entries, "nominal"):
        dgu = judged.get(event.unit)
        if dgu and (cause := _why_unreachable(dgu, event.vector[0])):
            yield f"{place}: value: {cause}"
