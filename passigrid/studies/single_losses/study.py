"""The table of a microgrid's single losses, and the scenario of any one of them."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, TypeVar

from coordinator.verdict import first_verdict
from passigrid.analysis import requirements
from passigrid.designs import Design, decided
from passigrid.errors import UsageError
from passigrid.networks import Network
from passigrid.running.compiling import has_numba, require_numba
from passigrid.studies import common
from passigrid.studies.single_losses.cases import INTACT, ContingencyCases, losses
from passigrid.studies.single_losses.trials import Row, Trials, severity, worst_of
from passigrid.support.parallel import run_jobs
from passigrid.support.progress import Progress
from scenarios.errors import listed, suggest
from scenarios.events import SWITCHES
from scenarios.schema import Scenario

Named = TypeVar("Named")

_WORTH_COMPILING = 500_000  # samples in all, which take about as long as compiling does


def _untried(scenario: Scenario) -> list[str]:
    """Return a clause on each part of the scenario that the study leaves out."""
    clauses = []
    first = common.first_network(scenario)
    is_partial = (len(first.dgu), len(first.line)) != (len(scenario.dgu), len(scenario.line))
    if is_partial or any(event.kind in SWITCHES for event in scenario.event):
        clauses.append("losses in any network but the first")
    if any((event.step or 0) >= scenario.steps for event in scenario.event if scenario.profile):
        clauses.append("the profile beyond the run's end")
    if any(dgu.battery for dgu in scenario.dgu):
        clauses.append("batteries that fill or empty later, which `study energy --at` gives")
    return clauses


def _run_all(
    trials: Trials, jobs: list[tuple[Any, ...]], executor: Executor | None, report: Progress
) -> list[Row]:
    """If they are compiled, one runs alone first, so that the others find its code in the cache."""
    alone = 1 if trials.fast and executor is not None else 0
    rows = run_jobs(trials.run, jobs[:alone], executor, "", lambda *_: report("", 0, len(jobs)))
    return rows + run_jobs(
        trials.run,
        jobs[alone:],
        executor,
        "",
        lambda _, done, __: report("", alone + done, len(jobs)),
    )


def contingencies(
    network: Network,
    *,
    steps: int | None = None,
    fast: bool | None = None,
    allow_uncertified: bool = False,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Simulate the loss of each converter, line and channel in turn, at each extreme of the load.

    The gains are designed once. The grid survives a loss if its runs do not fail, every load is
    served, and it comes to rest within its current limits and meets its requirements. With no
    required voltage, each bus must rest between `low_voltage` and 120 % of its nominal one.

    Parameters
    ----------
    network : Network
        A microgrid.
    steps : int, optional
        The samples after each loss. By default they follow from the slowest time constant.
    fast : bool, optional
        Whether to run compiled code. By default it is used if numba is installed and the runs are
        long enough to repay compiling it.
    allow_uncertified : bool
        Whether the scenario's own controllers may run although they are not certified.
    executor : concurrent.futures.Executor, optional
        Runs the jobs in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "rows" has one entry for each loss, the worst first, and "intact" has that with no loss.
        "survives" says whether the grid survives them all, and is None if nothing failed but
        something could not be checked.

    Examples
    --------
    >>> result = passigrid.studies.contingencies(passigrid.load("ferguson48"), steps=300)
    >>> result["intact"]["survives"], sorted({row["kind"] for row in result["rows"]})
    (True, ['converter', 'line'])
    """
    scenario = common.microgrid(network)
    if fast:
        require_numba()
    design = Design(scenario, {}, executor, advise=False)
    result: dict[str, Any] = {"scenario": network.name, "on_loss": scenario.on_loss}
    status = common.design_status(design)
    if status != "certified" and not (status == "uncertified" and allow_uncertified):
        return result | {"status": status, "verdict": status, "survives": False, "rows": []}
    cases = ContingencyCases(scenario, design.spectral_radius or 0.0, steps)
    jobs = [(loss, extreme) for loss in (INTACT, *losses(scenario)) for extreme in cases.extremes]
    if fast is None:
        fast = has_numba() and len(jobs) * cases.steps >= _WORTH_COMPILING
    outcomes, _ = decided(design)
    report = common.task_progress(progress)
    report("", 0, len(jobs))
    tried = _run_all(Trials(cases, outcomes, fast), jobs, executor, report)

    count = len(cases.extremes)
    intact, *rows = (worst_of(tried[k : k + count]) for k in range(0, len(tried), count))
    rows.sort(key=severity)
    return result | {
        "status": status,
        "survives": min(tried, key=severity)["survives"],
        "verdict": first_verdict(trial["verdict"] for trial in tried),
        "requirements": requirements.worst(trial["requirements"] for trial in tried),
        "extremes": [{"extreme": one.name} | cases.timing(one) for one in cases.extremes],
        "untried": _untried(scenario),
        "heaviest_step": max(cases.extremes[0].step, 0),
        "loss_step": cases.step,
        "loss_time": cases.step * scenario.sample_time,
        "steps": cases.steps,
        "fast": fast,
        "intact": intact,
        "rows": rows,
    }


def _chosen(known: Mapping[str, Named], name: str, noun: str) -> Named:
    if name not in known:
        hint = suggest(name, known) or f"; there are {listed(list(known))}"
        raise UsageError(f"there is no {noun} {name!r}{hint}")
    return known[name]


def contingency(
    network: Network, case: str, *, extreme: str | None = None, steps: int | None = None
) -> Network:
    """Return one case of `contingencies` as a network, to run or to save.

    Parameters
    ----------
    network : Network
        A microgrid.
    case : str
        A row's "case": a converter's id, "line:A:B", "channel:A:B" or "intact".
    extreme : str, optional
        A trial's "extreme", such as "most generation". By default, each is run to find the worst.
    steps : int, optional
        The samples after the loss, as for `contingencies`.

    Returns
    -------
    Network
        Its run is the one that the trial reports.

    Examples
    --------
    >>> passigrid.studies.contingency(passigrid.load("ferguson48"), "2")
    <Network 'ferguson48 without 2' of 4 units>
    """
    scenario = common.microgrid(network)
    known = {loss.name: loss for loss in (INTACT, *losses(scenario))}
    loss = _chosen(known, scenario.find(case) or case, "case")
    design = Design(scenario, {}, advise=False)
    cases = ContingencyCases(scenario, design.spectral_radius or 0.0, steps)
    if extreme is None and len(cases.extremes) > 1 and design.spectral_radius:
        outcomes, _ = decided(design)
        trials = Trials(cases, outcomes)
        extreme = worst_of([trials.run(loss, one) for one in cases.extremes])["extreme"]
    by_name = {one.name: one for one in cases.extremes}
    chosen = _chosen(by_name, extreme or cases.extremes[0].name, "extreme")
    return Network(cases.scenario(loss, chosen))
