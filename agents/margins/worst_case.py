"""A unit's own margins: those under its two worst-case loads, with its parasitics.

Lines without dynamics load a unit by between nothing, when all units move together, and twice its
degree, when its neighbours swing against it. These two ends need only the unit's own data.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from agents.certificate.unit import UnitModel, ranges_of
from agents.controller import model_for
from agents.margins.goals import Goals, sensor_noise
from agents.margins.loop import Loop, Margins, worst_margins
from gridmodels.arrays import Array
from gridmodels.linear import (
    StateSpace,
    closed_loop,
    for_delay,
    sample_with_mean_output,
    with_input_delay,
)
from protocol.messages import NO_LIMIT, Briefing

_VOLTAGE, _CURRENT, _INTEGRATOR = range(3)  # the states of a DGU


class Parasitics(NamedTuple):
    """A DGU's non-idealities, each as a time in samples."""

    esr: float = 0.0  # the capacitor's series resistance times its capacitance
    sensor_lag: float = 0.0  # the time constant of the current sensor
    extra_delay: float = 0.0  # under one sample, on top of the input delay

    @classmethod
    def of(cls, briefing: Briefing) -> Self:
        """Return those that the briefing declares in its part `exact`."""
        exact = briefing.exact
        assert exact is not None
        esr = 0.0
        if exact.esr and exact.continuous:
            esr = exact.esr / exact.continuous.F[_VOLTAGE][0]  # this entry of F is 1 / C
        seconds = esr, exact.sensor_lag or 0.0, exact.extra_delay or 0.0
        return cls(*(time / exact.sample_time for time in seconds))


def _with_load(unit: UnitModel, load: float, parasitics: Parasitics) -> StateSpace:
    """Return the unit with its load, ESR and sensor lag, from [v; u] to [y; the measured x].

    A sensor that lags adds a last state. Each signal below is a matrix that gives it from the
    states and inputs, so the equations read as they would for the signals themselves.
    """
    n, m = unit.B.shape
    p = len(unit.C)
    lagging = int(parasitics.sensor_lag > 0)
    states = n + lagging
    x, sensor, v, u = np.split(np.eye(states + p + m), [n, states, states + p])
    A = unit.A - load * unit.F @ unit.C
    driven = unit.B @ u + unit.F @ v
    if parasitics.esr:  # V = the capacitor's voltage + tau times its rate; solve this for V
        tau = parasitics.esr * unit.period
        rate_without_V = A[_VOLTAGE, _CURRENT:] @ x[_CURRENT:] + driven[_VOLTAGE]
        x[_VOLTAGE] = (x[_VOLTAGE] + tau * rate_without_V) / (1 - tau * A[_VOLTAGE, _VOLTAGE])
    rates = A @ x + driven
    measured = x.copy()
    if lagging:
        measured[_CURRENT] = sensor
        error = measured[_CURRENT] - x[_CURRENT]
        rates[_INTEGRATOR] += A[_INTEGRATOR, _CURRENT] * error  # its droop term is measured too
        rates = np.vstack([rates, -error / (parasitics.sensor_lag * unit.period)])
    outputs = np.vstack([unit.C @ x, measured])
    return _system(rates, outputs)


def _sampled(system: StateSpace, unit: UnitModel, extra_delay: float) -> StateSpace:
    """Sample the system of `_with_load`: y as its mean over a sample, and x at the sample's start.

    The previous input is a further state if it still acts after the sampling instant, or if it
    shows in the measurement through an ESR.
    """
    m, p = unit.B.shape[1], len(unit.C)
    n = len(system.A)
    remembered = m if extra_delay or system.D[p:, p:].any() else 0
    states = n + remembered
    x, previous, v, u = np.split(np.eye(states + p + m), [n, states, states + p])
    old_inputs = np.vstack([v, previous if remembered else u])
    measured = system.C[p:] @ x + system.D[p:] @ old_inputs
    to_y = system._replace(C=system.C[:p], D=system.D[:p])
    mean_y = np.zeros(v.shape)
    for fraction, inputs in ((extra_delay, old_inputs), (1 - extra_delay, np.vstack([v, u]))):
        if fraction:
            A, B, C, D = sample_with_mean_output(to_y, fraction * unit.period)
            mean_y += fraction * (C @ x + D @ inputs)
            x = A @ x + B @ inputs
    return _system(np.vstack([x, u[:remembered]]), np.vstack([mean_y, measured]))


def _system(AB: Array, CD: Array) -> StateSpace:
    n = len(AB)
    return StateSpace(AB[:, :n], AB[:, n:], CD[:, :n], CD[:, n:])


