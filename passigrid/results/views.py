"""How a trajectory is judged and drawn, for each kind of unit. A view is of one stretch."""

from itertools import accumulate, chain, pairwise

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from coordinator.plant.wiring import Mask
from passigrid.results.record import Record, Signals
from scenarios.design_rules import is_exact
from scenarios.kinds import CURRENTS, INTEGRALS, VOLTAGES
from scenarios.models import Array

Panels = dict[str, tuple[Array, list[slice]]]  # each one's values, and each unit's columns in them
_STATE_PANELS = 4


class View:
    """Of subsystems. Their error is their state."""

    def __init__(self, record: Record, plant: Plant) -> None:
        self.record, self.plant, self.layout = record, plant, record.layout
        self.parts = self.layout.x  # each unit's columns of the error

    def error(self, signals: Signals) -> Array:
        return signals["x"]

    def final_error(self, error: Array) -> float:
        """One figure from a unit's columns."""
        return float(np.abs(error).max())

    def size(self, first: Signals) -> Array:
        """What each column of the error is small against."""
        return np.full(self.layout.states, np.abs(first["x"]).max() or 1.0)

    def out_of_range(self, signals: Signals) -> dict[str, Mask]:
        """For each way to leave the covered range: by step and unit, whether it does."""
        return {}

    def from_rest(self, signals: Signals, pending: list[Array]) -> list[Array]:
        """The states, and the inputs on their way, less the values that they come to rest at."""
        return [signals["x"], *pending]

    def _on(self) -> Array:
        """A unit that is off is not drawn."""
        return np.where(self.plant.having(Mode.OFF), np.nan, 1.0)

    def panels(self, signals: Signals) -> Panels:
        states, inputs, _ = zip(*self.layout.shapes, strict=True)
        x, panels = signals["x"] * np.repeat(self._on(), states), {}
        # The first states get a panel each. The last panel takes all that are left.
        for k in range(min(max(states), _STATE_PANELS)):
            rest = k == _STATE_PANELS - 1 and max(states) > _STATE_PANELS
            own = [range(part.start, part.stop)[k : None if rest else k + 1] for part in self.parts]
            parts = [slice(*ends) for ends in pairwise(accumulate(map(len, own), initial=0))]
            name = f"States from {k + 1}" if rest else f"State {k + 1}"
            panels[name] = x[:, list(chain(*own))], parts
        return panels | {"input": (signals["u"] * np.repeat(self._on(), inputs), self.layout.u)}


class GridView(View):
    """Of DGUs. Their error is V - V_ref."""

    def __init__(self, record: Record, grid: Microgrid) -> None:
        super().__init__(record, grid)
        self.grid, self.parts = grid, self.layout.u

    def error(self, signals: Signals) -> Array:
        return signals["x"][:, VOLTAGES] - signals["reference"]

    def final_error(self, error: Array) -> float:
        return float(error[0])

    def size(self, first: Signals) -> Array:
        return np.asarray(first["reference"][0])

    def out_of_range(self, signals: Signals) -> dict[str, Mask]:
        grid, u, V = self.grid, signals["u"], signals["x"][:, VOLTAGES]
        scenario, controlled = grid.scenario, grid.having(Mode.CONTROLLED)
        # A cold unit takes over at a duty cycle of zero, which is no clipping.
        clipped = (((u <= 0) & (V != 0)) | (u >= 1)) & controlled & (grid.limits is not None)
        watched = controlled & grid.wiring.attached & (grid.power > 0) & is_exact(scenario)
        share = np.array([scenario.option(dgu, "low_voltage") for dgu in scenario.dgu])
        return {"clipping": clipped, "low_voltage": (share * grid.wanted > V) & watched}

    def from_rest(self, signals: Signals, pending: list[Array]) -> list[Array]:
        saved, rest, x = self.record.controllers, self.grid.steady_state(), signals["x"].copy()
        unknown = np.eye(3 + len(pending))[2]
        K = np.array([saved[i][0].K[0] if i in saved else unknown for i in range(len(self.parts))])
        x[:, VOLTAGES] -= rest.voltage
        x[:, CURRENTS] -= rest.current
        pending = [each - rest.duty for each in pending]
        # The integrator's distance from rest, offset included, follows from the duty's.
        seen = x + signals.get("noise", 0.0)
        others = np.stack([seen[:, VOLTAGES], seen[:, CURRENTS], *pending], axis=-1)
        feedback = (others * np.delete(K, 2, axis=1)).sum(axis=-1)
        x[:, INTEGRALS] = (signals.get("command", signals["u"]) - rest.duty - feedback) / K[:, 2]
        return [x, *pending]

    def panels(self, signals: Signals) -> Panels:
        x, on = signals["x"], self._on()
        values = {
            "voltage": x[:, VOLTAGES] * on,
            "error": self.error(signals)
            * np.where(self.plant.having(Mode.CONTROLLED), 1.0, np.nan),
            "current": x[:, CURRENTS] * on,
            "duty": signals["u"] * np.where(self.plant.having(Mode.TRIP), np.nan, on),
        }
        return {name: (each, self.parts) for name, each in values.items()}


def view_of(record: Record, plant: Plant) -> View:
    return GridView(record, plant) if isinstance(plant, Microgrid) else View(record, plant)
