"""The main job: real processes over ZeroMQ, from the command line."""

import csv
import json
import os
import resource
import signal
import stat
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.io

import passigrid
from tests.support import reference
from tests.support.cases import bundled, edited, save, table
from tests.support.processes import (
    PATIENCE,
    alive,
    background,
    command,
    log,
    pids,
    plant_pid,
    steps_done,
    until,
    until_step,
)


def test_seven_processes_leave_a_whole_folder(demo):
    processes = {
        plant_pid(demo.folder),
        *(log(demo.folder, unit)[0]["pid"] for unit in range(1, 7)),
    }
    assert len(processes) == 7
    assert not any(map(alive, processes))
    summary = json.loads((demo.folder / "summary.json").read_text())
    assert (summary["format"], summary["status"], summary["steps"]) == (1, "completed", 300)
    assert summary["steps_per_second"] > 0
    assert len(summary["events"]) == 11
    assert (demo.folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert "50.0500 V" in demo.out
    assert str(demo.folder) in demo.out


def test_the_wire_changes_no_bit(demo):
    design = passigrid.design(bundled())
    assert np.array_equal(
        table(passigrid.open_run(demo.folder)), table(passigrid.simulate(design, steps=300))
    )
    for name, unit in design.units.items():
        saved = json.loads((demo.folder / "agents" / name / "controller.json").read_text())
        assert all(saved[key] == getattr(unit, key).tolist() for key in ("K", "P", "Gamma", "D"))


def test_the_run_is_the_circuit_under_the_papers_law(demo):
    run = passigrid.open_run(demo.folder)
    assert np.abs(run.states() - reference.integrate(run)).max() < 1e-6
    for i, (dgu, load) in enumerate(
        zip(run.network.to_dict()["dgu"], [7.5, 3, 6.5, 2.5, 4, 7], strict=True), 1
    ):
        wanted = 50 + 0.01 * (i - 1) * (-1) ** i
        K = json.loads((demo.folder / f"agents/{i}/controller.json").read_text())["K"][0]
        law = (wanted + dgu["resistance"] * load) / 100 + (run.states(i) - [wanted, load, 0]) @ K
        np.testing.assert_allclose(run.inputs(i)[10:, 0], law[10:], atol=1e-12)
        assert run.states(i)[-1, 0] == pytest.approx(wanted, abs=1e-9)


def test_export_keeps_every_digit(demo, cli):
    for suffix in ("csv", "npz", "mat"):
        assert cli("export", demo.folder, "--to", f"out.{suffix}").code == 0
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["step", "time", *(f"{name}_{i}" for i in range(1, 7) for name in "VIsd")]
    columns, run = (
        dict(zip(header, np.array(rows, dtype=float).T, strict=True)),
        passigrid.open_run(demo.folder),
    )
    assert np.array_equal(columns["I_4"], run.states(4)[:, 1])
    assert np.array_equal(columns["d_6"], run.inputs(6)[:, 0])
    assert np.array_equal(columns["time"], np.arange(300) * 1e-5)
    for other in (np.load("out.npz"), scipy.io.loadmat("out.mat")):
        assert all(np.array_equal(other[name].ravel(), column) for name, column in columns.items())
    assert cli("export", demo.folder, "--to", "out.xlsx").code == 2


@pytest.mark.slow
def test_two_runs_at_once_do_not_collide(tmp_path):
    """One of them is a generic network, over TCP with CURVE. A user's agents.py is in the way."""
    (tmp_path / "agents.py").write_text("raise SystemExit('the wrong agents')")
    first = ("run", "directed-trio", "--transport", "tcp")
    with background(*first, cwd=tmp_path) as one, background(*first[:2], cwd=tmp_path) as two:
        assert (one.wait(PATIENCE), two.wait(PATIENCE)) == (0, 0)
    expected = table(passigrid.simulate(passigrid.load("directed-trio")))
    runs = [passigrid.open_run(folder) for folder in (tmp_path / "runs").iterdir()]
    assert [np.array_equal(table(run), expected) for run in runs] == [True, True]
    runs[0].export(tmp_path / "out.csv")
    header = "step,time,x1_rotor,x2_rotor,u1_rotor,x1_tank,u1_tank,"
    header += "x1_cart,x2_cart,x3_cart,u1_cart,u2_cart"
    assert (tmp_path / "out.csv").read_text().split("\n")[0] == header


def test_earlier_results_are_never_written_over(demo, cli):
    before = (demo.folder / "trajectory.bin").read_bytes()
    result = cli("run", "--in-process", "--out", demo.folder)
    assert (result.code, "is not empty" in result.err) == (2, True)
    assert (demo.folder / "trajectory.bin").read_bytes() == before


@pytest.mark.slow
def test_an_infeasible_design_stops_before_step_0(tmp_path):
    scenario = save(edited(bundled(), "dgu", 3, eps0=50), tmp_path)
    result = command("run", scenario, "--out", tmp_path / "run")
    summary = passigrid.open_run(tmp_path / "run").summary
    assert (result.returncode, summary["status"], summary["steps"]) == (1, "aborted", 0)
    assert "unit 4: proved infeasible" in result.stderr
    assert "Aborted after 0 s" in (tmp_path / "run/report.html").read_text()
    assert command("audit", tmp_path / "run").returncode == 0


def test_a_bad_scenario_names_file_entry_and_key(tmp_path):
    text = passigrid.networks.loader.locate("six-dgu").read_text()
    (tmp_path / "bad.toml").write_text(text.replace("inductance = 100e-6", "inductance = -1"))
    result = command("run", "bad.toml", cwd=tmp_path)
    assert (
        result.stderr == "error: bad.toml: [[dgu]] 3 (id 3): inductance: must be positive, not -1\n"
    )
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [tmp_path / "bad.toml"])


