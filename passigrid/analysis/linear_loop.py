"""A network's closed loop, linearised at an equilibrium, with its delays and with no clipping.

Each unit's controller is given by its linear model, a gridmodels.linear.StateSpace. The model's
input is z = [the unit's measured x; its own commands that are still delayed, oldest first], and its
output is the command. It may have states of its own. State feedback is StateSpace.static(K).
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from agents.control.linear import reads
from agents.control.sharing import sharing_terms
from agents.controller import Controller, LinearisedModel, with_fixed_reference
from agents.margins.loop import Loop
from coordinator.briefing import BriefingWriter, design_model
from coordinator.plant.base import Mode, Plant, SampledMap
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array, Indices, Mask
from gridmodels.linear import StateSpace, closed_loop, with_input_delay
from passigrid.analysis.sharing_loop import SharingLoop
from scenarios.design_rules import known_delay
from scenarios.grid.powerflow import Equilibrium
from scenarios.kinds import CURRENTS, INTEGRALS, VOLTAGES

_STEP_ERROR = 1e-7  # far under an eigenvalue iteration's own, and cheaper than the exact step
_RUNAWAY = 1e30  # stands for the growth in one sample of a plant whose own growth overflows

ControllerModels = Mapping[int, StateSpace]  # by a unit's index
_Block = tuple[Array, Collection[int], Collection[int]]  # a matrix, with its rows and its columns


def linear_models(controllers: Mapping[int, Controller]) -> dict[int, StateSpace]:
    """Return the linear model of each of these controllers that has one."""
    models = {i: controller.linear_model() for i, controller in controllers.items()}
    return {i: model for i, model in models.items() if model is not None}


def controlled_units(plant: Plant) -> list[int]:
    """Return the units whose controllers act on the plant."""
    return np.flatnonzero(plant.in_mode(Mode.CONTROLLED)).tolist()


def _sparse(blocks: Iterable[_Block], shape: tuple[int, int]) -> Any:
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    for block, block_rows, block_columns in blocks:
        if block.size:
            rows += [row for row in block_rows for _ in block_columns]
            columns += list(block_columns) * len(block_rows)
            values += block.ravel().tolist()
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def _stacked(plant: Plant, models: ControllerModels, delay: int) -> tuple[StateSpace, Indices]:
    """Return all the controllers as one system of sparse matrices, and the unit of each state.

    Its input is the stacked x, and then the stacked commands of the last `delay` samples, oldest
    first. A controller that was designed for less delay reads its latest commands.
    """
    layout = plant.layout
    width = layout.states + delay * layout.inputs
    A, B, C, D = (list[_Block]() for _ in range(4))
    owners: list[int] = []
    for i in controlled_units(plant):
        model = models[i]
        read = list(range(layout.x[i].start, layout.x[i].stop))
        commands = range(layout.u[i].start, layout.u[i].stop)
        oldest = (model.D.shape[1] - len(read)) // len(commands)
        read += [width - age * layout.inputs + k for age in range(oldest, 0, -1) for k in commands]
        states = range(len(owners), len(owners) + len(model.A))
        owners += [i] * len(states)
        A.append((model.A, states, states))
        B.append((model.B, states, read))
        C.append((model.C, commands, states))
        D.append((model.D, commands, read))
    order = len(owners)
    stacked = StateSpace(
        _sparse(A, (order, order)),
        _sparse(B, (order, width)),
        _sparse(C, (layout.inputs, order)),
        _sparse(D, (layout.inputs, width)),
    )
    return stacked, np.array(owners, dtype=int)


def _dense(system: Any) -> StateSpace:
    return StateSpace(*(matrix.toarray() for matrix in system))


def _integrates_itself(model: StateSpace, s: int) -> bool:
    """Return whether the controller has states, and does not read the plant's integrator s."""
    return len(model.A) > 0 and not reads(model, s)


