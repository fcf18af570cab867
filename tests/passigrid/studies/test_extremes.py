"""Single losses that only the other side, another moment or the final equilibrium shows to fail."""

import json

import pytest

import passigrid
from passigrid import studies
from passigrid.networks import scenario_of
from passigrid.studies.single_losses import trials
from passigrid.studies.single_losses.extremes import extreme_moments
from tests.support.cases import event, save

BUCK = {
    "source_voltage": 100,
    "reference": 48,
    "resistance": 0.03,
    "inductance": 330e-6,
    "capacitance": 2.2e-3,
    "droop": 0.05,
    "current_limit": 20,
}
BOOST = BUCK | {"converter": "boost", "resistance": 0.01, "inductance": 1e-4, "capacitance": 4.7e-3}


def twins(dgu, bus, **keys):
    """Two equal converters, each 20 mOhm from one bus."""
    return passigrid.build(
        format=2,
        sample_rate="20 kHz",
        plant={"input_delay": 1},
        dgu=[dgu | {"id": name} for name in "ab"],
        bus=[{"id": "bus", "capacitance": 1e-3} | bus],
        line=[{"between": [name, "bus"], "resistance": 0.02} for name in "ab"],
        **keys,
    )


def without_a(network, **options):
    result = studies.contingencies(network, steps=600, fast=False, **options)
    (row,) = (row for row in result["rows"] if row["case"] == "a")
    return result, row


def moments(network):
    return [(one.name, one.step) for one in extreme_moments(scenario_of(network))]


def test_each_distinct_extreme_is_found_once():
    assert moments(twins(BUCK, {"load_power": 300})) == [("most load", -1)]
    events = [
        event(100, "load-power", "bus", 900),
        event(100, "load-power", "b", -800),
        event(200, "load-power", "bus", 100),
        event(300, "source", "a", 80),
        event(400, "load-power", "b", 0),
        event(500, "source", "a", 100),
        event(600, "limit", "a", 10),
    ]
    assert moments(twins(BUCK, {"load_power": 300}, event=events)) == [
        ("most load", -1),
        ("most demand", 100),
        ("most generation", 200),
        ("lowest sources", 400),
        ("narrowest limits", 600),
    ]


def test_a_declared_range_is_tried_at_its_bottom():
    network = twins(BUCK | {"source_range": [70, 110]}, {"load_power": 300})
    _, lowest = extreme_moments(scenario_of(network))
    assert lowest == ("lowest sources", -1, {("source", 0): [70], ("source", 1): [70]})


def test_solar_power_counts_against_the_load():
    solar = BUCK | {"available_power": 200}
    events = [event(100, "available-power", "a", 0), event(200, "available-power", "a", 700)]
    assert moments(twins(solar, {"load_power": 100}, event=events)) == [
        ("most load", 100),
        ("most generation", 200),
    ]


@pytest.mark.slow
def test_a_surplus_that_lifts_the_bus_fails():
    result, row = without_a(twins(BUCK, {"load_power": -1500, "load_resistance": 40}))
    # One converter takes 20 A, so 1500 / V = V / 40 + 20.
    V = -400 + (400**2 + 40 * 1500) ** 0.5
    assert (result["survives"], row["survives"], row["highest_voltage_at"]) == (False, False, "bus")
    assert row["highest_voltage"] == pytest.approx(V, abs=0.1)
    assert row["cause"] == "bus bus rests at 69 V, above 120 % of nominal"


@pytest.mark.slow
def test_the_most_generation_is_tried_too_and_is_the_case_that_is_saved():
    noon = [event(500, "load-power", "bus", -1500)]
    network = twins(BUCK, {"load_resistance": 40}, event=noon)
    _, row = without_a(network)
    outcomes = [(one["extreme"], one["survives"]) for one in row["trials"]]
    assert outcomes == [("most load", True), ("most generation", False)]
    assert (row["survives"], row["extreme"], row["when"]) == (False, "most generation", "25 ms")
    assert row["lowest_voltage"] == row["trials"][0]["lowest_voltage"] < 48
    (ramp, *_) = studies.contingency(network, "a", steps=600).to_dict()["event"]
    assert (ramp["step"], ramp["value"]) == (0, -1500)


