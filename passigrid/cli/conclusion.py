"""What a command prints when a run is over, and its exit status.

This module needs numpy and more, so the commands import it only when they run.
"""

from pathlib import Path
from typing import Any, NoReturn

import typer

from coordinator.briefing import BriefingWriter
from coordinator.plant.factory import make_plant
from coordinator.recording.recorder import SUMMARY
from coordinator.verdict import exit_status
from passigrid.cli.terminal import MOST_ROWS, Bar, say
from passigrid.cli.verdicts import show_proofs, show_verdict
from passigrid.errors import RunError
from passigrid.results.audit.reading import log_records
from passigrid.results.record import Record
from scenarios.moments import elapsed
from scenarios.schema import Scenario


def _logged_crash(record: Record, i: int) -> str:
    """Return the last error in unit i's log, in brackets; or nothing if there is none here."""
    try:
        errors = [entry for entry in log_records(record.agent_folder(i)) if "traceback" in entry]
    except RunError:
        return ""
    return f" ({errors[-1]['text']})" if errors else ""


def _explain_refusals(record: Record) -> None:
    """Say why units have no certified gain, with advice where a design can give some."""
    from passigrid.analysis.design_advice import BEYOND_ADVICE, exact_offer, unit_advice
    from passigrid.analysis.unit_designs import MOST_ADVISED

    scenario = record.scenario
    names = [scenario.label(unit) for unit in record.ids]
    verdicts = [record.summary["units"][unit].get("verdict", {}) for unit in record.ids]
    failed = [i for i, verdict in enumerate(verdicts) if verdict.get("status") == "infeasible"]
    advisable = [i for i in failed if verdicts[i].get("cause") not in BEYOND_ADVICE]
    briefing_writer = BriefingWriter(make_plant(scenario)) if advisable else None
    for i in failed[:MOST_ADVISED]:
        if briefing_writer and i in advisable:
            more = unit_advice(briefing_writer, scenario, i).text
        else:
            more = _logged_crash(record, i)
        say(f"unit {names[i]}: {verdicts[i]['explanation']}{more}.", err=True)
    if advisable and (offer := exact_offer(scenario, advisable)):
        say(offer, err=True)


def _explain_uncertified(record: Record) -> None:
    """Say why controllers of the user's own have no certificate, and what would have one."""
    hint = "" if record.steps else "; --allow-uncertified runs it"
    verdicts = {unit: record.summary["units"][unit].get("verdict", {}) for unit in record.ids}
    uncertified = [unit for unit in verdicts if verdicts[unit].get("status") == "uncertified"]
    for unit in uncertified[:MOST_ROWS]:
        say(f"unit {record.scenario.label(unit)}: {verdicts[unit]['explanation']}{hint}.", err=True)


def _duration(record: Record) -> str:
    return elapsed(record.steps * record.scenario.sample_time)


def _say_aborted(record: Record, reason: str) -> None:
    say(f"error: the run was aborted after {_duration(record)}: {reason}", err=True)


def print_and_exit(record: Record, summary: dict[str, Any], files: str) -> NoReturn:
    """Print a run's results, and exit with its verdict's status. `files` lists what was written."""
    say()
    show_verdict(summary, record.scenario)
    show_proofs(summary, record.scenario)
    say()
    if not summary["reason"]:
        rate = f"{summary['steps_per_second']:,.0f} a second"
        say(f"Completed {record.steps:,} steps ({_duration(record)}), at {rate}.")
    say(f"Results are in {record.folder}: {files}")
    status = exit_status(summary["verdict"], ran=True)
    _explain_uncertified(record)
    if summary["reason"]:
        _explain_refusals(record)
        _say_aborted(record, summary["reason"])
    elif status:
        say(f"error: the verdict is {summary['verdict']}", err=True)
    raise typer.Exit(status)


def conclude(folder: Path, scenario: Scenario | None, reason: str | None) -> NoReturn:
    """Write the report, print the results and exit. `reason` is why the run was aborted, if so."""
    from passigrid.results.report.page import PLOT, REPORT, finish  # it imports matplotlib

    record = Record(folder, scenario)
    if reason and not ((folder / SUMMARY).exists() and record.summary["reason"]):
        record.summary["reason"] = reason
    try:
        with Bar("reading the run") as bar:
            summary = finish(record, bar.show)
    except OSError as error:
        say(f"error: cannot write the report to {folder}: {error.strerror}", err=True)
        _say_aborted(record, reason or "its results could not be written")
        raise typer.Exit(1) from None
    pages = f"{REPORT}, {PLOT}" if record.steps else REPORT
    print_and_exit(record, summary, f"{pages}, {SUMMARY}, agents/<id>/log.jsonl")
