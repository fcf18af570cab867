"""The page says that the certificate covers the grid only where that is proved."""

import json

import numpy as np
import pytest

import passigrid
from passigrid.results.live.server import Watched
from tests.passigrid.results.live.growing import Growing, curves, state, words
from tests.support.cases import event, save

DENIAL = "The certificate does not cover the grid right now"


def lone(**changes):
    """Two converters, of which only the first feeds a bus."""
    dgu = {"resistance": 0.1, "inductance": 1e-3, "capacitance": 2e-3, "source_voltage": 100}
    dgu |= {"reference": 48} | changes.pop("dgu_keys", {})
    parts = {
        "format": 2,
        "sample_time": 1e-4,
        "steps": 60,
        "dgu": [dgu | {"id": "Hall 1"}, dgu | {"id": "yard"}],
        "bus": [{"id": "shed", "capacitance": 1e-3, "load_resistance": 20}],
        "line": [{"between": ["Hall 1", "shed"], "resistance": 0.5}],
    }
    return passigrid.build(**parts | changes)


@pytest.fixture
def growing(tmp_path):
    def make(network):
        passigrid.simulate(network, out=tmp_path / "whole")
        return Growing(tmp_path / "whole", tmp_path / "run").recording()

    return make


@pytest.mark.parametrize("policy", ["hold", "trip"])
def test_not_while_a_unit_is_on_with_no_agent(growing, policy):
    with growing(lone(on_loss=policy, event=[event(20, "kill", "Hall 1")])) as run:
        assert run.to(20)["coverage"]["tone"] == "good"
        claim = run.to(21)["coverage"]
    assert claim == {"tone": "bad", "words": DENIAL, "reasons": ["On, with no controller: Hall 1."]}


def test_a_de_energised_bus_is_left_out(growing):
    with growing(lone(event=[event(20, "kill", "Hall 1")])) as run:
        found = run.to(30)
    assert words(found) == ["lost, isolated", "in control", "de-energised"]
    assert found["coverage"]["reasons"] == ["Off the grid: Hall 1, shed."]


def test_not_in_just_those_steps_in_which_a_duty_cycle_is_clipped(growing, tmp_path):
    network = lone(dgu_keys={"duty_limits": [0.1, 0.55]}, event=[event(10, "load", "yard", 20.0)])
    with growing(network) as run:
        clipped = passigrid.open_run(tmp_path / "whole").inputs()[:, 1] == 0.55
        claims = [run.to(steps)["coverage"] for steps in range(1, 61)]
        assert 0 < curves(run.watched)["outside"] == clipped.sum() < 50
    assert [claim["tone"] != "good" for claim in claims] == clipped.tolist()
    assert claims[clipped.argmax()]["reasons"] == ["A duty cycle that is clipped: yard."]


def test_not_at_a_current_limit_nor_under_a_power_that_is_still_fading(growing, tmp_path):
    fade = event(5, "load-power", "yard", 0.0) | {"ramp": 0.05}
    overload = event(10, "load-resistance", "yard", 2.5)
    network = lone(
        dgu_keys={"current_limit": 10, "load_power": 20}, event=[fade, overload], steps=200
    )
    with growing(network) as run:
        found = run.to(200)
    V, current = passigrid.open_run(tmp_path / "whole").states()[-1, 3:5]
    assert V < 0.8 * 48 and current == pytest.approx(10, rel=0.01)
    assert (found["coverage"]["words"], found["coverage"]["reasons"]) == (
        DENIAL,
        ["A current at its limit: yard.", "Constant power at too low a voltage: yard."],
    )


def test_not_with_physics_beyond_the_certificate(growing):
    with growing(lone(plant={"voltage_noise": 1e-3})) as run:
        claim = run.to(30)["coverage"]
    assert (claim["tone"], "covers" in claim["words"]) == ("warn", False)
    assert claim["reasons"] == ["Outside the certificate: measurement noise."]


def test_not_under_a_certificate_that_is_about_the_design_model(demo):
    claim = state(Watched(demo.folder))["coverage"]
    assert claim["tone"] == "warn"
    assert claim["words"].endswith("the design model at the last step, not the real grid")


@pytest.mark.parametrize("allowed", [True, False])
def test_not_with_a_gain_that_is_not_certified(cli, tmp_path, allowed):
    (tmp_path / "gains.json").write_text(json.dumps({"yard": np.zeros((1, 3)).tolist()}))
    options = ["--in-process", "--gains", "gains.json", *["--allow-uncertified"] * allowed]
    cli("run", save(lone(), tmp_path), "--out", "run", *options)
    found = state(Watched(tmp_path / "run"))
    assert (found["steps"], words(found)[1]) == (60 * allowed, "NOT CERTIFIED")
    assert found["coverage"]["tone"] == "bad"
    assert found["coverage"]["reasons"] == ["A controller that is not certified: yard."]


@pytest.mark.slow
def test_an_instability_leads_once_the_report_has_found_it(tmp_path):
    run = passigrid.simulate(lone(format=1, plant={"input_delay": 1}), out=tmp_path / "run")
    watched = Watched(run.folder)
    assert state(watched)["coverage"]["tone"] == "warn"
    run.report()
    claim = state(watched)["coverage"]
    assert (claim["tone"], claim["words"]) == ("bad", "The closed loop is unstable")
