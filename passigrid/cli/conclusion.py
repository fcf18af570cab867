"""What a command says when a run is over, and its exit status."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from passigrid.cli.terminal import Bar, say, table
from passigrid.results import wording

if TYPE_CHECKING:
    from passigrid.results.record import Record
    from scenarios.schema import Scenario


def _explain_infeasible(record: "Record") -> None:
    from coordinator.briefing import Briefer
    from coordinator.plant.world import make_plant
    from passigrid.designing.batch import MOST_ADVISED, workable_sample_time
    from passigrid.designs import sample_time_advice

    verdicts = [record.summary["units"][unit].get("verdict", {}) for unit in record.ids]
    failed = [i for i, verdict in enumerate(verdicts) if verdict.get("status") == "infeasible"]
    for i in failed[:MOST_ADVISED]:
        briefing = Briefer(make_plant(record.scenario)).briefing(i)
        advice = sample_time_advice(workable_sample_time(record.scenario, i, briefing))
        say(f"unit {record.ids[i]}: {verdicts[i]['explanation']}{advice}.", err=True)


def show_results(record: "Record", summary: dict[str, Any]) -> None:
    microgrid, rows = record.scenario.is_microgrid, []
    for name, unit in summary["units"].items() if record.steps else ():
        voltage = [f"{unit['final_state'][0]:.4f} V"] * microgrid
        error = wording.quantity(unit["error"], "V" * microgrid)
        rows.append([name, wording.standing(unit), *voltage, error, wording.settling(unit)])
    if rows:
        say()
        table(["unit", "verdict", *["final voltage"] * microgrid, "error", "settling time"], rows)
        say()
    for line in wording.coverage(summary) + wording.stability(summary, summary["covered_at_end"]):
        say(line)


def conclude(folder: Path, scenario: "Scenario | None", reason: str | None) -> None:
    """Write the report, print the results, and exit with the run's status."""
    from coordinator.recorder import SUMMARY
    from passigrid.results.record import Record
    from passigrid.results.report.page import finish

    record = Record(folder, scenario)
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
        reason = reason or summary["reason"]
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
