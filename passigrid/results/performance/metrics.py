"""How each node responded: its peak error, settling time and overshoot.

Each segment between disturbances is measured by itself, and the worst one is reported. For a
subsystem, that is the state with the largest peak in the segment. Nothing can settle while a
setting ramps, so such a segment gives a peak, but no settling time or overshoot.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from coordinator.plant.base import Mode
from coordinator.recording.summary import labelled
from gridmodels.arrays import Array, Mask
from passigrid.results.performance.deviations import (
    Deviations,
    any_excursion,
    deviations_of,
    shortest_analysed,
)
from passigrid.results.performance.judgement import judge
from passigrid.results.record import Record, Signals
from passigrid.results.sentences.quantities import SETTLING_KEYS
from passigrid.results.view.status import Excursion, channel_states
from passigrid.support.progress import Progress, no_progress

_SETTLING_BAND = 0.02  # of the peak error
_NEGLIGIBLE = 2e-6  # of a signal's scale: 0.1 mV at 50 V
_OUTSIDE_KEYS = ("total", *(excursion.value for excursion in Excursion))


@dataclass(frozen=True)
class Response:
    """The response to one disturbance, with one entry for each column of the error."""

    peak: Array  # the error of largest magnitude, with its sign
    settling: Array  # the steps until it stays within the band
    overshoot: Array  # the largest error of the other sign after the peak, as a fraction of it


def response(read: Callable[[], Iterator[tuple[int, Array]]], floor: Array) -> Response:
    """Measure an error in two passes, without holding it in memory.

    `read()` yields the error in pieces, each with its first step counted from the disturbance.
    An error under `floor` counts as zero.
    """
    peak = np.zeros(len(floor))
    peak_step = np.zeros(len(floor))
    negligible_from = 0
    for first, error in read():
        row = np.abs(error).argmax(axis=0)
        largest = np.take_along_axis(error, row[None], 0)[0]
        is_larger = np.abs(largest) > np.abs(peak)
        peak = np.where(is_larger, largest, peak)
        peak_step = np.where(is_larger, first + row, peak_step)
        if not (np.abs(largest) <= floor).all():
            negligible_from = first + len(error)

    band = np.maximum(_SETTLING_BAND * np.abs(peak), floor)
    settling = np.zeros(len(floor))
    opposite = np.zeros(len(floor))
    for first, error in read():
        if first >= negligible_from:
            break
        steps = np.arange(first, first + len(error))[:, None]
        settling = np.maximum(settling, ((np.abs(error) > band) * (steps + 1)).max(axis=0))
        opposite = np.maximum(opposite, (-np.sign(peak) * error * (steps > peak_step)).max(axis=0))
    overshoot = np.where(opposite > floor, opposite / np.maximum(np.abs(peak), floor), 0.0)
    return Response(peak, settling, overshoot)


@dataclass(frozen=True)
class Transient:
    """A segment in which some regulated signal moved."""

    start: int
    stop: int
    length: int  # the steps until all have settled
    peak: float


class _RunMetrics:
    """Gathers the worst figures over the segments of a run, which are added in order.

    Times are in steps until they go into the summary.
    """

    # Of the latest segment. The summary gives no settling time for what has not settled in it.
    _last: Deviations
    _ends_in_ramp: bool
    _settled: Mask
    _unregulated_settled: Mask

    def __init__(self, record: Record) -> None:
        self._record = record
        self._first_row = record.read(0, 1)
        self._shortest = shortest_analysed(record)
        self.transients: list[Transient] = []

        units = len(record.ids)
        self._peak = np.zeros(units)
        self._peak_outside_ramps = np.zeros(units)  # the peak that `_overshoot` belongs to
        self._overshoot = np.zeros(units)
        self._settling = np.zeros(units)
        self._saturated = np.zeros(units)
        self._unregulated_settling: Array | float = 0.0
        self._ramping = 0
        self._outside = dict.fromkeys(_OUTSIDE_KEYS, 0)

    def add(self, deviations: Deviations, start: int, stop: int) -> None:
        """Measure the next segment."""
        controlled = deviations.plant.in_mode(Mode.CONTROLLED)
        is_steady = not self._record.timeline.ramp_at(start)
        if not is_steady:
            self._ramping += stop - start

        units = self._unit_response(deviations, start, stop)
        peak = np.abs(units.peak)
        self._peak = np.fmax(self._peak, peak * controlled)
        is_worse = controlled & is_steady & (peak > self._peak_outside_ramps)
        self._peak_outside_ramps = np.where(is_worse, peak, self._peak_outside_ramps)
        self._overshoot = np.where(is_worse, units.overshoot, self._overshoot)
        settled = (units.settling < stop - start) & is_steady & controlled
        self._settling = np.maximum(self._settling, units.settling * settled)
        length = int((units.settling * controlled).max())

        scale = deviations.unregulated_scale()
        settling: Array = np.full(len(scale), np.inf)
        is_analysed = stop - start >= self._shortest or stop == self._record.steps
        if len(scale) and is_steady and is_analysed:
            settling = self._response(deviations.unregulated, scale, start, stop).settling
            length = int(settling.max(initial=length))
        unregulated_settled = settling < stop - start
        self._unregulated_settling = np.maximum(
            self._unregulated_settling, np.where(unregulated_settled, settling, 0)
        )

        if length:
            self.transients.append(Transient(start, stop, length, peak[controlled].max()))
        for first, rows in self._record.chunks(start, stop):
            self._add_range(deviations, first, rows)

        self._last = deviations
        self._ends_in_ramp = not is_steady
        self._settled = settled
        self._unregulated_settled = unregulated_settled

    def _response(
        self, signal: Callable[[Signals], Array], scale: Array, start: int, stop: int
    ) -> Response:
        def read() -> Iterator[tuple[int, Array]]:
            for first, rows in self._record.chunks(start, stop):
                yield first - start, signal(rows)

        return response(read, _NEGLIGIBLE * scale)

    def _unit_response(self, deviations: Deviations, start: int, stop: int) -> Response:
        """Return for each unit the response of that column of its error with the largest peak."""
        scale = deviations.error_scale(self._first_row)
        columns = self._response(deviations.error, scale, start, stop)
        worst = [
            part.start + int(np.abs(columns.peak[part]).argmax())
            for part in deviations.error_columns
        ]
        return Response(columns.peak[worst], columns.settling[worst], columns.overshoot[worst])

    def _add_range(self, deviations: Deviations, first: int, rows: Signals) -> None:
        """Count the steps outside the covered range."""
        excursions = deviations.out_of_range(first, rows)
        if not excursions:
            return
        saturated = excursions[Excursion.CLIPPING] | excursions.get(Excursion.CURRENT_LIMIT, False)
        self._saturated += saturated.sum(axis=0)
        self._outside["total"] += int(any_excursion(excursions).sum())
        for excursion, mask in excursions.items():
            self._outside[excursion] += int(mask.any(axis=1).sum())

    def _unregulated_times(self) -> list[float | None]:
        """Return the settling times of the load buses and then of the currents, in s."""
        times = self._unregulated_settling * self._record.scenario.sample_time
        pairs = zip(np.ravel(times).tolist(), self._unregulated_settled, strict=True)
        return [time if settled else None for time, settled in pairs]

    def _unit_keys(self, last_row: Signals) -> list[dict[str, Any]]:
        record, deviations = self._record, self._last
        T = record.scenario.sample_time
        controlled = deviations.plant.in_mode(Mode.CONTROLLED)
        error = deviations.error(last_row)[0]
        figures = deviations.final_figures(last_row)
        current_times = self._unregulated_times()[len(record.scenario.bus) :]
        units = []
        for i, columns in enumerate(deviations.error_columns):
            unit = {key: values[i] for key, values in figures.items()}
            unit["final_state"] = last_row["x"][0, record.layout.x[i]].tolist()
            unit["error"] = deviations.final_error(error[columns]) if controlled[i] else None
            unit["peak_error"] = float(self._peak[i])
            unit["settling_time"] = float(self._settling[i] * T) if self._settled[i] else None
            if self._ends_in_ramp:
                unit["ends_in_ramp"] = True
            unit["overshoot"] = float(self._overshoot[i])
            unit["time_saturated"] = float(self._saturated[i] * T)
            if current_times:
                unit["current_settling_time"] = current_times[i] if controlled[i] else None
            units.append(unit)
        return units

    def _buses(self, last_row: Signals) -> dict[str, dict[str, Any]]:
        scenario = self._record.scenario
        if not scenario.bus:
            return {}
        times = self._unregulated_times()
        energised = np.isfinite(self._last.unregulated_scale())
        errors = self._last.unregulated(last_row)[0]
        buses = {}
        for k, bus in enumerate(scenario.bus):
            keys: dict[str, Any] = {
                **labelled(scenario, bus.id),
                "final_voltage": float(last_row["bus"][0, k]),
                "settling_time": times[k] if energised[k] else None,
                "error": float(errors[k]) if energised[k] else None,
            }
            if self._ends_in_ramp:
                keys["ends_in_ramp"] = True
            buses[bus.id] = keys
        return buses

    def complete(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return the summary with the figures added, once the last segment has been measured."""
        record, scenario = self._record, self._record.scenario
        T = scenario.sample_time
        last_row = record.read(record.steps - 1, record.steps)
        units = {
            unit: summary["units"][unit] | keys
            for unit, keys in zip(record.ids, self._unit_keys(last_row), strict=True)
        }
        buses = self._buses(last_row)
        in_service = [n for n in (*units.values(), *buses.values()) if n["error"] is not None]
        times = [node.get(key, 0.0) for node in in_service for key in SETTLING_KEYS]
        channels = zip(scenario.channel, channel_states(self._last.plant), strict=True)
        return summary | {
            "time_outside_certificate": {key: steps * T for key, steps in self._outside.items()},
            "time_ramping": self._ramping * T,
            "settling_time": None if None in times else max(times, default=None),
            "channels": [
                {"between": list(channel.between), "state": state.value}
                for channel, state in channels
            ],
            "units": units,
            "buses": buses,
        }


def analyse(
    record: Record, progress: Progress = no_progress
) -> tuple[dict[str, Any], list[Transient]]:
    """Return the run's summary with its verdict and each node's response, and its transients."""
    progress("checking the exact plant", 0, None)
    summary = judge(record, with_margin=True)
    if not record.steps:
        return summary | {"time_outside_certificate": dict.fromkeys(_OUTSIDE_KEYS, 0)}, []
    metrics = _RunMetrics(record)
    for start, stop, plant in record.history.segments():
        progress("measuring the responses", start, record.steps)
        metrics.add(deviations_of(record, plant), start, stop)
    return metrics.complete(summary), metrics.transients
