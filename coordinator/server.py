"""The plant server as a process: one socket, one run folder, one run."""

import os
import secrets
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from coordinator.lockstep import Conduct, LockStep
from coordinator.plant.world import make_plant
from coordinator.recorder import Entry, Recorder
from coordinator.remote import Deadlines, RemoteFleet, Supervisor
from protocol.transport import Router
from scenarios.schema import Scenario


def serve(
    scenario: Scenario,
    folder: Path,
    router: Router,
    deadlines: Deadlines,
    conduct: Conduct,
    observe: Callable[[Entry], None],
    supervisor: Supervisor | None = None,
) -> dict[str, Any]:
    """Run `scenario` with the agents that reach `router`, and return the summary."""
    plant, run = make_plant(scenario), secrets.token_hex(8)
    with closing(Recorder(folder, observe)) as recorder:
        fleet = RemoteFleet(router, plant, run, recorder.note, deadlines, conduct.halt, supervisor)
        transport = router.address.partition(":")[0]
        return LockStep(plant, fleet, recorder, conduct).run(
            run=run, transport=transport, pid=os.getpid()
        )
