"""Large-signal simulation: whether a grid reaches its equilibrium from a given state.

A limit or constant power can hold a grid in an oscillation, or at a low voltage, although its
operating point is stable. No spectral radius tells that. So the real control laws are run on the
real plant, with constant loads and no noise, but with its lost messages. Current sharing is far
slower than these things, so its corrections are held constant too.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from agents.control.group import ControllerGroup
from agents.controller import ControlLaw
from coordinator.briefing import BriefingWriter
from coordinator.closed_loop import ClosedLoop
from coordinator.communication.control_link import ControlLink
from coordinator.coverage.scope import duty_limits
from coordinator.plant.microgrid import Microgrid
from coordinator.verdict import Finding, finding
from gridmodels.arrays import Array
from gridmodels.loads import KNEE
from passigrid.analysis.history import RunHistory
from passigrid.analysis.linear_loop import controlled_units
from passigrid.analysis.operating_points import CheckedPoint
from passigrid.analysis.saturation import limited_equilibrium
from passigrid.analysis.shedding import settled_loads
from scenarios.design_rules import known_delay
from scenarios.schema import Imperfections

_BLOCK = 200  # samples
_MOST_BLOCKS = 80
_SETTLED = 0.005  # the distance from the equilibrium, as a fraction of a signal's natural size
_STILL = 1e-9  # the movement within a block, as such a fraction
_NEAR_LIMIT = 0.95  # of a current limit
_LASTING = 0.9  # a swing lasts if it keeps more of its size than this over half of the time
_IRREGULARLY_LASTING = 0.5  # the same, for a swing that noise or lost messages drive
_NOISY_SWING = 0.1  # of the nominal voltage: noise may move a bus over this range
_NOISE_RANGE = 8  # standard deviations, which the noise itself spans


class Envelope(NamedTuple):
    """The least and the most, over some samples, of each node's voltage and then each current."""

    low: Array
    high: Array

    @classmethod
    def around(cls, envelopes: Sequence[Self]) -> Self:
        """Return the envelope of all these."""
        low = np.min([envelope.low for envelope in envelopes], axis=0)
        high = np.max([envelope.high for envelope in envelopes], axis=0)
        return cls(low, high)

    def distance(self, signals: Array) -> Array:
        """Return how far each signal strays from these values."""
        return np.asarray(np.maximum(self.high - signals, signals - self.low))


def natural_sizes(grid: Microgrid) -> Array:
    """Return a scale for each signal of an Envelope. It is infinite at a de-energised node.

    That of a voltage is its nominal value. That of a current is its limit, or the current
    V sqrt(C / L) with which the converter's filter rings, if that is less.
    """
    circuit, units = grid.circuit, len(grid.V)
    ringing = grid.nominal_voltage[:units] * np.sqrt(circuit.C[:units] / circuit.L)
    currents = np.minimum(grid.timeline.largest_currents, ringing)
    energised = grid.energised()
    return np.where(
        np.concatenate([energised, energised[:units]]),
        np.concatenate([grid.nominal_voltage, currents]),
        np.inf,
    )


def _swing_in_words(grid: Microgrid, envelope: Envelope, k: int) -> str:
    nodes = grid.wiring.nodes
    name = grid.scenario.label(nodes[k % len(nodes)])
    quantity, symbol = ("voltage", "V") if k < len(nodes) else ("current", "A")
    low, high = envelope.low[k], envelope.high[k]
    return f"the {quantity} of {name} swings from {low:.3g} to {high:.3g} {symbol}"


def lasting_swing(
    grid: Microgrid, quarters: Sequence[Envelope], linear_decay: float = 0.0
) -> str | None:
    """Return, in words, an oscillation that keeps its size over four equal times; or else None.

    Its size is the range that two quarters in a row have in common, which a drift does not have.
    `linear_decay` is what the slowest mode keeps of its size over two quarters. A swing that decays
    even half as fast is that mode, and no limit cycle.
    """
    first, middle, last = (
        np.minimum(a.high, b.high) - np.maximum(a.low, b.low) for a, b in pairwise(quarters)
    )
    lasts = last >= max(_LASTING, linear_decay**0.5) * first
    size = np.min([first, middle, last], axis=0) / natural_sizes(grid) * lasts
    if size.max() <= 2 * _SETTLED:
        return None
    return _swing_in_words(grid, quarters[-1], int(size.argmax()))


