"""A plant as plain arrays, for a stretch of steps in which only its ramps change.

Compiled code can step these. They hold the very matrices that the plant's own step uses, so the two
differ only in rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from coordinator.plant.base import Plant
from coordinator.plant.equations import Constrained
from coordinator.plant.generic import GenericPlant
from coordinator.plant.microgrid import Microgrid
from coordinator.plant.stepper import STEEP, WARM_UP, Stepper
from scenarios.grid.models import KNEE, Array

Indices = Any  # an array of them
_NONE, _NO_INDICES = np.zeros(0), np.zeros(0, dtype=int)


class NotCompiled(Exception):
    """The plant's own step must be taken. If that is only for now, no cause is given."""


class Sparse(NamedTuple):
    """Its indices are unsigned, which spares compiled code the test for a negative one."""

    starts: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        rows = scipy.sparse.csr_array(matrix)
        return cls(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data)


class Structure(NamedTuple):
    """What stands still. Dense matrices are transposed, and stacked by the pieces of a step."""

    A: Sparse
    coupling: Sparse
    sensors: Indices
    driven: Indices  # the rate in row driven[k] gains drive[k] times input driving[k]
    driving: Indices
    lengths: Array  # of the pieces
    waiting: Indices  # by piece and input: where z holds what acts instead, or -1
    z_by_rate: Array
    # The terms that A leaves out, as in Collocation: first the loads, then the boosts' switches.
    places: Indices = _NO_INDICES  # of the nodes' voltages
    nodes: Indices = _NO_INDICES  # with such a load
    read: Indices = _NO_INDICES  # the entries of z, point by point
    reads: Indices = _NO_INDICES
    adds: Indices = _NO_INDICES
    V_by_rate: Array = np.zeros((0, 0, 0))
    V_by_loads: Array = np.zeros((0, 0, 0))
    z_by_loads: Array = np.zeros((0, 0, 0))
    # A switch term's slope is factor (share - moving times its boost's duty cycle).
    switch_rows: Indices = _NO_INDICES
    switch_columns: Indices = _NO_INDICES
    switch_inputs: Indices = _NO_INDICES
    switch_numbers: Array = np.zeros((4, 0))  # factor, share, moving, and the rate for a share of 1
    # With algebraic voltages: from the rate to the jump, and to the pulse at the junctions.
    jumps: Array = np.zeros((0, 0, 0))


class Settings(NamedTuple):
    """What a ramp can move. A step that would leave `low` to `high` is the plant's own to take."""

    held: Array
    drive: Array
    told: Array
    low: Array
    high: Array
    drain: Array = _NONE
    knee: Array = _NONE
    drift: Array = _NONE


def _stacked(matrices: list[Array]) -> Array:
    return np.array(matrices).mT


def _matrix(function: Callable[[Array], Array], size: int) -> Array:
    return np.column_stack([function(column) for column in np.eye(size)])


def _require_dense(A: Any) -> None:
    if not isinstance(A, np.ndarray):
        raise NotCompiled("the network has over 300 states")


def _generic(plant: GenericPlant) -> Structure:
    A, B, coupling = (
        plant.linearise().A,
        scipy.sparse.coo_array(plant.linearise().B),
        plant.coupling,
    )
    _require_dense(A)
    size, flow = len(A), plant.flow()
    inputs, waiting = (B.row.astype(int), B.col.astype(int)), np.full((1, len(plant.u)), -1)
    flows = _stacked([flow(np.eye(size))])
    return Structure(
        Sparse.of(A), Sparse.of(coupling), np.arange(size), *inputs, np.ones(1), waiting, flows
    )


def _collocated(plant: Microgrid, steppers: list[Stepper]) -> dict[str, Any]:
    found = [each.collocation for each in steppers if each.collocation]
    if len(found) < len(steppers):
        if any(each.steps < WARM_UP for each in steppers):
            raise NotCompiled
        raise NotCompiled("its constant power or boosts need substeps")
    first = found[0]
    reads, adds = (
        (first.reads, first.adds) if plant.switches else (np.arange(len(first.places)),) * 2
    )
    keys = "V_by_rate", "V_by_loads", "z_by_rate", "z_by_loads"
    maps = {key: _stacked([getattr(each, key) for each in found]) for key in keys}
    return maps | {"nodes": first.nodes, "read": first.places, "reads": reads, "adds": adds}


