"""Starts a local run, follows it, and sees that nothing of it is left."""

import json
import select
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from subprocess import PIPE
from typing import TYPE_CHECKING, Any

from passigrid.local.children import Lines, spawn

if TYPE_CHECKING:
    from coordinator.lockstep import Conduct
    from coordinator.remote import Deadlines

MOST_AGENTS = 500
_POLL_SECONDS = 0.1
_SILENCE = 90.0  # the plant server says each second that it lives
_LONGEST_FOLDER = 80  # a socket's path has about a hundred bytes


def _private_folder() -> str:
    parent = tempfile.gettempdir()
    short = len(parent.encode()) < _LONGEST_FOLDER - 20
    return tempfile.mkdtemp(prefix="passigrid-", dir=parent if short else "/tmp")


def launch(
    folder: Path,
    transport: str,
    deadlines: "Deadlines",
    conduct: "Conduct",
    observe: Callable[[dict[str, Any]], None],
) -> str | None:
    """Run the scenario in a claimed folder. Returns why it aborted, or None if it completed."""
    private = _private_folder()
    order = {
        "folder": str(folder.resolve()),
        "private": private,
        "transport": transport,
        "deadlines": asdict(deadlines),
        "pace": conduct.pace,
        "require_all": conduct.require_all,
    }
    # In a session of its own, so that Ctrl-C reaches only the launcher, which ends the run.
    server = spawn("passigrid.local.server", stderr=PIPE, start_new_session=True)
    orders: Any = server.stdin
    news, errors = Lines(server.stdout), Lines(server.stderr)
    ended: list[str | None] = []
    silent, asked = 0.0, False
    try:
        orders.write(json.dumps(order).encode() + b"\n")
        # Every process of the run holds the error pipe, so it closes when the last one is gone.
        while pipes := [pipe for pipe in (news, errors) if not pipe.closed]:
            if conduct.halt.reason and not asked:
                asked = True
                with suppress(BrokenPipeError):
                    orders.write(b"!")
            silent = (
                0.0 if select.select(pipes, [], [], _POLL_SECONDS)[0] else silent + _POLL_SECONDS
            )
            if silent > (10.0 if asked else _SILENCE):
                if server.poll() is not None:
                    break
                ended.append(f"the plant server was silent for {silent:.0f} s, and was ended")
                server.kill()
                silent = 0.0
            for line in errors.take():
                print(line.decode(errors="replace"), file=sys.stderr)
            for item in map(json.loads, news.take()):
                if "progress" in item:
                    conduct.progress(item["progress"])
                elif "entry" in item:
                    observe(item["entry"])
                elif "ended" in item:
                    ended.append(item["ended"])
    finally:
        server.kill()
        with server:
            shutil.rmtree(private, ignore_errors=True)
    return ended[0] if ended else f"the plant server died (exit status {server.returncode})"
