"""What a DGU's gain must cover: the ranges of its loads, its source and its operating points.

Where a function takes `dgu`, that replaces the scenario's own entry for DGU i.
"""

import math
from itertools import product

from gridmodels.converters.base import Box, Matrices, Range
from gridmodels.loads import KNEE
from scenarios.grid.limits import battery_voltages
from scenarios.grid.models import converter
from scenarios.grid.timeline import Timeline
from scenarios.schema import Dgu


def load_bounds(timeline: Timeline, i: int, low_voltage: float) -> tuple[float, float]:
    """Return G and g in S, which bound the current of DGU i's load in a sector:

        -g <= (I(V) - I(V*)) / (V - V*) <= G        for all V >= low_voltage V_ref

    For a constant power, that quotient is -P / (V V*). With droop, the equilibrium V* depends on
    the whole grid, so all that the unit can say is that V* >= low_voltage V_ref too. Without
    droop, V* is at least the reference less the largest correction by sharing.
    """
    low, high = timeline.bounds
    reference = float(low.nominal[i])
    least_equilibrium = low_voltage  # V* / V_ref
    if not timeline.scenario.dgu[i].droop:
        least_equilibrium = max(1 - float(timeline.corrections[i]) / reference, low_voltage)
    least_product = low_voltage * least_equilibrium  # V V* / V_ref^2
    consumed = max(0.0, float(high.power[i])) / reference**2
    generated = -min(0.0, float(low.power[i])) / reference**2
    positive = generated / least_product
    negative = consumed / least_product
    if low_voltage < KNEE:  # under the knee, constant power is a resistor, of the other sign
        positive = max(positive, consumed / KNEE**2)
        negative = max(negative, generated / KNEE**2)
    return float(high.conductance[i]) + positive, negative


def source_range(timeline: Timeline, i: int, dgu: Dgu | None = None) -> Range:
    """Return DGU i's `source_range`, or else the range of its source, events and battery.

    An `actual` source voltage does not count, because the agent does not know it.
    """
    dgu = dgu or timeline.scenario.dgu[i]
    if dgu.source_range:
        return dgu.source_range
    if dgu.actual.source_voltage:
        changes = (k for k in timeline.changes if k.quantity == "source" and k.node == i)
        later = [change.goal for change in changes]
    else:
        later = list(timeline.source_bounds(i))
    voltages = [dgu.source_voltage, *later, *battery_voltages(dgu)]
    return min(voltages), max(voltages)


def box(timeline: Timeline, i: int, dgu: Dgu | None = None) -> Box:
    """Return the range of each number that DGU i's matrices depend on, over its equilibria.

    The source's range is widened by the unit's tolerance, and the reference's by sharing.
    """
    scenario = timeline.scenario
    dgu = dgu or scenario.dgu[i]
    lowest_source, highest_source = source_range(timeline, i, dgu)
    tolerance = scenario.option(dgu, "tolerance") or 0.0
    sources = lowest_source * (1 - tolerance), highest_source * (1 + tolerance)
    low, high = timeline.bounds
    correction = float(timeline.corrections[i])
    references = float(low.nominal[i]) - correction, float(high.nominal[i]) + correction
    limit = timeline.largest_current(i, dgu)
    return converter(dgu).box(sources, references, limit if limit < math.inf else 0.0)


def corners(
    timeline: Timeline, i: int, sample_time: float, dgu: Dgu | None = None
) -> list[Matrices] | None:
    """Return A, B, F and C at the corners of the box, or None if DGU i has only one model.

    The box's last number changes fastest, and one with no range is left out.
    """
    dgu = dgu or timeline.scenario.dgu[i]
    nominal = converter(dgu)
    lowest_source, highest_source = source_range(timeline, i, dgu)
    if lowest_source == highest_source and not nominal.is_bilinear():
        return None
    ends = {name: sorted(set(limits)) for name, limits in box(timeline, i, dgu).items()}
    unloaded = nominal.operating_point(dgu.reference)
    return [
        nominal.linearise(unloaded._replace(**dict(zip(ends, corner, strict=True))), sample_time)
        for corner in product(*ends.values())
    ]


def has_passive_load(timeline: Timeline, i: int, low_voltage: float) -> bool:
    """Return whether node i's resistor always outweighs its constant power, so that it is passive.

    The worst of each setting is taken with the others', at `low_voltage` of the nominal voltage.
    """
    low, high = timeline.bounds
    return bool(high.power[i] <= low.conductance[i] * (low_voltage * low.nominal[i]) ** 2)
