"""The agents' own state feedback under numba: its numbers as plain arrays, and the loop over them.

No arithmetic is stated here. `pack` copies the numbers out of the agents' batches, `answer` calls
the functions of agents/control for each unit, and `unpack` copies back what they have changed.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba.extending import overload, register_jitable

from agents.control import dissipation, elementwise, law, limiter, limiting, sharing, source
from agents.control.dissipation import TOTALS, BalanceMatrices, Sample
from agents.control.group import ControllerGroup
from agents.control.law import Targets, Vectors
from agents.control.limiter import Limiter, active_bounds, forecast, model_error
from agents.control.pi_law import PiLaw
from agents.control.state_feedback import FeedbackBatch, FeedbackLaw
from gridmodels.arrays import Array
from passigrid.running.fast import pi
from passigrid.running.fast.inlining import CALLED, INLINED, jitable
from passigrid.running.fast.plant_arrays import NotCompiled
from protocol.messages import PEER_MESSAGE_SIZE

_LENGTHS = ["n", "m", "size", "p"]  # of a unit's x, u, z and v
_PLACES = ["x", "u", "v", "messages", "messages_end"]  # in the stacked vectors
_UNIT = np.dtype(
    [(name, float) for name in (*law.PARAMETERS, *law.MEMORY, *TOTALS)]
    + [(name, np.int64) for name in _LENGTHS]
    + [(name, np.uint32) for name in _PLACES]
    + [(name, bool) for name in (*law.FLAGS, "running", "continues", "ramping")],
    align=True,
)
_LIMITER = np.dtype(
    [(field.name, float) for field in fields(Limiter)]
    + [("is_bilinear", bool), ("reads_source", bool)],
    align=True,
)
_TERMS = np.dtype([(name, float) for name in sharing.SharingTerms._fields])
_CHANGING_VECTORS = "bias", "delayed", "recent", "theta", "silence"

_Parts = TypeVar("_Parts", Targets, Vectors, BalanceMatrices, Sample)


class Laws(NamedTuple):
    """The laws of all units. Each array has a row for each unit, and is padded to the largest."""

    units: Any  # records; the caller sets `ramping` for those whose set-point moves
    limiters: Any  # records
    terms: Any  # records
    targets: Targets
    vectors: Vectors
    matrices: BalanceMatrices
    previous: Sample
    scratch: Array
    common_shape: tuple[int, ...]  # the lengths of x, u, z and v if all units agree, or else zeros
    pis: pi.Pis  # their units are not `running` above, but have their set-points in `targets`


def _batches(group: ControllerGroup) -> list[tuple[FeedbackBatch, list[int]]]:
    """Return every batch, those of one unit included, with the numbers of its units."""
    batches = group.batches()
    for i, single in group.one_by_one.items():
        if isinstance(single, PiLaw):
            continue
        if type(single) is not FeedbackLaw:
            raise NotCompiled("a unit's controller is neither state feedback nor a PI")
        if type(single.batch.limiter) is not Limiter:
            raise NotCompiled("a unit has the current limiter of an earlier release")
        batches.append((single.batch, [i]))
    return batches or [(FeedbackBatch(1, group.shapes[0], delay=0), [0])]  # a lone PI has none


def _join(arrays: Sequence[Array], members: Sequence[list[int]], units: int) -> Array:
    """Join the batches' arrays, which have the units last, into one that has them first."""
    shape = map(max, zip(*(array.shape[:-1] for array in arrays), strict=True))
    joined: Any = np.zeros((units, *shape), arrays[0].dtype)
    for array, rows in zip(arrays, members, strict=True):
        joined[(rows, *map(slice, array.shape[:-1]))] = array.transpose(-1, *range(array.ndim - 1))
    return np.asarray(joined)


def _gather(
    group: ControllerGroup, kind: type[_Parts], read: Callable[[FeedbackBatch], Iterable[Array]]
) -> _Parts:
    """Join each field of a tuple of arrays that `read` takes from a batch."""
    batches, members = zip(*_batches(group), strict=True)
    by_field = zip(*map(read, batches), strict=True)
    return kind._make(_join(arrays, members, len(group.shapes)) for arrays in by_field)


def targets(group: ControllerGroup) -> Targets:
    """Return the units' present set-points, with a row for each unit."""
    gathered = _gather(group, Targets, lambda batch: map(batch.to_array, batch.targets))
    pi.write_targets(group, gathered)
    return gathered


