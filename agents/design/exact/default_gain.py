"""The default gain: the quickest certifiable one that meets its goals, or else the best balance.

    minimise    slowness(K) + shortfall(K)
    subject to  K has a storage for each variant of the unit

For a subsystem, the quadratic cost can take the place of the slowness.

Gains come in families, each with a few parameters: a DGU's cascaded loops, the gains of the
certificate's Riccati equations, and changes to each entry of a gain. The search tries a coarse grid
of a family, and then moves the parameters of the best. Everything is normalised.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from agents.certificate.augmented import line_filter_of
from agents.design.exact.lifting import is_finite, lift
from agents.design.exact.problem import SMALL_CAPACITY, ExactProblem, slow_dissipation
from agents.design.exact.scores import CostScores, Scores
from agents.margins.worst_case import Parasitics, is_dgu
from gridmodels.arrays import Array

Family = Callable[[Array], Array]  # from a stack of parameter vectors to a stack of gains


def _grid(*axes: Iterable[float]) -> Array:
    return np.array(list(itertools.product(*axes)), dtype=float)


_HEADROOM = 1.1  # the c that the gain is made for, over the least that the unit needs
_MISSED_GOAL = math.log(10)  # a gain that misses a goal must also be ten times as quick to be taken
_BATCH_ENDS = (10, 24)  # where a ranking is cut for the costly test of the certificate

# The passivity index that is wanted with a line filter: a share of C / (theta + so many samples),
# and at most a share of the conductance that the current limit amounts to.
_CAPACITOR_SHARE, _VOLTAGE_LOOP_SAMPLES, _RATING_SHARE = 0.3, 10, 1.25

# The Riccati gains have the weights Q = q I and R = r I. These are powers of ten of q and r.
_USUAL_WEIGHTS = _grid(range(-4, 1), range(-2, 2))  # where most units find their best gain
_WIDE_WEIGHTS = _grid(range(-15, 3, 2), range(-12, 7, 2))  # where any unit finds some gain
_DELAY_STATE_WEIGHT = 1e-3  # relative to the lesser of q and r

# The cheapest gain starts from these fractions of the way to the LQR gains for these factors on R.
_BLENDS = np.array([1.0, 0.97, 0.9, 0.8, 0.6, 0.3])
_INPUT_WEIGHTS = np.geomspace(1e-3, 1e3, 13)

_CASCADES = _grid(
    np.log([0.03, 0.08, 0.2, 0.45]),  # w_i over the unit's bandwidth
    np.log([0.1, 0.3, 0.9]),  # w_v over w_i
    np.log([0.01, 0.1, 1.0]),  # w_s over w_v
    (0, 0.6),  # p
)
_CASCADE_SPREAD = np.array([0.35, 0.4, 0.7, 0.3])  # the first standard deviation of each of them
_ENTRY_SPREAD = 0.2  # the same for the relative change of an entry of the gain
_MOST_ENTRIES = 12  # that are moved one by one

# The cross-entropy search.
_DRAWS = 24  # in each round; each is also tried mirrored
_ELITE = 6  # the best of a round, to which the next is fitted
_CONVERGED = 0.004  # the search ends once the elite's scores are this close
# The weight of the shortfall, round by round. The first rounds find the best balance, and the last
# ones press for the goals.
_PENALTIES = (1.0,) * 8 + (2.0, 4.0, 8.0) + (16.0,) * 9


@dataclass(frozen=True, eq=False)
class ScoredGain:
    """A gain that has a storage for each variant, with the nominal unit's P and with its scores."""

    K: Array
    P: Array
    time_constant: float  # of its slowest mode against the neighbours, in samples
    slowness: float = 0.0
    shortfall: float = 0.0
    parameters: Array = field(default_factory=lambda: np.zeros(0))  # in its family

    @property
    def score(self) -> float:
        """The figure that the search minimises."""
        return self.slowness + self.shortfall + (_MISSED_GOAL if self.shortfall > 0 else 0.0)

    def dissipation(self, fraction: float) -> Array:
        """Return a Gamma that asks for this fraction of the gain's own rate of decay."""
        return slow_dissipation(self.P, self.time_constant, fraction)


def default_gain(
    problem: ExactProblem, robust: bool = True, refined: bool = True, headroom: float = _HEADROOM
) -> ScoredGain | None:
    """Return the best gain that the search finds, or None if none of its gains has a storage.

    Unless the gain is to be `robust`, only its speed counts, and parasitics are left out. Unless it
    is to be `refined`, only the coarse grids are tried. Its c is `headroom` times the least.
    """
    scores = Scores(problem, Parasitics.of(problem.briefing) if robust else Parasitics())
    for c in (max(headroom * problem.least_c, SMALL_CAPACITY), problem.least_c):
        best = None
        for index in _wanted_indices(problem) if robust else [0.0]:
            best = _best_of(best, _GainSearch(problem, c, index, scores, robust).best(refined))
            if best and not best.shortfall:
                break
        if best:
            return best
    return None


