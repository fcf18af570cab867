"""The curves of a run: for the whole of it, and for its largest transients."""

from dataclasses import dataclass, field
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from passigrid.results.metrics import Transient
from passigrid.results.record import Record, Signals
from passigrid.results.report.thinning import Curve
from passigrid.results.stretches import stretches
from scenarios.models import Array

MOST_DRAWN = 10  # units; a larger network is drawn as a band, with a few units picked out
_PICKED = 5
_MOST_CURVES = 24  # in one panel
_STATE_PANELS = 4
MOST_TRANSIENTS = 4


@dataclass
class Window:
    """Curves by panel, then by (unit, component). Units -1 and -2 are the network's envelope."""

    start: int
    stop: int
    event: int | None = None  # the step of the disturbance, for a transient
    panels: dict[str, dict[tuple[int, int], Curve]] = field(default_factory=dict)

    def add(self, panel: str, key: tuple[int, int], first: int, values: Array) -> None:
        curves = self.panels.setdefault(panel, {})
        curves.setdefault(key, Curve(self.start, self.stop)).add(first, values)


class _Storage:
    """The sum of z_i' P_i z_i over the regulated units, from where they will come to rest."""

    def __init__(self, record: Record) -> None:
        self._record, layout, saved = record, record.layout, record.controllers
        # Where each unit's z lies in a row of all states, and then all inputs of each age.
        ages = [layout.states + age * layout.inputs for age in range(record.delay)]
        places = [
            [*range(x.start, x.stop), *(at + k for at in ages for k in range(u.start, u.stop))]
            for x, u in zip(layout.x, layout.u, strict=True)
        ]
        self._order, self._sizes = list(chain(*places)), list(map(len, places))
        P = [saved[i][0].P if i in saved else np.zeros((n, n)) for i, n in enumerate(self._sizes)]
        self._P = scipy.sparse.block_diag(P, format="csr")
        if record.scenario.is_microgrid:
            unknown = np.eye(self._sizes[0])[2]
            self._K = np.array([saved[i][0].K[0] if i in saved else unknown for i in range(len(P))])

    def at(self, plant: Plant) -> None:
        self._counted = np.repeat(plant.having(Mode.CONTROLLED), self._sizes)
        self._rest = plant.steady_state() if isinstance(plant, Microgrid) else None

    def of(self, first: int, signals: Signals) -> Array:
        x = signals["x"].copy()
        pending = self._record.pending(first, len(x))
        if self._rest is not None:
            # The integrator's distance from rest, offset included, follows from the duty's.
            x[:, 0::3] -= self._rest.voltage
            x[:, 1::3] -= self._rest.current
            pending = [each - self._rest.duty for each in pending]
            seen = x + signals.get("noise", 0.0)
            others = np.stack([seen[:, 0::3], seen[:, 1::3], *pending], axis=-1)
            feedback = (others * np.delete(self._K, 2, axis=1)).sum(axis=-1)
            duty = signals.get("command", signals["u"])
            x[:, 2::3] = (duty - self._rest.duty - feedback) / self._K[:, 2]
        z = np.hstack([x, *pending])[:, self._order] * self._counted
        return np.asarray(((z @ self._P) * z).sum(axis=1))


def _picked(record: Record, summary: dict[str, Any]) -> list[int]:
    if len(record.ids) <= MOST_DRAWN:
        return list(range(len(record.ids)))
    units = [summary["units"][unit] for unit in record.ids]
    rank = [(unit["presence"] in ("present", "absent"), -unit["peak_error"]) for unit in units]
    return sorted(sorted(range(len(units)), key=rank.__getitem__)[:_PICKED])


def _panels(record: Record, plant: Plant, signals: Signals) -> dict[str, tuple[Array, list[slice]]]:
    """Each panel's values, and each unit's columns in them. A unit that is off is not drawn."""
    layout, x, u = record.layout, signals["x"], signals["u"]
    on = np.where(plant.having(Mode.OFF), np.nan, 1.0)
    if not record.scenario.is_microgrid:
        states, inputs, _ = zip(*layout.shapes, strict=True)
        x, panels = x * np.repeat(on, states), {}
        # The first states get a panel each. The last panel takes all that are left.
        for k in range(min(max(states), _STATE_PANELS)):
            rest = k == _STATE_PANELS - 1 and max(states) > _STATE_PANELS
            own = [range(part.start, part.stop)[k : None if rest else k + 1] for part in layout.x]
            parts = [slice(*ends) for ends in pairwise(accumulate(map(len, own), initial=0))]
            name = f"States from {k + 1}" if rest else f"State {k + 1}"
            panels[name] = x[:, list(chain(*own))], parts
        return panels | {"input": (u * np.repeat(on, inputs), layout.u)}
    ruled = np.where(plant.having(Mode.CONTROLLED), 1.0, np.nan)
    driven = np.where(plant.having(Mode.TRIP), np.nan, on)
    values = {
        "voltage": x[:, 0::3] * on,
        "error": (x[:, 0::3] - signals["reference"]) * ruled,
        "current": x[:, 1::3] * on,
        "duty": u * driven,
    }
    return {name: (each, layout.u) for name, each in values.items()}


def collect(record: Record, summary: dict[str, Any], transients: list[Transient]) -> list[Window]:
    """The whole run, then the transients from the largest down."""
    windows = [Window(0, record.steps)]
    for each in sorted(transients, key=lambda each: -each.peak)[:MOST_TRANSIENTS]:
        length = max(int(1.3 * each.length), 20)
        start, stop = max(each.start - length // 12, 0), min(each.start + length, each.stop)
        windows.append(Window(start, stop, each.start))
    picked, storage = _picked(record, summary), _Storage(record)
    for start, stop, plant in stretches(record):
        storage.at(plant)
        for first, signals in record.chunks(start, stop):
            curves = [("storage", (0, 0), storage.of(first, signals))] * bool(record.controllers)
            for panel, (values, parts) in _panels(record, plant, signals).items():
                columns = [(i, k) for i in picked for k in range(parts[i].stop - parts[i].start)]
                columns = sorted(columns, key=lambda column: column[::-1])[:_MOST_CURVES]
                curves += [(panel, (i, k), values[:, parts[i].start + k]) for i, k in columns]
                if len(columns) < values.shape[1]:
                    curves.append((panel, (-1, 0), np.fmin.reduce(values, axis=1)))
                    curves.append((panel, (-2, 0), np.fmax.reduce(values, axis=1)))
            for window in windows:
                for panel, key, values in curves:
                    window.add(panel, key, first, values)
    return windows
