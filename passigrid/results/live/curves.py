"""The curves of a run that is still growing. Each row is read once, a piece at a time."""

import math
import time

from coordinator.plant.base import Plant
from coordinator.recording.history import ReplayedPlant
from passigrid.results.live.follower import Follower
from passigrid.results.performance.deviations import any_excursion, deviations_of
from passigrid.results.record import Signals
from passigrid.results.view.curves import (
    BUCKETS,
    Piece,
    PieceBuffer,
    Window,
    node_curves,
    nodes_with_curves,
    panel_curves,
)
from passigrid.results.view.signals import live_samples

_STEPS_PER_RECENT_BUCKET = 5
RECENT_STEPS = _STEPS_PER_RECENT_BUCKET * BUCKETS
_MOST_SEGMENTS = 50  # in one piece


class GrowingCurves:
    """The curves of the whole run or of its `recent` steps, for one `node` or for all.

    The buckets of its window only merge or drop out as it moves, so that no peak is lost and the
    picture does not shimmer.
    """

    def __init__(self, run: Follower, recent: bool, node: int | None = None) -> None:
        self._run = run
        self._recent = recent
        self._node = node
        self._replayed = ReplayedPlant(run.record.scenario, run.switches)
        self.window = Window(0, 0)
        self.steps_read = 0
        self.steps_outside = 0  # the covered range; counted only for all nodes of the whole run

    def catch_up(self, seconds: float) -> None:
        """Read on for about this long, and at least one piece."""
        deadline = time.monotonic() + seconds
        steps = self._run.record.steps
        if self._recent:
            buckets_passed = math.ceil((steps - RECENT_STEPS) / _STEPS_PER_RECENT_BUCKET)
            start = max(buckets_passed, 0) * _STEPS_PER_RECENT_BUCKET
            self.window.move(start, start + RECENT_STEPS)
            self.steps_read = max(self.steps_read, start)
        while self.steps_read < steps:
            self._read_piece()
            if time.monotonic() >= deadline:
                break

    def _read_piece(self) -> None:
        record = self._run.record
        end = min(self.steps_read + record.chunk_steps, record.steps)
        buffer = PieceBuffer(self.steps_read)
        for _ in range(_MOST_SEGMENTS):
            first = self.steps_read
            next_disturbance = self._replayed.reach(first)
            stop = int(min(next_disturbance, end))
            plant, rows = self._replayed.plant, record.read(first, stop)
            buffer.add(self._piece(plant, first, rows))
            if not self._recent and self._node is None:
                excursions = deviations_of(record, plant).out_of_range(first, rows)
                self.steps_outside += int(any_excursion(excursions).sum())
            self.steps_read = stop
            if stop == end:
                break
        if not self._recent:
            doublings = ((self.steps_read - 1) // BUCKETS).bit_length()
            self.window.move(0, BUCKETS * 2**doublings)
        buffer.flush(self.steps_read, [self.window])

    def _piece(self, plant: Plant, first: int, rows: Signals) -> Piece:
        record, signals = self._run.record, self._run.signals
        drawn = nodes_with_curves(len(record.ids), len(record.scenario.bus))
        piece = {}
        for signal in signals:
            if not signal.in_live_view:
                continue
            samples = live_samples(signal, signals, record, first, rows)
            samples = samples.blanked(plant, signal.hidden_in)
            if self._node is None:
                piece[signal.name] = panel_curves(samples, drawn)
            else:
                piece[signal.name] = node_curves(samples, [self._node])
        return piece
