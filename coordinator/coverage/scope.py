"""Which of a scenario's physics its certificate covers, and within which limits.

`paper` and `degree` are about the design model alone. `exact` is about the real plant, for as long
as no limit acts and no constant power is under `low_voltage`. See docs/certificate.md.
"""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from gridmodels.arrays import Array
from gridmodels.loads import Loads
from scenarios.design_rules import is_exact
from scenarios.grid.bounds import has_passive_load
from scenarios.grid.powerflow import equilibrium, initial_loads
from scenarios.grid.timeline import timeline_of
from scenarios.moments import elapsed
from scenarios.schema import Actual, Bus, Dgu, Imperfections, Scenario

_NO_PARASITICS = {"actual": Actual(), "esr": None, "sensor_lag": None, "extra_delay": None}


class Caveat(StrEnum):
    """A qualification that only some scenarios' certificates have. Its value is its JSON name."""

    SMALL_SIGNALS = "small-signals"
    BUS_POWER = "bus-power"
    SHARING_BY_RADIUS = "sharing-by-radius"
    WHOLE_TOLERANCE = "whole-tolerance"
    ONLY_CORNERS = "only-corners"

    def sentence(self, scenario: Scenario) -> str:
        """Return the sentence that states this caveat for the scenario."""
        return _SENTENCES[self].format(converters=" or a ".join(bilinear_topologies(scenario)))


_SENTENCES = {
    Caveat.SMALL_SIGNALS: (
        "With a {converters}, the certificate is about small signals around each operating point."
    ),
    Caveat.BUS_POWER: (
        "The units' passivity indices cover the buses' constant power, for the lines as they are."
    ),
    Caveat.SHARING_BY_RADIUS: (
        "The sharing loop is judged by the spectral radius alone, with its messages' delay."
    ),
    Caveat.WHOLE_TOLERANCE: "The gains are proved for the whole tolerance.",
    Caveat.ONLY_CORNERS: (
        "Only the corners of the tolerance pass: hardware between them may be unstable."
    ),
}


def low_voltages(scenario: Scenario) -> Array:
    """Return the fraction of its nominal voltage down to which each node is covered.

    A load bus has the highest fraction of any unit.
    """
    fractions = [scenario.option(dgu, "low_voltage") for dgu in scenario.dgu]
    return np.array(fractions + [max(fractions)] * len(scenario.bus))


def low_voltage(scenario: Scenario) -> float:
    """Return the fraction of the nominal voltage down to which every node is covered."""
    return float(low_voltages(scenario).max())


def duty_limits(scenario: Scenario) -> Array:
    """Return the units' lowest duty cycles in one row, and their highest in a second."""
    return np.array([scenario.duty_limits(dgu) or (-np.inf, np.inf) for dgu in scenario.dgu]).T


def current_limits(scenario: Scenario) -> Array:
    """Return the larger of each unit's current limits in A, or infinity if it has none."""
    return np.array([dgu.largest_current or np.inf for dgu in scenario.dgu])


def bilinear_topologies(scenario: Scenario) -> list[str]:
    """Return the names of the scenario's topologies whose model moves with the operating point."""
    return sorted({dgu.topology.name for dgu in scenario.dgu if dgu.topology.is_bilinear()})


def has_bilinear_converter(scenario: Scenario) -> bool:
    """Return whether the model of some converter moves with its operating point."""
    return bool(bilinear_topologies(scenario))


def nodes_under_low_voltage(scenario: Scenario, V: Array, loads: Loads) -> list[int]:
    """Return the nodes whose constant power `exact` does not cover at the voltages V."""
    if not is_exact(scenario):
        return []
    fraction = V / loads.nominal  # zero at a unit that is absent
    too_low = (fraction > 0) & (fraction < low_voltages(scenario))
    return np.flatnonzero(too_low & (loads.power != 0)).tolist()


def _starts_under_low_voltage(scenario: Scenario) -> bool:
    """Droop and long lines can take the first power flow itself out of the covered range."""
    if not (scenario.bus or any(dgu.droop for dgu in scenario.dgu)):
        return False
    V = equilibrium(scenario.dgu, scenario.line, scenario.bus).voltage
    loads = initial_loads(scenario.dgu, scenario.line, scenario.bus)
    return bool(nodes_under_low_voltage(scenario, V, loads))


def has_active_bus(scenario: Scenario) -> bool:
    """Return whether the constant power on some load bus needs the units' passivity indices.

    It does if it can outweigh the bus's resistor, and always with `line_time_constant`.
    """
    if not scenario.bus:
        return False
    if scenario.design.line_time_constant:
        return any(end.power[len(scenario.dgu) :].any() for end in timeline_of(scenario).bounds)
    buses = range(len(scenario.dgu), len(scenario.dgu) + len(scenario.bus))
    lowest = low_voltage(scenario)
    return not all(has_passive_load(timeline_of(scenario), i, lowest) for i in buses)


def _leaves_source_range(scenario: Scenario) -> bool:
    for i, dgu in enumerate(scenario.dgu):
        if dgu.source_range:
            low, high = dgu.source_range
            if not all(low <= V <= high for V in timeline_of(scenario).source_bounds(i)):
                return True
    return False


def covers_bus_power(journal: Iterable[Mapping[str, Any]]) -> bool:
    """Return whether the load buses' constant power is covered in every network of a journal."""
    uncovered = [entry["uncovered_buses"] for entry in journal if "uncovered_buses" in entry]
    return bool(uncovered) and not any(uncovered)


