"""A plant as plain arrays for compiled code, over a segment of steps in which only ramps change it.

The arrays hold the very matrices that the plant's own step uses, so the two differ only in
rounding. coordinator/integration has the equations, E dz/dt = A z + b + g(z), and the methods.
"""

from typing import Any, NamedTuple, get_type_hints

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from coordinator.integration.diodes import Diode
from coordinator.integration.discretisation import DENSE_UP_TO, Flow, Series
from coordinator.integration.equations import Constrained
from coordinator.integration.stepper import WARM_UP, Stepper
from coordinator.plant.base import Plant
from coordinator.plant.bilinear import TERM
from coordinator.plant.microgrid import Microgrid
from coordinator.plant.subsystems import SubsystemPlant
from gridmodels.arrays import Array, Indices
from gridmodels.loads import KNEE

_SERIES = np.dtype([("count", int), ("terms", int), ("h", float)])  # as in Series
_DIODE = np.dtype([*get_type_hints(Diode).items(), ("is_blocked", bool)], align=True)
_NO_NUMBERS, _NO_INDICES = np.zeros(0), np.zeros(0, dtype=int)


class NotCompiled(Exception):
    """The plant's own step must be taken. If that is only for now, no cause is given."""


class SparseMatrix(NamedTuple):
    """A matrix by its entries. Unsigned indices spare compiled code the test for a negative one."""

    rows: NDArray[np.uint32]
    columns: NDArray[np.uint32]
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "SparseMatrix":
        entries = scipy.sparse.coo_array(matrix, copy=True)  # scipy may yet sort the original
        return cls(entries.row.astype(np.uint32), entries.col.astype(np.uint32), entries.data)


class PlantStructure(NamedTuple):
    """What no ramp can change. Dense matrices are transposed, and what a plant lacks is empty.

    A sample is cut into intervals where a delayed duty cycle arrives.
    """

    A: SparseMatrix
    coupling: SparseMatrix  # from z to v
    sensors: Indices  # where z holds each state as it is measured
    input_rows: Indices  # b[input_rows[k]] gains input_gains[k] u[input_columns[k]]
    input_columns: Indices
    durations: Array  # of the intervals, in s
    delayed_inputs: Indices  # by interval and input: where z holds what acts instead, or -1
    substeps: Indices  # by interval: `Stepper.passes`, or zeros if it is taken whole

    # The flows over an interval or its substep, by how often that time is halved and by interval.
    z_by_rate: Array = np.zeros((0, 0, 0, 0))
    series: NDArray[np.void] = np.zeros((0, 0), _SERIES)  # in their place, for a sparse A

    voltage_index: Indices = _NO_INDICES
    integral_index: Indices = _NO_INDICES
    nodes: Indices = _NO_INDICES  # that may have a load in g
    bilinear: NDArray[np.void] = np.zeros(0, TERM)

    diodes: NDArray[np.void] = np.zeros(0, _DIODE)

    # As in Collocation. The matrices are by interval.
    outputs: Indices = _NO_INDICES
    reads: Indices = _NO_INDICES
    adds: Indices = _NO_INDICES
    y_by_rate: Array = np.zeros((0, 0, 0))
    y_by_terms: Array = np.zeros((0, 0, 0))
    z_by_terms: Array = np.zeros((0, 0, 0))

    # As in Constrained: from the rate to the jump, and to the move that `project` makes.
    jump: Array = np.zeros((0, 0))
    projection: Array = np.zeros((0, 0))


class PlantSettings(NamedTuple):
    """What a ramp can move. A step that would leave `low` to `high` is the plant's own to take."""

    forcing: Array  # b, without the inputs
    input_gains: Array
    state_offset: Array
    low: Array
    high: Array
    power: Array = _NO_NUMBERS  # these three by node, as in `Stepper.set_loads`
    knee: Array = _NO_NUMBERS
    drift: Array = _NO_NUMBERS
    decay: Array = _NO_NUMBERS  # in the place of the drift, where A follows the resistances
    disturbance: Array = _NO_NUMBERS  # that adds to v


