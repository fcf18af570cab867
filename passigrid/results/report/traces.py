"""Gathers the report's curves in one pass: for the whole run, and for its largest transients."""

from typing import Any

import numpy as np

from passigrid.results.performance.deviations import deviations_of, shortest_analysed
from passigrid.results.performance.metrics import Transient
from passigrid.results.performance.storage import NetworkStorage
from passigrid.results.record import Record
from passigrid.results.view.curves import (
    MOST_UNITS,
    CurveKey,
    Piece,
    PieceBuffer,
    Window,
    nodes_with_curves,
    panel_curves,
)
from passigrid.results.view.signals import displayed_signals
from passigrid.results.view.status import Presence

STORAGE = "storage"  # the panel of the network's storage, which has one curve
_MOST_AFFECTED = 5  # units that are drawn on top of a large network's band
_MOST_TRANSIENTS = 4


def _drawn_nodes(record: Record, summary: dict[str, Any]) -> list[int]:
    """Of many units, those that left or joined come first, and then those with the largest peak."""
    count = len(record.ids)
    nodes = nodes_with_curves(count, len(record.scenario.bus))
    if count <= MOST_UNITS:
        return nodes

    def rank(i: int) -> tuple[bool, float]:
        unit = summary["units"][record.ids[i]]
        return unit["presence"] in (Presence.PRESENT, Presence.ABSENT), -unit["peak_error"]

    return sorted(nodes + sorted(range(count), key=rank)[:_MOST_AFFECTED])


def _close_up(transient: Transient) -> Window:
    """Return a window from a little before the disturbance until a little after it has settled."""
    length = max(int(1.3 * transient.length), 20)
    start = max(transient.start - length // 12, 0)
    stop = min(transient.start + length, transient.stop)
    return Window(start, stop, event=transient.start)


def collect(record: Record, summary: dict[str, Any], transients: list[Transient]) -> list[Window]:
    """Return the window of the whole run, and then those of the transients, largest first."""
    largest = sorted(transients, key=lambda transient: -transient.peak)[:_MOST_TRANSIENTS]
    windows = [Window(0, record.steps), *map(_close_up, largest)]
    signals = [signal for signal in displayed_signals(record) if signal.in_report]
    nodes = _drawn_nodes(record, summary)
    storage = NetworkStorage.of(record)
    shortest = shortest_analysed(record)
    buffer = PieceBuffer()
    for start, stop, plant in record.history.segments():
        deviations = deviations_of(record, plant)
        has_equilibrium = not record.timeline.ramp_at(start) and stop - start >= shortest
        for first, rows in record.chunks(start, stop):
            piece: Piece = {}
            for signal in signals:
                samples = signal.sample(record, first, rows).blanked(plant, signal.hidden_in)
                piece[signal.name] = panel_curves(samples, nodes)
            if storage:
                values = np.full(len(rows["x"]), np.nan)
                if has_equilibrium and start >= storage.known_from:
                    values = storage.values(deviations, first, rows)
                piece[STORAGE] = {CurveKey(0): values}
            buffer.add(piece)
            end = first + len(rows["x"])
            if end - buffer.first >= record.chunk_steps or end == record.steps:
                buffer.flush(end, windows)
    return windows
