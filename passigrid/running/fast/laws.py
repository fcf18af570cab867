"""One step of every agent, for numba: the laws of a fleet as plain arrays, and the loop over them.

The limiter and the sharing are the agents' own functions. The feedback and the account are written
out here as loops, with the feedback's operations in the agents' order, so the inputs agree to the
bit.
"""

import math
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from agents.control.limiter import Limiter, advance, bound, crossing, forecast, miss
from agents.control.monitor import FIELDS
from agents.control.sharing import Terms, own_share, transfer
from passigrid.running.memory_fleet import LocalFleet
from scenarios.grid.models import Array

# With no counting of references, which would cost more than the arithmetic.
_INLINED = {"forceinline": True, "_nrt": False, "error_model": "numpy"}
for _plain in (advance, bound, crossing, forecast, miss, own_share, transfer):
    register_jitable(**_INLINED)(_plain)

# A unit's shape and its first place in each stacked vector; then its rules and its state.
_PLACES = ("n", "m", "p", "size", "x", "u", "v", "target", "first_end", "ends")
_FLAGS = ("running", "continues", "explains")
_GROUPS = {
    "rules": ("low", "high", "reset", "fade"),
    "memory": ("last_V", "last_I", "mean", "limiter_cut"),
    "last": ("last_u", "last_cut"),
    "sharing_memory": ("last_s", "excess"),
    "totals": FIELDS,
}
_UNIT = np.dtype(
    [(name, np.uint32) for name in _PLACES]
    + [(name, float) for group in (*_GROUPS.values(), ["shift"]) for name in group]
    + [(name, bool) for name in (*_FLAGS, "offsets")],
    align=True,
)
_LIMITER = np.dtype([*((each.name, float) for each in fields(Limiter)), ("boosts", float)])
_TERMS = np.dtype([(name, float) for name in Terms._fields])
_CONSTANT = ("K", "P", "Gamma", "C", "D", "explain", "offset")
_MOVING = ("bias", "pending", "recent", "theta", "silence", "booked")


class Laws(NamedTuple):
    """Each array has a row for each unit, and is padded to the largest of them."""

    units: Any
    limiters: Any
    terms: Any
    targets: Array  # flat: each unit's reference, feed-forward and load current
    ramping: Any  # whether the unit's target moves in this step
    K: Array
    P: Array
    Gamma: Array
    C: Array
    D: Array
    explain: Array
    offset: Array
    bias: Array
    pending: Array
    recent: Array
    theta: Array
    silence: Array
    booked: Array  # the last step's z and v, and each input's bias and cut
    work: Array  # three rows of scratch


def _stacked(fleet: LocalFleet, states: list[dict[str, Any]], key: str) -> Any:
    shapes = np.max([state[key].shape[:-1] for state in states], axis=0)
    whole: Any = np.zeros((len(fleet.layout.shapes), *shapes))
    for bank, state in zip(fleet.banks, states, strict=True):
        whole[(bank.members, *map(slice, state[key].shape[:-1]))] = np.moveaxis(state[key], -1, 0)
    return whole


def _target_places(fleet: LocalFleet) -> Any:
    return np.cumsum([0, *(n + m + 1 for n, m, _ in fleet.layout.shapes)])


def targets(fleet: LocalFleet) -> Array:
    firsts = _target_places(fleet)
    flat = np.zeros(firsts[-1])
    for bank in fleet.banks:
        own = bank.regulator.targets()
        flat[firsts[bank.members] + np.arange(len(own))[:, None]] = own
    return flat


