"""A current limit of zero blocks its direction, and a run may start with converters at limits."""

import numpy as np
import pytest

import passigrid
from coordinator.plant.base import Mode
from coordinator.plant.factory import make_plant
from scenarios.builder import build
from tests.coordinator.site.solar_site import LINE, LOAD, R, site
from tests.support.cases import event


def panel_and_supply(events, steps, panel, supply):
    shared = {"resistance": 0.02, "inductance": 68e-6, "capacitance": 1e-3, "droop": 0.1}
    return passigrid.build(
        format=2,
        sample_rate="40 kHz",
        steps=steps,
        plant={"input_delay": 1},
        dgu=[
            shared | {"id": "panel", "source_voltage": 38, "current_limit": [0, 15]} | panel,
            shared | {"id": "supply", "source_voltage": 48, "current_limit": 15} | supply,
        ],
        line=[{"between": ["panel", "supply"], "resistance": 0.04}],
        event=events,
    )


@pytest.mark.slow
def test_a_panel_under_the_bus_takes_no_current():
    events = [event(20, "load-resistance", "supply", "open")]
    supply = {"reference": 27, "load_resistance": 3}
    run = passigrid.simulate(panel_and_supply(events, 400, {"reference": 26}, supply))
    current = run.current("panel")
    assert current.min() == current[0] == current[-1] == 0
    assert current.max() < 0.05
    assert run.voltage("panel")[[0, -1]] == pytest.approx([27 * 3 / 3.1, 27], abs=1e-3)


@pytest.mark.slow
def test_a_dark_panel_blocks_and_comes_back_within_its_limit():
    events = [event(20, "source", "panel", 18) | {"ramp": 5e-3}, event(900, "source", "panel", 38)]
    panel, supply = {"reference": 27, "source_range": [30, 44]}, {"reference": 26.5}
    network = panel_and_supply(events, 1800, panel, supply | {"load_resistance": 5})
    run = passigrid.simulate(network)
    current = run.current("panel")
    assert current.min() == current[899] == 0
    assert run.voltage("supply")[899] == pytest.approx(26.5 * 5 / 5.1, abs=1e-3)
    assert run.summary["lowest_voltage"]["voltage"] > 25.5
    assert current[-1] == pytest.approx(current[0], abs=0.01)


def plant_of(data):
    return make_plant(build(data, "test"))


def held(plant, samples):
    """Advance a plant with its duty cycles as they are, and return its currents."""
    rows = []
    for step in range(samples):
        for change in (each for each in plant.timeline.changes if each.step == step):
            plant.follow(change)
        plant.tick()
        plant.measure()
        plant.advance()
        rows.append(plant.I.copy())
    return np.array(rows)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"converter": "boost", "source_voltage": 37},
        {"converter": "buck-boost", "source_voltage": 50, "esr": 0.02, "extra_delay": 1e-5},
    ],
    ids=["buck", "boost", "buck-boost"],
)
def test_a_tracker_starts_at_rest_at_its_available_power(keys):
    plant = plant_of(site(solar=keys))
    unit, start = plant.circuit.converter(0), plant.I.copy()
    assert unit.p(plant.u[0]) * unit.source_voltage * plant.I[0] == pytest.approx(600)
    assert start[2] == 0
    assert np.abs(held(plant, 50) - start).max() < 1e-6


def test_a_converter_may_start_at_its_current_limit():
    plant = plant_of(site(solar={"current_limit": 5, "available_power": None}))
    V, bus = plant.V[0], plant.z[plant.circuit.buses][0]
    assert (plant.I[0], (V - bus) / LINE) == pytest.approx((5, 5))
    assert plant.u[0] == pytest.approx((V + 5 * R) / 90)


