"""Whether a proved margin ever exceeds a measured one, on random grids."""

import argparse

import numpy as np

from benchmarks.tools import machine, print_table
from tests.support.proved_margins import compare, random_design

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    print(machine())
    results = {}
    loaded = 0
    for seed in range(arguments.first, arguments.first + arguments.grids):
        design = random_design(seed)
        if found := compare(design):
            results[seed] = found
            loaded += bool(design.to_dict()["bus_power"])
    ratios = {s: r["proved"] / min(r["shown"], r["independent"]) for s, r in results.items()}
    above = [seed for seed, ratio in ratios.items() if ratio > 1]
    unstable = [seed for seed, found in results.items() if found["radius"] >= 1]
    rows = [
        ["have a proved margin", len(results)],
        ["of those, with constant power on a bus", loaded],
        ["proved above measured", len(above)],
        ["unstable within the proved margin", len(unstable)],
    ]
    print_table([f"of {arguments.grids} grids", ""], rows)
    print("proved over measured, least, median and most:")
    print(np.percentile(list(ratios.values()), [0, 50, 100]).round(3))
    print("seeds to look at:", sorted({*above, *unstable}))
