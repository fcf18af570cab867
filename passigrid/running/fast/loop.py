"""The body of the lock-step loop for many steps in a row, compiled by numba."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba.core import event
from numpy.typing import NDArray

from agents.control import law
from coordinator.integration import collocation
from gridmodels import loads
from gridmodels.arrays import Array, Indices, Mask
from passigrid.running.fast import code_cache, dynamics
from passigrid.running.fast.dynamics import Workspace, advance, copy, set_couplings, settle
from passigrid.running.fast.inlining import CALLED, jitable
from passigrid.running.fast.laws import Laws, answer
from passigrid.running.fast.plant_arrays import PlantSettings, PlantStructure
from passigrid.running.fast.ramps import RampArrays


class LoopSignals(NamedTuple):
    """The signals that the loop computes. Those that a run does not have are empty."""

    z: Array
    x: Array  # as the agents measure it
    u: Array
    v: Array
    noise: Array
    command: Array
    received: Array
    sent: Array
    correction: Array


class DelayLines(NamedTuple):
    """What is in transit from the agents to the plant, and between the agents."""

    commands: Array  # by step modulo their delay, and by input
    driven: Mask  # by input: whether an agent's command acts
    messages: Array  # by step modulo their delay, and by the place in `received`
    senders: Indices  # the place of each such number in `sent`, or -1 where no message passes


class CompiledSegment(NamedTuple):
    """All that the loop needs for the steps from `first` to `last`.

    The arrays of `settings` and `signals`, and the laws' targets, are views of `numbers`. So the
    loop moves ramps and records signals by their places there, and need not know what they are.
    """

    first: int
    last: int
    plant: PlantStructure
    settings: PlantSettings
    work: Workspace
    laws: Laws
    signals: LoopSignals
    delay_lines: DelayLines
    numbers: Array
    ramps: RampArrays
    recorded: NDArray[np.uint32]  # the place in `numbers` of each column of a row


class Chunk(NamedTuple):
    """The part of a segment that one call takes. Each array has a row for each step, or none."""

    first: int
    rows: Array  # of the trajectory, which the loop fills
    noise: Array
    command_arrives: Mask  # by input
    is_lost: Mask  # by the place in `received`
    set_points: Array  # for the places `RampArrays.tabulated`


@jitable
def _move_ramps(numbers: Array, ramps: RampArrays, elapsed: int, set_points: Array) -> None:
    for k in range(len(ramps.linear)):
        numbers[ramps.linear[k]] = ramps.starts[k] + ramps.slopes[k] * elapsed
    for k in range(len(ramps.tabulated)):
        numbers[ramps.tabulated[k]] = set_points[k]


@jitable
def _measure(plant: PlantStructure, settings: PlantSettings, signals: LoopSignals) -> None:
    for i in range(len(signals.x)):
        signals.x[i] = signals.z[plant.sensors[i]] - settings.state_offset[i]
    for i in range(len(signals.noise)):
        signals.x[i] += signals.noise[i]
    set_couplings(signals.v, plant, settings, signals.z)


@jitable
def _receive(signals: LoopSignals, lines: DelayLines, chunk: Chunk, row: int) -> None:
    slot = (chunk.first + row) % len(lines.messages)
    for k in range(len(signals.received)):
        is_lost = len(chunk.is_lost) > 0 and chunk.is_lost[row, k]
        signals.received[k] = 0.0 if is_lost else lines.messages[slot, k]


@jitable
def _send(signals: LoopSignals, lines: DelayLines, step: int) -> None:
    slot = step % len(lines.messages)
    for k in range(len(signals.received)):
        sender = lines.senders[k]
        lines.messages[slot, k] = signals.sent[sender] if sender >= 0 else 0.0


@jitable
def _apply_commands(signals: LoopSignals, lines: DelayLines, chunk: Chunk, row: int) -> None:
    delay = len(lines.commands)
    slot = (chunk.first + row) % delay if delay else 0
    for j in range(len(signals.u)):
        arriving = signals.command[j]
        if delay:
            arriving, lines.commands[slot, j] = lines.commands[slot, j], arriving
        is_lost = len(chunk.command_arrives) > 0 and not chunk.command_arrives[row, j]
        if lines.driven[j] and not is_lost:
            signals.u[j] = arriving


def _steps(segment: CompiledSegment, chunk: Chunk) -> int:
    """Take the chunk's steps, and return -1 if the segment goes on after them.

    The segment ends at its last step, or at one that the plant must take itself. That step is
    recorded but not advanced, and is returned.
    """
    plant, settings, work = segment.plant, segment.settings, segment.work
    signals, lines, numbers = segment.signals, segment.delay_lines, segment.numbers
    z, x, u, v, noise, command, received, sent, correction = signals
    for row in range(len(chunk.rows)):
        step = chunk.first + row
        _move_ramps(numbers, segment.ramps, step - segment.first, chunk.set_points[row])
        if len(plant.jump) and step > segment.first:
            settle(plant, settings, work, z, settings.forcing)
        if len(noise):
            copy(noise, chunk.noise[row])
        _measure(plant, settings, signals)
        if len(received):
            _receive(signals, lines, chunk, row)
        answer(segment.laws, x, v, command, received, sent, correction)
        if len(received):
            _send(signals, lines, step)
        _apply_commands(signals, lines, chunk, row)
        for column in range(len(segment.recorded)):
            chunk.rows[row, column] = numbers[segment.recorded[column]]
        if step == segment.last or not advance(plant, settings, work, z, u):
            return step
        for i in range(len(correction)):
            z[plant.integral_index[i]] -= correction[i]
    return -1


def _fingerprint() -> str:
    """Return a hash of the folders that hold compiled code.

    numba notices an edit only in the file of the function that it caches, not in its callees'.
    """
    digest = hashlib.sha256()
    for module in (law, collocation, loads, dynamics):
        for path in sorted(Path(inspect.getfile(module)).parent.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def compiled() -> Any:
    """Return the loop. Its first call compiles it, into a cache beside this file or the user's."""
    _steps.__qualname__ = f"steps_{_fingerprint()}"  # which names the files of the cache
    return code_cache.cached(_steps, **CALLED)


class _PassListener(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback

    def on_start(self, _: Any) -> None:
        self._callback()

    on_end = on_start


def compile_for(
    segment: CompiledSegment, empty_chunk: Chunk, while_waiting: Callable[[], None]
) -> None:
    """Compile the loop, or load it from the cache, by a call that takes no step.

    `while_waiting` is called between the compiler's passes, and may raise.
    """
    while_waiting()
    with event.install_listener("numba:run_pass", _PassListener(while_waiting)):
        code_cache.compile_and_keep(compiled(), segment, empty_chunk)
