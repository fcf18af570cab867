"""Completes a run's summary with all its figures: the verdict, the responses and the margins."""

from typing import Any

from agents.certificate.gain import CertifiedGain
from agents.control.python import PythonController
from passigrid.analysis.bus_power import bus_power
from passigrid.analysis.linear_loop import linear_models
from passigrid.analysis.margins import Assessment
from passigrid.results.performance.judgement import history_of
from passigrid.results.performance.metrics import Transient, analyse
from passigrid.results.record import Record
from passigrid.support.progress import Progress, no_progress


def _add_margins(record: Record, summary: dict[str, Any], progress: Progress) -> None:
    """Add the margins and modes of the final network, and the constant power that is covered."""
    controllers = {i: controller for i, (controller, _) in record.controllers.items()}
    verdicts = [summary["units"][unit].get("verdict", {}) for unit in record.ids]
    indices = {i: verdict.get("reserve") for i, verdict in enumerate(verdicts)}
    plant = record.history.plant_at(record.steps - 1)
    margins = Assessment(
        plant, linear_models(controllers), progress, indices, lambda: record.limiters
    )
    summary |= margins.to_json()
    summary["bus_power"] = bus_power(history_of(record, with_gains=False))
    for i, unit in enumerate(record.ids):
        summary["units"][unit] = summary["units"][unit] | margins.unit_json(i)


def _name_controllers(record: Record, summary: dict[str, Any]) -> None:
    """Give each unit that has no state feedback the key "controller", with none of its gains."""
    for i, (controller, _) in record.controllers.items():
        if not isinstance(controller, CertifiedGain):
            named = {"name": controller.name} if isinstance(controller, PythonController) else {}
            summary["units"][record.ids[i]]["controller"] = {"kind": controller.kind, **named}


def complete(
    record: Record, progress: Progress = no_progress
) -> tuple[dict[str, Any], list[Transient]]:
    """Return the whole summary, and the run's transients. Nothing is written."""
    summary, transients = analyse(record, progress)
    summary["units"] = dict(summary["units"])  # it may be the record's own
    _add_margins(record, summary, progress)
    _name_controllers(record, summary)
    return summary, transients


def is_complete(summary: dict[str, Any]) -> bool:
    """Return whether this release's `complete` has made the summary."""
    return "proved_margin_assumptions" in summary
