"""The plant of a network of linear subsystems, in continuous or in discrete time:

dx_i = A_i x_i + B_i u_i + F_i v_i,        y_i = C_i x_i,        v_i = sum_j l_ij (y_j - y_i) + w_i

dx_i is the derivative of x_i, or its next value, and w_i is a disturbance.

A unit's set-point is its equilibrium at its reference for y_i, under the v_i that it can expect:
that which the references give, and what it is told of w_i.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Self

import numpy as np
import scipy.sparse

from coordinator.integration.discretisation import EXACT, Flow, Series, compact, flow
from coordinator.plant.base import RAMP_STEPS, LinearPlant, Mode, Plant, PlantFailure, SampledMap
from gridmodels.arrays import Array
from protocol.messages import Limits, Target
from scenarios.grid.models import matrices, set_point_map
from scenarios.grid.powerflow import Equilibrium
from scenarios.grid.timeline import SettingChange
from scenarios.schema import Scenario

_DIVERGED = 1e12  # times the largest initial state, or one


class SubsystemPlant(Plant):
    """An isolated unit is frozen, a held one keeps its input, and a tripped one has none."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        units = scenario.subsystem
        blocks = zip(*(matrices(unit, scenario.sample_time) for unit in units), strict=True)
        self._A, self._B, self._F, self._C = (
            scipy.sparse.csr_array(scipy.sparse.block_diag(block)) for block in blocks
        )
        self._is_discrete = scenario.domain == "discrete"
        self.z = np.concatenate([unit.x0 or np.zeros(len(unit.A)) for unit in units])
        self.u = np.zeros(self.layout.inputs)
        largest = max((abs(change.goal) for change in self.timeline.changes), default=0.0)
        self.bound = _DIVERGED * max(1.0, float(np.abs(self.z).max()), largest)  # on any state

        # By output. They change in place.
        self.reference, self.disturbance, self.expected_v = np.zeros((3, self.layout.outputs))
        self._measured_disturbance: Array = np.zeros(self.layout.outputs)
        self._has_settings = bool(self.timeline.changes)
        self._step = -1
        self._under_way: list[SettingChange] = []
        self._aimed_in: tuple[int, int] | None = None  # the epoch that the set-points are for
        self._told = np.zeros((2, self.layout.outputs))  # the reference and the expected v

    def _rebuild(self) -> None:
        """Work out A and B, for which A z + B u is the rate of z, or its change in a sample."""
        laplacian = self.wiring.laplacian(self.wiring.live())
        _, _, outputs = self.layout.shapes[0]
        coupling = -scipy.sparse.kron(laplacian, np.eye(outputs)) @ self._C
        A = self._A + self._F @ coupling
        if self._is_discrete:
            A = A - scipy.sparse.eye_array(len(self.z))
        moving = np.repeat(~self.in_mode(Mode.OFF), self.layout.state_counts)
        unless_frozen = scipy.sparse.diags_array(moving.astype(float))
        A = compact(unless_frozen @ A)
        B = compact(unless_frozen @ self._B)

        @cache
        def make_move(error: float) -> Flow:
            return np.asarray if self._is_discrete else flow(A, self.scenario.sample_time, error)

        def make_step(error: float = EXACT) -> SampledMap:
            move = make_move(error)
            return lambda z, u: z + move(A @ z + B @ u)

        self._make_move = make_move
        self._linear = LinearPlant(A, B, make_step, moving)
        self.coupling = compact(coupling)
        self._rate_by_v = compact(unless_frozen @ self._F)
        self.stale = False

    def flow(self, error: float = EXACT) -> Flow:
        """Return the map from A z + B u to the change of z in a sample."""
        if self._is_discrete:
            return Series.identity()
        return flow(self.linearise().A, self.scenario.sample_time, error)

    # Set-points and disturbances

    @cached_property
    def _set_point_maps(self) -> list[Array]:
        return [set_point_map(unit, self._is_discrete) for unit in self.scenario.subsystem]

    def target(self, i: int) -> Target:
        states, inputs, _ = self.layout.shapes[i]
        given = np.concatenate(
            [self.reference[self.layout.v[i]], self.expected_v[self.layout.v[i]]]
        )
        if not given.any():
            return Target(reference=[0.0] * states, feedforward=[0.0] * inputs)
        x, u = np.split(self._set_point_maps[i] @ given, [states])
        return Target(reference=x.tolist(), feedforward=u.tolist())

    def controller_limits(self, i: int, scenario: Scenario | None = None) -> Limits | None:
        limits = (scenario or self.scenario).subsystem[i].input_limits
        return Limits(low=limits[0], high=limits[1]) if limits else None

    def signals(self) -> dict[str, Array]:
        if not self._has_settings:
            return {}
        return {
            "output_reference": self.reference,
            "disturbance": self.disturbance,
            "expected_v": self.expected_v,
        }

    def follow(self, change: SettingChange) -> None:
        key = change.quantity, change.node  # a ramp of the same number is cut short
        self._under_way = [each for each in self._under_way if (each.quantity, each.node) != key]
        self._under_way.append(change)

    def tick(self) -> Sequence[tuple[str, int]]:
        self._step += 1
        if self._under_way:
            self.seek(self._step)
            self._under_way = [k for k in self._under_way if self._step < k.step + k.length]
        elif self._has_settings and self._aimed_in != self.epoch():
            self._aim(ramp=False)
        return ()

    def seek(self, step: int) -> None:
        if self._has_settings:
            self.reference[:], self.disturbance[:] = self.timeline.of_outputs(step)
            self._measured_disturbance = self.timeline.measured(step)
            self._aim(ramp=all(step < k.step + k.length for k in self._under_way))

    def _aim(self, ramp: bool) -> None:
        """Work out the v that each unit can expect, and note the units whose set-points move."""
        if self._aimed_in != self.epoch():
            self._laplacian = self.wiring.laplacian(self.wiring.live())
            self._aimed_in = self.epoch()
        units = len(self.modes)
        from_references = -self._laplacian @ self.reference.reshape(units, -1)
        self.expected_v[:] = from_references.ravel() + self._measured_disturbance
        told, self._told = self._told, np.array([self.reference, self.expected_v])
        for i in np.flatnonzero(
            (told != self._told).reshape(2, units, -1).any(axis=(0, 2))
        ).tolist():
            self.retargeted[i] = ramp and self.retargeted.get(i, True)

    def jump(self, step: int) -> Self:
        self.seek(step)
        return self

    def steady_until(self, step: int) -> float:
        if any(k.step == step for k in self._under_way):
            return step + 1  # in a ramp's first sample, the set-points do not move yet
        return min((k.step + k.length for k in self._under_way), default=np.inf)

    def is_ramping(self) -> bool:
        return bool(self._under_way)

    def skip(self, count: int) -> None:
        self._step += count

    # One sample

    def forcing(self) -> Array:
        """Return F w, the disturbances' part of the rate of z, or of its change in a sample."""
        if self.stale:
            self._rebuild()
        return np.asarray(self._rate_by_v @ self.disturbance)

    def measure(self) -> tuple[Array, Array]:
        if self.stale:
            self._rebuild()
        v = self.coupling @ self.z
        return self.z.copy(), v + self.disturbance if self._has_settings else v

    def advance(self) -> None:
        linear = self.linearise()
        rate = linear.A @ self.z + linear.B @ self.u
        if self._has_settings:
            rate += self.forcing()
        self.z += self._make_move(EXACT)(rate)

    def failure(self) -> PlantFailure | None:
        size = np.abs(self.z)
        if size.max() <= self.bound:
            return None
        worst = int(np.argmax(size))
        unit = int(self.owners()[worst])
        text = f"unit {self.wiring.ids[unit]} diverged: a state reached {self.z[worst]:.3g}"
        return PlantFailure("diverged", unit, text)

    def resume(self, i: int) -> Iterator[bool]:
        self.set_mode(i, Mode.CONTROLLED)
        return iter(()) if self.wiring.attached[i] else self._settle_alone(i)

    def _settle_alone(self, i: int) -> Iterator[bool]:
        for _ in range(self.scenario.ramp_steps or RAMP_STEPS):
            yield False
        self.attach(i)
        yield True

    def linearise(self, equilibrium: Equilibrium | None = None) -> LinearPlant:
        if self.stale:
            self._rebuild()
        return self._linear
