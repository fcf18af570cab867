"""The disk margin that holds at all units' inputs at once, where its assumptions hold."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from agents.design.exact.proved_disk import proved_disk
from agents.margins.loop import Margins
from coordinator.plant.base import Plant
from passigrid.analysis import claims
from passigrid.analysis.claims import Assumption, Assumptions
from passigrid.analysis.linear_loop import ControllerModels
from passigrid.support.progress import Progress, counted
from protocol.messages import Briefing
from scenarios.design_rules import is_exact


class ProvedMargin:
    """The proof for a plant as its switches and loads are now. Only `exact` has it.

    `models` are those of the controlled units, and there are none if the loop is not closed.
    `briefing` returns a unit's at the present operating point. The `passivity_indices` are in S.
    """

    def __init__(
        self,
        plant: Plant,
        models: ControllerModels,
        briefing: Callable[[int], Briefing],
        passivity_indices: Mapping[int, float | None],
        progress: Progress,
    ) -> None:
        self._models = models
        self._briefing = briefing
        self._progress = progress
        self._needed_indices: Mapping[int, float] = {}
        self.assumptions: Assumptions = {}
        if not (models and is_exact(plant.scenario)):
            return
        self.assumptions = claims.of_scenario(plant.scenario) | claims.of_operating_point(plant)
        if plant.scenario.bus:
            needed = claims.needed_indices(plant, {i: passivity_indices.get(i) for i in models})
            self.assumptions[Assumption.BUS_POWER_COVERED] = needed is not None
            self._needed_indices = needed or {}
        self.assumptions[Assumption.STATE_FEEDBACK] = not any(len(m.A) for m in models.values())

    def of_unit(self, i: int, enough: float | None = None) -> float:
        """Return the disk that unit i proves, or zero. The search ends if `enough` passes.

        The proof leaves the load buses the passivity index that they need of this unit.
        """
        briefing = claims.keeping_index(self._briefing(i), self._needed_indices.get(i, 0.0))
        return proved_disk(briefing, self._models[i].D, enough)

    @cached_property
    def disk(self) -> float | None:
        """The least of the units' disks. It is None if one has none, or if an assumption fails."""
        if not (self.assumptions and all(self.assumptions.values())):
            return None
        least = None
        for i in counted(self._models, "proving margins", self._progress):
            disk = self.of_unit(i, enough=least)
            if not disk:
                return None
            least = min(least or disk, disk)
        return least

    def to_json(self) -> dict[str, Any]:
        """Return the keys that a result has for the claim and for its assumptions."""
        claim = None
        if self.disk:
            margins = Margins(self.disk, 0.0, None)
            claim = {"disk": margins.disk, "gain": margins.gain, "phase": margins.phase}
        assumptions = claims.assumptions_json(self.assumptions)
        return {"proved_margin": claim, "proved_margin_assumptions": assumptions}
