"""The agents' own ZMTP, against libzmq and against peers that are not."""

import socket
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from protocol.errors import PeerError
from protocol.revisions import ROUTING_PREFIX
from protocol.transport import Router, connect
from tests.support.processes import until

GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x01NULL").ljust(64, b"\0")
READY = b"\x04\x06\x05READY"


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # short, and private
        yield Path(folder, "plant")


def test_it_dials_until_libzmq_answers_and_carries_every_size(path):
    with closing(connect(f"ipc://{path}", None, 0.02)) as dealer:
        for _ in range(2):  # the second plant server is found as the first was
            assert dealer.receive() is None
            dealer.send(b"first")
            with closing(Router(f"ipc://{path}", None)) as router:
                peer, _, frame = until(lambda: dealer.receive() or router.receive(()))
                assert (len(peer.removeprefix(ROUTING_PREFIX)), frame) == (32, b"first")
                frames = [bytes([size % 251]) * size for size in (1, 255, 256, 4096, 10**6)]
                for frame in frames:
                    router.send(peer, frame)
                assert [until(dealer.receive) for _ in frames] == frames
                for frame in frames[:4]:
                    dealer.send(frame)
                    assert until(lambda: router.receive(()))[2] == frame
                router.send(peer, b"last words")
            dealer.send(b"too late")
            assert until(dealer.receive) == b"last words"


@pytest.mark.parametrize(
    ("stream", "outcome"),
    [
        (GREETING + READY + b"\x02" + (2).to_bytes(8) + b"hi", b"hi"),
        (b"HTTP/1.1 400".ljust(64), "does not speak ZMTP 3"),
        (GREETING.replace(b"NULL\0", b"CURVE"), "without a key"),
        (GREETING + b"\x00\x02hi", "handshake is wrong"),
        (GREETING + READY + READY, "handshake is wrong"),
        (GREETING + READY + b"\x02" + (2**40).to_bytes(8), "over the limit"),
    ],
    ids=range(6),
)
def test_a_stream_that_comes_byte_by_byte(path, stream, outcome):
    with (
        socket.create_server(str(path), family=socket.AF_UNIX) as listener,
        closing(connect(f"ipc://{path}", None, 0.001)) as dealer,
    ):
        listener.settimeout(60)
        until(lambda: dealer.receive() or dealer._socket)
        with listener.accept()[0] as peer:
            found = None
            try:
                for byte in stream:
                    peer.sendall(bytes([byte]))
                    found = found or dealer.receive()
                assert (found or until(dealer.receive)) == outcome
            except PeerError as error:
                assert outcome in str(error)
