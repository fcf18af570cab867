"""The plant server of a local run. It reads one order from the launcher, and reports back.

Most imports are late, so that the fork server can start on its own imports first.
"""

import gc
import json
import os
import select
import shutil
import signal
import threading
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from passigrid import __version__
from passigrid.running.processes.supervisor import ForkServer

if TYPE_CHECKING:
    from coordinator.fleet import Halt

_STDIN, _STDOUT = 0, 1
_AGENT_TIMEOUT = 60.0  # seconds
_LONGEST_TEXT = 600  # characters, so that a report fits into one write to the pipe


def _report(**report: Any) -> None:
    """Send a report, or drop it rather than let a launcher that does not read stall the run."""
    with suppress(BlockingIOError, BrokenPipeError):
        os.write(_STDOUT, json.dumps(report).encode() + b"\n")


def _report_entry(entry: dict[str, Any]) -> None:
    text = entry["text"][:_LONGEST_TEXT]
    _report(entry={"step": entry["step"], "kind": entry["kind"], "text": text})


def _watch_launcher(halt: "Halt") -> None:
    """Report a sign of life each second, until the launcher asks for a halt or is gone."""
    while not select.select([_STDIN], [], [], 1.0)[0]:
        _report(alive=True)
    halt.reason = "interrupted" if os.read(_STDIN, 1) else "the launcher is gone"


def _run(order: dict[str, Any], fork_server: ForkServer) -> dict[str, Any]:
    from coordinator.lockstep import RunOptions
    from coordinator.recording.recorder import SCENARIO
    from coordinator.serving.file_limit import make_room_for
    from coordinator.serving.process import serve
    from coordinator.serving.remote_fleet import Deadlines
    from protocol import keys
    from protocol.transport import Router
    from scenarios.builder import build

    options = RunOptions(
        order["pace"],
        order["require_all"],
        progress=lambda steps: _report(progress=steps),
        allow_uncertified=order["allow_uncertified"],
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: setattr(options.halt, "reason", "interrupted"))
    threading.Thread(target=_watch_launcher, args=(options.halt,), daemon=True).start()
    folder, private = Path(order["folder"]), Path(order["private"])
    scenario = build(json.loads((folder / SCENARIO).read_bytes()))
    make_room_for(len(scenario.ids))
    is_tcp = order["transport"] == "tcp"
    server_key, agent_keys = keys.generate(scenario.ids) if is_tcp else (None, {})
    for unit, key in agent_keys.items():
        keys.save(key, private / f"{unit}.key")
    address = "tcp://127.0.0.1:*" if is_tcp else f"ipc://{private}/plant"
    with closing(Router(address, server_key)) as router:
        for unit in scenario.ids:
            fork_server.orders[unit] = {
                "address": router.address,
                "out": str(folder / "agents" / unit),
                "key": str(private / f"{unit}.key") if is_tcp else None,
                "timeout": _AGENT_TIMEOUT,
                "controller": order["controllers"].get(unit),
            }
            fork_server.start(unit)
        deadlines = Deadlines(**order["deadlines"])
        return serve(
            scenario,
            folder,
            router,
            deadlines,
            options,
            _report_entry,
            fork_server,
            version=__version__,
        )


def _read_order() -> dict[str, Any] | None:
    """Read the order byte by byte, so that what follows its line stays in the pipe."""
    line = b""
    while not line.endswith(b"\n") and (byte := os.read(_STDIN, 1)):
        line += byte
    return json.loads(line) if line.endswith(b"\n") else None


def main() -> None:
    """Carry out the launcher's order, see that no agent is left, and end this process."""
    fork_server = ForkServer()
    order = None
    try:
        import coordinator.serving.process  # noqa: F401 - while the launcher reads the scenario
        from protocol.errors import SetupError

        gc.freeze()
        gc.enable()
        if order := _read_order():
            os.set_blocking(_STDOUT, False)
            fork_server.remove_at_exit(order["private"])
            try:
                reason = _run(order, fork_server)["reason"]
            except (SetupError, OSError) as error:
                reason = f"the plant server could not start: {error}"
            select.select([], [_STDOUT], [], 5.0)  # this report should not be dropped
            _report(ended=None if reason is None else reason[:_LONGEST_TEXT])
    finally:
        ended_all_agents = fork_server.close()
        if order:
            shutil.rmtree(order["private"], ignore_errors=True)
    if not ended_all_agents:
        time.sleep(1.0)  # for the agents that have been sent a stop
        os.killpg(0, signal.SIGKILL)  # this process leads the run's own group
    os._exit(0)  # tearing down the modules would only keep the user waiting
