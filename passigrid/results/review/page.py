"""Writes design.html, the page for a design review: margins, modes, loop gains and impedances."""

from pathlib import Path
from typing import Any

from coordinator.verdict import TABLE
from passigrid.analysis import modes
from passigrid.analysis.margins import Assessment
from passigrid.results.pages import styled, svg, write_page
from passigrid.results.review.plots import modes_figure, unit_figure
from passigrid.results.sentences.controllers import controller_note, controller_table
from passigrid.results.sentences.remarks import warnings

REVIEW = "design.html"
_MOST_ROWS = 200
_MOST_DRAWN = 24  # units
_MOST_MODES = 3  # of the slowest, and of the least damped


def _unit_rows(assessment: Assessment, result: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the units in the scenario's order; or, of too many to draw, the least margin first."""
    rows = [unit | {"i": i, "id": name} for i, (name, unit) in enumerate(result["units"].items())]
    if len(rows) > _MOST_DRAWN or not assessment.is_whole:
        rows.sort(key=lambda row: (row["margins"] or {}).get("disk") or 0.0)
    return rows


def write_review(assessment: Assessment, result: dict[str, Any], folder: Path) -> Path:
    """Write the page into `folder`, and return its path. `result` is the design's JSON."""
    is_exact = result["certificate"] == "exact"
    rows = _unit_rows(assessment, result)
    drawn = [row for row in rows if row["i"] in assessment.measured][:_MOST_DRAWN]
    with styled():
        for row in drawn:
            # The supply rate of `exact` has the feed-through D = 1 / (2 c).
            c = 1 / (2 * row["D"][0][0]) if is_exact and row["D"] else None
            row["figure"] = svg(unit_figure(assessment, row["i"], c))
        overview = svg(modes_figure(assessment.modes)) if assessment.modes else None

    slowest = modes.slowest(assessment.modes)
    oscillating = [mode for mode in modes.least_damped(assessment.modes) if mode.frequency]
    listed_modes = dict.fromkeys([*slowest[:_MOST_MODES], *oscillating[:_MOST_MODES]])
    tone = TABLE[result["verdict"]].tone
    write_page(
        folder / REVIEW,
        "review/template.html",
        assessment.plant.scenario,
        result,
        exact=is_exact,
        whole=assessment.is_whole,
        tone="warn" if tone == "good" and warnings(result) else tone,
        units=rows[:_MOST_ROWS],
        controllers=controller_table(
            result | {"units": {row["id"]: row for row in rows[:_MOST_ROWS]}}
        ),
        controller_note=controller_note(result),
        drawn=drawn,
        modes=[mode.to_json(assessment.names) for mode in listed_modes],
        overview=overview,
    )
    return folder / REVIEW
