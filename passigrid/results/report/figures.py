"""The report's figures: one column of panels for each window, with the events marked."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from passigrid.results.pages import ALARM_COLOUR, COLOURS
from passigrid.results.record import Record
from passigrid.results.report.traces import STORAGE
from passigrid.results.sentences.quantities import prefix
from passigrid.results.view.curves import BAND_HIGH, BAND_LOW, Curve, Window
from passigrid.results.view.signals import DisplayedSignal, displayed_signals
from scenarios.events import SETTINGS
from scenarios.moments import moment

_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.")
_ORDINALS = ("1st", "2nd", "3rd", "4th")
_BAND_COLOUR = "#c3ccd6"
_INK = "#222222"  # of the load buses and the storage
_MOST_MARKS = 40
_MOST_STAIRS = 300  # points of a held signal that are drawn as a staircase
_LONGEST_NAME = 24  # characters
_ROUND_TICKS = [1, 2, 5, 10]
_KIND_WORDS = {"bus-dark": "de-energised", "bus-fed": "energised"}  # others lose their hyphens


def is_drawable(name: str) -> bool:
    """Return whether the PNG's font has all its letters. A page leaves that to the browser."""
    if name.isascii():
        return True
    font = get_font(findfont(FontProperties()))
    return all(font.get_char_index(ord(letter)) for letter in name)


def _shortened(name: str) -> str:
    """The middle goes, since long names tend to differ at their ends."""
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 9]}…{name[-8:]}"


def _titled(noun: str, name: str) -> str:
    return name if name.lower().startswith(noun.lower()) else f"{noun} {name}"


class _Mark(NamedTuple):
    """A few words on the events of one step."""

    step: int
    text: str
    changes_network: bool  # and not only a setting


def _marks(record: Record, name: Callable[[str], str]) -> dict[int, _Mark]:
    refusals = [entry for entry in record.entries if entry["kind"] == "refused"]
    by_step = defaultdict(list)
    for entry in record.history.disturbances() + refusals:
        by_step[entry["step"]].append(entry)
    marks = {}
    for step, entries in by_step.items():
        changes_network = any(entry["kind"] not in SETTINGS for entry in entries)
        text = f"{len(entries)} events"
        if len(entries) == 1:
            (entry,) = entries
            subject = "–".join(map(name, entry.get("between") or [entry["unit"]]))
            kind = _KIND_WORDS.get(entry["kind"], entry["kind"].replace("-", " "))
            text = f"{subject} {kind}" if changes_network else f"{kind} of {subject}"
        marks[step] = _Mark(step, text, changes_network)
    return marks


def _label_marks(axes: Any, marks: list[_Mark], steps: int) -> int:
    """Write the marks' words above the axes, on up to three levels. Return the levels used."""
    ends = [-np.inf] * 3  # of the last label on each level, as a fraction of the width
    for mark in sorted(marks):
        position = mark.step / steps
        level = next((level for level, end in enumerate(ends) if end < position), None)
        if level is None:
            continue
        ends[level] = position + 0.013 * len(mark.text) + 0.02
        axes.annotate(
            mark.text,
            xy=(position, 1),
            xycoords="axes fraction",
            xytext=(0, 2 + 10 * level),
            textcoords="offset points",
            ha="left" if position < 0.9 else "right",
            size=8,
            color=ALARM_COLOUR if mark.changes_network else "#555555",
        )
    return sum(end > -np.inf for end in ends)


def _draw_storage(axes: Any, curve: Curve, time_per_step: float) -> None:
    axes.set_ylabel("Network storage")
    if np.isnan(curve.values).all():
        axes.set_yticks([])
        return
    top = max(float(np.nanmax(curve.values)), 1e-30)
    axes.semilogy(curve.steps * time_per_step, np.maximum(curve.values, 1e-16 * top), _INK)
    axes.yaxis.set_major_locator(LogLocator(numticks=5))
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.yaxis.set_minor_locator(NullLocator())


