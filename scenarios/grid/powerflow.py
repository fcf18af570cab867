"""The state in which a microgrid starts. Its nodes are the DGUs' buses, and then the load buses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridmodels.arrays import Array
from gridmodels.loads import Loads
from gridmodels.network import WeightedGraph
from scenarios.grid.equilibria import Equilibrium, PowerFlow
from scenarios.grid.limits import initial_limits
from scenarios.grid.models import converter
from scenarios.grid.steady_state import SteadyState, with_shedding
from scenarios.schema import Bus, Dgu, Line

__all__ = [
    "Equilibrium",
    "NoPowerFlow",
    "NominalVoltages",
    "equilibrium",
    "first_state",
    "initial_loads",
    "line_graph",
    "shedding_voltages",
]


class NoPowerFlow(ValueError):
    """A grid has no equilibrium. `node` is the index of the node that is to blame."""

    def __init__(self, node: int, cause: str) -> None:
        super().__init__(cause)
        self.node = node


def line_graph(nodes: Sequence[Dgu | Bus], lines: Sequence[Line]) -> WeightedGraph:
    """Return the graph of these lines, with the nodes numbered in the given order."""
    index = {node.id: i for i, node in enumerate(nodes)}
    ends = np.array([[index[end] for end in line.between] for line in lines], dtype=int)
    source, sink = ends.reshape(-1, 2).T
    conductance = np.array([1 / line.resistance for line in lines])
    return WeightedGraph(len(nodes), source, sink, conductance).with_reverse_edges()


class NominalVoltages:
    """Gives each load bus the lowest reference of the DGUs that lines could join it to."""

    def __init__(self, dgus: Sequence[Dgu], lines: Sequence[Line], buses: Sequence[Bus]) -> None:
        island = line_graph([*dgus, *buses], lines).islands()
        self._dgus_by_island = np.argsort(island[: len(dgus)])
        with_dgu, self._island_starts = np.unique(island[self._dgus_by_island], return_index=True)
        # A bus that no line joins to a DGU takes another island's; it has no power flow anyway.
        position = np.searchsorted(with_dgu, island[len(dgus) :])
        self._island_of_bus = np.minimum(position, len(with_dgu) - 1)

    def of_buses(self, references: Array) -> Array:
        """Return the buses' nominal voltages for the DGUs' references, along the last axis."""
        by_island = references[..., self._dgus_by_island]
        lowest = np.minimum.reduceat(by_island, self._island_starts, axis=-1)
        return np.asarray(lowest[..., self._island_of_bus])


def initial_loads(dgus: Sequence[Dgu], lines: Sequence[Line], buses: Sequence[Bus]) -> Loads:
    """Return each node's load and nominal voltage before any event."""
    nodes: list[Dgu | Bus] = [*dgus, *buses]
    nominal = np.array([dgu.reference for dgu in dgus])
    if buses:
        nominal = np.concatenate([nominal, NominalVoltages(dgus, lines, buses).of_buses(nominal)])
    return Loads(
        current=np.array([node.load_current for node in nodes]),
        conductance=np.array([1 / (node.load_resistance or np.inf) for node in nodes]),
        power=np.array([node.load_power for node in nodes]),
        nominal=nominal,
    )


def shedding_voltages(dgus: Sequence[Dgu], buses: Sequence[Bus]) -> Array:
    """Return the voltage under which each node's load is shed, or zero."""
    nodes: list[Dgu | Bus] = [*dgus, *buses]
    return np.array([node.shed_below or 0.0 for node in nodes])


def _first_power_flow(
    dgus: Sequence[Dgu], lines: Sequence[Line], buses: Sequence[Bus], upper: bool
) -> PowerFlow:
    """A duty cycle beyond its limits is an error of the scenario, unless the converter blocks."""
    present = np.array([dgu.present for dgu in dgus], dtype=bool)
    absent_ids = {dgu.id for dgu in dgus if not dgu.present}
    live = [line for line in lines if line.closed and absent_ids.isdisjoint(line.between)]
    graph = line_graph([*dgus, *buses], live)
    if buses and not (connected := graph.connected_to(np.flatnonzero(present))[len(dgus) :]).all():
        node = len(dgus) + int(np.argmin(connected))
        raise NoPowerFlow(node, "no closed line joins this bus to a converter that is present")

    limits = initial_limits(dgus)
    duty_limits = np.array([dgu.duty_limits or (0.0, 1.0) for dgu in dgus]).reshape(-1, 2)
    duty_limits[limits.may_feed & limits.may_absorb] = -np.inf, np.inf
    return PowerFlow(
        lines=graph,
        loads=initial_loads(dgus, lines, buses),
        shed_below=shedding_voltages(dgus, buses),
        energised=np.append(present, np.ones(len(buses), dtype=bool)),
        converters=[converter(dgu, real=True) for dgu in dgus],
        regulating=present,
        isolated=~present,
        current_low=limits.low,
        current_high=limits.high,
        available_power=limits.power,
        duty_low=duty_limits[:, 0],
        duty_high=duty_limits[:, 1],
        held={},
        upper=upper,
    )


def _why_none(flow: PowerFlow, state: SteadyState) -> NoPowerFlow:
    flow = replace(flow, loads=flow.loads.scaled(~state.shed))
    if (starved := flow.energised & ~state.energised & flow.loads.is_loaded()).any():
        cause = (
            "every converter that reaches this bus is blocked towards it, and its load has no"
            " shed_below"
        )
        return NoPowerFlow(int(np.argmax(starved)), cause)
    unlimited = flow.solve({})
    lowest = int(np.argmin(unlimited.voltage / flow.loads.nominal))
    if not unlimited.exists or (unlimited.voltage <= 0).any():
        cause = "the converters cannot carry the load of this bus through their droop and lines"
        return NoPowerFlow(lowest, cause)
    if unlimited.output.sum() < 0:
        highest = int(np.argmax(unlimited.voltage / flow.loads.nominal))
        cause = "within their current_limit, the converters cannot take up what is generated here"
        return NoPowerFlow(highest, cause)
    cause = (
        "within their current_limit and available_power, the converters cannot carry the load;"
        " start with less, or give a load shed_below"
    )
    return NoPowerFlow(lowest, cause)


def first_state(
    dgus: Sequence[Dgu], lines: Sequence[Line], buses: Sequence[Bus], upper: bool = True
) -> tuple[Equilibrium, SteadyState]:
    """Return the state in which a run starts: that of the real hardware, before any sharing.

    Converters may rest at their limits, and loads may be shed. A bus that nothing feeds is at zero
    volts. An absent unit is discharged, unless a diode has charged its capacitor from its source.
    Raises NoPowerFlow.
    """
    flow = _first_power_flow(dgus, lines, buses, upper)
    state = with_shedding(flow)
    point = state.equilibrium
    if point is None:
        raise _why_none(flow, state)
    for i in np.flatnonzero(flow.isolated).tolist():
        unit = flow.converters[i]
        is_charged = unit.has_diode and flow.limits.may_feed[i]
        point.voltage[i] = unit.at_fixed_duty(0.0)[0] if is_charged else 0.0
        point.duty[i] = 0.0
    return point, state


def equilibrium(
    dgus: Sequence[Dgu], lines: Sequence[Line], buses: Sequence[Bus], upper: bool = True
) -> Equilibrium:
    """Return the voltages and currents of `first_state`."""
    point, _ = first_state(dgus, lines, buses, upper)
    return point
