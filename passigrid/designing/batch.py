"""Many units' designs in one call. Each still sees nothing but its own briefing."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from agents.certificate.outcome import Outcome
from passigrid.support.parallel import Progress, run_jobs
from protocol.messages import Briefing

if TYPE_CHECKING:
    from agents.design.costs import CustomCost

MOST_ADVISED = 10  # units; the search for a way out takes some twenty solves for each


def design_one(
    briefing: Briefing, cost: "CustomCost | None" = None, advise: bool = True
) -> Outcome:
    from agents.design.synthesis import synthesise

    return synthesise(briefing, cost, advise)


def design_all(
    briefings: Mapping[int, Briefing],
    costs: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    advise: bool = True,
) -> dict[int, Outcome]:
    jobs = {i: (each, (costs or {}).get(each.unit)) for i, each in briefings.items()}
    quick = run_jobs(design_one, [(*job, False) for job in jobs.values()], executor, progress)
    outcomes = dict(zip(jobs, quick, strict=True))
    failed = [i for i in outcomes if outcomes[i].controller is None][: MOST_ADVISED * advise]
    advised = run_jobs(design_one, [jobs[i] for i in failed], executor)
    return outcomes | dict(zip(failed, advised, strict=True))
