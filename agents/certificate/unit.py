"""What the `exact` certificate is about: one unit, with its delay, its loads and its links.

The symbols are those of docs/certificate.md.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmodels.arrays import Array
from protocol.messages import Briefing, Model, Neighbour


def matrices(model: Model) -> tuple[Array, Array, Array, Array]:
    """Return the model's A, B, F and C as arrays."""
    A, B, F, C = (np.array(rows, dtype=float) for rows in (model.A, model.B, model.F, model.C))
    return A, B, F, C


def degrees(neighbours: list[Neighbour]) -> tuple[float, float]:
    """Return din and dout: the total weight that acts on a unit, and that with which it acts."""
    return math.fsum(j.l_ij for j in neighbours), math.fsum(j.l_ji for j in neighbours)


@dataclass(frozen=True, eq=False)
class UnitModel:
    """The system dx/dt = A x + B u + F v, y = C x, where u is held over each sample.

    The controller reads z = [x; the delay states], which are its commands that have not yet acted.
    The last five fields are set only in the certificate's coordinates (see augmented.py).
    """

    A: Array
    B: Array
    F: Array
    C: Array
    T: float | None  # the sample time; None for a discrete unit, whose equation gives x+
    delay: int  # of u, in samples
    din: float  # the total weight of the links that act on it
    G: float  # the largest conductance of its own loads
    g: float  # the largest negative conductance of its constant power
    e: float  # the output passivity index that is asked of it, at least max(dout - din, 0) / 2
    integrator: int | None = None  # the state that only a controller reads, if there is one
    memory: int = 0  # the number of the controller's own states, which end z
    readout: Array | None = None  # gives the controller's input from z, if they differ
    own_gains: Array | None = None  # a stack, over z, that takes the place of K at this corner
    unfiltered_F: Array | None = None  # how its constant power enters, if v is a filtered current
    power_weight: float = 1.0  # of the constant power's sector in the supply

    @classmethod
    def of(cls, briefing: Briefing) -> Self:
        """Return the nominal unit of a briefing that has the part `exact`."""
        exact = briefing.exact
        assert exact is not None
        A, B, F, C = matrices(exact.continuous or briefing.model)
        din, dout = degrees(briefing.neighbours)
        T = exact.sample_time if exact.continuous else None
        G, g = exact.conductance, exact.negative_conductance
        e = max(dout - din, 0.0) / 2
        return cls(A, B, F, C, T, exact.delay, din, G, g, e, briefing.model.integrator)

    @property
    def size(self) -> int:
        """The length of z."""
        return len(self.A) + self.delay * len(self.B.T) + self.memory

    @property
    def gain_shape(self) -> tuple[int, int]:
        """The shape of the controller's K."""
        columns = self.size if self.readout is None else len(self.readout)
        return len(self.B.T) + self.memory, columns

    @property
    def power_F(self) -> Array:
        """The matrix through which the current of its constant power enters."""
        return self.F if self.unfiltered_F is None else self.unfiltered_F

    def gain(self, K: Array) -> Array:
        """Return the controller's K, or a stack of them, as a gain over z.

        A corner with gains of its own ignores K, and must be one of `with_each_gain`.
        """
        if self.own_gains is not None:
            (own,) = self.own_gains
            return np.asarray(own)
        return K if self.readout is None else K @ self.readout

    def with_each_gain(self) -> list[Self]:
        """Return a copy for each of its own gains, or else just the unit."""
        if self.own_gains is None:
            return [self]
        return [replace(self, own_gains=own[None]) for own in self.own_gains]

    def xi_from_z(self, K: Array) -> Array:
        """Return the matrix that gives xi = [x; the delay states; K z], as the sample begins.

        Only x moves within the sample. At its end, z is xi without the input that was applied.
        """
        return np.vstack([np.eye(self.size - self.memory, self.size), self.gain(K)])

    @property
    def period(self) -> float:
        """The length of a sample in the time of the unit's equation: T, or one if discrete."""
        return self.T or 1.0

    def with_extra_index(self, index: float) -> Self:
        """Return the unit with that much more output passivity index asked of it."""
        return replace(self, e=self.e + index)

    def with_filter_times(self, capacitance: float, inductance: float) -> Self:
        """Return the DGU with these factors on its C and L, which divide the rows of V and I."""
        rows = np.array([[1 / capacitance], [1 / inductance], [1.0]])
        return replace(self, A=rows * self.A, B=rows * self.B, F=rows * self.F)

    def with_source_times(self, factor: float) -> Self:
        """Return the DGU with this factor on V_in, given that it has no ranges: V_in scales B."""
        return replace(self, B=self.B * factor)


def ranges_of(briefing: Briefing) -> list[UnitModel]:
    """Return a DGU at each corner of the box that its source and operating point may lie in.

    The list is empty for a unit that has no ranges.
    """
    unit = UnitModel.of(briefing)
    assert briefing.exact is not None
    models = briefing.exact.corners or []
    return [replace(unit, A=np.array(model.A), B=np.array(model.B)) for model in models]


def corners_of(briefing: Briefing) -> list[UnitModel]:
    """Return a DGU at each corner of its ranges and its tolerance together.

    C changes slowest, then L, and then the ranges, which include the tolerance of V_in. Without
    ranges, V_in takes their place.
    """
    ranges = ranges_of(briefing)
    assert briefing.exact is not None
    tolerance = briefing.exact.tolerance
    if not tolerance:
        return ranges
    ends = 1 - tolerance, 1 + tolerance
    sources = ranges or [UnitModel.of(briefing).with_source_times(factor) for factor in ends]
    return [dgu.with_filter_times(C, L) for C, L, dgu in itertools.product(ends, ends, sources)]
