"""The energies, the extremes and the table of a sequence of equilibria."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridmodels.arrays import Array
from passigrid.analysis.extremes import Extremes
from passigrid.studies.common import node_ids
from passigrid.studies.quasi_static.equilibria import Signals
from passigrid.studies.quasi_static.schedule import Schedule
from passigrid.studies.quasi_static.stepping import Point

_KILOWATT_HOUR = 3.6e6  # J
_BATCH = 2000  # points
_OF_UNITS = "delivered", "absorbed", "curtailed", "losses"
_OF_LOADS = "served", "unserved", "generated"
_IN_TABLE = "voltage", "drawn", "unserved", "current", "source_power", "curtailed"


def _positive_energy(time: Array, power: Array) -> Array:
    """Return the kWh of each column's positive part. It is linear between the times."""
    first, last = power[:-1], power[1:]
    height = np.maximum(first, 0.0) + np.maximum(last, 0.0)
    share = height / np.maximum(np.abs(first) + np.abs(last), 1e-300)  # of the step, above zero
    return np.asarray(np.diff(time) @ (share * height) / 2 / _KILOWATT_HOUR)


def _column(values: Array) -> list[float | None]:
    return np.where(np.isnan(values), None, values + 0.0).tolist()  # type: ignore[call-overload,no-any-return]


class EnergyBalance:
    """Takes the points in order. In `extremes`, a point's number stands for the sample."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._scenario = scenario = schedule.scenario
        self._names = list(map(scenario.label, node_ids(scenario)))
        self.extremes = Extremes(scenario)
        self.times: list[float] = []
        self.first_unserved: float | None = None  # a time
        self._batch: list[Point] = []
        self._energies: dict[str, Any] = defaultdict(float)
        self._table: dict[str, list[Array]] = defaultdict(list)

    def add(self, point: Point) -> None:
        """Take in the next point."""
        if self.first_unserved is None and point.signals.unserved.any():
            self.first_unserved = point.time
        self.times.append(point.time)
        self._batch.append(point)
        if len(self._batch) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        """Sum the points that have come in. The last one stays, as the start of the next step."""
        batch, self._batch = self._batch, self._batch[-1:]
        time = np.array([point.time for point in batch])
        signals = Signals(*map(np.array, zip(*(point.signals for point in batch), strict=True)))
        powers = {
            "delivered": signals.source_power,
            "absorbed": -signals.source_power,
            "curtailed": signals.curtailed,
            "losses": signals.converter_loss,
            "served": signals.drawn,
            "unserved": signals.unserved,
            "generated": -signals.drawn,
            "line_losses": signals.line_loss,
        }
        for name, power in powers.items():
            self._energies[name] += _positive_energy(time, power)

        numbers = np.arange(len(self.times) - len(batch), len(self.times))
        V, current = signals.voltage, signals.current
        self.extremes.add_voltages(numbers, V, V, signals.nominal)
        limits = signals.lower_limit, signals.upper_limit
        self.extremes.add_currents(numbers, current, current, *limits)

        new = slice(1 if self._table else 0, None)
        self._table["charge"].append(np.array([point.charge for point in batch])[new])
        for name in _IN_TABLE:
            self._table[name].append(getattr(signals, name)[new])

    def _stacked(self, name: str) -> Array:
        return np.concatenate(self._table[name]).T

    def _energies_of(self, node: int, names: Sequence[str]) -> dict[str, Any]:
        return {name: float(self._energies[name][node]) for name in names}

    def totals(self) -> dict[str, Any]:
        """Return the energies in kWh: of each unit with its charges, of each load, and of all."""
        units = {}
        for i, (dgu, charge) in enumerate(
            zip(self._scenario.dgu, self._stacked("charge"), strict=True)
        ):
            charges = {
                "first_charge": charge[0],
                "final_charge": charge[-1],
                "lowest_charge": charge.min(),
                "highest_charge": charge.max(),
            }
            units[self._names[i]] = self._energies_of(i, _OF_UNITS) | {
                key: float(value) if dgu.battery else None for key, value in charges.items()
            }
        loads = {name: self._energies_of(k, _OF_LOADS) for k, name in enumerate(self._names)}
        sums = {name: float(energy.sum()) for name, energy in self._energies.items()}
        return sums | {
            "losses": sums["losses"] + sums["line_losses"],
            "converter_losses": sums["losses"],
            "units": units,
            "loads": {name: energies for name, energies in loads.items() if any(energies.values())},
        }

    def series(self) -> dict[str, Any]:
        """Return each signal at every point, in SI units, for the nodes that have it."""
        table = {name: self._stacked(name) for name in self._table}
        has_battery = [dgu.battery is not None for dgu in self._scenario.dgu]
        signals = {
            "voltage": ("voltage", True),
            "current": ("current", True),
            "power": ("source_power", True),
            "curtailed": ("curtailed", table["curtailed"].any(axis=1)),
            "charge": ("charge", has_battery),
            "load": ("drawn", table["drawn"].any(axis=1)),
            "unserved": ("unserved", table["unserved"].any(axis=1)),
        }
        series: dict[str, Any] = {
            "time": self.times,
            "when": list(map(self._schedule.when, self.times)),
        }
        for key, (name, is_shown) in signals.items():
            nodes = np.flatnonzero(np.broadcast_to(is_shown, len(table[name])))
            series[key] = {self._names[k]: _column(table[name][k]) for k in nodes}
        return series
