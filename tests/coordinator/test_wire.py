"""Keys and bad messages, on loopback sockets that these tests open themselves."""

import select
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import passigrid
from agents.process import AgentError, serve
from protocol import keys
from protocol.errors import SetupError
from protocol.transport import Router
from tests.support.cases import bundled, entries, event, table
from tests.support.processes import PATIENCE, journal, log, until, until_step
from tests.support.rig import Rig


def packed(**fields):
    return msgpack.packb({"kind": "input", "step": 0, "u": [0.5], **fields})


BAD_INPUTS = {
    "not one msgpack value": [b"\xc1garbage"],
    "incomplete": [packed()[:-3]],
    "over the limit of 4096": [packed(u=[0.5] * 1000)],
    "not one msgpack value: ": [b"\x91" * 4000],
    "2 entries, not 1": [packed(u=[0.5, 0.5])],
    "finite": [packed(u=[float("nan")])],
    "finite number": [packed(u=[float("inf")])],
    "outside [0, 1]": [packed(u=[7.0])],
    "for step 9 came in step 0": [packed(step=9)],
    "knows no such key": [packed(K=[1.0])],
    "may not send stop": [msgpack.packb({"kind": "stop", "status": "aborted"})],
    "msgpack": [packed(), packed()],  # as two parts of one message
}


def test_each_bad_input_costs_only_its_sender(tmp_path):
    data = bundled(steps=50).to_dict()
    rogues = {f"rogue{k}": reason for k, reason in enumerate(BAD_INPUTS)}
    data["dgu"] += [data["dgu"][0] | {"id": name} for name in [*rogues, "twice", "huge"]]
    with Rig(passigrid.build(**data), tmp_path) as rig:
        clients = {name: rig.client(name) for name in [*rogues, "twice", "huge"]}
        rig.agents(but=clients)
        rig.serve()
        for client in clients.values():
            client.join()
        for client in clients.values():
            client.expect("step")
        clients["twice"].socket.send(packed())
        clients["twice"].socket.send(packed())
        assert "may not send input" in clients["twice"].expect("refusal")["reason"]
        with clients["huge"].socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as cuts:
            clients["huge"].socket.send(b"x" * 10**6)
            assert cuts.poll(PATIENCE * 1000)  # the transport hangs up before it has read this one
            clients["huge"].socket.disable_monitor()
        clients["huge"].socket.close()
        for name, reason in rogues.items():
            clients[name].socket.send_multipart(BAD_INPUTS[reason])
            assert reason in clients[name].expect("refusal")["reason"]
        run = rig.finish()
    assert {each["unit"] for each in run.summary["lost"]} == clients.keys()
    assert {each["unit"] for each in entries(run, "bad-message")} == {*rogues, "twice"}
    np.testing.assert_allclose(
        run.states()[:, :18], passigrid.simulate(bundled(steps=50)).states(), atol=1e-11
    )


def test_strangers_impostors_and_a_flood_change_nothing(tmp_path):
    network = bundled(steps=400)
    with Rig(network, tmp_path, pace=10) as rig:
        rig.agents()
        rig.serve()
        until_step(rig.folder, 1)
        stranger = keys.generate(["1"])[1]["1"].model_copy(update={"server": rig.server_key.public})
        outsider = rig.client(1, key=stranger)
        outsider.socket.sndtimeo = 0
        with suppress(zmq.Again):  # libzmq takes no frame once the key has been turned away
            outsider.hello()
        for hello, reason in [
            ({"unit": "2"}, "the key is that of unit 1, not of unit 2"),
            ({"version": 2, "new_field": 0}, "this side speaks version 1"),
            ({"unit": "../x"}, "unit: String should match"),
        ]:
            client = rig.client(1)
            client.hello(**hello)
            assert reason in client.expect("refusal")["reason"]
        guessable = rig.client(1, routing_id=b"1")
        guessable.hello()
        assert "routing id" in guessable.expect("refusal")["reason"]
        until(
            lambda: [e for e in journal(rig.folder, "bad-message") if stranger.public in e["text"]]
        )
        assert not outsider.socket.poll(0)
        flooder = rig.client(4)
        for _ in range(5000):
            flooder.socket.send(packed())
        run = rig.finish()
    assert np.array_equal(table(run), table(passigrid.simulate(network)))
    flood = [each["text"] for each in entries(run, "bad-message") if "agent 4" in each["text"]]
    assert len(flood) == 21
    assert "messages in all" in flood[-1]


class Relay(threading.Thread):
    """Passes one TCP connection on, and keeps all that it sees."""

    def __init__(self, port):
        super().__init__(daemon=True)
        self.listener, self.port, self.seen = socket.create_server(("127.0.0.1", 0)), port, b""
        self.listener.settimeout(PATIENCE)
        self.address = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.start()

    def run(self):
        with (
            self.listener,
            self.listener.accept()[0] as near,
            socket.create_connection(("127.0.0.1", self.port)) as far,
        ):
            while ready := select.select([near, far], [], [], PATIENCE)[0]:
                if not (data := ready[0].recv(65536)):
                    return
                self.seen += data
                (far if ready[0] is near else near).sendall(data)


