"""The user's controllers beside the default ones, against single runs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import passigrid
from passigrid import studies
from passigrid.errors import UsageError
from tests.support.cases import bundled, edited, event, save

DGU = {"source_voltage": 100, "reference": 48, "resistance": 0.03, "inductance": 330e-6}
DGU |= {"capacitance": 2.2e-3, "droop": 0.05, "current_limit": 30}
PI = {"kind": "pi", "voltage": [2.0, 400], "current": [0.02, 12]}


def pair(controller=None, **keys):
    return passigrid.build(
        format=2,
        sample_rate="20 kHz",
        steps=1000,
        plant={"input_delay": 1},
        dgu=[DGU | {"id": "a", "controller": controller}, DGU | {"id": "b"}],
        line=[{"between": ["a", "b"], "resistance": 0.1}],
        event=[event(100, "load-resistance", "a", 3)],
        **keys,
    )


class Frozen:
    """Keeps the duty cycle that it is started with."""

    def start(self, sample, duty):
        self.duty = duty

    def step(self, sample):
        return self.duty


@pytest.mark.slow
def test_each_row_is_that_of_its_own_run():
    result = studies.compare(pair(PI))
    for row, network in zip(result["rows"], (pair(PI), pair()), strict=True):
        design = passigrid.design(network)
        run = passigrid.simulate(design, allow_uncertified=True)
        V = np.array([run.voltage(name) for name in "ab"])
        rebound = max(one[one.argmin() :].max() - one[-1] for one in V)
        assert row["dip"]["voltage"] == pytest.approx(48 - V.min(), abs=0.005)
        assert row["overshoot"]["voltage"] == pytest.approx(rebound, abs=0.005)
        assert row["recovery"] == run.summary["recovery"]
        assert row["units"]["a"]["margins"] == design.to_dict()["units"]["a"]["margins"]
        curve = result["impedances"]["a"][row["controllers"]]
        Z = design.output_impedance("a")(np.exp(2j * np.pi * curve["frequency"][50] / 20e3))
        assert complex(curve["real"][50], curve["imaginary"][50]) == pytest.approx(Z)
    own, default = (row["units"]["a"] for row in result["rows"])
    assert (own["controller"]["voltage"], own["equivalent_pi"]) == (PI["voltage"], None)
    assert (default["controller"], min(default["equivalent_pi"]["voltage"]) > 0) == (None, True)


@pytest.mark.slow
def test_python_code_has_a_response_but_no_margins():
    result = studies.compare(pair(), controllers={"a": Frozen})
    own, default = result["rows"]
    assert (own["certified"], default["certified"]) == (False, True)
    assert own["dip"]["voltage"] > default["dip"]["voltage"]
    assert (own["units"]["a"]["margins"], result["impedances"]["a"]["own"]) == (None, None)


@pytest.mark.slow
def test_the_command_exits_by_the_own_controllers(cli, tmp_path):
    path = save(pair(PI, require={"voltage": [47.9, 50]}), tmp_path)
    result = cli("study", "compare", path, "--out", "found")
    assert (result.code, result.out.count("47.9 V: NOT MET")) == (1, 2)
    rows = list(csv.DictReader(Path("found/compare.csv").read_text().splitlines()))
    assert [row["controller"] for row in rows] == ["PI"] + ["state feedback"] * 3
    assert Path("found/compare.png").stat().st_size > 10_000
    alone = cli("study", "compare", save(pair(), tmp_path), "--json")
    assert (alone.code, [row["controllers"] for row in json.loads(alone.out)["rows"]]) == (
        0,
        ["default"],
    )


def test_the_papers_studies_refuse_a_pi():
    with pytest.raises(UsageError, match="unit a has its own controller"):
        studies.eps0(pair(PI))


def test_a_study_that_runs_no_event_leaves_requirements_unchecked(cli, tmp_path):
    path = save(bundled(require={"voltage": [49.99, 50.01]}), tmp_path)
    result = cli("study", "discretisation", path, "--steps", 20)
    assert (result.code, result.out.count("Requirement NOT CHECKED")) == (0, 2)


@pytest.mark.slow
def test_the_margins_of_a_pi_beside_a_blocked_unit_and_a_requirement(cli, tmp_path):
    network = edited(
        pair(PI, require={"voltage": [47.9, 50]}), "dgu", 1, reference=47, current_limit=[0, 30]
    )
    result = cli("study", "margins", save(network, tmp_path), "--json", "--allow-uncertified")
    found = json.loads(result.out)
    assert (result.code, found["verdict"]) == (1, "unmet")
    (power,) = (row for row in found["rows"] if row["margin"] == "constant_power")
    assert (power["ended_by"], power["value"] > 30 * 46 / 2) == ("current limit", True)