@pytest.mark.slow
def test_an_agent_inherits_nothing_and_ctrl_c_leaves_nothing(tmp_path):
    marker = "a-secret-of-the-scenario"
    scenario = save(bundled(description=marker, steps=10**8), tmp_path)
    folder, environment = tmp_path / "run", os.environ | {"SCENARIO": marker}
    with background("run", scenario, "--out", folder, "--pace", 200, env=environment) as run:
        until_step(folder, 20)
        family, agent = run.family(), psutil.Process(pids(folder, 3)[0])
        assert "case.json" not in " ".join(agent.cmdline())
        assert "SCENARIO" not in agent.environ()
        assert not [each for each in agent.open_files() if "agents/3" not in each.path]
        assert marker.encode() in memory(plant_pid(folder))
        inherited = memory(agent.pid)
        assert marker.encode() not in inherited
        assert b"case.json" not in inherited
        sockets = {each.laddr for each in psutil.Process(plant_pid(folder)).net_connections("all")}
        (socket,) = (Path(each) for each in sockets if each)
        assert stat.S_IMODE(socket.parent.stat().st_mode) == 0o700
        os.killpg(run.pid, signal.SIGINT)
        errors = run.communicate(timeout=PATIENCE)[1]
    assert (run.returncode, "interrupted" in errors, "Traceback" in errors) == (1, True, False)
    assert (len(family), any(map(alive, family)), socket.parent.exists()) == (8, False, False)
    assert passigrid.open_run(folder).status == "aborted"


def memory(pid):
    """The writable memory of a process that this test has started."""
    parts = []
    with Path(f"/proc/{pid}/mem").open("rb", buffering=0) as file:
        for line in Path(f"/proc/{pid}/maps").read_text().splitlines():
            if line.split()[1].startswith("rw"):
                start, stop = (int(each, 16) for each in line.split()[0].split("-"))
                file.seek(start)
                parts.append(file.read(stop - start))
    return b"".join(parts)


@pytest.mark.slow
@pytest.mark.parametrize("victims", [["plant"], ["launcher"], ["plant", "launcher"]])
def test_nothing_outlives_a_killed_parent(tmp_path, cli, victims):
    folder = tmp_path / "run"
    with background("run", "--steps", 10**8, "--out", folder, "--pace", 500) as run:
        until_step(folder, 30)
        family = run.family()
        (socket,) = {
            each.laddr for each in psutil.Process(plant_pid(folder)).net_connections("unix")
        } - {""}
        os.kill(pids(folder, 2)[0], signal.SIGSTOP)  # a stubborn one
        for victim in victims:
            os.kill(plant_pid(folder) if victim == "plant" else run.pid, signal.SIGKILL)
        until(lambda: not any(map(alive, family)), "the agents' exit")
        if victims == ["plant"]:
            assert "the plant server died" in run.communicate(timeout=PATIENCE)[1]
            assert run.returncode == 1
    assert not Path(socket).parent.exists()
    assert cli("export", folder, "--to", "out.csv").code == 0
    assert len(Path("out.csv").read_text().splitlines()) == steps_done(folder) + 1
    opened = passigrid.open_run(folder)
    assert opened.status == "aborted"
    assert np.array_equal(opened.states()[:30], passigrid.simulate(bundled(), steps=30).states())
    assert cli("audit", folder).code == 0


@pytest.mark.slow
def test_a_full_disk_ends_the_run_with_a_clear_error(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "MPLCONFIGDIR": str(tmp_path)}
    result = command("run", "--out", tmp_path / "run", preexec_fn=small_disk, env=environment)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    assert f"cannot write to {tmp_path / 'run'}: File too large" in result.stderr
    assert len(passigrid.open_run(tmp_path / "run").states()) == 50_000 // (42 * 8)


def test_a_missing_plant_server_is_named(tmp_path):
    address = f"ipc://{tmp_path}/nobody"
    result = command(
        "agent", "--id", 1, "--connect", address, "--out", tmp_path / "a", "--timeout", 0.5
    )
    assert result.returncode == 1
    assert f"the plant server at {address} has been silent for 0.5 s" in result.stderr


def test_missing_agents_are_named(cli):
    assert cli("keys", "six-dgu", "--out", "keys").code == 0
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("keys").iterdir()} == {0o600}
    assert cli("keys", "six-dgu", "--out", "keys").code == 2
    serve = ("coordinator", "six-dgu", "--bind", "tcp://127.0.0.1:*", "--join-deadline", 0.2)
    assert "TCP needs a key file" in cli(*serve).err
    result = cli(*serve, "--key", "keys/plant.key")
    assert result.code == 1
    assert "no agent for unit 1, 2, 3, 4, 5, 6: no hello within 0.2 s" in result.err
