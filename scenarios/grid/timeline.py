"""Which loads, references, sources and limits are in force in each sample of a scenario.

An event takes effect in its own sample. A ramp starts there from the value in force, moves in equal
parts, and is cut short by the next event of its kind at its node. A resistor ramps in conductance.

A `step` here is the number of a sample. Step -1 is the start, before any event.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, islice, zip_longest

import numpy as np
from numpy.typing import ArrayLike

from gridmodels.arrays import Array, Indices, Mask
from gridmodels.loads import Loads
from scenarios.events import SETTINGS
from scenarios.grid import sharing
from scenarios.grid.limits import CurrentLimits, closed_by_charge, initial_limits
from scenarios.grid.powerflow import NominalVoltages, initial_loads
from scenarios.grid.schedule import Schedule, SettingChange
from scenarios.schema import Dgu, Event, Scenario

__all__ = ["LIMITS", "SettingChange", "Timeline", "timeline_of"]

LIMITS = "lower_limit", "upper_limit", "available_power"  # the quantities of CurrentLimits
_CHUNK_NUMBERS = 500_000  # steps times nodes, of the settings that are held in memory at once


def _initial_values(scenario: Scenario) -> dict[str, Array]:
    """Return each quantity by node, before any event."""
    dgus = scenario.dgu
    sources = np.array([dgu.real("source_voltage") for dgu in dgus])
    by_dgu = {"source": sources} | dict(zip(LIMITS, initial_limits(dgus), strict=True))
    values = initial_loads(dgus, scenario.line, scenario.bus)._asdict()
    values |= {name: np.pad(array, (0, len(scenario.bus))) for name, array in by_dgu.items()}
    outputs = sum(len(unit.C) for unit in scenario.subsystem)
    return values | {name: np.zeros(outputs) for name in ("disturbance", "output")}


class Timeline:
    """A scenario's settings over time. Nodes are the DGUs and then the load buses.

    A DGU's nominal voltage is its reference. The settings of subsystems are the disturbances and
    the references of their stacked outputs.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.index = {id: i for i, id in enumerate(scenario.ids + [bus.id for bus in scenario.bus])}
        self._initial = _initial_values(scenario)
        self._nominal_voltages = None
        if scenario.bus and scenario.modelling.moving_nominal:
            self._nominal_voltages = NominalVoltages(scenario.dgu, scenario.line, scenario.bus)

        self._latest: dict[tuple[str, int], SettingChange] = {}  # by quantity and node
        self.changes_by_event = [  # for each event that is a setting, in their order
            [self._change(event, *goal) for goal in self._goals(event)]
            for event in scenario.event
            if event.kind in SETTINGS
        ]
        self.changes = list(chain.from_iterable(self.changes_by_event))

    def _goals(self, event: Event) -> list[tuple[str, int, float]]:
        """Return the quantity, the node and the new value of each number that an event moves."""
        setting, node = SETTINGS[event.kind], self.index[event.unit or ""]
        if self.scenario.subsystem:
            quantity, values = self._quantity(event.kind), event.vector
            return [(quantity, node * len(values) + k, value) for k, value in enumerate(values)]
        if setting.quantity == "upper_limit":
            low, high = closed_by_charge(*event.current_range, self.scenario.dgu[node].battery)
            return [("lower_limit", node, low), ("upper_limit", node, high)]
        value = math.inf if event.value == "open" else event.vector[0]
        return [(setting.quantity, node, 1 / value if setting.reciprocal else value)]

    def _quantity(self, kind: str) -> str:
        is_of_output = kind == "reference" and self.scenario.subsystem
        return "output" if is_of_output else SETTINGS[kind].quantity

    def _change(self, event: Event, quantity: str, node: int, goal: float) -> SettingChange:
        """No ramp can start from a limit that is not there, so such a limit comes at once."""
        step, previous = event.step or 0, self._latest.get((quantity, node))
        start = previous.at(step) if previous else float(self._initial[quantity][node])
        ramp = event.ramp if event.ramp and math.isfinite(start) else 0.0
        change = self._latest[quantity, node] = SettingChange(
            kind=event.kind,
            quantity=quantity,
            node=node,
            step=step,
            length=round(ramp / self.scenario.sample_time),
            start=start,
            goal=goal,
            measured=bool(self.scenario.dgu) if event.measured is None else event.measured,
        )
        return change

    @cached_property
    def _schedules(self) -> dict[str, Schedule]:
        changes: dict[str, list[SettingChange]] = {quantity: [] for quantity in self._initial}
        for change in self.changes:
            changes[change.quantity].append(change)
        return {name: Schedule(self._initial[name], changes[name]) for name in changes}

    # The values in force

    def with_buses(self, nominal: Array) -> Array:
        """Let the load buses' nominal voltages follow the references, in place on the last axis."""
        if self._nominal_voltages:
            units = len(self.scenario.dgu)
            nominal[..., units:] = self._nominal_voltages.of_buses(nominal[..., :units])
        return nominal

    def _values(self, quantity: str, steps: ArrayLike) -> Array:
        values = self._schedules[quantity].at(steps)
        return self.with_buses(values) if quantity == "nominal" else values

    def values(self, kind: str, first: int, count: int) -> Array:
        """Return what this kind of event sets, by node, in `count` steps from the `first` on."""
        return self._series(self._quantity(kind), first, count)

    def _series(self, quantity: str, first: int, count: int) -> Array:
        schedule = self._schedules[quantity]
        if ((schedule.first < first + count) & (schedule.stop > first)).any():
            return self._values(quantity, np.arange(first, first + count))
        return np.repeat(self._values(quantity, [first]).T, count, axis=1).T

    def at(self, steps: ArrayLike) -> Loads:
        """Return the loads and nominal voltages after a step's events; for many, a row each."""
        shape = (*np.shape(steps), len(self._initial["nominal"]))
        return Loads(
            *(self._values(name, np.ravel(steps)).reshape(shape) for name in Loads._fields)
        )

    def sources(self, step: int) -> Array:
        """Return the real voltage of each DGU's source."""
        return np.asarray(self._values("source", [step])[0, : len(self.scenario.dgu)])

    def limits(self, steps: ArrayLike) -> CurrentLimits:
        """Return the DGUs' limits after a step's events; for many steps, a row each."""
        units = len(self.scenario.dgu)
        by_step = (self._values(name, np.ravel(steps))[:, :units] for name in LIMITS)
        return CurrentLimits(*(values.reshape(*np.shape(steps), units) for values in by_step))

    def of_outputs(self, step: int) -> tuple[Array, Array]:
        """Return the references of the subsystems' stacked outputs, and their disturbances."""
        return self._values("output", [step])[0], self._values("disturbance", [step])[0]

    def measured(self, step: int) -> Array:
        """Return each node's load current, or each disturbance, as the agents know it."""
        return np.asarray(self._measured.at([step])[0])

    @cached_property
    def _measured(self) -> Schedule:
        """An event that is not measured leaves the known load where it was just then."""
        quantity = "current" if self.scenario.dgu else "disturbance"
        latest: dict[int, SettingChange] = {}
        changes = []
        for change in self.changes:
            if change.quantity == quantity:
                i = change.node
                known = latest[i].at(change.step) if i in latest else change.start
                latest[i] = change if change.measured else change._replace(length=0, goal=known)
                changes.append(latest[i])
        return Schedule(self._initial[quantity], changes)

    # Their ranges

    @cached_property
    def _bounds(self) -> dict[str, Array]:
        reached = self.scenario.modelling.reached_bounds
        bounds = {name: schedule.bounds(reached) for name, schedule in self._schedules.items()}
        self.with_buses(bounds["nominal"])
        return bounds

    @cached_property
    def bounds(self) -> tuple[Loads, Loads]:
        """The least and the greatest value of each setting, also after the run's last step.

        So a shorter run of a scenario gets the gains of the whole one.
        """
        low, high = np.stack([self._bounds[name] for name in Loads._fields], axis=1)
        return Loads(*low), Loads(*high)

    def source_bounds(self, i: int) -> tuple[float, float]:
        """Return the least and the greatest real voltage of DGU i's source."""
        low, high = self._bounds["source"][:, i].tolist()
        return low, high

    def largest_current(self, i: int, dgu: Dgu | None = None) -> float:
        """Return the largest magnitude that DGU i's current limit ever has, in A, or infinity.

        A battery's charge does not count. `dgu` replaces the scenario's own entry.
        """
        first = (dgu or self.scenario.dgu[i]).largest_current or math.inf
        return max(first, self._largest_later_limits.get(i, 0.0))

    @cached_property
    def _largest_later_limits(self) -> dict[int, float]:
        largest: dict[int, float] = {}
        for event in self.scenario.event:
            if event.kind == "limit":
                i = self.index[event.unit or ""]
                largest[i] = max(largest.get(i, 0.0), *map(abs, event.vector))
        return largest

    @cached_property
    def largest_currents(self) -> Array:
        """The `largest_current` of each DGU."""
        return np.array([self.largest_current(i) for i in range(len(self.scenario.dgu))])

    @cached_property
    def has_only_measured_loads(self) -> bool:
        """Whether every load is a current at a DGU that its agent knows of, and none is shed."""
        scenario = self.scenario
        return not (
            scenario.bus
            or self._bounds["conductance"].any()
            or self._bounds["power"].any()
            or not all(change.measured for change in self.changes)
            or any(dgu.shed_below for dgu in scenario.dgu)
        )

    # What each DGU's agent is told in its targets, besides the set-point

    @cached_property
    def tells_range(self) -> Mask:
        """Whether its limits differ in the two directions, or can change."""
        return np.array(
            [
                isinstance(dgu.current_limit, tuple)
                or dgu.battery is not None
                or i in self._largest_later_limits
                for i, dgu in enumerate(self.scenario.dgu)
            ],
            dtype=bool,
        )

    @cached_property
    def tells_power(self) -> Mask:
        """Whether its source ever has an available power."""
        least, _ = self._bounds["available_power"]
        return np.asarray(np.isfinite(least[: len(self.scenario.dgu)]))

    @cached_property
    def tells_source(self) -> Mask:
        """Whether it measures its source's voltage, as a maximum-power tracker does too."""
        measures = [bool(dgu.measures_source) for dgu in self.scenario.dgu]
        return np.asarray(self.tells_power | np.array(measures, dtype=bool))

    @cached_property
    def is_limited(self) -> Mask:
        """Whether its controller has to keep any limit on its current."""
        return np.asarray(np.isfinite(self.largest_currents) | self.tells_range | self.tells_power)

    @cached_property
    def tells_current(self) -> Mask:
        """Whether it needs its whole current: for a limit, for sharing or for a PI.

        So does a user's controller of an ideal inductor, whose feed-forward tells nothing of it.
        """
        scenario = self.scenario
        by_itself = np.array(
            [
                dgu.controller is not None or (not dgu.resistance and scenario.format >= 2)
                for dgu in scenario.dgu
            ],
            dtype=bool,
        )
        return np.asarray(self.is_limited | (self.corrections > 0) | by_itself)

    @cached_property
    def corrections(self) -> Array:
        """The most by which current sharing moves each DGU's reference, in V."""
        return sharing.bounds(self.scenario)

    # The steps that an analysis should look at

    @cached_property
    def _changes_in_steps(self) -> tuple[Indices, Indices, Indices]:
        """The steps of all step changes; and those at which each ramp starts, and stops."""
        schedules = self._schedules.values()
        first = np.concatenate([schedule.first for schedule in schedules])
        stop = np.concatenate([schedule.stop for schedule in schedules])
        is_ramp = np.concatenate([schedule.length > 0 for schedule in schedules])
        return first[~is_ramp & (first >= 0)], first[is_ramp], stop[is_ramp]

    @cached_property
    def _ramping_spans(self) -> tuple[Indices, Indices]:
        """The starts and the stops of the ramps, with those that touch or overlap merged."""
        _, ramp_starts, ramp_stops = self._changes_in_steps
        starts, stops = [-1], [-1]
        for start, stop in sorted(zip(ramp_starts.tolist(), ramp_stops.tolist(), strict=True)):
            if start <= stops[-1]:
                stops[-1] = max(stops[-1], stop)
            elif start < stop:
                starts.append(start)
                stops.append(stop)
        return np.array(starts), np.array(stops)

    def ramp_at(self, step: int) -> range:
        """Return the steps around `step` in which some setting ramps without a pause, if any."""
        starts, stops = self._ramping_spans
        k = np.searchsorted(starts, step, "right") - 1
        return range(starts[k], stops[k]) if step < stops[k] else range(0)

    def turning_points(self, end: int | None = None) -> list[int]:
        """Return the steps before `end`, the run's by default, between which settings are linear.

        Each setting has its extremes at these steps or at the start.
        """
        end = self.scenario.steps if end is None else end
        jumps, ramp_starts, ramp_stops = (set(steps.tolist()) for steps in self._changes_in_steps)
        last_of_ramp = {k - 1 for k in jumps | {end} if k > 0 and self.ramp_at(k - 1)}
        amid_ramps = {k for k in ramp_starts if k in self.ramp_at(k)[1:]}
        return sorted(k for k in jumps | ramp_stops | last_of_ramp | amid_ramps if k < end)

    def extremes(self, most: int, end: int | None = None) -> list[int]:
        """Return the turning points; of more than `most`, those that ask most of the grid."""
        steps = self.turning_points(end)
        if len(steps) <= most:
            return steps
        if self.scenario.subsystem:  # they are linear, so no setting asks more than another
            return steps[:most]
        in_turn = chain.from_iterable(zip_longest(*self._rankings(np.array(steps))))
        distinct = dict.fromkeys(step for step in in_turn if step is not None)
        return sorted(islice(distinct, most))

    def _rankings(self, steps: Indices) -> Iterator[list[int]]:
        """Yield these steps in order of each kind of stress, worst first; and then the last one."""
        initial = _negative_conductance(self.at(-1))
        chunks = min(1 + len(steps) * len(initial) // _CHUNK_NUMBERS, len(steps))
        peak = initial.copy()  # each node's most negative conductance, and its step
        peak_step = np.zeros(len(initial), dtype=int)
        sums = []
        for chunk in np.array_split(steps, chunks):
            loads = self.at(chunk)
            negative = _negative_conductance(loads)
            power = (
                loads.current + loads.conductance * loads.nominal
            ) * loads.nominal + loads.power
            totals = np.sum([negative, power, loads.nominal, self._values("source", chunk)], 2)
            sums.append(np.vstack([totals, self._headroom(chunk, loads.nominal)]))
            is_higher = negative.max(axis=0) > peak
            peak[is_higher] = negative.max(axis=0)[is_higher]
            peak_step[is_higher] = chunk[negative.argmax(axis=0)][is_higher]
        negative, power, references, sources, to_feed, to_absorb = np.hstack(sums)

        def ranked(stress: Array) -> list[int]:
            return _worst_first(steps, stress) if np.ptp(stress) else []

        yield ranked(negative)
        yield ranked(power)
        yield _worst_first(peak_step[peak > initial], peak[peak > initial])
        for stress in (-power, references, -references, -sources, sources):
            yield ranked(stress)
        if np.ptp(to_feed) or np.ptp(to_absorb):
            for stress in (power - to_feed, to_feed - power, -power - to_absorb):
                yield ranked(stress)
        yield [int(steps[-1])]

    def _headroom(self, steps: Indices, nominal: Array) -> Array:
        """Return about how much power the limited converters may feed, and absorb, at each step."""
        limits = self.limits(steps)
        V = nominal[:, : len(self.scenario.dgu)]
        most = np.array([np.minimum(limits.high * V, limits.power), -limits.low * V])
        return np.asarray(np.where(np.isfinite(most), most, 0.0).sum(axis=2))


def _negative_conductance(loads: Loads) -> Array:
    """Return -dI/dV of each load at its nominal voltage."""
    return -loads.slope(loads.nominal)


def _worst_first(steps: Indices, stress: Array) -> list[int]:
    return list(steps[np.argsort(-stress, kind="stable")].tolist())


_latest: Timeline | None = None


def timeline_of(scenario: Scenario) -> Timeline:
    """Return the scenario's timeline.

    The last one is kept, because a profile has many events, and one scenario gets many plants.
    """
    global _latest
    timeline = _latest
    if timeline is None or timeline.scenario is not scenario:
        timeline = _latest = Timeline(scenario)
    return timeline
