"""The floor: a pair of Unix sockets for each unit, and packed doubles."""

import socket
import struct
import time
from functools import partial

from benchmarks.peers.workload import Workload, processes

STATE, DUTY = struct.Struct("4d"), struct.Struct("d")


def _control(workload: Workload, unit: int, end: socket.socket) -> None:
    law = workload.law(unit)
    end.send(b"ready")
    for _ in range(workload.steps):
        end.send(DUTY.pack(law(*STATE.unpack(end.recv(64)))))


def run(workload: Workload, variant: str) -> float:
    pairs = [socket.socketpair(type=socket.SOCK_SEQPACKET) for _ in range(workload.units)]
    ends = [pair[0] for pair in pairs]
    with processes([partial(_control, workload, i, pair[1]) for i, pair in enumerate(pairs)]):
        for end in ends:
            end.recv(64)
        start = time.perf_counter()
        for _ in range(workload.steps):
            for end, state in zip(ends, workload.measure(), strict=True):
                end.send(STATE.pack(*state))
            workload.advance([DUTY.unpack(end.recv(64))[0] for end in ends])
        return time.perf_counter() - start
