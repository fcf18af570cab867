"""One unit's problem under the `exact` certificate, in multiples of its base values.

    find        K, c > din + G, and for each variant of the unit a P > 0 and a Gamma >= its floor
    subject to  P - Gamma - J' Q J - Acl' P inv(I - W P) Acl  >  0  for each variant

The variants are the nominal unit and then its corners. Throughout this package, K, P, Gamma and c
are normalised, except in a CertifiedGain or a BoxProof. A matrix in the user's coordinates is the
normalised one times `K_base` or `P_base`, entry by entry.

K is over what the controller reads, like `unit`. The variants, P and Gamma are in the coordinates
of agents/certificate/augmented.py.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from agents.certificate.augmented import AugmentedUnit, as_controller, line_filter_of
from agents.certificate.gain import CertifiedGain
from agents.certificate.unit import UnitModel, ranges_of
from agents.design.exact.base_values import BaseValues
from agents.design.exact.lifting import LiftedUnit, eigenvalues, lift
from agents.design.scaling import symmetric
from agents.margins.worst_case import LoadedUnit, Parasitics, against_neighbours, is_dgu
from gridmodels.arrays import Array
from protocol.messages import Briefing

# Base values that suit the wanted bandwidth can be far off for states that are much slower. So
# after a failure, the bandwidth is divided by the next of these.
SLOWER = (1.0, 30.0, 1000.0)
SMALL_CAPACITY = 1e-3  # a unit with weaker links than this, or none, is designed for this c
_DEFAULT_BANDWIDTH = 0.8  # radians per sample, with up to one sample of delay
_MOST_OVER_RESONANCE = 100.0  # a DGU's default bandwidth is at most this times its filter's
_STRICTLY = 1 + 1e-6  # makes a bound strict, so that the check passes it


def _bandwidth(briefing: Briefing, unit: UnitModel) -> float:
    """Return the briefing's bandwidth, or else the default, in radians per sample."""
    exact = briefing.exact
    assert exact is not None
    if exact.bandwidth is not None:
        return min(2 * math.pi * exact.bandwidth * exact.sample_time, math.pi)
    bandwidth = _DEFAULT_BANDWIDTH * min(1, 2 / (1 + unit.delay))
    if is_dgu(briefing):  # however fast the sampling, noise should not swamp the duty cycle
        resonance = float(np.abs(eigenvalues(unit.A)).max()) * exact.sample_time
        bandwidth = min(bandwidth, _MOST_OVER_RESONANCE * resonance)
    return bandwidth


