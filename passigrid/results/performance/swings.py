"""Looks in a run's record for the oscillations and collapses that no spectral radius shows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coordinator.plant.microgrid import Microgrid
from coordinator.verdict import Finding, finding
from passigrid.analysis.history import RunHistory
from passigrid.analysis.large_signal import (
    Envelope,
    LargeSignalSimulation,
    hold_corrections,
    irregular_swing,
    lasting_swing,
)
from passigrid.analysis.operating_points import CheckedPoint, point_at
from passigrid.results.performance.deviations import (
    Deviations,
    GridDeviations,
    voltages_and_currents,
)
from passigrid.results.record import Record
from passigrid.results.view.status import Excursion
from scenarios.errors import listed

# An oscillation is looked for in four equal windows, which cover the later half of a segment.
_SHORTEST_WINDOW = 50  # samples
_LONGEST_WINDOW = 2000
_MOST_SIMULATED = 3  # segments before the last


class _ObservedSpan(NamedTuple):
    envelope: Envelope  # of the voltages and currents
    left_certificate: bool  # whether a limit acted, or constant power was under low_voltage


def _can_simulate(point: CheckedPoint) -> bool:
    return point.equilibrium is not None and point.is_stable


def _simulate_onwards(record: Record, history: RunHistory, point: CheckedPoint) -> Finding | None:
    """Return why the grid does not reach a stable point from the recorded state of its sample."""
    grid = history.plant_at(point.step)
    assert isinstance(grid, Microgrid)
    row = record.read(point.step, point.step + 1)
    V, current = np.split(voltages_and_currents(row)[0], [len(grid.nominal_voltage)])
    if "correction" in row:
        hold_corrections(grid, row["correction"][0])
    line_currents = row["line"][0] if "line" in row else None
    grid.set_state(V, current, line_currents, row["u"][0])
    delay = record.scenario.plant.input_delay
    delayed_commands = [commands[0] for commands in record.answers(point.step, 1, delay)]
    return LargeSignalSimulation(grid, history, point.step, delayed_commands).failure(point)


def _last_windows(record: Record, grid: Microgrid, stop: int, length: int) -> list[_ObservedSpan]:
    """Return what happened in the four windows of this length that end at `stop`."""
    if length == 0:
        return []
    view = GridDeviations(record, grid)
    windows = []
    for start in range(stop - 4 * length, stop, length):
        envelopes = []
        left_certificate = False
        for first, signals in record.chunks(start, start + length):
            values = voltages_and_currents(signals)
            envelopes.append(Envelope(values.min(axis=0), values.max(axis=0)))
            excursions = view.out_of_range(first, signals).values()
            left_certificate |= any(mask.any() for mask in excursions)
        windows.append(_ObservedSpan(Envelope.around(envelopes), left_certificate))
    return windows


def _recorded_swing(
    record: Record,
    grid: Microgrid,
    windows: Sequence[_ObservedSpan],
    point: CheckedPoint,
    length: int,
) -> str | None:
    """Return, in words, a swing in these windows that does not die away; or else None.

    Without a spectral radius, a swing within the certificate's range is a slow mode.
    """
    if length < _SHORTEST_WINDOW or point.fails:
        return None
    is_covered = not record.summary["uncertified"]
    if point.radius is None and is_covered and not all(w.left_certificate for w in windows):
        return None
    linear_decay = point.radius.value ** (2 * length) if point.radius else 0.0
    envelopes = [window.envelope for window in windows]
    plant = record.scenario.plant
    if plant.voltage_noise or plant.current_noise or plant.message_loss:
        return irregular_swing(grid, envelopes, linear_decay)
    return lasting_swing(grid, envelopes, linear_decay)


def large_signal_findings(
    record: Record, history: RunHistory, points: Sequence[CheckedPoint]
) -> Iterator[Finding]:
    """Yield the run's oscillations, and the collapse that it is heading for.

    A segment is suspect if it ends in a swing. A large-signal simulation from its last state then
    tells whether that would die away. Where the simulation cannot be used, or leaves out the noise
    or the sharing that may drive the swing, the record decides, unless a ramp may explain it.
    """
    scenario, last = record.scenario, points[-1]
    plant = scenario.plant
    is_random = bool(plant.voltage_noise or plant.current_noise or plant.message_loss)
    suspects = 0
    for start, stop, grid in history.segments():
        assert isinstance(grid, Microgrid)
        is_last = stop == record.steps
        length = min((stop - start) // 8, _LONGEST_WINDOW)
        if length < _SHORTEST_WINDOW and not is_last:
            continue
        windows = _last_windows(record, grid, stop, length)
        nearest = next((point for point in reversed(points) if point.step < stop), points[0])
        swing = _recorded_swing(record, grid, windows, nearest, length)
        is_evident = swing is not None and not record.timeline.ramp_at(start)
        point = last if is_last else nearest
        is_simulated = _can_simulate(point) and (is_last or suspects < _MOST_SIMULATED)
        record_decides = is_random or (is_last and bool(scenario.channel)) or not is_simulated
        is_doubtful = last.nonlinear or any(window.left_certificate for window in windows)

        if is_last and last.is_collapsed:
            text = f"if the run goes on, a bus settles at {last.lowest_voltage:.3g} V"
            yield finding("collapsed", text)
        elif swing and is_evident and record_decides:
            yield finding("oscillating", swing, stop - 1)
        elif is_simulated and is_last and (swing or is_doubtful or plant.message_loss):
            if failure := _simulate_onwards(record, history, last):
                yield finding(failure["verdict"], f"if the run goes on, {failure['text']}")
        elif is_simulated and swing:
            suspects += 1
            final = point_at(replace(history, steps=stop), stop - 1)
            if _can_simulate(final) and (failure := _simulate_onwards(record, history, final)):
                yield failure


def inputs_at_limits(record: Record) -> list[Finding]:
    """Return a finding if subsystems are at their input limits in the last eighth of the run.

    The spectral radius says nothing of that time, and a subsystem need not be stable by itself.
    """
    scenario = record.scenario
    if not any(unit.input_limits for unit in scenario.subsystem):
        return []
    view = Deviations(record, record.history.plant_at(record.steps - 1))
    is_clipped = np.zeros(len(record.ids), dtype=bool)
    for first, rows in record.chunks(record.steps * 7 // 8):
        is_clipped |= view.out_of_range(first, rows)[Excursion.CLIPPING].any(axis=0)
    if not is_clipped.any():
        return []
    names = listed([scenario.label(record.ids[i]) for i in np.flatnonzero(is_clipped)])
    text = f"the input of unit {names} is still at its limit near the end, and may never leave it"
    return [finding("unchecked", text)]
