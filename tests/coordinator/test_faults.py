"""Lost agents: real processes, real signals."""

import json
import os
import signal

import numpy as np
import pytest

import passigrid
from tests.support import reference
from tests.support.cases import bundled, edited, entries, event, save, table
from tests.support.processes import (
    alive,
    command,
    journal,
    log,
    pids,
    steps_done,
    until,
    until_step,
)
from tests.support.rig import Rig

REFERENCES = [50, 50.01, 49.98, 50.03, 49.96, 50.05]


def assert_regulated(run, step, but=()):
    errors = np.abs(run.states()[step, 0::3] - REFERENCES)
    assert np.delete(errors, [unit - 1 for unit in but]).max() < 1e-3


def assert_is_the_circuit(run):
    assert (
        np.abs(reference.without_integrators(run.states()) - reference.switched(run)).max() < 1e-7
    )


@pytest.mark.parametrize("policy", ["isolate", "hold", "trip"])
@pytest.mark.slow
def test_each_agent_is_killed_in_turn_and_then_several(tmp_path, policy):
    events = bundled().to_dict()["event"]
    for unit in range(1, 7):
        at = 800 * unit - 700
        events += [
            event(at, "kill", unit),
            event(at + 5, "load", unit, 4.5),
            event(at + 350, "restart", unit),
        ]
    events += [event(4900, "kill", unit) for unit in (1, 3, 4)]
    network = bundled(event=events, on_loss=policy, steps=5400)
    result = command("run", save(network, tmp_path), "--out", tmp_path / "run", "--deadline", 60)
    assert result.returncode == 0, result.stderr
    run = passigrid.open_run(tmp_path / "run")
    for unit in range(1, 7):
        at = 800 * unit - 700
        assert_regulated(run, at + 349, but=[unit])
        assert_regulated(run, at + 799)
        held = run.inputs(unit)[at - 1, 0] if policy == "hold" else 0
        assert (run.inputs(unit)[at : at + 350] == held).all()
        assert f"{at / 100:g} ms: agent {unit} is lost" in result.stdout
        rejoined = f"{(at + 350) / 100:g} ms: agent {unit} rejoined with its saved controller"
        assert rejoined in result.stdout
    assert_regulated(run, -1, but=[1, 3, 4])
    assert_is_the_circuit(run)
    assert np.array_equal(table(run), table(passigrid.simulate(network)))
    assert len(set(pids(run.folder))) == 12
    assert not any(map(alive, pids(run.folder)))
    assert (
        run.summary["covered_throughout"] == run.summary["covered_at_end"] == (policy == "isolate")
    )
    assert ("no longer covers" in result.stdout) == (policy != "isolate")
    assert "The audit passed" in (run.folder / "report.html").read_text()


def test_a_unit_returns_without_a_jolt():
    run = passigrid.simulate(passigrid.load("six-dgu-faults"))
    for back, connected in zip(entries(run, "rejoined"), entries(run, "attached"), strict=True):
        samples = slice(back["step"], connected["step"] + 300)
        x, u = run.states()[samples], run.inputs()[samples]
        assert np.abs(np.diff(x[:, 0::3], axis=0)).max() < 0.01
        assert np.abs(np.diff(u, axis=0)).max() < 0.01
        assert np.abs(reference.signal(run, "v")[connected["step"], int(back["unit"]) - 1]) < 0.01
    assert run.summary["common_lyapunov_function"]


@pytest.mark.parametrize("victims", [(3, 5, 6), (2, 1, 4, 3, 5)])
def test_tripped_buses_never_go_below_zero(victims):
    run = passigrid.simulate(bundled(on_loss="trip", event=[event(5, "kill", u) for u in victims]))
    assert run.status == "completed"
    assert entries(run, "load-shed")
    assert run.states()[:, 0::3].min() > 0
    assert_is_the_circuit(run)


def test_a_tripped_island_does_not_make_the_grid_unstable(cli, tmp_path):
    """Its dead capacitors keep their charge, which is an eigenvalue of one."""
    cut = [event(5, "open", between=[2, 4])]
    faulty = bundled(on_loss="trip", event=[*cut, event(9, "kill", 4)], steps=300)
    assert cli("run", save(faulty, tmp_path), "--in-process", "--out", "run").code == 0
    isolated = passigrid.simulate(bundled(event=[*cut, event(9, "kill", 4)], steps=20))
    assert passigrid.open_run("run").summary["spectral_radius"] == pytest.approx(
        isolated.summary["spectral_radius"]
    )