def _at_equilibrium(
    plant: Plant,
    models: ControllerModels,
    equilibrium: Equilibrium | None,
    saturated: Collection[int],
) -> tuple[ControllerModels, ControllerModels]:
    """Return the models at the plant's equilibrium, and those of a reference's way into them.

    Only a controller that integrates by itself has the second. For the others, a correction of the
    reference is in the plant's integrator s.
    """
    at_point = dict(models)
    by_reference: dict[int, StateSpace] = {}
    s = plant.scenario.kind.integrator
    if s is None or not isinstance(plant, Microgrid):
        return at_point, by_reference
    for i in controlled_units(plant):
        model = models[i]
        if isinstance(model, LinearisedModel):
            equilibrium = equilibrium or plant.equilibrium()
            V, output = float(equilibrium.voltage[i]), float(equilibrium.output[i])
            whole = model.law.linearise(plant.circuit.converter(i).operating_point(V, output))
            at_point[i] = with_fixed_reference(whole)
            by_reference[i] = whole._replace(B=whole.B[:, -1:], D=whole.D[:, -1:])
        elif _integrates_itself(model, s) and i not in saturated:
            by_reference[i] = model._replace(B=-model.B[:, :1], D=-model.D[:, :1])
    return at_point, by_reference


def _without_unread_integrators(
    plant: Plant, moving: Mask, models: ControllerModels, saturated: Collection[int] = ()
) -> Mask:
    """Return the mask `moving` over the plant's states, less the integrators that are in no loop.

    The plant integrates each DGU's voltage error into s, for its controller. A controller with
    states of its own need not read s, and anti-windup keeps s from one that is saturated. Such an s
    would only add a pole at one. Under a static gain s stays, since it is all the integral action
    that the unit has: if the gain on it is zero, the pole at one tells the truth.
    """
    s = plant.scenario.kind.integrator
    if s is None:
        return moving
    moving = moving.copy()
    for i, model in models.items():
        if _integrates_itself(model, s) or i in saturated:
            moving[plant.layout.x[i].start + s] = False
    return moving


def _sensor_matrix(plant: Plant, kept: Mask) -> Any:
    """Return the sparse map from the `kept` states to the measured x, which may lag behind them."""
    rows = np.flatnonzero(kept[plant.sensors])
    columns = np.searchsorted(np.flatnonzero(kept), plant.sensors[rows])
    shape = len(plant.sensors), int(kept.sum())
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


