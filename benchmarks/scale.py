"""Time and memory of whole runs, from reading the file to writing the report."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.tools import ONE_THREAD, PASSIGRID, machine, print_table
from scenarios.starter import starter

CASES = {
    "chain": [("chain", units, 1000, True) for units in (1000, 10_000)],
    "mesh": [("mesh", units, 1000, True) for units in (1000, 10_000)],
    "steps": [("ring", 6, steps, True) for steps in (100_000, 1_000_000)],
    "processes": [("mesh", 100, 1000, False)],
}
_DEADLINE = 3600


def measure(layout: str, units: int, steps: int, in_process: bool) -> list[object]:
    """Memory is the peak of a sum over the run's processes: of their resident sizes in process,
    and of their proportional ones for agents, which share most of their pages."""

    def size(process: psutil.Process) -> int:
        return process.memory_info().rss if in_process else process.memory_full_info().pss

    with tempfile.TemporaryDirectory() as scratch:
        scenario, out = Path(scratch, "grid.toml"), Path(scratch, "run")
        scenario.write_text(starter(layout, units))
        command = [*PASSIGRID, "run", scenario, "--out", out, "--steps", str(steps)]
        start, used, peak = time.perf_counter(), sum(os.times()[2:4]), 0
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen(command + ["--in-process"] * in_process, env=ONE_THREAD, **quiet) as run:
            while run.poll() is None and time.perf_counter() - start < _DEADLINE:
                with suppress(psutil.Error):
                    family = [run, *run.children(recursive=True)]
                    peak = max(peak, sum(map(size, family)))
                time.sleep(0.25 if in_process else 2)
            seconds = time.perf_counter() - start
            if run.poll() is None:
                run.terminate()
        summary = json.loads((out / "summary.json").read_text())
        if (summary["status"], summary["lost"]) != ("completed", []):
            raise SystemExit(f"the run did not complete whole: {summary['reason']}")
        how = "in process" if in_process else "as processes"
        return [
            f"{layout} of {units:,}, {steps:,} steps, {how}",
            round(seconds),
            round(sum(os.times()[2:4]) - used),
            round(peak / 1e6),
            f"{summary['steps_per_second']:,.0f}",
            f"{(out / 'report.html').stat().st_size / 1e6:.2f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    print(machine())
    rows = [measure(*case) for name in parser.parse_args().cases for case in CASES[name]]
    print_table(["run", "seconds", "CPU seconds", "peak MB", "steps a second", "report MB"], rows)
