"""Verdicts with boosts, sources that move, and constant power on a load bus."""

import numpy as np
import pytest

import passigrid
from passigrid.results.performance.metrics import analyse
from passigrid.results.sentences.remarks import proof_remarks
from tests.passigrid.verdicts.test_cases import dgu, feeder, grid, true_radius
from tests.support.cases import event

BUS_POWER = "constant power on a bus with no converter"


def reported(design):
    run = passigrid.simulate(design)
    run.report()
    return passigrid.open_run(run.folder).summary


def test_passivity_indices_cover_a_bus_up_to_a_power_that_is_really_stable():
    design = passigrid.design(feeder(bus={"load_power": 300}, steps=20))
    found, summary = design.to_dict(), reported(design)
    assert found["units"]["1"]["reserve"] == summary["units"]["1"]["verdict"]["reserve"] > 0
    assert found["bus_power"] == summary["bus_power"]
    assert found["beyond_certificate"] == [] == summary["beyond_certificate"]
    most = 300 * found["bus_power"]["headroom"]
    assert most > 300 and true_radius(design, load_power=most) < 1
    remarks = proof_remarks(found, design._scenario)
    assert any(f"covered up to {most:.3g} W; they have 300 W" in line for line in remarks)
    heavy = passigrid.design(feeder(bus={"load_power": 1.02 * most}, steps=20))
    assert heavy.to_dict()["beyond_certificate"] == [BUS_POWER]
    assert passigrid.simulate(heavy).summary["beyond_certificate"] == [BUS_POWER]


def test_a_loss_can_take_the_cover_away():
    units = [dgu(0.1, 1.8e-3, 2.2e-3, 100, 48) | {"id": i} for i in (1, 2)]
    lines = [
        {"between": [i, "b"], "resistance": 0.1, "inductance": L} for i, L in ((1, 0), (2, 1e-3))
    ]
    parts = {"bus": [{"id": "b", "capacitance": 1e-3, "load_power": 200}], "line": lines}
    for steps, beyond in ((10, []), (20, [BUS_POWER])):
        design = passigrid.design(grid(units, event(10, "kill", 1), steps=steps, **parts))
        found = design.to_dict()
        assert found["beyond_certificate"] == beyond
        assert passigrid.simulate(design).summary["beyond_certificate"] == beyond
        assert (found["bus_power"]["step"], found["bus_power"]["headroom"] < 1) == (
            steps - 10,
            bool(beyond),
        )


@pytest.mark.parametrize(
    ("volts", "verdict", "causes"),
    [
        (85, "stable", []),
        (60, "stable", ["unit 1 settles outside the range of its certificate"]),
        (45, "limited", ["unit 1 needs a duty cycle beyond its limits"]),
    ],
)
def test_a_source_is_judged_where_it_goes(volts, verdict, causes):
    unit = dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, load_resistance=10, source_range=[80, 110])
    found = passigrid.design(grid([unit], event(10, "source", 1, volts))).to_dict()
    assert (found["verdict"], [p["cause"] for p in found["points_out_of_range"]]) == (
        verdict,
        causes,
    )
    assert found["beyond_certificate"] == ["a source outside its source_range"] * bool(causes)


def battery(*events):
    own = {"converter": "boost", "current_limit": 20, "droop": 0.1, "load_resistance": 20}
    return grid([dgu(0.02, 2e-4, 4.7e-3, 24, 48, **own)], *events, sample_time=5e-5, steps=4000)


@pytest.mark.slow
def test_a_boost_is_measured_by_its_output_and_claimed_for_small_signals():
    design = passigrid.design(battery(event(10, "load", 1, 2)))
    run = passigrid.simulate(design)
    summary, V = analyse(run._record)[0], (48 - 0.2) / (1 + 0.1 / 20)
    unit = summary["units"]["1"]
    assert (unit["output_current"], unit["error"]) == pytest.approx((2 + V / 20, 0), abs=1e-6)
    assert (24 - 0.02 * unit["current"]) * unit["current"] == pytest.approx(V * (2 + V / 20))
    assert (summary["verdict"], summary["common_lyapunov_function"]) == ("stable", False)
    for result in (summary, design.to_dict()):
        assert "small signals" in " ".join(proof_remarks(result, design._scenario))
    page = run.report().read_text("utf-8")
    assert "Output current (A)" in page and "Network storage" not in page


@pytest.mark.slow
def test_a_boost_at_its_limit_gives_constant_power_until_its_bus_falls_to_its_source():
    run = passigrid.simulate(battery(event(10, "load-resistance", 1, 3)))
    settled = np.sqrt((24 - 0.02 * 20) * 20 * 3)
    error = np.abs(run.voltage(1) - settled)
    first, last = (np.flatnonzero(error > size)[-1] for size in (1e-1, 1e-4))
    assert run.verdict == "limited"
    decay = np.log(1e-3) / (last - first)
    assert np.log(run.summary["spectral_radius"]) == pytest.approx(decay, rel=0.05)
    for kind, value, V in (("load-resistance", 1, 24 / 1.02), ("load", 22, 23.56 / 1.001)):
        design = passigrid.design(battery(event(10, kind, 1, value)))
        *_, point = design.to_dict()["points_out_of_range"]
        assert point["cause"] == "the current of unit 1 stays BEYOND its limit"
        assert point["lowest_voltage"] == pytest.approx(V)


@pytest.mark.parametrize(
    ("converter", "amperes", "offset"), [("boost", 11, 0), ("buck-boost", 7, 24)]
)
def test_a_lone_converter_at_its_limit_settles_where_its_power_meets_a_constant_current(
    converter, amperes, offset
):
    unit = {"id": 1, "converter": converter, "source_voltage": 24, "reference": 48}
    unit |= {"resistance": 0.05, "inductance": 1e-4, "capacitance": 1e-3, "current_limit": 20}
    overload = event(10, "load", 1, amperes)
    network = passigrid.build(format=2, sample_time=5e-5, steps=4000, dgu=[unit], event=[overload])
    design = passigrid.design(network)
    expected = (24 - 0.05 * 20) * 20 / amperes - offset
    (point,) = design.to_dict()["points_out_of_range"]
    assert (design.verdict, point["lowest_voltage"]) == ("limited", pytest.approx(expected))
    assert passigrid.simulate(design).voltage(1)[-1] == pytest.approx(expected, abs=0.01)
