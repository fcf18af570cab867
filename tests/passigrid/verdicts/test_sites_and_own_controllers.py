"""Verdicts with one-way limits, available power, shed loads, and controllers of the user's own."""

import control
import numpy as np
import pytest

import passigrid
from tests.passigrid.verdicts.test_cases import dgu, feeder, grid
from tests.passigrid.verdicts.test_never_too_rosy import both
from tests.support.cases import event

PI = {"controller": {"kind": "pi", "voltage": [1.0, 100], "current": [0.04, 10]}}


def texts(result):
    return [found["text"] for found in result["findings"]]


def pair(first, second, *events, bus, **more):
    units = [
        dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, droop=0.2) | {"id": i} | own
        for i, own in ((1, first), (2, second))
    ]
    lines = [{"between": [i, "b"], "resistance": 0.1} for i in (1, 2)]
    buses = [{"id": "b", "capacitance": 1e-3, **bus}]
    return grid(units, *events, bus=buses, line=lines, **more)


@pytest.mark.parametrize(
    ("own", "volts"),
    [
        ({"current_limit": 10} | PI, 40),
        pytest.param({"available_power": 420, "current_limit": 20}, 40, marks=pytest.mark.slow),
        pytest.param(
            {"available_power": 420, "current_limit": 20} | PI, 40, marks=pytest.mark.slow
        ),
    ],
)
def test_a_point_at_a_limit_decays_as_its_radius_says(own, volts):
    network = feeder(event(10, "load-resistance", "b", 4), own=own, steps=3000)
    run = passigrid.simulate(network)
    error, summary = np.abs(run.voltage("b") - volts), run.summary
    assert summary["verdict"] == "limited" and error[-1] < 1e-5
    first, last = (np.flatnonzero(error > size)[-1] for size in (1e-2, 1e-5))
    decay = np.log(1e-3) / (last - first)
    assert np.log(summary["spectral_radius"]) == pytest.approx(decay, rel=0.05)


def test_a_design_that_starts_at_a_limit_has_the_radius_of_that_loop():
    network = feeder(own={"current_limit": 10} | PI, bus={"load_resistance": 4}, steps=20)
    design = passigrid.design(network)
    planned, ran = both(design)
    assert planned["spectral_radius"] == pytest.approx(ran["spectral_radius"])
    assert max(abs(design.closed_loop().poles())) == pytest.approx(ran["spectral_radius"])


@pytest.mark.slow
def test_a_one_way_source_is_blocked_and_is_not_named_for_a_reverse_current():
    def results(limit):
        low = {"reference": 44, "current_limit": limit} | PI
        return both(passigrid.design(pair(PI, low, bus={"load_resistance": 24}, steps=20)))

    for result in results([0, 15]):
        assert (result["verdict"], result["reverse_currents"]) == ("limited", {})
        assert texts(result) == ["unit 2 rests at 0 A, since it is blocked"]
        assert result["at_rest"]["peak_current"]["current"] == pytest.approx(48 / 24.3)
    assert all(result["reverse_currents"]["2"] < -5 for result in results(15))


@pytest.mark.parametrize("steps", [12, pytest.param(600, marks=pytest.mark.slow)])
def test_a_load_that_cannot_be_carried_is_shed_and_that_is_said(steps):
    parts = {"own": {"current_limit": 10} | PI, "steps": steps}
    overload = event(10, "load", "b", 15)
    assert passigrid.design(feeder(overload, **parts)).verdict == "no-operating-point"
    for result in both(passigrid.design(feeder(overload, bus={"shed_below": 44}, **parts))):
        assert (result["verdict"], texts(result)) == ("limited", ["the load at b is shed"])


@pytest.mark.slow
def test_a_load_waits_until_two_units_reach_its_bus_again():
    unit = {"current_limit": 10} | PI
    events = [event(10, "open", between=[i, "b"]) for i in (1, 2)]
    events += [event(step, "close", between=[i, "b"]) for i, step in ((1, 20), (2, 700))]
    network = pair(unit, unit, *events, bus={"load_current": 15}, steps=2000)
    for result in both(passigrid.design(network)):
        assert (result["verdict"], texts(result)) == ("limited", ["the load at b is shed"])
        assert result["points_out_of_range"][-1]["step"] < 1500


