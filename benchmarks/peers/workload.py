"""The plant and the control law that every peer steps, as cheap as Python makes them."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class Workload:
    def __init__(self, path: str) -> None:
        self.path, data = path, np.load(path)
        self.steps, self.units = int(data["steps"]), len(data["laws"])
        self._step, self._constant, self._sense = data["step"], data["constant"], data["sense"]
        self._offset, self._laws = data["offset"], data["laws"].tolist()
        self._state, self._size = np.append(data["start"], np.zeros(self.units)), 3 * self.units
        self.rows: list[Any] = []

    def measure(self) -> list[list[float]]:
        """For each unit, x and v."""
        return (self._sense @ self._state[: self._size] - self._offset).reshape(-1, 4).tolist()

    def advance(self, duties: list[float]) -> None:
        self._state[self._size :] = duties
        self.rows.append(self._state.copy())
        self._state[: self._size] = self._step @ self._state + self._constant

    def law(self, unit: int) -> Callable[..., float]:
        a, b, c, reference, feedforward = self._laws[unit]

        def duty(V: float, current: float, s: float, v: float) -> float:
            return min(max(feedforward + a * (V - reference) + b * current + c * s, 0.0), 1.0)

        return duty


@contextmanager
def processes(jobs: list[Callable[[], None]]) -> Iterator[None]:
    children = [multiprocessing.get_context("fork").Process(target=job) for job in jobs]
    for child in children:
        child.start()
    try:
        yield
        for child in children:
            child.join(10)
    finally:
        for child in children:
            child.kill()
