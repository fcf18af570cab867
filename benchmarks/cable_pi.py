"""The default gain on short cables, beside the best cascaded PIs that have the same margins.

A random search moves one unit's four gains and its droop filter at a time. It keeps a move that
lowers the dip, or the time to settle, of a linear model, if that unit still has the goals of the
default gain under its worst-case loads. The figures are those of a run.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import passigrid
from agents.control.pi import CascadedPi
from agents.controller import model_for
from agents.margins.worst_case import goals_of, own_margins
from benchmarks.tools import machine, print_table
from gridmodels.arrays import Array
from protocol.messages import Briefing, PiData
from tests.support.cable_site import SiteModel, building, longest_time_constant, with_bound
from tests.support.cases import briefing, event

SITES = {  # with the power in W to which the load steps
    "two boosts, 3 mOhm": (building(3e-3, 0.5e-6), 5e3),
    "two boosts and a buck, 30 mOhm": (building(30e-3, 4e-6, rectifier=True), 8e3),
}
BANDS = (0.01, 0.002)  # of the reference: for the recovery, and for the time to settle
SAMPLES = 2048


def pi_keys(gains: Array) -> dict[str, Any]:
    kp_v, ki_v, kp_i, ki_i, hertz = gains.tolist()
    return {"kind": "pi", "voltage": [kp_v, ki_v], "current": [kp_i, ki_i], "droop_filter": hertz}


def pi_of(unit: Briefing, gains: Array) -> CascadedPi:
    return CascadedPi.of(unit.model_copy(update={"controller": PiData(**pi_keys(gains))}))


def has_goals(unit: Briefing, gains: Array) -> bool:
    return not goals_of(unit).missed(own_margins(unit, pi_of(unit, gains).linear_model()))


def first_tuning(unit: Briefing) -> Array:
    """Of many random tunings, that with the most integral action which has the goals."""
    assert unit.converter is not None
    data, T = unit.converter, unit.converter.sample_time
    least, most = np.log([[0.05, 0.01, 0.2, 0.003, 0.005], [0.4, 0.2, 2, 0.1, 0.5]])
    draws = np.exp(np.random.default_rng(0).uniform(least, most, (300, 5)))
    w_i, w_v, voltage_zero, current_zero, corner = draws.T  # in radians or cycles per sample
    kp_v = data.capacitance * w_v / T
    kp_i = data.inductance * w_i / T / data.model().drive(data.reference)
    ki_v, ki_i = kp_v * voltage_zero * w_v / T, kp_i * current_zero * w_i / T
    tunings = np.column_stack([kp_v, ki_v, kp_i, ki_i, corner / T])
    return next(gains for gains in tunings[np.argsort(-ki_v)] if has_goals(unit, gains))


def time_outside(error: Array, band: float) -> float:
    """The samples until the error stays within the band, with the last crossing interpolated."""
    size = np.abs(error)
    outside = np.flatnonzero(size > band)
    if not len(outside) or outside[-1] == len(size) - 1:
        return float(len(size) if len(outside) else 0)
    k = outside[-1]
    return float(k + (size[k] - band) / (size[k] - size[k + 1]))


def best_pis(
    site: dict[str, Any],
    watts: float,
    start: list[Array],
    cost: Callable[[Array, float], float],
    moves: int,
) -> list[Array]:
    """Each unit's gains at the least cost of the bus's response and its rest, in V."""
    model, rng = SiteModel(site), np.random.default_rng(0)
    units = [briefing(with_bound(site, None), i) for i in range(len(site["dgu"]))]
    amperes = (watts - site["bus"][0]["load_power"]) / model.V[-1]

    def linearised(i: int, gains: Array) -> Any:
        pi = pi_of(units[i], gains)
        converter = pi.converter.model()
        point = converter.operating_point(model.V[i], model.output[i])
        A, B, F, _ = converter.linearise(point, site["sample_time"])
        return model_for(pi.linear_model(), A, B, F)

    def cost_of(controllers: list[Any]) -> float:
        voltage, rest = model.load_step(controllers, SAMPLES)
        is_stable = model.radius(controllers) < 1
        return cost(amperes * voltage, amperes * rest) if is_stable else np.inf

    tunings = list(start)
    controllers = [linearised(i, gains) for i, gains in enumerate(tunings)]
    least = cost_of(controllers)
    for move in range(moves):
        i = move % len(units)
        spread = rng.choice([0.03, 0.1, 0.4]) * np.array([1, 1, 1, 3, 2])
        gains = tunings[i] * np.exp(spread * rng.standard_normal(5))
        tried = [*controllers[:i], linearised(i, gains), *controllers[i + 1 :]]
        if (found := cost_of(tried)) < least and has_goals(units[i], gains):
            least, controllers, tunings[i] = found, tried, gains
    return tunings


def figures(site: dict[str, Any], watts: float, tau: float | None) -> list[str]:
    """The dip in % of the reference, and the time in ms until the bus stays in each band."""
    step = {"steps": SAMPLES, "event": [event(1, "load-power", "dist", watts)]}
    network = with_bound(site | step, tau)
    voltage = passigrid.simulate(network, allow_uncertified=True).voltage("dist")
    rest = SiteModel(site, watts / site["bus"][0]["load_power"]).V[-1]
    times = (time_outside(voltage[1:] - rest, 380 * band) * site["sample_time"] for band in BANDS)
    dips = (100 * (voltage[0] - lowest) / 380 for lowest in (voltage.min(), rest))
    return [*(f"{dip:.2f}" for dip in dips), *(f"{1e3 * time:.2f}" for time in times)]


def least_dip(voltage: Array, rest: float) -> float:
    """The integral of the error breaks the tie between PIs that never dip under the rest."""
    return float(-voltage.min() + 1e-4 * np.abs(voltage - rest).sum())


def quickest(voltage: Array, rest: float) -> float:
    return time_outside(voltage - rest, 380 * BANDS[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", type=int, default=1200, help="of each search")
    moves = parser.parse_args().moves
    print(machine())
    for name, (site, watts) in SITES.items():
        tau = 1.25 * longest_time_constant(site)
        rows: list[list[object]] = [
            ["default, any inductance", *figures(site, watts, None)],
            ["default, line_time_constant", *figures(site, watts, tau)],
        ]
        start = [first_tuning(briefing(with_bound(site, None), i)) for i in range(len(site["dgu"]))]
        for aim, cost in (("least dip", least_dip), ("quickest to settle", quickest)):
            tunings = best_pis(site, watts, start, cost, moves)
            dgus = [
                dgu | {"controller": pi_keys(gains)}
                for dgu, gains in zip(site["dgu"], tunings, strict=True)
            ]
            rows.append([f"PI, {aim}", *figures(site | {"dgu": dgus}, watts, None)])
        header = ["dip, %", "of which droop, %", "within 1 %, ms", "within 0.2 %, ms"]
        print_table([name, *header], rows)
