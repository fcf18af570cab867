"""Each unit's margins in the network, and the network's modes. docs/margins.md defines them.

A unit's own margins are those under its worst-case loads, which its agent can find too. Its
measured margins are those of its loop in the real network, with all other loops closed; a unit
that rests at a limit has none there, and the others are measured against its limiter.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from agents.certificate.augmented import AugmentedUnit, line_filter_of
from agents.certificate.unit import UnitModel
from agents.control.limiter import Limiter
from agents.control.limiter_design import limiter_for
from agents.controller import model_for
from agents.margins.goals import sensor_noise
from agents.margins.loop import Loop, Margins
from agents.margins.worst_case import (
    LoadedUnit,
    Parasitics,
    against_neighbours,
    own_margins,
)
from coordinator.briefing import BriefingWriter
from coordinator.plant.base import Plant
from coordinator.plant.microgrid import Microgrid
from gridmodels.arrays import Array, Indices
from gridmodels.linear import StateSpace
from passigrid.analysis import thin_margins
from passigrid.analysis.design_advice import margin_advice
from passigrid.analysis.linear_loop import (
    ControllerModels,
    NetworkLoop,
    PrimaryLoop,
    controlled_units,
)
from passigrid.analysis.modes import Eigenmode, eigenmodes, least_damped, slowest
from passigrid.analysis.neighbourhood import neighbourhood
from passigrid.analysis.proved_margin import ProvedMargin
from passigrid.analysis.saturation import limited_equilibrium, models_at_limits
from passigrid.support.progress import Progress, counted, no_progress
from protocol.messages import Briefing
from scenarios.grid.equilibria import ActiveLimits, Equilibrium

WHOLE_UP_TO = 300  # states; of a larger network, only the worst units' neighbourhoods are measured
_NEIGHBOURHOOD = 150  # states
_WORST = 5  # units
_LARGEST_UNIT = 150  # states, with its delay states
_THIN = 0.25  # lines can take a little of a margin away; this fraction of its goal is too much


class _Region(NamedTuple):
    """The whole network or a neighbourhood, with the inputs of the units that it measures."""

    loop: Loop
    inputs: dict[int, range]
    modes: list[Eigenmode]


def _sensor_noise(plant: Plant) -> Array:
    """Return the matrix from noises of variance one to the measured x. Subsystems have none."""
    if not isinstance(plant, Microgrid):
        return np.zeros((plant.layout.states, 0))
    dgus = zip(plant.scenario.dgu, plant.nominal_voltage.tolist(), strict=False)
    return np.diag(np.ravel([sensor_noise(V, dgu.largest_current) for dgu, V in dgus]))


def _at_rest(plant: Plant) -> tuple[Equilibrium | None, ActiveLimits]:
    """Return a grid's equilibrium, if it has one, and the limits that act there."""
    return limited_equilibrium(plant) if isinstance(plant, Microgrid) else (None, {})


def _region(
    plant: Plant,
    models: ControllerModels,
    limiters: Mapping[int, Limiter],
    nodes: list[int],
    measured: list[int],
) -> _Region:
    """Node k of `plant` is node nodes[k] of the network, by which everything else is named."""

    def modes_of(A: Array, owners: Indices) -> list[Eigenmode]:
        owners = np.where(owners < 0, -1, np.array(nodes)[owners])
        return eigenmodes(A, owners, plant.scenario.sample_time)

    local_models = {k: models[i] for k, i in enumerate(nodes) if i in models}
    local_limiters = {k: limiters[i] for k, i in enumerate(nodes) if i in limiters}
    flow, active = _at_rest(plant)
    at_limits = {}
    if isinstance(plant, Microgrid) and flow:
        at_limits = models_at_limits(plant, local_models, flow, active, local_limiters)
    primary = PrimaryLoop(plant, local_models | at_limits, flow, at_limits)
    loop = primary.at_actuators(_sensor_noise(plant))
    modes = modes_of(loop.A, primary.owners)
    if plant.scenario.channel and modes:
        # Sharing is too slow to touch a margin, but adds slower modes. Its quick ones are only
        # those of the messages in transit.
        with_sharing = NetworkLoop(plant, local_models, flow, at_limits)
        A, _ = with_sharing.matrices()
        rate = slowest(modes)[0].rate.real
        modes += [mode for mode in modes_of(A, with_sharing.owners) if mode.rate.real > rate]
    inputs = range(plant.layout.inputs)
    return _Region(loop, {i: inputs[plant.layout.u[nodes.index(i)]] for i in measured}, modes)


