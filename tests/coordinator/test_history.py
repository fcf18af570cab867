"""What was in force at each sample of a run, and how a run's end is recorded."""

import json

import numpy as np
import pytest

import passigrid
from coordinator.closed_loop import ClosedLoop
from coordinator.communication.control_link import ControlLink
from coordinator.plant.base import Mode
from coordinator.plant.factory import make_plant
from passigrid.results.performance.judgement import history_of
from passigrid.results.record import Record
from scenarios.moments import elapsed
from tests.support.cases import bundled, event
from tests.support.processes import journal
from tests.support.releases import KEPT_RUNS


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Unit c joins at 20, b is lost from 50 to 60, and a and c design again at 100."""
    network = passigrid.load(KEPT_RUNS / "redesigns/scenario.json")
    return Record(passigrid.simulate(network, out=tmp_path_factory.mktemp("run") / "run").folder)


def test_presence_modes_and_loads_change_in_the_sample_of_their_event(record):
    history = record.history
    assert history.presence(19) == {"a": "present", "b": "present", "c": "absent"}
    assert history.presence(50) == {"a": "present", "b": "lost", "c": "joined"}
    assert history.presence()["b"] == "rejoined"
    controlled = [history.plant_at(step).modes[1] is Mode.CONTROLLED for step in (49, 50, 59, 60)]
    assert controlled == [True, False, False, True]
    for step in (1, 2):
        assert history.plant_at(step).loads().current[0] == record.read(0, 3)["load"][step, 0]
    assert history.agent_starts() == [(20, "c"), (60, "b")]


def test_the_segments_end_at_the_disturbances(record):
    starts, stops, _ = zip(*record.history.segments(), strict=True)
    assert starts == (0, 2, 20, 50, 60, 100, 110, 130)
    assert stops == (*starts[1:], record.steps)


def test_each_controller_and_verdict_is_in_force_from_its_first_sample(record):
    history = history_of(record)
    first_samples = [[step for step, _ in history.installed[i]] for i in range(3)]
    assert first_samples == [[0, 100], [0, 60], [20, 100]]
    assert history.controllers(19).keys() == {0, 1}
    assert history.redesigns() == [100]
    assert [history.verdicts(step)["a"]["new_gain"] for step in (99, 100)] == [False, True]
    folder = record.agent_folder(0)
    earlier = json.loads((folder / "earlier-gains.jsonl").read_text())
    latest = json.loads((folder / "controller.json").read_text())["K"]
    assert [history.controllers(step)[0].K.tolist() for step in (99, 100)] == [earlier, latest]


def test_a_refused_change_installs_nothing_and_enacts_no_verdict():
    history = Record(KEPT_RUNS / "first-release").history
    assert [entry["step"] for entry in history.entries if entry["kind"] == "refused"] == [70]
    assert history.verdicts(70) == history.verdicts(69)
    assert [step for step, _, _ in history.installations()] == [0, 0, 10, 10, 40]


def test_the_header_has_the_version(record):
    assert record.header["version"] == passigrid.__version__


def test_a_collapse_is_recorded_as_data(tmp_path):
    network = bundled(steps=5000, event=[event(5, "load-resistance", 3, 1e-4)])
    summary = passigrid.simulate(network, out=tmp_path / "run").summary
    failure = summary["failure"]
    assert (failure["kind"], failure["step"]) == ("collapsed", summary["steps"])
    assert failure["node"] in network.ids
    assert summary["reason"] == f"at {elapsed(failure['step'] * 1e-5)}, {failure['text']}"
    findings = [(each["verdict"], each["step"], each["text"]) for each in summary["findings"]]
    assert ("collapsed", failure["step"], failure["text"]) in findings
    (entry,) = journal(tmp_path / "run", "failure")
    assert entry["failure"] == {"kind": "collapsed", "node": failure["node"]}


def test_the_closed_loop_repeats_a_run_with_no_recorder():
    network = bundled("directed-trio", steps=30, event=[], plant={"input_delay": 1})
    run = passigrid.simulate(network)
    commands = Record(run.folder).read(0, 30)["command"]
    plant = make_plant(network._scenario)
    rows = []

    def controllers(step, x, v, command):
        command[:] = commands[step]

    def observe(v):
        rows.append(np.concatenate([plant.z[: plant.layout.states], plant.u]))

    loop = ClosedLoop(plant, ControlLink(plant), controllers, observe)
    for step in range(30):
        loop.sample(step)
    assert np.array_equal(rows, np.hstack([run.states(), run.inputs()]))
