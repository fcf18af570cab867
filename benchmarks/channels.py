"""What channels cost a lock-step run of real processes: six-dgu, with and without a ring of them.

python -m benchmarks.channels
"""

import statistics
import subprocess
import tempfile
from pathlib import Path

import psutil

import passigrid
from benchmarks.tools import ONE_THREAD, PASSIGRID, machine
from tests.support.cases import bundled, save
from tests.support.processes import steps_done, until

FIRST, STEPS, ROUNDS = 500, 6000, 3


def cpu_per_step(network: passigrid.Network) -> float:
    """Seconds, of the plant server and all agents together, in the middle of a run."""
    with tempfile.TemporaryDirectory() as scratch:
        out, marks = Path(scratch, "run"), []
        command = [*PASSIGRID, "run", save(network, Path(scratch)), "--out", out]
        quiet = subprocess.DEVNULL
        with subprocess.Popen(command, env=ONE_THREAD, stdout=quiet, stderr=quiet) as run:
            try:
                for step in (FIRST, FIRST + STEPS):
                    until(lambda step=step: steps_done(out) >= step)
                    processes = psutil.Process(run.pid).children(recursive=True)
                    marks.append(
                        (sum(sum(each.cpu_times()[:2]) for each in processes), steps_done(out))
                    )
            finally:
                run.terminate()
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def main() -> None:
    print(machine())
    plain = bundled(steps=10 * STEPS, event=[])
    ring = [{"between": [unit, unit % 6 + 1]} for unit in range(1, 7)]
    pairs = [
        (cpu_per_step(plain), cpu_per_step(passigrid.build(**plain.to_dict(), channel=ring)))
        for _ in range(ROUNDS)
    ]
    for without, with_them in pairs:
        print(
            f"CPU time a step: {1e6 * without:.0f} µs, and {1e6 * with_them:.0f} µs with channels"
        )
    print(f"steps for the same CPU time: {statistics.median(a / b for a, b in pairs):.0%}")


if __name__ == "__main__":
    main()