def test_a_relay_sees_no_plaintext(tmp_path):
    with Rig(bundled(steps=20), tmp_path) as rig:
        relay = Relay(int(rig.address.rpartition(":")[2]))
        rig.agents(but=[3])
        rig.agent(3, address=relay.address)
        rig.serve()
        assert rig.finish().summary["lost"] == []
    relay.join(PATIENCE)
    plain = (rig.folder / "agents/3/capture.bin").read_bytes()
    assert len(relay.seen) > len(plain)
    for word in (b"briefing", b"neighbours", b"\xa4step", b"\xa5input", msgpack.packb(50.0)):
        assert (word in plain, word in relay.seen) == (True, False)


@pytest.mark.parametrize(
    "changes", [{}, {"design": {"certificate": "exact"}, "plant": {"input_delay": 2}}], ids=range(2)
)
def test_the_minimal_agent_stands_in_for_one_of_ours(tmp_path, changes):
    events = [event(10, "load", 3, 30), event(50, "open", between=[3, 5])]
    network = bundled(steps=200, event=events, **changes)
    unit = passigrid.design(network).units["3"]
    script = Path(__file__).parents[2] / "examples/minimal_agent.py"
    assert "passigrid" not in [
        line.split()[1]
        for line in script.read_text().splitlines()
        if line.startswith(("import", "from"))
    ]
    with Rig(network, tmp_path) as rig:
        keys.save(rig.keys["3"], tmp_path / "3.key")
        rig.agents(but=[3])
        rig.serve()
        arguments = [
            rig.address,
            tmp_path / "3.key",
            *map(repr, [*unit.K[0].tolist(), unit.capacity]),
        ]
        subprocess.run([sys.executable, script, *arguments], check=True, timeout=PATIENCE)
        run = rig.finish()
    np.testing.assert_allclose(table(run), table(passigrid.simulate(network)), atol=1e-10)


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"\xc1", "not one msgpack value"),
        (b"\x91" * 10**5, "not one msgpack value"),
        (b"\xda" * (4 * 2**20 + 1), "over the limit"),
        (msgpack.packb({"kind": "welcome", "version": 9, "run": "0" * 16}), "version 1"),
        (msgpack.packb({"kind": "step", "step": 0, "x": [0.0], "v": [0.0]}), "may not send step"),
    ],
    ids=range(5),
)
def test_an_agent_refuses_a_bad_plant_server(tmp_path, frame, reason):
    server_key, agent_keys = keys.generate(["1"])
    with closing(Router("tcp://127.0.0.1:*", server_key)) as router:

        def answer():
            router.send(until(lambda: router.receive(()))[0], frame)

        server = threading.Thread(target=answer)
        server.start()
        with pytest.raises(AgentError, match=f"the plant server broke the protocol: .*{reason}"):
            serve("1", router.address, tmp_path / "agents/1", agent_keys["1"], PATIENCE)
        server.join()
    assert log(tmp_path, 1)[-1]["event"] == "refused"
    assert frame in (tmp_path / "agents/1/capture.bin").read_bytes()


def test_an_agent_does_not_let_a_flood_fill_its_disk(tmp_path):
    server_key, agent_keys = keys.generate(["1"])
    over = threading.Event()
    with closing(Router("tcp://127.0.0.1:*", server_key)) as router:

        def flood():
            peer = until(lambda: router.receive(()))[0]
            for _ in range(10**7):
                time.sleep(0)  # lets the agent, a thread of this process, have its turn
                if over.is_set() or not router.send(peer, msgpack.packb({"kind": "wait"})):
                    return

        server = threading.Thread(target=flood)
        server.start()
        with pytest.raises(AgentError, match="a flood"):
            serve("1", router.address, tmp_path, agent_keys["1"], PATIENCE)
        over.set()
        server.join()
    assert (tmp_path / "capture.bin").stat().st_size < 10**6


def test_an_agent_will_not_add_to_another_runs_results(tmp_path, demo):
    folder = tmp_path / "used"
    folder.mkdir()
    for name in ("log.jsonl", "controller.json"):
        (folder / name).write_bytes((demo.folder / "agents/1" / name).read_bytes())
    with Rig(bundled(), tmp_path) as rig:
        rig.serve()
        with pytest.raises(AgentError, match="holds the results of run"):
            serve("1", rig.address, folder, rig.keys["1"], PATIENCE)


def test_no_socket_opens_without_protection(tmp_path):
    tmp_path.chmod(0o755)
    for address in (
        "tcp://127.0.0.1:*",
        f"ipc://{tmp_path}/plant",
        "ipc://@abstract",
        "127.0.0.1:5555",
    ):
        with pytest.raises(SetupError):
            Router(address, None)
