"""Kirchhoff's current law at each node of a DC grid, and Newton's method to solve it.

Node i is fed by a Thevenin source (E_i, R_i), and by a current source that depends on V_i:

    (V_i - E_i) / R_i - I_source(V_i) + I_load(V_i) + sum_j l_ij (V_i - V_j) = 0

R_i is infinite where there is no Thevenin source. Where it is zero, the equation is V_i = E_i.
scipy is imported only where it is needed, so that checking a simple scenario does not load it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gridmodels.arrays import Array, Mask
from gridmodels.loads import KNEE, Loads, constant_power_current, constant_power_slope
from gridmodels.network import WeightedGraph

TOLERANCE = 1e-11  # as a fraction of the nominal voltage
_ITERATIONS = 60
_WARM_ITERATIONS = 8
_SHORT_STEP = 0.1  # of the nominal voltage; a longer step can pass under a power source's knee
_RUNAWAY = 1e10  # so long a step comes from a Jacobian that is singular but for rounding
_DENSE_UP_TO = 100  # nodes
_SINGULAR = RuntimeError, np.linalg.LinAlgError


def _solver(matrix: Any) -> Callable[[Array], Array]:
    """Return the map from b to the x of matrix x = b. It, or this call, may raise _SINGULAR."""
    if isinstance(matrix, np.ndarray):
        return partial(np.linalg.solve, matrix)
    from scipy.sparse.linalg import splu

    solve: Callable[[Array], Array] = splu(matrix.tocsc()).solve
    return solve


class NewtonSystem(ABC):
    """A system of equations f(x) = 0 with a dense or a sparse Jacobian."""

    @abstractmethod
    def residual(self, x: Array) -> Array:
        """Return f(x)."""

    @abstractmethod
    def jacobian(self, x: Array, iteration: int) -> Any:
        """Return df/dx or an approximation. Return the last one again to reuse its factors."""

    @abstractmethod
    def damp(self, x: Array, step: Array) -> Array:
        """Return the part of Newton's step from x that is to be taken."""

    @abstractmethod
    def has_converged(self, residual: Array, step: Array) -> bool:
        """Return whether the point with this residual, reached by this step, is a solution."""

    def newton(self, start: Array, iterations: int) -> tuple[Array, bool]:
        """Return a solution and True; or, if none is found, the first iterate and False."""
        x = first_iterate = start
        step = np.full(len(x), np.inf)
        factored = None
        for iteration in range(iterations + 1):
            residual = self.residual(x)
            if self.has_converged(residual, step):
                return x, True
            jacobian = self.jacobian(x, iteration)
            try:
                if jacobian is not factored:
                    solve, factored = _solver(jacobian), jacobian
                step = self.damp(x, -solve(residual))
            except _SINGULAR:
                break
            if not np.abs(step).max() < _RUNAWAY:
                break
            x = x + step
            if iteration == 0:
                first_iterate = x
        return first_iterate, False


@dataclass(frozen=True)
class NodeSources:
    """What the converters feed into each node.

    That is `voltage` behind `resistance`, in parallel with a CurrentSource.
    """

    voltage: Array
    resistance: Array
    current: Array
    power: Array
    offset: Array
    series: Array

    def inner_voltage(self, V: Array) -> tuple[Array, Array | float]:
        """Return the voltage at which each constant power is fed, and its derivative by V."""
        outer = V + self.offset
        if not self.series.any():
            return outer, 1.0
        root = np.sqrt(outer**2 + 4 * self.series * self.power + 1e-300)
        inner = np.where(self.series > 0, (outer + root) / 2, outer)
        return inner, np.where(self.series > 0, inner / root, 1.0)


