"""The kinds of event that a scenario can script, and the kinds of entry in a run's journal.

An event either changes a setting of one node, or switches something on or off. The schema, the
rules, the timeline, the plant server and the readers of a run all take the kinds from here.

A new setting is a row of SETTINGS, and its effect on the circuit in coordinator/plant/. A new
switch is a row of SWITCHES, with a row of JOURNAL for the entry that it leaves.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal


@dataclass(frozen=True)
class Setting:
    """A kind of event that takes a `unit`, a `value` and optionally a `ramp`.

    Its entry in the journal has the same kind as the event.
    """

    key: str  # the key of a DGU that gives the value at the start
    quantity: str  # what it moves in the plant: a field of gridmodels.loads.Loads, or another
    symbol: str  # of the value's physical unit
    positive: bool = False  # whether the value must be above zero
    reciprocal: bool = False  # whether the quantity is 1 / value, so that "open" stands for zero
    at_load_buses: bool = False  # whether a bus with no converter takes it too
    measurable: bool = False  # whether it takes the key `measured`
    of_dgus: bool = True
    of_subsystems: bool = False  # whether a subsystem takes it, with a number for each output


SETTINGS = {
    "load": Setting("load_current", "current", "A", at_load_buses=True, measurable=True),
    "load-power": Setting("load_power", "power", "W", at_load_buses=True),
    "load-resistance": Setting(
        "load_resistance", "conductance", "Ω", positive=True, reciprocal=True, at_load_buses=True
    ),
    "reference": Setting("reference", "nominal", "V", positive=True, of_subsystems=True),
    "source": Setting("source_voltage", "source", "V", positive=True),
    "available-power": Setting("available_power", "available_power", "W"),
    "limit": Setting("current_limit", "upper_limit", "A"),  # and "lower_limit" with it
    "disturbance": Setting(
        "disturbance", "disturbance", "", measurable=True, of_dgus=False, of_subsystems=True
    ),
}


class Part(StrEnum):
    """A part of the network that can be switched on or off."""

    AGENT = "agent"
    UNIT = "unit"  # as a member of the planned network
    BREAKER = "breaker"  # between a unit and its lines; it closes at the end of a soft start
    LOAD = "load"
    LINE = "line"
    CHANNEL = "channel"


@dataclass(frozen=True)
class Switch:
    """A kind of event that switches a part on or off. It takes no value."""

    part: Part
    on: bool
    entry: str  # the kind of its entry in the journal, if it succeeds
    if_redundant: str  # the error for a script that finds the part in that state already

    @property
    def key(self) -> Literal["unit", "between"]:
        """The key with which the event names its part."""
        return "between" if self.part in (Part.LINE, Part.CHANNEL) else "unit"


SWITCHES = {
    "kill": Switch(Part.AGENT, False, "lost", "its agent is already killed"),
    "restart": Switch(Part.AGENT, True, "rejoined", "its agent has not been killed"),
    "add": Switch(
        Part.UNIT, True, "added", "it is already present; declare it with present = false"
    ),
    "remove": Switch(Part.UNIT, False, "removed", "it is not present"),
    "open": Switch(Part.LINE, False, "opened", "it is already open"),
    "close": Switch(
        Part.LINE, True, "closed", "it is already closed; declare it with closed = false"
    ),
    "cut": Switch(Part.CHANNEL, False, "cut", "it is already cut"),
    "mend": Switch(Part.CHANNEL, True, "mended", "it has not been cut"),
}

EVENT_KINDS = (*SETTINGS, *SWITCHES)

Tone = Literal["good", "warn", "bad"]


@dataclass(frozen=True)
class Effect:
    """What a kind of entry in the journal says has happened."""

    part: Part | None = None  # that was switched, if any
    on: bool = False
    presence: str | None = None  # the unit's `presence` in summary.json from then on
    rejected: bool = False  # whether the entry's verdicts never came into force
    tone: Tone | None = None  # for a display

    @property
    def starts_agent(self) -> bool:
        """Whether a new agent takes the unit over."""
        return self.on and self.part in (Part.AGENT, Part.UNIT)


JOURNAL = {
    "lost": Effect(Part.AGENT, on=False, presence="lost", tone="bad"),
    "rejoined": Effect(Part.AGENT, on=True, presence="rejoined", tone="warn"),
    "removed": Effect(Part.UNIT, on=False, presence="removed", tone="warn"),
    "added": Effect(Part.UNIT, on=True, presence="joined", tone="good"),
    "attached": Effect(Part.BREAKER, on=True, tone="good"),
    "opened": Effect(Part.LINE, on=False, tone="warn"),
    "closed": Effect(Part.LINE, on=True, tone="good"),
    "cut": Effect(Part.CHANNEL, on=False, tone="bad"),
    "mended": Effect(Part.CHANNEL, on=True, tone="good"),
    "load-shed": Effect(Part.LOAD, on=False, tone="bad"),
    "load-waits": Effect(Part.LOAD, on=False, tone="warn"),  # its supply is back, but too weak
    "load-restored": Effect(Part.LOAD, on=True, tone="good"),
    "bus-dark": Effect(Part.LOAD, on=False, tone="bad"),  # a load bus is de-energised
    "bus-fed": Effect(Part.LOAD, on=True, tone="good"),  # and energised again
    "refused": Effect(rejected=True, tone="bad"),  # a plug-and-play change
    "turned-away": Effect(rejected=True, tone="bad"),  # an agent that came back uncertified
    "missing": Effect(tone="bad"),  # an agent that did not come
    "bad-message": Effect(tone="bad"),
}
_NO_EFFECT = Effect()


def effect_of(kind: str) -> Effect:
    """Return the effect of a kind of journal entry. Settings and mere notes switch nothing."""
    return JOURNAL.get(kind, _NO_EFFECT)


def is_disturbance(kind: str) -> bool:
    """Return whether a kind of journal entry changes a setting or switches a part."""
    return kind in SETTINGS or effect_of(kind).part is not None