class ExactProblem:
    """The normalised problem. Its bases suit the unit's bandwidth, divided by `slower`.

    It is for any state feedback, or else for the controller with the given K and `K_at_corners`,
    which are as in a CertifiedGain.
    """

    def __init__(
        self,
        briefing: Briefing,
        slower: float = 1.0,
        K: Array | None = None,
        K_at_corners: Array | None = None,
    ) -> None:
        nominal = UnitModel.of(briefing)
        self.models = AugmentedUnit.of(briefing, K, K_at_corners)  # in the user's coordinates
        self._given_K, self._K_at_corners = K, K_at_corners
        self.briefing = briefing
        self.period = nominal.period
        self.bandwidth = _bandwidth(briefing, nominal) / slower

        base = self.base = BaseValues.at(nominal, self.bandwidth)
        memory_base: Array = np.zeros(0)
        if K is not None:
            controller = as_controller(K, len(base.u))
            memory_base = base.of_memory(controller, nominal.delay, self.bandwidth)
        input_base = np.concatenate([base.x, np.tile(base.u, nominal.delay), memory_base])
        self._output_base = np.concatenate([base.u, memory_base])
        self.z_base = self.models.nominal.gain(input_base)
        if line_filter := line_filter_of(briefing):  # the current that charges C to y in theta
            f = len(self.models.nominal.A) - 1
            self.z_base[f] = base.x[0] / (nominal.F[0, 0] * line_filter.theta)
        self.energy_base = base.v * self.period  # what the bases of v and y supply in one sample
        self.K_base = self._output_base[:, None] / input_base
        self.P_base = self.energy_base / np.outer(self.z_base, self.z_base)

        self.unit = base.normalise(nominal)
        self.operating_points = [base.normalise(corner) for corner in ranges_of(briefing)]
        unit = self._normalise(self.models.nominal)
        self.corners = [self._normalise(corner) for corner in self.models.corners]
        self.ranges = [self._normalise(corner) for corner in self.models.ranges]
        self.variants = [unit, *(each for c in self.corners for each in c.with_each_gain())]
        self.size = unit.size  # of P
        self.is_filtered = line_filter is not None
        self.is_augmented = self.is_filtered or unit.memory > 0
        self.least_c = (unit.din + unit.G) * _STRICTLY or SMALL_CAPACITY**3
        self.floors = np.zeros((len(self.variants), unit.size, unit.size))
        eps0 = briefing.options.eps0 or 0.0  # it binds only the nominal unit
        self.floors[0] = eps0 * _STRICTLY * self.period * np.eye(unit.size) / self.P_base

    def _normalise(self, model: UnitModel) -> UnitModel:
        model = replace(self.base, x=self.z_base[: len(model.A)]).normalise(model)
        if model.own_gains is None:
            return model
        return replace(model, own_gains=model.own_gains * self.z_base / self._output_base[:, None])

    def gains(self, K: Array) -> Array:
        """Return K over the states of each variant, along a new axis before those of the matrix."""
        if self._K_at_corners is None:
            return self.variants[0].gain(K)[..., None, :, :]
        return np.array([variant.gain(K) for variant in self.variants])

    def users_gain(self, K: Array) -> Array:
        """Return K in the user's coordinates. A given controller's is returned with no rounding."""
        return K * self.K_base if self._given_K is None else self._given_K

    def storages(self, K: Array, capacities: Array, surplus: Array, index: float = 0.0) -> Array:
        """Return a P for each c and each variant, with which K dissipates floor + surplus.

        They dissipate that surplus twice, and the second part is the check's margin. `index` is a
        passivity index that is asked on top.
        """
        variants = [variant.with_extra_index(index) for variant in self.variants]
        return lift(variants, capacities).storage(self.gains(K), self.floors + 2 * surplus)

    def candidate(self, K: Array, c: float, storages: Array, Gammas: Array) -> CertifiedGain:
        """Return the gain in the user's coordinates, with the P and Gamma of each variant."""
        storages, Gammas = symmetric(storages * self.P_base), symmetric(Gammas * self.P_base)
        (P, Gamma), *corners = zip(storages, Gammas, strict=True)
        eps0 = self.briefing.options.eps0
        if eps0 is None:  # report a power of ten that Gamma is known to exceed
            size = np.sqrt(np.diag(Gamma))
            least = np.linalg.eigvalsh(Gamma / np.outer(size, size))[0] * size.min() ** 2
            eps0 = float(f"{10 ** np.floor(np.log10(least / self.period / 2)):.0e}")
        D = np.eye(len(self.unit.C)) / (2 * c * self.base.v)
        gain = CertifiedGain(self.users_gain(K), P, Gamma, D, eps0, corners=tuple(corners))
        return replace(gain, K_at_corners=self._K_at_corners)

    def time_constant(self, K: Array) -> float:
        """Return that of the slowest mode while the neighbours swing against it, in samples."""
        controller = as_controller(K, len(self.base.u))
        loop = against_neighbours(self.unit, Parasitics()).impedance(controller)
        return float(-1 / np.log(np.abs(eigenvalues(loop.A)).max()))

    @cached_property
    def _regulator(self) -> tuple[LiftedUnit, Array, Array]:
        """The unit with its neighbours' outputs at zero, and the briefing's weights Q and R."""
        unit, base, options = self.unit, self.base, self.briefing.options
        n, m = unit.B.shape
        N = unit.size
        R = np.array(options.R or np.eye(m)) * np.outer(base.u, base.u)
        Q = np.zeros((N, N))
        Q[:n, :n] = np.array(options.Q or np.eye(n)) * np.outer(base.x, base.x)
        Q[n:, n:] = 1e-9 * np.kron(np.eye(unit.delay), R)  # so that P is definite
        A, B, _, _ = LoadedUnit.of(unit, unit.din, Parasitics()).delayed_channel
        return LiftedUnit(A, B, W=np.zeros((N, N)), Q=np.zeros((N + m, N + m))), Q, R

    def lqr_gain(self, dearer: Array | float = 1.0) -> Array:
        """Return the regulator's optimal gain, or a stack of them for these factors on R."""
        with_no_opponent, Q, R = self._regulator
        return with_no_opponent.central_gain(Q, np.multiply.outer(dearer, R))

    def quadratic_cost(self, K: Array) -> Array:
        """Return each gain's cost in the regulator, summed over starts at the unit vectors of x."""
        with_no_opponent, Q, R = self._regulator
        P = with_no_opponent.storage(K, Q + K.mT @ R @ K)
        n = len(self.base.x)
        return np.asarray(P.diagonal(axis1=-2, axis2=-1)[..., :n] @ self.base.x**-2)


def slow_dissipation(P: Array, time_constant: float, fraction: float) -> Array:
    """Return a Gamma that asks for this fraction of a gain's own rate of decay.

    The gain has a storage near P, and its slowest mode has this time constant in samples.
    """
    return np.diag(np.diag(P)) * fraction / (1 + time_constant)
