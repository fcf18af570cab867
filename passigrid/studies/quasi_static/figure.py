"""The energy study's figure: power, charge and voltage, over the profile's own clock."""

import datetime
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.ticker import MaxNLocator

from gridmodels.arrays import Array
from passigrid.results.pages import ALARM_COLOUR, COLOURS
from passigrid.results.sentences.quantities import prefix

Result = Mapping[str, Any]

_DAY = 86_400.0  # s
_MOST_DAYS = 21  # of a longer time, each day's mean power and ranges are drawn
_MOST_NAMED = 12  # units
_SUN = "#f2b01e", "#e69f00", "#f7cd6b", "#c98500"
_BATTERIES = COLOURS[0], COLOURS[5], COLOURS[2], COLOURS[6], "#7fcdbb", "#9ecae1"
_OTHERS = "#8a8f98", COLOURS[3], COLOURS[7], COLOURS[9]
_INK = "#222222"
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "handlelength": 1.4}


def unit_colours(result: Result) -> dict[str, str]:
    """Return each unit's colour: yellow if it may be curtailed, blue for a battery, or grey."""
    series = result["series"]
    sun, batteries, others = cycle(_SUN), cycle(_BATTERIES), cycle(_OTHERS)
    colours = {name: next(batteries) for name in series["charge"]}
    colours = {name: next(sun) for name in series["curtailed"] if name not in colours} | colours
    return colours | {name: next(others) for name in series["power"] if name not in colours}


def _is_long(result: Result) -> bool:
    return bool(result["duration"] > _MOST_DAYS * _DAY)


def _daily_means(time: Array, values: Array) -> Array:
    """Return at each time the mean of its day."""
    energy = np.append(0.0, np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2))
    edges = np.append(np.arange(0.0, time[-1], _DAY), time[-1])
    means = np.diff(np.interp(edges, time, energy)) / np.diff(edges)
    return np.asarray(means[np.minimum(time // _DAY, len(means) - 1).astype(int)])


def _daily_range(result: Result, low: Array, high: Array) -> tuple[Array, Array]:
    """Return these two curves; or over a long time, each day's least and greatest value."""
    if not _is_long(result):
        return low, high
    day = np.array(result["series"]["time"]) // _DAY
    _, starts, of_point = np.unique(day, return_index=True, return_inverse=True)
    return np.fmin.reduceat(low, starts)[of_point], np.fmax.reduceat(high, starts)[of_point]


def _time_axis(axes: Any, result: Result) -> Array:
    """Label the axis by the profile's clock, and return each point's place on it."""
    time, clock, span = np.array(result["series"]["time"]), result["clock"], result["duration"]
    if clock is None or clock["elapsed"] or span < 600:
        factor, letter = prefix(min(span, 1.0))
        long_units = (("d", _DAY), ("h", 3600.0), ("min", 60.0))
        symbol, size = next((u for u in long_units if span > 3 * u[1]), (f"{letter}s", factor))
        axes.set_xlabel(f"Time since {result['start']} ({symbol})")
        return np.asarray(time / size)
    if span <= 2 * _DAY or not clock["date"]:
        axes.xaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 3, 6, 10]))
        wrap = 24 * 60 if clock["start"] + span > _DAY else 25 * 60

        def of_day(hours: float, _: Any) -> str:
            return "{:02d}:{:02d}".format(*divmod(round(60 * hours) % wrap, 60))

        axes.xaxis.set_major_formatter(of_day if span <= 2 * _DAY else "{x:g} h")
        return np.asarray((clock["start"] + time) / 3600)
    locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
    formats = ["%b", "%b", "%d", "%H:%M", "%H:%M", "%S"]
    zero_formats = ["%b", "%b", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(  # type: ignore[no-untyped-call]
            locator, formats=formats, zero_formats=zero_formats, show_offset=False
        )
    )
    midnight = dates.date2num(datetime.date.fromisoformat(clock["date"]))  # type: ignore[no-untyped-call]
    return np.asarray(midnight + (clock["start"] + time) / _DAY)