class PrimaryLoop:
    """The real plant under the units' own controllers, with no current sharing.

    Its state is the plant's states that `kept` selects, then the delay states, and then the
    controllers' states. The present units' states come first. A voltage behind an ESR acts only
    through a controller, so it adds an eigenvalue of zero.

    `saturated` names the units that are at a limit. Their `models` are what acts at that limit.
    """

    def __init__(
        self,
        plant: Plant,
        models: ControllerModels,
        equilibrium: Equilibrium | None = None,
        saturated: Collection[int] = (),
    ) -> None:
        self.linear = plant.linearise(equilibrium)
        models, by_reference = _at_equilibrium(plant, models, equilibrium, saturated)
        self.kept = _without_unread_integrators(plant, self.linear.moving, models, saturated)
        self._inputs = plant.layout.inputs
        self._delay = plant.scenario.plant.input_delay
        self._controller, controller_owners = _stacked(plant, models, self._delay)
        self._sensors = _sensor_matrix(plant, self.kept)
        # From the units' references to [the commands; the controllers' next state].
        blocks: list[_Block] = []
        for i, (_, B, _, D) in by_reference.items():
            states = self._inputs + np.flatnonzero(controller_owners == i)
            blocks += [(D, [i], [i]), (B, states.tolist(), [i])]
        shape = self._inputs + len(controller_owners), len(plant.modes)
        self._by_reference = _sparse(blocks, shape)

        input_owners = np.repeat(range(len(plant.modes)), [m for _, m, _ in plant.layout.shapes])
        self.owners = np.concatenate(  # the node of each state, or -1 for a line
            [plant.owners()[self.kept], np.tile(input_owners, self._delay), controller_owners]
        )
        self.size = len(self.owners)
        self.plant_states = int(self.kept.sum())

    def _sampled_plant(self) -> StateSpace:
        """Return the dense plant from the applied input to the measured x."""
        with np.errstate(over="ignore", invalid="ignore"):
            A, B = self.linear.matrices(self._inputs)
        if not np.abs(A).max() < _RUNAWAY**2:
            A = _RUNAWAY * np.eye(len(A))
            B = np.zeros(B.shape)
        kept = self.kept
        return StateSpace.measured(A[np.ix_(kept, kept)], B[kept], self._sensors.toarray())

    def system(self) -> StateSpace:
        """Return the dense loop from an input that is added to the commands, to the measured x."""
        plant = with_input_delay(self._sampled_plant(), self._delay)
        A, B, C, D = closed_loop(plant, _dense(self._controller))
        measured = self._sensors.shape[0]
        return StateSpace(A, B, C[:measured], D[:measured])

    def at_actuators(self, noise: Array) -> Loop:
        """Return the dense loop as its margins need it, with noise n that adds `noise` n to x."""
        A, B, C, _ = self._sampled_plant()
        return Loop.of(A, B, C, noise, self._delay, _dense(self._controller))

    @cached_property
    def _feedback(self) -> Any:
        """The sparse map from the loop's state to [the commands; the controllers' next state]."""
        A, B, C, D = self._controller
        delayed = scipy.sparse.eye_array(self._delay * self._inputs)
        z = scipy.sparse.block_diag([self._sensors, delayed], format="csr")
        return scipy.sparse.block_array([[D @ z, C], [B @ z, A]], format="csr")

    @cached_property
    def _plant_step(self) -> SampledMap:
        return self.linear.make_step(_STEP_ERROR)

    def measured(self, state: Array) -> Array:
        """Return the stacked x that the controllers measure in this state."""
        return np.asarray(self._sensors @ state[: self.plant_states])

    def command(self, state: Array) -> Array:
        """Return the stacked commands that the controllers give in this state."""
        return np.asarray((self._feedback @ state)[: self._inputs])

    def step(self, state: Array, error: Array | float = 0.0) -> Array:
        """Return the next state, with no dense matrix. `error` is added to the applied input.

        The arguments are real vectors, or matrices with a column for each case.
        """
        return self._advance(state, self._feedback @ state, error)

    def response_to_references(self, references: Array) -> tuple[Array, Array]:
        """Return what these changes of the references add to the next state and to the commands.

        That is their way through the controllers' own states, and not through the integrators s.
        """
        feedback = self._by_reference @ references
        at_rest = np.zeros((self.size, references.shape[1]))
        response = self._advance(at_rest, feedback) if self._by_reference.nnz else at_rest
        return response, feedback[: self._inputs]

    def key(self) -> bytes:
        """Return the numbers of the controllers, some of which move with the operating point."""
        return b"".join(matrix.data.tobytes() for matrix in self._controller)

    def _advance(self, state: Array, feedback: Array, error: Array | float = 0.0) -> Array:
        n, m = self.plant_states, self._inputs
        queue = np.concatenate([state[n : n + self._delay * m], feedback[:m]])
        z: Array = np.zeros((len(self.kept), *state.shape[1:]))
        z[self.kept] = state[:n]
        z = self._plant_step(z, queue[:m] + error)
        return np.concatenate([z[self.kept], queue[m:], feedback[m:]])


