"""The live view: as a command, as a container, and as a process beside a run."""

import gc
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from passigrid.cli import options as o
from passigrid.cli.terminal import say
from passigrid.errors import UsageError
from passigrid.running.processes.children import spawn

if TYPE_CHECKING:
    from passigrid.results.live.server import Watched

PORT = 8765
_LOOPBACK = "127.0.0.1"
_LAST_LOOK = 1.5  # seconds in which an open page can fetch the end of a run

Port = Annotated[
    int | None,
    typer.Option(
        min=0, max=65535, metavar="N", help=f"Of the live view. By default {PORT}, or any free one."
    ),
]


def _listen(port: int | None, host: str = _LOOPBACK) -> socket.socket:
    try:
        return socket.create_server((host, PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0, host)
        cause = os.strerror(error.errno or 0)
        raise UsageError(f"cannot listen on port {port}: {cause}; name another --port") from None


def _address(listener: socket.socket) -> str:
    return f"http://{_LOOPBACK}:{listener.getsockname()[1]}/"


def _serve(folder: Path, listener: socket.socket, greeting: str) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with listener, suppress(KeyboardInterrupt):
        say(greeting)
        from passigrid.results.live.server import Watched, serve

        serve(Watched(folder), listener)


def watch(folder: o.RunFolder, port: Port = None) -> None:
    """Serve a page that follows a run: before it, while it goes on, and after it."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file, not a folder")
    listener = _listen(port)
    greeting = f"Watching {folder} at {_address(listener)} until Ctrl-C."
    if not (folder / "scenario.json").exists():
        greeting += " No run is there yet."
    _serve(folder, listener, greeting)


def container_watch(folder: o.RunFolder) -> None:
    """Docker forwards the host's loopback to the container's own address, not to its loopback."""
    _serve(folder, _listen(PORT, "0.0.0.0"), f"Watching {folder}.")


def _stay() -> None:
    """Only for someone at a terminal: a script, or a job in the background, must not wait."""
    with suppress(KeyboardInterrupt, OSError):
        if os.isatty(1) and os.tcgetpgrp(0) == os.getpgrp():
            say("The live view stays up until you press Enter.")
            sys.stdin.readline()


@contextmanager
def beside(port: int | None) -> Iterator[Callable[[Path], None]]:
    """A view in a process of its own, so that nothing which befalls it reaches the run.

    Call what this yields with the run's folder.
    """
    if sys.platform == "win32":
        raise UsageError("--watch does not work on Windows: use `passigrid watch` beside the run")
    with _listen(port) as listener:
        address, descriptor = _address(listener), listener.fileno()
        child = spawn(__name__, pass_fds=[descriptor], start_new_session=True)
    orders: Any = child.stdin

    def show(folder: Path) -> None:
        with suppress(BrokenPipeError):
            orders.write(json.dumps([descriptor, str(folder.absolute())]).encode() + b"\n")
        say(f"Watch it at {address}")

    with child:
        try:
            yield show
            _stay()
        except typer.Exit:  # a run that ended badly is worth a look too
            _stay()
            raise
        finally:
            orders.close()
            with suppress(subprocess.TimeoutExpired):
                child.wait(2 * _LAST_LOOK)
            child.kill()


def _end_with_parent(watched: "Watched") -> None:
    sys.stdin.read()
    if time.monotonic() - watched.last_asked < _LAST_LOOK:
        time.sleep(_LAST_LOOK)
    os._exit(0)


def main() -> None:
    """The process that `beside` starts. It ends when its input closes."""
    from passigrid.results.live.server import Watched, serve

    gc.enable()
    if order := sys.stdin.readline():
        descriptor, folder = json.loads(order)
        watched = Watched(Path(folder))
        threading.Thread(target=_end_with_parent, args=[watched], daemon=True).start()
        serve(watched, socket.socket(fileno=descriptor))
