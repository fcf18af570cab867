"""The grid at rest at one time: its power flow with limits and shedding, and where power goes.

A unit's power is counted at its source, so its converter's loss is among the losses.
"""

from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coordinator.coverage.scope import low_voltages
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array, Mask
from passigrid.analysis.history import RunHistory
from passigrid.studies.quasi_static.schedule import Schedule, Settings
from scenarios.grid.equilibria import UPPER, ActiveLimit, PowerFlow
from scenarios.grid.limits import closed_by_charge
from scenarios.grid.steady_state import SteadyState, with_shedding

_ROUNDING = 1e-9


class Signals(NamedTuple):
    """The voltages, currents and powers of an equilibrium, in V, A and W."""

    # By node.
    voltage: Array  # NaN where it is de-energised
    nominal: Array
    drawn: Array  # by its load; negative where that generates
    unserved: Array

    # By DGU.
    current: Array  # of the inductor
    lower_limit: Array
    upper_limit: Array
    source_current: Array
    source_power: Array
    curtailed: Array
    converter_loss: Array

    line_loss: Array  # one number, of all lines


def _limit_name(limit: ActiveLimit) -> str:
    if limit.blocks:
        return "blocked"
    if limit.quantity == "power":
        return "available power"
    return f"{'upper' if limit.side == UPPER else 'lower'} {limit.quantity} limit"


class GridState(NamedTuple):
    """An equilibrium, with the conditions that give it."""

    network: int  # how many of the scenario's switchings have happened
    flow: PowerFlow
    steady: SteadyState
    collapsed: Mask  # the nodes of islands that have no equilibrium
    signals: Signals

    @property
    def limits(self) -> dict[int, str]:
        """The name of the limit that acts on each converter, if any does."""
        active = sorted(self.steady.active.items())
        return {i: _limit_name(limit) for i, limit in active if not self.collapsed[i]}

    @property
    def combination(self) -> Hashable:
        """A value that tells apart any two networks, sets of active limits or of loads served."""
        return (
            self.network,
            frozenset(self.limits.items()),
            self.steady.shed.tobytes(),
            self.collapsed.tobytes(),
        )


class _Network(NamedTuple):
    """The grid between two switchings."""

    flow: PowerFlow
    present: Mask  # by node: its load is meant to be served
    switched_on: Mask  # its load


def _only(flow: PowerFlow, loads_on: Mask) -> PowerFlow:
    return replace(flow, loads=flow.loads.scaled(loads_on))


def _collapsed_islands(flow: PowerFlow) -> Mask:
    """Return the nodes of those islands that leave this grid without an equilibrium."""
    island = flow.lines.islands()
    loads = flow.loads
    is_loaded = (loads.current != 0) | (loads.conductance != 0) | (loads.power != 0)
    suspects = np.unique(island[is_loaded & flow.energised]).tolist()
    if len(suspects) > 1:
        alone = (with_shedding(_only(flow, island == k)).equilibrium for k in suspects)
        suspects = [k for k, point in zip(suspects, alone, strict=True) if point is None]
    return np.isin(island, suspects)


