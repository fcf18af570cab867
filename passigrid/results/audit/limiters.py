"""Finds the steps of a recorded run in which a current limiter acted.

A limiter does not depend on the controller, so its bounds follow from what its agent measured and
answered. They are worked out for many steps and units at once: the last two axes of each array here
are the step and the unit. agents/control/limiting.py has the same limiter, sample by sample.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from agents.control.limiter import Limiter, Triple, diode_error, implausible_jump, was_wrong
from agents.control.source import ConverterTerms, upper_limit
from gridmodels.arrays import Array, Mask
from passigrid.results.record import Record
from protocol.messages import NO_LIMIT
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.models import converter
from scenarios.kinds import CURRENTS, VOLTAGES

_AT_BOUND = 1e-9  # of the duty cycle
_FORGOTTEN = 30  # time constants, after which a running mean holds nothing of its start
_MOST_PASSES = 20  # each settles at least one more of the doubts that follow one another


class _Inputs(NamedTuple):
    """What the limiters were given."""

    now: Array  # V and I
    before: Array
    recent: Array
    is_new: Mask  # whether an agent took over in that step
    source: Array
    converters: ConverterTerms
    settings: CurrentLimits  # which may be infinite

    def limits(self, suspect_jump: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the least and the greatest current, if V has not jumped by `suspect_jump`."""
        low, high, power = (np.clip(values, -NO_LIMIT, NO_LIMIT) for values in self.settings)
        if (power < NO_LIMIT).any():
            V, current = self.now
            high = upper_limit(self.converters, self.source, V - suspect_jump, current, high, power)
        return low, high


def acted(record: Record, limiters: Mapping[int, Limiter], first: int, count: int) -> Mask:
    """Return whether a limiter or a diode held the current, by step from `first` and unit."""
    at_bound = np.zeros((count, len(record.ids)), dtype=bool)
    for limiter_class in {type(limiter) for limiter in limiters.values()}:
        units = [i for i, limiter in limiters.items() if type(limiter) is limiter_class]
        stacked = limiter_class(*np.array([limiters[i].parameters() for i in units]).T)
        at_bound[:, units] = _acted(record, stacked, units, first, count)
    return at_bound


def _recurrence(a: Array, b: Array) -> Array:
    """Return y[k] = a[k] y[k - 1] + b[k] in each column, where a[0] = 0, by one banded solve."""
    below = np.roll(-a.ravel("F"), -1)
    y, _ = dtbtrs(np.array([below, below]), b.reshape(-1, 1, order="F"), uplo="L", diag="U")
    return np.reshape(y, b.shape, order="F")


def _voltages_and_currents(x: Array, units: list[int]) -> Array:
    return np.array([x[:, VOLTAGES], x[:, CURRENTS]])[..., units]


def _previous(values: Array, is_new: Mask, initial: Array | float) -> Array:
    """Return the values of the step before, or `initial` where an agent takes over."""
    return np.where(is_new, initial, np.roll(values, 1, axis=0))


def _inputs(
    record: Record, rows: Mapping[str, Array], limiter: Limiter, units: list[int], start: int
) -> _Inputs:
    steps = len(rows["x"])
    sensed = record.sensed(rows)
    noiseless = _voltages_and_currents(sensed, units)
    now = _voltages_and_currents(sensed + rows.get("noise", 0.0), units)
    before = np.concatenate([noiseless[:, :1], now[:, :-1]], axis=1)
    remembered = int(limiter.delay[0]) + 1
    recent = np.array(record.answers(start, steps, remembered))[..., units]

    # A new agent starts from the state and the duty cycle of its take-over.
    is_new = np.zeros((steps, len(units)), dtype=bool)
    is_new[0] = True
    columns = {record.ids[i]: column for column, i in enumerate(units)}
    for step, unit in record.history.agent_starts():
        row, column = step - start, columns.get(unit)
        if column is None or not 0 <= row < steps:
            continue
        is_new[row, column] = True
        before[:, row, column] = noiseless[:, row, column]
        for age in range(min(remembered, steps - row)):
            recent[: remembered - age, row + age, column] = rows["u"][row, units[column]]

    timeline, dgus = record.timeline, record.scenario.dgu
    source = timeline.values("source", start, steps)[:, units]
    converters = ConverterTerms(*np.array([ConverterTerms.of(converter(dgus[i])) for i in units]).T)
    can_move = (timeline.tells_range | timeline.tells_power)[units].any()
    settings = timeline.limits(np.arange(start, start + (steps if can_move else 1)))
    settings = CurrentLimits._make(values[:, units] for values in settings)
    return _Inputs(now, before, recent, is_new, source, converters, settings)


