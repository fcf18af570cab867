"""The fork server, which starts and ends the agents of a local run.

This process has the solver imported, which saves each agent that work, and it has never seen the
scenario, so there is nothing of it for an agent to inherit. It reads one JSON order a line on
standard input, and answers on standard output. When its input closes, it ends its agents.
"""

import gc
import json
import os
import select
import shutil
import signal
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from agents.control.python import PythonController
from agents.design.overrides import OwnController
from agents.process import AgentError, end_on_signals, serve
from protocol import keys
from protocol.errors import SetupError

_GRACE_SECONDS = 2.0
_SIGNALLED = "ended by a signal: the plant server is gone, or someone has stopped this agent"


def _report(**news: Any) -> None:
    with suppress(BrokenPipeError):  # the plant server is gone, as the end of the input will show
        os.write(1, json.dumps(news).encode() + b"\n")


def _own_controller(given: dict[str, str] | None) -> OwnController | None:
    """Import the user's controller, if there is one, in the directory where the user named it."""
    if given is None:
        return None
    os.chdir(given["directory"])
    try:
        return OwnController(PythonController.imported(given["name"]))
    except ValueError as error:
        raise AgentError(f"{given['name']} {error}") from None


def _be_agent(order: dict[str, Any]) -> NoReturn:
    """Run an agent in this child process, and exit with its status."""
    status = 1
    try:
        nowhere = os.open(os.devnull, os.O_RDWR)
        os.dup2(nowhere, 0)
        os.dup2(nowhere, 1)
        end_on_signals(_SIGNALLED)
        key = keys.load(keys.AgentKey, Path(order["key"])) if order["key"] else None
        out, own = Path(order["out"]), _own_controller(order.get("controller"))
        if serve(order["unit"], order["address"], out, key, order["timeout"], override=own):
            status = 0
    except (AgentError, SetupError) as error:
        if str(error) != _SIGNALLED:
            print(f"agent {order['unit']}: {error}", file=sys.stderr, flush=True)
    except Exception:  # noqa: BLE001 - a forked child must never return into its parent's loop
        traceback.print_exc()
    finally:
        os._exit(status)


class _AgentProcesses:
    """The children of the fork server."""

    def __init__(self) -> None:
        self.children: dict[int, str] = {}  # the unit of each process id
        self.private_folder: str | None = None  # has the socket and the keys; removed at the end
        self.were_stopped = False  # whether the plant server has asked the agents to stop

    def reap(self) -> None:
        """Report each agent that has exited."""
        while self.children:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            _report(exited=self.children.pop(pid), status=os.waitstatus_to_exitcode(status))

    def kill(self, unit: str | None = None) -> None:
        """Kill this unit's agent, or by default all of them, and wait until they are gone."""
        for pid in [pid for pid, owner in self.children.items() if unit in (None, owner)]:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            del self.children[pid]

    def start(self, order: dict[str, Any]) -> None:
        """Fork the agent that the order describes."""
        try:
            pid = os.fork()
        except OSError as error:
            cause = f"the system allows no more processes ({error.strerror}); see `ulimit -u`"
            print(f"agent {order['unit']}: {cause}", file=sys.stderr, flush=True)
            _report(exited=order["unit"], status=1)
            return
        if pid == 0:
            _be_agent(order)
        self.children[pid] = order["unit"]

    def obey(self, order: dict[str, Any]) -> None:
        """Carry out one order of the plant server."""
        match order["do"]:
            case "start" if order["unit"] not in self.children.values():
                self.start(order)
            case "kill":
                self.kill(order["unit"])
                _report(killed=order["unit"])
            case "inherit":
                self.private_folder = order["folder"]
            case "finish":
                self.were_stopped = True

    def run(self) -> None:
        """Obey the orders on standard input until it closes."""
        incomplete = b""
        while True:
            if select.select([0], [], [], 0.1)[0]:
                chunk = os.read(0, 65536)
                if not chunk:
                    return
                *lines, incomplete = (incomplete + chunk).split(b"\n")
                for line in lines:
                    self.reap()
                    self.obey(json.loads(line))
            self.reap()

    def wait(self, seconds: float) -> None:
        """Wait until every agent has exited, but no longer than this."""
        deadline = time.monotonic() + seconds
        while self.children and time.monotonic() < deadline:
            time.sleep(0.005)
            self.reap()

    def close(self) -> None:
        """End the agents: wait for them if they were asked to stop, then SIGTERM, then SIGKILL."""
        if self.were_stopped:
            self.wait(_GRACE_SECONDS + 0.05 * len(self.children))
        for pid in self.children:
            os.kill(pid, signal.SIGTERM)
        self.wait(_GRACE_SECONDS / 2)
        self.kill()
        if self.private_folder is not None:
            shutil.rmtree(self.private_folder, ignore_errors=True)


def main() -> None:
    """Obey orders until standard input closes, and then end every agent."""
    gc.freeze()  # or each agent's collector would touch, and so copy, every inherited page
    gc.enable()
    agents = _AgentProcesses()
    try:
        agents.run()
    finally:
        agents.close()
    os._exit(0)  # tearing down the solver's modules would take longer than all the rest


if __name__ == "__main__":
    main()
