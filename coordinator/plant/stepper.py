"""One step of dz/dt = A z + b + p(z), where b is held and p is the constant-power loads.

Without p, the step is exact. With it, a small network takes the step whole, by collocation.
Substeps are for the rest: a large network, and whatever no low polynomial follows.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator.plant.collocation import Collocation
from coordinator.plant.discretisation import Flow, flow
from scenarios.grid.models import Array

# Steps that A must last before a collocation is built. Building takes long, and a ramp of a
# resistance changes A in every step. Substeps are also better at the jolt of a line that closes.
WARM_UP = 32
# The most that collocation takes.
_LOADS = 40  # with more, its matrices make it no faster than substeps
_PACE = 0.4  # time constants of a load at its knee, in a step
_RADIANS = 5.0  # of a mode that rings, in a step


class Stepper:
    """`places` are those of the nodes' voltages in z."""

    def __init__(self, A: Any, T: float, places: NDArray[np.int_], collocates: bool = True) -> None:
        self._A, self._T, self._places, self._collocates = A, T, places, collocates
        self._steps = 0
        self._flows: dict[int, Flow] = {}
        self._built: tuple[bytes, Collocation] | None = None  # and the nodes that it is for

    def _flow(self, parts: int) -> Flow:
        if parts not in self._flows:
            self._flows[parts] = flow(self._A, self._T / parts)
        return self._flows[parts]

    @cached_property
    def _is_smooth(self) -> bool:
        """Whether the network is dense, and no mode swings fast and outlasts its first swings."""
        if not isinstance(self._A, np.ndarray):
            return False
        modes = np.linalg.eigvals(self._A * self._T)
        return not (modes.imag > np.maximum(_RADIANS, -modes.real)).any()

    def _collocate(self, nodes: NDArray[np.int_]) -> Collocation:
        if not self._built or self._built[0] != nodes.tobytes():
            self._built = nodes.tobytes(), Collocation(self._A, self._T, self._places, nodes)
        return self._built[1]

    def load(self, drain: Array, knee: Array) -> None:
        """Each node's voltage falls at drain V / max(V, knee)^2. This may change in every step."""
        self._drain, self._knee, self._substeps = drain, knee, 0
        self._knee_squared = knee**2
        self._collocation: Collocation | None = None
        if len(nodes := drain.nonzero()[0]):
            pace = float((np.abs(drain) / self._knee_squared).max()) * self._T
            self._substeps = min(max(8, math.ceil(40 * pace)), 1000)
            within = self._collocates and len(nodes) <= _LOADS and pace <= _PACE
            if within and self._steps >= WARM_UP and self._is_smooth:
                self._collocation = self._collocate(nodes)
                self._collocation.load(drain, knee, pace)
        else:
            self._exact = self._flow(1)

    def advance(self, z: Array, b: Array) -> None:
        """In place."""
        if not self._substeps:
            z += self._exact(self._A.dot(z) + b)
        elif not (self._collocation and self._collocation.advance(z, self._A.dot(z) + b)):
            self._in_substeps(z, b)
        self._steps += 1
        if self._steps == WARM_UP:
            self.load(self._drain, self._knee)

    def _power_term(self, z: Array) -> Array:
        V, term = z[self._places], np.zeros(len(z))
        term[self._places] = -self._drain * V / np.maximum(V * V, self._knee_squared)
        return term

    def _in_substeps(self, z: Array, b: Array) -> None:
        """The exponential midpoint rule: exact in all but the constant-power term."""
        whole, half = self._flow(self._substeps), self._flow(2 * self._substeps)
        for _ in range(self._substeps):
            rate = self._A.dot(z) + b
            middle = z + half(rate + self._power_term(z))
            z += whole(rate + self._power_term(middle))