class Equilibria:
    """Solves the grid at any time of its schedule, for any charges of its batteries."""

    def __init__(self, schedule: Schedule, history: RunHistory) -> None:
        self._schedule = schedule
        self._dgus = history.scenario.dgu
        self._resistance = np.array([dgu.real("resistance") for dgu in self._dgus])
        self._low_voltages = low_voltages(history.scenario)
        switchings = sorted({entry["step"] for entry in history.switches})
        self.first_steps = [0, *switchings]  # of each network
        self._switching_times = [step * schedule.sample_time for step in switchings]
        replayed = history.replayed_plant()
        self._networks = []
        for step in (-1, *switchings):
            replayed.reach(step)
            grid = replayed.plant
            assert isinstance(grid, Microgrid)
            flow = grid.power_flow()
            # A load that may be shed is on, as far as the switches go.
            switched_on = (grid.load_fraction > 0) | ((flow.shed_below > 0) & flow.energised)
            self._networks.append(_Network(flow, grid.wiring.present.copy(), switched_on))

    def network_in(self, interval: int) -> int:
        """Return how many switchings have happened before this interval of the schedule."""
        return bisect_right(self._switching_times, self._schedule.knots[interval])

    def _conditions(
        self, network: _Network, settings: Settings, charge: Array, on_curve: Array
    ) -> PowerFlow:
        low, high, source = settings.lower_limit, settings.upper_limit, settings.source
        for i, dgu in enumerate(self._dgus):
            if dgu.battery:
                low[i], high[i] = closed_by_charge(low[i], high[i], dgu.battery, charge[i])
                if np.isnan(source[i]):
                    source[i] = dgu.battery.voltage_at(on_curve[i])
        converters = [
            unit if unit.source_voltage == V else replace(unit, source_voltage=V)
            for unit, V in zip(network.flow.converters, source.tolist(), strict=True)
        ]
        return replace(
            network.flow,
            loads=settings.loads.scaled(network.switched_on),
            converters=converters,
            current_low=low,
            current_high=high,
            available_power=settings.available_power,
        )

    def solve(
        self, interval: int, time: float, charge: Array, on_curve: Array, near: GridState | None
    ) -> GridState:
        """Return the equilibrium at a time within this interval of the schedule.

        `charge` closes the batteries' limits, and `on_curve` are the charges that set their
        voltages. `near` is the state before, and is returned itself if nothing has changed.
        """
        number = self.network_in(interval)
        network, settings = self._networks[number], self._schedule.at(interval, time)
        flow = self._conditions(network, settings, charge, on_curve)
        if near and near.network == number and _has_same_settings(flow, near.flow):
            return near

        steady = with_shedding(flow, near.steady if near else None)
        collapsed = np.zeros(len(flow.energised), dtype=bool)
        if steady.equilibrium is None:
            collapsed = _collapsed_islands(flow)
            if not collapsed.all():
                steady = with_shedding(_only(flow, ~collapsed))
            collapsed |= steady.equilibrium is None
        signals = self._signals(network, settings, flow, steady, collapsed)
        return GridState(number, flow, steady, collapsed, signals)

    def _signals(
        self,
        network: _Network,
        settings: Settings,
        flow: PowerFlow,
        steady: SteadyState,
        collapsed: Mask,
    ) -> Signals:
        """A load is owed what it draws at its nominal voltage, once off or under low_voltage."""
        units, loads, point = len(self._dgus), settings.loads, steady.equilibrium
        live = steady.energised & ~collapsed
        V = np.where(live, point.voltage if point else 0.0, 0.0)
        current = np.where(live[:units], point.current if point else 0.0, 0.0)
        source_current = np.where(live[:units], point.source_current if point else 0.0, 0.0)
        is_on = live & network.switched_on & ~steady.shed
        drawn = loads.drawn(V) * V * is_on
        demand = np.maximum(loads.drawn(loads.nominal) * loads.nominal, 0.0) * network.present
        is_served = is_on & (self._low_voltages * loads.nominal <= V)
        source_power = source_current * settings.source
        unused = settings.available_power - np.maximum(source_power, 0.0)
        has_maximum = np.isfinite(unused) & network.present[:units]
        return Signals(
            voltage=np.where(live, V, np.nan),
            nominal=loads.nominal,
            drawn=drawn,
            unserved=np.where(is_served, 0.0, _beyond_rounding(demand - drawn, demand)),
            current=current,
            lower_limit=flow.current_low,
            upper_limit=flow.current_high,
            source_current=source_current,
            source_power=source_power,
            curtailed=np.where(
                has_maximum, _beyond_rounding(unused, settings.available_power), 0.0
            ),
            converter_loss=self._resistance * current**2,
            line_loss=np.array([V @ flow.lines.outflow(V)]),
        )


def _beyond_rounding(difference: Array, whole: Array) -> Array:
    """Return what is missing from a whole, or zero where that is negative or only rounding."""
    return np.where(difference > _ROUNDING * whole, difference, 0.0)


def _has_same_settings(flow: PowerFlow, other: PowerFlow) -> bool:
    pairs = zip((*flow.loads, *flow.limits), (*other.loads, *other.limits), strict=True)
    return all(a.tobytes() == b.tobytes() for a, b in pairs) and flow.converters == other.converters
