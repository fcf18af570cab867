"""The plant's step as plain loops, for numba. plant_arrays.py describes the arrays.

It follows Integrator, Stepper, Collocation and Series, with their matrices, so it differs from them
only in rounding. Compiled code allocates nothing: the functions leave their results in a Workspace.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from coordinator.integration.collocation import MOST_ITERATIONS, RESIDUAL, TOLERANCE
from coordinator.integration.diodes import blocks, has_reversed, opening_rate
from coordinator.integration.stepper import SETTLE_ITERATIONS, SETTLE_TOLERANCE, load_rate
from gridmodels.arrays import Array
from gridmodels.loads import constant_power_current
from passigrid.running.fast.inlining import CALLED, jitable
from passigrid.running.fast.plant_arrays import PlantSettings, PlantStructure, SparseMatrix

jitable(constant_power_current)
jitable(load_rate)
jitable(opening_rate)
jitable(blocks)
jitable(has_reversed)


class Workspace(NamedTuple):
    """The intermediate results of a step."""

    z: Array  # the state so far in this sample
    b: Array
    rate: Array
    move: Array
    duty: Array
    source_rates: Array  # of the converters with a diode
    slopes: Array  # of the bilinear terms, as the last interval left them
    # Of collocation.
    y: Array
    linear_y: Array
    previous_y: Array
    terms: Array
    # Of a series.
    series_rate: Array
    series_sum: Array
    series_next: Array
    # Of substeps.
    linear_rate: Array
    substep_start: Array
    fine: Array
    coarse: Array

    @classmethod
    def of(cls, plant: PlantStructure, states: int) -> "Workspace":
        lengths = dict.fromkeys(cls._fields, states)
        lengths |= dict.fromkeys(("y", "linear_y", "previous_y"), len(plant.outputs))
        lengths["duty"] = plant.delayed_inputs.shape[1]
        lengths["source_rates"] = len(plant.diodes)
        lengths["slopes"] = len(plant.bilinear)
        lengths["terms"] = plant.z_by_terms.shape[1]
        return cls(**{name: np.zeros(length) for name, length in lengths.items()})


@jitable
def copy(out: Array, values: Array) -> None:
    """Set out = values. A loop compiles faster than an assignment to a slice."""
    for i in range(len(out)):
        out[i] = values[i]


@jitable
def _clear(out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@jitable
def _add_sparse(out: Array, matrix: SparseMatrix, x: Array, factor: float) -> None:
    for k in range(len(matrix.values)):
        out[matrix.rows[k]] += factor * matrix.values[k] * x[matrix.columns[k]]


@jitable
def multiply(out: Array, matrix: SparseMatrix, x: Array) -> None:
    """Set out = matrix x."""
    _clear(out)
    _add_sparse(out, matrix, x, 1.0)


@jitable
def set_couplings(v: Array, plant: PlantStructure, now: PlantSettings, z: Array) -> None:
    """Set v from the state and the disturbances."""
    multiply(v, plant.coupling, z)
    for k in range(len(now.disturbance)):
        v[k] += now.disturbance[k]


@jitable
def _add_dense(out: Array, M: Array, x: Array) -> None:
    """Add M' x, four rows at a time: starting a short loop costs more than its arithmetic."""
    fours = len(x) // 4
    for four in range(fours):
        j = 4 * four
        a, b, c, d = x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(len(out)):
            out[i] += (M[j, i] * a + M[j + 1, i] * b) + (M[j + 2, i] * c + M[j + 3, i] * d)
    for j in range(4 * fours, len(x)):
        a = x[j]
        for i in range(len(out)):
            out[i] += M[j, i] * a


@jitable
def _add_A(out: Array, plant: PlantStructure, now: PlantSettings, z: Array, factor: float) -> None:
    """Add factor A z."""
    _add_sparse(out, plant.A, z, factor)
    for node in range(len(now.decay)):
        at = plant.voltage_index[node]
        out[at] -= factor * now.decay[node] * z[at]


@jitable
def _set_rate(out: Array, plant: PlantStructure, now: PlantSettings, z: Array, b: Array) -> None:
    """Set out = A z + b."""
    _clear(out)
    _add_A(out, plant, now, z, 1.0)
    for i in range(len(z)):
        out[i] += b[i]


