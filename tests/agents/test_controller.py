"""The interface of a controller, tried with a kind that has states of its own."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import agents.process
import passigrid
from agents.certificate.outcome import Outcome
from agents.control.kinds import KINDS, ControllerKind, make_law
from agents.control.saved import read_controller
from agents.design.synthesis import synthesise
from agents.folder import controller_history
from coordinator.lockstep import RunOptions
from passigrid.networks import scenario_of
from passigrid.running.in_process import AgentSetup, run_in_process
from passigrid.running.new_folder import claim
from protocol.messages import Verdict
from tests.agents.cascaded_pi import CascadedPi, CascadedPiLaw
from tests.passigrid.results.test_audit import breaches, first, forge
from tests.support.cases import briefing, entries, event, table
from tests.support.processes import PATIENCE, log
from tests.support.rig import Rig

PI = CascadedPi(kp_v=2.0, ki_v=0.03, kp_i=0.02, ki_i=6e-4, delay=1)


@pytest.fixture(autouse=True)
def one_line_in_the_table(monkeypatch):
    monkeypatch.setitem(KINDS, CascadedPi.kind, ControllerKind(CascadedPi, CascadedPiLaw))


def chain(*events, units=2, steps=300):
    """Unit 0 is to have the PI, and the others state feedback."""
    dgu = {"resistance": 0.03, "inductance": 3.3e-4, "capacitance": 2.2e-3, "source_voltage": 100}
    return passigrid.build(
        format=2,
        sample_time=5e-5,
        steps=steps,
        on_loss="hold",
        plant={"input_delay": 1},
        dgu=[{"id": i, **dgu, "reference": 48, "load_current": 2} for i in range(units)],
        line=[{"between": [i, i + 1], "resistance": 0.5} for i in range(units - 1)],
        event=[event(10, "load", 0, 6) | {"measured": False}, *events],
    )


def design(briefing, *_):
    if briefing.unit == "0":
        return Outcome(Verdict(status="uncertified"), PI)
    return synthesise(briefing)


@pytest.fixture
def simulate(monkeypatch, tmp_path_factory):
    monkeypatch.setattr("passigrid.running.local_fleet.design_one", design)

    def run(network, fast=False):
        scenario = scenario_of(network)
        folder = claim(scenario, tmp_path_factory.mktemp("pi") / "run")
        options = RunOptions(allow_uncertified=True)
        run_in_process(scenario, folder, AgentSetup(lambda _: {}), options, fast=fast)
        return passigrid.open_run(folder)

    return run


def test_its_linear_model_is_its_law():
    given = briefing(chain())
    law, (A, B, C, D) = make_law(given, PI, None), PI.linear_model()
    law.start(given.target.reference, None, given.target)
    states = np.zeros(2)
    for z in np.random.default_rng(0).standard_normal((20, 4)):
        u = law.step((given.target.reference + z[:3]).tolist(), [0.0])
        assert u == pytest.approx(given.target.feedforward + C @ states + D @ z, abs=1e-12)
        states = A @ states + B @ z


@pytest.mark.parametrize("units", [2, 5], ids=["one by one", "beside a batch"])
def test_it_runs_in_process_and_returns_with_no_bump(simulate, units):
    run = simulate(chain(event(40, "kill", 0), event(44, "restart", 0), units=units, steps=1500))
    assert run.status == "completed"
    assert run.voltage(0).min() < 47.5
    assert run.states()[-1, 0::3] == pytest.approx(48, abs=1e-3)
    assert run.states(0)[-1, 1] == pytest.approx(6, abs=1e-2)
    held, taken_over = run.inputs(0)[44:46, 0]  # the new agent's first command acts in step 45
    assert taken_over == pytest.approx(held, abs=1e-12)

    folder = run.folder / "agents/0"
    assert read_controller(folder / "controller.json").controller == PI
    assert controller_history(folder) == [(0, PI), (44, PI)]
    records = {record["event"]: record for record in log(run.folder, 0)}
    assert records["summary"]["current_reference"] == pytest.approx(4, abs=1e-2)  # x leaves out 2 A
    assert records["design"]["text"].startswith("my margins: phase")


def test_a_release_that_lacks_the_kind_says_so(simulate, monkeypatch):
    folder = simulate(chain(steps=20)).folder
    monkeypatch.delitem(KINDS, CascadedPi.kind)
    with pytest.raises(ValueError, match="no controller of the kind 'test-pi'"):
        read_controller(folder / "agents/0/controller.json")


def test_a_fast_run_goes_the_plain_way_and_says_why(simulate):
    pytest.importorskip("numba")
    fast = simulate(chain(), fast=True)
    (entry,) = entries(fast, "compiled")
    assert (entry["steps"], entry["causes"]) == (
        0,
        ["a unit's controller is neither state feedback nor a PI"],
    )
    assert np.array_equal(table(fast), table(simulate(chain())))


def test_on_the_wire_it_gives_the_same_bits_and_is_audited(simulate, monkeypatch, tmp_path):
    monkeypatch.setattr(agents.process, "synthesise", design)
    network = chain(event(100, "reference", 0, 47))
    with Rig(network, tmp_path) as rig, ThreadPoolExecutor(2) as threads:
        rig.run_options = RunOptions(allow_uncertified=True)
        rig.serve()
        served = [
            threads.submit(
                agents.process.serve,
                unit,
                rig.address,
                rig.folder / "agents" / unit,
                rig.keys[unit],
            )
            for unit in network.ids
        ]
        assert all(agent.result(PATIENCE) for agent in served)
        run = rig.finish()
    assert np.array_equal(table(run), table(simulate(network)))
    assert breaches(run.folder) == {}

    retuned = shutil.copytree(run.folder, tmp_path / "retuned")
    path = retuned / "agents/0/controllers.jsonl"
    entry = json.loads(path.read_text())
    entry["controller"]["ki_v"] *= 1.01
    path.write_text(json.dumps(entry))
    assert "is not what its controller gives" in breaches(retuned)["0"]

    def nudge(records):
        first(records, "input", 200)["u"][0] += 1e-9

    forge(run.folder, "0", nudge)
    assert "step 200 is not what its controller gives" in breaches(run.folder)["0"]
