"""The current limiter: it cuts a duty cycle that would take the inductor's current past its limit.

It predicts the current through the duty cycles that are still delayed. While the new one keeps that
within the limit, it does nothing. Otherwise it takes over: each duty cycle may then close only a
share of the gap to the limit, until the controller asks for less than that by itself.

The arithmetic is in plain functions of `Value`s, so that numba can compile it. They are also the
methods of a Limiter. Their arguments are:

    now, before   (V, I) of this sample, and of the previous one
    recent        the duty cycle that was applied between those two, and then the delayed ones
    error         (of the duty cycle, of V, of I): what the model missed in the last sample
    mean          the running mean of the duty cycle's error
    source        the measured source voltage in the samples concerned, if the limiter reads it
    limits        (low, high): the least and the greatest current
    ahead         (I, idle, slope): I when the new duty cycle u takes effect. One sample later, the
                  current is idle + slope u.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from agents.control.elementwise import Value, Values, clip, where
from gridmodels.linear import StateSpace
from protocol.messages import NO_LIMIT

Triple = tuple[Value, Value, Value]

# The least slope that is assumed, as a share of the usual one. With a de-energised bus or
# source, the duty cycle may have no effect on I.
LEAST_SLOPE = 0.05
# A suspect jump of so many times a limiter's `trust` puts both its bounds in force. The answer to
# it may cross the whole range in one sample, and would then overshoot by the error of the model.
GROSS = 10.0
# After a suspect jump that was real, one of so many times its size is trusted too. Otherwise
# each sample of a transient could be suspect, and keep the limiter on an old trend.
AFTERMATH = 4.0


def advance(model: Any, V: Value, current: Value, u: Value, source: Value) -> tuple[Value, Value]:
    """Return V and I after one sample with the duty cycle u, but for a constant."""
    effective = u
    if model.reads_source:
        effective = u + (model.s0 + model.su * u) * (source - model.source)
    next_V = model.vv * V + model.vi * current + model.vu * effective
    next_I = model.iv * V + model.ii * current + model.iu * effective
    if model.is_bilinear:
        volts = (u - model.duty) * (V - model.level)
        amperes = (u - model.duty) * current
        next_V = next_V + (model.vx * volts + model.vy * amperes)
        next_I = next_I + (model.ix * volts + model.iy * amperes)
    return next_V, next_I


def model_error(limiter: Any, now: Values, before: Values, applied: Value, source: Value) -> Triple:
    """Return the `error` of the last sample, in which the duty cycle `applied` acted."""
    V, current = advance(limiter, before[0], before[1], applied, source)
    V_error = now[0] - V
    I_error = now[1] - current
    return limiter.ev * V_error + limiter.ei * I_error, V_error, I_error


def forecast(
    limiter: Any,
    now: Values,
    before: Values,
    recent: Values,
    error: Triple,
    mean: Value,
    source: Value,
) -> Triple:
    """Return `ahead`. The last error is taken to stay, with its duty cycle's part at the mean."""
    duty_error, V_error, I_error = error
    V_offset = V_error + limiter.vu * (mean - duty_error)
    I_offset = I_error + limiter.iu * (mean - duty_error)
    V, current = now[0], now[1]
    for k in range(1, len(recent)):
        V, current = advance(limiter, V, current, recent[k], source)
        V, current = V + V_offset, current + I_offset
    idle = limiter.iv * V + limiter.ii * current + I_offset
    slope = limiter.iu
    if limiter.is_bilinear:
        extra_slope = limiter.ix * (V - limiter.level) + limiter.iy * current
        idle = idle - limiter.duty * extra_slope
        slope = slope + extra_slope
    if limiter.reads_source:
        by_source = limiter.iu * (source - limiter.source)
        idle = idle + limiter.s0 * by_source
        slope = slope + limiter.su * by_source
    if limiter.is_bilinear or limiter.reads_source:
        least = LEAST_SLOPE * limiter.iu
        slope = slope + (least - slope) * (slope.real < least)  # max(), also for a complex step
    return current, idle, slope


def diode_error(limiter: Any, current: Value, residual: Value, limits: Values) -> Value:
    """Return the part of `residual`, the duty cycle's error less its mean, that a diode explains.

    At a limit of zero, a diode may have stopped a current that the model expected. That says
    nothing of the model, and in the running mean it would wind up.
    """
    measured = limiter.ei * current  # these currents are scaled as errors of the duty cycle
    expected = measured - residual
    least = where(limits[1] == 0, clip(expected, -math.inf, 0.0), expected)
    most = where(limits[0] == 0, clip(expected, 0.0, math.inf), expected)
    return clip(measured, least, most) - expected


def implausible_jump(limiter: Any, jump: Value, residual: Value, real_jump: Value) -> Value:
    """Return the `jump` of V from its trend if the sample may be wrong, and otherwise zero.

    A voltage that has really moved has also moved the current. If it has not, then `residual`, the
    duty cycle's error less its mean, is what the jump alone makes of it. `real_jump` is one that
    was suspect in the last sample and has stayed.
    """
    if_wrong = limiter.ev * jump
    is_large = abs(jump) > limiter.trust + AFTERMATH * abs(real_jump)
    return where(is_large & (2 * abs(residual - if_wrong) < abs(if_wrong)), jump, 0.0)


