"""Integrates E dz/dt = A z + b + g(z) over one interval, in which b is held.

g is what the linear equations leave out: constant powers, the drift of resistances that ramp, and
the converters' bilinear terms. There are three methods:

- Without g, the step is exact.
- A small network takes the interval whole, by collocation.
- Substeps are for a large network, and for whatever no low polynomial follows.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from coordinator.integration.collocation import Collocation, VaryingTerms
from coordinator.integration.discretisation import Flow
from coordinator.integration.equations import Constrained, Equations
from gridmodels.arrays import Array, Indices
from gridmodels.loads import constant_power_current, constant_power_slope

# The intervals for which A must last before a collocation is built. Building takes long, and
# substeps are better at the transient of a line that closes.
WARM_UP = 32

# The limits of collocation. With more terms, its matrices make it no faster than substeps.
_MOST_LOADS = 40
_MOST_BILINEAR_TERMS = 120
_MOST_SPEED = 0.4  # the rate of g times the interval
_MOST_RADIANS = 5.0  # of a mode that rings, in an interval

# The iteration for algebraic voltages stops when it moves by this fraction of the knee voltage.
SETTLE_TOLERANCE = 1e-12
SETTLE_ITERATIONS = 200
_STEEP = 0.25  # from this slope of a load times its node's impedance, that iteration is Newton's
_NEAR = 0.02  # relative: it keeps its Jacobian while the slopes stay so near


def load_rate(power: Any, knee: Any, drift: Any) -> Any:
    """Return a bound on how fast a node's load moves its voltage, in 1/s.

    A constant power is steepest at its knee. numba compiles this function as it stands.
    """
    return np.abs(power) / (knee * knee) + np.abs(drift)


def _substeps_for(speed: float) -> int:
    return min(max(8, math.ceil(40 * speed)), 1000)


class Stepper:
    """Advances z by the time T. `voltage_index` says where z holds each node's voltage."""

    def __init__(
        self,
        equations: Equations,
        T: float,
        voltage_index: Indices,
        bilinear: VaryingTerms | None = None,
    ) -> None:
        self.equations, self._A, self._T = equations, equations.A, T
        self._voltage_index, self._bilinear = voltage_index, bilinear
        self.age = 0  # the intervals that it has taken
        self.substeps = 0  # zero if the step is exact
        self.collocation: Collocation | None = None  # tried first, if there is one
        self._last_collocation: Collocation | None = None
        self._has_drifted = np.zeros(len(voltage_index), dtype=bool)
        self._steep_jump: tuple[Array, Flow] | None = None  # the last, with its slopes by node
        self._flows: dict[int, Flow] = {}

    def flow(self, parts: int) -> Flow:
        """Return the flow of the linear equations over the time T / parts."""
        if parts not in self._flows:
            self._flows[parts] = self.equations.flow(self._T / parts)
        return self._flows[parts]

    @cached_property
    def _is_smooth(self) -> bool:
        """Whether the network is dense, and has no mode that is both fast and lightly damped."""
        if not isinstance(self._A, np.ndarray):
            return False
        equations = self.equations
        A = equations.explicit.A if isinstance(equations, Constrained) else self._A
        modes = np.linalg.eigvals(A * self._T)
        return not (modes.imag > np.maximum(_MOST_RADIANS, -modes.real)).any()

    def _speed(self, most_load_rate: float) -> float:
        """Return a bound on the rate of g times T."""
        bilinear_rate = self._bilinear.most_rate if self._bilinear else 0.0
        return (most_load_rate + bilinear_rate) * self._T

    def _may_collocate(self, loads: int, speed: float) -> bool:
        terms = len(self._bilinear.rows) if self._bilinear else 0
        is_small = loads <= _MOST_LOADS and terms <= _MOST_BILINEAR_TERMS
        return is_small and speed <= _MOST_SPEED and self.age >= WARM_UP and self._is_smooth

    def _collocation_for(self, nodes: Indices) -> Collocation:
        last = self._last_collocation
        if last is None or last.nodes.tobytes() != nodes.tobytes():
            last = Collocation(self.equations, self._T, self._voltage_index, nodes, self._bilinear)
            self._last_collocation = last
        return last

    def set_loads(self, power: Array, knee: Array, drift: Array | None = None) -> None:
        """Take the loads in g, and choose the method. They may change in every interval.

        Each node's dV/dt loses constant_power_current(power, V, knee) + drift V. So `power` is in
        W/F, and `drift` in 1/s.
        """
        self._power, self._knee, self._drift = power, knee, drift
        is_loaded = power
        if drift is not None:
            self._has_drifted |= drift != 0
            is_loaded = self._has_drifted | (power != 0)
        nodes = is_loaded.nonzero()[0]
        self.collocation = None
        if not (len(nodes) or self._bilinear):
            self.substeps, self._exact = 0, self.flow(1)
            return
        most_rate = float(load_rate(power, knee, 0.0 if drift is None else drift).max())
        speed = self._speed(most_rate)
        self.substeps = _substeps_for(speed)
        if self._may_collocate(len(nodes), speed):
            self.collocation = self._collocation_for(nodes)
            self.collocation.set_loads(power, knee, drift, most_rate * self._T)
            if self.may_be_steep(np.minimum(power, 0.0), knee):
                self.collocation.allow_for_generation()

    def keeps_method(self, power: Array, knee: Array, drift: Array) -> bool:
        """Return whether the integration method stays as it is for these loads."""
        rates = load_rate(power, knee, drift)
        if not self.substeps:
            return not rates.any()
        speed = self._speed(float(rates.max()))
        if not self.collocation:
            return self.substeps == _substeps_for(speed)
        other_rates = np.delete(rates, self.collocation.nodes)
        return speed <= _MOST_SPEED and not other_rates.any()

    @property
    def passes(self) -> tuple[int, ...]:
        """The number of substeps in each pass through the interval.

        Bilinear terms are far larger than a load's. With them there are two passes, and Richardson
        extrapolation gains an order.
        """
        if not self._bilinear:
            return (self.substeps,)
        coarse = math.ceil(self.substeps / 3)
        return coarse, 2 * coarse

    def advance(self, z: Array, b: Array) -> None:
        """Advance z by one interval, in place."""
        if not self.substeps:
            z += self._exact(self._A.dot(z) + b)
        elif not (self.collocation and self.collocation.advance(z, self._A.dot(z) + b)):
            passes = self.passes
            coarse = self._in_substeps(z.copy(), b, passes[0]) if len(passes) > 1 else None
            self._in_substeps(z, b, passes[-1])
            if coarse is not None:
                z += (z - coarse) / 3
        self.age += 1
        if self.age == WARM_UP:
            self.set_loads(self._power, self._knee, self._drift)

    def _in_substeps(self, z: Array, b: Array, count: int) -> Array:
        """Advance z in place by the exponential midpoint rule, which is exact in all but g."""
        whole, half = self.flow(count), self.flow(2 * count)
        for _ in range(count):
            linear_rate = self._A.dot(z) + b
            middle = z + half(linear_rate + self._g(z))
            self.settle(middle, b)
            z += whole(linear_rate + self._g(middle))
            self.settle(z, b)
        return z

    def _g(self, z: Array) -> Array:
        V = z[self._voltage_index]
        drawn = constant_power_current(self._power, V, self._knee)
        if self._drift is not None:
            drawn += self._drift * V
        rates = np.zeros(len(z))
        rates[self._voltage_index] = -drawn
        if self._bilinear:
            self._bilinear.add(z, rates)
        return rates

    @cached_property
    def _impedance(self) -> Array:
        """How far each node's voltage jumps for a unit of rate at every node, in s."""
        assert isinstance(self.equations, Constrained)
        unit_rates = np.zeros(self._A.shape[0])
        unit_rates[self._voltage_index] = 1.0
        return self.equations.jump(unit_rates)[self._voltage_index]

    def may_be_steep(self, power: Array, knee: Array) -> bool:
        """Return whether `settle` may need the slopes of these constant powers."""
        if not isinstance(self.equations, Constrained):
            return False
        return bool((load_rate(power, knee, 0.0) * self._impedance).max() > _STEEP)

    def _jump_at(self, equations: Constrained, z: Array) -> Flow:
        """Return the jump, with the constant powers' positive slopes at z if those are steep."""
        V = np.abs(z[self._voltage_index])
        node_slopes = np.maximum(constant_power_slope(self._power, V, self._knee), 0.0)
        if not (node_slopes * self._impedance).max() > _STEEP:
            return equations.jump
        if self._steep_jump is not None:
            known_slopes, jump = self._steep_jump
            if (np.abs(node_slopes - known_slopes) <= _NEAR * known_slopes).all():
                return jump
        slopes = np.zeros(len(z))
        slopes[self._voltage_index] = node_slopes
        self._steep_jump = node_slopes, equations.jump_with(slopes)
        return self._steep_jump[1]

    def settle(self, z: Array, b: Array) -> None:
        """Solve for the algebraic voltages in z, in place.

        A constant power leaves them more than one solution. The iteration leaves out its negative
        slope, so it converges only to one that a small capacitor there would hold too.
        """
        equations = self.equations
        if not isinstance(equations, Constrained):
            return
        z[:] = equations.project(z, b)
        may_be_steep = self.may_be_steep(self._power, self._knee)
        for _ in range(SETTLE_ITERATIONS if self.substeps else 1):
            jump = self._jump_at(equations, z) if may_be_steep else equations.jump
            move = jump(self._A.dot(z) + b + self._g(z))
            z += move
            if not (np.abs(move[self._voltage_index]) > SETTLE_TOLERANCE * self._knee).any():
                break