def _set_fields(records: Any, members: list[int], values: dict[str, Any]) -> None:
    for name, value in values.items():
        records[name][members] = value


def pack(group: ControllerGroup) -> Laws:
    """Copy the group's laws into arrays. Raises NotCompiled if one is of another kind."""
    count = len(group.shapes)
    units: Any = np.zeros(count, _UNIT)
    limiters: Any = np.zeros(count, _LIMITER)
    terms: Any = np.zeros(count, _TERMS)
    units["n"], units["m"], units["p"] = np.transpose(group.shapes)
    for name in "x", "u", "v":
        units[name] = [getattr(unit, name).start for unit in group.slices]
    units["messages"] = [PEER_MESSAGE_SIZE * unit.channels.start for unit in group.slices]
    units["messages_end"] = [PEER_MESSAGE_SIZE * unit.channels.stop for unit in group.slices]
    for batch, members in _batches(group):
        balance = batch.balance
        balance.flush()
        state = {
            "size": batch.shape[2],
            "running": batch.running,
            "continues": balance.continues[0],
        }
        _set_fields(units, members, vars(batch.unit) | vars(balance.totals) | state)
        _set_fields(limiters, members, vars(batch.limiter))
        _set_fields(terms, members, batch.terms._asdict())
    # A batch has these flags for any of its units. Here each unit can skip what it does not need.
    limiters["is_bilinear"] = limiters["level"] != 0
    limiters["reads_source"] = limiters["source"] != 0
    units["measures_source"] &= units["source_voltage"] != 0
    units["has_limiter"] &= limiters["limit"] < np.inf
    shapes = set(units[units["running"]][_LENGTHS].tolist())
    return Laws(
        units,
        limiters,
        terms,
        targets(group),
        _gather(group, Vectors, lambda batch: map(batch.to_array, batch.vectors)),
        _gather(group, BalanceMatrices, lambda batch: batch.balance.matrices),
        _gather(group, Sample, lambda batch: batch.balance.last),
        scratch=np.zeros((2, units["size"].max())),
        common_shape=shapes.pop() if len(shapes) == 1 else (0, 0, 0, 0),
        pis=pi.pack(group),
    )


def unpack(group: ControllerGroup, laws: Laws) -> None:
    """Copy the memory and the dissipation balances back. The set-points stay as they were."""
    pi.unpack(group, laws.pis)
    for batch, members in _batches(group):
        units, balance = laws.units[members], batch.balance
        memory = batch.from_array(np.array([units[name] for name in law.MEMORY]))
        vars(batch.unit).update(zip(law.MEMORY, memory, strict=True))
        for name in _CHANGING_VECTORS:
            values = getattr(batch.vectors, name)
            values[:] = batch.from_array(getattr(laws.vectors, name)[members, : len(values)].T)
        vars(balance.totals).update({name: units[name].copy() for name in TOTALS})
        balance.continues[0] = units["continues"]
        for last, previous in zip(balance.last, laws.previous, strict=True):
            last[:] = previous[members, : len(last)].T


def _clip(value: float, low: float, high: float) -> float:
    if value < low:
        return low
    return high if value > high else value


def _dot(coefficients: Array, vector: Array, length: int) -> float:
    total = coefficients[0] * vector[0]
    for a in range(1, length):
        total += coefficients[a] * vector[a]
    return total  # type: ignore[no-any-return]


# To numba, a Value is always one float. These versions for floats replace those for arrays.
_FOR_FLOATS: dict[Callable[..., Any], Callable[..., Any]] = {
    elementwise.clip: _clip,
    elementwise.where: lambda condition, then, otherwise: then if condition else otherwise,
    elementwise.some: lambda condition: condition,
    dissipation.dot: _dot,
    dissipation.latest: lambda quantity: quantity,
    dissipation.largest: lambda quantity: quantity,
    dissipation.summed: lambda quantity: quantity,
}
_AS_THEY_ARE = (
    law.step,
    law.share,
    law.source_shift,
    limiting.limits_in_force,
    limiting.updated_mean,
    limiting.review_last_sample,
    limiting.bounded,
    limiting.bounded_without_jump,
    limiting.limit_current,
    source.drive,
    source.holding_duty,
    source.duty_for_source,
    source.upper_limit,
    limiter.advance,
    limiter.model_error,
    limiter.forecast,
    limiter.diode_error,
    limiter.implausible_jump,
    limiter.was_wrong,
    limiter.active_bounds,
    limiter.duty_bound,
    sharing.own_share,
    sharing.exchange,
    dissipation.accumulate,
    dissipation.quadratic_form,
)


