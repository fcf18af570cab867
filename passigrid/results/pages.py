"""What the report and the design review share: their HTML templates and their figures' style."""

import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from passigrid import __version__
from passigrid.results.sentences.key_figures import key_figure_note, key_figures
from passigrid.results.sentences.margins import MARGIN_COLUMNS, margin_cells
from passigrid.results.sentences.quantities import (
    coupling_words,
    peak_current,
    percent,
    quantity,
    settling,
)
from passigrid.results.sentences.remarks import (
    PROOFS,
    Result,
    headline,
    operating_remarks,
    proof_remarks,
    reasons,
)
from passigrid.results.sentences.sources import source_table
from passigrid.results.sentences.unit_tables import controller_name, limit_suffix
from protocol.durable import replacing
from scenarios.moments import moment
from scenarios.schema import Scenario

COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#5d3a9b",
    "#8c564b",
    "#333333",
    "#999933",
)
ALARM_COLOUR = "#b3261e"
_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.edgecolor": "#777777",
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "passigrid",
    "text.parse_math": False,
}
_FILTERS: Mapping[str, Callable[..., Any]] = {
    "quantity": quantity,
    "percent": percent,
    "settling": settling,
    "controller_name": controller_name,
    "limit_suffix": limit_suffix,
    "peak_current": peak_current,
}


def styled() -> AbstractContextManager[None]:
    """Return a context in which matplotlib draws in the style of these pages."""
    return matplotlib.rc_context(_STYLE)


def svg(figure: Figure) -> Markup:
    """Return a figure as an SVG element for a page. matplotlib escapes the text in it."""
    text = io.StringIO()
    no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with warnings.catch_warnings():  # the browser draws the text, with its own fonts
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(text, format="svg", metadata=no_metadata)
    document = text.getvalue()
    return Markup(document[document.index("<svg") :])


def _shared_values(scenario: Scenario, result: Result) -> dict[str, Any]:
    """Return what both pages say of a result, for the templates verdict.html and proofs.html."""
    return {
        "scenario": scenario,
        "result": result,
        "headline": headline(result),
        "reasons": reasons(result, scenario),
        "key_figures": key_figures(result),
        "key_figure_note": key_figure_note(result),
        "operating_remarks": operating_remarks(result, scenario),
        "proofs_heading": PROOFS,
        "proof_remarks": proof_remarks(result, scenario, with_caveats=False),
        "coupling_words": coupling_words(scenario),
        "margin_columns": MARGIN_COLUMNS,
        "sources": source_table(scenario),
        "version": __version__,
    }


def write_page(
    path: Path, template: str, scenario: Scenario, result: Result, /, **values: Any
) -> None:
    """Fill one of this package's templates, and write it to `path`. Users' text is escaped.

    `result` is the JSON of a design, or the summary of a run.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= _FILTERS
    environment.filters["moment"] = partial(moment, scenario)
    environment.filters["margin_cells"] = partial(margin_cells, sample_time=scenario.sample_time)
    page = environment.get_template(template).render(_shared_values(scenario, result) | values)
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
