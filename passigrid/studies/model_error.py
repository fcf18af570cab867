"""The paper's Table I: four models that keep the network's structure, against the exact one.

The exact sampled model couples every unit with every other. SN and FN are the nearest models in the
spectral and the Frobenius norm that only couple neighbours. AM and LM sample each unit by itself,
with its coupling held over the sample.
"""

import copy
from concurrent.futures import Executor
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from coordinator.plant.base import Plant
from coordinator.plant.factory import exact_matrices, make_plant
from gridmodels.arrays import Array, Mask
from gridmodels.linear import zero_order_hold
from passigrid.errors import UsageError
from passigrid.networks import Network
from passigrid.studies.common import is_the_papers, linear_case, unchecked_requirements
from passigrid.support.parallel import run_jobs
from scenarios.grid.models import matrices
from scenarios.schema import Scenario

# Table I of Aboudonia, Martinelli and Lygeros.
TABLE_1 = {
    "impulse": {"SN": 8.45, "FN": 3.83, "AM": 5.06, "LM": 0.06},
    "step": {"SN": 69.31, "FN": 30.46, "AM": 39.68, "LM": 0.48},
    "random": {"SN": 34.81, "FN": 19.2, "AM": 21.46, "LM": 0.33},
}
METHODS = ("SN", "FN", "AM", "LM")
_MOST_STATES = 300
_SPECTRAL_UP_TO = 60  # states: SN is one semidefinite program for the whole network


def _pattern(plant: Plant) -> Array:
    """Return where [A B] may be nonzero: at a unit's input, its states and its in-neighbours'."""
    layout = plant.layout
    mask = np.zeros((layout.states, layout.states + layout.inputs))
    for i, rows in enumerate(layout.x):
        in_neighbours = [j for j, (l_ij, _) in plant.wiring.links(i).items() if l_ij > 0]
        for j in [i, *in_neighbours]:
            mask[rows, layout.x[j]] = 1.0
        mask[rows, layout.states :][:, layout.u[i]] = 1.0
    return mask


def _spectral_fit(exact: Array, mask: Array) -> Array | None:
    """Return an M with the pattern that minimises |exact - M|_2, or None if the solver fails."""
    import cvxpy as cp

    outside = exact * (1 - mask)
    size = float(np.abs(outside).max())
    if size == 0:
        return exact
    rows, columns = np.nonzero(mask)
    free = cp.Variable(len(rows))
    place = scipy.sparse.csr_array(
        (np.ones(len(rows)), (rows * mask.shape[1] + columns, np.arange(len(rows)))),
        shape=(mask.size, len(rows)),
    )
    change = cp.reshape(place @ free, mask.shape, order="C")
    try:
        cp.Problem(cp.Minimize(cp.sigma_max(outside / size - change))).solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if free.value is None else np.asarray(exact * mask + size * change.value)


def _held_coupling(plant: Plant, hold_own_output: bool) -> Array:
    """Return [A B] of LM or of AM.

    LM holds v = sum l_ij (y_j - y_i). AM holds only sum l_ij y_j, and samples the term in y_i as a
    part of the unit.
    """
    scenario = plant.scenario
    laplacian = plant.wiring.laplacian(plant.wiring.live()).toarray()
    inside = np.zeros(len(laplacian)) if hold_own_output else np.diag(laplacian)
    units = []
    for unit, din in zip(scenario.units, inside, strict=True):
        A, B, F, C = matrices(unit, scenario.sample_time)
        A, BF = zero_order_hold(A - din * F @ C, np.hstack([B, F]), scenario.sample_time)
        B, F = np.hsplit(BF, [B.shape[1]])
        units.append((A, B, F, C))
    A, B, F, C = (scipy.linalg.block_diag(*blocks) for blocks in zip(*units, strict=True))
    _, _, outputs = scenario.units[0].shape
    held = np.kron(laplacian - np.diag(inside), np.eye(outputs))
    return np.hstack([A - F @ held @ C, B])


def model(scenario: Scenario, method: str) -> Array | None:
    """Return [A B] of one method or of the "exact" model, or None if it cannot be had."""
    plant = make_plant(scenario)
    if method in ("AM", "LM"):
        return _held_coupling(plant, hold_own_output=method == "LM")
    exact = np.hstack(exact_matrices(plant))
    if method == "SN":
        return _spectral_fit(exact, _pattern(plant)) if len(exact) <= _SPECTRAL_UP_TO else None
    return exact * _pattern(plant) if method == "FN" else exact


@np.errstate(all="ignore")
def _rmse(approximate: Array | None, exact: Array, inputs: Array, shown: Mask) -> float | None:
    """Return the rms error of the `shown` states, or None with no model or after an overflow."""
    if approximate is None:
        return None
    x = x_exact = np.zeros(len(exact))
    squares = []
    for u in inputs:
        x = approximate @ np.concatenate([x, u])
        x_exact = exact @ np.concatenate([x_exact, u])
        squares.append(np.mean((x - x_exact)[shown] ** 2))
    result = float(np.sqrt(np.mean(squares)))
    return result if np.isfinite(result) else None


def discretisation(
    network: Network, *, steps: int = 500, seed: int = 0, executor: Executor | None = None
) -> dict[str, Any]:
    """Compare the open-loop responses of the models SN, FN, AM and LM with the exact one's.

    The error is the rms over all V and I of a microgrid, or over all states of subsystems.

    Parameters
    ----------
    network : Network
        Its first network is studied, with only the physics of the paper.
    steps : int
        The length of each response, in samples.
    seed : int
        The seed of the random input.
    executor : concurrent.futures.Executor, optional
        Runs the jobs in parallel, with the same results.

    Returns
    -------
    dict
        "rmse" has the error by input ("impulse", "step", "random") and then by model. "paper" has
        the paper's Table I if the network is the paper's.

    Examples
    --------
    >>> rmse = passigrid.studies.discretisation(passigrid.load("six-dgu"))["rmse"]["step"]
    >>> min(rmse, key=rmse.get)
    'LM'
    """
    scenario = linear_case(network, _MOST_STATES)
    if scenario.domain == "discrete":
        raise UsageError(f"{network.name} is discrete already: there is nothing to compare")
    names = ("exact", *METHODS)
    jobs = [(scenario, name) for name in names]
    models = dict(zip(names, run_jobs(model, jobs, executor), strict=True))
    exact = models["exact"]
    assert exact is not None
    shape = steps, exact.shape[1] - len(exact)
    inputs = {
        "impulse": np.eye(steps, 1) * np.ones(shape),
        "step": np.ones(shape),
        "random": np.random.default_rng(seed).uniform(size=shape),
    }
    shown = np.concatenate(
        [np.arange(unit.shape[0]) != scenario.kind.integrator for unit in scenario.units]
    )
    return {
        "scenario": network.name,
        "steps": steps,
        "seed": seed,
        "rmse": {
            name: {method: _rmse(models[method], exact, u, shown) for method in METHODS}
            for name, u in inputs.items()
        },
        "paper": copy.deepcopy(TABLE_1) if is_the_papers(scenario) else None,
        **unchecked_requirements(scenario),
    }
