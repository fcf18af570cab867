"""How many grids of textbook PIs are stable and certified, beside an independent model."""

import argparse
from functools import partial
from typing import Any

import numpy as np

import passigrid
from agents.control.pi import CascadedPi
from agents.design.exact import given_controller
from benchmarks.tools import machine, print_table
from passigrid.designs import Design
from passigrid.networks import scenario_of
from passigrid.support.parallel import run_jobs, workers
from tests.support.cases import battery_grid, briefing, ordinary_grid, somewhere_in_range
from tests.support.pi_grid import PiGrid, with_textbook_pis

FAMILIES = {  # each with its share of the grids
    "ordinary": (ordinary_grid, 0.4),
    "rated, all bucks": (partial(battery_grid, boosts=0), 0.3),
    "rated, with boosts": (battery_grid, 0.3),
}
FACTORS = (0, 0.1, 1, 10, 100)  # on the lines' inductances
TRIALS = 10  # of other lines, and of other sources and loads where the unit has ranges


def _elsewhere(data: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Return the grid with other loads and sources. The PIs still assume the nominal source."""
    if "source_range" not in data["dgu"][0]:
        return data
    moved = somewhere_in_range(data, rng)["dgu"]
    return data | {
        "dgu": [
            there
            | {
                "source_voltage": dgu["source_voltage"],
                "actual": {"source_voltage": there["source_voltage"]},
            }
            for dgu, there in zip(data["dgu"], moved, strict=True)
        ]
    }


def _is_ever_unstable(data: dict[str, Any], bound: float | None, rng: np.random.Generator) -> bool:
    """Return whether the independent model is unstable in some case that the certificate covers."""
    lines = data["line"]
    inductances = [[factor * line["inductance"] for line in lines] for factor in FACTORS]
    if bound:
        inductances = [[0] * len(lines), [bound * line["resistance"] for line in lines]]
        inductances += [rng.random(len(lines)) * inductances[1] for _ in range(3)]
    limits = [dgu.get("current_limit", np.inf) for dgu in data["dgu"]]
    for trial in range(len(inductances) + TRIALS):
        chosen = inductances[trial % len(inductances)]
        case = data if trial < len(inductances) else _elsewhere(data, rng)
        changed = [line | {"inductance": L} for line, L in zip(lines, chosen, strict=True)]
        grid = PiGrid(case | {"line": changed})
        if (np.abs(grid.currents) <= limits).all() and grid.radius >= 1:
            return True
    return False


def _is_certified(network: passigrid.Network) -> bool:
    """Return what `design` would, but stop at the first unit that fails."""
    units = []
    for i in range(len(network.ids)):
        given = briefing(network, i)
        pi = CascadedPi.of(given)
        units.append((given, pi.linear_model(), pi.families(given)))
    tests = given_controller.passes_at_corners, given_controller.certify
    return all(test(*unit) for test in tests for unit in units)


def judge(family: str, seed: int) -> dict[str, float]:
    """Return the tests that one random grid passes, and the error of its spectral radius."""
    rng = np.random.default_rng(seed)
    make, _ = FAMILIES[family]
    data = with_textbook_pis(make(rng).to_dict())
    radius = PiGrid(data).radius
    design = Design(scenario_of(passigrid.build(**data)), {}, advise=False)
    bound = 1.25 * max(line["inductance"] / line["resistance"] for line in data["line"])
    with_key = _is_certified(passigrid.build(**data | {"design": {"line_time_constant": bound}}))
    return {
        "stable": radius < 1,
        "verdict agrees": (design.verdict == "unstable") == (radius >= 1),
        "certified": design.certified,
        "wrongly": design.certified and _is_ever_unstable(data, None, rng),
        "certified with the key": with_key,
        "wrongly with the key": with_key and _is_ever_unstable(data, bound, rng),
        "error": abs(design.spectral_radius - radius),
    }


def report(results: dict[str, list[dict[str, float]]]) -> None:
    """Print a row for each family."""
    rows = []
    for family, judged in results.items():
        counts = {key: sum(each[key] for each in judged) for key in judged[0] if key != "error"}
        error = max(each["error"] for each in judged)
        rows.append([family, len(judged), *counts.values(), f"{error:.0e}"])
    print_table(["grids", "in all", *counts, "largest error of the radius"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", type=int, default=200)
    parser.add_argument("--one-core", action="store_true")
    arguments = parser.parse_args()
    print(machine())
    with workers(None, not arguments.one_core) as pool:
        report(
            {
                family: run_jobs(
                    judge, [(family, seed) for seed in range(round(share * arguments.grids))], pool
                )
                for family, (_, share) in FAMILIES.items()
            }
        )