def _draw_power(axes: Any, x: Array, result: Result) -> None:
    """Stack what the sources give above zero, and what they take below it."""
    series = result["series"]
    time = np.array(series["time"])
    is_long = _is_long(result)
    peak = max(np.abs(power).max() for power in series["power"].values())
    factor, letter = prefix(max(peak, 1.0))

    def shown(signals: Any, sign: float = 1.0) -> Array:
        """Return the sum of the positive parts of these powers."""
        total = sum((np.maximum(sign * np.array(one), 0.0) for one in signals), np.zeros(len(x)))
        return (_daily_means(time, total) if is_long else total) / factor

    above, below = shown(series["load"].values(), -1.0), np.zeros(len(x))
    if above.any():
        axes.fill_between(x, above, color=_SUN[2], linewidth=0, label=" generation")
    colours = unit_colours(result)
    for name, colour in colours.items():
        given, taken = (shown([series["power"][name]], sign) for sign in (1.0, -1.0))
        label = f" {name[:24]}" if len(colours) <= _MOST_NAMED else None
        axes.fill_between(x, above, above + given, color=colour, linewidth=0, label=label)
        axes.fill_between(x, below, below - taken, color=colour, linewidth=0)
        above, below = above + given, below - taken
    curtailed = shown(series["curtailed"].values())
    if curtailed.any():
        style = {"facecolor": "#fdf3d9", "edgecolor": _SUN[0], "hatch": "////", "linewidth": 0}
        axes.fill_between(x, above, above + curtailed, label=" curtailed", **style)
    load, unserved = shown(series["load"].values()), shown(series["unserved"].values())
    if unserved.any():
        style = {"color": ALARM_COLOUR, "alpha": 0.55, "linewidth": 0}
        axes.fill_between(x, load, load + unserved, label=" not served", **style)
    axes.plot(x, load + unserved, color=_INK, linewidth=1.5, label=" load")
    axes.axhline(0, color="#777777", linewidth=0.7)
    axes.set_ylabel(f"{'Daily mean power' if is_long else 'Power'} ({letter}W)")
    axes.legend(**_BESIDE)


def _draw_charge(axes: Any, x: Array, result: Result) -> None:
    colours = unit_colours(result)
    style = {"alpha": 0.55, "linewidth": 0} if _is_long(result) else {"linewidth": 1.8}
    for name, charge in result["series"]["charge"].items():
        percent = 100 * np.array(charge)
        axes.fill_between(x, *_daily_range(result, percent, percent), color=colours[name], **style)
    axes.set(ylabel="Charge (%)", ylim=(0, 103), yticks=(0, 50, 100))


def _draw_voltage(axes: Any, x: Array, result: Result) -> None:
    """Draw the band from the lowest bus to the highest, and the required window."""
    V = np.array(list(result["series"]["voltage"].values()), dtype=float)
    low, high = _daily_range(result, np.fmin.reduce(V), np.fmax.reduce(V))
    axes.fill_between(x, low, high, color="#44506a", linewidth=1, label=" all buses")
    bounds = [row["required"] for row in result["requirements"] if row["symbol"] == "V"]
    for k, bound in enumerate(filter(None, bounds)):
        label = None if k else " required"
        axes.axhline(bound, color=ALARM_COLOUR, linewidth=0.8, linestyle="--", label=label)
    axes.set_ylabel("Voltage (V)")
    axes.margins(y=0.1)
    axes.legend(**_BESIDE)


def draw_energy(all_axes: Sequence[Any], result: Result) -> None:
    """Draw a result on three axes that share their time; on two, it leaves the charges out."""
    x = _time_axis(all_axes[-1], result)
    _draw_power(all_axes[0], x, result)
    if len(all_axes) > 2:
        _draw_charge(all_axes[1], x, result)
    _draw_voltage(all_axes[-1], x, result)
    for axes in all_axes:
        axes.set(xlim=(x[0], x[-1]), axisbelow=True)
