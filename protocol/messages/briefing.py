"""The briefing and its parts: all that an agent learns of its unit and of its links."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridmodels.converters import TOPOLOGIES
from gridmodels.converters.base import STATES, Converter
from protocol.messages.fields import (
    MAX_CHANNELS,
    MAX_CONTROLLER_STATES,
    MAX_PEERS,
    Count,
    ExtendedModel,
    Matrix,
    NonNegative,
    Positive,
    UnitId,
    Vector,
    WireModel,
)

Certificate = Literal["paper", "degree", "exact"]
Cost = Literal["feasible", "dissipation", "lqr-storage", "lqr-gain"]

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Gains = Annotated[list[NonNegative], Field(min_length=2, max_length=2)]

_DGU_SHAPE = len(STATES), 1, 1
_FOR_A_DGU = ("tolerance", "corners", "esr", "sensor_lag", "extra_delay", "line_time_constant")


def _require_shape(name: str, matrix: list[list[float]] | None, rows: int, columns: int) -> None:
    if matrix is not None and (len(matrix) != rows or any(len(row) != columns for row in matrix)):
        raise ValueError(f"{name} must be {rows} x {columns}")


class Model(WireModel):
    """One unit's design model: x+ = A x + B u + F v, y = C x."""

    A: Matrix
    B: Matrix
    F: Matrix
    C: Matrix
    integrator: Count | None = None  # the state that may be offset; it needs a single input

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return len(self.A), len(self.B[0]), len(self.C)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        n, m, p = self.shape
        _require_shape("A", self.A, n, n)
        _require_shape("B", self.B, n, m)
        _require_shape("F", self.F, n, p)
        _require_shape("C", self.C, p, n)
        if max(m, p) > MAX_CHANNELS:
            raise ValueError(f"a unit has at most {MAX_CHANNELS} inputs and outputs")
        if self.integrator is not None and (self.integrator >= n or m != 1):
            raise ValueError("integrator must index a state of a unit with one input")
        return self


class ConverterData(WireModel):
    """A DGU's own converter, in SI units. Its matrices follow from these numbers."""

    topology: Annotated[str, Field(pattern=r"^[a-z0-9-]{1,32}$")]
    resistance: NonNegative
    inductance: Positive
    capacitance: Positive
    source_voltage: Positive
    droop: NonNegative
    reference: Positive  # the matrices are linearised at this voltage, with no load
    sample_time: Positive

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        if self.topology not in TOPOLOGIES:
            raise ValueError(f"this release has no model of a {self.topology} converter")
        return self

    def model(self) -> Converter:
        """Return the converter's equations."""
        return TOPOLOGIES[self.topology](
            self.resistance, self.inductance, self.capacitance, self.source_voltage, self.droop
        )


class Neighbour(WireModel):
    """All that unit i learns about its neighbour j."""

    unit: UnitId
    l_ij: NonNegative  # how strongly j acts on i
    l_ji: NonNegative  # how strongly i acts on j
    C: Matrix | None = None  # j's output matrix, which the paper's certificate needs


class Options(WireModel):
    """How to design. `admission` names the theorem on which the whole network's stability rests."""

    certificate: Certificate
    admission: Certificate
    cost: Cost
    eps0: Positive | None = None
    Q: Matrix | None = None
    R: Matrix | None = None
    storage_target: Matrix | None = None  # E_c of `lqr-storage`, computed from everyone's model


