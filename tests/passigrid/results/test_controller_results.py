"""Every result names a unit's own controller, and gives state feedback in the units of a PI."""

import json
from pathlib import Path

import numpy as np
import pytest

import passigrid
from passigrid.analysis.equivalent_loops import equivalent_pi
from tests.passigrid.verdicts.test_cases import dgu, grid
from tests.support.cases import edited, event, save

BUCK = dgu(0.05, 1e-3, 680e-6, 100, 48, droop=0.2)
BOOST = dgu(0.02, 2e-4, 2e-3, 24, 48, droop=0.1, converter="boost", current_limit=20)
TOO_QUICK = {"kind": "pi", "voltage": [2.5, 1500], "current": [0.15, 60]}


@pytest.mark.parametrize("unit", [BUCK, pytest.param(BOOST, marks=pytest.mark.slow)])
def test_the_equivalent_pi_has_the_gains_impedance_at_low_frequency(unit):
    """With no droop, that impedance is about s / ki, and kp bends it over."""
    network = grid([unit | {"droop": 0.0}], sample_time=5e-5, steps=10, design={"bandwidth": 200})
    ours = passigrid.design(network)
    loops = ours.to_dict()["units"]["1"]["equivalent_pi"]
    theirs = passigrid.design(edited(network, "dgu", 0, controller={"kind": "pi", **loops}))
    kp, ki = loops["voltage"]
    z = np.exp(5e-5j * ki / kp * np.array([0.01, 0.1, 0.5]))
    np.testing.assert_allclose(theirs.output_impedance(1)(z), ours.output_impedance(1)(z), rtol=0.1)


def test_a_cascade_with_droop_is_read_back():
    unit = grid([BUCK])._scenario.dgu[0]
    kp_v, ki_v, kp_i, T, delayed = 2.0, 500.0, 0.05, 1e-4, -0.5
    low_frequency = np.array([1 / 100 - kp_i * kp_v, -kp_i * (1 + 0.2 * kp_v), -kp_i * ki_v * T])
    K = np.array([[*(low_frequency * (1 - delayed)), delayed]])
    loops = equivalent_pi(unit, T, K)
    assert loops["voltage"] + loops["current"] == pytest.approx([kp_v, ki_v, kp_i, 0])
    assert equivalent_pi(unit, T, -K) is None


@pytest.mark.slow
def test_a_pi_that_is_not_certified_is_shown_with_its_retuning(cli, tmp_path):
    dgus = [BUCK, BUCK | {"id": 2, "controller": TOO_QUICK}]
    keys = {"sample_time": 5e-5, "steps": 100, "line": [{"between": [1, 2], "resistance": 0.1}]}
    path = save(grid(dgus, event(10, "load", 1, 2), **keys), tmp_path)
    designed = cli("design", path, "--out", "review")
    ran = cli("run", path, "--in-process", "--allow-uncertified", "--out", "run")
    review, report = (Path(p).read_text("utf-8") for p in ("review/design.html", "run/report.html"))
    for text in (designed.out, review):
        assert all(part in text for part in ("2.5, 1500", "0.15, 60", "certified if retuned"))
    for text in (designed.err, review, ran.err, report):
        assert all(part in text for part in ("NOT CERTIFIED", " Hz", "It is certified with"))
    summary = json.loads(Path("run/summary.json").read_text())
    assert [unit.get("controller") for unit in summary["units"].values()] == [None, {"kind": "pi"}]


class Holding:
    def start(self, sample, duty):
        self.duty = duty

    def step(self, sample):
        return self.duty


def test_a_python_controller_is_named_and_claims_nothing():
    network = grid([BUCK], steps=20)
    run = passigrid.simulate(network, controllers={1: Holding()}, allow_uncertified=True)
    page = run._repr_html_()
    assert ("Holding" in page, "NOT CERTIFIED" in page) == (True, True)
    assert (run.summary["proved_margin"], run.summary["units"]["1"]["margins"]) == (None, None)