def _transposed(matrices: Any) -> Array:
    """Transpose each matrix. One layout in memory is one type to numba, and one compilation."""
    return np.ascontiguousarray(np.array(matrices).mT)


def _flow_fields(flows: list[list[Flow]], A: Any) -> dict[str, Any]:
    """Return `z_by_rate` or `series` of a PlantStructure."""
    if isinstance(A, np.ndarray):
        identity = np.eye(len(A))
        return {"z_by_rate": _transposed([[flow(identity) for flow in row] for row in flows])}
    series = np.zeros((len(flows), len(flows[0])), _SERIES)
    for halvings, row in enumerate(flows):
        for interval, flow in enumerate(row):
            if not isinstance(flow, Series):
                raise NotCompiled(
                    f"the network has over {DENSE_UP_TO} states, and is stiff or has a voltage"
                    " that no capacitor holds"
                )
            series[halvings, interval] = flow.count, flow.terms, flow.h
    return {"series": series}


class SubsystemArrays:
    """The arrays of a network of linear subsystems."""

    def __init__(self, plant: SubsystemPlant) -> None:
        self._plant = plant
        self._model: Any = None  # that the structure is of

    def structure(self) -> PlantStructure:
        """Return the structure for a segment that begins now. Raises NotCompiled."""
        plant, model = self._plant, self._plant.linearise()
        if model is not self._model:
            B = SparseMatrix.of(model.B)
            self._structure = PlantStructure(
                A=SparseMatrix.of(model.A),
                coupling=SparseMatrix.of(plant.coupling),
                sensors=np.arange(len(plant.z)),
                input_rows=B.rows.astype(int),
                input_columns=B.columns.astype(int),
                durations=np.ones(1),
                delayed_inputs=np.full((1, len(plant.u)), -1),
                substeps=np.zeros((1, 1), dtype=int),
                **_flow_fields([[plant.flow()]], model.A),
            )
            self._model, self._input_gains = model, B.values
        return self._structure

    def settings(self) -> PlantSettings:
        """Return the settings where the ramps now stand."""
        plant = self._plant
        zeros = np.zeros(len(plant.z))
        low, high = zeros - plant.bound, zeros + plant.bound
        return PlantSettings(
            plant.forcing(), self._input_gains, zeros, low, high, disturbance=plant.disturbance
        )


def _method_fields(steppers: list[Stepper]) -> dict[str, Any]:
    """Return `substeps` and the flows. Each interval is exact, or collocated, or has substeps."""
    if any(stepper.substeps and stepper.age < WARM_UP for stepper in steppers):
        raise NotCompiled
    substeps = np.array([stepper.passes for stepper in steppers])
    substeps[[stepper.collocation is not None for stepper in steppers]] = 0

    def flow(stepper: Stepper, halvings: int) -> Flow:
        if stepper.collocation:
            return stepper.collocation.z_by_rate.dot
        return stepper.flow(max(stepper.passes[0] * 2**halvings, 1))

    # Each pass halves the substep of the one before, and needs half of its own too.
    most_halvings = substeps.shape[1] if substeps.any() else 0
    flows = [[flow(stepper, k) for stepper in steppers] for k in range(most_halvings + 1)]
    return {"substeps": substeps} | _flow_fields(flows, steppers[0].equations.A)


def _collocation_fields(steppers: list[Stepper], nodes: int) -> dict[str, Any]:
    first = next((stepper.collocation for stepper in steppers if stepper.collocation), None)
    if not first:
        return {"nodes": np.arange(nodes if steppers[0].substeps else 0)}
    # An interval with substeps does not read its matrices.
    collocations = [stepper.collocation or first for stepper in steppers]
    fields = {name: getattr(first, name) for name in ("nodes", "outputs", "reads", "adds")}
    for name in ("y_by_rate", "y_by_terms", "z_by_terms"):
        fields[name] = _transposed([getattr(collocation, name) for collocation in collocations])
    return fields