class Exact(ExtendedModel):
    """The data of a unit that only the `exact` certificate needs."""

    later_keys = (
        *("corners", "phase_margin", "duty_noise", "esr", "sensor_lag", "extra_delay"),
        *("line_time_constant", "power_conductance", "least_cost"),
    )

    continuous: Model | None  # dx/dt = A x + B u + F v; None for a unit that is discrete itself
    sample_time: Positive
    delay: Count  # samples from a command to its effect
    conductance: NonNegative = 0.0  # G: the most that its loads draw for each volt more
    negative_conductance: NonNegative = 0.0  # g: the most that they draw for each volt less
    bandwidth: Positive | None = None  # Hz
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 0.0  # of a DGU's L, C and V_in
    # A DGU at the corners of a box of operating points, in whose numbers A and B are affine. The
    # last number changes fastest. With a tolerance, they include its part for V_in.
    corners: list[Model] | None = None
    phase_margin: Annotated[float, Field(gt=0, lt=90)] | None = None  # degrees, disk-based
    duty_noise: Positive | None = None  # rms
    # A DGU's parasitics. They shape its default gain, and are outside the certificate.
    esr: Positive | None = None  # Ohm
    sensor_lag: Positive | None = None  # s
    extra_delay: Positive | None = None  # s
    line_time_constant: Positive | None = None  # s: no line of the grid has a greater L/R
    power_conductance: Positive | None = None  # S: with that, the part of G that is no resistor
    least_cost: Literal[True] | None = None  # its default gain is the cheapest, not the quickest


class Target(ExtendedModel):
    """The set-point of the law u = feedforward + K (x - reference), and what else may move."""

    later_keys = ("load_current", "source_voltage", "current_range", "available_power")

    reference: Vector
    feedforward: Vector
    load_current: float | None = None  # for a current limit or sharing: I is x[1] plus this
    # A unit has each of these in all of its targets, or in none.
    source_voltage: NonNegative | None = None  # V: as it is measured now
    current_range: Pair | None = None  # A: the lower and the upper limit of I that hold now
    available_power: NonNegative | None = None  # W: the most that its source gives now

    @model_validator(mode="after")
    def _range_includes_zero(self) -> Self:
        if self.current_range and not self.current_range[0] <= 0 <= self.current_range[1]:
            raise ValueError("current_range must include 0")
        return self


class CurrentLimit(WireModel):
    """The limit |I| <= limit, where I+ = a I + b u - c V, and u acts `delay` samples late.

    It holds for the whole run. A target's `current_range` and `available_power` may narrow it.
    """

    limit: Positive
    a: float
    b: Positive
    c: float
    delay: Annotated[int, Field(ge=0, le=1000)]


class Limits(ExtendedModel):
    """The range of each input, and a DGU's current limit."""

    later_keys = ("current",)

    low: float
    high: float
    current: CurrentLimit | None = None


class SharingData(WireModel):
    """What a DGU with communication channels needs to share load with its peers."""

    peers: Annotated[list[UnitId], Field(min_length=1, max_length=MAX_PEERS)]
    rating: Positive
    bound: Positive  # V: the largest correction of its reference
    delay: Count  # samples that a message takes
    rate: Positive  # as a multiple of the default


class PiData(WireModel):
    """The cascaded PI that the scenario gives a DGU. Only that unit's agent is told of it."""

    kind: Literal["pi"] = "pi"
    voltage: Gains  # kp in A/V, and ki in A/(V s)
    current: Gains  # kp in 1/A, and ki in 1/(A s)
    feedforward: bool = True  # of the duty cycle at which the inductor's voltage is zero
    droop_filter: Positive | None = None  # Hz: first order, on the droop's current


