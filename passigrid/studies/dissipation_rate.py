"""The sweep of eps0, the least rate of dissipation, which the paper describes but does not show."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from coordinator.briefing import BriefingWriter, admission
from coordinator.plant.base import Plant
from coordinator.plant.factory import exact_matrices, make_plant
from gridmodels.arrays import Array
from passigrid.networks import Network
from passigrid.results.performance.metrics import Response, response
from passigrid.studies import common
from passigrid.support.parallel import run_jobs
from scenarios import loader
from scenarios.kinds import VOLTAGES
from scenarios.schema import Scenario

_MOST_STATES = 600
_DECADES = 4  # below the limit
_LONGEST = 200_000  # samples of a response
_CHUNK = 1000  # samples


def _limit(scenario: Scenario, i: int) -> float | None:
    """Return the largest eps0 that unit i can certify, within 1 %. It is the same for any cost."""
    from agents.design.synthesis import largest_workable, solvable

    briefing = BriefingWriter(make_plant(loader.vary(scenario, cost="feasible"))).briefing(i)

    def works(eps0: float) -> bool:
        options = briefing.options.model_copy(update={"eps0": eps0})
        return solvable(briefing.model_copy(update={"options": options}))

    low = next((10.0**k for k in (-3, -6, -9) if works(10.0**k)), None)
    if low is None:
        return None
    return largest_workable(works, low, 1e6)


def _step_response(plant: Plant, K: Array, loop: Array, radius: float) -> Response:
    """Return the voltages' response to 1 V on all references, or the subsystems' from x0."""
    if plant.scenario.dgu:
        one_volt = np.ones((len(plant.scenario.dgu), 1))
        start = common.offset(plant, K, references=one_volt, loads=0 * one_volt).ravel()
        shown = VOLTAGES
    else:
        start = plant.z if plant.z.any() else np.ones(len(loop))
        shown = slice(None)
    length = min(int(-12 / math.log(max(radius, 0.1))) + 20, _LONGEST)  # twelve time constants

    def errors() -> Iterator[tuple[int, Array]]:
        x = start
        for first in range(0, length, _CHUNK):
            chunk = []
            for _ in range(min(_CHUNK, length - first)):
                chunk.append(x[shown])
                x = loop @ x
            yield first, np.array(chunk)

    return response(errors, np.full(len(start[shown]), 1e-9 * np.abs(start).max()))


def _row(scenario: Scenario, cost: str, eps0: float) -> dict[str, Any]:
    row: dict[str, Any] = {"cost": cost, "eps0": eps0, "status": "infeasible"}
    row |= dict.fromkeys(("spectral_radius", "damping", "overshoot", "settling_time"))
    gains = common.controllers(scenario, cost=cost, eps0=eps0)
    if gains is None:
        return row
    plant = make_plant(scenario)
    K = common.block_gain(gains)
    A, B = exact_matrices(plant)
    loop = A + B @ K
    poles = np.linalg.eigvals(loop)
    radius = row["spectral_radius"] = float(np.abs(poles).max())
    if radius >= 1:
        return row | {"status": "unstable"}
    rates = np.log(poles[np.abs(poles) > 1e-9].astype(complex))
    transient = _step_response(plant, K, loop, radius)
    return row | {
        "status": "certified",
        "damping": float((-rates.real / np.abs(rates)).min(initial=1.0)),
        "overshoot": float(transient.overshoot.max()),
        "settling_time": float(transient.settling.max() * scenario.sample_time),
    }


def _default_values(limit: float) -> list[float]:
    """Return half decades up to the limit, one value just under it, and the first past it."""
    top = math.floor(math.log10(limit or 1e-3))
    half_decades = [float(f"{m}e{k}") for k in range(top - _DECADES + 1, top + 2) for m in (1, 3)]
    values = [value for value in half_decades if value < 0.9 * limit]
    if limit:
        values.append(float(f"{0.9 * limit:.2g}"))
    values.append(next(value for value in half_decades if value > 1.02 * limit))
    return values


def eps0(
    network: Network,
    *,
    values: list[float] | None = None,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Find the damping, the overshoot and the settling time against eps0, for each cost.

    The response is that to a step in all references at once, or from x0 for subsystems.

    Parameters
    ----------
    network : Network
        Its first network is studied, with only the physics of the paper.
    values : list of float, optional
        The values of eps0. By default they go in half decades up to the limit of feasibility, and
        one past it.
    executor : concurrent.futures.Executor, optional
        Runs the jobs in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "rows" has one entry for each cost and value. "largest_eps0" is the limit of feasibility,
        which "limiting_unit" sets.

    Examples
    --------
    >>> result = passigrid.studies.eps0(passigrid.load("six-dgu"), values=[0.01])
    >>> {row["status"] for row in result["rows"]}, 0.01 < result["largest_eps0"] < 0.12
    ({'certified'}, True)
    """
    scenario = common.linear_case(network, _MOST_STATES)
    limits = run_jobs(_limit, [(scenario, i) for i in range(len(scenario.units))], executor)
    limit, weakest = min(zip([limit or 0.0 for limit in limits], scenario.ids, strict=True))
    if values is None:
        values = _default_values(limit)
    costs = common.costs(admission(scenario))
    jobs = [(scenario, cost, value) for cost in costs for value in sorted(set(values))]
    rows = run_jobs(_row, jobs, executor, "eps0", common.task_progress(progress))
    infeasible = [row for row in rows if row["status"] == "infeasible"]
    first_infeasible = {
        cost: next((row["eps0"] for row in infeasible if row["cost"] == cost), None)
        for cost in costs
    }
    return {
        "scenario": network.name,
        "largest_eps0": limit or None,
        "limiting_unit": scenario.label(weakest),
        "first_infeasible": first_infeasible,
        "rows": rows,
        **common.unchecked_requirements(scenario),
    }
