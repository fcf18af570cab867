"""The default gain: the fastest certifiable one that keeps to a bandwidth's worth of effort.

The unit comes in its natural sizes at that bandwidth, so no number here has a unit. The search
starts from the central gains of the weights Q = q I and R = r I. Those are poorly damped on stiff
lines, so a gain with few entries is then moved directly.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from agents.certificate.controller import Array
from agents.certificate.unit import Unit
from agents.design.exact.lifting import lift, loaded, spectrum

_EFFORT = 4.0  # about the size of a DGU's gain that puts all its poles at the bandwidth
_LOOP_GAINS = (0.8, 1.25)  # the loop should stay quick although its actuator is off by this much
_PENDING = 1e-3  # the weight of an input on its way, over the lesser of q and r
# Powers of ten of q and r: where most units find their best, and where any unit finds some gain.
_USUAL = np.array(list(itertools.product(range(-4, 1), range(-2, 2))), dtype=float)
_WIDE = np.array(list(itertools.product(range(-15, 3, 2), range(-12, 7, 2))), dtype=float)
_FEW_ENTRIES = 6
_ROUNDS, _MOST_ROUNDS, _LEADERS, _FIRST_SPREAD = 8, 16, 6, 0.2  # of the direct search
# The law feeds its own inputs back, and should be stable by itself. Central gains often are not,
# so the penalty on a radius above this one steepens round by round.
_OWN_RADIUS = 0.95
_STEEPNESS = np.minimum(3.0 ** np.arange(_MOST_ROUNDS), 100.0)


def _stencil(size: int) -> Array:
    """The steps of one along each axis, and along each pair of axes."""
    steps = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=size)))
    return np.asarray(steps[np.isin(np.abs(steps).sum(axis=1), (1, 2))])


@dataclass(frozen=True, eq=False)
class Candidate:
    K: Array
    P: Array
    time_constant: float  # of its slowest mode, in steps
    penalty: float


class Contest:
    def __init__(self, variants: list[Unit], c: float, floors: Array, speed: float) -> None:
        """`variants` are the unit and then its corners. Each must dissipate at least its floor."""
        unit = self._unit = variants[0]
        self._steps, self._floors, self._speed = lift(variants, np.array([c]))[0], floors, speed
        # The network's slowest modes: neighbours moving apart, and all units moving together.
        self._trials = [loaded(unit, 2 * unit.din + unit.G)]
        self._trials += [loaded(replace(unit, B=unit.B * gain), -unit.g) for gain in _LOOP_GAINS]

    def _own_radius(self, K: Array) -> Array:
        n = len(self._unit.A)
        own = self._trials[0].closed(K)[..., n:, n:]
        return np.asarray(np.abs(spectrum(own)).max(axis=-1, initial=0.0))

    def _ranked(
        self, K: Array, Gamma: Array, steepness: float = 0.0
    ) -> list[tuple[int, Candidate]]:
        """The gains K that can dissipate their Gamma, best first, each with its place in K."""
        radius = np.abs(spectrum(np.array([each.closed(K) for each in self._trials]))).max(axis=-1)
        steps = np.where(radius < 1, -1 / np.log(radius), np.inf)
        # A loop that a wrong actuator would upset is a last resort, however slow the others are.
        slowest = np.minimum(steps.max(axis=0), 1e6 * (1 + steps[0]))
        effort = np.linalg.norm(K[..., : len(self._unit.A)], axis=(1, 2)) / _EFFORT
        penalty = (slowest + 1 / self._speed) * (1 + effort**4)
        penalty *= 1 + (steepness * np.maximum(self._own_radius(K) - _OWN_RADIUS, 0.0)) ** 2
        order = np.argsort(penalty, kind="stable")[: np.isfinite(penalty).sum()]
        if not len(order):
            return []
        P = self._steps.storage(K[order, None], self._floors + Gamma[order, None])
        return [
            (k, Candidate(K[k], storages[0], float(steps[0, k]), float(penalty[k])))
            for k, storages in zip(order.tolist(), P, strict=True)
            if np.isfinite(storages).all()
        ]

    def _central(self, powers: Array, variant: int) -> tuple[Array, Candidate] | None:
        """The best central gain of one variant, and the powers of its q and r."""
        (n, m), N = self._unit.B.shape, self._unit.size
        q, r = 10.0 ** powers.T[..., None]
        weights = np.hstack([np.tile(q, n), np.tile(_PENDING * np.minimum(q, r), N - n)])
        Q = weights[:, None] * np.eye(N)
        K = self._steps[variant].central(Q + self._floors[0], r[..., None] * np.eye(m))
        return next(((powers[k], best) for k, best in self._ranked(K, Q / 10)), None)

    def _moved(self, best: Candidate) -> Candidate:
        """A cross-entropy search: try a stencil, and fit the next one to its best points."""
        stencil, centre = _stencil(best.K.size), best.K.ravel()
        spread = np.diag((_FIRST_SPREAD * centre) ** 2 + 1e-8 * centre @ centre)
        Gamma = np.diag(np.diag(best.P)) * 1e-6 / (1 + best.time_constant)
        for done, steepness in enumerate(_STEEPNESS if centre.any() else ()):
            if done >= _ROUNDS and self._own_radius(best.K) < 1:
                break
            tried = np.vstack([best.K.ravel(), centre + stencil @ np.linalg.cholesky(spread).T])
            K, Gammas = tried.reshape(-1, *best.K.shape), np.tile(Gamma, (len(tried), 1, 1))
            leaders = [each for _, each in self._ranked(K, Gammas, steepness)][:_LEADERS] or [best]
            best, moves = leaders[0], np.array([each.K.ravel() - centre for each in leaders])
            spread = 0.3 * spread + moves.T @ moves / len(moves)
            centre = centre + moves.mean(axis=0)
        return best

    def winner(self, refined: bool = True) -> Candidate | None:
        """A gain that is central for the unit may fail at a corner. Then a corner's may pass."""
        for variant in range(len(self._floors)):
            found = self._central(_USUAL, variant) or self._central(_WIDE, variant)
            if found is None:
                continue
            powers, best = found
            if not refined:
                return best
            strides = (0.5,) if (powers == _USUAL).all(axis=1).any() else (1.0, 0.5)
            for stride in strides:
                near = self._central(powers + stride * _stencil(2), variant)
                if near and near[1].penalty < best.penalty:
                    powers, best = near
            return self._moved(best) if best.K.size <= _FEW_ENTRIES else best
        return None