@pytest.mark.slow
def test_a_load_that_returns_displaces_one_that_matters_less():
    own = {"current_limit": 10, "load_current": 4, "shed_below": 45} | PI
    bus = {"load_current": 15, "shed_below": 40}
    network = feeder(event(600, "load", "b", 8), own=own, bus=bus, steps=610)
    for result in both(passigrid.design(network)):
        assert result["verdict"] == "limited" and texts(result)[-1] == "the load at 1 is shed"


def test_a_load_that_ends_de_energised_is_warned_of():
    network = feeder(event(10, "open", between=[1, "b"]), bus={"load_current": 1}, own=PI, steps=20)
    for result in both(passigrid.design(network)):
        assert result["warnings"] == ["In the end, the load at b is de-energised."]


def test_a_bus_that_only_a_dark_array_feeds_is_de_energised_and_not_unstable():
    own = {"current_limit": [0, 15], "available_power": 900} | PI
    bus = {"load_resistance": 5, "shed_below": 40}
    network = feeder(event(10, "available-power", 1, 0), own=own, bus=bus, steps=12)
    for result in both(passigrid.design(network)):
        assert result["verdict"] == "limited" and "de-energised" in result["warnings"][0]
        assert result["points_out_of_range"][-1]["lowest_voltage"] is None


def test_a_one_way_source_with_no_load_is_said_to_keep_its_overshoot():
    parts = {"own": {"current_limit": [0, 15]} | PI, "bus": {"load_current": 5}, "steps": 300}
    run = passigrid.simulate(feeder(event(10, "load", "b", 0), **parts))
    assert run.voltage("b")[-1] > 48.5 and run.summary["recovery"]["duration"] < 0.01
    assert "any overshoot stays there" in run.summary["warnings"][0]


@pytest.mark.parametrize(("coulombs", "is_warned"), [(1.0, True), (1000.0, False)])
def test_a_charge_that_would_move_is_warned_of(coulombs, is_warned):
    own = {"battery": {"capacity": coulombs}, "current_limit": 20} | PI
    run = passigrid.simulate(feeder(own=own, bus={"load_current": 10}, steps=100))
    reached = 100 * (0.5 - 10 * 0.49 * 0.01)  # 10 A at a duty cycle of 0.49, for 10 ms
    assert [f"would reach {reached:.4g} %" in text for text in run.summary["warnings"]] == (
        [True] if is_warned else []
    )


class Constant:
    calls = 0

    def start(self, sample, duty):
        self.duty = duty

    def step(self, sample):
        self.calls += 1
        return self.duty


def test_a_python_controller_is_judged_on_its_record_alone():
    parts = {"bus": {"load_resistance": 2}, "steps": 1000, "require": {"recovery": 0.05}}
    own = Constant()
    design = passigrid.design(feeder(event(10, "load", "b", 10), **parts), controllers={1: own})
    planned = design.to_dict()
    assert (planned["simulated"], own.calls, planned["requirements"][0]["met"]) == (False, 0, None)
    ran = passigrid.simulate(design, allow_uncertified=True).summary
    assert ran["requirements"][0]["met"] and not ran["common_lyapunov_function"]
    for result in (planned, ran):
        assert (result["verdict"], result["stable"], result["at_rest"]) == (
            "uncertified",
            None,
            None,
        )


def test_a_linear_controller_off_its_droop_line_is_not_called_stable():
    proportional = control.ss([], [], [], [[-0.02, -0.02, 0]], 1e-4)
    lag = control.ss(0.1, [[0, 0.9, 0]], -0.001, [[0, 0, 0]], 1e-4)
    design = passigrid.design(feeder(steps=20), controllers={1: proportional + lag})
    for result in (design.to_dict(), passigrid.simulate(design, allow_uncertified=True).summary):
        assert result["stable"] is None and any("acts as" in text for text in texts(result))


@pytest.mark.parametrize(("limit", "verdict"), [(5.0, "stable"), (0.9, "unchecked")])
def test_a_subsystem_that_its_input_limit_cannot_hold_is_not_called_stable(limit, verdict):
    unit = {"id": "a", "A": [[1]], "B": [[1]], "F": [[1]], "C": [[1]], "x0": [1]}
    network = passigrid.build(
        format=2,
        domain="continuous",
        sample_time=0.01,
        steps=200,
        subsystem=[unit | {"input_limits": [-limit, limit]}],
    )
    assert [result["verdict"] for result in both(passigrid.design(network))] == [verdict] * 2
