"""How much delay, constant-power load and parameter error a design withstands.

Each margin is where the spectral radius of the real plant, linearised at its first operating
point, reaches one. It says nothing of large signals, and it is no certificate.
"""

import itertools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

from agents.control.limiter import Limiter
from coordinator.plant.factory import make_plant
from passigrid.analysis.history import planned_history
from passigrid.analysis.linear_loop import ControllerModels, linear_models
from passigrid.analysis.saturation import loop_at_equilibrium
from passigrid.analysis.stability import radius_of, spectral_radius
from passigrid.designs import Design, decided
from passigrid.networks import Network, scenario_of
from passigrid.studies import common
from passigrid.support.parallel import run_jobs
from scenarios.events import SETTINGS
from scenarios.grid.limits import initial_limits
from scenarios.grid.powerflow import NoPowerFlow, first_state
from scenarios.schema import Actual, Dgu, Scenario

PARAMETERS = tuple(Actual.model_fields)
_MOST_STATES = 600
_MOST_DELAY = 100  # samples
_MOST_FACTOR = 100.0  # on one parameter
_MOST_ERROR = 0.99  # of all parameters at once
_BISECTIONS = 12
_ROUNDING = 1e-9  # A

_Row = dict[str, Any]


class _Controllers(NamedTuple):
    """The controllers, and the units that rest at a limit from the start, as solar may."""

    models: ControllerModels
    limiters: Mapping[int, Limiter]
    at_limits: Collection[int]


def _unlimited(dgu: Dgu) -> Dgu:
    source = dgu.actual.model_copy(update={"source_voltage": dgu.real("source_voltage")})
    no_limits = dict.fromkeys(("current_limit", "available_power", "battery"))
    return dgu.model_copy(update=no_limits | {"actual": source})


def _out_of_reach(scenario: Scenario, at_limits: Collection[int]) -> str | None:
    """Return what keeps a microgrid from its first operating point, if anything does."""
    dgus = [dgu if i in at_limits else _unlimited(dgu) for i, dgu in enumerate(scenario.dgu)]
    try:
        flow, state = first_state(dgus, scenario.line, scenario.bus)
    except NoPowerFlow:
        return "no power flow"
    first = initial_limits(scenario.dgu)
    for i, dgu in enumerate(scenario.dgu):
        if i in at_limits:
            continue
        low, high = scenario.duty_limits(dgu) or (-math.inf, math.inf)
        if not low <= flow.duty[i] <= high:
            return "duty limit"
        if not first.low[i] - _ROUNDING <= flow.current[i] <= first.high[i] + _ROUNDING:
            return "current limit"
        if flow.source_current[i] * dgu.real("source_voltage") > first.power[i]:
            return "available power"
    return "load shedding" if state.shed.any() else None


def _radius(scenario: Scenario, controllers: _Controllers) -> float:
    plant = make_plant(scenario)
    if not controllers.at_limits:
        return spectral_radius(plant, controllers.models).value
    return radius_of(
        loop_at_equilibrium(plant, controllers.models, lambda: controllers.limiters)
    ).value


def _obstacle(scenario: Scenario, controllers: _Controllers) -> str | None:
    """Return why these controllers do not hold this scenario, as "ended_by" names it."""
    if scenario.dgu and (cause := _out_of_reach(scenario, controllers.at_limits)):
        return cause
    return "instability" if _radius(scenario, controllers) >= 1 else None


def _edge(obstacle: Callable[[float], str | None], values: list[float]) -> tuple[float, str | None]:
    """Return the last good value along `values`, by bisection, and the obstacle beyond it."""
    for good, bad in itertools.pairwise(values):
        if cause := obstacle(bad):
            for _ in range(_BISECTIONS):
                middle = (good + bad) / 2
                if nearer_cause := obstacle(middle):
                    bad = middle
                    cause = nearer_cause
                else:
                    good = middle
            return good, cause
    return values[-1], None


def _row(margin: str, unit: str, value: float, cause: str | None) -> _Row:
    return {"margin": margin, "value": value, "unit": unit, "ended_by": cause}


def _scaled(scenario: Scenario, factors: dict[str, float]) -> Scenario:
    """Return the scenario with these factors on every converter's real parameters."""
    dgus = []
    for dgu in scenario.dgu:
        real = {key: dgu.real(key) * factors.get(key, 1.0) for key in PARAMETERS}
        dgus.append(dgu.model_copy(update={"actual": Actual.model_construct(None, **real)}))
    return scenario.model_copy(update={"dgu": tuple(dgus)})


