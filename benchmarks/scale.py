"""Time and memory of whole runs, from reading the file to writing the report."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.tools import ONE_THREAD, PASSIGRID, machine, print_table
from scenarios.starter import starter
from tests.support.cases import fast_grid

_DEADLINE = 3600


class Case(NamedTuple):
    layout: str
    units: int
    steps: int = 1000
    in_process: bool = True

    def text(self) -> str:
        if self.layout == "exact mesh":
            return starter("mesh", self.units)
        if self.layout != "stiff mesh":
            return fast_grid(self.layout, self.units)
        lines = "[defaults.line]\n"
        return fast_grid("mesh", self.units).replace(lines, lines + 'inductance = "10 nH"\n')

    def __str__(self) -> str:
        how = "in process" if self.in_process else "as processes"
        return f"{self.layout} of {self.units:,}, {self.steps:,} steps, {how}"


# In each pair, the second is ten times the first.
PAIRS = {
    "chain": [Case("chain", units) for units in (1000, 10_000)],
    "mesh": [Case("mesh", units) for units in (1000, 10_000)],
    "stiff": [Case("stiff mesh", units) for units in (1000, 10_000)],
    "exact": [Case("exact mesh", units) for units in (1000, 10_000)],
    "steps": [Case("ring", 6, steps) for steps in (100_000, 1_000_000)],
    "processes": [Case("mesh", units, in_process=False) for units in (10, 100)],
}


class Result(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    steps_per_second: float
    report_megabytes: float


def _peak_memory(run: psutil.Popen, case: Case) -> int:
    """The peak of a sum over the run's processes: of their resident sizes in process, and of their
    proportional ones for agents, which share most of their pages."""
    peak, deadline = 0, time.monotonic() + _DEADLINE
    while time.monotonic() < deadline:
        total = 0
        with suppress(psutil.Error):
            for each in (run, *run.children(recursive=True)):
                total += each.memory_info().rss if case.in_process else each.memory_full_info().pss
        peak = max(peak, total)
        with suppress(psutil.TimeoutExpired):
            run.wait(0.25 if case.in_process else 1)
            return peak
    run.kill()
    raise SystemExit(f"{case} did not end within {_DEADLINE} s")


def measure(case: Case) -> Result:
    with tempfile.TemporaryDirectory() as scratch:
        scenario, out = Path(scratch, "grid.toml"), Path(scratch, "run")
        scenario.write_text(case.text())
        command = [*PASSIGRID, "run", scenario, "--out", out, "--steps", str(case.steps)]
        command += ["--in-process"] * case.in_process
        start, used = time.perf_counter(), sum(os.times()[2:4])
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen(command, env=ONE_THREAD, **quiet) as run:
            peak = _peak_memory(run, case)
        seconds, used = time.perf_counter() - start, sum(os.times()[2:4]) - used
        summary = json.loads((out / "summary.json").read_text())
        if (summary["status"], summary["lost"]) != ("completed", []):
            raise SystemExit(f"{case} did not complete whole: {summary['reason']}")
        report = (out / "report.html").stat().st_size
        return Result(seconds, used, peak / 1e6, summary["steps_per_second"], report / 1e6)


def compare(pair: list[Case]) -> None:
    small, large = results = [measure(case) for case in pair]
    rows = [
        [
            case,
            *(f"{value:,.{digits}f}" for value, digits in zip(each, (1, 1, 0, 0, 2), strict=True)),
        ]
        for case, each in zip(pair, results, strict=True)
    ]
    rows.append(["ratio", *(f"{b / a:.2f}" for a, b in zip(small, large, strict=True))])
    print_table(["run", "seconds", "CPU seconds", "peak MB", "steps a second", "report MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="*", default=list(PAIRS), help=", ".join(PAIRS))
    names = parser.parse_args().pairs
    if unknown := set(names) - PAIRS.keys():
        parser.error(f"there is no pair {', '.join(sorted(unknown))}")
    print(machine())
    for name in names:
        compare(PAIRS[name])