def _microgrid(plant: Microgrid) -> Structure:
    circuit, steppers = plant.circuit, plant.integrator.steppers()
    equations, units = steppers[0].equations, np.arange(len(plant.u))
    _require_dense(equations.A)
    parts: dict[str, Any] = {"places": circuit.places}
    if steppers[0].substeps:
        parts |= _collocated(plant, steppers)
    else:
        parts["z_by_rate"] = _stacked([each.flow(1)(np.eye(circuit.size)) for each in steppers])
    if switches := plant.switches:
        parts |= {"switch_rows": switches.rows, "switch_columns": switches.columns}
        parts["switch_inputs"], parts["switch_numbers"] = switches.by_term(plant.z)
    if isinstance(equations, Constrained):
        pulse = _matrix(lambda f: equations.project(0 * f, f), circuit.size)
        parts["jumps"] = _stacked([equations.explicit.jump, pulse])
    waiting = np.full((len(circuit.pieces), len(units)), -1)
    for row, (_, late) in zip(waiting, circuit.pieces, strict=True):
        row[late] = circuit.duties.start + np.searchsorted(circuit.delayed, late)
    lengths = np.array([length for length, _ in circuit.pieces])
    matrices = Sparse.of(equations.A), Sparse.of(plant.coupling)
    return Structure(*matrices, plant.sensors, 3 * units + 1, units, lengths, waiting, **parts)


def identity(plant: Plant) -> tuple[Any, ...]:
    """After the plant has measured. The structure stays the same while this does."""
    if not isinstance(plant, Microgrid):
        return (plant.linearise().make_step,)
    plant.prepare()
    diodes = plant.switches and plant.switches.diode_states(plant.z).tobytes()
    return diodes, *((each, each.collocation) for each in plant.integrator.steppers())


def structure(plant: Plant) -> Structure:
    """After `identity`. Raises NotCompiled."""
    assert isinstance(plant, Microgrid | GenericPlant)
    A, coupling, *arrays = _microgrid(plant) if isinstance(plant, Microgrid) else _generic(plant)
    # Another layout in memory would be another type, and take a compilation of its own.
    uniform: list[Any] = [A, coupling, *map(np.ascontiguousarray, arrays)]
    return Structure(*uniform)


def settings(plant: Plant, fixed: Structure) -> Settings:
    """As the ramps stand. Raises NotCompiled if they no longer fit that structure."""
    if isinstance(plant, GenericPlant):
        zero, drive = np.zeros(len(plant.z)), scipy.sparse.coo_array(plant.linearise().B).data
        return Settings(zero, drive, zero, zero - plant.bound, zero + plant.bound)
    assert isinstance(plant, Microgrid)
    circuit, loads, held, drive = plant.circuit, plant.loads(), plant.held.copy(), plant.gain.copy()
    drain, knee = loads.power / circuit.mass, KNEE * plant.wanted
    drift, others = plant.integrator.drift_for(loads.conductance), np.ones(len(drain), dtype=bool)
    others[fixed.nodes] = False
    if drift is None or drain[others].any() or drift[others].any():
        raise NotCompiled
    stepper = plant.integrator.steppers()[0]
    if len(fixed.nodes) and not stepper.may_collocate(np.abs(drain) / knee**2 + np.abs(drift)):
        raise NotCompiled
    if len(fixed.jumps) and (np.abs(drain) / knee**2 * stepper.impedance).max() > STEEP:
        raise NotCompiled("a bus with no capacitance, or a large ESR, carries much constant power")
    held[circuit.currents], (low, high) = 0.0, plant.calm_range()
    if plant.switches:
        drive[circuit.boosts] = 0.0
        plant.switches.hold(plant.z, held, low)
    return Settings(held, drive, plant.told.copy(), low, high, drain, knee, drift)
