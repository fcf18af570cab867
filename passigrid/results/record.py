"""Reads a run folder, also one whose plant server crashed or is still running."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from agents.certificate.gain import CertifiedGain
from agents.control.limiter import Limiter
from agents.control.saved import SavedController, read_controller
from agents.controller import Controller
from agents.design.overrides import OwnController, needs_limiter
from agents.folder import CONTROLLER, controller_history
from coordinator.briefing import BriefingWriter
from coordinator.plant.base import Layout
from coordinator.plant.factory import make_plant
from coordinator.recording import recorder
from coordinator.recording.history import EventHistory, Installation
from coordinator.recording.recorder import Entry
from coordinator.recording.summary import summarise
from gridmodels.arrays import Array
from passigrid import compatibility
from passigrid.analysis.history import ControllerHistory
from passigrid.errors import RunError
from scenarios.builder import build
from scenarios.design_rules import known_delay
from scenarios.grid.models import converter
from scenarios.grid.timeline import Timeline, timeline_of
from scenarios.kinds import CURRENTS
from scenarios.schema import FORMATS, Scenario

CRASHED = "the plant server ended before it could close the run"
_CHUNK_NUMBERS = 500_000
_CACHED_ROWS = 256  # a block of so many stays in the processor's cache

Signals = dict[str, Array]  # by name; each has one row for each sample


def _read_json(path: Path) -> dict[str, Any]:
    """Return the content of one of the folder's files. Raises RunError for an unknown format."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise RunError(f"{path} cannot be read: {error}") from None
    file_format = content.get("format") if isinstance(content, dict) else None
    known = tuple(FORMATS) if path.name == recorder.SCENARIO else (recorder.FORMAT,)
    if file_format not in known:
        readable = " or ".join(map(str, known))
        raise RunError(f"{path} has format {file_format!r}; this release reads {readable}")
    return dict(content)


def _in_column_order(rows: Array) -> Array:
    columns = np.empty(rows.shape, order="F")
    for first in range(0, len(rows), _CACHED_ROWS):
        columns[first : first + _CACHED_ROWS] = rows[first : first + _CACHED_ROWS]
    return columns


def _match_installations(
    installations: Sequence[Installation], recorded: ControllerHistory, latest: Controller
) -> ControllerHistory:
    """Return the controller of each of a unit's installations in the journal.

    They are matched with the agent's records from the end, since its folder may also have served
    earlier runs. An agent that was killed just after its design has no record of it. If that was
    the unit's last design, it is the `latest` controller.
    """
    by_step = defaultdict(list)
    for step, controller in recorded:
        by_step[step].append(controller)
    matched = []
    unrecorded: Controller | None = latest
    for installation in reversed(installations):
        candidates = by_step[installation.step]
        matched.append((installation.step, candidates.pop() if candidates else unrecorded))
        if not installation.reused:
            unrecorded = None
    return matched[::-1]


