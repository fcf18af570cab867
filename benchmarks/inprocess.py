"""The in-process step: against python-control, and with constant power against without.

Times are this process's CPU time, so that other work on the machine counts for little.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import control
import numpy as np

import passigrid
from benchmarks.tools import machine, print_table

_LINEAR_FROM = 20  # from this step on, `six-dgu` has no event and no clipped duty cycle

Work = Callable[[int], Any]  # makes that many steps


def simulation(network: passigrid.Network) -> Work:
    design = passigrid.design(network)

    def run(steps: int) -> passigrid.Run:
        result = passigrid.simulate(design, steps=steps)
        if result.status != "completed":
            raise SystemExit(result.summary["reason"])
        return result

    return run


def peer(network: passigrid.Network) -> Work:
    """`initial_response` from where the run stands after its events. Both must agree."""
    design = passigrid.design(network)
    loop, states = design.closed_loop(), passigrid.simulate(design).states()
    errors = states[_LINEAR_FROM:] - states[-1]

    def run(steps: int) -> Any:
        return control.initial_response(loop, np.arange(steps) * loop.dt, errors[0])

    if not np.abs(run(len(errors)).outputs.T - errors).max() < 1e-8:
        raise SystemExit("python-control and passigrid give different trajectories")
    return run


def without_power(network: passigrid.Network) -> passigrid.Network:
    data = network.to_dict()
    return network.replace(
        dgu=[dgu | {"load_power": 0.0} for dgu in data["dgu"]],
        event=[event for event in data["event"] if event["kind"] != "load-power"],
    )


def microseconds(work: Work, steps: int) -> float:
    """Of a step, with the start and the end of the run shared out among them."""
    start = time.process_time()
    work(steps)
    return (time.process_time() - start) / steps * 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--steps", type=int, default=20_000)
    options = parser.parse_args()
    six, zip_loads = passigrid.load("six-dgu"), passigrid.load("meshed-48v-zip")
    ours, theirs = simulation(six), peer(six)
    powered, linear = simulation(zip_loads), simulation(without_power(zip_loads))
    cases = [
        ("`six-dgu`", ours, "python-control", theirs, options.steps),
        ("`six-dgu`", ours, "python-control", theirs, six.to_dict()["steps"]),
        ("`meshed-48v-zip`", powered, "itself without constant power", linear, options.steps),
    ]
    rows: list[list[object]] = []
    for name, work, against, other, steps in cases:
        rounds = [
            [microseconds(each, steps) for each in (work, other)] for _ in range(options.rounds)
        ]
        first, second = np.transpose(rounds)
        times = f"{np.median(first):.0f} · {np.median(second):.0f}"
        rows.append([name, against, f"{steps:,}", times, f"{np.median(first / second):.2f}"])
    print(f"{machine()}, python-control {control.__version__}\n")
    print_table(["passigrid", "against", "steps", "µs a step", "ratio"], rows)


if __name__ == "__main__":
    main()