def irregular_swing(
    grid: Microgrid, quarters: Sequence[Envelope], linear_decay: float = 0.0, noisy: bool = True
) -> str | None:
    """Return, in words, a swing of a voltage that noise or lost messages keep up; or else None.

    It comes in bursts, so only halves of the time are compared. If the scenario's noise acts, a
    ripple is to be expected, and the swing must be large. The rest is as for `lasting_swing`.
    """
    early, late = Envelope.around(quarters[:2]), Envelope.around(quarters[2:])
    nodes = len(grid.nominal_voltage)
    least = 2 * _SETTLED * natural_sizes(grid)[:nodes]
    plant = grid.scenario.plant
    if noisy and (plant.voltage_noise or plant.current_noise):
        least = np.maximum(
            _NOISY_SWING * natural_sizes(grid)[:nodes], _NOISE_RANGE * plant.voltage_noise
        )
    if linear_decay**0.5 > _IRREGULARLY_LASTING:  # the time is too short to tell it from a mode
        return None
    lasts = late.high - late.low >= _IRREGULARLY_LASTING * (early.high - early.low)
    common = np.minimum(early.high, late.high) - np.maximum(early.low, late.low)
    size = (common * lasts)[:nodes] / least
    return _swing_in_words(grid, late, int(size.argmax())) if size.max() > 1 else None


def hold_corrections(grid: Microgrid, corrections: Array) -> None:
    """Add these corrections to the references, and stop the current sharing."""
    grid.channels.intact[:] = False
    grid.stale = True
    grid.reference += corrections * grid.driven
    grid.nominal_voltage[: len(corrections)] = grid.reference


