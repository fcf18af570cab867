"""Real runs of the installed command, and what is left of them."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

PASSIGRID = str(Path(sys.executable).parent / "passigrid")
PATIENCE = 120  # seconds; only a failing test waits this long


def command(*arguments, **options):
    return subprocess.run(
        [PASSIGRID, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
        **options,
    )


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


def lines(path):
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def log(folder, unit):
    return lines(folder / "agents" / str(unit) / "log.jsonl")


def journal(folder, kind, unit=None):
    found = [each for each in lines(folder / "events.jsonl") if each["kind"] == kind]
    return [each for each in found if unit is None or each.get("unit") == str(unit)]


def pids(folder, unit="*"):
    """Of every process that has been this unit's agent, oldest first."""
    logs = sorted(folder.glob(f"agents/{unit}/log.jsonl"))
    return [record["pid"] for path in logs for record in lines(path) if "pid" in record]


def plant_pid(folder):
    return json.loads((folder / "trajectory.json").read_text())["pid"]


def steps_done(folder):
    if not (folder / "trajectory.json").exists():
        return 0
    widths = json.loads((folder / "trajectory.json").read_text())["signals"]
    return (folder / "trajectory.bin").stat().st_size // (8 * sum(widths.values()))


def until_step(folder, step):
    until(lambda: steps_done(folder) >= step, f"step {step}")


def alive(process):
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(process) if isinstance(process, int) else process
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def background(*arguments, **options):
    """The command, with `family()` for all its descendants. None of them outlives the block."""
    process = subprocess.Popen(
        [PASSIGRID, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )
    handle, seen = psutil.Process(process.pid), set()

    def family():
        with suppress(psutil.NoSuchProcess):
            seen.update(handle.children(recursive=True))
        return seen

    process.family = family
    with process:
        try:
            yield process
        finally:
            for each in [*family(), handle]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
