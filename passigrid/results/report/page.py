"""Finishes a run's folder: completes summary.json, and writes plot.png and report.html."""

from collections import defaultdict
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple

from markupsafe import Markup

from coordinator.plant.between_samples import tell_the_loads
from coordinator.recording.recorder import SUMMARY, write_json
from coordinator.verdict import TABLE
from passigrid.results.audit.findings import LIMITS
from passigrid.results.audit.inspection import inspect
from passigrid.results.completion import complete
from passigrid.results.pages import styled, svg, write_page
from passigrid.results.performance.metrics import Transient
from passigrid.results.record import Record
from passigrid.results.report import network, traces
from passigrid.results.report.figures import ResponseFigures, is_drawable
from passigrid.results.sentences.remarks import warnings
from passigrid.results.view.status import Certification, Tone, UnitStatus
from passigrid.support.progress import Progress, no_progress
from protocol.durable import replacing
from scenarios.events import SETTINGS
from scenarios.moments import elapsed

REPORT = "report.html"
PLOT = "plot.png"
_MOST_UNITS = 1000
_MOST_EVENTS = 300
_FEW = 30  # of more units or agents than these, those in trouble are listed first


class _Ending(NamedTuple):
    tone: Tone
    text: str


class _PageFigures(NamedTuple):
    overview: Markup
    further_transients: Markup | None
    has_storage: bool


def _unit_rows(record: Record, summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return each unit's summary, with what the tables need besides."""
    label = record.scenario.label
    peers = defaultdict(list)
    for channel in summary.get("channels", ()):
        for unit, peer in permutations(channel["between"]):
            peers[unit].append((label(peer), channel["state"]))
    rows = []
    for i, key in enumerate(record.ids):
        unit = summary["units"][key]
        verdict = unit.get("verdict", {})
        _, saved = record.controllers.get(i, (None, {}))
        rows.append(
            unit
            | {
                "id": label(key),
                "status": UnitStatus.of(unit),
                "verdict": verdict,
                "used": verdict["degree"] / verdict["capacity"]
                if verdict.get("capacity")
                else None,
                "proof_margin": saved.get("margin"),
                "peers": peers[key],
            }
        )
    if len(rows) > _FEW:
        rows.sort(key=lambda row: (row["status"].is_ordinary, -row.get("peak_error", 0)))
    return rows


def _ending(summary: dict[str, Any], sample_time: float, audit_status: str) -> _Ending:
    """Return the banner's colour, and its words on how the run ended."""
    tone = TABLE[summary["verdict"]].tone
    duration = elapsed(summary["steps"] * sample_time)
    if summary["status"] != "completed":
        return _Ending(tone, f"Aborted after {duration}")
    if audit_status == "failed":
        return _Ending("bad", "Completed, but the privacy audit failed")
    if audit_status != "passed":
        tone = "warn" if tone == "good" else tone
        return _Ending(tone, "Completed, but the privacy audit is inconclusive")
    if tone != "good":
        return _Ending(tone, f"Completed {duration}")
    left_range = summary["time_outside_certificate"]["total"]
    if not summary["covered_throughout"] or summary["beyond_certificate"] or left_range:
        return _Ending("warn", "Completed, partly outside the certificate")
    return _Ending("warn" if warnings(summary) else "good", "Completed and certified")


def _draw_figures(
    record: Record, summary: dict[str, Any], transients: list[Transient]
) -> _PageFigures:
    """Write plot.png, and return the figures for the page."""
    scenario = record.scenario
    windows = traces.collect(record, summary, transients)

    def name_in_png(key: str) -> str:
        label = scenario.label(key)
        return label if is_drawable(label) else key

    with styled():
        figures = ResponseFigures(record, windows, scenario.label)
        plot = overview = figures.overview()
        further = figures.further_transients()
        nodes = (*scenario.units, *scenario.bus)
        if not all(is_drawable(scenario.label(node.id)) for node in nodes):
            plot = ResponseFigures(record, windows, name_in_png).overview()
        with replacing(record.folder / PLOT) as file:
            plot.savefig(file, format="png", dpi=110, pil_kwargs={"compress_level": 3})
        return _PageFigures(svg(overview), svg(further) if further else None, figures.has_storage)


def _listed_events(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Of too many events, settings are left out first: a profile must not hide a fault."""
    by_importance = sorted(range(len(events)), key=lambda k: events[k]["kind"] in SETTINGS)
    return [events[k] for k in sorted(by_importance[:_MOST_EVENTS])]


def finish(record: Record, progress: Progress = no_progress) -> dict[str, Any]:
    """Complete summary.json and return it, and write the plot and the report."""
    summary, transients = complete(record, progress)
    write_json(record.folder / SUMMARY, summary)
    audit = inspect(record, progress)
    progress("drawing the report", 0, None)
    units = _unit_rows(record, summary)
    write_page(
        record.folder / REPORT,
        "report/template.html",
        record.scenario,
        summary,
        ending=_ending(summary, record.scenario.sample_time, audit.status),
        only_samples=bool(record.scenario.dgu)
        and not tell_the_loads(record.timeline, record.columns),
        transport=record.header["transport"],
        drawing=network.draw(record.history.plant_at(record.steps - 1), summary),
        figures=_draw_figures(record, summary, transients) if record.steps else None,
        units=units[:_MOST_UNITS],
        unit_count=len(units),
        certified=sum(unit["status"].certification is Certification.CERTIFIED for unit in units),
        refused=[unit for unit in units if unit["status"].is_refused][:_FEW],
        events=_listed_events(summary["events"]),
        audit=audit,
        audited=audit.worst_first[:_FEW],
        audit_limits=LIMITS,
    )
    return summary


def write_report(record: Record, progress: Progress = no_progress) -> Path:
    """Finish the run's folder, and return the path of its report."""
    finish(record, progress)
    return record.folder / REPORT