@pytest.mark.slow
def test_the_lowest_sources_are_tried_too():
    sag = [event(200, "source", name, 21) | {"ramp": 0.02} for name in "ab"]
    battery = BOOST | {"source_voltage": 28, "current_limit": 55, "resistance": 0.02, "droop": 0.1}
    _, row = without_a(twins(battery, {"load_power": 1200}, event=sag))  # 21 V x 55 A is 1155 W
    outcomes = [(one["extreme"], one["verdict"]) for one in row["trials"]]
    assert outcomes == [("most load", "stable"), ("lowest sources", "no-operating-point")]
    assert row["survives"] is False


@pytest.mark.slow
def test_a_slow_sag_is_judged_where_it_ends():
    _, row = without_a(twins(BUCK, {"capacitance": 1.0, "load_resistance": 1.5}))
    assert row["lowest_voltage"] == pytest.approx(20 * 1.5)
    assert (row["survives"], row["cause"]) == (False, "bus bus rests at 30 V, under low_voltage")


@pytest.mark.slow
def test_a_current_beyond_its_limit_for_good_fails():
    _, row = without_a(twins(BOOST | {"source_voltage": 42}, {"load_resistance": 1.4}))
    assert (row["survives"], row["verdict"]) == (False, "overloaded")
    assert row["highest_current"] >= 42 / (1.4 + 0.03)  # the source feeds the load directly


@pytest.mark.slow
def test_a_load_that_is_shed_fails():
    _, row = without_a(twins(BUCK, {"load_power": 1400, "shed_below": 44}))
    assert row["survives"] is False
    assert "shed" in row["cause"]


@pytest.mark.slow
def test_requirements_are_shown_with_their_place_and_decide_the_status(cli, tmp_path):
    require = {"voltage": [47, 52], "recovery": "1 s", "phase_margin": 20}
    path = save(twins(BUCK, {"load_current": 16}, require=require), tmp_path)
    result = cli("study", "contingencies", path, "--steps", 300, "--json")
    found = json.loads(result.out)
    lowest, *others = found["requirements"]
    assert (result.code, found["verdict"], found["intact"]["survives"]) == (1, "unmet", True)
    assert (lowest["met"], lowest["at"], lowest["extreme"]) == (False, "bus", "most load")
    assert lowest["value"] == min(row["lowest_voltage"] for row in found["rows"]) <= 48 - 0.07 * 16
    assert [row["met"] for row in others] == [True] * 3
    text = cli("study", "contingencies", path, "--steps", 300).out
    assert f"Requirement NOT MET, without {lowest['case']}: the voltage of bus reaches" in text


@pytest.mark.slow
def test_a_recovery_that_outlasts_the_case_is_unchecked():
    slow = twins(BUCK, {"capacitance": 1.0, "load_resistance": 2.2}, require={"recovery": "10 s"})
    result, row = without_a(slow)
    assert (result["survives"], row["survives"], row["verdict"]) == (None, None, "unchecked")
    assert "has not recovered" in row["cause"]


def test_the_worst_of_several_trials():
    def trial(survives, low, high, recovery):
        voltages = {"lowest_voltage": 48 * low, "lowest_share": low, "lowest_at": "a"}
        voltages |= {"highest_voltage": 48 * high, "highest_share": high, "highest_voltage_at": "b"}
        current = {"highest_current": 1.0, "share_of_limit": None, "highest_at": "a"}
        keys = {"survives": survives, "recovery_time": recovery, "covered": True}
        return voltages | current | keys | {"requirements": []}

    row = trials.worst_of([trial(True, 0.9, 1.0, 0.002), trial(None, 0.99, 1.05, 0.001)])
    assert (row["survives"], row["lowest_share"], row["highest_share"]) == (None, 0.9, 1.05)
    assert row["recovery_time"] == 0.002
