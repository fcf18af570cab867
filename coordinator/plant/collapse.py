"""Tells when a microgrid is beyond recovery."""

from typing import TYPE_CHECKING

import numpy as np

from coordinator.plant.base import Mode

if TYPE_CHECKING:
    from coordinator.plant.microgrid import Microgrid

_DIVERGED = 1000.0  # times the highest source voltage
_BAND = 0.5  # of the reference
_PERIODS, _LEAST_STEPS = 5, 300  # how long an excursion may last


class Watch:
    """A regulated bus collapses when it keeps leaving the band around its reference.

    An excursion ends only after a whole period of the filter inside the band, so that a bus which
    swings through the band is caught as well as one that stays under it.
    """

    def __init__(self, grid: "Microgrid") -> None:
        self._grid = grid
        self._narrowest = _BAND * min(
            [float(grid.wanted.min())]
            + [float(e.value or 0) for e in grid.scenario.event if e.kind == "reference"]
        )
        self._calm = np.maximum(grid.period, 20.0)
        self._patience = np.maximum(_PERIODS * grid.period, _LEAST_STEPS)
        self._limit = _DIVERGED * float(grid.source.max())
        self._step = 0
        self._began, self._last = np.full((2, len(grid.V)), -np.inf)

    def look(self) -> str | None:
        grid = self._grid
        self._step += 1
        error = grid.V - grid.reference
        if error.dot(error) <= self._narrowest**2:  # the cheapest test that nobody is out of band
            return None
        error = np.abs(error)
        worst = int(np.argmax(error))
        if not error[worst] <= self._limit:
            return f"unit {grid.wiring.ids[worst]} diverged: its bus reached {grid.V[worst]:.3g} V"
        for i in np.flatnonzero(error > _BAND * grid.wanted).tolist():
            if grid.modes[i] is not Mode.CONTROLLED:
                continue
            if self._step - self._last[i] > self._calm[i]:
                self._began[i] = self._step
            self._last[i] = self._step
            if self._step - self._began[i] > self._patience[i]:
                return (
                    f"unit {grid.wiring.ids[i]} collapsed: its bus is at {grid.V[i]:.3g} V, and has"
                    f" not stayed within half of its reference since step {self._began[i]:.0f}"
                )
        return None
