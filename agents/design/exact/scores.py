"""What speaks against each gain of a stack: how slow it is, and how far it misses its goals.

Both scores are logarithms, so a difference of 0.01 is worth one per cent of speed. They are taken
under the unit's worst-case loads. docs/margins.md explains the trade.
"""

import numpy as np

from agents.design.exact.lifting import eigenvalues, solve
from agents.design.exact.problem import ExactProblem
from agents.margins.goals import DELAY_GOAL
from agents.margins.loop import margin_curves, sweep
from agents.margins.worst_case import Parasitics, goals_of, noise_of, worst_case_loads
from gridmodels.arrays import Array

_EFFORT = 4.0  # about the size of a DGU's gain that puts all its poles at the bandwidth
# Seen from the duty cycle, a quick current loop hides a voltage loop that rings, so the margins
# alone would let the integrator take the damping ratio down to 0.1.
_LEAST_DAMPING = 0.3
_FAST_POLE = 0.6  # a pole of this magnitude is gone before it can ring
# The time constant of a gain that parasitics make unstable. It is certified, but a last resort.
_UNSTABLE = 1e30
_CONTROLLER_RADIUS = 0.95  # the law feeds back its delay states, and should be stable by itself
_PEAK_ALLOWANCE = 1.01  # a sweep can miss the very top of a peak
# By how many per cent a gain must be quicker to be worth a shortfall of one per cent.
_DISK_WEIGHT, _DELAY_WEIGHT, _NOISE_WEIGHT, _RADIUS_WEIGHT = 4.0, 2.0, 1.5, 4.0
# Offsets from the frequency of an open-loop resonance, as fractions of it. One sweep serves all
# gains, so unlike margins.loop.resonances it cannot know where their closed-loop poles lie.
_NEAR_RESONANCE = np.array([-0.06, -0.03, -0.015, -0.005, 0.001, 0.005, 0.015, 0.03, 0.06])


