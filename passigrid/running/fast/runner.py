"""Takes the segments between a run's events through the compiled loop.

Events, membership and verdicts stay with the lock-step loop. It offers each step, and takes itself
whatever is declined here.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordinator.lockstep import Parts
from gridmodels.arrays import Array, Indices
from passigrid.running.fast import laws
from passigrid.running.fast.dynamics import Workspace
from passigrid.running.fast.loop import (
    Chunk,
    CompiledSegment,
    DelayLines,
    LoopSignals,
    compile_for,
    compiled,
)
from passigrid.running.fast.plant_arrays import NotCompiled, PlantSettings, arrays_of
from passigrid.running.fast.ramps import MovingSetPoint, SegmentRamps
from passigrid.running.local_fleet import LocalFleet
from passigrid.support.progress import Progress
from protocol.messages import RECEIVED_KEY, SENT_KEY
from scenarios.grid.models import converter
from scenarios.kinds import CURRENTS

_SHORTEST = 16  # steps; fewer are quicker the plain way
_LONGEST_PAUSE = 256  # steps that go the plain way before the next try
_CHUNK_BYTES = 1 << 22  # of rows, between two looks at the clock and at Ctrl-C
_STRAIGHT = 1e-13  # how far a straight line may bend by rounding, relative to its size
_RECORDED_AS = {"received": RECEIVED_KEY, "sent": SENT_KEY}  # in the trajectory
_ABSENT = np.zeros(0)


class _Numbers(NamedTuple):
    """The arrays, by name, that the compiled loop gets as parts of one vector."""

    signals: Mapping[str, Any]  # first, so that their places are the same in every segment
    settings: Mapping[str, Any]
    targets: Mapping[str, Any]

    def flat(self) -> Array:
        """Return a copy of the arrays, laid end to end."""
        return np.concatenate([array for group in self for array in group.values()], axis=None)

    def views(self, vector: Array | Indices) -> "_Numbers":
        """Return the parts of `vector` that correspond to the arrays."""
        views, start = _Numbers({}, {}, {}), 0
        group_of_views: Any
        for group, group_of_views in zip(self, views, strict=True):
            for name, array in group.items():
                group_of_views[name] = vector[start : start + array.size].reshape(array.shape)
                start += array.size
        return views

    def places(self) -> "_Numbers":
        """Return the place in the vector of each entry of the arrays."""
        size = sum(array.size for group in self for array in group.values())
        return self.views(np.arange(size))


def _places_within(whole: Array, view: Array) -> Indices:
    offsets = view.ctypes.data - whole.ctypes.data + view.strides[0] * np.arange(len(view))
    return offsets // whole.itemsize


class CompiledRunner:
    """The SegmentRunner of a run with --fast."""

    def __init__(self, parts: Parts, fleet: LocalFleet, meter: Progress) -> None:
        self._parts, self._fleet, self._meter = parts, fleet, meter
        plant = self._plant = parts.plant
        self._arrays = arrays_of(plant)
        layout = plant.layout
        recorded = {"x": plant.z[: layout.states], "u": plant.u, "v": np.zeros(layout.outputs)}
        recorded |= parts.extras
        # The run's live arrays. A recorded signal is a part of z, or else one of the others.
        self._signals = {"z": plant.z, "command": parts.channel.command} | {
            name: array for name, array in recorded.items() if not np.shares_memory(array, plant.z)
        }
        places = _Numbers(self._signals, {}, {}).places().signals
        columns = [
            places[name] if name in places else places["z"][_places_within(plant.z, array)]
            for name, array in recorded.items()
        ]
        self._recorded = np.concatenate(columns).astype(np.uint32)
        width = len(self._recorded)
        self._rows = np.empty((max(_CHUNK_BYTES // (8 * width), 1), width))

        self._next_try, self._pause = 0, 1
        self._compiled_steps = 0
        self._causes: list[str] = []  # for which segments went the plain way

    def __call__(self, step: int, stop: int, look: Callable[[], bool]) -> int:
        """Take some of the steps before `stop`, all but the last one's advance, and count them."""
        if step < self._next_try or self._parts.members.is_busy:
            return 0
        ends = stop, self._plant.steady_until(step), self._fleet.undisturbed_until(step)
        count = int(min(ends)) - step
        if count < _SHORTEST:
            self._next_try = step + count
            return 0
        taken = 0
        try:
            taken = self._take_segment(step, count, look)
        except NotCompiled as refusal:
            self._causes += [cause for cause in refusal.args if cause not in self._causes]
        # What stops a segment early, such as a collapse, tends to last.
        self._pause = 1 if taken >= _SHORTEST else min(2 * self._pause, _LONGEST_PAUSE)
        self._next_try = step + taken + self._pause - 1
        self._compiled_steps += taken
        return taken

    def finish(self) -> None:
        """Note in the journal how much of the run was compiled."""
        recorder = self._parts.recorder
        text = f"{self._compiled_steps:,} of {recorder.step:,} steps ran in compiled code"
        if self._causes:
            text += f"; others went the plain way, because {' and '.join(self._causes)}"
        recorder.note("compiled", text, steps=self._compiled_steps, causes=self._causes)

    def _take_segment(self, first: int, count: int, look: Callable[[], bool]) -> int:
        structure = self._arrays.structure()
        delay_lines = self._delay_lines()
        arrays = self._numbers()
        numbers = arrays.flat()
        last, ramps, ramping_units = self._ramps(arrays, numbers, first, count)
        views = arrays.views(numbers)

        packed = laws.pack(self._fleet.controllers)
        packed = packed._replace(targets=packed.targets._replace(**views.targets))
        packed.units["ramping"][ramping_units] = True
        signals = {
            name: views.signals.get(_RECORDED_AS.get(name, name), _ABSENT)
            for name in LoopSignals._fields
        }
        signals["x"] = np.zeros(self._plant.layout.states)
        segment = CompiledSegment(
            first=first,
            last=last,
            plant=structure,
            settings=PlantSettings(**views.settings),
            work=Workspace.of(structure, len(self._plant.z)),
            laws=packed,
            signals=LoopSignals(**signals),
            delay_lines=delay_lines,
            numbers=numbers,
            ramps=ramps.arrays,
            recorded=self._recorded,
        )
        try:
            last = self._run(segment, ramps, look)
        finally:
            self._hand_back(segment)
        self._plant.skip(last - first)
        self._seek(last)
        return last + 1 - first

    def _numbers(self) -> _Numbers:
        """Return the arrays as they are now. Raises NotCompiled if the structure does not fit."""
        targets = laws.targets(self._fleet.controllers)._asdict()
        return _Numbers(self._signals, self._arrays.settings()._asdict(), targets)

    def _hand_back(self, segment: CompiledSegment) -> None:
        """Copy what the loop has computed into the run's live arrays, and to the agents."""
        for name, values in segment.signals._asdict().items():
            live = self._signals.get(_RECORDED_AS.get(name, name))
            if live is not None:
                live[:] = values
        laws.unpack(self._fleet.controllers, segment.laws)

    def _delay_lines(self) -> DelayLines:
        communication = self._parts.communication
        no_routes = np.zeros((0, 0)), np.zeros(0, dtype=int)
        messages, senders = communication.routes() if communication else no_routes
        return DelayLines(self._parts.channel.queue, self._plant.driven, messages, senders)

    def _seek(self, step: int) -> list[int]:
        """Put the ramps at that step and tell the agents. Return the units whose targets moved."""
        self._plant.seek(step)
        moved = list(self._plant.retargeted)
        self._parts.members.brief_changes()
        return moved

    def _ramps(
        self, arrays: _Numbers, start: Array, first: int, count: int
    ) -> tuple[int, SegmentRamps, list[int]]:
        """Return the segment's last step, its ramps, and the units whose targets they move.

        If the ramps lead to another integration method, the segment is cut until they do not.
        """
        if not self._plant.is_ramping():
            return first + count - 1, SegmentRamps(start, start, count - 1), []
        try:
            while count >= _SHORTEST:
                with suppress(NotCompiled):
                    return first + count - 1, *self._ramps_over(arrays, start, first, count - 1)
                count //= 3
            raise NotCompiled
        finally:
            self._seek(first)

    def _ramps_over(
        self, arrays: _Numbers, start: Array, first: int, steps: int
    ) -> tuple[SegmentRamps, list[int]]:
        self._plant.seek(first + steps // 2)
        middle = self._arrays.settings()
        units = self._seek(first + steps)
        end = self._numbers()
        # A bus's nominal voltage is the lowest reference around it, so it bends where two cross.
        first_knee, last_knee = arrays.settings["knee"], end.settings["knee"]
        straight_knee = first_knee + (last_knee - first_knee) * (steps // 2) / steps
        if (np.abs(middle.knee - straight_knee) > _STRAIGHT * middle.knee).any():
            raise NotCompiled
        return SegmentRamps(start, end.flat(), steps, self._set_points(arrays, units)), units

    def _set_points(self, arrays: _Numbers, units: list[int]) -> list[MovingSetPoint]:
        """Return the set-points of those of the `units` that are bilinear and have an agent."""
        dgus, served = self._plant.scenario.dgu, self._parts.members.served
        units = [i for i in units if dgus and i in served and dgus[i].topology.is_bilinear()]
        if not units:
            return []
        signals, settings, targets = arrays.places()
        set_points = []
        for i in units:
            currents = [settings["state_offset"][CURRENTS][i]]
            if self._plant.target(i).load_current is not None:
                currents.append(targets["load"][i, 0])
            set_points.append(
                MovingSetPoint(
                    converter(dgus[i]),
                    voltage=targets["reference"][i, 0],
                    load_current=signals["load"][i],
                    duty=targets["feedforward"][i, 0],
                    inductor_currents=currents,
                )
            )
        return set_points

    def _draw(self, count: int) -> dict[str, Any]:
        """Draw the noise and the losses of `count` steps, as the plain path would."""
        communication = self._parts.communication
        noise, command_arrives = self._parts.channel.draw(count)
        is_lost = communication.draw(count) if communication else np.zeros((0, 0), dtype=bool)
        return {"noise": noise, "command_arrives": command_arrives, "is_lost": is_lost}

    def _take_chunk(
        self, segment: CompiledSegment, ramps: SegmentRamps, first: int, count: int
    ) -> int:
        """Take and record up to `count` steps. Return the step that ends the segment, or -1."""
        parts = self._parts
        generators = list(parts.channel.generators)
        if parts.communication:
            generators += parts.communication.generators
        states = [generator.bit_generator.state for generator in generators]
        set_points = ramps.table(first - segment.first, count)
        chunk = Chunk(first, self._rows[:count], set_points=set_points, **self._draw(count))
        last: int = compiled()(segment, chunk)
        taken = count if last < 0 else last + 1 - first
        if taken < count:  # the steps that follow must draw what was drawn for them here
            for generator, state in zip(generators, states, strict=True):
                generator.bit_generator.state = state
            self._draw(taken)
        parts.recorder.write_rows(self._rows[:taken])
        return last

    def _run(self, segment: CompiledSegment, ramps: SegmentRamps, look: Callable[[], bool]) -> int:
        """Take the segment in chunks, which also end where the agents log. Return its last step."""
        if not compiled().overloads:
            empty = Chunk(0, self._rows[:0], set_points=ramps.table(0, 0), **self._draw(0))
            waiting = partial(self._meter, "compiling, or loading what was compiled", 0, None)
            compile_for(segment, empty, waiting)
        cost = max(int(segment.plant.substeps.sum()) // 8, 1)  # slow steps come in shorter chunks
        longest = max(len(self._rows) // cost, 1)
        first = segment.first
        while True:
            summary_step = self._fleet.next_summary(first)
            count = min(longest, min(segment.last, summary_step) + 1 - first)
            last = self._take_chunk(segment, ramps, first, count)
            first = first + count if last < 0 else last + 1
            if first > summary_step:
                self._hand_back(segment)
                signals, communication = segment.signals, self._parts.communication
                self._fleet.summarise(
                    summary_step, signals.x, signals.v, signals.command, communication
                )
            if last >= 0:
                return last
            if look():
                segment = segment._replace(last=first)
