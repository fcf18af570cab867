"""Whether the units' passivity indices cover the constant power on the load buses.

A load bus has no converter, so no agent answers for its constant power. The units around it can,
with what they dissipate beyond their own needs. The check takes the lines, the buses and one number
from each agent, and no gain. bus_power_proof.py proves it for each cluster of buses that lines join
directly, and docs/certificate.md has the theorem.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.coverage.bus_power_proof import Branch, Cluster, SectorBus, is_proved
from coordinator.coverage.scope import low_voltage
from gridmodels.line_filter import LineFilter
from gridmodels.loads import KNEE
from gridmodels.network import islands
from scenarios.grid.timeline import timeline_of
from scenarios.schema import Scenario

MOST_STATES = 150  # of one cluster; a proof costs their cube
_PASSIVE_SHARE = 0.1  # of its sector's width: what a bus needs with a line filter, at the least
_MOST_FACTOR = 1024.0
_FACTOR_RESOLUTION = 1.01


@dataclass(frozen=True)
class Cover:
    """The result of the check."""

    uncovered: tuple[str, ...] = ()  # the ids of the buses whose constant power is not covered
    too_large: bool = False  # some of those lie in a cluster for which no proof was tried

    @property
    def covered(self) -> bool:
        """Whether every bus is covered."""
        return not self.uncovered


class _Group(NamedTuple):
    """A cluster, in the node numbers of the whole grid."""

    buses: list[int]
    feeders: list[int]  # the units that have a line to it
    lines: list[Branch]


def _fed_groups(scenario: Scenario, live: Sequence[bool] | None) -> list[_Group]:
    """Return the clusters that a converter feeds. The others have switched their loads off."""
    units = len(scenario.dgu)
    index = timeline_of(scenario).index
    present = [dgu.present for dgu in scenario.dgu] + [True] * len(scenario.bus)
    branches = []
    for k, line in enumerate(scenario.line):
        start, end = sorted(index[node] for node in line.between)
        conducts = (line.closed and present[start]) if live is None else live[k]
        if conducts and end >= units:
            branches.append(Branch(start, end, line.resistance, line.inductance))

    inner = [branch for branch in branches if branch.start >= units]
    starts = [branch.start for branch in inner]
    island = islands(len(present), starts, [branch.end for branch in inner])
    by_island = defaultdict(list)
    for branch in branches:
        by_island[island[branch.end]].append(branch)

    groups = []
    for lines in by_island.values():
        nodes = sorted({node for branch in lines for node in (branch.start, branch.end)})
        if feeders := [i for i in nodes if i < units]:
            groups.append(_Group([i for i in nodes if i >= units], feeders, lines))
    return groups


class Buses:
    """The load buses of a microgrid under `exact`, with the lines that conduct.

    `passivity_indices` are in S, by a unit's index. Each must have been proved for at least the
    links that the unit has now; a unit that is left out adds nothing. `live` says of each line
    whether it conducts, and is by default as at the start.
    """

    def __init__(
        self,
        scenario: Scenario,
        passivity_indices: Mapping[int, float | None],
        live: Sequence[bool] | None = None,
    ) -> None:
        self._scenario = scenario
        self._least, self._most = timeline_of(scenario).bounds
        self._low_voltage = low_voltage(scenario)
        self._groups = _fed_groups(scenario, live)
        self._filter = LineFilter.of(scenario.design.line_time_constant, scenario.sample_time)
        # A unit's own inequality leaves half of what its resistor dissipates unused. Of a filtered
        # current it leaves Re M - |M|^2 / 2, which is least at high frequency.
        M = 1 / self._filter.ratio if self._filter else 1.0
        self._spare = {
            i: index + float(self._least.conductance[i]) * (M - M**2 / 2)
            for i, index in passivity_indices.items()
            if index
        }

    def _sector(self, i: int, factor: float) -> SectorBus:
        """Return the sector of bus i's loads, with its constant power multiplied by `factor`.

        From the equilibrium V* to V, a constant power P feeds in P / (V V*) times V - V*.
        """
        least, most = self._least, self._most
        squared = float(least.nominal[i]) ** 2
        load = factor * max(0.0, float(most.power[i])) / squared
        source = -min(0.0, float(least.power[i])) / squared
        above_knee = 1 / self._low_voltage**2
        # Under the knee the plant's power acts as a resistor, so each has the other's sign too.
        under_knee = 1 / KNEE**2 if self._low_voltage < KNEE else 0.0
        return SectorBus(
            capacitance=self._scenario.bus[i - len(self._scenario.dgu)].capacitance or 0.0,
            least=-float(most.conductance[i]) - max(source * above_knee, load * under_knee),
            most=-float(least.conductance[i]) + max(load * above_knee, source * under_knee),
        )

    def _need(self, i: int, sector: SectorBus) -> float:
        """Return how much bus i leans on the units, in S. A passive bus needs nothing.

        A slope that varies in time is not passive for filtered currents, even if it never feeds
        energy in. So with a line filter, any constant power needs a proof.
        """
        need = max(sector.most, 0.0)
        if self._filter and (self._least.power[i] or self._most.power[i]):
            return max(need, _PASSIVE_SHARE * (sector.most - sector.least))
        return need

    def _active_clusters(self, factor: float) -> Iterator[tuple[list[int], Cluster]]:
        """Yield each cluster that is not passive, after those of its buses that are not.

        Clusters share what a unit can spare in proportion to their needs.
        """
        active = []
        demand: dict[int, float] = defaultdict(float)  # on each unit, in S
        for group in self._groups:
            sectors = {i: self._sector(i, factor) for i in group.buses}
            if need := sum(self._need(i, sector) for i, sector in sectors.items()):
                active.append((group, sectors, need))
                for i in group.feeders:
                    demand[i] += need
        for group, sectors, need in active:
            place = {i: k for k, i in enumerate(group.buses + group.feeders)}
            shares = (self._spare.get(i, 0.0) * need / demand[i] for i in group.feeders)
            lines = (
                line._replace(start=place[line.start], end=place[line.end]) for line in group.lines
            )
            cluster = Cluster(tuple(sectors.values()), tuple(shares), tuple(lines), self._filter)
            yield [i for i, sector in sectors.items() if self._need(i, sector)], cluster

    def cover(self) -> Cover:
        """Check the largest loads that the scenario gives the buses, events included."""
        uncovered: list[int] = []
        too_large = False
        for buses, cluster in self._active_clusters(1.0):
            too_large |= cluster.states > MOST_STATES
            if not _is_covered(cluster):
                uncovered += buses
        units = len(self._scenario.dgu)
        return Cover(tuple(self._scenario.bus[i - units].id for i in sorted(uncovered)), too_large)

    @property
    def power(self) -> float:
        """The sum of the energised buses' largest constant powers, in W."""
        buses = [i for group in self._groups for i in group.buses]
        return float(np.maximum(self._most.power[buses], 0.0).sum())

    def holds(self, factor: float) -> bool:
        """Return whether this factor on each bus's constant power is covered."""
        return all(_is_covered(cluster) for _, cluster in self._active_clusters(factor))

    def headroom(self) -> float | None:
        """Return the largest factor on each bus's constant power that is covered, within 1 %.

        It is about stability alone: a current limit or `low_voltage` may be reached sooner. It is
        None if the buses have no constant power.
        """
        if not self.power:
            return None
        low, high = (1.0, _MOST_FACTOR) if self.holds(1.0) else (1 / _MOST_FACTOR, 1.0)
        if not self.holds(low):
            return 0.0
        while high > _FACTOR_RESOLUTION * low:
            middle = (low * high) ** 0.5
            if self.holds(middle):
                low = middle
            else:
                high = middle
        return low


def _is_covered(cluster: Cluster) -> bool:
    return cluster.states <= MOST_STATES and is_proved(cluster)
