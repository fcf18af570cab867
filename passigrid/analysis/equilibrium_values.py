"""The voltages and currents at a grid's operating points: their extremes, and what is abnormal."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from coordinator.coverage.scope import low_voltages
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array, Mask
from passigrid.analysis.extremes import Extremes
from passigrid.analysis.saturation import current_ranges
from passigrid.analysis.shedding import has_load
from scenarios.errors import listed
from scenarios.grid.powerflow import Equilibrium
from scenarios.moments import moment
from scenarios.schema import Scenario

_HIGH_VOLTAGE = 1.2  # of the nominal one
_REVERSE = 1e-3  # of all the converters' currents; a smaller reverse current is rounding


def in_service(grid: Microgrid) -> Mask:
    """Return whether each node is energised, and not cut off from its lines."""
    return np.asarray(grid.energised() & grid.wiring.attached)


def cannot_discharge(grid: Microgrid, flow: Equilibrium) -> Mask:
    """Return the live nodes from which no load and no converter can take any current."""
    takes = has_load(grid) & (grid.load_fraction > 0)
    takes[: len(grid.V)] |= grid.current_limits.may_absorb & grid.running()
    if grid.current_limits.may_absorb.all():
        return np.zeros(len(takes), dtype=bool)
    reached = grid.wiring.graph(grid.wiring.live()).connected_to(np.flatnonzero(takes))
    return np.asarray(in_service(grid) & (flow.voltage != 0) & ~reached)


class EquilibriumValues:
    """The voltages and currents of an equilibrium, with what they are measured against."""

    def __init__(self, grid: Microgrid, flow: Equilibrium) -> None:
        self.scenario = grid.scenario
        self._names = [grid.scenario.label(node) for node in grid.wiring.nodes]
        self.voltage: Array = np.where(in_service(grid) & (flow.voltage != 0), flow.voltage, np.nan)
        is_unsupplied = np.isnan(self.voltage) & grid.wiring.attached & has_load(grid)
        self.unsupplied = [self._names[k] for k in np.flatnonzero(is_unsupplied)]
        self.floating = [self._names[k] for k in np.flatnonzero(cannot_discharge(grid, flow))]
        self.current: Array = flow.current
        self._nominal = grid.nominal_voltage.copy()
        self._limits = current_ranges(grid)

    def add_to(self, extremes: Extremes, step: int) -> None:
        """Let these extremes take it in, as the state of this sample."""
        V, current = self.voltage[None], self.current[None]
        extremes.add_voltages([step], V, V, self._nominal)
        extremes.add_currents([step], current, current, *self._limits)

    def abnormal(self) -> dict[str, tuple[float, str]]:
        """Return the buses that rest far too high or too low, unless a window is required.

        Each of "high" and "low" has the worst bus's distance from its bound, and a clause on it.
        """
        if self.scenario.require and self.scenario.require.voltage:
            return {}
        share = self.voltage / self._nominal
        sides = {
            "high": (share - _HIGH_VOLTAGE, f"above {100 * _HIGH_VOLTAGE:g} % of nominal"),
            "low": (low_voltages(self.scenario) - share, "under low_voltage"),
        }
        found = {}
        for side, (excess, words) in sides.items():
            if (excess > 0).any():
                k = int(np.nanargmax(excess))
                text = f"bus {self._names[k]} rests at {self.voltage[k]:.3g} V, {words}"
                found[side] = float(excess[k]), text
        return found


def extremes_in_equilibrium(
    scenario: Scenario, equilibria: Iterable[tuple[int, EquilibriumValues]]
) -> Extremes:
    """Return the extremes of these equilibria, each of which comes with its sample."""
    extremes = Extremes(scenario)
    for step, values in equilibria:
        values.add_to(extremes, step)
    return extremes


def _reverse_currents(
    scenario: Scenario, equilibria: Sequence[tuple[int, EquilibriumValues]]
) -> dict[str, float]:
    """Return the most negative current at rest of each converter that is not declared to sink any.

    A battery declares that, and so does a current limit with two ends.
    """
    least = np.zeros(len(scenario.dgu))
    for _, values in equilibria:
        is_reverse = values.current < -_REVERSE * np.abs(values.current).sum() - 1e-6
        least = np.minimum(least, values.current * is_reverse)
    return {
        dgu.id: current
        for dgu, current in zip(scenario.dgu, least.tolist(), strict=True)
        if current and not (dgu.battery or isinstance(dgu.current_limit, tuple))
    }


def equilibrium_keys(
    scenario: Scenario, equilibria: Sequence[tuple[int, EquilibriumValues]]
) -> dict[str, Any]:
    """Return the keys "at_rest", "reverse_currents" and "warnings" of a result."""
    worst: dict[str, tuple[float, str]] = {}
    for step, values in equilibria:
        for side, (excess, text) in values.abnormal().items():
            if side not in worst or excess > worst[side][0] + 1e-9:
                worst[side] = excess, f"At {moment(scenario, step)}, {text}."
    warnings = [text for _, text in worst.values()]
    for step, values in equilibria:
        if values.floating:
            warnings.append(
                f"At {moment(scenario, step)}, nothing can take current from bus"
                f" {listed(values.floating)}, so any overshoot stays there."
            )
            break
    if equilibria and (unsupplied := equilibria[-1][1].unsupplied):
        warnings.append(f"In the end, the load at {listed(unsupplied)} is de-energised.")
    return {
        "at_rest": extremes_in_equilibrium(scenario, equilibria).keys() if equilibria else None,
        "reverse_currents": _reverse_currents(scenario, equilibria),
        "warnings": warnings,
    }