def was_wrong(suspect_jump: Value, jump: Value) -> Value:
    """Return whether this `jump` of V takes back most of the suspect one of the last sample."""
    return 2 * jump * suspect_jump < -suspect_jump * suspect_jump


def active_bounds(
    limiter: Any, u: Value, ahead: Triple, last_cut: Value, limits: Values
) -> tuple[Value, Value]:
    """Return whether the lower bound and the upper bound on the duty cycle u are in force.

    `last_cut` is what the limiter added to the previous duty cycle. A bound that acted then stays.
    """
    current, idle, slope = ahead
    reached = current + (idle + slope * u - current) / limiter.reach
    return (reached < limits[0]) | (last_cut > 0), (reached > limits[1]) | (last_cut < 0)


def duty_bound(limiter: Any, ahead: Triple, goal: Value) -> Value:
    """Return the duty cycle that closes the limiter's share of the gap to the current `goal`."""
    current, idle, slope = ahead
    return (current + limiter.pace * (goal - current) - idle) / slope


@dataclass(frozen=True)
class Limiter:
    """The parameters of a current limiter. Their names are the keys in controller.json.

    Its model of the converter over one sample, with the duty cycle u, is

        [V]+   [vv vi] [V]   [vu]     [vx vy] [V - level]
        [I]  = [iv ii] [I] + [iu] u + [ix iy] [I        ] (u - duty) + the last sample's error

    Only a bilinear converter has the third term. The error has two parts. The current that flows
    into the bus is taken to stay as it was. The error of the duty cycle, from wrong data or dead
    time, is a running mean. If the source is measured, u in the second term is
    u + (s0 + su u) (V_in - source). The defaults limit nothing.
    """

    limit: Value = math.inf  # A, either way; a unit's target may narrow it
    delay: Value = 0  # in samples
    pace: Value = 1.0  # the share of the gap that a sample may close, once the limiter acts
    reach: Value = 1.0  # the share at which it starts to act; under one, to allow for lags
    rate: Value = 0.0  # of the running mean
    vv: Value = 0.0
    vi: Value = 0.0
    vu: Value = 0.0
    iv: Value = 0.0
    ii: Value = 0.0
    iu: Value = 1.0
    ev: Value = 0.0  # the error of the duty cycle, for each volt of error
    ei: Value = 0.0  # and for each ampere
    vx: Value = 0.0
    vy: Value = 0.0
    ix: Value = 0.0
    iy: Value = 0.0
    level: Value = 0.0  # the voltage at which a bilinear converter is linearised; otherwise zero
    duty: Value = 0.0  # the duty cycle there
    source: Value = 0.0  # the source voltage of the model, if the real one is measured; or zero
    s0: Value = 0.0
    su: Value = 0.0
    trust: Value = NO_LIMIT  # V: a jump of the voltage up to this size is never suspect

    model_error = model_error
    forecast = forecast
    active_bounds = active_bounds
    duty_bound = duty_bound

    def __post_init__(self) -> None:
        # They are read in every sample, so they are no properties; and not saved, so no fields.
        vars(self)["is_bilinear"] = bool(np.any(self.level))
        vars(self)["reads_source"] = bool(np.any(self.source))

    def parameters(self) -> list[Value]:
        """Return its fields, in their order. Unlike `astuple`, this copies no array."""
        return [getattr(self, field.name) for field in fields(self)]

    def initial_mean(self, now: Values, applied: Value, source: Value) -> Value:
        """Return the running mean at a take-over, where the converter is taken to be settled."""
        return self.model_error(now, now, applied, source)[0]

    def linearise(
        self,
        V: float = 0.0,
        current: float = 0.0,
        duty: float = 0.0,
        source: float | None = None,
        limit_slopes: tuple[float, float] = (0.0, 0.0),
    ) -> StateSpace:
        """Return its law at either limit, from the measured [V, I] to the duty cycle.

        The states are `before`, `mean` and `recent`. The equilibrium V, I and d matters only for
        a bilinear converter, and the `source` voltage only if it is measured. `limit_slopes` are
        the limit's derivatives by V and I, which an available power gives it. If the limiter's
        parameters are columns, the matrices are stacks.
        """
        V_in = self.source if source is None else source
        mean = self.initial_mean((V, current), duty, V_in)
        states = [V, current, mean, *[duty] * (self.delay + 1)]
        n = len(states)
        # A complex step in each state and input gives exact derivatives.
        moved = list(map(np.add, [*states, V, current], 1e-100j * np.eye(n + 2)))
        before, mean, recent, now = moved[:2], moved[2], moved[3:n], moved[n:]
        error = self.model_error(now, before, recent[0], V_in)
        mean = mean + self.rate * (error[0] - mean)
        ahead = self.forecast(now, before, recent, error, mean, V_in)
        goal = current + limit_slopes[0] * (now[0] - V) + limit_slopes[1] * (now[1] - current)
        command = self.duty_bound(ahead, goal)
        next_states = np.broadcast_arrays(*now, mean, *recent[1:], command)
        AB = np.stack(next_states, axis=-2).imag * 1e100
        A, B = AB[..., :n], AB[..., n:]
        return StateSpace(A, B, A[..., -1:, :], B[..., -1:, :])
