"""One sample of state feedback, with its limits, its anti-windup and current sharing.

    u = feedforward + K z + bias,    within the input's limits and the current limit

z is x less the reference. Under `exact` with a delay, it goes on with the delay states: the
commands that have not yet acted, oldest first, each less the feed-forward. A unit that measures its
source voltage moves the feed-forward with it.

Every way to run calls these functions: an agent with floats, a run in process with arrays over its
units, and a fast run compiled by numba. So they are plain loops over `Value`s, and they change
their arguments in place. `unit` has an attribute for each name in PARAMETERS, MEMORY and FLAGS.
"""

from typing import Any, NamedTuple

from agents.control.elementwise import Value, clip, some, where
from agents.control.limiting import LIMITER_MEMORY, limit_current, review_last_sample
from agents.control.sharing import exchange, own_share
from agents.control.source import ConverterTerms, duty_for_source

PARAMETERS = (
    "low",  # the least input
    "high",  # the greatest
    "anti_windup",  # the share of a cut that goes into the bias
    "fade",  # the factor on the bias in each sample
    "zero",  # as a Value
    *ConverterTerms._fields,  # of a unit that measures its source; otherwise zeros
)
MEMORY = (
    "last_s",
    "last_u",
    "last_cut",  # what all the limits together added to that command
    "excess",  # what its bound took off the last correction for sharing
    *LIMITER_MEMORY,
)
# Plain booleans: whether that holds for any unit of the batch.
FLAGS = "fades", "has_limiter", "measures_source", "tracks_power", "may_block"


class Targets(NamedTuple):
    """The set-point, and the conditions that move with it. Each field is a sequence of Values."""

    reference: Any
    feedforward: Any
    load: Any  # one entry: the current that x leaves out of I
    source: Any  # one entry: the source voltage, or zero if it is not measured
    limits: Any  # three entries: the least current, the greatest, and the available power


class Vectors(NamedTuple):
    """The gain, the memory and the results of a sample. Each field is a sequence of Values."""

    K: Any  # row by row
    bias: Any
    delayed: Any  # the commands that have not yet acted
    recent: Any  # for a limiter: the duty cycle that is being applied, and the delayed ones
    theta: Any  # for sharing, by channel
    silence: Any
    z: Any
    u: Any
    windup: Any  # for the dissipation balance: each input's bias and its cut, in turn


def source_shift(unit: Any, target: Targets) -> Value:
    """Return what the measured source voltage adds to the feed-forward, within the duty limits."""
    source, nominal = target.source[0], target.feedforward[0]
    duty = clip(duty_for_source(unit, source, target.reference[0], nominal), unit.low, unit.high)
    return where(source != unit.source_voltage, duty - nominal, 0.0)


def step(
    unit: Any,
    vectors: Vectors,
    target: Targets,
    x: Any,
    shape: tuple[int, int, int],
    limiter: Any,
    methods: Any,
) -> None:
    """Put the command for the measured x into `vectors.u`. `shape` is the lengths of x, u and z."""
    n, m, size = shape
    reference, feedforward = target.reference, target.feedforward
    K, z, delayed = vectors.K, vectors.z, vectors.delayed
    shift = source_shift(unit, target) if unit.measures_source else unit.zero
    for a in range(n):
        z[a] = x[a] - reference[a]
    for a in range(size - n):
        z[n + a] = delayed[a] - (feedforward[a % m] + shift)
    for a in range(size - n - m):
        delayed[a] = delayed[a + m]
    V = current = unit.zero
    if unit.has_limiter:
        V, current = x[0] + 0.0, x[1] + target.load[0]  # the sum copies an array, which is kept
        if some(unit.suspect_jump != 0):
            # What the anti-windup did for a wrong sample would now push the other way.
            is_wrong = review_last_sample(unit, vectors.recent, (V, current), limiter)
            undone = where(is_wrong, unit.anti_windup * unit.last_cut, 0.0)
            vectors.bias[0] = vectors.bias[0] - undone
    for k in range(m):
        bias = vectors.bias[k]
        unsaturated = feedforward[k] + shift
        for a in range(size):
            unsaturated = unsaturated + K[k * size + a] * z[a]
        unsaturated = unsaturated + bias
        u = clip(unsaturated, unit.low, unit.high)
        if unit.has_limiter:
            u = limit_current(unit, vectors.recent, target, (V, current), u, limiter, methods)
        cut = unit.zero
        if unit.fades or some(u != unsaturated):
            # Anti-windup: move the integrator to where the law itself gives the limited command.
            cut = u - unsaturated
            bias = bias + unit.anti_windup * cut
            vectors.bias[k] = bias * unit.fade
        vectors.u[k] = unit.last_u = u
        vectors.windup[2 * k] = bias
        vectors.windup[2 * k + 1] = unit.last_cut = cut
        if size > n:
            delayed[size - n - m + k] = u


def share(
    unit: Any, vectors: Vectors, target: Targets, x: Any, terms: Any, received: Any, sent: Any
) -> Value:
    """Return the correction of the reference, and fill in `sent`. This comes before `step`."""
    current = x[1] + target.load[0]
    s = x[2] + 0.0  # the sum copies an array, which is kept
    # At a limit, the integrator's growth is the voltage error that the unit leaves.
    unmet = unit.excess + (unit.last_cut != 0) * (unit.last_s - s)
    mine = own_share(terms, current, unit.last_u, unmet)
    unbounded = exchange(terms, vectors.theta, vectors.silence, mine, received, sent)
    correction = clip(unbounded, -terms.bound, terms.bound)
    unit.last_s = s
    unit.excess = unbounded - correction
    return correction