class Record:
    """A run folder, as far as it was written when it was opened. Units are given by index.

    A `scenario` that is at hand saves reading the folder's. Raises RunError for a folder that is
    no run's, or is damaged.
    """

    def __init__(self, folder: Path, scenario: Scenario | None = None) -> None:
        self.folder = folder.absolute()  # the working directory may change
        path = folder / recorder.SCENARIO
        if not path.is_file():
            raise RunError(f"{folder} is not a run folder: it has no {recorder.SCENARIO}")
        self.scenario = scenario or build(_read_json(path), str(path))
        self.ids = self.scenario.ids
        self.layout = Layout(self.scenario)
        self.delay = known_delay(self.scenario)
        lagging = np.flatnonzero([dgu.sensor_lag or 0.0 for dgu in self.scenario.dgu])
        self._lagging_states = np.arange(self.layout.states)[CURRENTS][lagging]

        required = self._required_widths()
        self.header: dict[str, Any] = {"signals": required, "transport": None, "run": None}
        if (folder / recorder.HEADER).exists():
            self.header = _read_json(folder / recorder.HEADER)
            self.scenario = compatibility.with_model_options(self.scenario, self.header)
        widths = self.header.get("signals")
        if not isinstance(widths, dict) or not required.items() <= widths.items():
            raise RunError(f"{folder / recorder.HEADER} does not fit {recorder.SCENARIO}")
        bounds = pairwise(accumulate(widths.values(), initial=0))
        self.columns = {
            name: slice(start, stop) for name, (start, stop) in zip(widths, bounds, strict=True)
        }
        self._width = sum(widths.values())
        self.chunk_steps = max(1, _CHUNK_NUMBERS // self._width)
        rows = folder / recorder.ROWS
        # A crash may leave part of a row at the end.
        self.steps: int = rows.stat().st_size // (8 * self._width) if rows.exists() else 0

    def _required_widths(self) -> dict[str, int]:
        """Return the number of columns of each signal that any run of this scenario records."""
        layout = self.layout
        widths = {"x": layout.states, "u": layout.inputs, "v": layout.outputs}
        widths |= dict.fromkeys(self.scenario.kind.settings, len(self.ids))
        if self.scenario.bus:
            widths["bus"] = len(self.scenario.bus)
        if len(self._lagging_states):
            widths["sensed"] = len(self._lagging_states)
        return widths

    # The journal and the summary

    @cached_property
    def entries(self) -> list[Entry]:
        """The journal's entries, without a last line that is only partly written."""
        path = self.folder / recorder.JOURNAL
        lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
        try:
            return [json.loads(line) for line in lines]
        except ValueError as error:
            raise RunError(f"{path} is damaged: {error}") from None

    @property
    def history(self) -> EventHistory:
        """What was in force at each sample."""
        return EventHistory(self.scenario, self.steps, self.entries)

    @cached_property
    def timeline(self) -> Timeline:
        """The loads, references and sources that the scenario sets."""
        return timeline_of(self.scenario)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json. For a run that crashed, it is made from the journal."""
        path = self.folder / recorder.SUMMARY
        if not path.exists():
            if recorder.is_running(self.folder):
                raise RunError(f"the run in {self.folder} has not ended yet")
            return summarise(self.scenario, self.entries, self.steps, 0.0, CRASHED)
        summary = _read_json(path)
        if summary.get("steps") != self.steps:
            raise RunError(
                f"{self.folder / recorder.ROWS} holds {self.steps} steps, but"
                f" {recorder.SUMMARY} says {summary.get('steps')}: the folder is damaged"
            )
        return compatibility.completed_summary(summary, self.scenario, lambda: self.entries)

    # The trajectory

    def read(self, start: int, stop: int) -> Signals:
        """Return the samples from `start` to before `stop`. The arrays must not be written to.

        They are views of the file, so that only the columns that are used are read. But a long
        and narrow piece is copied in column order, since numpy is slow on short rows.
        """
        count = max(min(stop, self.steps) - start, 0)
        shape = count, self._width
        rows: Array = np.zeros(shape)
        if count:
            offset = 8 * start * self._width
            rows = np.asarray(np.memmap(self.folder / recorder.ROWS, "<f8", "r", offset, shape))
        if 8 * self._width < count <= self.chunk_steps:
            rows = _in_column_order(rows)
        return {name: rows[:, part] for name, part in self.columns.items()}

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Signals]]:
        """Yield the samples in pieces of bounded size, each with the number of its first one."""
        stop = self.steps if stop is None else min(stop, self.steps)
        for first in range(start, stop, self.chunk_steps):
            yield first, self.read(first, min(first + self.chunk_steps, stop))

    def sensed(self, signals: Mapping[str, Array], i: int | None = None) -> Array:
        """Return a copy of the states, or of unit i's, with the sensors' lag but with no noise."""
        part = slice(0, self.layout.states) if i is None else self.layout.x[i]
        x = signals["x"][:, part].copy("K")
        columns = self._lagging_states - part.start
        inside = (columns >= 0) & (columns < x.shape[1])
        if inside.any():
            x[:, columns[inside]] = signals["sensed"][:, inside]
        return x

    def output(self, signals: Signals) -> Array:
        """Return the current q(d) I that each DGU feeds into its bus, in A."""
        currents = signals["x"][:, CURRENTS].copy("K")
        for i, dgu in enumerate(self.scenario.dgu):
            if dgu.topology.is_bilinear():
                currents[:, i] = converter(dgu).output_current(currents[:, i], signals["u"][:, i])
        return currents

    def answers(self, first: int, count: int, ages: int) -> list[Array]:
        """Return the agents' commands of `ages`, ..., 2, 1 samples earlier, in that order.

        Each array has `count` rows, for the samples from `first` on. Before the start of the run,
        the command is taken to be the first input.
        """
        if not ages:
            return []
        before_start = np.tile(self.read(0, 1)["u"], (max(ages - first, 0), 1))
        rows = self.read(max(first - ages, 0), first + count)
        commands = np.vstack([before_start, rows.get("command", rows["u"])])
        return [commands[offset : offset + count] for offset in range(ages)]

    # The agents' folders, which are here only if the agents ran here or were copied

    def agent_folder(self, i: int) -> Path:
        """Return the path of unit i's folder."""
        return self.folder / "agents" / self.ids[i]

    def _fits(self, i: int, controller: Controller) -> bool:
        """Return whether a controller acts on unit i's states and delay states."""
        n, m, _ = self.layout.shapes[i]
        size = n + self.delay * m
        if isinstance(controller, CertifiedGain):
            stored = size + bool(self.scenario.design.line_time_constant)  # the line filter's state
            if controller.P.shape not in ((size, size), (stored, stored)):
                return False
        model = controller.linear_model()
        return model is None or model.D.shape == (m, size)

    @cached_property
    def controllers(self) -> dict[int, SavedController]:
        """The latest controller of each unit whose folder is here, and the whole of its file."""
        controllers = {}
        for i in range(len(self.ids)):
            path = self.agent_folder(i) / CONTROLLER
            try:
                saved = read_controller(path)
            except FileNotFoundError:
                continue
            except (OSError, ValueError) as error:
                raise RunError(str(error)) from None
            if not self._fits(i, saved.controller):
                raise RunError(f"{path} does not fit unit {self.scenario.label(self.ids[i])}")
            controllers[i] = saved
        return controllers

    @cached_property
    def installed(self) -> dict[int, ControllerHistory]:
        """The controllers of each unit whose folder is here, one for each of its installations."""
        installations = defaultdict(list)
        for installation in self.history.installations():
            installations[installation.unit].append(installation)
        installed = {}
        for i, (latest, _) in self.controllers.items():
            folder = self.agent_folder(i)
            journalled = installations[self.ids[i]]
            recorded: ControllerHistory = [
                (step, controller if self._fits(i, controller) else None)
                for step, controller in controller_history(folder)
            ]
            if len(recorded) < len(journalled) and isinstance(latest, CertifiedGain):
                recorded = compatibility.guessed_controller_history(folder, latest)
            installed[i] = _match_installations(journalled, recorded, latest)
        return installed

    @cached_property
    def limiters(self) -> dict[int, Limiter]:
        """The current limiter of each unit that had one."""
        limited = np.flatnonzero(self.timeline.is_limited).tolist() if self.scenario.dgu else []
        if not limited:
            return {}
        briefing_writer = BriefingWriter(make_plant(self.scenario))
        limiters = {}
        for i in limited:
            content = self.controllers[i].content if i in self.controllers else None
            briefing = briefing_writer.briefing(i)
            own = OwnController(self.controllers[i].controller) if content else None
            if not needs_limiter(briefing, own):
                continue
            if limiter := compatibility.recorded_limiter(briefing, content, self.scenario):
                limiters[i] = limiter
        return limiters
