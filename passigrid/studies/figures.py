"""The figure of each study, drawn from the result that the study returns."""

import io
import warnings
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from passigrid.results.pages import COLOURS, styled
from passigrid.results.sentences.quantities import prefix
from passigrid.studies.quasi_static.figure import draw_energy

_MOST_CASES = 30
_SIDE_COLOURS = {"own": COLOURS[1], "default": COLOURS[0]}


def _number(value: float | None) -> float:
    """Return NaN for a missing value, which matplotlib leaves out."""
    return np.nan if value is None else value


def _discretisation(figure: Figure, result: dict[str, Any]) -> None:
    all_axes = figure.subplots(1, 3, sharey=True)
    for axes, (name, errors) in zip(all_axes, result["rmse"].items(), strict=True):
        axes.bar(list(errors), list(map(_number, errors.values())), color=COLOURS[0], label="ours")
        if result["paper"]:
            theirs = result["paper"][name]
            axes.plot(
                list(theirs), list(theirs.values()), "D", color=COLOURS[1], label="the paper's"
            )
        axes.set(title=f"{name} input", yscale="log", axisbelow=True)
        axes.yaxis.set_major_formatter("{x:g}")
    all_axes[0].set_ylabel("RMSE against the exact model")
    all_axes[0].legend()


def _suboptimality(figure: Figure, result: dict[str, Any]) -> None:
    axes = figure.subplots()
    rows = result["rows"]
    names = [f"{row['certificate']}\n{row['cost']}" for row in rows]
    mean = [_number(row["mean"]) for row in rows]
    spread = [_number(row["std"]) for row in rows]
    axes.bar(names, mean, yerr=spread, capsize=3, color=COLOURS[0], label="ours, with deviation")
    if any(row["paper"] for row in rows):
        theirs = [_number((row["paper"] or {}).get("mean")) for row in rows]
        axes.plot(names, theirs, "D", color=COLOURS[1], label="the paper's")
    axes.set(ylabel="Mean suboptimality J", axisbelow=True)
    axes.legend()


def _eps0(figure: Figure, result: dict[str, Any]) -> None:
    rows = result["rows"]
    longest = max(row["settling_time"] or 0 for row in rows)
    factor, letter = prefix(min(longest, 1.0))
    left, right = rows[0]["eps0"] / 1.5, rows[-1]["eps0"] * 1.5
    panels = {
        "damping": ("Least damping ratio", 1.0),
        "overshoot": ("Overshoot (%)", 100.0),
        "settling_time": (f"Settling time ({letter}s)", 1 / factor),
    }
    all_axes = figure.subplots(1, 3)
    for axes, (key, (label, scale)) in zip(all_axes, panels.items(), strict=True):
        for cost, colour in zip(result["first_infeasible"], COLOURS, strict=False):
            of_cost = [row for row in rows if row["cost"] == cost]
            values = [scale * _number(row[key]) for row in of_cost]
            eps0 = [row["eps0"] for row in of_cost]
            axes.plot(eps0, values, "o-", markersize=3, color=colour, label=cost)
        axes.axvspan(result["largest_eps0"] or left, right, color="#f3dedc", label="infeasible")
        axes.set(xscale="log", xlim=(left, right), xlabel="eps0", title=label)
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _margins(figure: Figure, result: dict[str, Any]) -> None:
    axes = figure.subplots()
    margins = {row["margin"]: row["value"] for row in result["rows"]}
    for name in (key.removesuffix("_low") for key in margins if key.endswith("_low")):
        ends = margins[f"{name}_low"], margins[f"{name}_high"]
        axes.plot(
            ends,
            [name.replace("_", " ")] * 2,
            linewidth=14,
            solid_capstyle="butt",
            color=COLOURS[0],
        )
    title = f"Stable with up to {margins.get('input_delay')} steps of delay"
    if "constant_power" in margins:
        title += f", or {margins['constant_power']:.4g} W more constant power on each bus"
    axes.set(
        xscale="log", xlim=(0.008, 125), xlabel="Real value over the design value", title=title
    )
    axes.axvline(1, color="#222222", linewidth=0.8)
    axes.margins(y=0.2)
    axes.xaxis.set_major_formatter("{x:g}")