def beyond_certificate(scenario: Scenario, bus_power_covered: bool = False) -> list[str]:
    """Return the names of the scenario's physics that its certificate leaves out.

    `bus_power_covered` says that the passivity indices cover the load buses' constant power.
    """
    plant = scenario.plant
    kinds = {event.kind for event in scenario.event}
    nodes: list[Dgu | Bus] = [*scenario.dgu, *scenario.bus]
    exact = is_exact(scenario)
    has_resistors = "load-resistance" in kinds or any(node.load_resistance for node in nodes)
    has_power = "load-power" in kinds or any(node.load_power for node in nodes)
    is_left_out = {
        "resistive loads": not exact and has_resistors,
        "constant-power loads": not exact and has_power,
        "buses with no converter": not exact and scenario.bus,
        "constant power on a bus with no converter": (
            exact and not bus_power_covered and has_active_bus(scenario)
        ),
        "constant power that starts under low_voltage": (
            exact and has_power and _starts_under_low_voltage(scenario)
        ),
        "line inductance": not exact and any(line.inductance for line in scenario.line),
        "a source that moves": not exact and "source" in kinds,
        "a source outside its source_range": exact and _leaves_source_range(scenario),
        "parameter error": any(dgu.actual != Actual() for dgu in scenario.dgu),
        "measurement noise": plant.voltage_noise or plant.current_noise or plant.state_noise,
        "input delay": not exact and plant.input_delay,
        "message loss": plant.message_loss,
        "current sharing": scenario.channel,
        "esr": any(node.esr for node in nodes),
        "sensor_lag": any(dgu.sensor_lag for dgu in scenario.dgu),
        "extra_delay": any(dgu.extra_delay for dgu in scenario.dgu),
    }
    return [name for name, left_out in is_left_out.items() if left_out]


def _subject(scenario: Scenario) -> str:
    """Return the sentences that say which model the certificate is about."""
    if not is_exact(scenario):
        return "The certificate is about the design model, which holds the coupling over each step."
    delay = scenario.plant.input_delay
    steps = "step" if delay == 1 else "steps"
    opening = f"The certificate is about the real plant, with {delay} {steps} of delay"
    if not scenario.dgu:
        return f"{opening}."
    bound = scenario.design.line_time_constant
    lines = f"lines whose L/R is at most {elapsed(bound)}" if bound else "lines of any inductance"
    return (
        f"{opening}, {lines}, and each unit's largest resistive and constant-power"
        " load. It holds while no duty cycle or current is at its limit, and no constant power is"
        f" under {100 * low_voltage(scenario):g} % of its reference."
    )


def _caveats(
    scenario: Scenario, bus_power_covered: bool, tolerance_proved: bool | None
) -> list[Caveat]:
    exact = is_exact(scenario)
    has_tolerance = exact and any(scenario.option(dgu, "tolerance") for dgu in scenario.dgu)
    applies = {
        Caveat.SMALL_SIGNALS: exact and has_bilinear_converter(scenario),
        Caveat.BUS_POWER: exact and bus_power_covered,
        Caveat.SHARING_BY_RADIUS: bool(scenario.channel),
        Caveat.WHOLE_TOLERANCE: has_tolerance and tolerance_proved,
        Caveat.ONLY_CORNERS: has_tolerance and tolerance_proved is False,
    }
    return [caveat for caveat in Caveat if applies[caveat]]


def scope_keys(
    scenario: Scenario, *, bus_power_covered: bool = False, tolerance_proved: bool | None = False
) -> dict[str, Any]:
    """Return the keys by which a design or a run's summary says what its certificate covers.

    "caveats" lists each Caveat as {"kind", "text"}, and "scope" is a paragraph that ends with
    those texts. `tolerance_proved` says that the gains hold between the tolerance's corners too.
    It is None if they do, but the grid does not meet the assumptions of that claim.
    """
    caveats = [
        {"kind": caveat.value, "text": caveat.sentence(scenario)}
        for caveat in _caveats(scenario, bus_power_covered, tolerance_proved)
    ]
    return {
        "scope": " ".join([_subject(scenario), *(caveat["text"] for caveat in caveats)]),
        "caveats": caveats,
        "beyond_certificate": beyond_certificate(scenario, bus_power_covered),
    }


def nominal(scenario: Scenario, bus_power_covered: bool = False) -> Scenario:
    """Return the scenario without the physics that its certificate leaves out."""
    if not is_exact(scenario):
        return ideal(scenario)
    dgus = tuple(dgu.model_copy(update=_NO_PARASITICS) for dgu in scenario.dgu)
    buses = tuple(bus.model_copy(update={"esr": None}) for bus in scenario.bus)
    if has_active_bus(scenario) and not bus_power_covered:
        # A source of constant power stays: it is covered, and the power flow may need it.
        buses = tuple(
            bus.model_copy(update={"load_power": min(bus.load_power, 0.0)}) for bus in buses
        )
    return scenario.model_copy(update={"dgu": dgus, "bus": buses, "channel": ()})


def ideal(scenario: Scenario) -> Scenario:
    """Return the scenario's first network, with only the physics of the paper."""
    plain = {"load_resistance": None, "load_power": 0.0, **_NO_PARASITICS}
    return scenario.model_copy(
        update={
            "dgu": tuple(dgu.model_copy(update=plain) for dgu in scenario.dgu),
            "bus": tuple(
                bus.model_copy(update={"load_power": 0.0, "esr": None}) for bus in scenario.bus
            ),
            "line": tuple(line.model_copy(update={"inductance": 0.0}) for line in scenario.line),
            "plant": Imperfections(),
            "event": (),
            "channel": (),
        }
    )