class Assessment:
    """The margins and modes of a plant as its switches and loads are now. Units go by index.

    The proved margin needs the units' `passivity_indices`, in S, if a load bus has constant power.
    `limiters` returns those that a run had; by default they are designed here, if a limit acts.
    """

    def __init__(
        self,
        plant: Plant,
        models: ControllerModels,
        progress: Progress = no_progress,
        passivity_indices: Mapping[int, float | None] | None = None,
        limiters: Callable[[], Mapping[int, Limiter]] | None = None,
    ) -> None:
        self.plant = plant
        self.names = [plant.scenario.label(node) for node in plant.wiring.nodes]
        self.briefing = cache(self._briefing)
        self._models = models
        self._progress = progress
        self._passivity_indices = passivity_indices or {}
        self._given_limiters = limiters
        self._writer = BriefingWriter(plant)
        self._controlled = controlled_units(plant)

    def _briefing(self, i: int) -> Briefing:
        """Return unit i's briefing with its part `exact`, whatever its certificate."""
        briefing = self._writer.briefing(i)
        if briefing.exact:
            return briefing
        return briefing.model_copy(update={"exact": self._writer.exact_part(i)})

    def _briefing_at_equilibrium(self, i: int) -> Briefing:
        """Return the briefing with the present operating point in place of the unit's ranges."""
        briefing = self.briefing(i)
        if not (briefing.exact and briefing.exact.corners):
            return briefing
        model = briefing.exact.continuous
        if i in self._controlled:
            model = self._writer.model_at_equilibrium(i, self._equilibrium)
        exact = briefing.exact.model_copy(update={"continuous": model, "corners": None})
        return briefing.model_copy(update={"exact": exact})

    @cached_property
    def _rest(self) -> tuple[Equilibrium | None, ActiveLimits]:
        return _at_rest(self.plant)

    @property
    def _equilibrium(self) -> Equilibrium | None:
        return self._rest[0]

    @cached_property
    def at_limits(self) -> dict[int, str]:
        """Why each unit that rests at a limit does: "current", "power", "duty" or "blocked"."""
        _, active = self._rest
        return {
            i: "blocked" if active[i].blocks else active[i].quantity
            for i in self._controlled
            if i in active
        }

    @cached_property
    def _limiters(self) -> Mapping[int, Limiter]:
        limited = [i for i, cause in self.at_limits.items() if cause in ("current", "power")]
        if limited and self._given_limiters:
            return self._given_limiters()
        designed = {i: limiter_for(self._writer.briefing(i)) for i in limited}
        return {i: limiter for i, limiter in designed.items() if limiter}

    @cached_property
    def own(self) -> dict[int, Margins]:
        """Each unit's margins under its worst-case loads."""
        delay = self.plant.scenario.plant.input_delay
        sizes = [n + delay * m for n, m, _ in self.plant.layout.shapes]
        units = [i for i in self._models if sizes[i] <= _LARGEST_UNIT]
        return {
            i: own_margins(self.briefing(i), self._models[i])
            for i in counted(units, "measuring margins", self._progress)
        }

    @cached_property
    def _has_closed_loop(self) -> bool:
        has_equilibrium = self._equilibrium is not None or not isinstance(self.plant, Microgrid)
        controlled = set(self._controlled)
        return has_equilibrium and bool(controlled) and controlled <= self.own.keys()

    @cached_property
    def is_whole(self) -> bool:
        """Whether the network is small enough to be measured in one piece."""
        if not self._has_closed_loop:
            return True
        return PrimaryLoop(self.plant, self._models, self._equilibrium).size <= WHOLE_UP_TO

    def _around(self, i: int) -> _Region:
        part, nodes = neighbourhood(self.plant, i, _NEIGHBOURHOOD, self._equilibrium)
        return _region(part, self._models, self._limiters, nodes, [i])

    def _own_radius(self, i: int) -> float:
        loaded = against_neighbours(UnitModel.of(self.briefing(i)), Parasitics())
        return loaded.spectral_radius(self._models[i])

    @cached_property
    def _regions(self) -> dict[int, _Region]:
        """The region in which each unit is measured: all of them, or the thinnest and slowest."""
        if not self._has_closed_loop:
            return {}
        regulating = [i for i in self._controlled if i not in self.at_limits]
        if not regulating:
            return {}
        if self.is_whole:
            every_node = list(range(len(self.names)))
            whole = _region(self.plant, self._models, self._limiters, every_node, regulating)
            return dict.fromkeys(regulating, whole)
        thinnest = sorted(regulating, key=lambda i: self.own[i].disk)[:_WORST]
        slowest_unit = max(regulating, key=self._own_radius)
        return {i: self._around(i) for i in {*thinnest, slowest_unit}}

    @cached_property
    def measured(self) -> dict[int, Margins]:
        """The margins in the network, of one loop at a time with the others closed."""
        return {i: region.loop.margins(region.inputs[i]) for i, region in self._regions.items()}

    def loop(self, i: int) -> tuple[Loop, range]:
        """Return the closed loop in which unit i is measured, and its inputs there."""
        if not self._has_closed_loop or i not in self._controlled:
            raise ValueError(f"unit {self.names[i]} is in no closed loop")
        if i in self.at_limits:
            raise ValueError(f"unit {self.names[i]} rests at a limit, so its voltage loop is open")
        region = self._regions.get(i) or self._around(i)
        return region.loop, region.inputs[i]

    def impedance(self, i: int, load: float = 0.0) -> StateSpace:
        """Return unit i alone with a `load` in S, from a held v to the mean of y over a sample."""
        briefing = self._briefing_at_equilibrium(i)
        loaded = LoadedUnit.of(UnitModel.of(briefing), load, Parasitics.of(briefing))
        return loaded.impedance(self._models[i])

    def certified_impedance(self, i: int, load: float = 0.0) -> StateSpace:
        """Return the response whose real part the certificate bounds.

        That is `impedance`, but with `line_time_constant` it is from the filtered current.
        """
        briefing = self._briefing_at_equilibrium(i)
        if line_filter_of(briefing) is None:
            return self.impedance(i, load)
        assert briefing.exact is not None
        unit = AugmentedUnit.of(briefing).nominal
        unfiltered_load = load - (briefing.exact.power_conductance or 0.0)  # A has that part
        unit = replace(unit, A=unit.A - unfiltered_load * unit.power_F @ unit.C)
        plain = UnitModel.of(briefing)
        A, B, C, D = model_for(self._models[i], plain.A, plain.B, plain.F)
        unread = len(unit.A) - 1  # the filter's state
        model = StateSpace(
            A, np.insert(B, unread, 0.0, axis=1), C, np.insert(D, unread, 0.0, axis=1)
        )
        return LoadedUnit.of(unit, 0.0, Parasitics.of(briefing)).impedance(model)

    @cached_property
    def modes(self) -> list[Eigenmode]:
        """The modes of the regions that are measured."""
        distinct = {id(region): region for region in self._regions.values()}
        return [mode for region in distinct.values() for mode in region.modes]

    @cached_property
    def proved(self) -> ProvedMargin:
        """The margin that holds at all inputs at once, with its assumptions."""
        models = {i: self._models[i] for i in self._controlled if self._has_closed_loop}
        briefing = self._briefing_at_equilibrium
        return ProvedMargin(self.plant, models, briefing, self._passivity_indices, self._progress)

    def shortfall(self, i: int) -> str | None:
        """Return, in words, the goals that unit i misses under its worst-case loads."""
        if i not in self.own:
            return None
        if not self.own[i].disk:
            return "no margin: it is unstable under one of its worst-case loads"
        return thin_margins.missed_goals(self.briefing(i), self.own[i]) or None

    def _advice(self, i: int) -> str:
        if len(self._models[i].A):
            return (
                "A controller of your own is taken as it is: `study compare` shows ours beside it."
            )
        return margin_advice(self._writer, self.plant.scenario, i, self._progress)

    @cached_property
    def warnings(self) -> list[str]:
        """A warning of the units whose own margins are thin, and one of those only thin here."""
        warnings = []
        thin_alone = {i: text for i in self.own if (text := self.shortfall(i))}
        if units := sorted(thin_alone, key=lambda i: self.own[i].disk):
            names, worst = [self.names[i] for i in units], units[0]
            trial = thin_margins.worst_trial(self.briefing(worst), self._models[worst])
            advice = self._advice(worst)
            warnings.append(thin_margins.warning_by_itself(names, thin_alone[worst], trial, advice))
        thin_here = {
            i: text
            for i, margins in self.measured.items()
            if margins.disk and i not in thin_alone
            if (text := thin_margins.missed_goals(self.briefing(i), margins, _THIN))
        }
        if units := sorted(thin_here, key=lambda i: self.measured[i].disk):
            names = [self.names[i] for i in units]
            warnings.append(thin_margins.warning_in_network(names, thin_here[units[0]]))
        return warnings

    def unit_json(self, i: int) -> dict[str, Any]:
        """Return the keys about margins that a result has for unit i."""
        own = self.own.get(i)
        margins = self.measured.get(i, own)
        if i in self.measured:
            place = "network" if self.is_whole else "neighbourhood"
        else:
            place = "own trials"  # the released name for the unit's worst-case loads
        return {
            "margins": margins.to_json() if margins else None,
            "margins_measured_in": place if margins else None,
            "own_margins": own.to_json() if own else None,
            "shortfall": self.shortfall(i),
            "at_limit": self.at_limits.get(i),
        }

    def to_json(self) -> dict[str, Any]:
        """Return the keys about margins and modes that a result has for the whole network."""
        keys: dict[str, Any] = {"modes": None, **self.proved.to_json()}
        if self.modes:
            keys["modes"] = {
                "slowest": slowest(self.modes)[0].to_json(self.names),
                "least_damped": least_damped(self.modes)[0].to_json(self.names),
                "is_estimate": not self.is_whole,
            }
        return keys | {"margin_warnings": self.warnings}