class ResponseFigures:
    """Draws the windows of a run. `name` returns what to call a node, given its key."""

    def __init__(self, record: Record, windows: list[Window], name: Callable[[str], str]) -> None:
        self._scenario = record.scenario
        self._name: Callable[[str], str] = lambda key: _shortened(name(key))
        self._whole, *self._transients = windows
        self._marks = _marks(record, self._name)
        plotted = [signal for signal in displayed_signals(record) if signal.in_report]
        self._signals = [signal for signal in plotted if not signal.in_close_ups_for]
        self._in_close_ups = {signal.in_close_ups_for: signal for signal in plotted}

        keys = {key for signal in self._signals for key in self._whole.panels[signal.name]}
        nodes = sorted({node for node, _ in keys})
        self._first_bus = len(record.ids)
        self._units = [node for node in nodes if 0 <= node < self._first_bus]
        self._buses = [node - self._first_bus for node in nodes if node >= self._first_bus]
        self._has_band = BAND_LOW in nodes
        self._components = max(component for _, component in keys) + 1
        self._first_with_components = min((node for node, k in keys if k), default=0)

    @property
    def has_storage(self) -> bool:
        """Whether the overview has a panel for the network's storage."""
        curves = self._whole.panels.get(STORAGE, {}).values()
        return any(not np.isnan(curve.values).all() for curve in curves)

    def overview(self, figure: Figure | None = None) -> Figure:
        """Return the whole run, and beside it the largest transient unless that fills the run.

        It is drawn into `figure`, if an empty one is given.
        """
        windows, widths = [self._whole], [1.35]
        if self._transients:
            largest = self._transients[0]
            if largest.stop - largest.start < 0.4 * self._whole.stop:
                windows.append(largest)
                widths.append(1.0)
        return self._draw(figure or Figure(), windows, widths, self.has_storage)

    def further_transients(self) -> Figure | None:
        """Return the transients after the largest, in the order of time; or None."""
        windows = sorted(self._transients[1:], key=lambda window: window.start)
        if not windows:
            return None
        return self._draw(Figure(), windows, [1.0] * len(windows), with_storage=False)

    def _draw(
        self, figure: Figure, windows: list[Window], widths: list[float], with_storage: bool
    ) -> Figure:
        rows = len(self._signals) + 1 if with_storage else len(self._signals)
        height = (1.75 if rows < 5 else 1.4) * rows + 1.6  # inches
        figure.set_size_inches(11, height)
        spacing = {
            "width_ratios": widths,
            "hspace": 0.14,
            "wspace": 0.11 * len(windows),
            "left": 0.075,
            "right": 0.985,
            "bottom": 0.85 / height,
            "top": 1 - 0.75 / height,
        }
        axes = figure.subplots(rows, len(windows), squeeze=False, gridspec_kw=spacing)
        for column, window in zip(axes.T, windows, strict=True):
            self._draw_window(list(column), window, with_storage)
        handles = self._legend()
        longest = max(len(handle.get_label()) for handle in handles)
        columns = min(10, 170 // (8 + longest))
        figure.legend(handles=handles, loc="lower center", ncols=columns, columnspacing=1.2)
        return figure

    def _legend(self) -> list[Any]:
        scenario = self._scenario
        handles: list[Any] = []
        for unit, colour in zip(self._units, COLOURS, strict=False):
            label = _titled(scenario.kind.noun, self._name(scenario.units[unit].id))
            handles.append(Line2D([], [], color=colour, linewidth=2, label=label))
        for bus in self._buses:
            label = _titled("bus", self._name(scenario.bus[bus].id))
            handles.append(Line2D([], [], color=_INK, linestyle=_DASHES[bus], label=label))
        if self._has_band:
            handles.append(Patch(color=_BAND_COLOUR, label="range of all units"))
        named = [signal.second_column for signal in self._signals if signal.second_column]
        if self._components > 1 and named:
            colour = COLOURS[self._units.index(self._first_with_components)]
            handles.append(Line2D([], [], color=colour, linestyle=_DASHES[1], label=named[0]))
        elif self._components > 1:
            for ordinal, dashes in zip(_ORDINALS[: self._components], _DASHES, strict=False):
                label = f"{ordinal} in its panel"
                handles.append(Line2D([], [], color="#555555", linestyle=dashes, label=label))
        return handles

    def _draw_window(self, column: list[Any], window: Window, with_storage: bool) -> None:
        T = self._scenario.sample_time
        factor, letter = prefix(min(window.stop * T, 1.0))
        time_per_step = T / factor
        for axes, signal in zip(column, self._signals, strict=False):
            if window.event is not None:
                signal = self._in_close_ups.get(signal.name, signal)
            self._draw_signal(axes, signal, window, time_per_step)
        if with_storage:
            (storage,) = window.panels[STORAGE].values()
            _draw_storage(column[-1], storage, time_per_step)

        marks = [mark for mark in self._marks.values() if window.start <= mark.step < window.stop]
        if len(marks) > _MOST_MARKS:  # the first few of a profile's steps would only mislead
            marks = [mark for mark in marks if mark.changes_network][:_MOST_MARKS]
        last_step = max(window.stop - 1, window.start + 1)
        for axes in column:
            # Fixed places line the labels up, and spare matplotlib measuring every tick label.
            width, height = axes.get_position().size * axes.figure.get_size_inches()
            axes.yaxis.set_label_coords(-0.6 / width, 0.5)
            axes.xaxis.set_label_coords(0.5, -0.28 / height)
            axes.set_xlim(window.start * time_per_step, last_step * time_per_step)
            axes.xaxis.set_major_locator(MaxNLocator(6, steps=_ROUND_TICKS))
            axes.tick_params(labelbottom=axes is column[-1])
            for mark in marks:
                colour = ALARM_COLOUR if mark.changes_network else "#888888"
                time = mark.step * T / factor
                axes.axvline(time, color=colour, linewidth=0.7, linestyle=(0, (3, 3)))
        column[-1].set_xlabel(f"Time ({letter}s)")

        if window.event is None:
            levels = _label_marks(column[0], marks, window.stop)
            column[0].set_title("Whole run", pad=6 + 10 * levels)
        else:
            cause = self._marks[window.event].text if window.event in self._marks else "the start"
            column[0].set_title(f"At {moment(self._scenario, window.event)}: {cause}")

    def _draw_signal(
        self, axes: Any, signal: DisplayedSignal, window: Window, time_per_step: float
    ) -> None:
        curves = window.panels[signal.name]
        if (BAND_LOW, 0) in curves:
            low, high = curves[BAND_LOW, 0], curves[BAND_HIGH, 0]
            steps = np.union1d(low.steps, high.steps)
            lower = np.interp(steps, low.steps, low.values)
            upper = np.interp(steps, high.steps, high.values)
            axes.fill_between(
                steps * time_per_step, lower, upper, color=_BAND_COLOUR, linewidth=0.6
            )
        for (node, component), curve in curves.items():
            times = curve.steps * time_per_step
            if node >= self._first_bus:
                axes.plot(times, curve.values, _DASHES[node - self._first_bus], color=_INK)
            elif node >= 0:
                is_staircase = signal.is_held and len(times) < _MOST_STAIRS
                axes.plot(
                    times,
                    curve.values,
                    _DASHES[component % len(_DASHES)],
                    color=COLOURS[self._units.index(node)],
                    drawstyle="steps-post" if is_staircase else None,
                )
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=_ROUND_TICKS))
        axes.set_ylabel(signal.title())