def _wanted_indices(problem: ExactProblem) -> list[float]:
    """Return the passivity indices to search with, until a gain has its margins.

    With a line filter, the quickest gain would have no index left for constant power on a load
    bus. So it should have enough for its current limit as such a load, or else what its capacitor
    can give.
    """
    briefing = problem.briefing
    line_filter, converter = line_filter_of(briefing), briefing.converter
    if not (line_filter and converter and briefing.neighbours):
        return [0.0]
    time = line_filter.theta + _VOLTAGE_LOOP_SAMPLES * converter.sample_time
    index = _CAPACITOR_SHARE * converter.capacitance / time
    if briefing.limits and briefing.limits.current:
        ratio = converter.model().operating_point(converter.reference).ratio
        rated = briefing.limits.current.limit * ratio / converter.reference
        index = min(index, _RATING_SHARE * rated)
    return [index / problem.base.v, 0.0]


def cheapest_gain(problem: ExactProblem) -> ScoredGain | None:
    """Return the gain of least quadratic cost that meets its goals, or else the best balance."""
    c = max(_HEADROOM * problem.least_c, SMALL_CAPACITY)
    return _GainSearch(problem, c, 0.0, CostScores(problem, Parasitics()), robust=True).cheapest()


def any_gain(problem: ExactProblem) -> ScoredGain | None:
    """Return a gain that has a storage, with as little search as possible."""
    return default_gain(problem, robust=False, refined=False)


def _best_of(*gains: ScoredGain | None) -> ScoredGain | None:
    return min(filter(None, gains), key=lambda gain: gain.score, default=None)


def _cascades(problem: ExactProblem) -> Family:
    """Return a DGU's gains with a current loop w_i, inside a voltage loop w_v with an integral w_s:

        k_i = L w_i / V_in,    k_v = k_i C w_v,    K = [1 / V_in - k_v, -k_i, -k_v w_s, -p w_i].

    The first term cancels the bus voltage across the inductor. p is the fraction of prediction,
    whose term acts on each delay state. The constants are read from A and B, so the same holds for
    any converter.
    """
    unit = problem.unit
    V, I, s = range(3)  # noqa: E741 - the states of a DGU
    A, drive = unit.A, unit.B[I, 0]

    def gains(parameters: Array) -> Array:
        log_ratios, p = parameters[:, :-1], parameters[:, -1]
        w_i, w_v, w_s = (problem.bandwidth * np.exp(log_ratios.cumsum(axis=1))).T
        k_i = w_i / drive
        k_v = w_i * w_v / (drive * A[V, I])
        on_states = [-A[I, V] / drive - k_v, -k_i, -k_v * w_s / A[s, V]]
        on_delay_states = [-p * w_i for _ in range(unit.delay)]
        return np.column_stack(on_states + on_delay_states)[:, None]

    return gains


