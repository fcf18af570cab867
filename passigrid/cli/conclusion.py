"""What a command says when a run is over, and its exit status."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from passigrid.cli.terminal import Bar, say, table
from passigrid.errors import RunError
from passigrid.results import wording

if TYPE_CHECKING:
    from passigrid.results.record import Record
    from scenarios.schema import Scenario


def _crash(record: "Record", i: int) -> str:
    """The cause that an agent has logged, if its folder is here."""
    from passigrid.results.audit.reading import log_records

    with suppress(RunError):
        errors = [each for each in log_records(record.agent_folder(i)) if "traceback" in each]
        return f" ({errors[-1]['text']})" if errors else ""
    return ""


def _explain_infeasible(record: "Record") -> None:
    from coordinator.briefing import Briefer
    from coordinator.plant.factory import make_plant
    from passigrid.designing.batch import MOST_ADVISED
    from passigrid.designing.ways_out import exact_offer, sample_time_advice, workable_sample_time

    scenario = record.scenario
    names = [scenario.label(unit) for unit in record.ids]
    verdicts = [record.summary["units"][unit].get("verdict", {}) for unit in record.ids]
    failed = [i for i, verdict in enumerate(verdicts) if verdict.get("status") == "infeasible"]
    refused = [i for i in failed if verdicts[i].get("cause") != "crashed"]
    briefer = Briefer(make_plant(scenario)) if refused else None
    for i in failed[:MOST_ADVISED]:
        if briefer and i in refused:
            more = sample_time_advice(workable_sample_time(briefer, scenario, i))
        else:
            more = _crash(record, i)
        say(f"unit {names[i]}: {verdicts[i]['explanation']}{more}.", err=True)
    for unit, verdict in zip(names, verdicts, strict=True):
        if verdict.get("status") == "uncertified" and not record.steps:
            say(f"unit {unit}: {verdict['explanation']}; --allow-uncertified runs it.", err=True)
    if refused and (offer := exact_offer(scenario, refused)):
        say(offer, err=True)


def show_results(record: "Record", summary: dict[str, Any]) -> None:
    volts, rows = record.scenario.kind.error_unit, []
    for name, unit in summary["units"].items() if record.steps else ():
        voltage = [f"{unit['final_state'][0]:.4f} {volts}"] * bool(volts)
        voltage += [wording.percent(unit["current_share"])] if volts else []
        error = wording.quantity(unit["error"], volts)
        rows.append(
            [
                unit.get("label", name),
                wording.standing(unit),
                *voltage,
                error,
                wording.settling(unit),
            ]
        )
    lines = wording.run_verdict(summary)
    if wording.is_unstable(summary):
        say(lines.pop(0))
    if rows:
        say()
        table(
            [
                "unit",
                "verdict",
                *["final voltage", "share"] * bool(volts),
                "error",
                "settling time",
            ],
            rows,
        )
        say()
    if lowest := summary.get("lowest_voltage"):
        bus = record.scenario.label(lowest["bus"])
        say(f"The lowest bus voltage was {lowest['voltage']:.5g} V, at {bus}.")
    for line in lines:
        say(line)


def conclude(folder: Path, scenario: "Scenario | None", reason: str | None) -> None:
    """Write the report, print the results, and exit with the run's status."""
    from coordinator.recorder import SUMMARY
    from passigrid.results.record import Record
    from passigrid.results.report.page import finish

    record, unstable = Record(folder, scenario), False
    if reason and not (folder / SUMMARY).exists():
        record.summary["reason"] = reason
    try:
        with Bar("reading the run") as bar:
            summary = finish(record, bar.show)
    except OSError as error:
        say(f"error: cannot write the report to {folder}: {error.strerror}", err=True)
        reason = reason or "its results could not be written"
    else:
        show_results(record, summary)
        reason, unstable = reason or summary["reason"], wording.is_unstable(summary)
        if not reason:
            say(
                f"Completed {record.steps:,} steps, at {summary['steps_per_second']:,.0f} a second."
            )
        plot = ", plot.png" * bool(record.steps)
        say(f"Results are in {folder}: report.html{plot}, summary.json, agents/<id>/log.jsonl")
    if reason:
        _explain_infeasible(record)
        say(f"error: the run was aborted after {record.steps:,} steps: {reason}", err=True)
        raise typer.Exit(1)
    if unstable:
        say("error: the closed loop is unstable", err=True)
        raise typer.Exit(1)
