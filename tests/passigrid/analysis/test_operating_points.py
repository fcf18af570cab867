"""A grid that starts stable and in range need not stay so, and the verdict must tell."""

import json
from pathlib import Path

import numpy as np
import pytest

import passigrid
from tests.support.built_grid import Grid
from tests.support.cases import event, save

HARDWARE = {"resistance": 0.05, "inductance": 1e-3, "capacitance": 1e-3, "source_voltage": 700}


def feeder(*events, steps=900, dgu=None, **changes):
    """One converter, and constant power at the end of a long cable."""
    return passigrid.build(
        **{
            "format": 2,
            "sample_time": 5e-5,
            "steps": steps,
            "plant": {"input_delay": 1},
            "dgu": [{"id": 1, "reference": 380, "droop": 0.2, **HARDWARE, **(dgu or {})}],
            "bus": [{"id": "end", "capacitance": 2e-4, "load_power": 1000}],
            "line": [{"between": [1, "end"], "resistance": 0.05, "inductance": 3e-4}],
            "event": list(events),
            **changes,
        }
    )


def true_radius(design, power):
    data = design.network.to_dict() | {"event": []}
    data["bus"][0]["load_power"] = power
    return Grid(data).radius([unit.K for unit in design.units.values()])


@pytest.mark.slow
def test_a_load_that_comes_and_goes_makes_design_and_run_unstable(cli, tmp_path):
    network = feeder(event(100, "load-power", "end", 22e3), event(300, "load-power", "end", 1e3))
    design = passigrid.design(network)
    expected = {"step": 100, "spectral_radius": pytest.approx(true_radius(design, 22e3), abs=1e-6)}
    assert design.spectral_radius < 1 < true_radius(design, 22e3)
    result = cli("design", save(network, tmp_path), "--json")
    found = json.loads(result.out)
    assert (result.code, found["stable"], found["least_stable_point"]) == (1, False, expected)
    result = cli("run", tmp_path / "case.json", "--in-process", "--out", "run")
    summary = passigrid.open_run("run").summary
    assert (result.code, summary["status"], summary["stable"]) == (1, "completed", False)
    assert summary["least_stable_point"] == expected
    assert "The closed loop is unstable.\nAt 5 ms, the spectral radius is 1.0" in result.out
    assert "Verdict: unstable" in Path("run/report.html").read_text()
    assert passigrid.simulate(design, steps=100).summary["stable"]  # it never got there


def test_the_peak_of_a_long_profile_is_found():
    powers = 1e3 + 9e3 * np.random.default_rng(0).random(300)
    powers[123] = 13e3
    rows = [event(2 * k, "load-power", "end", P) | {"ramp": 1e-4} for k, P in enumerate(powers)]
    design = passigrid.design(feeder(*rows))
    expected = {"step": 248, "spectral_radius": pytest.approx(true_radius(design, 13e3), abs=1e-6)}
    assert design.to_dict()["least_stable_point"] == expected
    assert passigrid.simulate(design).summary["least_stable_point"] == expected


def test_a_run_does_not_forget_an_unstable_unit_that_it_lost():
    """The delay upsets the small filter alone."""
    quick = {"inductance": 1e-4, "capacitance": 5e-5, "resistance": 0.05, "source_voltage": 100}
    slow = quick | {"inductance": 0.1, "capacitance": 0.1, "input_weight": [[1e9]]}
    network = passigrid.build(
        sample_time=1e-4,
        steps=20,
        plant={"input_delay": 1},
        dgu=[{"id": 1, "reference": 48, **quick}, {"id": 2, "reference": 48, **slow}],
        event=[event(10, "kill", 1)],
    )
    design = passigrid.design(network)
    summary = passigrid.simulate(design).summary
    assert summary["spectral_radius"] < 1 < design.spectral_radius
    assert summary["least_stable_point"] == {"step": 0, "spectral_radius": design.spectral_radius}
    assert not summary["stable"]


def test_droop_that_starts_under_low_voltage_is_outside_the_certificate(cli, tmp_path):
    sagging = {"dgu": {"droop": 4, "load_power": 7000}, "bus": [], "line": [], "steps": 20}
    fraction = (380 + np.sqrt(380**2 - 4 * 4 * 7000)) / 2 / 380
    for low_voltage, covered in ((fraction + 0.001, False), (fraction - 0.001, True)):
        network = feeder(**sagging, design={"low_voltage": low_voltage})
        out = cli("design", save(network, tmp_path)).out
        assert ("Outside the certificate: constant power that starts under" in out) != covered
        assert passigrid.simulate(network).summary["common_lyapunov_function"] == covered


@pytest.mark.parametrize(
    ("dgu", "change", "cause"),
    [
        ({"current_limit": 20}, ("load", "end", 18), "unit 1 needs more than its current limit"),
        ({"current_limit": 20}, ("load", "end", -23), "unit 1 needs more than its current limit"),
        ({"current_limit": 20}, ("load", "end", 17), None),
        ({"duty_limits": [0, 0.6]}, ("reference", 1, 425), "unit 1 needs a duty cycle beyond"),
        ({"duty_limits": [0, 0.6]}, ("reference", 1, 415), None),
        ({"droop": 4}, ("load", 1, 17), "constant power at end settles under low_voltage"),
        ({"droop": 4}, ("load", 1, 15), None),
    ],
)
def test_a_later_point_out_of_range_is_named(dgu, change, cause):
    found = passigrid.design(feeder(event(50, *change), dgu=dgu)).to_dict()
    points = [(p["step"], p["cause"].startswith(cause)) for p in found["points_out_of_range"]]
    assert points == [(50, True)] * bool(cause)
    overloaded = bool(cause) and "current" in cause  # with no resistor to take up the difference
    assert (found["verdict"] == "no-operating-point", found["stable"]) == (
        overloaded,
        not overloaded,
    )


@pytest.mark.parametrize("power", [8800, 9000, 9500, 20e3, 1e6])
def test_a_load_past_the_nose_is_named_before_the_run(cli, tmp_path, power):
    network = feeder(event(50, "load-power", "end", power), dgu={"droop": 4})
    result = cli("design", save(network, tmp_path))
    beyond = power > 380**2 / (4 * 4.05)
    assert ("At 2.5 ms, the grid has no power flow" in result.out) == beyond
    assert result.code == 1 or not beyond


def test_the_radius_within_the_certificate_keeps_the_sources():
    """Without the roof, this grid would have no power flow."""
    data = feeder(dgu={"droop": 4}).to_dict()
    data["dgu"][0]["load_power"] = 9500
    data["bus"].append({"id": "roof", "capacitance": 1e-3, "load_power": -9000})
    data["line"].append({"between": [1, "roof"], "resistance": 0.5})
    design = passigrid.design(passigrid.build(**data))
    assert design.to_dict()["nominal_spectral_radius"] == pytest.approx(
        true_radius(design, 0), abs=1e-6
    )
