"""How far a run is from its equilibrium, and from the range that its certificate covers.

A segment is the time between two disturbances, in which the plant's switches stay as they are. An
object of this module belongs to one segment, and its methods take recorded rows of that segment.
"""

from functools import cached_property
from typing import Any

import numpy as np

from coordinator.coverage.scope import duty_limits, low_voltages
from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array, Mask
from passigrid.analysis.large_signal import natural_sizes
from passigrid.analysis.saturation import limited_equilibrium
from passigrid.results.audit.limiters import acted
from passigrid.results.record import Record, Signals
from passigrid.results.view.signals import voltage_error
from passigrid.results.view.status import Excursion
from scenarios.design_rules import is_exact
from scenarios.grid.models import set_point_map
from scenarios.grid.powerflow import Equilibrium
from scenarios.grid.sharing import ratings
from scenarios.kinds import CURRENTS, VOLTAGES

_MANY_SEGMENTS = 400  # with more, the short ones are not worth a power flow each


def shortest_analysed(record: Record) -> int:
    """Return the fewest steps of a segment for which the equilibrium is worked out."""
    if len(record.history.disturbances()) > _MANY_SEGMENTS:
        return record.steps // _MANY_SEGMENTS
    return 0


def voltages_and_currents(rows: Signals) -> Array:
    """Return each node's voltage, and then each converter's current, from a microgrid's rows."""
    x = rows["x"]
    return np.hstack([x[:, VOLTAGES], rows.get("bus", x[:, :0]), x[:, CURRENTS]])


class Deviations:
    """The deviations of a network of subsystems. A unit's error is x less its set-point."""

    def __init__(self, record: Record, plant: Plant) -> None:
        self.record = record
        self.plant = plant
        self.error_columns = record.layout.x  # each unit's slice of the error

    def error(self, rows: Signals) -> Array:
        """Return what the controllers regulate to zero, with one row for each step."""
        if "output_reference" not in rows:
            return rows["x"]
        set_points = [
            np.hstack([rows["output_reference"][:, y], rows["expected_v"][:, y]]) @ M.T
            for y, M in zip(self.record.layout.v, self._set_point_maps, strict=True)
        ]
        return np.asarray(rows["x"] - np.hstack(set_points))

    @cached_property
    def _set_point_maps(self) -> list[Array]:
        scenario = self.record.scenario
        is_discrete = scenario.domain == "discrete"
        return [set_point_map(unit, is_discrete)[: len(unit.A)] for unit in scenario.subsystem]

    def error_scale(self, first_row: Signals) -> Array:
        """Return the size against which each column of the error counts as small."""
        goals = (abs(change.goal) for change in self.record.timeline.changes)
        size = max(np.abs(first_row["x"]).max(), max(goals, default=0.0))
        return np.full(self.record.layout.states, size or 1.0)

    def final_error(self, error: Array) -> float:
        """Return one figure for a unit's columns of the error."""
        return float(np.abs(error).max())

    def unregulated(self, rows: Signals) -> Array:
        """Return the other signals that have to settle, less their equilibrium."""
        return rows["x"][:, :0]

    def unregulated_scale(self) -> Array:
        """Return the size of each of those signals. It is infinite for one that is switched off."""
        return np.zeros(0)

    def out_of_range(self, first: int, rows: Signals) -> dict[Excursion, Mask]:
        """Return where each excursion occurs, by step and node. The rows begin at step `first`."""
        units = self.record.scenario.subsystem
        if not any(unit.input_limits for unit in units):
            return {}
        clipped = np.zeros((len(rows["u"]), len(units)), dtype=bool)
        for i in np.flatnonzero(self.plant.in_mode(Mode.CONTROLLED)).tolist():
            low, high = units[i].input_limits or (-np.inf, np.inf)
            u = rows["u"][:, self.record.layout.u[i]]
            clipped[:, i] = ((u <= low) | (u >= high)).any(axis=1)
        return {Excursion.CLIPPING: clipped}

    def final_figures(self, last_row: Signals) -> dict[str, list[Any]]:
        """Return further keys for the summary of the units, each with one value for each unit."""
        return {}


