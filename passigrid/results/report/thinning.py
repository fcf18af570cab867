"""Fewer points for a plot, with every peak kept."""

import numpy as np
from numpy.typing import NDArray

from scenarios.grid.models import Array

BUCKETS = 400


def _extremes(bucket: Array, values: Array) -> NDArray[np.intp]:
    """The indices of each bucket's least and greatest value, and of the edges of each gap."""
    starts = np.flatnonzero(np.diff(bucket, prepend=-1))
    sizes = np.diff(starts, append=len(bucket))
    gap = np.isnan(values)
    marks = [values == np.repeat(f.reduceat(values, starts), sizes) for f in (np.fmin, np.fmax)]
    kept = [np.array([0, len(values) - 1])]
    for mark in (*marks, gap):
        where = np.flatnonzero(mark)
        kept.append(where[np.unique(bucket[where], return_index=True)[1]])
    return np.unique(np.concatenate(kept))


class Curve:
    """Takes a signal piece by piece, and keeps a few points for each bucket of its window."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.stop = start, stop
        self.steps: Array = np.zeros(0)
        self.values: Array = np.zeros(0)

    def add(self, first: int, values: Array) -> None:
        skip = max(self.start - first, 0)
        values = values[skip : max(self.stop - first, 0)]
        if len(values):
            steps = np.concatenate([self.steps, first + skip + np.arange(len(values), dtype=float)])
            values = np.concatenate([self.values, values])
            kept = _extremes((steps - self.start) * BUCKETS // (self.stop - self.start), values)
            self.steps, self.values = steps[kept], values[kept]
