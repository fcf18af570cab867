"""Advice on the lines' bound and on a large bus, its time limit, and the cause of a refusal."""

import re

import pytest

import passigrid
from agents.design.synthesis import synthesise
from coordinator.briefing import BriefingWriter
from coordinator.plant.factory import make_plant
from passigrid.analysis.advice_budget import Budget
from passigrid.analysis.cable_advice import cable_warnings, fitting_bound
from passigrid.analysis.design_advice import margin_advice
from passigrid.networks import scenario_of
from protocol.verdicts import explain
from tests.passigrid.analysis.test_design_advice import battery
from tests.support.cable_site import building, with_bound
from tests.support.cases import briefing


def bucks(ohms, henries, tau=None):
    site = building(ohms, henries, rectifier=True)
    site["dgu"] = [site["dgu"][2] | {"id": name} for name in ("bata", "batb", "rect")]
    return with_bound(site, tau)


def warnings_of(network):
    given = {0: briefing(network)}
    return cable_warnings(scenario_of(network), given, {0: synthesise(given[0])})


def test_the_bound_that_is_advised_fits_the_lines_and_gives_that_speed():
    (warning,) = warnings_of(bucks(1e-3, 1e-7))
    assert float(re.search(r"unit bata a factor of ([\d.]+)", warning)[1]) >= 2
    assert 'line_time_constant = "130 µs" under [design]' in warning
    assert "No inductance" not in warning
    assert warnings_of(bucks(1e-3, 1e-7, "130 µs")) == []


def test_long_lines_get_no_advice():
    assert warnings_of(bucks(0.5, 1e-4)) == []


def test_lines_with_no_inductance_are_named():
    assert fitting_bound(scenario_of(bucks(1e-3, 0))) == 1e-3
    (warning,) = warnings_of(bucks(0.5, 0, tau=1e-4))
    assert warning.startswith("No inductance is written down for line bata-dist")


def test_a_bound_that_is_far_too_long_is_told():
    (warning,) = warnings_of(bucks(1e-3, 1e-7, tau=0.1))
    assert "lines of an L/R of up to 100 ms" in warning
    assert '"130 µs"' in warning


def test_a_budget_reports_each_trial_and_then_runs_out():
    reports = []
    ample = Budget("trying", lambda *report: reports.append(report), seconds=1e6)
    assert (ample.admits(), ample.admits(), ample.ran_out) == (True, True, False)
    assert reports == [("trying", 0, None), ("trying", 1, None)]
    spent = Budget("trying", seconds=0)
    assert (spent.admits(), spent.ran_out) == (False, True)


@pytest.mark.slow
def test_a_large_bus_capacitor_is_offered_to_the_unit():
    store = {"converter": "boost", "source_voltage": 380, "reference": 750, "current_limit": 550}
    store |= {"id": "store", "resistance": 6e-3, "inductance": 0.47e-3, "capacitance": 1.1e-3}
    network = passigrid.build(
        format=2,
        sample_rate="10 kHz",
        plant={"input_delay": 1},
        dgu=[store | {"droop": 0.07}],
        bus=[{"id": "bar", "capacitance": 23.5e-3, "load_resistance": 7.2}],
        line=[{"between": ["store", "bar"], "resistance": 1e-3}],
    )
    scenario = scenario_of(network)
    advice = margin_advice(BriefingWriter(make_plant(scenario)), scenario, 0)
    assert "designed for its own capacitor, here 1.1 mF" in advice
    assert 'capacitance = "24.6 mF"' in advice


@pytest.mark.slow
def test_a_refused_boost_names_its_constant_power():
    given = briefing(battery("boost"))
    verdict = synthesise(given, advise=False).verdict
    assert explain(verdict, given).startswith("its constant power needs a quicker voltage loop")
    assert synthesise(briefing(battery("boost", load_power=0))).verdict.status == "certified"