class NetworkLoop:
    """The PrimaryLoop, followed by the states of current sharing where channels carry it.

    `at_limits` gives each saturated unit the model that acts in place of its controller's. Such a
    unit still passes its neighbours' shares on. A correction of a reference enters through the
    plant's integrator s, or directly where a controller integrates by itself.
    """

    def __init__(
        self,
        plant: Plant,
        models: ControllerModels,
        equilibrium: Equilibrium | None = None,
        at_limits: ControllerModels | None = None,
    ) -> None:
        at_limits = at_limits or {}
        self._plant = plant
        self._sharing = None
        if isinstance(plant, Microgrid) and (sharers := plant.sharing_units()):
            equilibrium = equilibrium or plant.equilibrium()
            writer = BriefingWriter(plant)
            units = sharers.units.tolist()
            terms = {i: sharing_terms(writer.briefing(i), models[i]) for i in units}
            self._sharing = SharingLoop(plant, terms, equilibrium, at_limits)
        self.primary = PrimaryLoop(plant, {**models, **at_limits}, equilibrium, at_limits)
        self.owners = self.primary.owners
        if self._sharing:
            self.owners = np.append(self.owners, self._sharing.owners)
        self.size = len(self.owners)
        self.exact = not self._sharing or self._sharing.exact  # or a long delay is approximated

    def key(self) -> tuple[bytes, ...]:
        """Return a key that only equal loops share, for one scenario and one set of controllers."""
        linear = self.primary.linear
        A = scipy.sparse.csr_array(linear.A)
        B = scipy.sparse.csr_array(linear.B)
        arrays = A.data, A.indices, B.data, self.primary.kept, self._plant.driven
        sharing = self._sharing.key() if self._sharing else b""
        return (sharing, self.primary.key(), *(array.tobytes() for array in arrays))

    def _with_sharing(self, state: Array, next_primary: Array, added: Array | float = 0.0) -> Array:
        """Return the next state, given the PrimaryLoop's. Each has a column for each case."""
        assert self._sharing
        primary_state, sharing_state = np.vsplit(state, [self.primary.size])
        x = self.primary.measured(primary_state)
        next_sharing, correction = self._sharing.step(sharing_state, x[VOLTAGES], x[CURRENTS])
        response, direct = self.primary.response_to_references(correction)
        next_sharing[self._sharing.commands] = self.primary.command(primary_state) + added + direct
        kept = self.primary.kept
        shift = np.zeros((len(kept), state.shape[1]))
        shift[: len(x)][INTEGRALS] = correction
        next_state = np.concatenate([next_primary + response, next_sharing])
        next_state[: self.primary.plant_states] -= shift[kept]
        return next_state

    def matrices(self) -> tuple[Array, Array]:
        """Return the dense A and B, for an input that is added to the controllers' commands."""
        A, B, _, _ = self.primary.system()
        if not self._sharing:
            return A, B
        next_primary = np.hstack([A, np.zeros((len(A), self._sharing.size)), B])
        state, added = np.vsplit(np.eye(next_primary.shape[1]), [self.size])
        A, B = np.hsplit(self._with_sharing(state, next_primary, added), [self.size])
        return A, B

    def step(self, state: Array) -> Array:
        """Return the next state after this vector, with no dense matrix."""
        next_primary = self.primary.step(state[: self.primary.size])
        if not self._sharing:
            return next_primary
        return self._with_sharing(state[:, None], next_primary[:, None])[:, 0]


def lm_loop(plant: Plant, models: ControllerModels) -> Array:
    """Return the closed loop's A for the LM model, which `degree` and `paper` are about.

    That model holds the coupling v = -L y over each sample: x+ = (A - F L C) x + B u. It has only
    the delay that the controllers were designed for.
    """
    scenario, layout = plant.scenario, plant.layout
    units = [design_model(scenario, unit) for unit in scenario.units]
    A, B, F, C = (
        scipy.sparse.block_diag([np.array(getattr(unit, name)) for unit in units])
        for name in "ABFC"
    )
    outputs = len(units[0].C)
    L = scipy.sparse.kron(plant.wiring.laplacian(plant.wiring.live()), np.eye(outputs))
    kept = _without_unread_integrators(plant, plant.linearise().moving, models)[: layout.states]
    coupled = StateSpace.measured(
        A=(A - F @ L @ C).toarray()[np.ix_(kept, kept)],
        B=B.toarray()[kept],
        C=np.eye(layout.states)[:, kept],
    )
    delay = known_delay(scenario)
    controller, _ = _stacked(plant, models, delay)
    return closed_loop(with_input_delay(coupled, delay), _dense(controller)).A
