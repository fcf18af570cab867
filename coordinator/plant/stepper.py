"""One step of dz/dt = A z + b + p(z), where b is held and p is the constant-power loads."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator.plant.discretisation import Flow, flow
from scenarios.models import Array


class Stepper:
    """`places` are those of the nodes' voltages in z."""

    def __init__(self, A: Any, T: float, places: NDArray[np.int_]) -> None:
        self._A, self._T, self._places = A, T, places
        self._flows: dict[int, Flow] = {}

    def _flow(self, parts: int) -> Flow:
        if parts not in self._flows:
            self._flows[parts] = flow(self._A, self._T / parts)
        return self._flows[parts]

    def load(self, drain: Array, knee: Array) -> None:
        """Each node's voltage falls at drain V / max(V, knee)^2. This may change in every step."""
        self._drain, self._knee, self._substeps = drain, knee**2, 0
        if drain.any():
            fastest = float((np.abs(drain) / self._knee).max()) * self._T
            self._substeps = min(max(8, math.ceil(40 * fastest)), 1000)
        self._whole = self._flow(self._substeps or 1)
        self._half = self._flow(2 * self._substeps or 1)

    def _power_term(self, z: Array) -> Array:
        V, term = z[self._places], np.zeros(len(z))
        term[self._places] = -self._drain * V / np.maximum(V * V, self._knee)
        return term

    def advance(self, z: Array, b: Array) -> None:
        """In place."""
        if not self._substeps:
            z += self._whole(self._A.dot(z) + b)
        # The exponential midpoint rule: exact in all but the constant-power term.
        for _ in range(self._substeps):
            rate = self._A.dot(z) + b
            middle = z + self._half(rate + self._power_term(z))
            z += self._whole(rate + self._power_term(middle))
