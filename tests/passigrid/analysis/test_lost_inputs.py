"""Stability under lost commands, against the second moment's own matrix."""

from itertools import product

import numpy as np
import pytest

from agents.margins.loop import Loop
from passigrid.analysis.lost_inputs import UnderLoss, under_loss


def second_moment_radius(A, B, K, p, counts):
    """Sum the Kronecker squares of the loop's matrix over all patterns of loss."""
    n, m = B.shape
    total = 0
    for pattern in product((0, 1), repeat=len(counts)):
        lost = np.diag(np.repeat(pattern, counts))
        applied = np.hstack([(np.eye(m) - lost) @ K, lost])
        M = np.vstack([np.hstack([A, np.zeros((n, m))]) + B @ applied, applied])
        total += p ** sum(pattern) * (1 - p) ** (len(counts) - sum(pattern)) * np.kron(M, M)
    return np.abs(np.linalg.eigvals(total)).max()


def loop_of(A, B, K):
    return Loop(A + B @ K, B, K, np.zeros((len(A), 0)), np.zeros((len(K), 0)))


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1)])
def test_mean_square_stability_is_that_of_the_second_moment(counts, monkeypatch):
    monkeypatch.setattr("passigrid.analysis.lost_inputs._SAMPLES", 10)
    generator, outcomes = np.random.default_rng(1), []
    for _ in range(40):
        A, B = 0.6 * generator.standard_normal((3, 3)), generator.standard_normal((3, 3))
        K, p = -0.9 * np.linalg.solve(B, A), generator.uniform(0.05, 0.6)
        radius = second_moment_radius(A, B, K, p, counts)
        if abs(radius - 1) > 0.01:
            outcomes.append(radius < 1)
            assert (under_loss(loop_of(A, B, K), p, counts) is UnderLoss.DIES_AWAY) == (radius < 1)
    assert 5 < sum(outcomes) < len(outcomes) - 5


def test_bursts_come_between_decay_and_growth():
    loop = loop_of(np.array([[1.3]]), np.eye(1), np.array([[-1.2]]))
    assert [under_loss(loop, p, [1]) for p in (0.05, 0.4, 0.9)] == list(UnderLoss)
