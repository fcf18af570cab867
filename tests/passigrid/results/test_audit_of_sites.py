"""The audit follows measured sources, limits that move, given controllers and set-points."""

import shutil

import pytest

import passigrid
from passigrid.results.audit.inspection import inspect
from passigrid.results.record import Record
from tests.passigrid.results.test_audit import breaches, first, forge, frames
from tests.support.cases import event
from tests.support.rig import Rig

HARDWARE = {"resistance": 0.03, "inductance": 5e-4, "capacitance": 3e-3, "source_voltage": 100}
HARDWARE |= {"reference": 48, "droop": 0.1, "load_current": 3}
PI = {"kind": "pi", "voltage": [3.7, 900], "current": [0.031, 20]}
OSCILLATOR = {"A": [[0, 1], [-2, -1]], "B": [0, 1], "F": [0, 1], "C": [1, 1]}


def site():
    solar = {"current_limit": [0, 20], "available_power": 400, "load_power": -30}
    battery = {"capacity": "50 Ah", "voltage": [[0, 90], [1, 104]]}
    return passigrid.build(
        format=2,
        sample_rate="20 kHz",
        steps=80,
        plant={"input_delay": 1},
        design={"line_time_constant": "0.5 ms"},
        defaults={"dgu": HARDWARE, "line": {"resistance": 0.1, "inductance": 1e-5}},
        dgu=[
            {"id": "solar", **solar, "load_resistance": 60},
            {"id": "pi", "controller": PI, "current_limit": 25, "measures_source": True},
            {"id": "store", "battery": battery, "shed_below": 47.9},
        ],
        line=[{"between": ["solar", "pi"]}, {"between": ["pi", "store"]}],
        channel=[{"between": ["pi", "store"]}],
        event=[
            event(0, "available-power", "solar", 390),
            event(10, "available-power", "solar", 50) | {"ramp": "1 ms"},
            event(15, "source", "pi", 93) | {"ramp": "0.5 ms"},
            event(20, "kill", "solar"),
            event(25, "restart", "solar"),
            event(40, "limit", "pi", [-2, 30]),
        ],
    )


def served(network, folder):
    with Rig(network, folder) as rig:
        rig.agents()
        rig.serve()
        run = rig.finish()
    assert run.status == "completed"
    assert [loss["unit"] for loss in run.summary["lost"]] in (["solar"], ["b"])
    return rig.folder


@pytest.fixture(scope="module")
def site_run(tmp_path_factory):
    return served(site(), tmp_path_factory.mktemp("site"))


def test_an_honest_site_passes_and_only_the_pi_hears_of_its_gains(site_run):
    audit = inspect(Record(site_run))
    assert (breaches(site_run), audit.status) == ({}, "passed")
    assert [agent.unit for agent in audit.agents if "PI's gains" in str(agent.learned)] == ["pi"]
    told = {unit: "[3.7, 900.0]" in str(frames(site_run, unit)) for unit in site().ids}
    assert told == {"solar": False, "pi": True, "store": False}


def theirs(folder, unit):
    return first(frames(folder, unit), "briefing")


LEAKS = {
    "the controller in its briefing": lambda r, f: first(r, "briefing").update(
        controller=theirs(f, "pi")["controller"]
    ),
    "set-point in its briefing": lambda r, f: first(r, "briefing")["target"].update(
        source_voltage=97.0
    ),
    "load bounds in its briefing": lambda r, f: first(r, "briefing")["exact"].update(
        power_conductance=0.123
    ),
    "limits or options": lambda r, f: first(r, "briefing")["limits"]["current"].update(limit=25.0),
    "set-point of step 12": lambda r, f: first(r, "setpoint", 12)["target"].update(
        current_range=[-2.0, 30.0]
    ),
    "set-point for step 13 is missing": lambda r, f: r.remove(
        next(each for each in r if each[1] is first(r, "setpoint", 13))
    ),
}


@pytest.mark.parametrize("breach", LEAKS)
def test_a_planted_leak_in_a_new_key_fails(site_run, tmp_path, breach):
    folder = shutil.copytree(site_run, tmp_path / "run")
    forge(folder, "solar", lambda records: LEAKS[breach](records, folder))
    by_unit = breaches(folder)
    assert by_unit.keys() == {"solar"}
    assert breach in by_unit["solar"]


@pytest.mark.slow
def test_subsystems_with_set_points_pass_with_their_disclosure(tmp_path):
    network = passigrid.build(
        format=2,
        domain="continuous",
        sample_time=0.05,
        steps=60,
        defaults={"subsystem": OSCILLATOR | {"input_limits": [-1, 2]}},
        subsystem=[{"id": name} for name in "abc"],
        link=[{"from": one, "to": other, "weight": 0.5} for one, other in ("ab", "bc")],
        event=[
            event(0, "reference", "a", 0.2),
            event(5, "reference", "b", 0.5) | {"ramp": 0.4},
            event(20, "disturbance", "c", 0.3) | {"measured": True},
            event(25, "disturbance", "a", -0.1),
            event(30, "kill", "b"),
            event(40, "restart", "b"),
        ],
    )
    folder = served(network, tmp_path)
    audit = inspect(Record(folder))
    assert (breaches(folder), audit.status) == ({}, "passed")
    assert [agent.references_of for agent in audit.agents] == [set(), {"a"}, {"b"}]


class Idle:
    def start(self, sample, duty):
        self.duty = duty

    def step(self, sample):
        return self.duty


def test_python_code_makes_the_audit_inconclusive():
    network = site().vary({"steps": 3, "event": [], "channel": []})
    run = passigrid.simulate(network, controllers={"store": Idle()}, allow_uncertified=True)
    audit = inspect(Record(run.folder))
    assert [agent.status for agent in audit.agents] == ["clean", "clean", "inconclusive"]
    assert "Python code that was not saved" in audit.agents[2].unchecked[0]
