"""How many grids of everyday hardware are certified and stable, under `exact` and `degree`."""

import argparse
import math
import time
from typing import Any

import numpy as np

import passigrid
from agents.design.synthesis import synthesise
from benchmarks.tools import machine, print_table
from coordinator.briefing import Briefer
from coordinator.plant.factory import make_plant
from passigrid.support.parallel import run_jobs, workers
from protocol.messages import Briefing
from tests.support import real_plant
from tests.support.cases import ordinary_grid

FACTORS = (1, 0, 10, 100)  # of the lines' inductances


def briefings(network: passigrid.Network) -> list[Briefing]:
    briefer = Briefer(make_plant(network._scenario))
    return [briefer.briefing(i) for i in range(len(network.ids))]


def judge(seed: int, certificate: str) -> list[float] | str:
    """The radius for each factor, or why there is no design."""
    network = ordinary_grid(np.random.default_rng(seed)).replace(certificate=certificate)
    gains, data = [], network.to_dict()
    for told, dgu in zip(briefings(network), data["dgu"], strict=True):
        outcome = synthesise(told, advise=False)
        if outcome.controller is None:
            c, g = (
                sum(j.l_ij for j in told.neighbours),
                dgu["load_power"] / 0.8 / dgu["reference"] ** 2,
            )
            angle = math.sqrt(2 * c * g) * data["sample_time"] / dgu["capacitance"]
            return f"unit {told.unit}, {outcome.verdict.cause}; sqrt(2 c g) T_s / C = {angle:.2f}"
        gains.append(outcome.controller.K)

    def with_lines(factor: float) -> dict[str, Any]:
        return data | {"line": [k | {"inductance": factor * k["inductance"]} for k in data["line"]]}

    return [real_plant.radius(with_lines(factor), gains) for factor in FACTORS]


def reliability(count: int) -> None:
    rows, left = [], []
    with workers(None, True) as pool:
        for name in ("exact", "degree"):
            results = run_jobs(judge, [(seed, name) for seed in range(count)], pool)
            radii = np.array([each for each in results if not isinstance(each, str)])
            steps = -1 / np.log(radii[radii[:, 0] < 1, 0])
            spread = " · ".join(f"{each:.0f}" for each in np.percentile(steps, [50, 90, 100]))
            rows.append([name, len(radii), *(radii < 1).sum(axis=0), spread])
            left += [
                (k, r) for k, r in enumerate(results) if isinstance(r, str) and name == "exact"
            ]
    stable = [f"stable, L × {factor}" for factor in FACTORS]
    print_table(["", "certified", *stable, "time constant: median · 90 % · worst"], rows)
    for seed, cause in left:
        print(f"left over: seed {seed}, {cause}")


def speed(rounds: int = 5) -> None:
    """On units that both certify, since a refusal under `degree` is slow."""
    pairs = []
    for seed in range(40):
        network = ordinary_grid(np.random.default_rng(seed))
        both = zip(
            briefings(network), briefings(network.replace(certificate="degree")), strict=True
        )
        pairs += [p for p in both if all(synthesise(b, advise=False).controller for b in p)][:1]
    seconds = np.zeros((rounds, 2))
    for row in seconds:
        for pair in pairs:
            for column, told in enumerate(pair):
                start = time.process_time()
                synthesise(told)
                row[column] += time.process_time() - start
    each = 1e3 * np.median(seconds, axis=0) / len(pairs)
    ratio = np.median(seconds[:, 0] / seconds[:, 1])
    print_table(["exact, ms", "degree, ms", "ratio"], [[f"{n:.1f}" for n in (*each, ratio)]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", type=int, default=1000)
    print(machine())
    reliability(parser.parse_args().grids)
    speed()