@dataclass(frozen=True, eq=False)
class LoadedUnit:
    """A unit with a conductance at its port, sampled with its inputs held.

    `plant` goes from [v; the applied input] to [the mean of y over a sample; the measured x], and
    leaves out the unit's input delay. A `controller` is a linear model, as in gridmodels.linear.
    """

    plant: StateSpace
    unit: UnitModel

    @classmethod
    def of(cls, unit: UnitModel, load: float, parasitics: Parasitics) -> Self:
        """Return the unit with a load that adds -load y to v."""
        system = _with_load(unit, load, parasitics)
        if unit.T is None:
            return cls(system, unit)
        return cls(_sampled(system, unit, parasitics.extra_delay), unit)

    @cached_property
    def control_channel(self) -> StateSpace:
        """The part of the plant from the applied input to the measured x."""
        A, B, C, D = self.plant
        p = len(self.unit.C)
        return StateSpace(A, B[:, p:], C[p:], D[p:, p:])

    @cached_property
    def delayed_channel(self) -> StateSpace:
        """The plant from the command to the controller's input z, with the input delay."""
        return with_input_delay(self.control_channel, self.unit.delay)

    def closed(self, K: Array) -> Array:
        """Return the closed loop's A under u = K z, for one gain or for a stack of them."""
        A, B, C, _ = self.delayed_channel
        return A + B @ (K @ C)

    def frequency_response(self, angles: Array) -> Any:
        """Return that of `control_channel`, indexed by angle, measured state and input."""
        A, B, C, _ = self.control_channel
        return C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B)

    def loop(self, controller: StateSpace, noise: Array) -> Loop:
        """Return the closed loop, broken at the actuators. `noise` is as `noise_of` gives it."""
        controller = model_for(controller, self.unit.A, self.unit.B, self.unit.F)
        A, B, C, _ = self._as_used_by(controller).control_channel
        return Loop.of(A, B, C, noise, self.unit.delay, controller)

    def impedance(self, controller: StateSpace) -> StateSpace:
        """Return the closed loop from a held v to the mean of y over each sample."""
        controller = model_for(controller, self.unit.A, self.unit.B, self.unit.F)
        n, m = self.unit.B.shape
        p, delay = len(self.unit.C), self.unit.delay
        delayed = with_input_delay(self._as_used_by(controller).plant, delay, commands=m)
        A, B, C, D = closed_loop(delayed, for_delay(controller, n, delay))
        return StateSpace(A, B[:, :p], C[:p], D[:p, :p])

    def spectral_radius(self, controller: StateSpace) -> float:
        """Return the largest magnitude of the closed loop's poles."""
        return float(np.abs(np.linalg.eigvals(self.impedance(controller).A)).max())

    def _as_used_by(self, controller: StateSpace) -> "LoadedUnit":
        """Leave out the unit's integrator if the controller has states, and does not read it.

        Such a controller integrates by itself, so that pole at one is no part of its loop.
        """
        s = self.unit.integrator
        if s is None or not len(controller.A):
            return self
        if controller.B[:, s].any() or controller.D[:, s].any():
            return self
        A, B, C, D = self.plant
        kept = np.arange(len(A)) != s
        return LoadedUnit(StateSpace(A[np.ix_(kept, kept)], B[kept], C[:, kept], D), self.unit)


def against_neighbours(unit: UnitModel, parasitics: Parasitics) -> LoadedUnit:
    """Return the unit under its heaviest load: its resistor, and neighbours in antiphase."""
    return LoadedUnit.of(unit, 2 * unit.din + unit.G, parasitics)


def worst_case_loads(unit: UnitModel, parasitics: Parasitics) -> list[LoadedUnit]:
    """Return the unit against its neighbours, and then alone with its largest constant power."""
    return [against_neighbours(unit, parasitics), LoadedUnit.of(unit, -unit.g, parasitics)]


def slowest_time_constant(briefing: Briefing, K: Array) -> float:
    """Return that of state feedback in s, under the worst-case loads and over the ranges."""
    assert briefing.exact is not None
    radius = max(
        loaded.spectral_radius(StateSpace.static(K))
        for unit in ranges_of(briefing) or [UnitModel.of(briefing)]
        for loaded in worst_case_loads(unit, Parasitics.of(briefing))
    )
    return -briefing.exact.sample_time / math.log(radius) if radius < 1 else math.inf


def is_dgu(briefing: Briefing) -> bool:
    """Return whether the unit is a converter, with the states [V, I, the integrator]."""
    return briefing.model.integrator is not None and briefing.model.shape == (3, 1, 1)


def noise_of(briefing: Briefing) -> Array:
    """Return the sensors' rms noise, with a row for each state and a column for each source.

    Only a DGU's sensors are known, so a subsystem has no columns.
    """
    if not is_dgu(briefing):
        return np.zeros((len(briefing.model.A), 0))
    limits = briefing.limits
    current_limit = limits.current.limit if limits and limits.current else None
    if current_limit and current_limit >= NO_LIMIT:  # only its power or its battery limits it
        current_limit = None
    return np.diag(sensor_noise(briefing.target.reference[_VOLTAGE], current_limit))


def goals_of(briefing: Briefing) -> Goals:
    """Return the goals that the briefing sets in its part `exact`."""
    assert briefing.exact is not None
    return Goals.of(briefing.exact.phase_margin, briefing.exact.duty_noise)


@np.errstate(all="ignore")
def own_margins(briefing: Briefing, controller: StateSpace) -> Margins:
    """Return the worst margins under the worst-case loads, over all corners of the unit's ranges.

    `controller` is a linear model, such as StateSpace.static(K). The briefing needs its part
    `exact`.
    """
    noise, parasitics = noise_of(briefing), Parasitics.of(briefing)
    inputs = range(len(controller.D))
    cases = [
        loaded.loop(controller, noise).margins(inputs)
        for unit in ranges_of(briefing) or [UnitModel.of(briefing)]
        for loaded in worst_case_loads(unit, parasitics)
    ]
    return worst_margins(cases)