class Scores:
    """The scores of normalised gains for one problem, with these parasitics."""

    def __init__(self, problem: ExactProblem, parasitics: Parasitics) -> None:
        self._problem = problem
        self._goals = goals_of(problem.briefing)
        self._noise = noise_of(problem.briefing) / problem.base.x[:, None]
        self._cases = [
            loaded
            for unit in problem.operating_points or [problem.unit]
            for loaded in worst_case_loads(unit, parasitics)
        ]
        delay, m = problem.unit.delay, problem.unit.B.shape[1]

        poles = np.concatenate([np.linalg.eigvals(loaded.plant.A) for loaded in self._cases])
        resonances = np.angle(poles[(poles.imag > 0) & (np.abs(poles) > 0.9)])
        angles = self._angles = np.union1d(
            sweep(problem.bandwidth / 1000, per_decade=28, even=24 + 8 * delay),
            np.outer(resonances, 1 + _NEAR_RESONANCE).clip(max=np.pi),
        )
        self._mean_weights = np.gradient(angles) / np.pi  # the trapezoidal rule over the sweep
        self._mean_weights[[0, -1]] /= 2

        # G goes from the command to x, and H to the delay states. Both are indexed by the entry of
        # z, the load case, the angle and the input.
        lags = np.exp(-1j * np.outer(angles, range(delay, -1, -1)))  # z^-delay, ..., z^-1, 1
        responses = np.array([loaded.frequency_response(angles) for loaded in self._cases])
        self._G = np.moveaxis(lags[:, :1, None] * responses, -2, 0)
        self._H = np.moveaxis(np.kron(lags[:, :-1, None], np.eye(m))[None], -2, 0)

    def slowness(self, K: Array) -> tuple[Array, Array]:
        """Return each gain's score, and its slowest time constant against the neighbours.

        With the slowest time constant tau of any load case, in samples, the score is

            log( (tau + 1 / bandwidth) (1 + effort^4) ringing^3 ).

        So speed beyond the bandwidth gains little, effort beyond it costs, and so does ringing.
        """
        poles = eigenvalues(np.array([loaded.closed(K) for loaded in self._cases]))
        magnitudes = np.abs(poles)  # by load case, gain and pole
        decay_rates = -np.log(np.maximum(magnitudes, 1e-300))
        slowest = decay_rates.min(axis=-1)
        tau = np.divide(1, slowest, out=np.full(slowest.shape, _UNSTABLE), where=slowest > 0)
        damping = np.cos(np.arctan2(np.angle(poles), decay_rates))
        least_damping = np.where(magnitudes > _FAST_POLE, damping, 1.0).min(axis=(0, 2))
        ringing = _LEAST_DAMPING / least_damping.clip(1e-3, _LEAST_DAMPING)
        effort = np.linalg.norm(K[..., : len(self._G)], axis=(1, 2)) / _EFFORT
        cost = (tau.max(axis=0) + 1 / self._problem.bandwidth) * (1 + effort**4) * ringing**3
        against_neighbours = tau[::2]  # the first load case of each corner
        return np.log(cost), against_neighbours.max(axis=0)

    def shortfall(self, K: Array) -> Array:
        """Return each gain's score for the goals that it misses, which is zero if it meets all.

        With K = [Kx Ku], the loop has S = inv(I - Kx G - Ku H), and T = S Kx G at the actuators.
        """
        _, m, _ = K.shape
        n = len(self._G)
        Kx, Ku = K[..., :n], K[..., n:]
        KxG = np.moveaxis(np.tensordot(Kx, self._G, 1), 1, -2)  # by gain, load case and angle
        KuH = np.moveaxis(np.tensordot(Ku, self._H, 1), 1, -2)
        return_difference = np.eye(m) - KxG - KuH
        S = 1 / return_difference if m == 1 else solve(return_difference, np.eye(m))
        T = np.einsum("...ij,...ji->...i", S, KxG)  # only the diagonal
        disk_peak, delay_peak = (
            curve.max(axis=(1, 2, 3)) for curve in margin_curves(T, self._angles[:, None])
        )

        # Only a DGU has noise, and it has one input.
        direct_variance = ((Kx[:, 0] @ self._noise) ** 2).sum(axis=1) * self._problem.base.u[0] ** 2
        amplification = (np.abs(S[..., 0, 0]) ** 2 @ self._mean_weights).max(axis=1)
        noise = np.sqrt(direct_variance * amplification)

        return np.asarray(
            _DISK_WEIGHT * _excess(_PEAK_ALLOWANCE * disk_peak * self._goals.disk)
            + _DELAY_WEIGHT * _excess(_PEAK_ALLOWANCE * delay_peak * DELAY_GOAL)
            + _NOISE_WEIGHT * _excess(_PEAK_ALLOWANCE * noise / self._goals.duty_noise)
            + _RADIUS_WEIGHT * _excess(_controller_radius(Ku) / _CONTROLLER_RADIUS)
        )


class CostScores(Scores):
    """Scores in which a gain's quadratic cost takes the place of its slowness."""

    def slowness(self, K: Array) -> tuple[Array, Array]:
        """Return the logarithm of each gain's cost, and its time constant as before."""
        _, tau = super().slowness(K)
        return np.log(self._problem.quadratic_cost(K)), tau


def _controller_radius(Ku: Array) -> Array:
    """Return the spectral radius of each law by itself, which feeds back its delay states by Ku."""
    count, m, delay_states = Ku.shape
    if not delay_states:
        return np.zeros(count)
    companion = np.tile(np.eye(delay_states, k=m), (count, 1, 1))
    companion[:, -m:] = Ku
    return np.asarray(np.abs(eigenvalues(companion)).max(axis=-1))


def _excess(ratio: Array) -> Array:
    return np.asarray(np.log(np.maximum(ratio, 1.0)))
