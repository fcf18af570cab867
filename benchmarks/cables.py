"""What `line_time_constant` gains on sites with short cables, and whether it is ever wrong.

Each site is designed with a bound of 1.25 times its largest L/R. All that is said of stability and
speed comes from a model that shares no code with the package.
"""

import argparse
import json
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from agents.design.exact.given_controller import passes_at_corners
from agents.design.exact.search import trial_gain
from agents.design.synthesis import synthesise
from benchmarks.tools import machine, print_table
from coordinator.coverage.bus_power import Buses
from gridmodels.linear import StateSpace
from passigrid.networks import scenario_of
from tests.support.cable_site import (
    SiteModel,
    cable_site,
    longest_time_constant,
    with_bound,
    with_cables,
)
from tests.support.cases import briefing

Site = dict[str, Any]

NETWORKS = 40  # other cables and bus capacitors, for each site
BEYOND = (3, 10, 30, 100)  # times the bound
EVERY = 10  # one site in so many is designed in full without the bound too; the rest by the search


def designed(site: Site, tau: float | None) -> tuple[list[Any], bool, float]:
    """The gains, whether the buses' power is covered, and the processor's time for both."""
    start, network = time.process_time(), with_bound(site, tau)
    found = [synthesise(briefing(network, i), advise=False) for i in range(len(site["dgu"]))]
    buses = Buses(scenario_of(network), {i: each.verdict.reserve for i, each in enumerate(found)})
    gains = [getattr(each.controller, "K", None) for each in found]
    return gains, buses.cover().covered, time.process_time() - start


def is_complete(gains: list[Any]) -> bool:
    return all(K is not None for K in gains)


def largest_load(site: Site) -> float:
    """The factor on the loads, up to two, with which the boosts are just within their limits."""
    loads = np.geomspace(2, 0.02, 25)
    return next((load for load in loads if SiteModel(site, load).is_within_limits()), 0.0)


def is_unstable(site: Site, load: float, gains: list[Any], times: Any, rng: Any) -> bool:
    """With these L/R, bus capacitors of a hundredth to a hundred times, and constant currents."""
    other = with_cables(site, times, 10 ** rng.uniform(-2, 2, len(site["bus"])))
    return SiteModel(other, load, as_currents=True).radius(gains) >= 1


def stress(site: Site, tau: float, gains: list[Any], rng: np.random.Generator) -> dict[str, Any]:
    """Try other networks within the bound and beyond it, with the power flowing either way."""
    most, lines = largest_load(site), len(site["line"])
    unstable = 0
    for _ in range(NETWORKS):
        times = tau * rng.uniform(-0.3, 1.3, lines).clip(0, 1)
        unstable += is_unstable(site, most * rng.choice([1, 1, 0, -0.9]), gains, times, rng)
    for longer in np.repeat(BEYOND, NETWORKS // 2) * tau:
        if is_unstable(site, most, gains, longer * rng.random(lines), rng):
            network = with_bound(site, longer)
            controllers = enumerate(map(StateSpace.static, gains))
            passes = (passes_at_corners(briefing(network, i), model) for i, model in controllers)
            return {"unstable": int(unstable), "refused beyond": not all(passes)}
    return {"unstable": int(unstable)}


def judge(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    site = cable_site(rng)
    tau, units = 1.25 * longest_time_constant(site), range(len(site["dgu"]))
    gains, covered, seconds = designed(site, tau)
    result: dict[str, Any] = {"seed": seed, "certified": is_complete(gains)}
    if seed % EVERY:
        before = [trial_gain(briefing(with_bound(site, None), i)) for i in units]
    else:
        before, result["covered before"], seconds_before = designed(site, None)
        if is_complete(gains) and is_complete(before):
            result["time ratio"] = seconds / seconds_before
    result["had gains"] = is_complete(before)
    result["gains"] = [[K if K is None else K.tolist() for K in each] for each in (gains, before)]
    result["droop"] = bool(site["dgu"][0]["droop"])
    if not result["certified"]:
        return result

    model = SiteModel(site)
    result["covered"] = covered
    result |= stress(site, tau, gains, rng)
    if covered and model.is_within_limits():
        result["covered, but unstable"] = model.radius(gains) >= 1
    if result["had gains"] and max(model.radius(before), model.radius(gains)) < 1:
        result["speed-up"] = model.time_constant(before) / model.time_constant(gains)
        dips = [-model.load_step(each, 4096)[0].min() for each in (gains, before)]
        result["dip ratio"] = dips[0] / dips[1]
    return result


def summarise(results: Iterable[dict[str, Any]]) -> None:
    results = list(results)

    def values(key: str) -> list[Any]:
        return [result[key] for result in results if key in result]

    counts = {
        "every unit is certified with the bound": "certified",
        "every unit has a gain without it": "had gains",
        "the buses' power is covered with the bound": "covered",
        "and without it": "covered before",
        "covered, but unstable at its load": "covered, but unstable",
        "unstable beyond the bound, and refused for that L/R": "refused beyond",
    }
    rows: list[list[object]] = [[k, sum(values(v)), len(values(v))] for k, v in counts.items()]
    unstable = values("unstable")
    rows.append(["unstable networks within the bound", sum(unstable), NETWORKS * len(unstable)])
    print_table(["", "count", "of"], rows)
    rows = []
    for result in results:
        if "speed-up" in result:
            result["speed-up with droop" if result["droop"] else "speed-up without droop"] = result[
                "speed-up"
            ]
    for key in (
        "speed-up",
        "speed-up with droop",
        "speed-up without droop",
        "dip ratio",
        "time ratio",
    ):
        if found := values(key):
            figures = np.exp(np.log(found).mean()), min(found), max(found)
            rows.append([key, len(found), *(f"{figure:.3g}" for figure in figures)])
    print_table(["", "sites", "geometric mean", "least", "most"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--keep", type=Path, help="a file of results, which a later run extends")
    arguments = parser.parse_args()
    print(machine())
    kept = arguments.keep
    done = json.loads(kept.read_text()) if kept and kept.exists() else []
    for seed in range(len(done), arguments.sites):
        done.append(judge(seed))
        if kept:
            kept.write_text(json.dumps(done))
    summarise(done[: arguments.sites])
