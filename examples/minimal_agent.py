"""An agent for one DGU that uses only pyzmq and msgpack, written from docs/protocol.md.

    python minimal_agent.py tcp://127.0.0.1:5555 agent-1.key K1 K2 K3 [K4 ...] uncertified

It solves and checks nothing, so it answers `uncertified`, which the plant server takes only with
--allow-uncertified. If `passigrid design` has certified this very gain for its unit, write the
capacity that it gave in place of the last word. The plant server cannot check a verdict, and takes
the agent's word. Under `exact`, the gain has one more entry for each step of delay. This agent
keeps no current limit.

It states no revision of the protocol, so it is taken only for a converter of the first releases.
"""

import json
import secrets
import sys
from pathlib import Path

import msgpack
import zmq

address, key = sys.argv[1], json.loads(Path(sys.argv[2]).read_text())
gain = [float(entry) for entry in sys.argv[3:-1]]
capacity = None if sys.argv[-1] == "uncertified" else float(sys.argv[-1])

socket = zmq.Context().socket(zmq.DEALER)
socket.routing_id = secrets.token_hex(16).encode()
socket.curve_serverkey = key["server"].encode()
socket.curve_publickey = key["public"].encode()
socket.curve_secretkey = key["secret"].encode()
socket.rcvtimeo, socket.linger = 60_000, 0
socket.connect(address)


def send(kind, **fields):
    socket.send(msgpack.packb({"kind": kind, **fields}))


def law(target, x):
    """Return feedforward + K z, where z is the error of the state and of the delay states."""
    equilibrium = target["reference"] + target["feedforward"] * len(delay_states)
    z = (value - wanted for value, wanted in zip(x + delay_states, equilibrium, strict=True))
    return target["feedforward"][0] + sum(k * e for k, e in zip(gain, z, strict=True))


send("hello", version=1, unit=key["unit"], incarnation=secrets.token_hex(8))
target = limits = None
bias = 0.0
delay_states = []  # the commands that have not yet taken effect, oldest first
while True:
    message = msgpack.unpackb(socket.recv())
    kind = message["kind"]
    target = message.get("target", target)
    if kind == "step":
        unsaturated = law(target, message["x"]) + bias
        duty = min(max(unsaturated, limits["low"]), limits["high"]) if limits else unsaturated
        bias += duty - unsaturated  # anti-windup
        delay_states = [*delay_states, duty][1:]
        send("input", step=message["step"], u=[duty])
    elif kind == "start":
        delay_states = message["u"] * (len(gain) - 3)
        bias = message["u"][0] - law(target, message["x"])  # take over without a bump
    elif kind in ("briefing", "proposal"):
        limits = message.get("limits", limits)
        if capacity is None:
            send("verdict", status="uncertified", reused=kind == "proposal")
        elif sum(neighbour["l_ij"] for neighbour in message["neighbours"]) < capacity:
            send("verdict", status="certified", capacity=capacity, reused=kind == "proposal")
        else:
            send("verdict", status="infeasible", cause="solver")
    elif kind in ("stop", "dismissal", "refusal"):
        sys.exit(0 if message.get("status") == "completed" else message.get("reason", "aborted"))