def _input_delay(scenario: Scenario, controllers: _Controllers) -> _Row:
    for delay in range(scenario.plant.input_delay + 1, _MOST_DELAY + 1):
        later = scenario.plant.model_copy(update={"input_delay": delay})
        if cause := _obstacle(scenario.model_copy(update={"plant": later}), controllers):
            return _row("input_delay", "steps", delay - 1, cause)
    return _row("input_delay", "steps", max(_MOST_DELAY, scenario.plant.input_delay), None)


def _constant_power(scenario: Scenario, controllers: _Controllers) -> _Row:
    def obstacle(watts: float) -> str | None:
        dgus = (
            dgu.model_copy(update={"load_power": dgu.load_power + watts}) for dgu in scenario.dgu
        )
        return _obstacle(scenario.model_copy(update={"dgu": tuple(dgus)}), controllers)

    watts, cause = _edge(obstacle, [0.0] + [2.0**k for k in range(31)])
    return _row("constant_power", "W more on each bus", watts, cause)


def _parameter_error(scenario: Scenario, controllers: _Controllers) -> _Row:
    def obstacle(error: float) -> str | None:
        for corner in itertools.product((1 - error, 1 + error), repeat=len(PARAMETERS)):
            factors = dict(zip(PARAMETERS, corner, strict=True))
            if cause := _obstacle(_scaled(scenario, factors), controllers):
                return cause
        return None

    error, cause = _edge(obstacle, [k / 10 for k in range(10)] + [_MOST_ERROR])
    return _row("parameter_error", "of R, L, C and V_in at once", error, cause)


def _one_parameter(scenario: Scenario, controllers: _Controllers, key: str, side: str) -> _Row:
    def obstacle(factor: float) -> str | None:
        return _obstacle(_scaled(scenario, {key: factor}), controllers)

    sign = 1 if side == "high" else -1
    factor, cause = _edge(obstacle, [_MOST_FACTOR ** (sign * k / 25) for k in range(26)])
    return _row(f"{key}_{side}", "times", factor, cause)


def margins(
    network: Network,
    *,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Find how much more delay, constant power and parameter error the designed gains withstand.

    Parameters
    ----------
    network : Network
        Its first network is studied. Subsystems have only the margin of delay.
    executor : concurrent.futures.Executor, optional
        Runs the jobs in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "rows" has the "value" of each margin, and what it is "ended_by". Where that is None, the
        value is only the end of the search. With [require], "requirements" are those of `design`.

    Examples
    --------
    >>> rows = passigrid.studies.margins(passigrid.load("five-area"))["rows"]
    >>> [row["margin"] for row in rows]
    ['input_delay']
    """
    scenario = common.small_case(network, _MOST_STATES)
    result: dict[str, Any] = {"scenario": network.name, "spectral_radius": None, "rows": []}
    # The settings' events stay for the design, since under `exact` they set the loads' bounds.
    settings = tuple(
        event
        for event in scenario_of(network).event
        if event.kind in SETTINGS and event.unit in scenario.ids
    )
    design = Design(scenario.model_copy(update={"event": settings}), {}, advise=False)
    if design.spectral_radius is None:
        return result | {"status": "infeasible"}
    history = planned_history(scenario, *decided(design))
    at_limits = (
        first_state(scenario.dgu, scenario.line, scenario.bus)[1].active if scenario.dgu else {}
    )
    controllers = _Controllers(linear_models(history.controllers(0)), history.limiters, at_limits)
    result["spectral_radius"] = _radius(scenario, controllers)
    if result["spectral_radius"] >= 1:
        return result | {"status": "unstable"}

    searches: list[Callable[[Scenario, _Controllers], _Row]] = [_input_delay]
    if scenario.dgu:
        searches += [_constant_power, _parameter_error]
        for key, side in itertools.product(PARAMETERS, ("low", "high")):
            searches.append(partial(_one_parameter, key=key, side=side))
    jobs = [(search, scenario, controllers) for search in searches]
    rows = run_jobs(operator.call, jobs, executor, "margins", common.task_progress(progress))
    if scenario.require:  # they are of the whole scenario
        whole = Design(scenario_of(network), {}, advise=False)
        result["requirements"] = whole.to_dict()["requirements"]
    if any(row["met"] is False for row in result.get("requirements", ())):
        result["verdict"] = "unmet"
    return result | {"status": "certified" if design.certified else "uncertified", "rows": rows}
