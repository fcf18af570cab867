"""Adds the key figures and the requirements to a result, in one way for a design and a run."""

from collections.abc import Sequence
from typing import Any

from passigrid.analysis import requirements
from passigrid.analysis.equilibrium_values import (
    EquilibriumValues,
    equilibrium_keys,
    extremes_in_equilibrium,
)
from passigrid.analysis.timing import with_times
from passigrid.results.performance.response import GridResponse
from scenarios.schema import Scenario


def with_figures(
    scenario: Scenario,
    result: dict[str, Any],
    equilibria: Sequence[tuple[int, EquilibriumValues]],
    response: GridResponse | None,
    *,
    complete: bool,
) -> dict[str, Any]:
    """Return a result that has its verdict, warnings and phase margin, with all that follows.

    The extremes are those of the `response`, or without one those of the `rests`. A window must
    also hold at the last of these. Unless they are `complete`, they meet no requirement.
    """
    keys = equilibrium_keys(scenario, equilibria)
    extremes = [extremes_in_equilibrium(scenario, equilibria)]
    recovery = None
    if response:
        extremes = [response.extremes, extremes_in_equilibrium(scenario, equilibria[-1:])]
        recovery = response.recovery()
        keys["warnings"] = response.warnings + keys["warnings"]
    keys["warnings"] = result["warnings"] + keys["warnings"]
    keys |= extremes[0].keys() | {"recovery": recovery}
    rows = requirements.check(
        scenario,
        *extremes,
        recovery=recovery,
        phase_margin=result["phase_margin"],
        has_events=recovery is not None or not complete,
        complete=complete,
    )
    return with_times(scenario, requirements.with_requirements(result | keys, rows))
