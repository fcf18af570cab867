"""How each unit responded.

The error is V - V_ref for a DGU, and for any other unit the state that is largest in the stretch.
Each stretch between disturbances is judged by itself, and the worst one is reported.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from coordinator.plant.wiring import Mask
from passigrid.designing.stability import spectral_radius
from passigrid.designing.ways_out import exact_offer
from passigrid.results.record import Record, Signals
from passigrid.results.stretches import stretches
from passigrid.support.progress import Meter, unmetered
from scenarios.design_rules import is_exact
from scenarios.models import Array

_UNKNOWN: dict[str, Any] = {"spectral_radius": None, "stable": None}
SETTLED = 0.02  # of the peak error
_NEGLIGIBLE = 2e-6  # of the reference, or of the first state's size: 0.1 mV at 50 V


@dataclass(frozen=True)
class Response:
    """One entry for each column of the error."""

    peak: Array  # the error of largest size, with its sign
    settling: Array  # steps until it stays within the band
    overshoot: Array  # the largest error of the other sign after the peak, over the peak


def response(read: Any, floor: Array) -> Response:
    """`read()` yields the error in pieces, each with its first step since the disturbance."""
    peak, when = np.zeros((2, len(floor)))
    for first, error in read():
        row = np.abs(error).argmax(axis=0)
        largest = np.take_along_axis(error, row[None], 0)[0]
        better = np.abs(largest) > np.abs(peak)
        peak, when = np.where(better, largest, peak), np.where(better, first + row, when)
    band = np.maximum(SETTLED * np.abs(peak), floor)
    settling, opposite = np.zeros((2, len(floor)))
    for first, error in read():
        steps = np.arange(first, first + len(error))[:, None]
        settling = np.maximum(settling, ((np.abs(error) > band) * (steps + 1)).max(axis=0))
        opposite = np.maximum(opposite, (-np.sign(peak) * error * (steps > when)).max(axis=0))
    return Response(
        peak, settling, np.where(opposite > floor, opposite / np.maximum(np.abs(peak), floor), 0.0)
    )


def _error(record: Record, signals: Signals) -> Array:
    x = signals["x"]
    return x[:, 0::3] - signals["reference"] if record.scenario.is_microgrid else x


def _stretch(record: Record, start: int, stop: int, floor: Array) -> Response:
    found = response(
        lambda: ((k - start, _error(record, each)) for k, each in record.chunks(start, stop)), floor
    )
    if record.scenario.is_microgrid:
        return found
    chosen = [part.start + int(np.abs(found.peak[part]).argmax()) for part in record.layout.x]
    return Response(found.peak[chosen], found.settling[chosen], found.overshoot[chosen])


@dataclass(frozen=True)
class Transient:
    """A stretch in which some regulated unit moved."""

    start: int
    stop: int
    length: int  # steps until all have settled
    peak: float


def _out_of_range(grid: Microgrid, signals: Signals) -> tuple[Mask, Mask]:
    """By step and unit: whether its duty cycle is clipped, and whether its constant power sees
    less than the voltage that `exact` covers."""
    scenario, controlled, u = grid.scenario, grid.having(Mode.CONTROLLED), signals["u"]
    V = signals["x"][:, 0::3]
    # A cold unit takes over at a duty cycle of zero, which is no clipping.
    clipped = (((u <= 0) & (V != 0)) | (u >= 1)) & controlled & (grid.limits is not None)
    watched = controlled & grid.wiring.attached & (grid.power > 0) & is_exact(scenario)
    share = np.array([scenario.option(dgu, "low_voltage") for dgu in scenario.dgu])
    return clipped, (share * grid.wanted > V) & watched


def stability(record: Record, final: Plant) -> dict[str, Any]:
    """Of the closed loop that the run ended with, if its agents' folders are here."""
    gains = {i: saved[0].K for i, saved in record.controllers.items()}
    controlled = set(np.flatnonzero(final.having(Mode.CONTROLLED)).tolist())
    if not (record.steps and controlled and controlled <= gains.keys()):
        return _UNKNOWN
    radius = spectral_radius(final, gains)
    return {
        "spectral_radius": radius.value,
        "spectral_radius_is_estimate": not radius.exact,
        "stable": radius.value < 1,
        "advice": None if radius.value < 1 else exact_offer(record.scenario),
    }


def analyse(record: Record, meter: Meter = unmetered) -> tuple[dict[str, Any], list[Transient]]:
    """The summary, with each unit's response and the final closed loop's spectral radius."""
    transients: list[Transient] = []
    scenario, summary, T = record.scenario, dict(record.summary), record.scenario.sample_time
    outside = {"total": 0, "clipping": 0, "low_voltage": 0}  # steps
    summary |= {**_UNKNOWN, "time_outside_certificate": outside}
    if not record.steps:
        return summary, transients
    first = record.read(0, 1)
    size = np.full(record.layout.states, np.abs(first["x"]).max() or 1.0)
    floor = _NEGLIGIBLE * (first["reference"][0] if scenario.is_microgrid else size)
    peak, settling, overshoot, saturated = np.zeros((4, len(record.ids)))
    for start, stop, plant in stretches(record):
        meter("measuring the responses", start, record.steps)
        found, controlled = _stretch(record, start, stop, floor), plant.having(Mode.CONTROLLED)
        settled = found.settling < stop - start
        settling = np.maximum(settling, found.settling * (settled & controlled))
        if length := int((found.settling * controlled).max()):
            transients.append(Transient(start, stop, length, np.abs(found.peak[controlled]).max()))
        worse = controlled & (np.abs(found.peak) > peak)
        peak = np.where(worse, np.abs(found.peak), peak)
        overshoot = np.where(worse, found.overshoot, overshoot)
        if not isinstance(plant, Microgrid):
            continue
        for _, signals in record.chunks(start, stop):
            clipped, low = _out_of_range(plant, signals)
            saturated += clipped.sum(axis=0)
            for key, each in zip(outside, (clipped | low, clipped, low), strict=True):
                outside[key] += int(each.any(axis=1).sum())
    summary["time_outside_certificate"] = {key: steps * T for key, steps in outside.items()}
    last = record.read(record.steps - 1, record.steps)
    error, units = _error(record, last)[0], {}
    for i, unit in enumerate(record.ids):
        part = record.layout.x[i]
        final = error[i] if scenario.is_microgrid else np.abs(error[part]).max()
        units[unit] = summary["units"][unit] | {
            "final_state": last["x"][0, part].tolist(),
            "error": float(final) if controlled[i] else None,
            "peak_error": float(peak[i]),
            "settling_time": float(settling[i] * T) if settled[i] and controlled[i] else None,
            "overshoot": float(overshoot[i]),
            "time_saturated": float(saturated[i] * T),
        }
    meter("checking the exact plant", 0, None)
    summary |= stability(record, plant)
    return summary | {"units": units}, transients
