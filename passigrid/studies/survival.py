"""Whether a microgrid survives the loss of any one converter, line or channel."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from agents.certificate.outcome import Outcome
from coordinator.coverage import scope
from coordinator.plant.microgrid import Microgrid
from coordinator.verdict import TABLE
from gridmodels.arrays import Array, Mask
from passigrid.designs import Design, decided
from passigrid.errors import RunError, UsageError
from passigrid.networks import Network, scenario_of
from passigrid.results.performance.judgement import judge
from passigrid.results.record import Record
from passigrid.running.compiling import has_numba, require_numba
from passigrid.running.in_process import AgentSetup, run_in_process
from passigrid.running.new_folder import claim
from passigrid.running.scratch import Scratch
from passigrid.studies import common
from passigrid.studies.losses import INTACT, ContingencyCases, SingleLoss, losses
from passigrid.support.parallel import run_jobs
from scenarios.errors import listed, suggest
from scenarios.kinds import CURRENTS, VOLTAGES
from scenarios.schema import Bus, Dgu, Scenario

_BAND = 0.01  # of the nominal voltage, around the final one, within which a bus has recovered
_SETTLED = 0.8  # the fraction of the time after the loss within which it must have
_WORTH_COMPILING = 500_000  # samples in all, which take about as long as compiling does
_FIGURES = (
    "lowest_voltage",
    "lowest_share",
    "lowest_at",
    "highest_current",
    "share_of_limit",
    "highest_at",
    "recovery_time",
)


def _nodes(scenario: Scenario) -> list[Dgu | Bus]:
    return [*scenario.dgu, *scenario.bus]


def _names(scenario: Scenario, chosen: Mask) -> list[str]:
    nodes = _nodes(scenario)
    return [scenario.label(nodes[k].id) for k in np.flatnonzero(chosen)]


def _voltages(signals: Mapping[str, Array]) -> Array:
    """Return each node's voltage, with a row for each sample."""
    at_units = signals["x"][:, VOLTAGES]
    return np.hstack([at_units, signals["bus"]]) if "bus" in signals else at_units


def _final_voltages(record: Record) -> Array:
    return _voltages(record.read(record.steps - 1, record.steps)).ravel()


def _figures(record: Record, step: int, energised: Mask, nominal: Array) -> dict[str, Any]:
    """Return the figures from the loss on, of all converters and the nodes that stay energised."""
    scenario = record.scenario
    final = _final_voltages(record)
    lowest = np.full(len(energised), np.inf)
    highest = np.zeros(len(scenario.dgu))
    recovered = step
    for first, signals in record.chunks(step):
        V = _voltages(signals)
        lowest = np.fmin(lowest, V.min(axis=0))
        highest = np.fmax(highest, np.abs(signals["x"][:, CURRENTS]).max(axis=0))
        outside_band = (np.abs(V - final) > _BAND * nominal)[:, energised].any(axis=1)
        if outside_band.any():
            recovered = first + int(np.flatnonzero(outside_band)[-1]) + 1

    names = [scenario.label(node.id) for node in _nodes(scenario)]
    of_limit = highest / scope.current_limits(scenario)
    i = int(of_limit.argmax() if of_limit.any() else highest.argmax())
    figures: dict[str, Any] = {
        "highest_current": float(highest[i]),
        "share_of_limit": float(of_limit[i]) or None,
        "highest_at": names[i],
    }
    if energised.any():
        k = int(np.where(energised, lowest / nominal, np.inf).argmin())
        figures["lowest_voltage"] = float(lowest[k])
        figures["lowest_share"] = float(lowest[k] / nominal[k])
        figures["lowest_at"] = names[k]
    if recovered - step < _SETTLED * (record.steps - step):
        figures["recovery_time"] = (recovered - step) * scenario.sample_time
    return figures


def _expected_in_service(scenario: Scenario, loss: SingleLoss) -> list[bool]:
    """Under `isolate`, a lost converter takes its own bus with it, as it is meant to."""
    isolated = loss.ids if loss.kind == "converter" and scenario.on_loss == "isolate" else ()
    units = [dgu.present and dgu.id not in isolated for dgu in scenario.dgu]
    return units + [True] * len(scenario.bus)


def _is_covered(record: Record, summary: dict[str, Any]) -> bool:
    """Return whether the certificate covers the final network, its load buses included."""
    uncovered = [entry["uncovered_buses"] for entry in record.entries if "uncovered_buses" in entry]
    return bool(summary["covered_at_end"] and summary["stable"] and not any(uncovered[-1:]))


def _assess(record: Record, loss: SingleLoss, step: int) -> dict[str, Any]:
    """Return the row of a case that has run, with its loss at that step."""
    scenario = record.scenario
    summary = judge(record)
    grid = record.history.plant_at(record.steps)  # losing the only converter ends a run at `step`
    assert isinstance(grid, Microgrid)
    energised = grid.energised()
    de_energised = ~energised & _expected_in_service(scenario, loss)
    loads = record.timeline.at(step)
    has_load = (loads.current > 0) | (loads.conductance > 0) | (loads.power > 0)

    causes = [found["text"] for found in summary["findings"] if TABLE[found["verdict"]].status]
    if names := _names(scenario, de_energised & has_load):
        causes.append(f"a load is de-energised at {listed(names)}")
    figures = dict.fromkeys(_FIGURES)
    passed_the_loss = record.steps > step
    if passed_the_loss:
        figures |= _figures(record, step, energised, loads.nominal)
        too_low = _final_voltages(record) < scope.low_voltages(scenario) * loads.nominal
        if names := _names(scenario, energised & too_low):
            causes.append(f"it ends under low_voltage at {listed(names)}")
    if causes:
        figures["recovery_time"] = None
    lost = [scenario.label(node) for node in loss.ids]
    return {
        "case": loss.name,
        "kind": loss.kind,
        "lost": lost[0] if loss.kind == "converter" else lost,
        "survives": not causes,
        "verdict": summary["verdict"],
        **figures,
        "dark": _names(scenario, de_energised),  # the released key for de-energised nodes
        "covered": passed_the_loss and _is_covered(record, summary),
        "cause": "; ".join(causes) or None,
    }


