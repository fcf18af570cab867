"""Plain pyzmq and msgpack, with no validation, no record and no deadline. Variants: ipc, tcp."""

import socket
import tempfile
import time
from functools import partial

import msgpack
import zmq

from benchmarks.peers.workload import Workload, processes


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _control(workload: Workload, unit: int, address: str) -> None:
    law = workload.law(unit)
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.routing_id = b"%d" % unit
        dealer.connect(address)
        dealer.send(b"")
        for _ in range(workload.steps):
            step = msgpack.unpackb(dealer.recv())
            dealer.send(msgpack.packb({"step": step["step"], "u": law(*step["x"])}))


def run(workload: Workload, variant: str) -> float:
    names, duties = [b"%d" % unit for unit in range(workload.units)], [0.0] * workload.units
    with tempfile.TemporaryDirectory() as folder:
        address = f"ipc://{folder}/plant" if variant == "ipc" else f"tcp://127.0.0.1:{free_port()}"
        jobs = [partial(_control, workload, unit, address) for unit in range(workload.units)]
        with processes(jobs), zmq.Context() as context, context.socket(zmq.ROUTER) as router:
            router.bind(address)
            for _ in names:
                router.recv_multipart()
            start = time.perf_counter()
            for step in range(workload.steps):
                for name, state in zip(names, workload.measure(), strict=True):
                    router.send_multipart([name, msgpack.packb({"step": step, "x": state})])
                for _ in names:
                    name, frame = router.recv_multipart()
                    duties[int(name)] = msgpack.unpackb(frame)["u"]
                workload.advance(duties)
            return time.perf_counter() - start
