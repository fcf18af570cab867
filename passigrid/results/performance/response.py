"""What an engineer signs of a microgrid's run: its extremes, and how soon it recovers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coordinator.plant.between_samples import between_samples
from coordinator.plant.microgrid import Microgrid
from coordinator.recording.summary import labelled
from gridmodels.arrays import Array
from passigrid.analysis.batteries import charge_warnings, has_battery
from passigrid.analysis.equilibrium_values import cannot_discharge, in_service
from passigrid.analysis.extremes import Extremes, Figure
from passigrid.analysis.saturation import limited_equilibrium
from passigrid.analysis.shedding import settled_loads
from passigrid.analysis.timing import timing
from passigrid.results.performance.deviations import shortest_analysed, voltages_and_currents
from passigrid.results.record import Record
from scenarios.grid.models import converter
from scenarios.kinds import CURRENTS
from scenarios.moments import moment

_BAND = 0.01  # of the nominal voltage, around the one at rest, within which a bus has recovered
_SETTLED = 0.8  # the share of the time since the event after which it must have stayed there
_MOST_KNOTS = 32  # power flows for one event, while other settings ramp
_OVERSHOOT = 0.25  # of a step of a reference; more is warned of


@dataclass
class _Recovery:
    """The time out of the band after one event, and after those that follow before it is over."""

    event: int  # its sample
    back: int  # the sample from which every bus has stayed in the band
    node: int  # the last to come back
    at_least: int = 0  # samples; the longest time out of the band with no further event in it
    is_over: bool = False

    @property
    def length(self) -> float:
        return self.back - self.event if self.is_over else np.inf


class GridResponse:
    """Measures a run from the sample `since` on, between the samples too.

    Unless the grid `rests_at_power_flow`, a bus recovers to its last voltage before the next event.
    """

    def __init__(self, record: Record, since: int = 0, rests_at_power_flow: bool = True) -> None:
        self._record = record
        self._rests_at_power_flow = rests_at_power_flow
        self._record_failed = bool(record.summary["failure"])
        self._nodes = [*record.ids, *(bus.id for bus in record.scenario.bus)]
        self.extremes = Extremes(record.scenario)
        self.warnings: list[str] = []
        self._recoveries: list[_Recovery] = []
        require = record.scenario.require
        self._shortest = 0 if require and require.recovery else shortest_analysed(record)

        ramps = {(e.step, e.kind, e.unit) for e in record.scenario.event if e.ramp}
        self._jumps: dict[int, list[tuple[str, str | None]]] = {}  # each one's kind and unit
        for entry in record.history.disturbances():
            kind, unit = entry["kind"], entry.get("unit")
            if (entry["step"], kind, unit) not in ramps:
                self._jumps.setdefault(entry["step"], []).append((kind, unit))

        for start, stop, grid in record.history.segments():
            assert isinstance(grid, Microgrid)
            if stop > since:
                self._add(grid, max(start, since), stop, is_whole=start >= since)
        if has_battery(record.scenario):
            self.warnings += charge_warnings(record.scenario, self._charges_drawn())

    def _charges_drawn(self) -> list[Array]:
        """Return the least and the most charge that each source has given so far, in A s."""
        record = self._record
        constant, slope = np.transpose([converter(dgu).p for dgu in record.scenario.dgu])
        so_far = np.zeros(len(constant))
        drawn: list[Array] = [so_far]
        for _, rows in record.chunks():
            current = (constant + slope * rows["u"]) * rows["x"][:, CURRENTS]
            charge = so_far + current.cumsum(axis=0) * record.scenario.sample_time
            drawn += [charge.min(axis=0), charge.max(axis=0)]
            so_far = charge[-1]
        return drawn

    def _ranges(self, grid: Microgrid, start: int, stop: int) -> Iterator[tuple[int, Array, Array]]:
        """Yield pieces of a segment: the first sample, and each signal's least and greatest values.

        The voltage of a node that is out of service is NaN.
        """
        record = self._record
        hidden = np.concatenate([np.where(in_service(grid), 0.0, np.nan), np.zeros(len(grid.V))])
        for first, rows in record.chunks(start, stop):
            duty_before = record.read(first - 1, first)["u"][0] if first else None
            low, high = between_samples(grid, first, rows, duty_before)
            yield first, low + hidden, high + hidden

    def _equilibrium_voltages(self, grid: Microgrid, start: int, stop: int) -> tuple[Array, Array]:
        """Return some samples of a segment, and the voltages at which the grid would rest in each.

        Where there is no power flow, or the segment is one of very many, it is the recorded one.
        """
        record = self._record
        is_worth_it = stop - start >= self._shortest or stop == record.steps
        solves = is_worth_it and self._rests_at_power_flow
        if not record.timeline.ramp_at(start):
            return np.array([stop - 1]), self._at_rest(grid if solves else None, stop - 1)[None]

        corners = [k for k in record.timeline.turning_points(stop) if k > start]
        end = min([*corners[_MOST_KNOTS // 2 :], stop - 1])
        evenly = np.linspace(start, end, _MOST_KNOTS // 2).astype(int).tolist()
        steps = sorted({*evenly, *corners[: _MOST_KNOTS // 2]})
        voltages = [self._at_rest(grid.jump(step) if solves else None, step) for step in steps]
        grid.jump(stop - 1)
        return np.array(steps), np.array(voltages)

    def _at_rest(self, grid: Microgrid | None, step: int) -> Array:
        """Return the voltages of the grid's power flow; where it sets none, those of the sample."""
        recorded = voltages_and_currents(self._record.read(step, step + 1))[0, : len(self._nodes)]
        if grid is None:
            return recorded
        with settled_loads(grid):
            flow, _ = limited_equilibrium(grid)
            if flow is None:
                return recorded
            keeps_overshoot = cannot_discharge(grid, flow) & (recorded > flow.voltage)
        return np.where(keeps_overshoot | (flow.voltage == 0), recorded, flow.voltage)

    def _add(self, grid: Microgrid, start: int, stop: int, is_whole: bool) -> None:
        """Measure the next segment. The recovery from a ramp is counted from its end."""
        timeline, nodes = self._record.timeline, len(self._nodes)
        is_ramping = bool(timeline.ramp_at(start))
        ends_ramp = start > 0 and not is_ramping
        follows_event = is_whole and (start in self._jumps or ends_ramp)
        if follows_event:
            knots, rest = self._equilibrium_voltages(grid, start, stop)
        back, node = start, int(in_service(grid).argmax())
        least, most = np.full((2, nodes + len(grid.V)), np.nan)
        for first, low, high in self._ranges(grid, start, stop):
            steps = np.arange(first, first + len(low))
            nominal = timeline.values("reference", first, len(low))
            self.extremes.add_voltages(steps, low[:, :nodes], high[:, :nodes], nominal)
            lower, upper, _ = timeline.limits(steps) if is_ramping else grid.current_limits
            self.extremes.add_currents(steps, low[:, nodes:], high[:, nodes:], lower, upper)
            if not follows_event:
                continue
            least, most = np.fmin(least, low.min(axis=0)), np.fmax(most, high.max(axis=0))
            goal = rest
            if len(knots) > 1:
                goal = np.transpose([np.interp(steps, knots, V) for V in rest.T])
            error = np.maximum(high[:, :nodes] - goal, goal - low[:, :nodes]) / nominal
            outside = np.flatnonzero((error > _BAND).any(axis=1) & (steps <= knots[-1]))
            if len(outside):
                back, node = first + int(outside[-1]) + 1, int(np.nanargmax(error[outside[-1]]))
        if follows_event:
            self._note_recovery(start, back, int(knots[-1]) + 1, node)
            self._note_overshoot(start, rest[0], least, most)

    def _note_recovery(self, start: int, back: int, stop: int, node: int) -> None:
        """If the last recovery was cut short by this segment's event, its clock runs on."""
        if not self._recoveries or self._recoveries[-1].is_over:
            self._recoveries.append(_Recovery(start, start, node))
        recovery = self._recoveries[-1]
        if back > start:
            recovery.back, recovery.node = back, node
            recovery.at_least = max(recovery.at_least, back - start)
        recovery.is_over = recovery.back - recovery.event < _SETTLED * (stop - recovery.event)

    def _note_overshoot(self, step: int, rest: Array, least: Array, most: Array) -> None:
        """Warn of the first step of a reference that takes its bus far beyond its new voltage."""
        record, scenario = self._record, self._record.scenario
        jumps = self._jumps.get(step, [])
        if self.warnings or any(kind != "reference" for kind, _ in jumps):
            return
        before, after = record.timeline.at([step - 1, step]).nominal
        state = voltages_and_currents(record.read(step, step + 1))[0]
        for i in np.flatnonzero((after != before)[: len(record.ids)] & bool(jumps)).tolist():
            size = after[i] - before[i]
            reached = most[i] if size > 0 else least[i]
            overshoot = np.sign(size) * (reached - rest[i])
            if not overshoot > max(_OVERSHOOT * abs(size), _BAND * after[i]):
                continue
            text = (
                f"At {moment(scenario, step)}, a step of {abs(size):.3g} V in the reference of unit"
                f" {scenario.label(record.ids[i])} moves its bus by {abs(reached - state[i]):.3g} V"
            )
            current = len(self._nodes) + i
            if least[current] < 0 < state[current]:
                text += f", and reverses its current to {least[current]:.3g} A"
            self.warnings.append(f"{text}. Give the event a ramp.")
            return

    def recovery(self) -> Figure | None:
        """Return the longest recovery, or None if there was no event."""
        if not self._recoveries:
            return None
        scenario = self._record.scenario
        longest = max(self._recoveries, key=lambda recovery: recovery.length)
        bus = self._nodes[longest.node]
        return {
            "duration": longest.length * scenario.sample_time if longest.is_over else None,
            "at_least": longest.at_least * scenario.sample_time,
            "collapses": self._record_failed and not longest.is_over,
            "bus": bus,
            **labelled(scenario, bus),
            **timing(scenario, longest.event),
        }
