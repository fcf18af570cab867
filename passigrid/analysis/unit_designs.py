"""Many units' designs in one call. Each design still sees nothing but its own briefing."""

from collections.abc import Mapping
from concurrent.futures import Executor

from agents.certificate.outcome import Outcome
from agents.control.limiter_design import refusal
from agents.control.pi import CascadedPi
from agents.control.python import PythonController
from agents.design.overrides import DesignOverride, OwnController, needs_limiter
from passigrid.support.parallel import run_jobs
from passigrid.support.progress import Progress, no_progress
from protocol.messages import Briefing

MOST_ADVISED = 10  # units; the search for design advice takes some twenty solves for each


def design_one(
    briefing: Briefing, override: DesignOverride | None = None, advise: bool = True
) -> Outcome:
    """Design one unit as its agent would. With `advise`, a failure comes with design advice."""
    from agents.design.synthesis import synthesise

    refused = refusal(briefing) if needs_limiter(briefing, override) else None
    return refused or synthesise(briefing, override, advise)


def _is_python(override: DesignOverride | None) -> bool:
    return isinstance(override, OwnController) and isinstance(override.controller, PythonController)


def _has_advice(outcome: Outcome) -> bool:
    """Return whether the design has failed in a way for which advice is searched."""
    if isinstance(outcome.controller, CascadedPi):
        return outcome.verdict.status != "certified"
    return outcome.controller is None


def design_all(
    briefings: Mapping[int, Briefing],
    overrides: Mapping[str, DesignOverride] | None = None,
    executor: Executor | None = None,
    progress: Progress = no_progress,
    advise: bool = True,
) -> dict[int, Outcome]:
    """Design every unit. With `advise`, the first few that fail are designed again, for advice.

    `briefings` and the result are by a unit's index, and `overrides` by its id.
    """
    by_id = overrides or {}

    def jobs(units: list[int], with_advice: bool) -> list[tuple[object, ...]]:
        return [(briefings[i], by_id.get(briefings[i].unit), with_advice) for i in units]

    # The owner's Python object stays in this process, since a worker would send back a copy.
    local = [i for i in briefings if _is_python(by_id.get(briefings[i].unit))]
    units = [i for i in briefings if i not in local]
    designed = run_jobs(design_one, jobs(units, False), executor, "designing", progress)
    outcomes = dict(zip(units, designed, strict=True))
    outcomes |= {i: design_one(briefings[i], by_id[briefings[i].unit]) for i in local}
    if advise:
        failed = [i for i in units if _has_advice(outcomes[i])][:MOST_ADVISED]
        advised = run_jobs(design_one, jobs(failed, True), executor)
        outcomes.update(zip(failed, advised, strict=True))
    return {i: outcomes[i] for i in briefings}