def _constraint_fields(equations: Constrained) -> dict[str, Any]:
    zeros, identity = np.zeros(equations.A.shape[0]), np.eye(equations.A.shape[0])
    transposed_projection = np.array([equations.project(zeros, rate) for rate in identity])
    return {"jump": _transposed(equations.explicit.jump), "projection": transposed_projection}


class MicrogridArrays:
    """The arrays of a microgrid."""

    def __init__(self, plant: Microgrid) -> None:
        self._plant = plant
        self._key: Any = None  # the structure stays the same while this does

    def structure(self) -> PlantStructure:
        """Return the structure for a segment that begins now. Raises NotCompiled."""
        plant = self._plant
        plant.prepare()
        self._steppers = plant.integrator.steppers()
        self._conducting = np.zeros(0, dtype=bool)
        if plant.bilinear:
            self._conducting = plant.bilinear.conducting(plant.z)
        methods = [(stepper, stepper.collocation or stepper.substeps) for stepper in self._steppers]
        key = self._conducting.tobytes(), methods
        if key != self._key:
            self._structure = self._build()
            self._key = key
        return self._structure

    def _build(self) -> PlantStructure:
        plant, circuit, steppers = self._plant, self._plant.circuit, self._steppers
        equations = steppers[0].equations
        fields = _method_fields(steppers)
        fields |= _collocation_fields(steppers, len(circuit.voltage_index))
        if plant.bilinear:
            fields["bilinear"] = plant.bilinear.table(self._conducting)
        diodes, blocked = plant.integrator.diodes, plant.integrator.blocked
        fields["diodes"] = np.array([(*each, each.current in blocked) for each in diodes], _DIODE)
        if isinstance(equations, Constrained):
            fields |= _constraint_fields(equations)
        delayed_inputs = np.full((len(circuit.intervals), len(plant.u)), -1)
        for row, interval in zip(delayed_inputs, circuit.intervals, strict=True):
            waiting = interval.waiting
            row[waiting] = circuit.duties.start + np.searchsorted(circuit.delayed, waiting)
        return PlantStructure(
            A=SparseMatrix.of(equations.A),
            coupling=SparseMatrix.of(plant.coupling),
            sensors=plant.sensors,
            input_rows=circuit.current_index,
            input_columns=np.arange(len(plant.u)),
            durations=np.array([interval.duration for interval in circuit.intervals]),
            delayed_inputs=delayed_inputs,
            voltage_index=circuit.voltage_index,
            integral_index=circuit.integral_index,
            **fields,
        )

    def settings(self) -> PlantSettings:
        """Return the settings where the ramps now stand.

        Raises NotCompiled if the plant's own step would no longer use the last structure.
        """
        plant, circuit, loads = self._plant, self._plant.circuit, self._plant.loads()
        power, knee = loads.power / circuit.row_capacitance, KNEE * loads.nominal
        drift, decay = plant.integrator.drift_for(loads.conductance), _NO_NUMBERS
        if drift is None:
            raise NotCompiled
        if plant.integrator.stays_exact:
            drift, decay = np.zeros(len(drift)), drift
        if not all(stepper.keeps_method(power, knee, drift) for stepper in self._steppers):
            raise NotCompiled
        if self._steppers[0].may_be_steep(power, knee):
            raise NotCompiled(
                "a bus with no capacitance, or a large ESR, carries much constant power"
            )
        forcing = plant.conditions.forcing.copy()
        forcing[circuit.currents] = plant.conditions.bias
        low, high = plant.uneventful_range()
        if plant.bilinear:
            plant.bilinear.drive_diodes(self._conducting, forcing)
            plant.bilinear.bound_diodes(self._conducting, low)
        return PlantSettings(
            forcing, plant.conditions.gain, plant.state_offset, low, high, power, knee, drift, decay
        )


def arrays_of(plant: Plant) -> MicrogridArrays | SubsystemArrays:
    """Return what makes the arrays of this plant."""
    if isinstance(plant, Microgrid):
        return MicrogridArrays(plant)
    assert isinstance(plant, SubsystemPlant)
    return SubsystemArrays(plant)
