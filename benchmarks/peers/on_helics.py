"""HELICS: a broker, and a value federate for the plant and for each controller.

The payloads are bytes. The controllers run half a period after the plant, and nobody can be
interrupted, so a step needs no iteration. A variant is a core type, with "+global" for the
broker's --globaltime.
"""

import os
import time
from functools import partial
from typing import Any

from benchmarks.peers.on_pyzmq import free_port
from benchmarks.peers.on_sockets import DUTY, STATE
from benchmarks.peers.workload import Workload, processes


def _broker(core: str, options: str) -> None:
    import helics as h

    broker = h.helicsCreateBroker(core, "", options)
    h.helicsBrokerWaitForDisconnect(broker, 600_000)


def _federate(name: str, core: str, options: str, offset: float) -> Any:
    import helics as h

    time.sleep(1.5)  # the ipc core fails, rather than waits, if the broker is not up yet
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, core)
    h.helicsFederateInfoSetCoreInitString(info, f"--federates=1 --timeout=120s {options}")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1.0)
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_OFFSET, offset)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    h.helicsFederateInfoSetIntegerProperty(info, h.HELICS_PROPERTY_INT_LOG_LEVEL, 0)
    return h.helicsCreateValueFederate(name, info)


def _control(workload: Workload, unit: int, core: str, options: str) -> None:
    import helics as h

    law, federate = workload.law(unit), _federate(f"unit{unit}", core, options, 0.5)
    duty = h.helicsFederateRegisterGlobalTypePublication(federate, f"u{unit}", "raw", "")
    state = h.helicsFederateRegisterSubscription(federate, f"x{unit}", "")
    h.helicsFederateEnterExecutingMode(federate)
    for step in range(1, workload.steps + 1):
        h.helicsFederateRequestTime(federate, step + 0.5)
        answer = law(*STATE.unpack(h.helicsInputGetBytes(state)))
        h.helicsPublicationPublishBytes(duty, DUTY.pack(answer))
    h.helicsFederateDisconnect(federate)


def run(workload: Workload, variant: str) -> float:
    import helics as h

    core, _, mode = variant.partition("+")
    name, port, units = f"bench{os.getpid()}", free_port(), range(workload.units)
    serve, join = f"--port={port}", f"--broker_address=127.0.0.1 --brokerport={port}"
    if core == "ipc":
        serve, join = f"--local_interface={name}", f"--broker_address={name}"
    serve += f" --federates={workload.units + 1}" + " --globaltime" * bool(mode)
    jobs = [
        partial(_broker, core, serve),
        *(partial(_control, workload, i, core, join) for i in units),
    ]
    with processes(jobs):
        federate = _federate("plant", core, join, 0.0)
        register = h.helicsFederateRegisterGlobalTypePublication
        states = [register(federate, f"x{unit}", "raw", "") for unit in units]
        duties = [h.helicsFederateRegisterSubscription(federate, f"u{unit}", "") for unit in units]
        h.helicsFederateEnterExecutingMode(federate)
        h.helicsFederateRequestTime(federate, 1)
        start = time.perf_counter()
        for step in range(1, workload.steps + 1):
            for publication, state in zip(states, workload.measure(), strict=True):
                h.helicsPublicationPublishBytes(publication, STATE.pack(*state))
            h.helicsFederateRequestTime(federate, step + 1)
            workload.advance([DUTY.unpack(h.helicsInputGetBytes(each))[0] for each in duties])
        seconds = time.perf_counter() - start
        h.helicsFederateDisconnect(federate)
    return seconds