def _contingencies(figure: Figure, result: dict[str, Any]) -> None:
    rows = result["rows"][:_MOST_CASES]
    figure.set_figheight(1.6 + 0.26 * len(rows))
    current_panel = "highest_current", 1, "Peak current\n(A)"
    if any(row["share_of_limit"] for row in rows):
        current_panel = "share_of_limit", 100, "Peak current\n(% of its limit)"
    panels = [
        ("lowest_share", 100, "Lowest voltage\n(% of nominal)"),
        ("highest_share", 100, "Highest voltage\n(% of nominal)"),
        current_panel,
        ("recovery_time", 1000, "Recovery time\n(ms)"),
    ]
    styles: list[tuple[bool | None, str, str, str]] = [
        (True, "o", COLOURS[0], "survives"),
        (False, "X", COLOURS[1], "does not survive"),
    ]
    if any(row["survives"] is None for row in rows):
        styles.append((None, "s", COLOURS[4], "not checked"))
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (key, scale, title) in zip(all_axes, panels, strict=True):
        for survives, mark, colour, label in styles:
            places = [k for k, row in enumerate(rows) if row["survives"] == survives]
            values = [scale * _number(rows[k][key]) for k in places]
            axes.plot(values, places, mark, color=colour, label=label)
        axes.set(title=title, ylim=(len(rows) - 0.5, -0.5))
    all_axes[0].set_yticks(range(len(rows)), [row["case"][:40] for row in rows])
    for label, row in zip(all_axes[0].get_yticklabels(), rows, strict=True):
        label.set_color("#222222" if row["survives"] else COLOURS[1])
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    if len(result["rows"]) > len(rows):
        figure.suptitle(f"The worst {len(rows)} of {len(result['rows']):,} cases")


def _energy(figure: Figure, result: dict[str, Any]) -> None:
    panels = 3 if result["series"]["charge"] else 2
    figure.set_figheight(2.3 * panels)
    heights = [2.0, *[1.0] * (panels - 1)]
    draw_energy(figure.subplots(panels, sharex=True, height_ratios=heights), result)


def _responses(all_axes: Any, responses: dict[str, Any]) -> None:
    """Draw the voltage above the current: the whole run on the left, and beside it a close-up."""
    labels = {
        "voltage": f"Voltage of {responses['bus'][:30]} (V)",
        "current": f"Current of {responses['unit'][:30]} (A)",
    }
    titles = {"whole": "The whole run", "close_up": "The deepest dip"}
    for column, (window, title) in zip(all_axes.T, titles.items(), strict=True):
        end = max(max(curve["time"], default=0) for curve in responses[window]["voltage"].values())
        factor, letter = prefix(min(end, 1.0))
        for axes, (key, label) in zip(column, labels.items(), strict=True):
            for side, curve in responses[window][key].items():
                time = np.array(curve["time"]) / factor
                axes.plot(time, curve["value"], color=_SIDE_COLOURS[side], label=side)
            axes.set_ylabel(label)
        column[0].set_title(title)
        column[1].set_xlabel(f"Time ({letter}s)")
    all_axes[0, 0].legend()


def _compare(figure: Figure, result: dict[str, Any]) -> None:
    figure.set_size_inches(12, 5.5)
    all_axes: Any = figure.subplots(2, 3, sharex="col")
    if result["responses"]:
        _responses(all_axes[:, :2], result["responses"])
    magnitude, phase = all_axes[:, 2]
    for (unit, sides), dashes in zip(result["impedances"].items(), cycle(("-", "--", ":"))):
        for side, curve in sides.items():
            if curve:
                Z = np.array(curve["real"]) + 1j * np.array(curve["imaginary"])
                style = {"color": _SIDE_COLOURS[side], "linestyle": dashes}
                magnitude.loglog(
                    curve["frequency"], np.abs(Z), label=f"{unit[:20]}, {side}", **style
                )
                phase.semilogx(curve["frequency"], np.degrees(np.angle(Z)), **style)
    phase.axhspan(-90, 90, color="#e9f4ee", zorder=0, label="positive real part")
    magnitude.set(title="Output impedance", ylabel="Magnitude (Ω)")
    phase.set(xlabel="Frequency (Hz)", ylabel="Phase (°)", yticks=range(-180, 181, 90))
    for axes in (magnitude, phase):
        if axes.lines:
            axes.xaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
            axes.legend(loc="lower left")


def picture(study: str, result: dict[str, Any]) -> bytes:
    """Return the figure of the study with this name, as a PNG image."""
    painters = {
        "discretisation": _discretisation,
        "suboptimality": _suboptimality,
        "eps0": _eps0,
        "margins": _margins,
        "contingencies": _contingencies,
        "compare": _compare,
        "energy": _energy,
    }
    image = io.BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(10, 3.4), layout="constrained")
        painters[study](figure, result)
        figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