@jitable
def _add_g(plant: PlantStructure, now: PlantSettings, work: Workspace, z: Array) -> None:
    """Add g(z) to `work.rate`."""
    for node in plant.nodes:
        at = plant.voltage_index[node]
        drawn = constant_power_current(now.power[node], z[at], now.knee[node])
        work.rate[at] -= drawn + now.drift[node] * z[at]
    for k in range(len(work.slopes)):
        term = plant.bilinear[k]
        work.rate[term["row"]] += work.slopes[k] * z[term["column"]]


@register_jitable(**CALLED)
def _add_series(
    plant: PlantStructure, now: PlantSettings, work: Workspace, halvings: int, interval: int
) -> None:
    series = plant.series[halvings, interval]
    h, f = series["h"], work.series_rate
    total, following = work.series_sum, work.series_next
    for substep in range(series["count"]):
        copy(f, work.rate)
        if substep:
            _add_A(f, plant, now, work.move, 1.0)
        copy(total, f)
        for k in range(series["terms"] + 1, 1, -1):
            copy(following, f)
            _add_A(following, plant, now, total, h / k)
            total, following = following, total
        for i in range(len(f)):
            work.move[i] += total[i] * h


@jitable
def _flow(
    plant: PlantStructure, now: PlantSettings, work: Workspace, halvings: int, interval: int
) -> None:
    """Set `work.move` from `work.rate`."""
    _clear(work.move)
    if len(plant.series):
        _add_series(plant, now, work, halvings, interval)
    else:
        _add_dense(work.move, plant.z_by_rate[halvings, interval], work.rate)


@jitable
def _set_terms(plant: PlantStructure, now: PlantSettings, work: Workspace) -> bool:
    """Set `work.terms` from `work.y`. Return whether every constant power is above its knee."""
    _clear(work.terms)
    loads = len(plant.nodes)
    per_point = loads + len(work.slopes)
    above_knee = True
    for first in range(0, len(plant.reads), per_point):
        for k in range(loads):
            node, V = plant.nodes[k], work.y[plant.reads[first + k]]
            above_knee &= now.knee[node] <= V or now.power[node] == 0
            drawn = now.power[node] / max(V, now.knee[node])  # the short form, as in Collocation
            work.terms[plant.adds[first + k]] -= drawn + now.drift[node] * V
        for k in range(loads, per_point):
            state = work.y[plant.reads[first + k]]
            work.terms[plant.adds[first + k]] += work.slopes[k - loads] * state
    return above_knee


@jitable
def _collocate(
    plant: PlantStructure, now: PlantSettings, work: Workspace, interval: int, bilinear_rate: float
) -> bool:
    """Iterate for `work.terms`. Return False if that fails, or a load is under its knee."""
    most_load_rate = 0.0
    for node in plant.nodes:
        rate = load_rate(now.power[node], now.knee[node], now.drift[node])
        most_load_rate = max(most_load_rate, rate)
    speed = (most_load_rate + bilinear_rate) * plant.durations[interval]
    tolerance = np.inf
    for knee in now.knee:
        tolerance = min(tolerance, TOLERANCE * knee)

    for k in range(len(work.y)):
        work.y[k] = work.linear_y[k] = work.z[plant.outputs[k]]
    _add_dense(work.linear_y, plant.y_by_rate[interval], work.rate)
    _set_terms(plant, now, work)
    residual = 1.0
    for iteration in range(1, MOST_ITERATIONS + 1):
        copy(work.previous_y, work.y)
        copy(work.y, work.linear_y)
        _add_dense(work.y, plant.y_by_terms[interval], work.terms)
        above_knee = _set_terms(plant, now, work)
        if len(plant.jump):
            converged = True
            for k in range(len(work.y)):
                converged &= abs(work.y[k] - work.previous_y[k]) <= tolerance
        else:
            residual = residual * speed / (iteration + 1)
            converged = residual < RESIDUAL
        if converged:
            return above_knee
    return False


@register_jitable(**CALLED)
def settle(plant: PlantStructure, now: PlantSettings, work: Workspace, z: Array, b: Array) -> None:
    """Solve for the algebraic voltages in z, in place."""
    _set_rate(work.rate, plant, now, z, b)
    _add_dense(z, plant.projection, work.rate)
    is_linear = len(plant.nodes) + len(work.slopes) == 0
    for _ in range(1 if is_linear else SETTLE_ITERATIONS):
        _set_rate(work.rate, plant, now, z, b)
        _add_g(plant, now, work, z)
        _clear(work.move)
        _add_dense(work.move, plant.jump, work.rate)
        for i in range(len(z)):
            z[i] += work.move[i]
        converged = True
        for node in range(len(plant.voltage_index)):
            move = work.move[plant.voltage_index[node]]
            converged &= abs(move) <= SETTLE_TOLERANCE * now.knee[node]
        if converged:
            break