class GridDeviations(Deviations):
    """The deviations of a microgrid. A DGU's error is its distance from the droop line.

    The voltages of the load buses and the converters' currents are measured from the power flow.
    """

    def __init__(self, record: Record, grid: Microgrid) -> None:
        super().__init__(record, grid)
        self.grid = grid
        self.error_columns = record.layout.u
        self._units = len(record.ids)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """The segment's power flow, with the converters' limits acting where they have to."""
        return limited_equilibrium(self.grid)[0] or self.grid.equilibrium()

    def error(self, rows: Signals) -> Array:
        return voltage_error(self.record, rows)

    def error_scale(self, first_row: Signals) -> Array:
        return np.asarray(first_row["reference"][0])

    def final_error(self, error: Array) -> float:
        return float(error[0])

    def unregulated(self, rows: Signals) -> Array:
        """Return the load buses' voltages and then the converters' currents, less equilibrium."""
        settled = np.concatenate([self.equilibrium.voltage, self.equilibrium.current])
        return np.asarray((voltages_and_currents(rows) - settled)[:, self._units :])

    def unregulated_scale(self) -> Array:
        return natural_sizes(self.grid)[self._units :]

    def _voltages_in_service(self, rows: Signals) -> Array:
        """Return each node's voltage, or NaN for one that is cut off or de-energised."""
        V = voltages_and_currents(rows)[:, : -self._units]
        return np.where(self.grid.wiring.attached & (self.grid.load_fraction > 0), V, np.nan)

    @cached_property
    def _duty_limits(self) -> Array:
        return duty_limits(self.grid.scenario)

    @cached_property
    def _low_voltages(self) -> Array:
        return low_voltages(self.grid.scenario)

    def out_of_range(self, first: int, rows: Signals) -> dict[Excursion, Mask]:
        duty, steps = rows["u"], len(rows["u"])
        controlled = self.grid.in_mode(Mode.CONTROLLED)
        low, high = self._duty_limits
        # A unit that starts from zero volts does so at a duty cycle of zero, which is no clipping.
        clipped = ((duty <= low) & (rows["x"][:, VOLTAGES] != 0)) | (duty >= high)
        limited = acted(self.record, self.record.limiters, first, steps)
        power = self.record.timeline.values("load-power", first, steps)
        nominal = self.record.timeline.values("reference", first, steps)
        too_low = self._voltages_in_service(rows) < self._low_voltages * nominal
        return {
            Excursion.CLIPPING: clipped & controlled,
            Excursion.CURRENT_LIMIT: limited & controlled,
            Excursion.LOW_VOLTAGE: too_low & (power != 0) & is_exact(self.grid.scenario),
        }

    def final_figures(self, last_row: Signals) -> dict[str, list[Any]]:
        output = self.record.output(last_row)[0]
        figures = {
            "current": last_row["x"][0, CURRENTS].tolist(),
            "output_current": output.tolist(),
        }
        if "correction" in last_row:
            rating = ratings(self.grid.scenario)
            figures["rating"] = rating.tolist()
            figures["share_of_rating"] = (output / rating).tolist()
            figures["correction"] = last_row["correction"][0].tolist()
        total = float(output.sum())
        is_loaded = abs(total) > 1e-6 * np.abs(output).sum() + 1e-9
        figures["current_share"] = (output / total).tolist() if is_loaded else [None] * len(output)
        return figures


def deviations_of(record: Record, plant: Plant) -> Deviations:
    """Return the deviations in the segment for which `plant` is set."""
    if isinstance(plant, Microgrid):
        return GridDeviations(record, plant)
    return Deviations(record, plant)


def any_excursion(excursions: dict[Excursion, Mask]) -> Mask:
    """Return for each step whether some node is outside the covered range in some way."""
    return np.asarray(np.any([mask.any(axis=1) for mask in excursions.values()], axis=0))