def _compile_as(function: Callable[..., Any], replacement: Callable[..., Any]) -> None:
    overload(function, INLINED, strict=False)(lambda *types: replacement)


for _function, _replacement in _FOR_FLOATS.items():
    _compile_as(_function, _replacement)
for _function in _AS_THEY_ARE:
    jitable(_function)


@jitable
def _targets_of(laws: Laws, i: int) -> Targets:
    reference, feedforward, load, V_in, limits = laws.targets
    return Targets(reference[i], feedforward[i], load[i], V_in[i], limits[i])


@jitable
def _vectors_of(laws: Laws, i: int) -> Vectors:
    K, bias, delayed, recent, theta, silence, z, u, windup = laws.vectors
    return Vectors(
        K[i], bias[i], delayed[i], recent[i], theta[i], silence[i], z[i], u[i], windup[i]
    )


@jitable
def _matrices_of(laws: Laws, i: int) -> BalanceMatrices:
    P, Gamma, C, D, estimates, by_after, by_before, offset = laws.matrices
    return BalanceMatrices(
        P[i], Gamma[i], C[i], D[i], estimates[i], by_after[i], by_before[i], offset[i]
    )


@jitable
def _copy(to: Array, source: Array, length: int) -> None:
    for a in range(length):
        to[a] = source[a]


@jitable
def _step(
    laws: Laws, i: int, x: Array, v: Array, command: Array, shape: tuple[int, int, int, int]
) -> None:
    n, m, size, p = shape
    unit, vectors = laws.units[i], _vectors_of(laws, i)
    methods = model_error, forecast, active_bounds
    law.step(
        unit, vectors, _targets_of(laws, i), x[unit.x :], (n, m, size), laws.limiters[i], methods
    )
    _copy(command[unit.u :], vectors.u, m)

    previous = Sample(laws.previous.z[i], laws.previous.v[i], laws.previous.windup[i])
    present = Sample(vectors.z, v[unit.v :], vectors.windup)
    continues = unit.continues and not unit.ramping
    matrices = _matrices_of(laws, i)
    dissipation.accumulate(unit, matrices, previous, present, continues, (size, m, p), laws.scratch)
    unit.continues = True
    _copy(previous.z, present.z, size)
    _copy(previous.v, present.v, p)
    _copy(previous.windup, present.windup, 2 * m)


@jitable
def _share(laws: Laws, x: Array, received: Array, sent: Array, correction: Array) -> None:
    for i in range(len(laws.units)):
        unit = laws.units[i]
        if unit.running and unit.messages < unit.messages_end:
            correction[i] = law.share(
                unit,
                _vectors_of(laws, i),
                _targets_of(laws, i),
                x[unit.x :],
                laws.terms[i],
                received[unit.messages : unit.messages_end],
                sent[unit.messages :],
            )


@jitable
def _step_alike(
    laws: Laws, x: Array, v: Array, command: Array, shape: tuple[int, int, int, int]
) -> None:
    for i in range(len(laws.units)):
        if laws.units[i].running:
            _step(laws, i, x, v, command, shape)


@register_jitable(**CALLED)  # inlined into the whole loop, this is much slower
def _step_any(laws: Laws, x: Array, v: Array, command: Array) -> None:
    for i in range(len(laws.units)):
        unit = laws.units[i]
        if unit.running:
            _step(laws, i, x, v, command, (unit.n, unit.m, unit.size, unit.p))


@jitable
def answer(
    laws: Laws, x: Array, v: Array, command: Array, received: Array, sent: Array, correction: Array
) -> None:
    """Step each unit that has an agent. This fills in `command`, `sent` and `correction`."""
    if len(received):
        _share(laws, x, received, sent, correction)
    if len(laws.pis.numbers):
        pi.answer(laws.pis, laws.targets, x, command, received, sent, correction)
    # For DGUs with no delay or with one sample of it, the compiler unrolls the loops. Each case has
    # its own loop over the units, or all would pay in every step for setting up the general one.
    if laws.common_shape == (3, 1, 3, 1):
        _step_alike(laws, x, v, command, (3, 1, 3, 1))
    elif laws.common_shape == (3, 1, 4, 1):
        _step_alike(laws, x, v, command, (3, 1, 4, 1))
    else:
        _step_any(laws, x, v, command)
