"""The first release's agents, against today's plant server."""

import io
import os
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgpack
import numpy as np
import pytest

import passigrid
from protocol import capture, keys
from tests.support.cases import table
from tests.support.processes import PATIENCE
from tests.support.rig import Rig

FIRST_RELEASE = "ee8d1ab"
ROOT = Path(__file__).parents[1]
KEPT = ROOT / "tests/data/format-1"


@pytest.fixture
def release(tmp_path):
    try:
        command = ["git", "archive", FIRST_RELEASE]
        packed = subprocess.run(
            command, cwd=ROOT, capture_output=True, check=True, timeout=PATIENCE
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the history is not at hand; the recorded frames stand in for it")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(tmp_path / "release", filter="data")
    return tmp_path / "release"


def test_its_agents_run_as_ours_do(release, tmp_path, cli):
    network = passigrid.load(KEPT / "scenario.toml")
    with Rig(network, tmp_path) as rig, ThreadPoolExecutor(2) as pool:

        def agent(unit):
            keys.save(rig.keys[unit], tmp_path / f"{unit}.key")
            command = [sys.executable, "-m", "passigrid", "agent", "--id", unit]
            command += ["--connect", rig.address, "--key", tmp_path / f"{unit}.key"]
            command += ["--out", rig.folder / "agents" / unit]
            environment = os.environ | {"PYTHONPATH": str(release)}
            return subprocess.run(
                command, cwd=release, env=environment, timeout=PATIENCE
            ).returncode

        rig.serve()
        assert list(pool.map(agent, network.ids)) == [0, 0]
        run = rig.finish()
    assert b'"python"' not in (run.folder / "agents/a/log.jsonl").read_bytes()  # so it was theirs
    np.testing.assert_allclose(table(run), table(passigrid.simulate(network)), rtol=0, atol=1e-12)
    assert cli("audit", run.folder).code == 0


def test_its_run_with_constant_power_replays_to_the_bit(release, tmp_path, cli):
    command = [sys.executable, "-m", "passigrid", "run", "meshed-48v-zip", "--in-process"]
    command += ["--steps", "300", "--out", tmp_path / "theirs"]
    environment = os.environ | {"PYTHONPATH": str(release)}
    subprocess.run(command, cwd=release, env=environment, timeout=PATIENCE, check=True)
    assert cli("replay", "theirs", "--out", "ours").code == 0
    theirs, ours = (table(passigrid.open_run(each)) for each in ("theirs", "ours"))
    assert np.array_equal(ours, theirs)
    today = table(passigrid.simulate(passigrid.load("meshed-48v-zip"), steps=300))
    assert 0 < np.abs(today - theirs).max() < 1e-5


def assert_alike(found, recorded):
    """The same keys, since those agents refuse any other, and the same values but for rounding."""
    if isinstance(recorded, dict):
        assert list(found) == list(recorded)
        for key in recorded.keys() - {"run"}:
            assert_alike(found[key], recorded[key])
    elif isinstance(recorded, list):
        for pair in zip(found, recorded, strict=True):
            assert_alike(*pair)
    else:
        assert found == (pytest.approx(recorded, abs=1e-7) if type(recorded) is float else recorded)


def test_its_recorded_frames_get_the_recorded_answers(tmp_path):
    with (
        Rig(passigrid.load(KEPT / "scenario.toml"), tmp_path) as rig,
        ThreadPoolExecutor(2) as pool,
    ):

        def play(unit):
            client = None
            for way, frame in capture.read(KEPT / f"run/agents/{unit}/capture.bin"):
                recorded = msgpack.unpackb(frame)
                if recorded["kind"] == "hello":
                    if client is not None:
                        client.expect("dismissal")  # where the recorded process was killed
                    client = rig.client(unit)
                if way == capture.SENT:
                    client.socket.send(frame)
                elif recorded["kind"] != "wait":
                    while (found := msgpack.unpackb(client.socket.recv()))["kind"] == "wait":
                        pass
                    assert_alike(found, recorded)

        rig.serve()
        list(pool.map(play, "ab"))
        assert rig.finish().summary["steps"] == 40