def test_a_run_that_lost_every_agent_is_aborted(cli, tmp_path):
    network = bundled(event=[event(10 * unit, "kill", unit) for unit in range(1, 7)])
    result = cli("run", save(network, tmp_path), "--in-process")
    assert (result.code, "no unit has an agent left at 600 µs" in result.err) == (1, True)


@pytest.mark.slow
def test_signals_in_mid_run_and_their_replay(tmp_path, cli):
    with Rig(bundled(steps=3000), tmp_path, pace=20, step=3) as rig:
        agents = rig.agents()
        rig.serve()
        until_step(rig.folder, 12)
        os.kill(agents["2"].pid, signal.SIGKILL)
        os.kill(agents["5"].pid, signal.SIGSTOP)
        until(lambda: journal(rig.folder, "lost", 2) and journal(rig.folder, "lost", 5))
        until_step(rig.folder, steps_done(rig.folder) + 3)
        os.kill(agents["5"].pid, signal.SIGCONT)
        rig.agent(2)
        until(lambda: len(journal(rig.folder, "rejoined")) == 2)
        run = rig.finish()
    lost = {entry["unit"]: entry["text"] for entry in entries(run, "lost")}
    assert lost.keys() == {"2", "5"}
    assert "connection closed" in lost["2"]
    assert "no input within 3 s" in lost["5"]
    assert "incarnation that has ended" in entries(run, "bad-message")[0]["text"]  # the stale input
    assert [process.exitcode for process in rig.processes] == [0, -9, 0, 0, 0, 0, 0]
    assert_regulated(run, -1)
    assert_is_the_circuit(run)
    assert cli("audit", run.folder).code == 0
    assert cli("replay", run.folder, "--out", "again").code == 0
    assert np.array_equal(table(passigrid.open_run("again")), table(run))


@pytest.mark.slow
def test_a_replay_finds_a_gain_that_the_plant_server_never_knew_of(tmp_path, cli):
    """Agent 4 designs for its line, too late, and comes back with that gain once it is open."""
    network = bundled(steps=600, event=[event(1, "open", between=[2, 4])])
    with Rig(network, tmp_path, pace=20, design=4) as rig:
        rig.agents(but=[4])
        late = rig.agent(4, signal_while_solving=signal.SIGSTOP)
        rig.serve()
        until_step(rig.folder, 3)
        os.kill(late.pid, signal.SIGCONT)
        until(lambda: journal(rig.folder, "rejoined", 4))
        run = rig.finish()
    assert "its saved controller" in journal(run.folder, "rejoined", 4)[0]["text"]
    assert cli("replay", run.folder, "--out", "again").code == 0
    assert np.array_equal(table(passigrid.open_run("again")), table(run))
    # As an earlier release may have recorded it: the same gain, its capacity a little off.
    recorded = journal(run.folder, "rejoined", 4)[0]["verdicts"]["4"]["capacity"]
    path = run.folder / "events.jsonl"
    assert repr(recorded) in path.read_text()
    path.write_text(path.read_text().replace(repr(recorded), repr(recorded * (1 + 1e-6))))
    assert cli("replay", run.folder, "--out", "later").code == 0
    assert np.array_equal(table(passigrid.open_run("later")), table(run))


@pytest.mark.slow
def test_a_slow_agent_is_not_lost(tmp_path):
    with Rig(bundled(steps=100), tmp_path, pace=4) as rig:
        agent = rig.agents()["4"]
        rig.serve()
        until_step(rig.folder, 5)
        os.kill(agent.pid, signal.SIGSTOP)
        until(lambda: (rig.folder / "agents/1/capture.bin").read_bytes().count(b"hello") > 1)
        os.kill(agent.pid, signal.SIGCONT)
        run = rig.finish()
    assert np.array_equal(table(run), table(passigrid.simulate(bundled(steps=100))))


