"""The lowest and highest voltage and the peak current of a grid, each with its place and time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coordinator.recording.summary import labelled
from gridmodels.arrays import Array, Indices
from passigrid.analysis.timing import timing
from scenarios.schema import Scenario

FIGURES = "lowest_voltage", "highest_voltage", "peak_current"
_SAME = 1e-9  # of two values that differ by less than this share, the earlier one is named

Figure = dict[str, Any]  # as it stands in a result


class Extreme(NamedTuple):
    """A voltage or a current at one node and sample, with the nominal value or limit there."""

    severity: float  # the greater, the more extreme
    value: float
    base: float
    node: int
    step: int


def _most_severe(
    held: Extreme | None, steps: Sequence[int] | Indices, severity: Array, value: Array, base: Array
) -> Extreme | None:
    """Return the extreme of these arrays, by sample and node, unless the `held` one is as severe.

    A severity of NaN does not count.
    """
    most = float(np.fmax.reduce(severity, axis=None, initial=-np.inf))
    slack = _SAME * abs(most) if np.isfinite(most) else 0.0
    if most == -np.inf or (held and held.severity >= most - slack):
        return held
    row, node = np.unravel_index(np.argmax(severity >= most - slack), severity.shape)
    there = np.broadcast_to(base, value.shape)[row, node]
    return Extreme(most, float(value[row, node]), float(there), int(node), int(steps[int(row)]))


class Extremes:
    """Gathers the extremes of a run, or of any sequence of operating points.

    Arrays have a row for each of the `steps`. An entry of NaN is a node that is out of service.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._nodes = [*scenario.ids, *(bus.id for bus in scenario.bus)]
        self._found: dict[str, Extreme | None] = {}
        self._peaks: dict[int, Extreme] = {}  # each converter's largest current

    def _add(
        self, name: str, steps: Sequence[int] | Indices, severity: Array, value: Array, base: Array
    ) -> None:
        self._found[name] = _most_severe(self._found.get(name), steps, severity, value, base)

    def add_voltages(
        self, steps: Sequence[int] | Indices, low: Array, high: Array, nominal: Array
    ) -> None:
        """Take in each node's least and greatest voltage, and its nominal one, in V."""
        self._add("lowest_voltage", steps, -low, low, nominal)
        self._add("highest_voltage", steps, high, high, nominal)
        self._add("lowest_share", steps, -low / nominal, low, nominal)
        self._add("highest_share", steps, high / nominal, high, nominal)

    def add_currents(
        self,
        steps: Sequence[int] | Indices,
        low: Array,
        high: Array,
        lower_limit: Array,
        upper_limit: Array,
    ) -> None:
        """Take in each converter's least and greatest current, and its two limits, in A.

        A limit of zero or infinity gives no share to compare.
        """
        for current, limit in ((high, upper_limit), (low, lower_limit)):
            size = np.nan_to_num(np.abs(current))
            limits = np.broadcast_to(np.where(limit == 0, np.inf, limit), current.shape)
            share = current / limits
            self._add("share_of_limit", steps, np.where(share > 0, share, np.nan), current, limits)
            for i, row in enumerate(size.argmax(axis=0).tolist()):
                if i not in self._peaks or size[row, i] > self._peaks[i].severity * (1 + _SAME):
                    value = float(np.nan_to_num(current[row, i]))
                    ends = (lower_limit, upper_limit)[value >= 0]
                    end = float(np.broadcast_to(ends, current.shape)[row, i]) or np.inf
                    self._peaks[i] = Extreme(abs(value), value, end, i, int(steps[row]))

    def _place(self, key: str, extreme: Extreme) -> Figure:
        node = self._nodes[extreme.node]
        return {key: node, **labelled(self._scenario, node)}

    def voltage(self, name: str) -> Figure | None:
        """Return the "lowest_" or "highest_" "voltage", or "share" of the nominal one."""
        extreme = self._found.get(name)
        if extreme is None:
            return None
        V, nominal = extreme.value, extreme.base
        figures = {"voltage": V, "nominal": nominal, "share": V / nominal}
        return self._place("bus", extreme) | figures | timing(self._scenario, extreme.step)

    def peak_current(self, i: int | None = None) -> Figure | None:
        """Return converter i's largest current.

        By default it is the current that comes nearest to its limit, or with none the largest.
        """
        if i is None:
            largest = max(self._peaks.values(), key=lambda peak: peak.severity, default=None)
            extreme = self._found.get("share_of_limit") or largest
        else:
            extreme = self._peaks.get(i)
        if extreme is None:
            return None
        has_limit = np.isfinite(extreme.base)
        figures = {
            "current": extreme.value,
            "limit": extreme.base if has_limit else None,
            "share_of_limit": extreme.value / extreme.base if has_limit else None,
        }
        return self._place("unit", extreme) | figures | timing(self._scenario, extreme.step)

    def keys(self) -> dict[str, Figure | None]:
        """Return the FIGURES as a result has them."""
        return {
            "lowest_voltage": self.voltage("lowest_voltage"),
            "highest_voltage": self.voltage("highest_voltage"),
            "peak_current": self.peak_current(),
        }