@register_jitable(**CALLED)
def _in_substeps(plant: PlantStructure, now: PlantSettings, work: Workspace, interval: int) -> None:
    """Set `work.move` by the exponential midpoint rule, and with two passes by extrapolation."""
    z, passes = work.fine, plant.substeps.shape[1]
    for k in range(passes):
        copy(work.coarse, z)
        copy(z, work.z)
        for _ in range(plant.substeps[interval, k]):
            _set_rate(work.linear_rate, plant, now, z, work.b)
            copy(work.substep_start, z)
            for halvings in (k + 1, k):  # to the middle, and then the whole way
                copy(work.rate, work.linear_rate)
                _add_g(plant, now, work, z)
                _flow(plant, now, work, halvings, interval)
                for i in range(len(z)):
                    z[i] = work.substep_start[i] + work.move[i]
                if len(plant.jump):
                    settle(plant, now, work, z, work.b)
    for i in range(len(z)):
        work.move[i] = z[i] - work.z[i]
        if passes > 1:
            work.move[i] += (z[i] - work.coarse[i]) / 3


@jitable
def _apply_inputs(plant: PlantStructure, now: PlantSettings, work: Workspace) -> float:
    """Set `work.b` and `work.slopes` from `work.duty`. Return the bilinear terms' rate, in 1/s."""
    copy(work.b, now.forcing)
    for k in range(len(plant.input_rows)):
        work.b[plant.input_rows[k]] += now.input_gains[k] * work.duty[plant.input_columns[k]]
    for k in range(len(plant.diodes)):
        diode = plant.diodes[k]
        work.source_rates[k] = work.b[diode["current"]]
        if diode["is_blocked"]:
            work.b[diode["current"]] = 0.0
    rate = 0.0
    for k in range(len(work.slopes)):
        term = plant.bilinear[k]
        ratio = term["ratio"] + term["ratio_per_duty"] * work.duty[term["unit"]]
        work.slopes[k] = ratio * term["factor"]
        rate = max(rate, abs(ratio) * term["rate"])
    return rate


@jitable
def _diodes_stay(plant: PlantStructure, work: Workspace) -> bool:
    """Return whether, at `work.z`, every diode is in the state that the structure is for."""
    stay = True
    for k in range(len(plant.diodes)):
        diode = plant.diodes[k]
        is_blocked = blocks(diode, work.z, work.duty[diode["unit"]], work.source_rates[k])
        stay &= is_blocked == diode["is_blocked"] and not has_reversed(diode, work.z)
    return stay


@jitable
def advance(plant: PlantStructure, now: PlantSettings, work: Workspace, z: Array, u: Array) -> bool:
    """Advance z by one sample, in place. Return False, with z as it was, if the plant must."""
    copy(work.z, z)
    for interval in range(len(plant.durations)):
        for j in range(len(u)):
            delayed = plant.delayed_inputs[interval, j]
            work.duty[j] = u[j] if delayed < 0 else z[delayed]
        bilinear_rate = _apply_inputs(plant, now, work)
        if not _diodes_stay(plant, work):
            return False
        if plant.substeps[interval, 0]:
            _in_substeps(plant, now, work, interval)
        else:
            _set_rate(work.rate, plant, now, work.z, work.b)
            _flow(plant, now, work, 0, interval)
            if len(work.y):
                if not _collocate(plant, now, work, interval, bilinear_rate):
                    return False
                _add_dense(work.move, plant.z_by_terms[interval], work.terms)
        for k in range(len(plant.diodes)):
            if plant.diodes[k]["is_blocked"]:
                work.move[plant.diodes[k]["current"]] = 0.0
        within_bounds = True
        for i in range(len(z)):
            work.z[i] += work.move[i]
            within_bounds &= (now.low[i] <= work.z[i]) & (work.z[i] <= now.high[i])
        if not (within_bounds and _diodes_stay(plant, work)):
            return False
    copy(z, work.z)
    for j in range(len(u)):
        delayed = plant.delayed_inputs[0, j]  # every delayed input waits in the first interval
        if delayed >= 0:
            z[delayed] = u[j]
    return True