@pytest.mark.slow
def test_agents_lost_before_hello_and_while_solving(tmp_path, cli):
    with Rig(bundled(steps=600), tmp_path, join=4, design=4) as rig:
        rig.agents(but=[1, 3, 6])
        rig.agent(3, signal_while_solving=signal.SIGKILL)
        frozen = rig.agent(6, signal_while_solving=signal.SIGSTOP)
        until(lambda: all(log(rig.folder, unit)[1:] for unit in range(2, 7)))
        rig.serve()
        until(lambda: (rig.folder / "summary.json").exists())
        os.kill(frozen.pid, signal.SIGKILL)
        run = rig.finish()
    lost = {entry["unit"]: entry["text"] for entry in entries(run, "lost") if entry["step"] == 0}
    assert "no hello within 4 s" in lost["1"]
    assert "connection closed" in lost["3"]
    assert "no verdict within 4 s: it is still solving" in lost["6"]
    assert run.status == "completed"
    assert_regulated(run, -1, but=[1, 3, 6])
    assert cli("audit", run.folder).code == 0


def test_require_all_turns_a_missing_agent_into_an_error(tmp_path):
    with Rig(bundled("directed-trio"), tmp_path, require_all=True, join=3) as rig:
        rig.agents(but=["tank"])
        until(lambda: log(rig.folder, "rotor")[1:] and log(rig.folder, "cart")[1:])
        rig.serve()
        run = rig.finish()
    assert run.summary["reason"] == "no agent for unit tank: no hello within 3 s"
    assert [process.exitcode for process in rig.processes] == [1, 1]


@pytest.mark.slow
def test_a_second_agent_under_a_live_id_is_refused(tmp_path):
    with Rig(bundled(steps=3000), tmp_path, pace=20) as rig:
        rig.agents()
        rig.serve()
        until_step(rig.folder, 2)
        twins = rig.agent(3, folder=tmp_path / "agents/3"), rig.agent(3)
        until(lambda: [twin.exitcode for twin in twins] == [3, 3])
        run = rig.finish()
    assert "unit 3 already has a live agent" in log(tmp_path, 3)[-1]["text"]
    assert (run.summary["lost"], len(pids(run.folder, 3))) == ([], 1)


@pytest.mark.slow
def test_a_saved_controller_that_fails_the_check_is_not_reused(tmp_path):
    with Rig(bundled(steps=3000), tmp_path, pace=20) as rig:
        agent = rig.agents()["1"]
        rig.serve()
        until_step(rig.folder, 2)
        os.kill(agent.pid, signal.SIGKILL)
        agent.join()
        path = rig.folder / "agents/1/controller.json"
        good = json.loads(path.read_text())
        path.write_text(json.dumps(good | {"K": [[0.3, 0.1, 0.07]]}))
        rig.agent(1)
        until(lambda: journal(rig.folder, "rejoined"))
        run = rig.finish()
    assert "a new controller" in entries(run, "rejoined")[0]["text"]
    assert json.loads(path.read_text())["K"] == good["K"]
    assert not run.summary["common_lyapunov_function"]


def test_without_a_launcher_the_script_has_the_same_effect(tmp_path):
    network = bundled(
        steps=500, event=[event(5, "kill", 3), event(6, "restart", 3), event(400, "kill", 1)]
    )
    with Rig(network, tmp_path) as rig:
        rig.agents()
        rig.serve()
        run = rig.finish()
    assert np.array_equal(table(run), table(passigrid.simulate(network)))
    assert [process.exitcode for process in rig.processes] == [0] * 6


@pytest.mark.parametrize("policy", ["isolate", "hold", "trip"])
def test_the_policies_on_a_directed_network(policy):
    events = [event(20, "kill", "cart"), event(60, "restart", "cart")]
    run = passigrid.simulate(
        bundled("directed-trio", on_loss=policy, event=events, ramp_steps=30, steps=600)
    )
    (lost,) = entries(run, "lost")
    assert not lost["covered"]
    assert ("unit rotor has lost incoming links" in lost["text"]) == (policy == "isolate")
    assert (np.ptp(run.states("cart")[20:60], axis=0) == 0).all() == (policy == "isolate")
    assert (run.inputs("cart")[20:60] == (run.inputs("cart")[19] if policy == "hold" else 0)).all()
    assert run.summary["covered_at_end"]
    assert np.abs(run.states()[-1]).max() < 1e-5


def test_losing_a_sink_of_a_directed_network_voids_nothing():
    network = edited(
        bundled("directed-trio", event=[event(20, "kill", "cart")]), "link", 2, closed=False
    )
    assert passigrid.simulate(network).summary["covered_throughout"]
