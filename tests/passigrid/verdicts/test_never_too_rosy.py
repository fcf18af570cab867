"""Grids that once looked safer than they are."""

import pytest

import passigrid
from passigrid.analysis import checked_steps
from tests.passigrid.verdicts.test_cases import dgu, feeder, grid, ramp
from tests.support.cases import event


def both(design):
    return design.to_dict(), passigrid.simulate(design).summary


@pytest.fixture(scope="module")
def switched():
    """Twenty harmless switchings, and then the constant power loses its damping resistor."""
    buses = [
        {"id": "b", "capacitance": 1e-4, "load_power": 400},
        {"id": "damper", "capacitance": 1e-4, "load_resistance": 3},
        {"id": "spare", "capacitance": 1e-4},
    ]
    lines = [
        {"between": [1, "b"], "resistance": 0.02, "inductance": 5e-4},
        {"between": ["b", "damper"], "resistance": 0.5},
        {"between": [1, "spare"], "resistance": 0.1},
        {"between": ["spare", "b"], "resistance": 200},
    ]
    events = [event(2 + k, ("open", "close")[k % 2], between=["spare", "b"]) for k in range(20)]
    events += [event(k, kind, between=["b", "damper"]) for k, kind in ((30, "open"), (32, "close"))]
    return grid([dgu(0.1, 1.8e-3, 2.2e-3, 100, 48)], *events, bus=buses, line=lines, steps=40)


@pytest.mark.slow
def test_the_twenty_first_network_is_checked(switched):
    for result in both(passigrid.design(switched)):
        first = result["findings"][0]
        assert (first["verdict"], first["when"], result["points_left_out"]) == (
            "unstable",
            "3 ms",
            0,
        )


@pytest.mark.slow
def test_networks_that_are_left_out_are_counted(switched, monkeypatch):
    monkeypatch.setattr(checked_steps, "_MOST_NETWORKS", 2)
    result = passigrid.design(switched).to_dict()
    assert (result["verdict"], result["stable"], result["points_left_out"]) == (
        "unchecked",
        None,
        1,
    )


@pytest.mark.parametrize(("loss", "verdict"), [(0.8, "oscillating"), (0.2, "stable")])
def test_a_swing_from_lost_inputs_overrules_the_radius(loss, verdict):
    unit = dgu(0.03, 330e-6, 470e-6, 100, 48, load_resistance=10)
    plant = {"input_delay": 1, "message_loss": loss, "seed": 1}
    network = grid([unit], event(20, "load", 1, 1), sample_time=5e-5, plant=plant, steps=3000)
    for result in both(passigrid.design(network)):
        assert (result["verdict"], result["spectral_radius"] < 1) == (verdict, True)


def test_lost_inputs_count_at_a_point_that_nothing_disturbs():
    unit = dgu(0.03, 330e-6, 470e-6, 100, 48, load_resistance=10)
    network = grid([unit], sample_time=5e-5, plant={"input_delay": 1, "message_loss": 0.8}, steps=9)
    assert [result["verdict"] for result in both(passigrid.design(network))] == ["oscillating"] * 2


def test_a_design_sees_the_duty_cycle_that_is_held_in_a_transient():
    units = [dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, current_limit=10) | {"id": i} for i in (1, 2)]
    events = event(10, "load", 2, 8), event(13, "kill", 2)
    lines = [{"between": [1, 2], "resistance": 0.2}]
    design = passigrid.design(grid(units, *events, line=lines, on_loss="hold", steps=20))
    planned, ran = both(design)
    assert planned["at_rest"] == ran["at_rest"]
    assert planned["verdict"] == ran["verdict"] != "stable"


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "steps"), [(0.03, 6000), (0, 60)])
def test_lost_inputs_do_not_hide_behind_noise_or_a_short_run(noise, steps):
    unit = dgu(0.03, 330e-6, 470e-6, 100, 48, load_resistance=10)
    plant = {"input_delay": 1, "message_loss": 0.8, "seed": 1, "voltage_noise": noise}
    network = grid([unit], event(20, "load", 1, 1), sample_time=5e-5, plant=plant, steps=steps)
    assert passigrid.simulate(network).verdict == "oscillating"


@pytest.mark.slow
def test_a_reference_step_that_overshoots_is_advised_a_ramp():
    unit = dgu(0.035, 18e-6, 2e-4, 12, 20, converter="boost", current_limit=16, load_resistance=20)
    stepped = grid([unit], event(100, "reference", 1, 18), steps=300)
    design = passigrid.design(stepped)
    at_samples = 20 - passigrid.simulate(design).voltage(1).min()
    assert at_samples == pytest.approx(3.1, abs=0.05)  # and a little more between them
    for result in both(design):
        (warning,) = result["warnings"]
        assert all(words in warning for words in ("At 10 ms", "by 3.2 V", "reverses", "a ramp"))
    ramped = grid([unit], ramp(100, "reference", 1, 18, 5e-3), steps=300)
    assert passigrid.design(ramped).to_dict()["warnings"] == []


@pytest.mark.parametrize(
    ("amperes", "words"), [(-17, "rests at 70 V, above 120 %"), (7, "rests at 30 V, under low")]
)
def test_a_bus_that_rests_far_off_is_warned_of_unless_a_window_is_required(amperes, words):
    parts = {"own": {"current_limit": 10}, "bus": {"load_resistance": 10}, "steps": 12}
    step = event(10, "load", "b", amperes)
    for result in both(passigrid.design(feeder(step, **parts))):
        assert any(words in text for text in result["warnings"])
        assert result["reverse_currents"] == ({"1": pytest.approx(-10)} if amperes < 0 else {})
    result = passigrid.design(feeder(step, **parts, require={"voltage": [20, 80]})).to_dict()
    assert result["verdict"] == "limited" and not any("rests at" in t for t in result["warnings"])


@pytest.mark.parametrize(("relieved", "verdict"), [(False, "overloaded"), (True, "limited")])
def test_a_current_beyond_its_limit_for_good_fails(relieved, verdict):
    own = {"current_limit": 10, "duty_limits": [0.4, 1]}
    events = [event(10, "load-resistance", "b", 2), event(12, "load-resistance", "b", 20)]
    for result in both(passigrid.design(feeder(*events[: 1 + relieved], own=own, steps=14))):
        assert result["verdict"] == verdict
        assert result["at_rest"]["peak_current"]["current"] == pytest.approx(40 / 2.2)


@pytest.mark.slow
def test_a_design_names_the_return_that_it_did_not_try():
    units = [dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, current_limit=10) | {"id": i} for i in (1, 2)]
    events = event(50, "kill", 2), event(60, "restart", 2)
    lines = [{"between": [1, 2], "resistance": 0.5}]
    long, short = (
        passigrid.design(grid(units, *events, line=lines, steps=steps)).to_dict()
        for steps in (10**6, 100)
    )
    assert (long["simulated"], long["untried"]) == (False, ["the return of 2 at 6 ms"])
    assert long["warnings"][0].startswith("Not tried: the return of 2 at 6 ms.")
    assert (short["simulated"], short["untried"]) == (True, [])
