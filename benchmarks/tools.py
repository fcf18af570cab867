"""What the benchmarks share."""

import os
import platform
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

PASSIGRID = [sys.executable, "-m", "passigrid"]
ONE_THREAD = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    return f"{os.cpu_count()} cores of {name}, Python {platform.python_version()}"


def timed(command: list[object], timeout: float = 3600) -> float:
    """Seconds that a command takes. Nothing that it started outlives it."""
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)),
        env=ONE_THREAD,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            errors = process.communicate(timeout=timeout)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        raise subprocess.SubprocessError(f"{command} failed: {errors.decode()[-2000:]}")
    return time.perf_counter() - start


def print_table(header: list[str], rows: list[list[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
