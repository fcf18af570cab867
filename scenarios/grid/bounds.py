"""How far the loads of a timeline can move the current that a node draws."""

from scenarios.grid.models import KNEE
from scenarios.grid.timeline import Timeline


def load_bounds(timeline: Timeline, i: int, low_voltage: float) -> tuple[float, float]:
    """G and g: from rest at V* to any V >= low_voltage V_ref, the current that DGU i's loads draw
    changes by between -g and G times V - V*.

    For a constant power, (P/V - P/V*) / (V - V*) = -P / (V V*). With droop, V* depends on the
    whole grid, so all that the unit can say is that it is in the covered range too.
    """
    low, high = timeline.bounds
    G, reference = float(high.conductance[i]), float(low.nominal[i])
    droops = timeline.scenario.dgu[i].droop
    lowest = low_voltage * (low_voltage if droops else 1.0)  # of V V*, over V_ref^2
    load = max(0.0, float(high.power[i])) / reference**2
    source = -min(0.0, float(low.power[i])) / reference**2
    # Under the knee the plant's power acts as a resistor, so each has the other's sign too.
    under = (low_voltage < KNEE) / KNEE**2
    return G + max(source / lowest, load * under), max(load / lowest, source * under)


def offsets_its_power(timeline: Timeline, i: int, low_voltage: float) -> bool:
    """Whether node i's resistor always outweighs its constant power, so that it is passive.

    The worst of each is taken together with the others', at `low_voltage` of its nominal voltage.
    """
    low, high = timeline.bounds
    return bool(high.power[i] <= low.conductance[i] * (low_voltage * low.nominal[i]) ** 2)