class LargeSignalSimulation:
    """Runs a grid on from the state in which it is, with the controllers in force at `step`.

    `delayed` has the stacked commands that have not yet reached the plant, oldest first.
    """

    def __init__(
        self, grid: Microgrid, history: RunHistory, step: int, delayed: Sequence[Array]
    ) -> None:
        self._grid = grid
        group = ControllerGroup(grid.layout.shapes, known_delay(grid.scenario))
        writer = BriefingWriter(grid)
        controllers = history.controllers(step)
        x, _ = grid.measure()
        latest = delayed[-1] if delayed else grid.u
        self._laws: dict[int, ControlLaw] = {}
        for i in controlled_units(grid):
            law = group.install(i, writer.briefing(i), controllers[i], history.limiters.get(i))
            law.start(x[grid.layout.x[i]].tolist(), [float(latest[i])], grid.target(i))
            self._laws[i] = law

        plant = grid.scenario.plant
        link = ControlLink(
            grid,
            Imperfections(
                input_delay=len(delayed), message_loss=plant.message_loss, seed=plant.seed
            ),
        )
        for slot, command in zip(link.queue, delayed, strict=True):
            slot[:] = command
        self._loop = ClosedLoop(grid, link, lambda _, x, v, u: group.step(x, v, u), self._observe)
        self._sample = 0
        self._block = np.zeros((_BLOCK, len(grid.nominal_voltage) + 2 * len(grid.V)))
        self._saturated = False  # whether the latest block came near any limit
        self.overloaded = False  # whether any block came near a current limit

    def follow_targets(self) -> None:
        """Give the controllers the grid's set-points, after they have changed."""
        for i in controlled_units(self._grid):
            self._laws[i].set_target(self._grid.target(i))

    def _switch_loads(self) -> None:
        """Let the loads shed and return as they do in a run."""
        self._grid.tick()
        if self._grid.retargeted:
            self._grid.retargeted.clear()
            self.follow_targets()

    def _observe(self, v: Array) -> None:
        grid = self._grid
        row = self._block[self._sample % _BLOCK]
        np.concatenate([grid.z[grid.circuit.voltage_index], grid.I, grid.u], out=row)

    def _blocks(self) -> Iterator[Envelope]:
        """Simulate one block of samples after another, and yield the envelope of each."""
        grid = self._grid
        units = len(grid.V)
        lowest_duty, highest_duty = duty_limits(grid.scenario)
        low, high, power = grid.current_limits
        highest = np.minimum(high, power / grid.circuit.source)  # more, if p(d) is under one
        sheds = grid.conditions.shed_below.any()
        signals, duty = np.hsplit(self._block, [-units])
        current = signals[:, -units:]
        for _ in range(_MOST_BLOCKS):
            with np.errstate(all="ignore"):
                for _ in range(_BLOCK):
                    if sheds:
                        self._switch_loads()
                    self._loop.sample(self._sample)
                    self._sample += 1
            limited = (current >= _NEAR_LIMIT * highest) | (current <= _NEAR_LIMIT * low)
            limited &= grid.driven
            clipped = ((duty <= lowest_duty) | (duty >= highest_duty)) & grid.driven
            self._saturated = bool(limited.any() or clipped.any())
            self.overloaded |= bool((limited & (current != 0)).any())
            yield Envelope(signals.min(axis=0), signals.max(axis=0))

    def failure(self, point: CheckedPoint, brief: bool = False) -> Finding | None:
        """Simulate, and return why the grid does not settle at that point; or else None.

        If `brief`, it is taken to settle as soon as it approaches the point clear of all limits.
        """
        grid = self._grid
        if point.radius is None:
            return None
        with settled_loads(grid):
            flow, _ = limited_equilibrium(grid)
        if flow is None:
            return None
        goal = np.concatenate([flow.voltage, flow.current])
        sizes = natural_sizes(grid)
        sizes[: len(flow.voltage)][flow.voltage == 0] = np.inf  # nothing can feed these
        blocks = []
        previous_distance = 0.0
        for block in self._blocks():
            blocks.append(block)
            distance = (block.distance(goal) / sizes).max()
            approaches = distance < previous_distance and not self._saturated
            if distance <= _SETTLED or (brief and approaches):
                return None
            moves = ((block.high - block.low) / sizes).max() > _STILL
            if not moves:  # it has settled elsewhere, or is no longer finite
                return self._collapse(blocks, goal, sizes, point.step)
            previous_distance = distance

        length = _MOST_BLOCKS // 8  # of a quarter of the second half
        starts = range(_MOST_BLOCKS // 2, _MOST_BLOCKS, length)
        quarters = [Envelope.around(blocks[start : start + length]) for start in starts]
        linear_decay = point.radius.value ** (2 * length * _BLOCK)
        swing = lasting_swing(grid, quarters, linear_decay)
        if grid.scenario.plant.message_loss and not swing:
            swing = irregular_swing(grid, quarters, linear_decay, noisy=False)
        if swing:
            return finding("oscillating", swing, point.step)
        return self._collapse(blocks, goal, sizes, point.step)

    def _collapse(
        self, blocks: Sequence[Envelope], goal: Array, sizes: Array, step: int
    ) -> Finding | None:
        """Return a finding if some voltage ends far from its goal, and is not still charging."""
        grid = self._grid
        nodes = grid.wiring.nodes
        final = blocks[-1].distance(goal) / sizes
        halfway = blocks[len(blocks) // 2].distance(goal) / sizes
        k = int(np.nan_to_num(final[: len(nodes)], nan=np.inf).argmax())
        is_charging = len(blocks) == _MOST_BLOCKS and final[k] < halfway[k]
        if final[k] < KNEE / 2 or is_charging:
            return None
        name = grid.scenario.label(nodes[k])
        V = grid.z[grid.circuit.voltage_index[k]]
        text = f"the voltage of {name} ends at {V:.3g} V, and not at {goal[k]:.3g} V"
        return finding("collapsed", text, step)
