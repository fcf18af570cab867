"""How soon the live view shows a loss, and how it bears large runs. It needs Chromium."""

import json
import os
import shutil
import signal
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.tools import machine, print_table
from tests.passigrid.results.live.client import address_of, chromium_page, get
from tests.support.cases import fast_grid
from tests.support.processes import background, command, pids, until_step

_LOSSES = 5
# The time at which the page first has so many lost units, by the clock that this process reads too.
_SHOWN = """n => new Promise(resolve => {
    const look = () => document.querySelectorAll(".node.bad").length >= n && resolve(Date.now());
    new MutationObserver(look).observe(document.body, {subtree: true, attributes: true});
    look();
})"""


def _spread(seconds: list[float]) -> str:
    return f"{1000 * statistics.median(seconds):.0f} ms (at most {1000 * max(seconds):.0f})"


def loss_delays(page, folder: Path, transport: str) -> list[float]:
    """From SIGKILL of an agent to the change in the page, for five of six agents in turn."""
    options = ["--steps", 10**6, "--pace", 200, "--transport", transport, "--watch", "--port", 0]
    delays = []
    with background("run", "six-dgu", "--out", folder, *options) as run:
        page.goto(address_of(run))
        page.wait_for_selector("#curves .curve", state="attached")
        for unit in range(1, _LOSSES + 1):
            time.sleep(1 + unit / 17)  # out of step with the page's questions
            page.evaluate(f"count => {{ window.shown = ({_SHOWN})(count) }}", unit)
            victim, killed = pids(folder, unit)[0], time.time()
            os.kill(victim, signal.SIGKILL)
            delays.append(page.evaluate("window.shown") / 1000 - killed)
    return delays


def lengthened(folder: Path, steps: int) -> Path:
    """A short run's rows, repeated."""
    assert command("run", "--in-process", "--steps", 2000, "--out", folder).returncode == 0
    rows = (folder / "trajectory.bin").read_bytes()
    with (folder / "trajectory.bin").open("wb") as file:
        file.writelines([rows] * (steps // 2000))
    for path in (folder / "scenario.json", folder / "summary.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"steps": steps}))
    return folder


def responsiveness(page, folder: Path) -> list[str]:
    with background("watch", folder, "--port", 0) as view:
        get(address := address_of(view), "")
        began = time.monotonic()
        page.goto(address)
        page.wait_for_selector("#nodes tr")
        shown = time.monotonic() - began
        page.wait_for_selector("#curves .title")
        page.wait_for_selector("#outside:not(:has-text('Reading'))", state="attached")
        read, picks = time.monotonic() - began, []
        for row in range(5):
            began = time.monotonic()
            page.locator("#nodes tr").nth(row).dispatch_event("click")
            page.wait_for_selector("#messages li")
            picks.append(time.monotonic() - began)
        answers = page.evaluate(
            "performance.getEntriesByType('resource').filter(each => each.name.endsWith('state'))"
            ".slice(1).map(each => each.duration / 1000)"
        )
        megabytes = psutil.Process(view.pid).memory_info().rss / 1e6
    return [f"{shown:.1f} s", f"{read:.1f} s", _spread(answers), _spread(picks), f"{megabytes:.0f}"]


def main() -> None:
    print(machine(), f"with a load of {os.getloadavg()[0]:.1f}")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        page = stack.enter_context(chromium_page(shutil.which("chromium")))
        for transport in ("ipc", "tcp"):
            delays = loss_delays(page, scratch / transport, transport)
            print(f"From a kill to the page, over {transport}: {_spread(delays)}", flush=True)
        long = responsiveness(page, lengthened(scratch / "long", 10**6))
        (scratch / "mesh.toml").write_text(fast_grid("mesh", 1000))
        options = ["--in-process", "--steps", 10**5, "--pace", 100, "--out", scratch / "wide"]
        with background("run", scratch / "mesh.toml", *options):
            until_step(scratch / "wide", 1000)
            wide = responsiveness(page, scratch / "wide")
    print_table(
        ["run", "first picture", "all curves", "an update", "a pick", "MB"],
        [["6 units, 1,000,000 steps, ended", *long], ["1,000 units, under way", *wide]],
    )


if __name__ == "__main__":
    main()