class Briefing(ExtendedModel):
    """Asks an agent to design a controller for its unit. It answers with a verdict."""

    later_keys = ("exact", "sharing", "converter", "controller")

    kind: Literal["briefing"] = "briefing"
    unit: UnitId
    steps: Count  # the samples of the whole run
    model: Model
    target: Target
    limits: Limits | None
    options: Options
    neighbours: list[Neighbour]
    exact: Exact | None = None
    sharing: SharingData | None = None
    converter: ConverterData | None = None
    controller: PiData | None = None  # to be certified as it is, in place of a design

    @property
    def peers(self) -> list[str]:
        """The units with which this one shares load."""
        return self.sharing.peers if self.sharing else []

    @property
    def delay(self) -> int:
        """How many of its past commands the law keeps as delay states."""
        return self.exact.delay if self.exact else 0

    @model_validator(mode="after")
    def _exact_part_fits(self) -> Self:
        exact, options = self.exact, self.options
        n, m, _ = self.model.shape
        if {options.certificate == "exact", options.admission == "exact"} != {exact is not None}:
            raise ValueError("the certificate, the admission and the part `exact` go together")
        if exact is None:
            return self
        continuous = exact.continuous
        if continuous and continuous.shape != self.model.shape:
            raise ValueError("the continuous model must have the shape of the discrete one")
        if n + exact.delay * m > MAX_CONTROLLER_STATES:
            raise ValueError(f"a controller has at most {MAX_CONTROLLER_STATES} states")
        for key in _FOR_A_DGU:
            if getattr(exact, key) and not (continuous and self.model.shape == _DGU_SHAPE):
                raise ValueError(f"{key} is for a DGU")
        if exact.corners is not None and continuous:
            if len(exact.corners) not in (2, 4, 8):
                raise ValueError("a box has 2, 4 or 8 corners")
            shared = continuous.shape, continuous.F, continuous.C
            if any((corner.shape, corner.F, corner.C) != shared for corner in exact.corners):
                raise ValueError("a corner differs from the unit only in A and B")
        if (exact.extra_delay or 0.0) >= exact.sample_time:
            raise ValueError("extra_delay must be under one step")
        if options.cost == "lqr-storage":
            raise ValueError("the cost lqr-storage is not for the exact certificate")
        return self

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        options, limits = self.options, self.limits
        n, m, _ = self.model.shape
        _require_shape("reference", [self.target.reference], 1, n)
        _require_shape("feedforward", [self.target.feedforward], 1, m)
        _require_shape("Q", options.Q, n, n)
        _require_shape("R", options.R, m, m)
        _require_shape("storage_target", options.storage_target, n, n)
        if options.cost == "lqr-storage" and options.storage_target is None:
            raise ValueError("the cost lqr-storage needs storage_target")
        if options.admission == "paper" and options.certificate != "paper":
            raise ValueError("admission by the paper's theorem needs the paper's certificate")
        if limits is not None and limits.low >= limits.high:
            raise ValueError("limits must have low < high")
        if limits and limits.current and self.model.shape != _DGU_SHAPE:
            raise ValueError("a current limit is for a DGU")
        is_dgu = self.model.shape == _DGU_SHAPE and self.model.integrator == STATES.index("s")
        if self.sharing and not is_dgu:
            raise ValueError("sharing is for a DGU")
        if self.converter and not is_dgu:
            raise ValueError("a converter is for a DGU")
        if (self.target.source_voltage is not None or self.controller) and not self.converter:
            raise ValueError("source_voltage and a controller need the part `converter`")
        target = self.target
        has_moving_limit = target.current_range or target.available_power is not None
        if has_moving_limit and not (limits and limits.current):
            raise ValueError("current_range and available_power need a current limit")
        self.check_neighbours(self.neighbours)
        return self

    def with_links_times(self, factor: float) -> Self:
        """Return this briefing with the weight of every link multiplied by `factor`."""
        links = [
            j.model_copy(update={"l_ij": j.l_ij * factor, "l_ji": j.l_ji * factor})
            for j in self.neighbours
        ]
        return self.model_copy(update={"neighbours": links})

    def check_neighbours(self, neighbours: list[Neighbour]) -> None:
        """Raise ValueError unless this unit can design against `neighbours`."""
        _, _, outputs = self.model.shape
        for other in neighbours:
            if other.C is not None:
                _require_shape(f"C of neighbour {other.unit}", other.C, outputs, len(other.C[0]))
            elif self.options.certificate == "paper" and other.l_ij > 0:
                raise ValueError(f"the paper's certificate needs C of neighbour {other.unit}")
