"""The tables and keys of a scenario, in SI units. docs/scenarios.md describes each key.

A class checks one entry by itself. The rules that span entries are in rules.py.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gridmodels.converters import DEFAULT_TOPOLOGY, TOPOLOGIES
from gridmodels.converters.base import Converter
from scenarios import events, kinds, limits
from scenarios.errors import joined, quote
from scenarios.profiles import WholeProfile
from scenarios.values import fields, ranges
from scenarios.values.fields import Flag, Id, Matrix, Name, Pair, counting

# The formats differ in one default: the certificate of a unit that names none.
FORMATS = {1: "degree", 2: "exact"}
Certificate = Literal["paper", "degree", "exact"]
Cost = Literal["feasible", "dissipation", "lqr-storage", "lqr-gain"]
if TYPE_CHECKING:  # a type checker cannot follow a Literal that is computed
    EventKind = str
else:
    EventKind = Literal[events.EVENT_KINDS]


class Table(BaseModel):
    """A TOML table of a scenario. It cannot be changed, and has no keys but its fields."""

    model_config = ConfigDict(extra="forbid", frozen=True, serialize_by_alias=True)


class DesignOptions(Table):
    """Design options. One that is left out falls back to the network's, then to the default."""

    certificate: Certificate | None = None
    cost: Cost | None = None
    eps0: fields.Positive | None = None
    state_weight: Matrix | None = None
    input_weight: Matrix | None = None
    bandwidth: fields.Hertz | None = None
    phase_margin: Annotated[fields.Degrees, Field(lt=90)] | None = None  # degrees, disk-based
    duty_noise: fields.Positive | None = None  # rms
    tolerance: Annotated[fields.NotNegative, Field(lt=1)] | None = None
    low_voltage: Annotated[fields.Positive, Field(lt=1)] | None = None

    @field_validator("state_weight", "input_weight")
    @classmethod
    def _require_positive_definite(cls, weight: Any) -> Any:
        if weight is not None:
            matrix = np.array(weight)
            if not np.array_equal(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ValueError("must be symmetric and positive definite")
        return weight


class GridDesign(DesignOptions):
    """The table [design]: the options of every unit, and those that hold for the whole grid."""

    line_time_constant: fields.Seconds | None = None  # no line's L/R is greater


class Requirements(Table):
    """What the user demands of the grid. A key that is None demands nothing."""

    voltage: ranges.VoltageWindow | None = None  # each end in volts, or a text such as "95 %"
    recovery: fields.Seconds | None = None
    phase_margin: Annotated[fields.Degrees, Field(lt=180)] | None = None

    def voltage_window(self, nominal: Any) -> tuple[Any, Any]:
        """Return the lowest and the highest allowed voltage, for a nominal voltage or an array."""
        low, high = (
            fields.number(end) * nominal if isinstance(end, str) else end + 0 * nominal
            for end in self.voltage or (-math.inf, math.inf)
        )
        return low, high


class UnitEntry(DesignOptions):
    """What a DGU and a subsystem have in common: a name, and an agent with design options."""

    id: Id  # safe on the wire and in paths
    label: Name | None = None  # the id as it was typed, where that differs
    present: Flag = True


class Actual(Table):
    """The plant's true parameters, where they differ from those in the agent's model."""

    resistance: fields.IdealOhms | None = None
    inductance: fields.Henries | None = None
    capacitance: fields.Farads | None = None
    source_voltage: fields.Volts | None = None


class PiController(Table):
    """A cascaded PI: the voltage loop gives the current loop its reference."""

    kind: Literal["pi"]
    voltage: ranges.PiGains  # kp in A/V, and ki in A/(V s)
    current: ranges.PiGains  # kp in 1/A, and ki in 1/(A s)
    feedforward: Flag = True  # of the duty cycle at which the inductor's voltage is zero
    droop_filter: fields.Hertz | None = None  # first order, on the droop's current

    @field_validator("voltage")
    @classmethod
    def _require_an_integrator(cls, gains: ranges.Range) -> ranges.Range:
        if not gains[1]:
            raise ValueError(
                "ki must be positive, or the bus would not settle at its reference; for a slope"
                " of the voltage over the current, give the unit a droop"
            )
        return gains


class Battery(Table):
    """A source that stores charge. Every charge but the capacity is a share of that, 0 to 1."""

    capacity: fields.Coulombs  # A s
    charge: ranges.Share = 0.5  # at the start
    keep: ranges.ChargeWindow = (0.0, 1.0)
    voltage: ranges.VoltageCurve | None = None  # pairs of a charge and the voltage at it

    def voltage_at(self, charge: float) -> float | None:
        """Return the voltage on its curve, which is level beyond its ends; None without a curve."""
        if self.voltage is None:
            return None
        charges, volts = zip(*self.voltage, strict=True)
        return float(np.interp(charge, charges, volts))


class Dgu(UnitEntry):
    """A distributed generation unit: a source, a converter, a bus capacitor and a local load."""

    converter: str | None = None  # a key of TOPOLOGIES
    resistance: fields.IdealOhms
    inductance: fields.Henries
    capacitance: fields.Farads
    source_voltage: fields.Volts
    source_range: tuple[fields.Volts, fields.Volts] | None = None
    reference: fields.Volts
    load_current: fields.Amperes = 0.0
    load_resistance: fields.Ohms | None = None
    load_power: fields.Watts = 0.0
    droop: fields.IdealOhms | None = None  # in equilibrium, V = reference - droop I_out
    current_limit: ranges.CurrentLimit | None = None  # see current_range and largest_current
    duty_limits: fields.Vector | None = None
    rating: fields.PositiveAmperes | None = None  # shares are in proportion to it
    esr: fields.IdealOhms | None = None  # in series with its capacitor
    sensor_lag: fields.Moment | None = None  # first order, on the measured current
    extra_delay: fields.Moment | None = None  # under one sample, beyond input_delay
    measures_source: Flag | None = None  # whether its controller reads the source voltage
    controller: PiController | None = None  # None for the state feedback that its agent designs
    available_power: fields.IdealWatts | None = None  # the most that its source gives
    battery: Battery | None = None
    shed_below: fields.Volts | None = None  # its load switches off under this voltage
    actual: Actual = Actual()

    @field_validator("controller", mode="before")
    @classmethod
    def _read_the_default_as_none(cls, value: Any) -> Any:
        """Let one unit do without the controller that [defaults.dgu] gives the others."""
        kind = value.get("kind") if isinstance(value, dict) else value
        return None if isinstance(kind, str) and kind == "default" else value

    @field_validator("converter", mode="before")
    @classmethod
    def _require_a_modelled_topology(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        value = value.strip().lower()
        if value not in TOPOLOGIES:
            modelled = joined([f'"{name}"' for name in TOPOLOGIES], "and")
            raise ValueError(
                f"{quote(value)} is not modelled, only {modelled}. Do not write it as a"
                f" {DEFAULT_TOPOLOGY}: the gain would be certified for another circuit, and may be"
                " unstable"
            )
        return value

    @field_validator("source_range", mode="before")
    @classmethod
    def _require_two_voltages(cls, ends: Any) -> Any:
        ends = fields.plain(ends)
        if ends is not None and not (isinstance(ends, list | tuple) and len(ends) == 2):
            raise ValueError("must be the lowest and the highest voltage, as in [200, 280]")
        return ends

    @field_validator("duty_limits")
    @classmethod
    def _require_a_duty_range(cls, ends: Any) -> Any:
        if ends is not None and not (len(ends) == 2 and 0 <= ends[0] < ends[1] <= 1):
            raise ValueError("must be a low and a high duty cycle from 0 to 1, as in [0.05, 0.95]")
        return ends

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return 3, 1, 1

    @property
    def topology(self) -> type[Converter]:
        """The class of its converter."""
        return TOPOLOGIES[self.converter or DEFAULT_TOPOLOGY]

    @property
    def current_range(self) -> ranges.Range:
        """The lower and the upper current limit, in A. Without a limit they are infinite."""
        return ranges.around_zero(self.current_limit or math.inf)

    @property
    def largest_current(self) -> float | None:
        """The larger magnitude of the two current limits, in A, or None without a limit."""
        low, high = self.current_range
        return max(-low, high) if self.current_limit else None

    def real(self, key: str) -> float:
        """Return the plant's true value of a parameter, which `actual` or a battery may set."""
        actual = getattr(self.actual, key)
        if key == "source_voltage" and actual is None and self.battery:
            actual = self.battery.voltage_at(self.battery.charge)
        return float(getattr(self, key) if actual is None else actual)


class Bus(Table):
    """A load bus: a node with loads and usually a capacitor, but no converter and no agent."""

    id: Id
    label: Name | None = None
    capacitance: fields.IdealFarads = 0.0
    esr: fields.IdealOhms | None = None
    load_current: fields.Amperes = 0.0
    load_resistance: fields.Ohms | None = None
    load_power: fields.Watts = 0.0
    shed_below: fields.Volts | None = None  # its load switches off under this voltage


class Subsystem(UnitEntry):
    """A linear system with the input u, the coupling input v and the output y = C x.

    A x + B u + F v is dx/dt or the next state, as the scenario's `domain` says.
    """

    A: Matrix
    B: Matrix
    F: Matrix
    C: Matrix
    x0: fields.Vector | None = None
    input_limits: ranges.InputLimits | None = None  # of each input

    @field_validator("B", "F", "C", mode="before")
    @classmethod
    def _orient_along_the_states(cls, value: Any, info: ValidationInfo) -> Any:
        """Give a flat list an entry for each state, unless there is only one state."""
        one_state = len(info.data.get("A", ())) == 1
        as_column = one_state if info.field_name == "C" else not one_state
        return fields.oriented(value, as_column)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return len(self.A), len(self.B[0]), len(self.C)


class Line(Table):
    """A cable between two nodes of a microgrid."""

    between: Pair
    resistance: fields.Ohms
    inductance: fields.LineHenries = 0.0
    closed: Flag = True

    @field_validator("resistance", mode="before")
    @classmethod
    def _refuse_a_short_circuit(cls, value: Any) -> Any:
        if fields.number(value, "Ω") == 0:
            raise ValueError(
                "must be positive, because the certificate needs each line's conductance. Give the"
                ' resistance of the real cable or busbar, such as "1 mOhm"; or, if one end is a'
                " bus, move that bus's capacitance, loads and lines to the other end"
            )
        return value


class Channel(Table):
    """A communication channel between two agents that share current."""

    between: Pair


class Link(Table):
    """A directed coupling that adds weight (y_from - y_to) to the input v of `to`."""

    source: Name = Field(alias="from")
    to: Name
    weight: fields.Positive
    symmetric: Flag = False
    closed: Flag = True

    @property
    def between(self) -> tuple[str, str]:
        return self.source, self.to


class Event(Table):
    """A scripted change. events.py has the kinds, and says which keys each of them takes."""

    vector_kinds: ClassVar[tuple[str, ...]] = ("disturbance",)

    kind: EventKind
    step: Annotated[int, counting(0, limits.STEPS)] | None = None
    time: fields.Moment | None = None
    unit: Name | None = None
    between: Pair | None = None
    value: float | tuple[float, ...] | Literal["open"] | None = None
    ramp: fields.Moment | None = None
    measured: Flag | None = None  # false for a load step that the agent cannot measure

    @field_validator("value", mode="before")
    @classmethod
    def _read_in_the_unit_of_its_kind(cls, value: Any, info: ValidationInfo) -> Any:
        kind = info.data.get("kind")
        if kind is None:
            return None  # the kind has its own error
        setting = events.SETTINGS.get(kind)
        if setting is None:
            raise ValueError(f"a {kind} event takes no value")
        if setting.reciprocal and value == "open":
            return value
        if kind in cls.vector_kinds:
            entries = fields.vector(value)
            return entries[0] if len(entries) == 1 else entries
        if setting.key == "current_limit":
            return ranges.current_limit(value, may_block_both=True)
        if setting.key == "available_power":
            return fields.not_negative(value, setting.symbol)
        read = fields.positive if setting.positive else fields.number
        return read(value, setting.symbol)

    @property
    def vector(self) -> tuple[float, ...]:
        """The numbers of its value, be they one or several."""
        if isinstance(self.value, float | int):
            return (self.value,)
        return self.value if isinstance(self.value, tuple) else ()

    @property
    def current_range(self) -> ranges.Range:
        """The lower and the upper current of a `limit` event, in A."""
        low, high = self.vector[0], self.vector[-1]
        return ranges.around_zero(high if len(self.vector) == 1 else (low, high))

    @model_validator(mode="after")
    def _require_the_keys_of_its_kind(self) -> Self:
        if (self.step is None) == (self.time is None):
            raise ValueError("give either step or time")
        setting = events.SETTINGS.get(self.kind)
        wanted = "unit" if setting else events.SWITCHES[self.kind].key
        other = "between" if wanted == "unit" else "unit"
        if getattr(self, wanted) is None or getattr(self, other) is not None:
            raise ValueError(f"a {self.kind} event needs the key {wanted!r}, and not {other!r}")
        if setting and self.value is None:
            raise ValueError(f"a {self.kind} event needs the key 'value'")
        if not setting and self.ramp is not None:
            raise ValueError(f"a {self.kind} event takes no ramp")
        if self.measured is not None and not (setting and setting.measurable):
            measurable = [kind for kind, row in events.SETTINGS.items() if row.measurable]
            raise ValueError(
                f"only a {joined(measurable, 'or')} event takes the key 'measured': no other load"
                " is measured"
            )
        return self


class SubsystemEvent(Event):
    """An event of a subsystem, whose reference has no unit and an entry for each output."""

    vector_kinds = ("disturbance", "reference")


class Imperfections(Table):
    """Noise, delay and loss between the agents and the plant. Noise is a standard deviation."""

    voltage_noise: fields.NoiseVolts = 0.0
    current_noise: fields.NoiseAmperes = 0.0
    state_noise: fields.NotNegative = 0.0
    input_delay: Annotated[int, counting(0, limits.DELAY)] = 0  # samples
    message_loss: Annotated[fields.NotNegative, Field(lt=1)] = 0.0
    seed: Annotated[int, counting(0, 2**32 - 1)] = 0


class Sharing(Table):
    """The options of current sharing, which hold for all channels."""

    delay: fields.Moment = 0.0
    loss: Annotated[fields.NotNegative, Field(lt=1)] = 0.0  # the chance that a message is lost
    limit: Annotated[fields.Positive, Field(le=0.2)] = 0.05  # the largest correction / V_ref
    rate: fields.Positive = 1.0  # as a multiple of the default


class Clock(Table):
    """The clock of a profile's table, which the reader notes so that results can give its times."""

    start: Annotated[float, Field(ge=-1e11, le=1e11)]  # s at step 0, since midnight or since zero
    date: datetime.date | None = None  # of that midnight, if the table has dates
    yearless: Flag = False  # the date's year is a stand-in
    elapsed: Flag = False  # the table counts time, and has no time of day
    zone: Annotated[str, Field(max_length=100)] | None = None  # such as "Europe/Berlin"
    speed: fields.Positive = 1.0  # seconds of the table in a second of the run


class Settings(Table):
    """The top-level keys of a scenario, without its lists of entries."""

    format: Literal[1, 2]
    name: Annotated[str, Field(max_length=200)] = "scenario"
    description: Annotated[str, Field(max_length=2000)] = ""
    domain: Literal["continuous", "discrete"] | None = None
    sample_time: fields.Seconds
    steps: Annotated[int, counting(1, limits.STEPS)]
    known_steps: Annotated[int, counting(1, limits.STEPS)] | None = None  # where a profile was cut
    clock: Clock | None = None  # of a profile
    on_loss: Literal["isolate", "hold", "trip"] = "isolate"
    saturation: Flag = True
    ramp_steps: Annotated[int, counting(1, limits.STEPS)] | None = None
    design: GridDesign = GridDesign()
    plant: Imperfections = Imperfections()
    sharing: Sharing | None = None
    require: Requirements | None = None


@dataclass(frozen=True)
class ModelOptions:
    """Choices in the plant's model. No file sets them: only an earlier release's run has others."""

    moving_nominal: bool = True  # or a bus keeps the nominal voltage that it starts with
    reached_bounds: bool = True  # or load bounds count the goal of a ramp that is cut short
    upper_start: bool = True  # or a run may start at the power flow's lower solution
    tracking_start: bool = True  # or a soft start never follows a grid whose voltage drifts
    limiter: bool = True  # or an agent that names no limiter had the one that acts early


class Scenario(Settings):
    """A checked scenario. Its events have steps, and are in order."""

    dgu: tuple[Dgu, ...] = ()
    bus: tuple[Bus, ...] = ()
    line: tuple[Line, ...] = ()
    channel: tuple[Channel, ...] = ()
    subsystem: tuple[Subsystem, ...] = ()
    link: tuple[Link, ...] = ()
    event: tuple[Event, ...] = ()
    modelling: ModelOptions = Field(default=ModelOptions(), exclude=True)

    @property
    def kind(self) -> kinds.Kind:
        return kinds.DGU if self.dgu else kinds.SUBSYSTEM

    @property
    def units(self) -> Sequence[Dgu | Subsystem]:
        return self.dgu or self.subsystem

    @property
    def branches(self) -> Sequence[Line | Link]:
        return self.line or self.link

    @property
    def ids(self) -> list[str]:
        return [unit.id for unit in self.units]

    @property
    def profile(self) -> WholeProfile | None:
        """The table that the scenario was loaded with. It is neither saved nor compared."""
        return vars(self).get("_profile")

    @property
    def scripted(self) -> Sequence[Event]:
        """The events that did not come from `profile`."""
        events: Sequence[Event] = vars(self).get("_scripted", self.event)
        return events

    def with_profile(self, profile: WholeProfile, scripted: Sequence[Event]) -> Self:
        """Return a copy that has this `profile`, and these of its events as `scripted`."""
        copy = self.model_copy()
        vars(copy).update(_profile=profile, _scripted=tuple(scripted))
        return copy

    @cached_property
    def _cached_directory(self) -> "_Directory":
        return _Directory(self.units, self.bus)

    def _directory(self) -> "_Directory":
        """Return the directory. `model_copy` copies the cache, so it may be that of other nodes."""
        cached = self._cached_directory
        if cached.units is not self.units or cached.buses is not self.bus:
            del self.__dict__["_cached_directory"]
        return self._cached_directory

    def label(self, id: str) -> str:
        """Return a unit's or a bus's id as it was typed."""
        return self._directory().labels.get(id, id)

    def find(self, name: object) -> str | None:
        """Return the id of the unit or bus with this label, id or number, such as 1.0."""
        try:
            return self._directory().ids.get(fields.name(name))
        except ValueError:
            return None

    def option(self, unit: UnitEntry, key: str) -> Any:
        """Return a unit's design option; or else the network's, the default, or None."""
        for table in (unit, self.design):
            if (value := getattr(table, key)) is not None:
                return value
        defaults = {"certificate": FORMATS[self.format], "cost": "lqr-gain", "low_voltage": 0.8}
        return defaults.get(key)

    def duty_limits(self, dgu: Dgu) -> tuple[float, ...] | None:
        """Return a DGU's lowest and highest duty cycle, or None if it does not saturate."""
        if dgu.duty_limits:
            return dgu.duty_limits
        return (0.0, 1.0) if self.saturation else None

    def to_dict(self) -> dict[str, Any]:
        """Return plain data that loads to an equal scenario."""
        unused = {kind for kind in ("bus", "channel") if not getattr(self, kind)}
        return self.model_dump(mode="json", exclude_none=True, exclude=unused)


class _Directory:
    """The labels of a scenario's units and buses by id, and their ids by either name."""

    def __init__(self, units: Sequence[UnitEntry], buses: Sequence[Bus]) -> None:
        self.units = units
        self.buses = buses
        nodes: list[UnitEntry | Bus] = [*units, *buses]
        self.labels = {node.id: node.label or node.id for node in nodes}
        self.ids = {label: id for id, label in self.labels.items()}
        self.ids |= {id: id for id in self.labels}


# The kinds of entry, as in [[dgu]], in the order in which they are read.
ENTRIES: dict[str, type[Table]] = {
    "dgu": Dgu,
    "bus": Bus,
    "line": Line,
    "channel": Channel,
    "subsystem": Subsystem,
    "link": Link,
    "event": Event,
}
