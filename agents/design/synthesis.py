"""From a briefing to a checked controller, or to the reason why there is none."""

import math
from collections.abc import Callable
from itertools import takewhile

import numpy as np
import scipy.linalg

from agents.certificate.outcome import Outcome
from agents.control.linear import unproved
from agents.design.exact import given_controller
from agents.design.exact import search as exact
from agents.design.exact.obstacle import has_gain_at_corners, obstacle
from agents.design.exact.passivity_index import with_passivity_index
from agents.design.given import judge
from agents.design.lm import search as lm
from agents.design.overrides import DesignOverride, OwnGain, controller_given_to
from gridmodels.arrays import Array
from gridmodels.linear import StateSpace
from protocol.messages import Briefing, Cause, Verdict


@np.errstate(all="ignore")
def synthesise(
    briefing: Briefing, override: DesignOverride | None = None, advise: bool = True
) -> Outcome:
    """Design a controller for the briefing's certificate, or certify one that is given.

    An `override` stands above the briefing's own PI. With `advise`, a refusal says with which
    weaker links, smaller eps0 or other tuning the unit is certified.
    """
    if given := controller_given_to(briefing, override):
        return judge(briefing, given, advise)
    search = exact if briefing.exact else lm
    if isinstance(override, OwnGain):
        outcome = search.certify(briefing, override.K.copy())
        if outcome is None:
            gain = unproved(override.K.copy(), len(briefing.model.C))
            return Outcome(Verdict(status="uncertified", cause="solver"), gain)
        return with_passivity_index(briefing, outcome)
    result = search.design(briefing, override) if _has_input(briefing) else _as_it_is(briefing)
    if isinstance(result, Outcome):
        return with_passivity_index(briefing, result)
    mode = _uncontrollable_mode(np.array(briefing.model.A), np.array(briefing.model.B))
    if mode is not None:
        return Outcome(Verdict(status="infeasible", cause="uncontrollable", mode=mode))
    is_unexplained = result == "solver" and briefing.exact and briefing.converter
    return Outcome(
        Verdict(
            status="infeasible",
            cause=result,
            obstacle=obstacle(briefing) if is_unexplained else None,
            workable_coupling=_workable_coupling(briefing) if advise else None,
            workable_eps0=_workable_eps0(briefing) if advise else None,
        )
    )


@np.errstate(all="ignore")
def solvable(briefing: Briefing) -> bool:
    """Return whether some gain passes the check, whatever its cost."""
    if not _has_input(briefing):
        return isinstance(_as_it_is(briefing), Outcome)
    return exact.solvable(briefing) if briefing.exact else lm.solvable(briefing)


def _has_input(briefing: Briefing) -> bool:
    return bool(np.any(briefing.model.B))


def _as_it_is(briefing: Briefing) -> Outcome | Cause:
    """Certify a subsystem on which no input acts, with a gain of zero."""
    n, m, _ = briefing.model.shape
    K = np.zeros((m, n + briefing.delay * m))
    if briefing.exact:
        return given_controller.certify(briefing, StateSpace.static(K)) or "solver"
    return lm.certify(briefing, K) or "solver"


def _uncontrollable_mode(A: Array, B: Array) -> float | None:
    """Return the magnitude of a mode that neither decays nor feels the input (Hautus's test)."""
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B = B / scale[:, None]
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    for mode in sorted(np.linalg.eigvals(A), key=abs, reverse=True):
        pencil = np.hstack([A - mode * np.eye(len(A)), B])
        singular_values = np.linalg.svd(pencil, compute_uv=False)
        loses_rank = singular_values[-1] <= 1e-12 * max(singular_values[0], 1.0)
        if abs(mode) >= 1 - 1e-12 and loses_rank:
            return float(abs(mode))
    return None


def largest_workable(works: Callable[[float], bool], low: float, high: float) -> float:
    """Return the largest value that works, to about 1 %, by bisection on a logarithmic scale.

    `low` must work, and `high` is taken not to. Each value that is tried has three digits.
    """
    while high > 1.011 * low:
        middle = float(f"{math.sqrt(low * high):.3g}")
        if works(middle):
            low = middle
        else:
            high = middle
    return low


def _workable_coupling(briefing: Briefing) -> float | None:
    """Return the largest fraction of all its links that the unit can take, to about 1 %.

    A proof between the corners of its ranges takes seconds. So a unit that has ranges tries only
    round fractions, first at the corners alone.
    """
    has_ranges = briefing.exact and briefing.exact.corners
    test = has_gain_at_corners if has_ranges else solvable

    def works(fraction: float) -> bool:
        return test(briefing.with_links_times(fraction))

    if not briefing.neighbours:
        return None
    low = next(filter(works, (10.0**-k for k in range(1, 7))), None)
    if low is None:
        return None
    if not has_ranges:
        return largest_workable(works, low, 10 * low)
    larger = list(takewhile(works, (2 * low, 5 * low)))
    fractions = [*reversed(larger), low, low / 10]
    return next((each for each in fractions if solvable(briefing.with_links_times(each))), None)


def _workable_eps0(briefing: Briefing) -> float | None:
    """Return the largest power of ten under the given eps0 with which the design succeeds."""
    given = briefing.options.eps0
    if given is None:
        return None
    top = math.ceil(math.log10(given)) - 1
    for exponent in range(min(top, 6), min(top - 4, -10), -1):
        eps0 = float(f"1e{exponent}")
        options = briefing.options.model_copy(update={"eps0": eps0})
        if eps0 > 0 and solvable(briefing.model_copy(update={"options": options})):
            return eps0
    return None
