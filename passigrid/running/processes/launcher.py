"""Starts a local run, follows it, and sees that nothing of it is left."""

import json
import os
import select
import shutil
import signal
import socket
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from subprocess import PIPE
from typing import TYPE_CHECKING, Any

from passigrid.errors import UsageError
from passigrid.running.processes.children import Lines, spawn

if TYPE_CHECKING:
    from coordinator.lockstep import RunOptions
    from coordinator.serving.remote_fleet import Deadlines

MOST_AGENTS = 500
_POLL_SECONDS = 0.1
# The plant server reports each second that it is alive. After this many seconds it is killed.
_SILENCE = 90.0
_SILENCE_AFTER_HALT = 10.0
_LONGEST_FOLDER = 60  # a socket's whole path has about a hundred bytes


def _private_folder() -> str:
    parent = tempfile.gettempdir()
    short = len(parent.encode()) < _LONGEST_FOLDER
    return tempfile.mkdtemp(prefix="passigrid-", dir=parent if short else "/tmp")


class Launcher:
    """The parent of a run's plant server.

    That starts at once, so that its imports overlap those of the caller. It then gets one order,
    and sends reports. Each is a line of JSON, which server.py reads or writes.
    """

    def __init__(self, transport: str) -> None:
        if not hasattr(os, "fork"):
            raise UsageError(
                "a run with agent processes needs fork, which this system lacks: add --in-process"
                " for the same trajectory, or use `passigrid compose` for one container an agent"
            )
        if transport == "ipc" and not hasattr(socket, "AF_UNIX"):
            raise UsageError("this system has no Unix sockets: add --transport tcp")
        self._transport = transport
        # In a session of its own, so that Ctrl-C reaches only the launcher, which ends the run.
        self._server = spawn(
            "passigrid.running.processes.server", stderr=PIPE, start_new_session=True
        )
        self._reports = Lines(self._server.stdout)
        self._errors = Lines(self._server.stderr)
        self._private: str | None = None  # the folder for the socket and the keys

    def _send(self, data: bytes) -> None:
        orders: Any = self._server.stdin
        with suppress(BrokenPipeError):
            orders.write(data)

    def start(
        self,
        folder: Path,
        deadlines: "Deadlines",
        run_options: "RunOptions",
        controllers: Mapping[str, str] | None = None,
    ) -> None:
        """Run the scenario in a claimed folder. `controllers` names some units' Python classes."""
        self._private = _private_folder()
        order = {
            "folder": str(folder.resolve()),
            "private": self._private,
            "transport": self._transport,
            "deadlines": asdict(deadlines),
            "pace": run_options.pace,
            "require_all": run_options.require_all,
            "allow_uncertified": run_options.allow_uncertified,
            "controllers": {
                unit: {"name": name, "directory": str(Path.cwd())}
                for unit, name in (controllers or {}).items()
            },
        }
        self._send(json.dumps(order).encode() + b"\n")

    def follow(
        self,
        run_options: "RunOptions",
        observe: Callable[[dict[str, Any]], None],
        complain: Callable[[str], None],
    ) -> str | None:
        """Wait for the run to end. Return why it aborted, or None if it completed.

        `observe` gets the journal's entries, and `complain` the processes' lines of error output.
        """
        endings: list[str | None] = []
        silent = 0.0
        halting = False
        # Every process of the run holds the error pipe, so it closes when the last one is gone.
        while pipes := [pipe for pipe in (self._reports, self._errors) if not pipe.closed]:
            if run_options.halt.reason and not halting:
                halting = True
                self._send(b"!")
            readable, _, _ = select.select(pipes, [], [], _POLL_SECONDS)
            silent = 0.0 if readable else silent + _POLL_SECONDS
            if silent > (_SILENCE_AFTER_HALT if halting else _SILENCE):
                if self._server.poll() is not None:
                    break
                endings.append(f"the plant server was silent for {silent:.0f} s, and was ended")
                self._server.kill()
                silent = 0.0
            for line in self._errors.take():
                complain(line.decode(errors="replace"))
            for report in map(json.loads, self._reports.take()):
                if "progress" in report:
                    run_options.progress(report["progress"])
                elif "entry" in report:
                    observe(report["entry"])
                elif "ended" in report:
                    endings.append(report["ended"])
        return endings[0] if endings else f"the plant server died (status {self._server.wait(10)})"

    def close(self) -> None:
        """Kill whatever is left of the run. All of it is in the plant server's process group."""
        if not self._errors.closed:
            with suppress(ProcessLookupError):
                os.killpg(self._server.pid, signal.SIGKILL)
        with self._server:
            if self._private is not None:
                shutil.rmtree(self._private, ignore_errors=True)