def _observed(limiter: Limiter, inputs: _Inputs) -> tuple[Triple, Array, Array]:
    """Return the model's error, its running mean, and the suspect jump of V.

    The mean is linear in the errors but for what a diode explains, and for the jumps that prove
    wrong. Each pass takes those from the one before. Most runs have neither, and need one pass.
    """
    now, before, recent, is_new, source, _, _ = inputs
    limits = inputs.limits()
    last_source = _previous(source, is_new, source)
    measured = limiter.model_error(list(now), list(before), recent[0], last_source)
    settled = limiter.model_error(list(before), list(before), recent[0], source)
    first_mean = limiter.initial_mean(list(before), recent[0], source)
    retained = 1 - limiter.rate
    may_block = (limits[0] == 0).any() or (limits[1] == 0).any()

    error = measured
    # `wrong` is the jump of the step before.
    suspect_jump = wrong = by_diode = np.zeros(is_new.shape)
    for _ in range(_MOST_PASSES):
        forgotten = limiter.rate * limiter.ev * wrong
        carried = retained * (is_new * first_mean - forgotten)
        mean = _recurrence(retained * ~is_new, limiter.rate * (error[0] - by_diode) + carried)
        residual = error[0] - (_previous(mean, is_new, first_mean) - forgotten)
        trend = _previous(error[1] - suspect_jump, is_new, settled[1])
        assumed = suspect_jump, by_diode
        real_jump = _previous(suspect_jump, is_new, 0.0) - wrong
        suspect_jump = implausible_jump(limiter, error[1] - trend, residual, real_jump)
        if may_block:
            by_diode = diode_error(limiter, now[1], residual, limits)
        if np.abs(np.subtract((suspect_jump, by_diode), assumed)).max() < _AT_BOUND / _FORGOTTEN:
            break
        last_suspect = _previous(suspect_jump, is_new, 0.0)
        trend = _previous(error[1] - suspect_jump, is_new, settled[1])
        wrong = last_suspect * was_wrong(last_suspect, measured[1] - trend)
        error = limiter.model_error(
            list(now), [before[0] - wrong, before[1]], recent[0], last_source
        )
    return error, mean, suspect_jump


def _is_at_bound(
    limiter: Limiter, commands: Array, ahead: Triple, limits: tuple[Array, Array]
) -> Mask:
    to_lower, to_upper = (limiter.duty_bound(ahead, limit) - commands for limit in limits)
    at_bound = np.minimum(abs(to_lower), abs(to_upper)) < _AT_BOUND
    under, over = limiter.active_bounds(commands, ahead, 0.0, limits)
    overruled = (under & (to_lower > 0)) | (over & (to_upper < 0))  # as by a duty limit
    return np.asarray(at_bound | overruled)


def _acted(record: Record, limiter: Limiter, units: list[int], first: int, count: int) -> Mask:
    start = max(first - math.ceil(_FORGOTTEN / limiter.rate.min()), 0)
    rows = record.read(start, first + count)
    inputs = _inputs(record, rows, limiter, units, start)
    now, before, recent, _, source, _, _ = inputs
    limits = inputs.limits()
    error, mean, suspect_jump = _observed(limiter, inputs)
    commands = rows.get("command", rows["u"])[:, units]

    ahead = limiter.forecast(list(now), list(before), list(recent), error, mean, source)
    at_bound = _is_at_bound(limiter, commands, ahead, limits)
    if suspect_jump.any():
        error = error[0] - limiter.ev * suspect_jump, error[1] - suspect_jump, error[2]
        mean = mean - limiter.rate * limiter.ev * suspect_jump
        ahead = limiter.forecast(
            [now[0] - suspect_jump, now[1]], list(before), list(recent), error, mean, source
        )
        at_bound |= _is_at_bound(limiter, commands, ahead, inputs.limits(suspect_jump))
    is_blocked = (rows["x"][:, CURRENTS][:, units] == 0) & ((limits[0] == 0) | (limits[1] == 0))
    return np.asarray(at_bound | is_blocked)[-count:]
