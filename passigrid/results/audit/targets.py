"""Works out the targets that a unit may be sent, from the trajectory and the scenario's events.

A target may lack an optional key, as those of earlier releases do. A key that it has must hold the
unit's own value.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array
from passigrid.results.record import Record, Signals
from protocol.messages import NO_LIMIT, Target
from scenarios.grid.models import set_current, set_point, set_point_map
from scenarios.grid.powerflow import Equilibrium, first_state
from scenarios.grid.steady_state import SteadyState

_ROUNDING = 1e-9  # of a subsystem's set-point, which comes from a pseudo-inverse


class Supply(NamedTuple):
    """A DGU's source and limits in one sample, as a message holds them."""

    source_voltage: float
    current_range: tuple[float, float]
    available_power: float

    def explains(self, target: Target) -> bool:
        """Return whether each of these keys that the target has holds this value."""
        return (
            target.source_voltage in (None, self.source_voltage)
            and target.current_range in (None, list(self.current_range))
            and target.available_power in (None, self.available_power)
        )


class Conditions(NamedTuple):
    """All that a unit's target depends on."""

    reference: tuple[float, ...]  # of a DGU's voltage, or of each output of a subsystem
    load: tuple[float, ...]  # a DGU's measured load current, or the v that a subsystem can expect
    supply: Supply | None = None  # for a DGU whose target may tell it


def _has_supply(target: Target) -> bool:
    return (target.source_voltage, target.current_range, target.available_power) != (None,) * 3


class OwnTargets:
    """Each unit's conditions, and whether a target follows from them. Units are given by index."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._scenario = scenario = record.scenario
        self._with_supply = {
            event.unit for event in scenario.event if event.kind in ("limit", "available-power")
        }
        self._with_supply |= {
            dgu.id
            for dgu in scenario.dgu
            if dgu.measures_source
            or dgu.battery
            or dgu.available_power is not None
            or isinstance(dgu.current_limit, tuple)
        }
        self._supplies_of_all = lru_cache(32)(self._read_supplies)
        self._set_point_map = lru_cache(1)(self._compute_set_point_map)

    @cached_property
    def first_state(self) -> tuple[Equilibrium, SteadyState]:
        """The power flow at which a microgrid starts, and which of its loads are off then."""
        scenario = self._scenario
        upper_start = scenario.modelling.upper_start
        return first_state(scenario.dgu, scenario.line, scenario.bus, upper_start)

    def largest_current(self, i: int) -> float | None:
        """Return the `limit` of DGU i's briefing in A, or None if it has no limit to keep."""
        dgu = self._scenario.dgu[i]
        limits = [dgu.largest_current or NO_LIMIT]
        is_limited = dgu.current_limit or dgu.battery or dgu.available_power is not None
        for event in self._scenario.event if dgu.id in self._with_supply else ():
            if event.unit == dgu.id and event.kind in ("limit", "available-power"):
                is_limited = True
                limits += map(abs, event.vector) if event.kind == "limit" else ()
        return max(limits) if is_limited else None

    def initial(self, i: int) -> Conditions:
        """Return unit i's conditions before the first sample's events."""
        if not self._scenario.dgu:
            zeros = (0.0,) * len(self._scenario.subsystem[i].C)
            return Conditions(zeros, zeros)
        dgu = self._scenario.dgu[i]
        (supply,) = self._supplies(i, -1, 1)
        _, state = self.first_state
        load = 0.0 if state.shed[i] else dgu.load_current
        return Conditions((dgu.reference,), (load,), supply)

    def recorded(self, i: int, first: int, signals: Signals) -> list[Conditions]:
        """Return unit i's conditions in each of these rows, which begin at the sample `first`."""
        count = len(signals["x"])
        if self._scenario.dgu:
            references, loads = (signals[name][:, [i]] for name in ("reference", "load"))
        elif "output_reference" in signals:
            outputs = self._record.layout.v[i]
            references, loads = (
                signals[name][:, outputs] for name in ("output_reference", "expected_v")
            )
        else:
            return [self.initial(i)] * count
        rows = zip(
            references.tolist(), loads.tolist(), self._supplies(i, first, count), strict=True
        )
        return [Conditions(tuple(reference), tuple(load), each) for reference, load, each in rows]

    def follows_from(self, i: int, target: Target, conditions: Conditions) -> bool:
        """Return whether this is unit i's target under these conditions."""
        supply = conditions.supply
        has_own_supply = supply.explains(target) if supply else not _has_supply(target)
        return has_own_supply and self._has_own_set_point(i, target, conditions)

    def follows_at_some_time(self, i: int, target: Target) -> bool:
        """Return whether the target's set-point, and its supply, are ones that unit i has had."""
        has_set_point = has_supply = False
        for conditions in self._all_conditions(i):
            has_set_point = has_set_point or self._has_own_set_point(i, target, conditions)
            supply = conditions.supply
            has_supply |= supply.explains(target) if supply else not _has_supply(target)
            if has_set_point and has_supply:
                return True
        return False

    def _has_own_set_point(self, i: int, target: Target, conditions: Conditions) -> bool:
        if self._scenario.dgu:
            dgu = self._scenario.dgu[i]
            (reference,), (load,), _ = conditions
            V, duty = set_point(dgu, reference, load)
            is_own = (target.reference, target.feedforward) == ([V, 0.0, 0.0], [duty])
            return is_own and target.load_current in (None, set_current(dgu, reference, load))
        n, m, _ = self._record.layout.shapes[i]
        given = np.array(conditions.reference + conditions.load)
        own = self._set_point_map(i) @ given if given.any() else np.zeros(n + m)
        sent = target.reference + target.feedforward
        if target.load_current is not None or (len(target.reference), len(sent)) != (n, n + m):
            return False
        return math.dist(sent, own) <= _ROUNDING * math.hypot(*own)

    def _compute_set_point_map(self, i: int) -> Array:
        return set_point_map(self._scenario.subsystem[i], self._scenario.domain == "discrete")

    def _all_conditions(self, i: int) -> Iterator[Conditions]:
        """Yield all conditions that the unit may have had, the likeliest first."""
        initial = self.initial(i)
        yield initial
        if self._scenario.dgu:  # it may be briefed between two events, or while its load is off
            values: dict[str, set[tuple[float, ...]]] = {"reference": {initial.reference}}
            values["load"] = {(self._scenario.dgu[i].load_current,), (0.0,)}
            for event in self._scenario.event:
                if event.unit == self._record.ids[i] and event.kind in values:
                    values[event.kind].add(event.vector)
            for reference in values["reference"]:
                yield from (Conditions(reference, load, initial.supply) for load in values["load"])
        for first, signals in self._record.chunks():
            yield from set(self.recorded(i, first, signals))

    def _supplies(self, i: int, first: int, count: int) -> list[Supply] | list[None]:
        if self._record.ids[i] not in self._with_supply:
            return [None] * count
        read = self._supplies_of_all if count == 1 else self._read_supplies
        rows = read(first, count)[:, :, i].T.tolist()
        return [Supply(source, (low, high), power) for source, low, high, power in rows]

    def _read_supplies(self, first: int, count: int) -> Array:
        """Return the source voltage, both limits and the available power, by sample and DGU."""
        timeline = self._record.timeline
        sources = timeline.values("source", first, count)[:, : len(self._record.ids)]
        limits = timeline.limits(np.arange(first, first + count))
        return np.array([sources, *limits]).clip(-NO_LIMIT, NO_LIMIT)
