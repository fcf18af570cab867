"""The paper's Table II: how far each design is from the central regulator."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import scipy.linalg

from coordinator.briefing import central_lqr
from coordinator.plant.base import Plant
from coordinator.plant.factory import exact_matrices, make_plant
from gridmodels.arrays import Array
from passigrid.networks import Network
from passigrid.studies import common
from passigrid.support.parallel import run_jobs
from scenarios.design_rules import is_exact
from scenarios.schema import Scenario

# Table II of Aboudonia, Martinelli and Lygeros.
TABLE_2 = {
    "feasible": {"mean": 0.05, "std": 0.02, "min_eigenvalue": 0.014},
    "dissipation": {"mean": 0.13, "std": 0.02, "min_eigenvalue": 0.02},
    "lqr-storage": {"mean": 0.02, "std": 0.01, "min_eigenvalue": 0.01},
}
_MOST_STATES = 600
_REFERENCE_SPREAD = 0.001  # the paper's 49.95 to 50.05 V
_LOAD_SPREAD = 0.5  # the paper's 2.5 to 7.5 A
_LONGEST = 1_000_000  # samples


def starts(plant: Plant, K: Array, runs: int, seed: int) -> Array:
    """Return each run's first deviation from its equilibrium under the gain K, as a column."""
    rng = np.random.default_rng(seed)
    dgus = plant.scenario.dgu
    if not dgus:
        return rng.standard_normal((runs, plant.layout.states)).T
    nominal = np.array([[dgu.reference, dgu.load_current] for dgu in dgus])
    references, loads = (rng.uniform(-1, 1, (runs, *nominal.shape)) * nominal).T
    return common.offset(plant, K, _REFERENCE_SPREAD * references, _LOAD_SPREAD * loads)


def tracking_errors(closed_loop: Array, K: Array, x: Array) -> Array:
    """Return the paper's e = sqrt(sum_k |x_k|^2 + |u_k|^2) from each column of x, by simulation."""
    total = np.zeros(x.shape[1])
    for _ in range(_LONGEST):
        added = (x**2).sum(axis=0) + ((K @ x) ** 2).sum(axis=0)
        total += added
        if (added <= 1e-18 * total).all():
            break
        x = closed_loop @ x
    return np.sqrt(total)


def _row(scenario: Scenario, certificate: str, cost: str, runs: int, seed: int) -> dict[str, Any]:
    row: dict[str, Any] = {"certificate": certificate, "cost": cost, "status": "infeasible"}
    row |= dict.fromkeys(("mean", "std", "cost_ratio", "min_eigenvalue", "spectral_radius"))
    gains = common.controllers(scenario, certificate=certificate, cost=cost)
    if gains is None:
        return row
    plant = make_plant(scenario)
    K = common.block_gain(gains)
    A, B = exact_matrices(plant)
    row["min_eigenvalue"] = min(float(np.linalg.eigvalsh(c.Gamma)[0]) for c in gains.values())
    row["spectral_radius"] = float(np.abs(np.linalg.eigvals(A + B @ K)).max())
    if row["spectral_radius"] >= 1:
        return row | {"status": "unstable"}
    K_central, P_central = central_lqr(scenario)
    e, e_central = (
        tracking_errors(A + B @ gain, gain, starts(plant, gain, runs, seed))
        for gain in (K, K_central)
    )
    J = e / e_central - 1
    P = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, np.eye(len(A)) + K.T @ K)
    return row | {
        "status": "certified",
        "mean": float(J.mean()),
        "std": float(J.std(ddof=1)) if runs > 1 else None,
        "cost_ratio": float(np.trace(P) / np.trace(P_central) - 1),
    }


def suboptimality(
    network: Network,
    *,
    runs: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Compare each certificate and cost with the central LQR, over runs from random starts.

    A run's suboptimality is J = e / e_lqr - 1, with e = sqrt(sum_k |x_k|^2 + |u_k|^2). No input is
    clipped.

    Parameters
    ----------
    network : Network
        Its first network is studied, with only the physics of the paper.
    runs : int
        The number of runs for each design.
    seed : int
        The seed of their starts.
    executor : concurrent.futures.Executor, optional
        Runs the jobs in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "rows" has the "mean" and the "std" of J for each certificate and cost, and under "paper"
        those of the paper's Table II if the network is the paper's.

    Examples
    --------
    >>> rows = passigrid.studies.suboptimality(passigrid.load("six-dgu"), runs=10)["rows"]
    >>> min(rows, key=lambda row: row["mean"])["cost"]
    'lqr-gain'
    """
    scenario = common.linear_case(network, _MOST_STATES)
    certificates = ["paper", "degree", "exact"] if is_exact(scenario) else ["paper", "degree"]
    jobs = [
        (scenario, name, cost, runs, seed) for name in certificates for cost in common.costs(name)
    ]
    rows = run_jobs(_row, jobs, executor, "suboptimality", common.task_progress(progress))
    is_the_papers = common.is_the_papers(scenario)
    for row in rows:
        is_published = is_the_papers and row["certificate"] == "paper" and row["cost"] in TABLE_2
        row["paper"] = dict(TABLE_2[row["cost"]]) if is_published else None
    result = {"scenario": network.name, "runs": runs, "seed": seed, "rows": rows}
    return result | common.unchecked_requirements(scenario)
