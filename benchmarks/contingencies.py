"""How the CPU time of one case of `study contingencies` grows with the grid and with the steps."""

import argparse
import tempfile
import time
from pathlib import Path

import passigrid
from benchmarks.tools import machine, print_table
from passigrid.designs import decided
from passigrid.networks import scenario_of
from passigrid.studies.single_losses.cases import ContingencyCases, losses
from passigrid.studies.single_losses.trials import Trials
from scenarios.starter import starter


def ring(units: int) -> passigrid.Network:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ring.toml").write_text(starter("ring", units))
        return passigrid.load(path)


def seconds(design: passigrid.Design, steps: int, fast: bool = True) -> float:
    """The mean of a converter's loss and a line's."""
    scenario = scenario_of(design.network)
    cases, every = (
        ContingencyCases(scenario, design.spectral_radius or 0.0, steps),
        losses(scenario),
    )
    start = time.process_time()
    for loss in (every[0], every[-1]):
        if cause := Trials(cases, decided(design)[0], fast).run(loss, cases.extremes[0])["cause"]:
            raise SystemExit(f"{loss.name}: {cause}")
    return (time.process_time() - start) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, nargs="+", default=[8, 32, 128, 512])
    designs = (passigrid.design(ring(units)) for units in parser.parse_args().units)
    seconds(passigrid.design(ring(4)), 1000)  # compiles
    rows: list[list[object]] = []
    for design in designs:
        units, times = len(design.units), [seconds(design, steps) for steps in (2000, 20_000)]
        each = " · ".join(f"{1e3 * t / units:.0f}" for t in times)
        gain = seconds(design, 20_000, fast=False) / times[1]
        rows.append([units, *(f"{t:.2g} s" for t in times), each, f"{gain:.1f}"])
    print(f"{machine()}\n")
    steps = "2,000 steps after the loss", "20,000 steps"
    print_table(["units", *steps, "ms a unit", "times as fast as plain, at 20,000"], rows)


if __name__ == "__main__":
    main()
