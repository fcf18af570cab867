"""The converters. Each has one inductor between two half bridges, of which the duty cycle d drives
one. Averaged over a period, the inductor sees the share p of the source and the share q of the bus:

    L dI/dt = p V_in - R I - q V,        I_out = q I

A buck has p = d and q = 1. A two-way boost has p = 1 and q = 1 - d, with d the lower switch's
share. A topology is a subclass: its p and q, its state of rest, and the box that its gain must
cover. Its methods take numbers or arrays.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scenarios.schema import Dgu

Range = tuple[float, float]
Matrices = tuple[Any, Any, Any, Any]
_MARGIN = 0.02  # of the source: how near to it a soft start goes


@dataclass(frozen=True)
class Converter(ABC):
    R: float
    L: float
    C: float
    source: float
    droop: float

    p: ClassVar[Range]  # p = p[0] + p[1] d
    q: ClassVar[Range]
    has_diode: ClassVar[bool] = False  # with both switches off, the source can feed the bus
    needs: ClassVar[str]  # what its source must be

    @abstractmethod
    def rest(self, V: Any, output: Any) -> tuple[Any, Any]:
        """I and d, at which it feeds `output` into V. They may be beyond any limit."""

    @abstractmethod
    def reach(self, duty_limits: Range) -> Range:
        """The voltages that a soft start may aim at."""

    @abstractmethod
    def can_hold(self, V: float) -> bool:
        """Whether V is on the right side of the source."""

    @abstractmethod
    def box(self, dgu: Dgu, sources: Range, references: Range) -> dict[str, Range]:
        """The range of each argument of `linearised` that matters, over all its states of rest."""

    def output(self, current: Any, duty: Any) -> Any:
        return (self.q[0] + self.q[1] * duty) * current

    def drive(self, V: Any, source: Any = None) -> Any:
        """The inductor's voltage for each unit of d."""
        return self.p[1] * (self.source if source is None else source) - self.q[1] * V

    def at_duty(self, duty: float) -> tuple[float, float]:
        """The voltage and the resistance of the source that it is at a fixed duty cycle."""
        q = self.q[0] + self.q[1] * duty
        return (
            ((self.p[0] + self.p[1] * duty) * self.source / q, self.R / q**2) if q else (0, np.inf)
        )

    def at_current(self, current: float) -> tuple[float, float]:
        """The constant current and the constant power that it feeds at a fixed I."""
        return (0.0, (self.source - self.R * current) * current) if self.q[1] else (current, 0.0)

    def linearised(
        self,
        T: float,
        ratio: float = 1.0,
        current: float = 0.0,
        voltage: float = 0.0,
        source: float | None = None,
    ) -> Matrices:
        """A, B, F and C around a rest with q = `ratio`, for the deviations of V, I and s:

        C dV/dt = I_out + v,        T ds/dt = V + droop I_out

        A and B are affine in each argument.
        """
        R, L, C, droop, lost = self.R, self.L, self.C, self.droop, self.q[1] * current + 0.0
        return (
            np.array([[0, ratio / C, 0], [-ratio / L, -R / L, 0], [1 / T, droop * ratio / T, 0]]),
            np.array([[lost / C], [self.drive(voltage, source) / L], [droop * lost / T]]),
            np.array([[1 / C], [0], [0]]),
            np.array([[1.0, 0, 0]]),
        )

    def around(self, T: float, V: float, output: float) -> Matrices:
        """Those at the rest at which it feeds `output` into V."""
        current, duty = self.rest(V, output)
        return self.linearised(T, float(self.output(1.0, duty)), float(current), V)


class Buck(Converter):
    p, q = (0.0, 1.0), (1.0, 0.0)
    needs = (
        "a buck converter only steps down. For a source under the bus, write"
        ' converter = "boost"; a buck with a made-up source gives a gain that may be unstable'
    )

    def rest(self, V: Any, output: Any) -> tuple[Any, Any]:
        return output, (V + self.R * output) / self.source

    def reach(self, duty_limits: Range) -> Range:
        return 0.0, (1 - _MARGIN) * self.source

    def can_hold(self, V: float) -> bool:
        return self.source > V

    def box(self, dgu: Dgu, sources: Range, references: Range) -> dict[str, Range]:
        return {"source": sources}


class Boost(Converter):
    p, q, has_diode = (1.0, 0.0), (1.0, -1.0), True
    needs = "a boost converter only steps up"

    def rest(self, V: Any, output: Any) -> tuple[Any, Any]:
        """V_in I - R I^2 = V I_out. Past the most power, I is over V_in / 2R, and only a guide."""
        power = V * output
        root = np.sqrt(np.maximum(self.source**2 - 4 * self.R * power, 0.0))
        current = 2 * power / (self.source + root)
        return current, 1 - (self.source + root) / 2 / np.maximum(V, 1e-3 * self.source)

    def reach(self, duty_limits: Range) -> Range:
        return (1 + _MARGIN) * self.source / (1 - duty_limits[0]), math.inf

    def can_hold(self, V: float) -> bool:
        return self.source < V

    def box(self, dgu: Dgu, sources: Range, references: Range) -> dict[str, Range]:
        """I is within the limit, V = reference - droop I_out, and q V = V_in - R I."""
        limit, droop, (low, high) = dgu.current_limit or 0.0, self.droop, references
        least, most = sources[0] - self.R * limit, sources[1] + self.R * limit  # of q V
        fed, taken = (sources[1] - self.R * limit) * limit, most * limit  # watts
        lowest = max(low - droop * limit, min(least, low))
        if droop and droop * limit < low / 2 and low**2 > 4 * droop * fed:
            lowest = max(lowest, low / 2 + math.sqrt(low**2 / 4 - droop * fed))
        highest = high / 2 + math.sqrt(high**2 / 4 + droop * taken) if droop else high
        return {
            "ratio": (least / highest, min(most / lowest, 1.0)),
            "current": (-limit, limit),
            "voltage": (lowest, highest),
        }


TOPOLOGIES: dict[str, type[Converter]] = {"buck": Buck, "boost": Boost}


def converter(dgu: Dgu, real: bool = False, source: float | None = None) -> Converter:
    """As its agent is told of it, or the `real` one; at its first source voltage, or at this."""
    keys = "resistance", "inductance", "capacitance", "source_voltage"
    R, L, C, first = (dgu.real(key) if real else getattr(dgu, key) for key in keys)
    return TOPOLOGIES[dgu.converter or "buck"](R, L, C, source or first, dgu.droop or 0.0)
