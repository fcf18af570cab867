"""A unit in the coordinates of its certificate, which may have more states than its sensors give.

- If the lines' L/R is bounded, the port's current is filtered, and the filter's state ends x.
- A controller with states k is the static gain K = [D C; B A], from [z; k] to [u; k+]. Its states
  follow z. If it does not read the unit's integrator, that is left out of x.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from agents.certificate.unit import UnitModel, corners_of, ranges_of
from gridmodels.arrays import Array
from gridmodels.line_filter import LineFilter
from gridmodels.linear import StateSpace
from protocol.messages import Briefing


def as_gain(controller: StateSpace) -> Array:
    """Return the static gain [D C; B A] that stands for a discrete controller."""
    return np.block([[controller.D, controller.C], [controller.B, controller.A]])


def as_controller(K: Array, inputs: int) -> StateSpace:
    """Undo `as_gain`, for a unit with this number of inputs."""
    read = K.shape[1] - (len(K) - inputs)
    return StateSpace(K[inputs:, read:], K[inputs:, :read], K[:inputs, read:], K[:inputs, :read])


def line_filter_of(briefing: Briefing) -> LineFilter | None:
    """Return the filter of the unit's grid, or None if its lines may have any inductance."""
    exact = briefing.exact
    return LineFilter.of(exact.line_time_constant, exact.sample_time) if exact else None


def without_line_filter(briefing: Briefing) -> Briefing:
    """Return the briefing that the unit would have for lines of any inductance."""
    assert briefing.exact is not None
    unset = {"line_time_constant": None, "power_conductance": None}
    return briefing.model_copy(update={"exact": briefing.exact.model_copy(update=unset)})


def fits(briefing: Briefing, K: Array, K_at_corners: Array | None = None) -> bool:
    """Return whether these gains, as in a CertifiedGain, have shapes that suit the unit."""
    assert briefing.exact is not None
    n, m, _ = briefing.model.shape
    memory = len(K) - m
    if memory < 0 or K.shape != (m + memory, n + briefing.delay * m + memory):
        return False
    if K_at_corners is None:
        return True
    corners = len(briefing.exact.corners or []) or 1  # a tolerance alone has corners too
    return K_at_corners.size > 0 and K_at_corners.shape[1:] == (corners, *K.shape)


class AugmentedUnit(NamedTuple):
    """All the models of one unit that its certificate is about."""

    nominal: UnitModel
    corners: list[UnitModel]  # of its ranges and its tolerance together
    ranges: list[UnitModel]

    @classmethod
    def of(
        cls, briefing: Briefing, K: Array | None = None, K_at_corners: Array | None = None
    ) -> Self:
        """Return the models for a controller, which is by default any state feedback.

        K and `K_at_corners` are as in a CertifiedGain, and must have passed `fits`.
        """
        assert briefing.exact is not None
        line_filter = line_filter_of(briefing)
        power_conductance = briefing.exact.power_conductance or 0.0
        nominal = UnitModel.of(briefing)
        memory = 0 if K is None else len(K) - nominal.B.shape[1]
        s = nominal.integrator
        gains = [gain for gain in (K, K_at_corners) if gain is not None]
        ignores_integrator = memory and s is not None and not any(G[..., s].any() for G in gains)

        def augmented(unit: UnitModel, corner: int | None = None) -> UnitModel:
            unit = replace(unit, memory=memory)
            if ignores_integrator:
                unit = _without_integrator(unit)
            if line_filter:
                unit = _with_line_filter(unit, line_filter, power_conductance)
            if corner is None or K_at_corners is None:
                return unit
            # The ranges change fastest along the corners of a tolerance.
            own = K_at_corners[:, corner % K_at_corners.shape[1]]
            return replace(unit, own_gains=unit.gain(own))

        return cls(
            augmented(nominal),
            [augmented(unit, k) for k, unit in enumerate(corners_of(briefing))],
            [augmented(unit, k) for k, unit in enumerate(ranges_of(briefing))],
        )

    def with_extra_index(self, index: float) -> "AugmentedUnit":
        """Return the models with that much more output passivity index asked of each."""
        return AugmentedUnit(
            self.nominal.with_extra_index(index),
            [unit.with_extra_index(index) for unit in self.corners],
            [unit.with_extra_index(index) for unit in self.ranges],
        )


def _without_integrator(unit: UnitModel) -> UnitModel:
    """Leave out the state that acts on nothing but a controller which reads it."""
    assert unit.integrator is not None
    kept = np.arange(len(unit.A)) != unit.integrator
    return replace(
        unit,
        A=unit.A[np.ix_(kept, kept)],
        B=unit.B[kept],
        F=unit.F[kept],
        C=unit.C[:, kept],
        integrator=None,
        readout=np.delete(unit.gain(np.eye(unit.size)), unit.integrator, axis=1),
    )


def _with_line_filter(unit: UnitModel, M: LineFilter, power_conductance: float) -> UnitModel:
    """Return the DGU whose coupling input is the filtered current M v, where

        tau df/dt = M v - f,    v = ratio M v + (1 - ratio) f.

    The slope of constant power varies in time, so it cannot pass through the filter as a resistor
    does. It stays inside the unit. Its part `power_conductance` of G goes into A, and the sector
    widens by as much.
    """
    n = len(unit.A)
    A = unit.A - power_conductance * unit.F @ unit.C
    return replace(
        unit,
        A=np.block([[A, (1 - M.ratio) * unit.F], [np.zeros((1, n)), -1 / M.tau]]),
        B=np.pad(unit.B, ((0, 1), (0, 0))),
        F=np.vstack([M.ratio * unit.F, [[1 / M.tau]]]),
        C=np.pad(unit.C, ((0, 0), (0, 1))),
        G=max(unit.G - power_conductance, 0.0),
        g=unit.g + power_conductance,
        unfiltered_F=np.pad(unit.F, ((0, 1), (0, 0))),
        power_weight=M.middle_gain,
        readout=np.insert(unit.gain(np.eye(unit.gain_shape[1])), n, 0.0, axis=1),
    )