def pack(fleet: LocalFleet) -> Laws | None:
    """None if some unit has an earlier release's limiter."""
    if any(bank.regulator.kind is not Limiter for bank in fleet.banks):
        return None
    states, layout = [bank.regulator.state() for bank in fleet.banks], fleet.layout
    units, limiters = np.zeros(len(layout.shapes), _UNIT), _stacked(fleet, states, "limiters")
    units["n"], units["m"], units["p"] = np.transpose(layout.shapes)
    units["x"], units["u"], units["v"], units["first_end"] = (
        [part.start for part in parts] for parts in (layout.x, layout.u, layout.v, fleet.ends)
    )
    units["ends"] = [part.stop - part.start for part in fleet.ends]
    units["target"], units["shift"] = _target_places(fleet)[:-1], math.nan
    for bank, state in zip(fleet.banks, states, strict=True):
        rows = [(name, state[name]) for name in _FLAGS] + [("size", len(state["P"]))]
        rows += [
            pair for key, names in _GROUPS.items() for pair in zip(names, state[key], strict=True)
        ]
        for name, values in rows:
            units[name][bank.members] = values
    arrays = {key: _stacked(fleet, states, key) for key in (*_CONSTANT, *_MOVING)}
    units["offsets"] = arrays["offset"].any(axis=1)
    boosts = limiters[:, [each.name for each in fields(Limiter)].index("level")] != 0
    return Laws(
        units,
        np.column_stack([limiters, boosts]).view(_LIMITER)[:, 0],
        _stacked(fleet, states, "terms").view(_TERMS)[:, 0],
        targets(fleet),
        np.zeros(len(units), dtype=bool),
        **arrays,
        work=np.zeros((3, arrays["booked"].shape[1])),
    )


def unpack(fleet: LocalFleet, laws: Laws) -> None:
    """Hand the state and the accounts back to the agents. Their targets stay as they were."""
    for bank in fleet.banks:
        own, before = laws.units[bank.members], bank.regulator.state()
        state = {key: np.array([own[name] for name in names]) for key, names in _GROUPS.items()}
        state["continues"] = own["continues"]
        for key in _MOVING:
            state[key] = getattr(laws, key)[bank.members, : len(before[key])].T
        bank.regulator.resume(state)


@register_jitable(**_INLINED)
def _clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@register_jitable(**_INLINED)
def _where(condition: bool, then: float, otherwise: float) -> float:
    return then if condition else otherwise


@register_jitable(**_INLINED)
def _limited(p: Any, unit: Any, recent: Any, now: tuple[float, float], u: float) -> float:
    before = unit.last_V, unit.last_I
    missed = miss(p, now, before, recent[0])
    unit.mean = unit.mean + p.rate * (missed[0] - unit.mean)
    ahead = forecast(p, now, before, recent, missed, unit.mean)
    (under, over), allowed = crossing(p, u, ahead, unit.limiter_cut), u
    if under or over:
        low = bound(p, ahead, -p.limit) if under else -math.inf
        allowed = _clip(u, low, bound(p, ahead, p.limit) if over else math.inf)
    unit.last_V, unit.last_I, unit.limiter_cut = now[0], now[1], allowed - u
    u = _clip(allowed, unit.low, unit.high)
    for k in range(len(recent) - 1):
        recent[k] = recent[k + 1]
    recent[len(recent) - 1] = u
    return u


@register_jitable(**_INLINED)
def _share(laws: Laws, i: int, x: Array, heard: Array, said: Array) -> float:
    unit, p, theta, silence = laws.units[i], laws.terms[i], laws.theta, laws.silence
    current, s = x[unit.x + 1] + laws.targets[unit.target + 4], x[unit.x + 2]
    unmet = unit.excess + (unit.last_cut != 0) * (unit.last_s - s)
    share, total = own_share(p, current, unit.last_u, unmet), 0.0
    for k in range(unit.ends):
        end = unit.first_end + k
        message = heard[end, 0], heard[end, 1], heard[end, 2]
        moved = transfer(p, theta[i, k], silence[i, k], share, message, _clip, _where)
        theta[i, k], silence[i, k], total = moved[0], moved[1], total + moved[0]
        said[end, 0], said[end, 1], said[end, 2] = share, moved[0], p.rate
    correction = _clip(total / p.rating, -p.bound, p.bound)
    unit.last_s, unit.excess = s, total / p.rating - correction
    return correction


@register_jitable(**_INLINED)
def _form(matrix: Array, i: int, work: Array, row: int, size: int) -> float:
    total = 0.0
    for a in range(size):
        inner = 0.5 * matrix[i, a, a] * work[row, a]
        for b in range(a):
            inner += matrix[i, a, b] * work[row, b]
        total += inner * work[row, a]
    return 2 * total


