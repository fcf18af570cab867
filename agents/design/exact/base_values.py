"""Base values for a unit's signals, which make its design independent of the units of measure.

As in a per-unit system, each signal is counted in multiples of its base. The base of y is one. That
of an input is the amplitude that moves y by one at the bandwidth, and that of a state is how far
those inputs move it. For a DGU at w rad/s, well above its resonance, one volt goes with a current
of C w, a duty cycle of L C w^2 / V_in and an integrator of 1 / (w T).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agents.certificate.unit import UnitModel
from agents.design.exact.lifting import solve
from gridmodels.arrays import Array
from gridmodels.linear import StateSpace

_RAY = np.exp(0.35j * np.pi)  # off the imaginary axis, where a resonance would blow the bases up


@dataclass(frozen=True, eq=False)
class BaseValues:
    """The base of each state x, of each input u, and of the coupling input v."""

    x: Array
    u: Array
    v: float

    @classmethod
    def at(cls, unit: UnitModel, bandwidth: float) -> Self:
        """Return the bases at this bandwidth, in radians per sample."""
        identity = np.eye(len(unit.A))
        s = bandwidth * _RAY
        point = np.exp(s) if unit.T is None else s / unit.T
        resolvent = solve(point * identity - unit.A, identity)
        x_per_u, x_per_v = resolvent @ unit.B, resolvent @ unit.F
        u = _inverse_or_zero(np.linalg.norm(unit.C @ x_per_u, axis=0))
        v = float(_inverse_or_zero(np.linalg.norm(unit.C @ x_per_v)))
        x = np.linalg.norm(np.hstack([x_per_u * u, x_per_v * v]), axis=1)

        # A state that none of these inputs reaches gets its base from its own effect on y.
        effect_on_y = np.linalg.norm(unit.C @ resolvent, axis=0) * bandwidth / unit.period
        x = _where_zero(x, _inverse_or_zero(effect_on_y))
        # An input that does not reach y gets it from its effect on the states that have one.
        effect_on_x = np.linalg.norm(x_per_u / _where_zero(x, np.inf)[:, None], axis=0)
        u = _where_zero(_where_zero(u, _inverse_or_zero(effect_on_x)), 1.0)
        # That input then gives a base to the states that only it reaches.
        x = _where_zero(_where_zero(x, np.linalg.norm(x_per_u * u, axis=1)), 1.0)
        return cls(x, u, v or unit.din or 1.0)

    def of_memory(self, controller: StateSpace, delay: int, bandwidth: float) -> Array:
        """Return the base of each state of a controller: how far the bases of z move it.

        One that they do not reach gets its base from its effect on the command.
        """
        z = np.concatenate([self.x, np.tile(self.u, delay)])
        point = np.exp(bandwidth * _RAY) * np.eye(len(controller.A))
        reach = np.linalg.norm(solve(point - controller.A, controller.B * z), axis=1)
        effect = np.linalg.norm(controller.C / self.u[:, None], axis=0)
        return _where_zero(_where_zero(reach, _inverse_or_zero(effect)), 1.0)

    def normalise(self, unit: UnitModel) -> UnitModel:
        """Return the unit with its signals in multiples of these bases, and its time in samples."""
        rows = unit.period / self.x[:, None]
        return replace(
            unit,
            A=rows * unit.A * self.x,
            B=rows * unit.B * self.u,
            F=rows * unit.F * self.v,
            unfiltered_F=None if unit.unfiltered_F is None else rows * unit.unfiltered_F * self.v,
            C=unit.C * self.x,
            T=None if unit.T is None else 1.0,
            din=unit.din / self.v,
            G=unit.G / self.v,
            g=unit.g / self.v,
            e=unit.e / self.v,
        )


def _where_zero(values: Array, replacement: Array | float) -> Array:
    return np.where(values > 0, values, replacement)


def _inverse_or_zero(values: Array | np.floating) -> Array:
    return np.asarray(1 / np.where(values > 0, values, np.inf))
