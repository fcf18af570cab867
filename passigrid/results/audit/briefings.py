"""Checks that a briefing or a proposal holds only the unit's own data, and its true links."""

import math
from typing import Any

import numpy as np

from passigrid.results.audit.expected import ExpectedValues
from passigrid.results.audit.findings import AgentFindings
from passigrid.results.audit.journal import Links
from protocol.messages import (
    NO_LIMIT,
    Briefing,
    ConverterData,
    Exact,
    Limits,
    Model,
    Neighbour,
    PiData,
)
from scenarios.grid.bounds import corners
from scenarios.grid.models import inductor_step, matrices
from scenarios.schema import Dgu

_OF_A_TARGET = {
    "source_voltage": "its source's voltage",
    "current_range": "its current limits in force",
    "available_power": "its available power",
}


def is_near(actual: Any, expected: Any, tolerance: float = 1e-11) -> bool:
    """Return whether two arrays are equal but for the rounding by which machines may differ."""
    actual = np.asarray(actual, dtype=float)
    expected = np.asarray(expected, dtype=float)
    if actual.shape != expected.shape:
        return False
    bound = tolerance * (np.abs(expected) + 1e-3 * np.abs(expected).max())
    return bool((np.abs(actual - expected) <= bound).all())


def _are_these_links(neighbours: list[Neighbour], links: Links) -> bool:
    if sorted(links) != sorted(neighbour.unit for neighbour in neighbours):
        return False
    return all(
        math.isclose(given, true, rel_tol=1e-12)
        for neighbour in neighbours
        for given, true in zip((neighbour.l_ij, neighbour.l_ji), links[neighbour.unit], strict=True)
    )


