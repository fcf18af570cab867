"""The stability of each distinct combination of a network, its active limits and its loads served.

Each is checked where its constant power is heaviest, and at its lowest and highest voltage.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coordinator.plant.microgrid import Microgrid
from passigrid.analysis.history import RunHistory
from passigrid.analysis.least_margin import margins_at
from passigrid.analysis.linear_loop import controlled_units, linear_models
from passigrid.analysis.operating_points import CheckedPoint, check_point, survey
from passigrid.analysis.stability import RadiusCache
from passigrid.studies.common import node_ids
from passigrid.studies.quasi_static.equilibria import GridState
from passigrid.studies.quasi_static.stepping import Point
from scenarios.errors import listed


def _stresses(state: GridState) -> tuple[float, ...]:
    """Return the loads' negative conductance, and how far the voltages fall and rise."""
    signals = state.signals
    is_live = ~np.isnan(signals.voltage)
    if not is_live.any():
        return (0.0,) * 3
    slope = state.flow.loads.slope(signals.nominal)[is_live & ~state.steady.shed].sum()
    share = (signals.voltage / signals.nominal)[is_live]
    return -slope, -share.min(), share.max()


@dataclass
class _Combination:
    time: float  # at which it first holds
    state: GridState
    duration: float = 0.0
    hardest: dict[int, tuple[float, float, GridState]] = field(default_factory=dict)

    def consider(self, time: float, state: GridState) -> None:
        """Keep this time and state for each kind of stress of which it has the most so far."""
        for kind, stress in enumerate(_stresses(state)):
            if kind not in self.hardest or stress > self.hardest[kind][0]:
                self.hardest[kind] = stress, time, state

    def to_check(self) -> list[tuple[float, GridState]]:
        """Return the distinct states that were kept, each after its time."""
        return list({id(state): (time, state) for _, time, state in self.hardest.values()}.values())


class Combinations:
    """Takes the points in order, and then checks them."""

    def __init__(self, history: RunHistory, first_steps: list[int]) -> None:
        """`first_steps` has the sample at which each of the history's networks begins."""
        self._history = history
        self._first_steps = first_steps
        scenario = history.scenario
        self._names = list(map(scenario.label, node_ids(scenario)))
        self._found: dict[Hashable, _Combination] = {}
        self._latest: tuple[float, _Combination] | None = None
        self._grids: dict[int, tuple[Microgrid, RadiusCache]] = {}

        self.findings: dict[tuple[str, str], float] = {}  # by verdict and text, the first time
        self.abnormal: dict[str, tuple[float, float, str]] = {}  # by side: excess, time and clause
        self.margins: list[tuple[float, float, int]] = []  # each phase margin, time and unit
        self.has_all_margins = True

    def add(self, point: Point) -> None:
        """Take in the next point. The time up to it counts for the combination before."""
        if self._latest:
            time, combination = self._latest
            combination.duration += point.time - time
        if state := point.state:
            key = state.combination
            if key not in self._found:
                self._found[key] = _Combination(point.time, state)
            combination = self._found[key]
            combination.consider(point.time, state)
        self._latest = point.time, combination

    def _note(self, verdict: str, text: str, time: float) -> None:
        self.findings[verdict, text] = min(time, self.findings.get((verdict, text), time))

    def _check(self, time: float, state: GridState) -> CheckedPoint:
        history, step = self._history, self._first_steps[state.network]
        if state.network not in self._grids:
            grid = history.plant_at(step)
            assert isinstance(grid, Microgrid)
            self._grids[state.network] = grid, RadiusCache(linear_models(history.controllers(step)))
        grid, radii = self._grids[state.network]
        is_on = ~(state.steady.shed | state.collapsed)
        grid.adopt(replace(state.flow, loads=state.flow.loads.scaled(is_on)))
        point = check_point(grid, step, radii, history.limiters)

        _, findings = survey([replace(point, radius=None)], None)
        for found in findings:
            self._note(found["verdict"], found["text"], time)
        for side, (excess, text) in (
            point.equilibrium_values.abnormal() if point.equilibrium_values else {}
        ).items():
            self.abnormal[side] = max(self.abnormal.get(side, (0.0, 0.0, "")), (excess, time, text))
        require = history.scenario.require
        if point.radius is None:
            self.has_all_margins = False
            if controlled_units(grid) and not findings:
                self._note("unchecked", "the grid has no spectral radius", time)
        elif require and require.phase_margin:
            for i, margins in margins_at(grid, history, point).items():
                self.margins.append((margins.phase if point.is_stable else 0.0, time, i))
        return point

    def checked(self) -> Iterator[dict[str, Any]]:
        """Check one combination after another, and yield its row."""
        for combination in self._found.values():
            state = combination.state
            shed, collapsed = (
                [self._names[k] for k in np.flatnonzero(nodes)]
                for nodes in (state.steady.shed, state.collapsed)
            )
            radii = []
            if collapsed:
                text = f"the grid has no power flow at {listed(collapsed)}"
                self._note("no-operating-point", text, combination.time)
            is_energised = not np.isnan(state.signals.voltage).all()
            if is_energised:
                points = ((time, self._check(time, one)) for time, one in combination.to_check())
                radii = [(point.radius.value, time) for time, point in points if point.radius]
            radius, time = max(radii, default=(None, None))
            yield {
                "limits": {self._names[i]: limit for i, limit in state.limits.items()},
                "shed": shed,
                "collapsed": collapsed,
                "energised": is_energised,
                "time": combination.time if time is None else time,
                "duration": combination.duration,
                "spectral_radius": radius,
                "stable": False if collapsed else radius and radius < 1,
            }
