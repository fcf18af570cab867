"""What the lock-step loop needs of any plant, and the layout of its vectors.

In each sample the loop calls `follow` for the events that are due, then `tick` and `measure`. It
writes the agents' inputs into `u`, and calls `advance` and `failure`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import accumulate, pairwise
from typing import Any, Literal, Self

import numpy as np

from coordinator.plant.wiring import Channels, Wiring
from gridmodels.arrays import Array, Indices, Mask
from protocol.messages import Limits, Target
from scenarios.grid.powerflow import Equilibrium
from scenarios.grid.timeline import SettingChange, timeline_of
from scenarios.schema import Scenario

RAMP_STEPS = 200  # the samples that a soft start's ramp takes, unless the scenario says otherwise


class Mode(Enum):
    """What drives a unit. The last three are the values of `on_loss`, for one with no agent."""

    CONTROLLED = "controlled"
    OFF = "isolate"  # it is switched off, and its branches are open
    HOLD = "hold"  # it keeps its last input
    TRIP = "trip"  # it is switched off, but stays connected


@dataclass(frozen=True)
class PlantFailure:
    """Why a run cannot go on. `node` indexes the units and then the buses, as `Wiring.nodes`."""

    kind: Literal["collapsed", "diverged"]
    node: int
    text: str  # a sentence for the user, which names the node


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


class Layout:
    """Where each unit's part lies in the network's stacked states x, inputs u and couplings v."""

    def __init__(self, scenario: Scenario) -> None:
        self.shapes = [unit.shape for unit in scenario.units]
        self.state_counts, self.input_counts, output_counts = zip(*self.shapes, strict=True)
        self.x = _slices(self.state_counts)
        self.u = _slices(self.input_counts)
        self.v = _slices(output_counts)
        self.states: int = sum(self.state_counts)
        self.inputs: int = sum(self.input_counts)
        self.outputs: int = sum(output_counts)


SampledMap = Callable[
    [Array, Array], Array
]  # from z and u to the next z; vectors, or columns of them


@dataclass(frozen=True)
class LinearPlant:
    """A plant in deviations from an equilibrium."""

    A: Any  # of its equations, with B; two plants of one scenario with the same ones are alike
    B: Any
    make_step: Callable[..., SampledMap]  # exact, unless it is given a relative error to allow
    moving: Mask  # the entries of z that have dynamics

    def matrices(self, inputs: int) -> tuple[Array, Array]:
        """Return the dense A and B of the sampled model z+ = A z + B u."""
        size = len(self.moving)
        z, u = np.vsplit(np.eye(size + inputs), [size])
        A, B = np.hsplit(self.make_step()(z, u), [size])
        return A, B


class Plant(ABC):
    """The physical network. Units are named by their index i in the scenario."""

    z: Array  # the whole state, which starts with the units' stacked states
    u: Array  # the input that is being applied
    limits: Limits | None = None  # that no unit's input may pass

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.timeline = timeline_of(scenario)
        self.wiring = Wiring(scenario)
        self.layout = Layout(scenario)
        self.channels = Channels(scenario, self.wiring.index)
        self.sensors = np.arange(self.layout.states)  # where in z each state is measured

        present = [unit.present for unit in scenario.units]
        self.modes = [Mode.CONTROLLED if is_present else Mode.OFF for is_present in present]
        self.driven = np.repeat(present, self.layout.input_counts)  # the inputs that agents set
        self.starting: set[int] = set()  # the units in a soft start
        self.retargeted: dict[int, bool] = {}  # whether a set-point that moved did so by a ramp
        self.correction = np.zeros(len(present))  # of each reference in this sample, by sharing
        self._stale = True
        self._switchings = 0

    # Switches and modes

    @property
    def stale(self) -> bool:
        """Whether the matrices no longer fit the switches. Set it after changing the wiring."""
        return self._stale

    @stale.setter
    def stale(self, stale: bool) -> None:
        self._stale = stale
        if stale:
            self._switchings += 1

    def epoch(self) -> tuple[int, int]:
        """Return a value that changes with any switch, mode, channel or end of a soft start."""
        return self._switchings, len(self.starting)

    def in_mode(self, *modes: Mode) -> Mask:
        """Return whether each unit is in one of these modes."""
        return np.array([mode in modes for mode in self.modes])

    def set_mode(self, i: int, mode: Mode) -> None:
        """Put unit i into this mode at once."""
        self.modes[i] = mode
        self.correction[i] = 0.0
        self.driven[self.layout.u[i]] = mode is Mode.CONTROLLED
        if mode is Mode.OFF:
            self.wiring.attached[i] = False
        if mode in (Mode.OFF, Mode.TRIP):
            self.u[self.layout.u[i]] = 0.0
        self.stale = True

    @abstractmethod
    def resume(self, i: int) -> Iterator[bool]:
        """Give unit i back to an agent now, and return its soft start.

        Take one item in each sample. It is True in the sample in which the unit is attached.
        """

    def attach(self, i: int) -> None:
        """Connect unit i to its branches."""
        self.wiring.attached[i] = True
        self.stale = True

    def switch_channel(self, between: Sequence[str], intact: bool) -> None:
        """Cut or mend the channel between the units with these ids."""
        a, b = (self.wiring.index[end] for end in between)
        self.channels.intact[self.channels.between(a, b)] = intact
        self._switchings += 1

    def active_channels(self) -> Mask:
        """Return whether each channel is intact, with both its units in service."""
        in_service = self.in_mode(Mode.CONTROLLED) & self.wiring.attached[: len(self.modes)]
        in_service[list(self.starting)] = False
        return np.asarray(self.channels.intact & in_service[self.channels.pairs].all(axis=1))

    # What the agents and the recorder see

    @abstractmethod
    def target(self, i: int) -> Target:
        """Return unit i's present set-point and feed-forward."""

    @abstractmethod
    def controller_limits(self, i: int, scenario: Scenario | None = None) -> Limits | None:
        """Return the limits that unit i's controller must keep, here or in another `scenario`."""

    @abstractmethod
    def signals(self) -> dict[str, Array]:
        """Return the signals to record besides x, u and v. The arrays change in place."""

    # One sample

    @abstractmethod
    def follow(self, change: SettingChange) -> None:
        """Begin the timeline's next change, in the sample in which it is due."""

    @abstractmethod
    def tick(self) -> Sequence[tuple[str, int]]:
        """Move the ramps on, and switch the loads that have lost or regained their supply.

        Return the kind of the journal's entry and the node for each load that is switched.
        """

    @abstractmethod
    def measure(self) -> tuple[Array, Array]:
        """Return the stacked states x and couplings v, as the agents' sensors give them."""

    @abstractmethod
    def advance(self) -> None:
        """Integrate over one sample, with `u` held."""

    @abstractmethod
    def failure(self) -> PlantFailure | None:
        """Return why the run cannot go on, if it has diverged or collapsed. Call it each sample."""

    # For compiled code, which takes many samples at once

    @abstractmethod
    def steady_until(self, step: int) -> float:
        """Return the first sample from `step` on with a corner of a ramp, or a load to switch."""

    @abstractmethod
    def is_ramping(self) -> bool:
        """Return whether some setting moves from sample to sample."""

    @abstractmethod
    def seek(self, step: int) -> None:
        """Put the ramps that are under way where `tick` would have them in this sample."""

    @abstractmethod
    def skip(self, count: int) -> None:
        """Take note that compiled code has advanced z by `count` samples."""

    # For analysis

    @abstractmethod
    def jump(self, step: int) -> Self:
        """Take the settings of any sample. The switches and z stay."""

    def owners(self) -> Indices:
        """Return the node that each entry of z belongs to, or -1 for a line's current."""
        return np.repeat(np.arange(len(self.modes)), self.layout.state_counts)

    @abstractmethod
    def linearise(self, equilibrium: Equilibrium | None = None) -> LinearPlant:
        """Return the plant around its set-points, or a microgrid around the given equilibrium."""