def _case(
    cases: ContingencyCases, outcomes: Mapping[int, Outcome], loss: SingleLoss, fast: bool
) -> dict[str, Any]:
    """Run one case in a temporary folder, with the units' finished designs, and return its row."""
    scenario = cases.scenario(loss)
    scratch = Scratch()
    try:
        agent_setup = AgentSetup(lambda briefings: outcomes)
        fast = fast and has_numba()  # a Dask worker may lack it
        ending = run_in_process(scenario, claim(scenario, scratch.folder), agent_setup, fast=fast)
        if ending.write_error:
            raise RunError(f"cannot write to {scratch.folder}: {ending.write_error.strerror}")
        return _assess(Record(scratch.folder, scenario), loss, cases.step)
    finally:
        scratch.remove()


def _microgrid(network: Network) -> Scenario:
    scenario = scenario_of(network)
    if not scenario.dgu:
        raise UsageError(f"this study is of microgrids, and {network.name} has no DGUs")
    return scenario


def contingencies(
    network: Network,
    *,
    steps: int | None = None,
    fast: bool | None = None,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Simulate the loss of each converter, line and channel in turn, at the heaviest load.

    The gains are designed once. The grid survives a loss if its run does not fail, no load is
    de-energised, and no voltage ends under `low_voltage`.

    Parameters
    ----------
    network : Network
        A microgrid.
    steps : int, optional
        The samples after each loss. By default they follow from the slowest time constant.
    fast : bool, optional
        Whether to run compiled code. By default it is used if numba is installed and the runs are
        long enough to repay compiling it.
    executor : concurrent.futures.Executor, optional
        Runs the jobs in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "rows" has one entry for each loss, the worst first, and "intact" has that of the same load
        with no loss. "survives" says whether the grid survives them all.

    Examples
    --------
    >>> result = passigrid.studies.contingencies(passigrid.load("ferguson48"), steps=300)
    >>> result["intact"]["survives"], sorted({row["kind"] for row in result["rows"]})
    (True, ['converter', 'line'])
    """
    scenario = _microgrid(network)
    if fast:
        require_numba()
    design = Design(scenario, {}, executor, advise=False)
    result: dict[str, Any] = {"scenario": network.name, "on_loss": scenario.on_loss}
    radius = design.spectral_radius or 0.0
    if not design.certified or radius >= 1:
        status = "unstable" if design.certified else "infeasible"
        return result | {"status": status, "survives": False, "rows": []}
    cases = ContingencyCases(scenario, radius, steps)
    single_losses = losses(scenario)
    if fast is None:
        fast = has_numba() and len(single_losses) * cases.steps >= _WORTH_COMPILING
    outcomes, _ = decided(design)
    jobs = [(cases, outcomes, loss, fast) for loss in (INTACT, *single_losses)]

    # One case runs alone first, so that the others find the compiled code in its cache.
    alone = 1 if fast and executor is not None else 0
    report = common.task_progress(progress)
    rows = run_jobs(_case, jobs[:alone], executor, "", lambda task, *_: report(task, 0, len(jobs)))
    rows += run_jobs(
        _case,
        jobs[alone:],
        executor,
        "",
        lambda task, done, _: report(task, alone + done, len(jobs)),
    )
    survives = all(row["survives"] for row in rows)
    intact = rows.pop(0)
    rows.sort(key=lambda row: (row["survives"], row["lowest_share"] or 0.0))
    return result | {
        "status": "certified",
        "survives": survives,
        "heaviest_step": max(cases.heaviest, 0),
        "loss_step": cases.step,
        "steps": cases.steps,
        "fast": fast,
        "intact": intact,
        "rows": rows,
    }


def contingency(network: Network, case: str, *, steps: int | None = None) -> Network:
    """Return one case of `contingencies` as a network, to run or to save.

    Parameters
    ----------
    network : Network
        A microgrid.
    case : str
        A row's "case": a converter's id, "line:A:B", "channel:A:B" or "intact".
    steps : int, optional
        The samples after the loss, as for `contingencies`.

    Returns
    -------
    Network
        Its run is the one that the row reports.

    Examples
    --------
    >>> passigrid.studies.contingency(passigrid.load("ferguson48"), "2")
    <Network 'ferguson48 without 2' of 4 units>
    """
    scenario = _microgrid(network)
    known = {loss.name: loss for loss in (INTACT, *losses(scenario))}
    name = scenario.find(case) or case
    if name not in known:
        hint = suggest(case, known) or f"; there are {listed(list(known))}"
        raise UsageError(f"there is no case {case!r}{hint}")
    radius = Design(scenario, {}, advise=False).spectral_radius
    return Network(ContingencyCases(scenario, radius or 0.0, steps).scenario(known[name]))
