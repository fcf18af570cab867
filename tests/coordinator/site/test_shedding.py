"""Loads that are shed under a voltage, and that wait until the grid can carry them."""

import numpy as np
import pytest

import passigrid
from coordinator.plant.factory import make_plant
from passigrid.results.record import Record
from scenarios.builder import build
from tests.coordinator.site.solar_site import site
from tests.passigrid.running.test_fast import both
from tests.support.cases import event

LOAD_KINDS = "load-shed", "load-waits", "load-restored"


def switchings(run):
    entries = Record(run.folder).entries
    return [(entry["kind"], entry["unit"]) for entry in entries if entry["kind"] in LOAD_KINDS]


def steps_of(run, kind):
    return [entry["step"] for entry in Record(run.folder).entries if entry["kind"] == kind]


def night(events, steps, **changes):
    """The rectifier carries the bus's 1 kW, but not its own load too. That is shed first."""
    rectifier = {"load_current": 15, "shed_below": 48} | changes.pop("rectifier", {})
    data = site(events, steps, {"shed_below": 44}, rectifier=rectifier, **changes)
    data["dgu"][0]["available_power"] = 0
    return passigrid.build(**data)


EMPTY_AND_BACK = [event(20, "limit", "battery", [-60, 0]), event(900, "limit", "battery", 60)]


@pytest.mark.slow
def test_the_less_important_load_is_shed_and_returns_once():
    run = passigrid.simulate(night(EMPTY_AND_BACK, 1700))
    assert switchings(run) == [("load-shed", "rectifier"), ("load-restored", "rectifier")]
    (shed,), (restored,) = steps_of(run, "load-shed"), steps_of(run, "load-restored")
    V = run.voltage("rectifier")
    assert V[shed] < 48 <= V[:shed].min()
    assert V[899] > 50 and restored == 1000  # the voltage alone would have let it back long before
    assert run.states()[-1, 1::3] == pytest.approx(run.states()[0, 1::3], abs=0.05)


@pytest.mark.slow
def test_the_more_important_load_takes_its_place_back():
    events = [
        event(20, "limit", "battery", [-60, 0]),
        event(20, "load-power", "load", 3000),
        event(700, "load-power", "load", 1000),
    ]
    run = passigrid.simulate(night(events, 1600))
    assert switchings(run)[2:] == [
        ("load-restored", "rectifier"),
        ("load-restored", "load"),
        ("load-shed", "rectifier"),
    ]


@pytest.mark.slow
def test_a_fast_run_sheds_in_the_same_samples():
    assert both(night(EMPTY_AND_BACK, 1700))["steps"] > 1000


@pytest.mark.slow
def test_a_run_may_start_with_a_load_off():
    network = night([], 20, battery={"current_limit": [-60, 0]})
    run = passigrid.simulate(network)
    assert switchings(run) == [("load-waits", "rectifier")]
    assert np.ptp(run.states()[:, 1::3], axis=0).max() < 1e-6


def test_a_load_that_is_shed_again_on_each_return_waits_twice_as_long_each_time():
    """The power flow says that the load can be carried, but its bus dips whenever it is on."""
    plant = make_plant(build(site(bus={"shed_below": 50}) | {"ramp_steps": 10}, "test"))
    bus, returns = plant.circuit.buses, []
    for step in range(700):
        plant.z[bus] = 49.0 if plant.load_fraction[3] > 0.5 else 53.0
        returns += [step for kind, _ in plant.tick() if kind == "load-restored"]
    assert returns == [10, 40, 90, 180, 350, 680]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["bus", "unit"])
def test_after_a_black_start_a_load_waits_for_enough_converters(place):
    """Three converters of 20 A come back together to 2 kW, which needs all of them."""
    shared = {"source_voltage": 100, "reference": 48, "resistance": 0.03, "capacitance": 2.2e-3}
    shared |= {"droop": 0.1, "current_limit": 20}
    units = [shared | {"id": f"u{k}", "inductance": L} for k, L in enumerate([28e-5, 38e-5, 36e-5])]
    bus = {"id": "b", "capacitance": 1e-3}
    loaded = bus if place == "bus" else units[0]
    loaded["load_power"] = 2000
    ids = [unit["id"] for unit in units]
    network = passigrid.build(
        format=2,
        sample_time=5e-5,
        steps=2600,
        plant={"input_delay": 1},
        dgu=[*units, units[1] | {"id": "elsewhere"}],
        bus=[bus],
        line=[{"between": [id, "b"], "resistance": 0.05, "inductance": 5e-6} for id in ids],
        event=[
            event(step, kind, id) for step, kind in [(9, "kill"), (99, "restart")] for id in ids
        ],
    )
    run = passigrid.simulate(network)
    assert switchings(run) == [("load-waits", loaded["id"]), ("load-restored", loaded["id"])]
    assert steps_of(run, "load-restored")[0] > max(steps_of(run, "attached"))
    assert run.voltage("b")[-1] == pytest.approx(run.voltage("b")[0], abs=0.01)
    assert run.summary["verdict"] == ("stable" if place == "bus" else "limited")


@pytest.mark.slow
def test_a_site_that_is_dead_at_night_starts_at_dawn():
    dawn = [event(400, "available-power", "solar", 1800) | {"ramp": 0.01}]
    empty = {"current_limit": [-60, 0]}
    data = site(dawn, 2200, {"shed_below": 46}, solar={"available_power": 0}, battery=empty)
    data["dgu"].pop()
    data["line"].pop()
    run = passigrid.simulate(passigrid.build(**data))
    assert not run.voltage("load")[:400].any()
    assert switchings(run) == [("load-waits", "load"), ("load-restored", "load")]
    assert 53.5 < run.voltage("load")[-1] < 57
    assert run.summary["verdict"] == "limited"