@pytest.mark.parametrize(
    ("charge", "power", "feeding"), [(0.1, 600, [1, 0, 1]), (0.9, 1800, [1, 0, 0])]
)
def test_a_battery_at_an_end_of_its_window_is_blocked(charge, power, feeding):
    battery = {"capacity": "200 Ah", "charge": charge, "keep": [0.1, 0.9]}
    battery["voltage"] = [[0, 22], [1, 28]]
    plant = plant_of(site(solar={"available_power": power}, battery={"battery": battery}))
    assert np.sign(plant.I).tolist() == feeding
    assert plant.circuit.source[1] == pytest.approx(22 + 6 * charge)
    assert abs(plant.V @ plant.I - LOAD) < 0.01 * LOAD
    assert plant.target(1).current_range == ([-60, 0] if charge == 0.1 else [0, 60])


@pytest.mark.parametrize("mode", [Mode.HOLD, Mode.TRIP])
def test_a_blocked_boost_passes_nothing_even_from_a_source_above_the_bus(mode):
    events = [event(0, "limit", "battery", [-60, 0]), event(1, "source", "battery", 70)]
    plant = plant_of(site(events))
    plant.set_mode(1, mode)
    assert plant.I[1] > 10
    assert not held(plant, 20)[:, 1].any()


def test_limits_and_power_ramp_in_the_targets():
    events = [
        event(0, "limit", "battery", [-20, 40]) | {"ramp": 2e-4},
        event(0, "available-power", "solar", 1000) | {"ramp": 2e-4},
        event(0, "source", "solar", 80),
    ]
    plant = plant_of(site(events))
    held(plant, 3)
    assert plant.target(1).current_range == [-40, 50]
    assert (plant.target(0).available_power, plant.target(0).source_voltage) == (800, 80)
    assert plant.retargeted == {0: False, 1: True}
    assert plant.target(1).source_voltage is None


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (site(bus={"load_power": 9000}, battery={"current_limit": [-9, 0]}), "cannot carry"),
        (site(bus={"load_power": -900}, battery={"current_limit": [0, 9]}), "cannot take up"),
        (
            site(
                solar={"available_power": 0},
                battery={"current_limit": [-9, 0]},
                rectifier={"current_limit": [-9, 0]},
            ),
            "is blocked towards it",
        ),
        (site(bus={"shed_below": 57}), "shed_below: must be under the highest reference"),
        (
            site(battery={"battery": {"capacity": 1, "voltage": [[0, 22], [1, 60]]}}),
            "battery: voltage: the 60 V source cannot reach",
        ),
    ],
)
def test_a_site_that_cannot_start_is_refused_with_the_cause(data, cause):
    with pytest.raises(passigrid.ScenarioError, match=cause):
        passigrid.build(**data)


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["solar", "battery", "rectifier"])
def test_a_unit_that_is_blocked_either_way_can_return(unit):
    """The solar converter has no power to charge its capacitor, and the rectifier's is too high."""
    events = [
        event(0, "available-power", "solar", 0),
        event(200, "kill", unit),
        event(210, "reference", "battery", 52.5) | {"ramp": 5e-3},
        event(600, "restart", unit),
    ]
    run = passigrid.simulate(
        passigrid.build(**site(events, 1700, battery={"current_limit": [0, 60]}))
    )
    assert [entry["unit"] for entry in run.summary["events"] if entry["kind"] == "attached"] == [
        unit
    ]
    assert np.abs(run.current(unit)[600:]).max() < 60
    assert run.voltage(unit)[-1] == pytest.approx(run.voltage("load")[-1], abs=0.5)


@pytest.mark.slow
def test_a_buck_needs_no_current_limit_for_its_available_power_or_a_later_limit():
    events = [event(50, "available-power", "solar", 900), event(60, "limit", "rectifier", [0, 10])]
    unlimited = {"current_limit": None}
    run = passigrid.simulate(
        passigrid.build(**site(events, 1200, solar=unlimited, rectifier=unlimited))
    )
    V, current = run.voltage("solar")[-1], run.current("solar")[-1]
    assert (V + R * current) * current == pytest.approx(900, abs=1)
    assert run.current("rectifier")[[0, -1]] == pytest.approx([-10.4, 0], abs=0.05)
