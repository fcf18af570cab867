"""Any Python object as a unit's controller. It is uncertified, and nothing stands in for it."""

import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import passigrid
from agents.control.python import PythonController
from coordinator.lockstep import RunOptions
from protocol import keys
from tests.support.cases import bundled, entries, event, save, table
from tests.support.pi_cases import BOOST, BUCK, T, chain
from tests.support.processes import PATIENCE, background, command, log
from tests.support.rig import Rig

EXAMPLES = Path(__file__).parents[3] / "examples"
PREDICTIVE = f"{EXAMPLES / 'predictive.py'}:Predictive"


class Holding:
    """Keeps the input that it finds, and notes what it is given."""

    def start(self, sample, duty):
        self.duty, self.samples = duty, []

    def step(self, sample):
        self.samples.append(sample)
        return self.duty


class Failing(Holding):
    def __init__(self, fault=lambda: 1 / 0):
        self.fault = fault

    def step(self, sample):
        return self.fault() if sample.step == 20 else self.duty + 1e-4 * sample.step


def simulate(network, controller, unit=0, **options):
    return passigrid.simulate(
        network, controllers={unit: controller}, allow_uncertified=True, **options
    )


def test_the_example_regulates_and_its_replay_plays_its_inputs(cli, tmp_path):
    network = passigrid.load("ferguson48")
    example = PythonController.imported(PREDICTIVE).instance
    assert passigrid.simulate(network, controllers={1: example}).status == "aborted"
    run = simulate(network, example, unit=1, steps=1200, out=tmp_path / "run")
    assert (run.status, run.verdict) == ("completed", "uncertified")
    assert run.voltage(1).min() < 47.8
    assert run.voltage(1)[-1] == pytest.approx(47.9, abs=0.01)
    assert run.summary["spectral_radius"] is None

    result = cli("replay", run.folder, "--out", "again")
    assert "bit for bit" in result.out
    assert "unit 1 played its recorded inputs" in result.err
    assert passigrid.open_run("again").verdict == "uncertified"


@pytest.mark.parametrize(
    "dgu", [BUCK | {"current_limit": None}, BUCK | {"current_limit": None, "resistance": 0}, BOOST]
)
def test_a_sample_has_the_real_signals(dgu):
    events = [event(5, "load", 0, 3), event(12, "reference", 0, 47)]
    spy = Holding()
    run = simulate(chain(dgu, events=events, steps=20), spy)
    _, time, V, current, reference, *_ = zip(*spy.samples, strict=True)
    assert time == pytest.approx(T * np.arange(20))
    assert list(V) == run.voltage(0).tolist()
    assert current == pytest.approx(run.current(0), abs=1e-9)
    assert reference == pytest.approx([48] * 12 + [47] * 8, abs=1e-9)
    assert spy.samples[0].current_limit[1] == (dgu["current_limit"] or math.inf)


def test_a_subsystem_takes_one_too():
    network = bundled("directed-trio", steps=10)
    unit, spy = network.ids[0], Holding()
    run = simulate(network, spy, unit)
    assert np.array_equal([sample.x for sample in spy.samples], run.states(unit))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: math.nan, "step returned nan"),
        (lambda: None, "step returned None"),
        (sys.exit, "SystemExit"),
    ],
)
def test_a_fault_in_it_is_a_lost_agent_with_the_traceback_in_its_log(fault, cause):
    run = simulate(chain(BUCK, BUCK, steps=30), Failing(fault))
    (lost,) = entries(run, "lost")
    assert (run.status, lost["step"], lost["unit"]) == ("completed", 20, "0")
    assert cause in lost["text"]
    (error,) = [record for record in log(run.folder, 0) if record["event"] == "error"]
    assert error["traceback"].startswith("Traceback")


def test_a_replay_with_no_agents_folders_plays_their_commands_and_messages(cli, tmp_path):
    network = chain(BUCK, BUCK, steps=80, channel=[{"between": [0, 1]}])
    run = passigrid.simulate(network, out=tmp_path / "run")
    shutil.rmtree(run.folder / "agents/0")
    result = cli("replay", run.folder, "--out", "again")
    assert ("bit for bit" in result.out, "unit 0 played its" in result.err) == (True, True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("math", "module:Class"), ("nowhere:X", "No module named"), ("math:pi", "no method `start`")],
)
def test_a_name_that_gives_no_controller_is_a_usage_error(name, cause, cli):
    result = cli("agent", "--id", 1, "--out", "agent", "--controller", name)
    assert (result.code, cause in result.err) == (2, True)


def test_files_of_one_name_give_each_its_own_controller(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for folder in "ab":
        (tmp_path / folder).mkdir()
        file = tmp_path / folder / "math.py"
        file.write_text(f"class Mine:\n    start = step = print\n    folder = {folder!r}\n")
        assert PythonController.imported(f"{file}:Mine").instance.folder == folder


@pytest.mark.slow
def test_as_a_process_it_gives_the_same_bits_and_its_audit_is_inconclusive(tmp_path, cli):
    options = "--steps", 200, "--controller", "1=predictive:Predictive", "--allow-uncertified"
    shutil.copy(EXAMPLES / "predictive.py", tmp_path)
    result = command("run", "ferguson48", *options, "--out", "run", cwd=tmp_path)
    assert (result.returncode, "NOT CERTIFIED: unit 1" in result.stdout) == (0, True)
    example = PythonController.imported(PREDICTIVE).instance
    here = simulate(passigrid.load("ferguson48"), example, unit=1, steps=200)
    assert np.array_equal(table(passigrid.open_run(tmp_path / "run")), table(here))
    audit = cli("audit", tmp_path / "run")
    assert (audit.code, "inconclusive" in audit.out.lower()) == (1, True)


@pytest.mark.slow
def test_an_agent_whose_controller_fails_exits_and_is_lost_as_in_process(tmp_path):
    network = chain(BUCK, BUCK, steps=30)
    address, folder = f"ipc://{tmp_path}/plant", tmp_path / "run"

    def agent(unit, *options):
        out = folder / f"agents/{unit}"
        root = EXAMPLES.parent
        return background(
            "agent", "--id", unit, "--connect", address, "--out", out, *options, cwd=root
        )

    with agent(0, "--controller", f"{__name__}:Failing") as failing, agent(1):
        options = "--bind", address, "--out", folder, "--allow-uncertified"
        assert command("coordinator", save(network, tmp_path), *options).returncode == 0
        _, errors = failing.communicate(timeout=PATIENCE)
    assert (failing.returncode, "ZeroDivisionError" in errors) == (1, True)
    assert "in step" in log(folder, 0)[-1]["traceback"]
    assert np.array_equal(table(passigrid.open_run(folder)), table(simulate(network, Failing)))


@pytest.mark.slow
def test_a_foreign_agent_may_answer_that_it_is_uncertified(tmp_path, cli):
    network = bundled(steps=60)
    gain = (0.9 * passigrid.design(network).units[3].K[0]).tolist()
    with Rig(network, tmp_path) as rig:
        rig.run_options = RunOptions(allow_uncertified=True)
        keys.save(rig.keys["3"], tmp_path / "3.key")
        rig.agents(but=[3])
        rig.serve()
        arguments = [rig.address, tmp_path / "3.key", *map(repr, gain), "uncertified"]
        script = EXAMPLES / "minimal_agent.py"
        subprocess.run([sys.executable, script, *arguments], check=True, timeout=PATIENCE)
        run = rig.finish()
    assert run.verdict == "uncertified"
    assert "bit for bit" in cli("replay", run.folder, "--out", "again").out
    assert passigrid.open_run("again").verdict == "uncertified"
