"""A user's results are not lost: to a copy, a closed pipe, a second start, or a replay."""

import copy
import fcntl
import gc
import multiprocessing
import os
import pickle
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import passigrid
from coordinator.recording import heartbeat
from coordinator.recording.recorder import is_running
from passigrid.running.containers import setup
from protocol.durable import Appender
from tests.support.cases import bundled, event, save, table
from tests.support.processes import PASSIGRID, PATIENCE


@pytest.fixture(scope="module")
def design():
    return passigrid.design(bundled("directed-trio", steps=20))


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))]
)
def test_a_copy_outlives_its_original_and_leaves_nothing(design, duplicate):
    run = passigrid.simulate(design)
    expected, twin, folder = table(run), duplicate(run), run.folder
    del run
    gc.collect()
    assert (np.array_equal(table(twin), expected), twin.status) == (True, "completed")
    folders = folder, twin.folder
    del twin
    gc.collect()
    assert not any(map(Path.exists, folders))


HELD = []


def let_go():
    HELD.clear()
    gc.collect()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_run_comes_back_from_a_pool_and_a_fork_does_not_remove_it(design):
    HELD.append(passigrid.simulate(design))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(let_go).result(PATIENCE)
        returned = pool.submit(passigrid.simulate, design).result(PATIENCE)
    assert np.array_equal(table(returned), table(HELD.pop()))


def test_a_run_is_still_there_after_a_change_of_directory(design, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = passigrid.simulate(design, out="run"), passigrid.open_run("run")
    monkeypatch.chdir("run")
    for run in (*runs, pickle.loads(pickle.dumps(runs[1]))):
        assert (run.folder, len(run.states())) == (tmp_path / "run", 20)


def test_the_report_of_a_temporary_run_stays(design):
    path = passigrid.simulate(design).report()
    gc.collect()
    assert "Completed" in path.read_text("utf-8")
    shutil.rmtree(path.parent)


@pytest.mark.slow
@pytest.mark.parametrize("how", [[], ["--in-process"]])
def test_a_run_goes_on_when_nobody_reads_its_output(tmp_path, how):
    network = bundled("directed-trio", steps=20, event=[event(5, "kill", "cart")])
    arguments = [PASSIGRID, "run", save(network, tmp_path), "--out", tmp_path / "run", *how]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as run:
        run.stdout.readline()
        run.stdout.close()
        assert run.wait(PATIENCE) == 0
    assert passigrid.open_run(tmp_path / "run").status == "completed"
    assert (tmp_path / "run/report.html").exists()


def test_a_full_disk_is_an_error_of_simulate(design, monkeypatch):
    def full(*_):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(Appender, "write", full)
    with pytest.raises(passigrid.RunError, match=r"cannot write to .*: No space left"):
        passigrid.simulate(design)


def test_a_replay_ends_where_a_killed_run_ended(design, tmp_path, cli):
    whole = table(passigrid.simulate(design, out="killed"))
    Path("killed/summary.json").unlink()
    os.truncate("killed/trajectory.bin", Path("killed/trajectory.bin").stat().st_size * 3 // 8)
    result = cli("replay", "killed", "--out", "again")
    assert result.code == 1
    assert "after 350 ms: the run that is replayed ended here: the plant server" in result.err
    assert np.array_equal(table(passigrid.open_run("again")), whole[:7])


def test_setup_knows_a_live_run_without_any_lock(design, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    (tmp_path / "docker-compose.yml").touch()
    results = passigrid.simulate(design, out=tmp_path / "runs/compose").folder
    with heartbeat.beating(results):
        assert "under way" in setup.prepare(tmp_path / "runs", tmp_path / "keys", [])
    assert not is_running(results)
    monkeypatch.setattr(heartbeat, "_SILENCE", 0.25)
    (results / heartbeat.PULSE).write_text("left by a plant server that was killed")
    (tmp_path / "keys/plant").mkdir(parents=True)
    assert "earlier results are now in" in setup.prepare(tmp_path / "runs", tmp_path / "keys", [])
    (archive,) = tmp_path.glob("runs/compose-*")
    assert len(passigrid.open_run(archive).states()) == 20
