"""What a unit's certificate assumes, for the header of its firmware."""

from typing import Any

import numpy as np

from coordinator.coverage.scope import beyond_certificate, low_voltage
from gridmodels.converters.base import Range
from passigrid.firmware.sources import Source
from protocol.messages import ConverterData
from protocol.verdicts import degree
from scenarios.grid.bounds import source_range
from scenarios.grid.timeline import timeline_of

# The header illustrates the bound on constant power at this fraction of the voltage, unless the
# scenario gives its own. The example is true for any fraction.
_LOW_VOLTAGE = 0.8


def _references(source: Source) -> Range | None:
    """Return the lowest and the highest reference that the scenario gives the unit, if known."""
    if not source.scenario:
        return None
    i = source.scenario.ids.index(source.briefing.unit)
    low, high = timeline_of(source.scenario).bounds
    return float(low.nominal[i]), float(high.nominal[i])


def _box(source: Source, data: ConverterData) -> dict[str, Range] | None:
    """Return the ranges of the equilibria for which a bilinear converter is certified.

    They are read from the corners that were checked, so they need no scenario.
    """
    converter, exact = data.model(), source.briefing.exact
    if not (converter.is_bilinear() and exact and exact.corners):
        return None
    q, L, C = converter.q, converter.inductance, converter.capacitance
    A = np.array([corner.A for corner in exact.corners])
    B = np.array([corner.B for corner in exact.corners])
    at_corners = {
        "duty": (A[:, 0, 1] * C - q.constant) / q.slope,
        "current": B[:, 0, 0] * C / q.slope,
        "drive": B[:, 1, 0] * L,
    }
    rounded = {name: values.round(9) + 0.0 for name, values in at_corners.items()}
    return {name: (float(values.min()), float(values.max())) for name, values in rounded.items()}


def _source_range(source: Source) -> Range | None:
    """Return the range of source voltages that is certified, if there is one and it is known."""
    exact, scenario = source.briefing.exact, source.scenario
    if not (scenario and exact and exact.corners):
        return None
    low, high = source_range(timeline_of(scenario), scenario.ids.index(source.briefing.unit))
    return (low, high) if low < high else None


def assumptions(source: Source, data: ConverterData) -> dict[str, Any]:
    """Return the templates' values that say what the certificate assumes."""
    briefing, scenario = source.briefing, source.scenario
    with_sample_time = briefing.converter or briefing.exact or scenario
    T = with_sample_time.sample_time if with_sample_time else None
    return {
        "label": source.label,
        "scenario": scenario,
        "beyond": beyond_certificate(scenario) if scenario else [],
        "certificate": briefing.options.certificate,
        "exact": briefing.exact,
        "T": T,
        "time_unit": T / data.sample_time if T else None,  # in which L and C are given, in s
        "voltage": briefing.target.reference[0],
        "low": low_voltage(scenario) if scenario else _LOW_VOLTAGE,
        "sources": _source_range(source),
        "references": _references(source),
        "first_reference": data.reference,
        "box": _box(source, data),
        "degree": degree(briefing.neighbours),
        "peers": [scenario.label(peer) if scenario else peer for peer in briefing.peers],
        "message_delay": briefing.sharing.delay if briefing.sharing else None,
    }