class _GainSearch:
    """The search among the gains that have storages for one c and one passivity index."""

    def __init__(
        self, problem: ExactProblem, c: float, index: float, scores: Scores, robust: bool
    ) -> None:
        self._problem = problem
        variants = [variant.with_extra_index(index) for variant in problem.variants]
        self._lifted = lift(variants, np.array([c]))[0]
        self._scores = scores
        self._robust = robust

    def best(self, refined: bool) -> ScoredGain | None:
        """Return the best gain of all the families."""
        central = self._best_central(refined=False)
        cascade = None
        # Over wide ranges, no one corner's Riccati gain may pass at all the others.
        if is_dgu(self._problem.briefing) and (self._robust or central is None):
            cascade = self._best_cascade(central, refined)
        if refined and central:
            # A filter that rings near the sample rate, for one, has its best gain in no cascade.
            cascade_will_do = cascade and not cascade.shortfall and cascade.score <= central.score
            if not cascade_will_do:
                central = self._refine_entries(self._best_central(refined=True) or central)
        return _best_of(cascade, central)

    def cheapest(self) -> ScoredGain | None:
        """Return the LQR gain if it will do. Otherwise start from the best on the way to it."""
        central = self._best_central(refined=True)
        if central is None:
            return None
        Gamma = central.dissipation(1e-6)
        optimal = self._problem.lqr_gain()
        best = _best_of(*self._ranked(optimal[None], np.zeros((1, 0)), Gamma))
        if best and not best.shortfall:
            return best
        others = self._problem.lqr_gain(_INPUT_WEIGHTS)
        K = (central.K + _BLENDS[:, None, None, None] * (others - central.K)).reshape(
            -1, *optimal.shape
        )
        start = _best_of(central, *self._ranked(K, np.zeros((len(K), 0)), Gamma)) or central
        return self._refine_entries(start)

    def _best_central(self, refined: bool) -> ScoredGain | None:
        """Return the best Riccati gain of the first variant that has one which passes for all."""
        for variant in range(len(self._problem.variants)):
            best = self._central(_USUAL_WEIGHTS, variant) or self._central(_WIDE_WEIGHTS, variant)
            if best is None:
                continue
            if refined:
                for stride in (1.0, 0.5):
                    nearby = best.parameters + stride * _grid(range(-1, 2), range(-1, 2))
                    best = _best_of(best, self._central(nearby, variant)) or best
            return best
        return None

    def _central(self, exponents: Array, variant: int) -> ScoredGain | None:
        """Return the best of one variant's Riccati gains, for these powers of ten of q and r."""
        unit = self._problem.variants[0]
        n, m = unit.B.shape
        q, r = 10.0 ** exponents.T[..., None]
        on_delay_states = np.tile(_DELAY_STATE_WEIGHT * np.minimum(q, r), unit.size - n)
        Q = np.hstack([np.tile(q, n), on_delay_states])[:, None] * np.eye(unit.size)
        R = r[..., None] * np.eye(m)
        K = self._lifted[variant].central_gain(Q + self._problem.floors[0], R)
        if unit.readout is not None:  # the controller does not see the line filter's state
            K = K @ unit.readout.T
        return _best_of(*self._ranked(K, exponents, Q / 10))

    def _best_cascade(self, near: ScoredGain | None, refined: bool) -> ScoredGain | None:
        """Return the best cascade. `near` is any gain of the unit, which sizes Gamma."""
        family = _cascades(self._problem)
        Gamma = near.dissipation(1e-6) if near else 1e-12 * np.eye(self._problem.size)
        best = _best_of(*self._ranked(family(_CASCADES), _CASCADES, Gamma))
        if best and refined:
            return self._cross_entropy(family, best.parameters, _CASCADE_SPREAD, best)
        return best

    def _refine_entries(self, start: ScoredGain) -> ScoredGain:
        """Move each entry of a small gain. With a long delay, the delay states move as one."""
        K = start.K
        n = len(self._problem.unit.A)
        directions = np.diag(np.abs(K).ravel() + 1e-3 * np.linalg.norm(K)).reshape(-1, *K.shape)
        if K.size > _MOST_ENTRIES:
            on_states = directions[directions[..., :n].any(axis=(1, 2))]
            on_delay_states = np.where(np.arange(K.shape[1]) >= n, K, 0.0)
            directions = np.concatenate([on_states, [on_delay_states]])
        count = len(directions)
        if count > _MOST_ENTRIES or not K.any():
            return start

        def family(moves: Array) -> Array:
            return K + np.tensordot(moves, directions, 1)

        return self._cross_entropy(family, np.zeros(count), np.full(count, _ENTRY_SPREAD), start)

    def _cross_entropy(
        self, family: Family, mean: Array, spread: Array, best: ScoredGain
    ) -> ScoredGain:
        """Improve on `best`: draw a cloud of parameters, and fit the next cloud to its elite."""
        random = np.random.default_rng(0)
        covariance = np.diag(spread**2)
        leader = mean
        for penalty in _PENALTIES:
            moves = random.standard_normal((_DRAWS, len(mean))) @ np.linalg.cholesky(covariance).T
            tried = np.vstack([leader, mean + moves, mean - moves])
            elite = self._ranked(family(tried), tried, best.dissipation(1e-6), penalty, _ELITE)
            if not elite:
                break
            best = _best_of(best, *elite) or best
            leader = elite[0].parameters
            scores = [gain.slowness + penalty * gain.shortfall for gain in elite]
            if len(scores) > 1 and scores[-1] - scores[0] < _CONVERGED and not best.shortfall:
                break
            moves = np.array([gain.parameters for gain in elite]) - mean
            covariance = 0.4 * covariance + moves.T @ moves / len(moves)
            mean = mean + moves.mean(axis=0)
        return best

    def _ranked(
        self, K: Array, parameters: Array, Gamma: Array, penalty: float = 1.0, count: int = 1
    ) -> list[ScoredGain]:
        """Return the best `count` of the gains K that can dissipate Gamma above their floors.

        That test is the costly one, so it goes down the ranking only as far as it must.
        """
        exists = is_finite(K)  # a Riccati equation with no solution gives NaN
        if not exists.any():
            return []
        Gamma = np.broadcast_to(Gamma, (len(K), *Gamma.shape[-2:]))[exists]
        K, parameters = K[exists], parameters[exists]
        slowness, tau = self._scores.slowness(K)
        shortfall = self._scores.shortfall(K) if self._robust else np.zeros(len(K))
        score = slowness + penalty * shortfall
        ranking = np.argsort(score, kind="stable")[: np.isfinite(score).sum()]
        passed: list[ScoredGain] = []
        for batch in np.split(ranking, _BATCH_ENDS):
            if not len(batch) or len(passed) >= count:
                break
            Gammas = self._problem.floors + Gamma[batch, None]
            storages = self._lifted.storage(self._problem.gains(K[batch]), Gammas)  # by variant too
            passed += [
                ScoredGain(K[k], P[0], tau[k], slowness[k], shortfall[k], parameters[k])
                for k, P in zip(batch.tolist(), storages, strict=True)
                if np.isfinite(P).all()
            ]
        return passed[:count]