@dataclass(frozen=True)
class NodeEquations(NewtonSystem):
    """The equations above in the node voltages V. Each row is in A, or in V where R_i is zero."""

    lines: WeightedGraph
    loads: Loads
    sources: NodeSources
    longest_step: float = np.inf  # of Newton's method, as a fraction of the nominal voltage

    @cached_property
    def laplacian(self) -> Any:
        """The Laplacian of the lines, in S."""
        return self.lines.laplacian()

    @cached_property
    def is_free(self) -> Mask:
        """Whether each node's voltage is unknown, because no ideal source fixes it."""
        return self.sources.resistance > 0

    @cached_property
    def _source_conductance(self) -> Array:
        return 1 / np.where(self.is_free, self.sources.resistance, 1.0)

    @cached_property
    def _knee(self) -> Array:
        return KNEE * self.loads.nominal

    @cached_property
    def _feeds_power(self) -> bool:
        return bool(self.sources.power.any())

    def residual(self, V: Array) -> Array:
        sources = self.sources
        fed = sources.current
        if self._feeds_power:
            inner, _ = sources.inner_voltage(V)
            fed = fed + constant_power_current(sources.power, inner, self._knee)
        drawn = self.loads.drawn(V) - fed + self.lines.outflow(V)
        return np.asarray(self._source_conductance * (V - sources.voltage) + self.is_free * drawn)

    def net_slope(self, V: Array) -> Array:
        """Return dI/dV of each node's load less its current source, in S."""
        return self.loads.slope(V) - self._source_slope(V)

    def _source_slope(self, V: Array) -> Array | float:
        if not self._feeds_power:
            return 0.0
        inner, by_V = self.sources.inner_voltage(V)
        return np.asarray(constant_power_slope(self.sources.power, inner, self._knee) * by_V)

    def jacobian_with(self, slope: Array) -> Any:
        """Return the sparse Jacobian in which `slope` stands for `net_slope`."""
        from scipy.sparse import diags_array

        own = diags_array(self._source_conductance + self.is_free * slope)
        return own + diags_array(1.0 * self.is_free) @ self.laplacian

    @cached_property
    def _dense_part(self) -> Array:
        return (
            np.diag(self._source_conductance) + self.is_free[:, None] * self.lines.dense_laplacian()
        )

    def _quickest_jacobian(self, slope: Array) -> Any:
        if self.lines.size > _DENSE_UP_TO:
            return self.jacobian_with(slope)
        return self._dense_part + np.diag(self.is_free * slope)

    def jacobian(self, V: Array, iteration: int) -> Any:
        """A load's constant power is a constant current at first, for a useful first iterate.

        A converter's is not: at its current limit, its slope may be all that fixes the voltage.
        """
        if iteration == 0:
            return self._quickest_jacobian(self.loads.conductance - self._source_slope(V))
        return self._quickest_jacobian(self.net_slope(V))

    def damp(self, V: Array, step: Array) -> Array:
        step = np.where(self.is_free, step, 0.0)
        if self.longest_step == np.inf:
            return step
        length = float(np.abs(step / self.loads.nominal).max())
        return step / max(1.0, length / self.longest_step)

    def has_converged(self, residual: Array, step: Array) -> bool:
        return bool((np.abs(step) <= TOLERANCE * self.loads.nominal).all())

    def _any_under_knee(self, V: Array) -> bool:
        sources = self.sources
        is_low = V + sources.offset <= self._knee
        return self.loads.any_under_knee(V) or bool(is_low[sources.power != 0].any())

    def _is_upper_solution(self, V: Array) -> bool:
        """Return whether more load lowers every voltage, and all constant power is drawn."""
        if self._any_under_knee(V):
            return False
        try:
            sag = _solver(self._quickest_jacobian(self.net_slope(V)))(1.0 * self.is_free)
        except _SINGULAR:
            return False
        return bool((sag[self.is_free] > 0).all())

    def solve(self, upper: bool = True, guess: Array | None = None) -> tuple[Array, bool]:
        """Return the voltages and True; or, if there is no solution, an estimate and False.

        Constant power gives an upper and a lower solution. From the sources' own voltages, a node
        that starts far under the converter which feeds it may end at the lower one. With `upper`,
        the search then starts again from the highest source, and comes down to the upper one.

        From a `guess`, there is one short search, and only an upper solution counts.
        """
        start = self.sources.voltage.copy()
        if not self.is_free.any():
            return start, True
        if guess is not None:
            V, converged = self.newton(np.where(self.is_free, guess, start), _WARM_ITERATIONS)
            return V, converged and self._is_upper_solution(V)
        V, converged = self.newton(start, _ITERATIONS)
        if not upper or (converged and self._is_upper_solution(V)):
            return V, converged
        start = np.where(self.is_free, start.max(), start)
        V, converged = self.newton(start, _ITERATIONS)
        has_generation = (self.loads.power < self.sources.power).any()
        if has_generation and (not converged or self._any_under_knee(V)):
            return replace(self, longest_step=_SHORT_STEP).newton(start, _ITERATIONS)
        return V, converged
