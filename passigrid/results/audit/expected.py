"""Works out what each agent was entitled to, from the scenario, the journal and the trajectory.

The audit does not call the code that chooses what goes into a briefing or a sample, so another
unit's data cannot get there unseen. It is no independent check of the physics, for it shares the
formulas with the plant server: a unit's matrices and their sampling, its set-point, the corners of
its range, the power flow and the central Riccati solution. Only the links and the load bounds are
worked out a second time.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from coordinator.briefing import central_lqr
from gridmodels.arrays import Array
from gridmodels.linear import zero_order_hold
from passigrid.results.audit.channels import RecordedChannels
from passigrid.results.audit.journal import AuditedJournal
from passigrid.results.audit.targets import Conditions, OwnTargets
from passigrid.results.record import Record
from scenarios.events import SETTINGS
from scenarios.grid.models import matrices, set_current
from scenarios.schema import Sharing


class ExpectedSample(NamedTuple):
    """One unit's part of one sample."""

    x: list[float]  # as its agent sees it, but with no noise
    measured: tuple[float, ...]  # x with its noise, followed by v
    applied: list[float]  # the input
    command: tuple[float, ...] | None  # the agent's answer; None if the plant server took none
    conditions: Conditions  # that its target follows from


class ExpectedValues:
    """The values that a run's messages should hold. Units are given by index."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.scenario = record.scenario
        self.index = {unit: i for i, unit in enumerate(record.ids)}
        self.aborted = record.summary["status"] != "completed"
        self.journal = AuditedJournal(record)
        self.channels = RecordedChannels(record)
        self.targets = OwnTargets(record)
        # The subsystems whose reference enters their neighbours' set-points.
        events = self.scenario.event if self.scenario.subsystem else ()
        self.with_output_reference = {event.unit for event in events if event.kind == "reference"}
        self._read_cached = lru_cache(32)(record.read)  # all agents log the same few samples

    def model(self, i: int) -> dict[str, Array]:
        """Return the unit's discrete A, B, F and C by name."""
        A, B, F, C = matrices(self.scenario.units[i], self.scenario.sample_time)
        if self.scenario.domain != "discrete":
            A, inputs = zero_order_hold(A, np.hstack([B, F]), self.scenario.sample_time)
            B, F = np.hsplit(inputs, [B.shape[1]])
        return {"A": A, "B": B, "F": F, "C": C}

    @cached_property
    def _reached(self) -> dict[tuple[str, str], list[float]]:
        """By a DGU's id and a Setting's quantity: the value at the start, and after each event."""
        scenario = self.scenario
        reached: dict[tuple[str, str], list[float]] = {}
        for dgu in scenario.dgu:
            reached[dgu.id, "conductance"] = [1 / (dgu.load_resistance or math.inf)]
            reached[dgu.id, "power"] = [dgu.load_power]
            reached[dgu.id, "nominal"] = [dgu.reference]
        latest_ramp: dict[tuple[str, str], range] = defaultdict(lambda: range(0))
        for event in scenario.event:
            setting = SETTINGS.get(event.kind)
            if setting is None or (key := (event.unit or "", setting.quantity)) not in reached:
                continue
            step = event.step or 0
            values = reached[key]
            ramp = latest_ramp[key]
            if step < ramp.stop and scenario.modelling.reached_bounds:  # it is cut short
                start, goal = values[-2:]
                values[-1] = start + (goal - start) * (step - ramp.start) / (ramp.stop - ramp.start)
            value = event.value if isinstance(event.value, float) else math.inf
            values.append(1 / value if setting.reciprocal else value)
            latest_ramp[key] = range(step, step + round((event.ramp or 0.0) / scenario.sample_time))
        return reached

    def largest_resistive_load(self, i: int) -> float:
        """Return the largest conductance of the unit's load resistor, in S."""
        return max(self._reached.get((self.record.ids[i], "conductance"), [0.0]))

    def load_bounds(self, i: int) -> tuple[float, float]:
        """Return the largest conductance and negative conductance of the unit's loads, in S.

        Between V and the operating point V*, a constant power P has the slope -P / (V V*). Under
        half the reference it is the resistor of conductance 4 P / V_ref^2.
        """
        if not self.scenario.dgu:
            return 0.0, 0.0
        dgu = self.scenario.dgu[i]
        most_drawn = max(0.0, *self._reached[dgu.id, "power"])
        most_fed = -min(0.0, *self._reached[dgu.id, "power"])
        reference = min(self._reached[dgu.id, "nominal"])
        low_voltage = self.scenario.option(dgu, "low_voltage")
        lowest = low_voltage * reference
        operating = reference
        if self.channels.peers[dgu.id]:
            operating -= (self.scenario.sharing or Sharing()).limit * dgu.reference
        least_product = lowest * (lowest if dgu.droop else max(operating, lowest))
        per_watt = 4 / reference**2 if low_voltage < 0.5 else 0.0
        conductance = max(most_fed / least_product, most_drawn * per_watt)
        conductance += self.largest_resistive_load(i)
        return conductance, max(most_drawn / least_product, most_fed * per_watt)

    @cached_property
    def central_inverse(self) -> Array:
        """The inverse of the central Riccati solution."""
        _, P = central_lqr(self.scenario)
        return np.linalg.inv(P)

    def before_start(self, i: int) -> ExpectedSample:
        """Return the unit as it is before the first sample's events."""
        conditions = self.targets.initial(i)
        if not self.scenario.dgu:
            unit = self.scenario.subsystem[i]
            n, m, _ = unit.shape
            return ExpectedSample(list(unit.x0 or [0.0] * n), (), [0.0] * m, None, conditions)
        dgu = self.scenario.dgu[i]
        point, _ = self.targets.first_state
        offset = set_current(dgu, *conditions.reference, *conditions.load)
        x = [float(point.voltage[i]), float(point.current[i]) - offset, 0.0]
        return ExpectedSample(x, (), [float(point.duty[i])], None, conditions)

    def samples(self, i: int, start: int, stop: int) -> list[ExpectedSample]:
        """Return the unit's part of the samples from `start` to before `stop`."""
        record = self.record
        layout = record.layout
        read = self._read_cached if stop == start + 1 else record.read
        signals = read(start, stop)
        x = record.sensed(signals, i)
        answers = signals.get("command", signals["u"])[:, layout.u[i]].tolist()
        commands: list[tuple[float, ...] | None] = list(map(tuple, answers))
        conditions = self.targets.recorded(i, start, signals)

        # In the sample of a loss, the trajectory shows the unit after it has switched.
        for step, before in self._losses(record.ids[i], range(start, start + len(x))):
            x[step - start] = before["x"]
            commands[step - start] = None
            if self.scenario.dgu:
                supply = conditions[step - start].supply
                conditions[step - start] = Conditions(
                    (before["reference"],), (before["load"],), supply
                )

        if self.scenario.dgu:  # an agent sees the inductor's current less its set-point
            dgu = self.scenario.dgu[i]
            points = [reference + load for reference, load, _ in conditions]
            offsets = {point: set_current(dgu, *point) for point in set(points)}
            x[:, 1] -= [offsets[point] for point in points]
        noisy = x + signals["noise"][:, layout.x[i]] if "noise" in signals else x
        measured = map(tuple, np.hstack([noisy, signals["v"][:, layout.v[i]]]).tolist())
        applied = signals["u"][:, layout.u[i]].tolist()
        return list(map(ExpectedSample, x.tolist(), measured, applied, commands, conditions))

    def _losses(self, unit: str, steps: range) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield the losses in these samples from which the unit was not back in the same one."""
        for (lost, step), before in self.journal.before_loss.items():
            if lost != unit or step not in steps:
                continue
            if not any(step == span.start < span.stop for span in self.journal.served[unit]):
                yield step, before