class BriefingCheck:
    """Checks unit i's briefings, and notes in `findings` what its agent learned from them."""

    def __init__(self, expected: ExpectedValues, i: int, findings: AgentFindings) -> None:
        self._expected = expected
        self._i = i
        self._findings = findings
        self._breach = findings.breach
        self._scenario = expected.scenario
        self._unit = expected.scenario.units[i]

    def check(self, briefing: Briefing) -> None:
        """Check every part of a briefing. Its links may be those of any sample."""
        expected = self._expected
        self._findings.briefings += 1
        for name, matrix in expected.model(self._i).items():
            if not is_near(getattr(briefing.model, name), matrix):
                self._breach(f"the {name} in its briefing is not its own")
        if not (self._has_own_options(briefing) and self._has_own_limits(briefing.limits)):
            self._breach("the id, limits or options in its briefing are not its own")
        self._check_converter(briefing.converter)
        self._check_controller(briefing.controller)
        self._findings.further |= {
            words
            for key, words in _OF_A_TARGET.items()
            if getattr(briefing.target, key) is not None
        }
        if (briefing.exact is not None) != (self._option("certificate") == "exact"):
            self._breach("its briefing does not fit its certificate")
        if briefing.exact is not None:
            self._check_exact_part(briefing.exact)
        if briefing.sharing != self._expected.channels.briefing_part(self._i):
            self._breach("the channels or the rating in its briefing are not its own")
        self._findings.peers = briefing.peers
        if briefing.options.storage_target is not None:
            self._check_storage_target(briefing.options.storage_target)
        if not expected.targets.follows_at_some_time(self._i, briefing.target):
            self._breach("the set-point in its briefing is not its own")
        self.check_links(briefing.neighbours, None, "its briefing")
        self.check_neighbours(briefing.neighbours)

    def check_links(self, neighbours: list[Neighbour], step: int | None, message: str) -> None:
        """Check that a `message` lists the unit's links of that sample, or for None of any."""
        possible = self._expected.journal.links(self._unit.id, step)
        if not any(_are_these_links(neighbours, links) for links in possible):
            self._breach(f"{message} does not list its true neighbours and their weights")

    def check_neighbours(self, neighbours: list[Neighbour]) -> None:
        """Note what the agent learned of its neighbours. Only `paper` may disclose their C_j."""
        scenario = self._scenario
        for neighbour in neighbours:
            facts = self._findings.neighbours.setdefault(neighbour.unit, set())
            facts |= {"l_ij", "l_ji"}
            if neighbour.l_ij and neighbour.unit in self._expected.with_output_reference:
                self._findings.references_of.add(neighbour.unit)
            if neighbour.C is None:
                continue
            if neighbour.C:
                facts.add("C_j")
            j = self._expected.index.get(neighbour.unit, self._i)  # a bus has the C of any DGU
            _, _, _, C = matrices(scenario.units[j], scenario.sample_time)
            if self._option("certificate") != "paper" or C.tolist() != neighbour.C:
                name = scenario.label(neighbour.unit)
                self._breach(f"it was told a matrix of unit {name} that it has no claim to")

    def _option(self, key: str) -> Any:
        return self._scenario.option(self._unit, key)

    def _weight(self, key: str) -> list[list[float]] | None:
        matrix = self._option(key)
        return [list(row) for row in matrix] if matrix else None

    def _has_own_options(self, briefing: Briefing) -> bool:
        options = briefing.options
        return (
            briefing.unit == self._unit.id
            and briefing.steps == self._scenario.steps
            and briefing.model.integrator == self._scenario.kind.integrator
            and options.certificate == self._option("certificate")
            and options.cost == self._option("cost")
            and options.eps0 == self._option("eps0")
            and self._weight("state_weight") == options.Q
            and self._weight("input_weight") == options.R
        )

    def _has_own_limits(self, limits: Limits | None) -> bool:
        dgu = self._unit
        scenario = self._scenario
        if not isinstance(dgu, Dgu):
            own = dgu.input_limits and Limits(low=dgu.input_limits[0], high=dgu.input_limits[1])
            return limits == own
        duty_limits = scenario.duty_limits(dgu)
        largest = self._expected.targets.largest_current(self._i)
        if duty_limits is None and largest:
            duty_limits = -NO_LIMIT, NO_LIMIT
        if limits is None:
            return duty_limits is None
        if (limits.low, limits.high) != duty_limits:
            return False
        current = limits.current
        if current is None or not largest:
            return current is None and not largest
        a, b, c = inductor_step(dgu, scenario.sample_time)
        return current.limit == largest and is_near(
            [current.a, current.b, current.c, current.delay],
            [a, b, c, scenario.plant.input_delay],
            1e-14,
        )

    def _check_controller(self, given: PiData | None) -> None:
        """Check that the agent was told its own PI if the scenario gives it one, and no other."""
        own = self._unit.controller if isinstance(self._unit, Dgu) else None
        if (given and given.model_dump()) != (own and own.model_dump(mode="json")):
            self._breach("the controller in its briefing is not its own")
        if given:
            self._findings.further.add("its PI's gains")

    def _check_converter(self, given: ConverterData | None) -> None:
        """Check the converter's data, which an agent need not have been sent."""
        if given is None:
            return
        dgu = self._unit
        expected = None
        if isinstance(dgu, Dgu):
            keys = "resistance", "inductance", "capacitance", "source_voltage", "reference"
            expected = {key: getattr(dgu, key) for key in keys}
            expected["topology"] = dgu.topology.name
            expected["droop"] = dgu.droop or 0.0
            expected["sample_time"] = self._scenario.sample_time
        if given.model_dump() != expected:
            self._breach("the converter in its briefing is not its own")

    def _check_exact_part(self, exact: Exact) -> None:
        scenario = self._scenario
        T = scenario.sample_time
        self._findings.has_exact_part = True
        continuous = None
        if scenario.domain != "discrete":
            A, B, F, C = (matrix.tolist() for matrix in matrices(self._unit, T))
            continuous = Model(A=A, B=B, F=F, C=C)
        # Of these, zero means the same as none.
        optional = {
            key: self._option(key)
            for key in ("bandwidth", "tolerance", "phase_margin", "duty_noise")
        }
        for key in ("esr", "sensor_lag", "extra_delay"):
            optional[key] = getattr(self._unit, key, None)
        optional["line_time_constant"] = scenario.design.line_time_constant
        G, g = self._expected.load_bounds(self._i)
        of_power = 0.0
        if scenario.design.line_time_constant:
            self._findings.further.add("the grid's line_time_constant")
            of_power = G - self._expected.largest_resistive_load(self._i)
        load_bounds = exact.conductance, exact.negative_conductance
        if not (
            exact.continuous == continuous
            and exact.sample_time == T
            and not (exact.least_cost and (scenario.dgu or scenario.format == 1))
            and exact.delay == scenario.plant.input_delay
            and all((getattr(exact, key) or 0) == (value or 0) for key, value in optional.items())
            and is_near(load_bounds, (G, g), 1e-14)
            and abs((exact.power_conductance or 0.0) - of_power) <= 1e-13 * G
        ):
            self._breach("the model, delay or load bounds in its briefing are not its own")

        true_corners = corners(self._expected.record.timeline, self._i, T) if scenario.dgu else None
        given = [[corner.A, corner.B, corner.F, corner.C] for corner in exact.corners or ()]
        if given != [[matrix.tolist() for matrix in corner] for corner in true_corners or ()]:
            self._breach("the corners in its briefing are not its own")

    def _check_storage_target(self, storage_target: list[list[float]]) -> None:
        self._findings.has_storage_target = True
        states = self._expected.record.layout.x[self._i]
        if self._option("cost") != "lqr-storage" or not is_near(
            storage_target, self._expected.central_inverse[states, states], 1e-6
        ):
            self._breach("its briefing has a storage target that it has no claim to")
