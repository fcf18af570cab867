"""One sample of the current limiter: its memory, and its care with a voltage that may be wrong.

The limiter carries the voltage's trend forward, so it would answer one wrong sample as it does a
short circuit. A jump of V that the current does not bear out is therefore suspect. The duty cycle
must then also keep the limits if V has not jumped at all. The next sample settles the matter. If V
has come back, the limiter forgets the jump; otherwise it goes on with the voltages as measured.

These are plain functions of `Value`s, as in law.py, whose `unit` and `target` they take. `methods`
is the `model_error`, `forecast` and `active_bounds` of the limiter's class, since numba calls no
methods. limiter.py explains the other arguments.
"""

import math
from typing import Any

from agents.control.elementwise import Value, Values, clip, some, where
from agents.control.limiter import (
    GROSS,
    Triple,
    active_bounds,
    diode_error,
    duty_bound,
    forecast,
    implausible_jump,
    model_error,
    was_wrong,
)
from agents.control.source import upper_limit

LIMITER_MEMORY = (
    "last_V",
    "last_I",
    "last_source",
    "limiter_cut",  # what the limiter added to the last command
    "mean_error",  # the running mean of the duty cycle's error
    "trend",  # the model's last error of V, less any suspect jump
    "suspect_jump",  # the jump of the last V if it may be wrong, or else zero
    "mean_if_wrong",  # the running mean without that jump
)


def limits_in_force(unit: Any, target: Any, V: Value, current: Value) -> tuple[Value, Value]:
    """Return the least and the greatest current, the latter within the available power."""
    high = target.limits[1]
    if unit.tracks_power:
        high = upper_limit(unit, target.source[0], V, current, high, target.limits[2])
    return target.limits[0], high


def updated_mean(unit: Any, current: Value, error: Triple, limits: Values, limiter: Any) -> Value:
    """Return the running mean after a sample with this error."""
    residual = error[0] - unit.mean_error
    if unit.may_block:
        residual = residual - diode_error(limiter, current, residual, limits)
    return unit.mean_error + limiter.rate * residual


def review_last_sample(unit: Any, recent: Values, now: Values, limiter: Any) -> Value:
    """Return whether the last sample's suspect jump has proved wrong, and if so forget it."""
    error = model_error(limiter, now, (unit.last_V, unit.last_I), recent[0], unit.last_source)
    is_wrong = was_wrong(unit.suspect_jump, error[1] - unit.trend)
    unit.last_V = unit.last_V - where(is_wrong, unit.suspect_jump, 0.0)
    unit.mean_error = where(is_wrong, unit.mean_if_wrong, unit.mean_error)
    unit.suspect_jump = where(is_wrong, 0.0, unit.suspect_jump)
    return is_wrong


def bounded(
    limiter: Any, u: Value, ahead: Triple, limits: Values, under: Value, over: Value
) -> Value:
    """Return the duty cycle u within the lower bound if `under`, and the upper one if `over`."""
    if not some(under | over):
        return u
    low = where(under, duty_bound(limiter, ahead, limits[0]), -math.inf)
    high = where(over, duty_bound(limiter, ahead, limits[1]), math.inf)
    return clip(u, low, high)


def bounded_without_jump(
    unit: Any, recent: Values, target: Any, now: Values, u: Value, limiter: Any
) -> Value:
    """Return u within the bounds that hold if the suspect jump is wrong, and note that mean."""
    now = now[0] - unit.suspect_jump, now[1]
    before = unit.last_V, unit.last_I
    limits = limits_in_force(unit, target, now[0], now[1])
    error = model_error(limiter, now, before, recent[0], unit.last_source)
    unit.mean_if_wrong = updated_mean(unit, now[1], error, limits, limiter)
    ahead = forecast(limiter, now, before, recent, error, unit.mean_if_wrong, target.source[0])
    under, over = active_bounds(limiter, u, ahead, unit.limiter_cut, limits)
    is_suspect, much = unit.suspect_jump != 0, abs(unit.suspect_jump) > GROSS * limiter.trust
    return bounded(
        limiter, u, ahead, limits, much | (is_suspect & under), much | (is_suspect & over)
    )


def limit_current(
    unit: Any, recent: Any, target: Any, now: Values, u: Value, limiter: Any, methods: Any
) -> Value:
    """Return the duty cycle u as the current limit leaves it. Duty limits have the last word."""
    V, current = now
    before, source = (unit.last_V, unit.last_I), target.source[0]
    limits = limits_in_force(unit, target, V, current)
    error = methods[0](limiter, now, before, recent[0], unit.last_source)
    mean = updated_mean(unit, current, error, limits, limiter)
    ahead = methods[1](limiter, now, before, recent, error, mean, source)
    under, over = methods[2](limiter, u, ahead, unit.limiter_cut, limits)
    allowed = bounded(limiter, u, ahead, limits, under, over)

    jump, real_jump = error[1] - unit.trend, unit.suspect_jump
    unit.suspect_jump, unit.trend = unit.zero, error[1]
    if some(abs(jump) > limiter.trust):
        unit.suspect_jump = implausible_jump(limiter, jump, error[0] - unit.mean_error, real_jump)
        unit.trend = error[1] - unit.suspect_jump
        allowed = bounded_without_jump(unit, recent, target, now, allowed, limiter)

    unit.last_V, unit.last_I, unit.mean_error = V, current, mean
    if unit.measures_source:
        unit.last_source = source + 0.0  # the sum copies an array, which is kept
    unit.limiter_cut = allowed - u
    u = clip(allowed, unit.low, unit.high)
    for k in range(len(recent) - 1):
        recent[k] = recent[k + 1]
    recent[len(recent) - 1] = u
    return u
