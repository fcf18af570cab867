"""Requirements, and the figures that they are checked on."""

import json
from pathlib import Path

import numpy as np
import pytest

import passigrid
from passigrid.analysis import requirements
from passigrid.results.performance.judgement import judge
from tests.passigrid.verdicts.test_cases import dgu, feeder, grid, latching, ramp
from tests.support.cases import event, save

STEP = event(100, "load", "b", 10)
LOAD = {"load_resistance": 20}


def loaded(*events, steps=700, **require):
    return feeder(*events, bus=LOAD, steps=steps, require=require or None)


def met(result):
    return {row["name"]: row["met"] for row in result["requirements"]}


@pytest.fixture(scope="module")
def gains():
    return {1: passigrid.design(loaded(STEP)).units["1"].K}


@pytest.fixture(scope="module")
def run(gains):
    return passigrid.simulate(passigrid.design(loaded(STEP), gains=gains))


def test_the_figures_are_those_of_the_trajectory(run):
    summary, V = run.summary, np.array([run.voltage(1), run.voltage("b")])
    lowest = summary["lowest_voltage"]
    assert V.min() - 0.05 < lowest["voltage"] <= V.min()
    assert lowest["bus"] == "b" and lowest["time"] == pytest.approx(1e-4 * V[1].argmin(), abs=2e-4)
    assert V.max() <= summary["highest_voltage"]["voltage"] < V.max() + 0.05
    assert summary["peak_current"]["current"] == pytest.approx(run.states(1)[:, 1].max(), rel=5e-3)
    rest = np.array([[48], [(48 - 0.1 * 10) / (1 + 0.1 / 20)]])
    assert summary["at_rest"]["lowest_voltage"]["voltage"] == pytest.approx(rest[1, 0])
    back = np.flatnonzero((np.abs(V - rest) > 0.48).any(axis=0))[-1] + 1
    assert summary["recovery"]["duration"] == pytest.approx((back - 100) * 1e-4, abs=1.5e-4)
    assert (summary["recovery"]["when"], summary["requirements"]) == ("10 ms", [])


@pytest.mark.parametrize("slack", [1.001, 0.999])
def test_a_design_and_its_run_agree_on_each_side_of_each_bound(gains, run, slack):
    figures = run.summary
    margin = passigrid.design(loaded(STEP), gains=gains).to_dict()["units"]["1"]["margins"]["phase"]
    low = figures["lowest_voltage"]["voltage"] / slack
    high = f"{100 * figures['highest_voltage']['share'] * slack} %"
    require = {"voltage": [low, high], "recovery": figures["recovery"]["duration"] * slack}
    design = passigrid.design(loaded(STEP, **require, phase_margin=margin / slack), gains=gains)
    planned, ran = design.to_dict(), passigrid.simulate(design).summary
    assert planned["requirements"] == ran["requirements"]
    assert list(met(ran).values()) == [slack > 1] * 4
    for result in (planned, ran):
        assert (result["verdict"], result["stable"]) == ("stable" if slack > 1 else "unmet", True)


@pytest.mark.slow
def test_an_unmet_requirement_exits_with_1(cli, tmp_path):
    path = save(loaded(STEP, voltage=["47 V", "50 V"]), tmp_path)
    designed, ran = cli("design", path), cli("run", path, "--in-process", "--out", "run")
    for result in (designed, ran):
        assert result.code == 1 and "unmet" in result.out and "47 V" in result.out
    assert json.loads(Path("run/summary.json").read_text())["verdict"] == "unmet"


def test_a_run_that_ends_early_is_judged_where_it_comes_to_rest(gains):
    design = passigrid.design(
        loaded(STEP, steps=101, voltage=[46.769, 50], recovery=1), gains=gains
    )
    run = passigrid.simulate(design)
    assert run.summary["lowest_voltage"]["voltage"] > 46.769
    for result in (design.to_dict(), run.summary):
        assert met(result) == {"lowest_voltage": False, "highest_voltage": True, "recovery": None}


def test_a_recovery_that_the_run_does_not_reach_is_unchecked_or_unmet(gains):
    def verdict(recovery):
        return passigrid.design(loaded(STEP, steps=110, recovery=recovery), gains=gains).verdict

    assert (verdict(0.1), verdict(5e-4)) == ("unchecked", "unmet")


@pytest.mark.slow
def test_a_grid_that_collapses_does_not_recover_in_any_time():
    result = passigrid.design(latching(require={"recovery": 100})).to_dict()
    assert (result["verdict"], result["recovery"]["collapses"]) == ("unmet", True)


def test_a_step_amid_a_ramp_is_measured_against_the_moving_equilibrium(gains, run):
    events = ramp(10, "reference", 1, 44, 1.0), STEP
    recovery = passigrid.design(loaded(*events), gains=gains).to_dict()["recovery"]
    assert recovery["step"] == 100
    assert recovery["duration"] == pytest.approx(run.summary["recovery"]["duration"], rel=0.2)


def test_only_the_time_since_a_given_sample_counts(run):
    late = judge(run._record, since=600)
    assert late["lowest_voltage"]["voltage"] > run.summary["lowest_voltage"]["voltage"] + 0.5
    assert late["recovery"] is None


def test_the_worst_of_several_results_is_the_nearest_to_failing():
    scenario = loaded(phase_margin=40)._scenario
    rows = [
        requirements.check(scenario, phase_margin=phase and {"unit": "1", "phase": phase})
        for phase in (60, 45, None, 30, 35)
    ]
    assert [requirements.worst(rows[:n])[0]["value"] for n in (2, 3, 5)] == [45, None, 30]


def test_a_dip_between_two_samples_breaks_the_window():
    unit = dgu(0.04, 56e-6, 120e-6, 20, 12, load_resistance=12)
    step = event(20, "load-resistance", 1, 3)
    design = passigrid.design(
        grid([unit], step, steps=200, sample_time=5e-4, require={"voltage": [11, 15]})
    )
    run = passigrid.simulate(design)
    assert run.voltage(1).min() > 11.9
    for result in (design.to_dict(), run.summary):
        assert result["verdict"] == "unmet"
        assert result["lowest_voltage"]["voltage"] == pytest.approx(10.25, abs=0.02)
        assert result["peak_current"]["current"] == pytest.approx(5.85, abs=0.03)