@register_jitable(**_INLINED)
def _book(laws: Laws, i: int, size: int, m: int, p: int) -> None:
    """As Monitor.book does. Row 0 of the scratch is z; rows 1 and 2 are the last step's ends."""
    unit, work, booked = laws.units[i], laws.work, laws.booked
    shift, unbiased = booked[i, size + p], True
    for k in range(m):
        bias, cut = booked[i, size + p + 2 * k], booked[i, size + p + 2 * k + 1]
        unbiased &= abs(bias) + abs(cut) < 1e-12
    for a in range(size):
        moved = laws.offset[i, a] * shift
        work[1, a], work[2, a] = booked[i, a] + moved, work[0, a] + moved
    stored = _form(laws.P, i, work, 2, size)
    if (unit.offsets or unbiased) and unit.continues and not laws.ramping[i]:
        before = unit.storage if shift == unit.shift else _form(laws.P, i, work, 1, size)
        for k in range(p if unit.explains else 0):
            v = 0.0
            for a in range(size):
                v += laws.explain[i, k, a] * work[2, a] + laws.explain[i, k, size + a] * work[1, a]
            booked[i, size + k] = v
        supply, dissipation = 0.0, _form(laws.Gamma, i, work, 1, size)
        for k in range(p):
            output = 0.0
            for a in range(size):
                output += laws.C[i, k, a] * work[1, a]
            for j in range(p):
                output += laws.D[i, k, j] * booked[i, size + j]
            supply += booked[i, size + k] * output
        defect = max(stored - before - supply + dissipation, 0.0)
        unit.supply, unit.dissipation = unit.supply + supply, unit.dissipation + dissipation
        unit.defect, unit.worst_defect = unit.defect + defect, max(unit.worst_defect, defect)
    unit.storage, unit.peak_storage = stored, max(unit.peak_storage, stored)
    unit.shift, unit.continues = shift, True


@register_jitable(**_INLINED)
def _step(laws: Laws, i: int, signals: Any, shape: tuple[int, int, int, int]) -> None:
    (x, v, command), (n, m, p, size) = signals, shape
    unit, work, booked, pending = laws.units[i], laws.work, laws.booked, laws.pending
    aims, first, clipped = laws.targets, unit.target, False
    for a in range(n):
        work[0, a] = x[unit.x + a] - aims[first + a]
    for a in range(size - n):
        work[0, n + a] = pending[i, a] - aims[first + n + a % m]
    _book(laws, i, size, m, p)
    for a in range(size - n - m):
        pending[i, a] = pending[i, a + m]
    for k in range(m):
        wish = aims[first + n + k]
        for a in range(size):
            wish += laws.K[i, k, a] * work[0, a]
        wish += laws.bias[i, k]
        u = _clip(wish, unit.low, unit.high)
        if laws.limiters[i].limit < math.inf:
            now = x[unit.x], x[unit.x + 1] + aims[first + n + m]
            u = _limited(laws.limiters[i], unit, laws.recent[i], now, u)
        bias, cut = laws.bias[i, k], u - wish
        if cut != 0:  # a branch, so that the next step need not wait for this one's sum
            bias, clipped = bias + unit.reset * cut, True
        laws.bias[i, k], command[unit.u + k] = bias * unit.fade, u
        booked[i, size + p + 2 * k], booked[i, size + p + 2 * k + 1] = bias, cut
        unit.last_u, unit.last_cut = u, cut
        if size > n:
            pending[i, size - n - m + k] = u
    for a in range(size):
        booked[i, a] = work[0, a]
    for k in range(p):
        booked[i, size + k] = v[unit.v + k]
    unit.saturated += clipped


@register_jitable(_nrt=False, error_model="numpy")
def answer(
    laws: Laws, x: Array, v: Array, command: Array, heard: Array, said: Array, correction: Array
) -> None:
    """One step of each unit that has an agent, in place. Messages have a row for each end."""
    for i in range(len(laws.units)):
        unit, signals = laws.units[i], (x, v, command)
        if not unit.running:
            continue
        if unit.ends:
            correction[i] = _share(laws, i, x, heard, said)
        shape: Any = np.int64(unit.n), np.int64(unit.m), np.int64(unit.p), np.int64(unit.size)
        # With a shape that is known here, the compiler unrolls the loops.
        if shape == (3, 1, 1, 3):
            _step(laws, i, signals, (3, 1, 1, 3))
        elif shape == (3, 1, 1, 4):
            _step(laws, i, signals, (3, 1, 1, 4))
        else:
            _step(laws, i, signals, shape)
