"""The status of each node and channel: typed first, with the words to show beside each value."""

from collections.abc import Mapping
from enum import Enum, StrEnum
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid

Tone = Literal["good", "warn", "bad", "idle"]  # the CSS class that colours a status


class Excursion(StrEnum):
    """A way to leave the range that the certificate covers. Its value is its JSON key."""

    CLIPPING = "clipping"
    CURRENT_LIMIT = "current_limit"
    LOW_VOLTAGE = "low_voltage"


EXCURSION_WORDS = {
    Excursion.CLIPPING: "a duty cycle that is clipped",
    Excursion.CURRENT_LIMIT: "a current at its limit",
    Excursion.LOW_VOLTAGE: "constant power at too low a voltage",
}


class ChannelState(StrEnum):
    """The state of a communication channel. Its value is its name in JSON and in CSS."""

    CARRYING = "carrying"
    IDLE = "idle"  # intact, but one of its units is not in service
    CUT = "cut"


def channel_states(plant: Plant) -> list[ChannelState]:
    """Return the state of each of the plant's channels."""
    states = []
    for carrying, intact in zip(plant.active_channels(), plant.channels.intact, strict=True):
        if carrying:
            states.append(ChannelState.CARRYING)
        else:
            states.append(ChannelState.IDLE if intact else ChannelState.CUT)
    return states


class Presence(StrEnum):
    """What has last happened to a unit in a run, as summary.json gives it."""

    PRESENT = "present"  # since the start
    ABSENT = "absent"  # since the start
    JOINED = "joined"
    REMOVED = "removed"
    LOST = "lost"
    REJOINED = "rejoined"


class Certification(StrEnum):
    """The outcome of a unit's design, as summary.json gives it."""

    CERTIFIED = "certified"
    UNCERTIFIED = "uncertified"
    INFEASIBLE = "infeasible"
    UNKNOWN = "no verdict"


class UnitStatus(NamedTuple):
    """Whether a unit is certified, and what has become of it."""

    certification: Certification
    presence: Presence

    @classmethod
    def of(cls, unit: Mapping[str, Any]) -> Self:
        """Return the status of one entry of the summary's `units`."""
        status = unit.get("verdict", {}).get("status", Certification.UNKNOWN)
        return cls(Certification(status), Presence(unit["presence"]))

    @property
    def is_refused(self) -> bool:
        """Whether its design has failed, or its given gain has no certificate."""
        return self.certification in (Certification.INFEASIBLE, Certification.UNCERTIFIED)

    @property
    def is_ordinary(self) -> bool:
        """Whether it is certified, and has been in the network all along."""
        return self == (Certification.CERTIFIED, Presence.PRESENT)

    @property
    def is_alarming(self) -> bool:
        """Whether a table should mark it."""
        return self.is_refused or self.presence is Presence.LOST

    @property
    def tag(self) -> Certification | Presence:
        """The more important of its two parts, for a drawing."""
        return self.certification if self.is_refused else self.presence

    @property
    def words(self) -> str:
        """Both parts, for a table."""
        if self.presence is Presence.ABSENT:
            return self.presence.value
        if self.presence is Presence.PRESENT:
            return self.certification.value
        return f"{self.certification}, {self.presence}"


class Condition(Enum):
    """What a unit or a load bus is doing in one step."""

    ABSENT = "idle", "absent"
    REMOVED = "idle", "removed"
    NO_VERDICT = "idle", "no verdict"
    INFEASIBLE = "bad", "infeasible"
    UNCERTIFIED = "bad", "NOT CERTIFIED"
    ISOLATED = "bad", "lost, isolated"
    INPUT_HELD = "bad", "lost, input held"
    TRIPPED = "bad", "lost, tripped"
    CERTIFIED = "good", "certified"  # before the first step
    STARTING = "warn", "starting alone"
    IN_CONTROL = "good", "in control"
    ENERGISED = "good", "energised"
    DE_ENERGISED = "bad", "de-energised"
    LOAD_OFF = "bad", "load off"  # it was shed, or waits until it can be carried
    AT_AVAILABLE_POWER = "good", "at full power"  # all that its source has
    BLOCKED = "idle", "blocked"  # by a limit of zero
    CLIPPED = "warn", "duty clipped"
    CURRENT_LIMITED = "warn", "at current limit"
    LOW_VOLTAGE = "warn", "low voltage"

    def __init__(self, tone: Tone, words: str) -> None:
        self.tone = tone
        self.words = words


_OUT_OF_NETWORK = {Presence.ABSENT: Condition.ABSENT, Presence.REMOVED: Condition.REMOVED}
_LOST = {
    Mode.OFF: Condition.ISOLATED,
    Mode.HOLD: Condition.INPUT_HELD,
    Mode.TRIP: Condition.TRIPPED,
}
_NOT_CERTIFIED = {
    Certification.UNKNOWN: Condition.NO_VERDICT,
    Certification.INFEASIBLE: Condition.INFEASIBLE,
    Certification.UNCERTIFIED: Condition.UNCERTIFIED,
}
_OUT_OF_RANGE = {
    Excursion.CLIPPING: Condition.CLIPPED,
    Excursion.CURRENT_LIMIT: Condition.CURRENT_LIMITED,
    Excursion.LOW_VOLTAGE: Condition.LOW_VOLTAGE,
}


def _unit_condition(plant: Plant, i: int, status: UnitStatus, started: bool) -> Condition:
    if status.presence in _OUT_OF_NETWORK:
        return _OUT_OF_NETWORK[status.presence]
    if status.presence is Presence.LOST:
        return _LOST[plant.modes[i]]
    if status.certification in _NOT_CERTIFIED:
        return _NOT_CERTIFIED[status.certification]
    if not plant.wiring.attached[i]:
        return Condition.STARTING
    return Condition.IN_CONTROL if started else Condition.CERTIFIED


def node_conditions(
    plant: Plant,
    summary: Mapping[str, Any],
    excursions: Mapping[Excursion, list[int]],
    source_limits: Mapping[int, Condition],
) -> list[Condition]:
    """Return the condition of each unit, and then of each load bus.

    `plant` and `summary` are those of one step, and `excursions` has the nodes that are outside the
    covered range in it. An excursion, or one of the `source_limits`, is shown only for a node that
    is otherwise well.
    """
    conditions = [
        _unit_condition(plant, i, UnitStatus.of(unit), started=summary["steps"] > 0)
        for i, unit in enumerate(summary["units"].values())
    ]
    if isinstance(plant, Microgrid):
        for is_fed in plant.energised()[len(conditions) :]:
            conditions.append(Condition.ENERGISED if is_fed else Condition.DE_ENERGISED)
        for i in np.flatnonzero(plant.load_fraction == 0).tolist():
            if conditions[i].tone == "good":
                conditions[i] = Condition.LOAD_OFF
    well = {i for i, condition in enumerate(conditions) if condition.tone == "good"}
    for excursion, nodes in reversed(list(excursions.items())):  # so that the first one stands
        for i in well.intersection(nodes):
            conditions[i] = _OUT_OF_RANGE[excursion]
    for i in well & source_limits.keys():
        conditions[i] = source_limits[i]
    return conditions
