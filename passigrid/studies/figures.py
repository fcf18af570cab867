"""One figure for each study."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from passigrid.results.report.figures import COLOURS, styled
from passigrid.results.wording import prefix

_MOST_CASES = 30


def _number(value: float | None) -> float:
    return np.nan if value is None else value


def _discretisation(figure: Figure, result: dict[str, Any]) -> None:
    row = figure.subplots(1, 3, sharey=True)
    for axes, (name, errors) in zip(row, result["rmse"].items(), strict=True):
        axes.bar(list(errors), list(map(_number, errors.values())), color=COLOURS[0], label="ours")
        if result["paper"]:
            theirs = result["paper"][name]
            axes.plot(
                list(theirs), list(theirs.values()), "D", color=COLOURS[1], label="the paper's"
            )
        axes.set(title=f"{name} input", yscale="log", axisbelow=True)
        axes.yaxis.set_major_formatter("{x:g}")
    row[0].set_ylabel("RMSE against the exact model")
    row[0].legend()


def _suboptimality(figure: Figure, result: dict[str, Any]) -> None:
    axes, rows = figure.subplots(), result["rows"]
    names = [f"{row['certificate']}\n{row['cost']}" for row in rows]
    mean, spread = ([_number(row[key]) for row in rows] for key in ("mean", "std"))
    axes.bar(names, mean, yerr=spread, capsize=3, color=COLOURS[0], label="ours, with deviation")
    if any(row["paper"] for row in rows):
        theirs = [_number((row["paper"] or {}).get("mean")) for row in rows]
        axes.plot(names, theirs, "D", color=COLOURS[1], label="the paper's")
    axes.set(ylabel="Mean suboptimality J", axisbelow=True)
    axes.legend()


def _eps0(figure: Figure, result: dict[str, Any]) -> None:
    factor, letter = prefix(min(max(row["settling_time"] or 0 for row in result["rows"]), 1.0))
    panels = {
        "damping": ("Least damping ratio", 1.0),
        "overshoot": ("Overshoot (%)", 100.0),
        "settling_time": (f"Settling time ({letter}s)", 1 / factor),
    }
    row = figure.subplots(1, 3)
    for axes, (key, (label, scale)) in zip(row, panels.items(), strict=True):
        for cost, colour in zip(result["first_infeasible"], COLOURS, strict=False):
            points = [
                (r["eps0"], scale * _number(r[key])) for r in result["rows"] if r["cost"] == cost
            ]
            axes.plot(*zip(*points, strict=True), "o-", markersize=3, color=colour, label=cost)
        ends = result["rows"][0]["eps0"] / 1.5, result["rows"][-1]["eps0"] * 1.5
        axes.axvspan(
            result["largest_eps0"] or ends[0], ends[1], color="#f3dedc", label="infeasible"
        )
        axes.set(xscale="log", xlim=ends, xlabel="eps0", title=label)
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _margins(figure: Figure, result: dict[str, Any]) -> None:
    axes, found = figure.subplots(), {row["margin"]: row["value"] for row in result["rows"]}
    for name in (key.removesuffix("_low") for key in found if key.endswith("_low")):
        ends = found[f"{name}_low"], found[f"{name}_high"]
        axes.plot(
            ends,
            [name.replace("_", " ")] * 2,
            linewidth=14,
            solid_capstyle="butt",
            color=COLOURS[0],
        )
    title = f"Stable with up to {found.get('input_delay')} steps of delay"
    if "constant_power" in found:
        title += f", or {found['constant_power']:.4g} W more constant power on each bus"
    axes.set(
        xscale="log", xlim=(0.008, 125), xlabel="Real value over the design value", title=title
    )
    axes.axvline(1, color="#222222", linewidth=0.8)
    axes.margins(y=0.2)
    axes.xaxis.set_major_formatter("{x:g}")


def _contingencies(figure: Figure, result: dict[str, Any]) -> None:
    rows = result["rows"][:_MOST_CASES]
    figure.set_figheight(1.4 + 0.26 * len(rows))
    limited = any(row["share_of_limit"] for row in rows)
    panels = [
        ("lowest_share", 100, "Lowest voltage (% of nominal)"),
        ("share_of_limit", 100, "Highest current (% of its limit)")
        if limited
        else ("highest_current", 1, "Highest current (A)"),
        ("recovery_time", 1e3, "Recovery time (ms)"),
    ]
    row = figure.subplots(1, 3, sharey=True)
    for axes, (key, scale, title) in zip(row, panels, strict=True):
        for survives, mark, label in ((True, "o", "survives"), (False, "X", "does not survive")):
            own = [k for k, each in enumerate(rows) if each["survives"] == survives]
            values = [scale * _number(rows[k][key]) for k in own]
            axes.plot(values, own, mark, color=COLOURS[not survives], label=label)
        axes.set(title=title, ylim=(len(rows) - 0.5, -0.5))
    row[0].set_yticks(range(len(rows)), [each["case"][:40] for each in rows])
    for label, each in zip(row[0].get_yticklabels(), rows, strict=True):
        label.set_color("#222222" if each["survives"] else COLOURS[1])
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    if len(result["rows"]) > len(rows):
        figure.suptitle(f"The worst {len(rows)} of {len(result['rows']):,} cases")


def save_figure(study: str, result: dict[str, Any], path: Path) -> None:
    painters = {
        "discretisation": _discretisation,
        "suboptimality": _suboptimality,
        "eps0": _eps0,
        "margins": _margins,
        "contingencies": _contingencies,
    }
    with styled():
        figure = Figure(figsize=(10, 3.4), layout="constrained")
        painters[study](figure, result)
        figure.savefig(path, dpi=110)
