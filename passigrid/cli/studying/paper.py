"""The commands of the paper's studies, and of the margins of a design."""

from typing import Annotated

import typer

from passigrid.cli import options
from passigrid.cli.studying.command import Rows, Save, StudyCommand, StudyResult, require_design
from passigrid.cli.terminal import say

Seed = Annotated[int, typer.Option(min=0)]


def discretisation(
    scenario: options.ScenarioName = "six-dgu",
    as_json: options.Json = False,
    out: Save = None,
    steps: Annotated[int, typer.Option(min=1, max=1_000_000, help="The horizon.")] = 500,
    seed: Seed = 0,
    scheduler: options.Scheduler = None,
) -> None:
    """Table I: the error of the SN, FN, AM and LM models against the exact one."""

    def rows(result: StudyResult) -> Rows:
        sources = {"passigrid": result["rmse"], "paper": result["paper"]}
        return [
            {"input": kind, "source": source, **errors[kind]}
            for kind in result["rmse"]
            for source, errors in sources.items()
            if errors
        ]

    study = StudyCommand("discretisation", rows, uses_pool=False, reports_progress=False)
    study.run(options.load(scenario), as_json, out, scheduler, steps=steps, seed=seed)


def suboptimality(
    scenario: options.ScenarioName = "six-dgu",
    as_json: options.Json = False,
    out: Save = None,
    runs: Annotated[int, typer.Option(min=2, max=100_000)] = 100,
    seed: Seed = 0,
    eps0: options.Eps0 = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Table II: Monte Carlo runs against the central LQR, for each certificate and cost."""

    def rows(result: StudyResult) -> Rows:
        has_paper = any(row["paper"] for row in result["rows"])
        compared = ("mean", "std", "min_eigenvalue") if has_paper else ()
        return [
            {key: value for key, value in row.items() if key not in ("paper", "spectral_radius")}
            | {f"paper_{key}": (row["paper"] or {}).get(key) for key in compared}
            for row in result["rows"]
        ]

    loaded = options.load(scenario, eps0=eps0)
    StudyCommand("suboptimality", rows).run(loaded, as_json, out, scheduler, runs=runs, seed=seed)


def eps0(
    scenario: options.ScenarioName = "six-dgu",
    as_json: options.Json = False,
    out: Save = None,
    certificate: options.Certificate = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Damping, overshoot and settling time as eps0 grows, up to where no gain is left."""
    loaded = options.load(scenario, certificate=certificate)
    study = StudyCommand("eps0", lambda result: result["rows"])
    result = study.run(loaded, as_json, out, scheduler)
    if not as_json and result["largest_eps0"]:
        say(
            f"\nEvery cost turns infeasible just above eps0 = {result['largest_eps0']:g},"
            f" at unit {result['limiting_unit']}."
        )


def margins(
    scenario: options.ScenarioName = "six-dgu",
    as_json: options.Json = False,
    out: Save = None,
    certificate: options.Certificate = None,
    cost: options.Cost = None,
    eps0: options.Eps0 = None,
    allow_uncertified: options.AllowUncertified = False,
    scheduler: options.Scheduler = None,
) -> None:
    """How much delay, constant-power load and parameter error the design stands."""

    def rows(result: StudyResult) -> Rows:
        return [row | {"ended_by": row["ended_by"] or "end of search"} for row in result["rows"]]

    loaded = options.load(scenario, certificate=certificate, cost=cost, eps0=eps0)
    result = StudyCommand("margins", rows, uses_pool=False).run(loaded, as_json, out, scheduler)
    if result["rows"] and not as_json:
        say("\nThese are margins of the linearised plant. No certificate covers them.")
    require_design(result, allow_uncertified)
    if result.get("verdict") == "unmet":
        say("error: the verdict is unmet", err=True)
        raise typer.Exit(1)
