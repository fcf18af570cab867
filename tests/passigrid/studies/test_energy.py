"""The energy study against days that are worked out by hand, and against a dynamic run."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import passigrid
from passigrid import studies
from passigrid.errors import UsageError

pytestmark = pytest.mark.filterwarnings("ignore:.*is too long to keep whole")

# With so little resistance, the losses are far under 1 % of any energy.
UNIT = {"resistance": 1e-3, "inductance": 330e-6, "capacitance": 2.2e-3, "source_voltage": 100}
UNIT |= {"droop": 0.05, "current_limit": 40}
SOLAR = UNIT | {"id": "solar", "reference": 52, "current_limit": [0, 40]}
RECTIFIER = UNIT | {"id": "rectifier", "reference": 46, "current_limit": [0, 40]}
TITLES = "Time,solar available_power (W),hut load_power (W)\n"
# 1 kW of sun from 8 to 16 h, and 300 W of load.
BOX = (
    TITLES + "00:00,0,300\n08:00,0,300\n08:00,1000,300\n16:00,1000,300\n16:00,0,300\n24:00,0,300\n"
)
TRIANGLE = TITLES + "00:00,0,500\n06:00,0,500\n12:00,1500,500\n18:00,0,500\n24:00,0,500\n"


def battery(kilowatt_hours, charge=0.5, **keys):
    table = {"capacity": f"{10 * kilowatt_hours} Ah", "charge": charge} | keys  # at 100 V
    return UNIT | {"id": "battery", "reference": 49, "battery": table}


def keys_of(folder, dgus, profile, hut=(), speed=1, **keys):
    (folder / "day.csv").write_text(profile)
    return {
        "format": 1,
        "sample_rate": "20 kHz",
        "steps": 400,
        "dgu": dgus,
        "bus": [{"id": "hut", "capacitance": 1e-3, **dict(hut)}],
        "line": [{"between": [dgu["id"], "hut"], "resistance": 1e-3} for dgu in dgus],
        "tables": {"profile": str(folder / "day.csv"), "profile_speed": speed},
        "design": {"certificate": "exact"},
    } | keys


def site(*arguments, **keys):
    return passigrid.build(**keys_of(*arguments, **keys))


def day(network):
    """Return the study's result, having checked that its energy is conserved."""
    result = studies.energy(network)
    given = result["delivered"] + result["generated"]
    assert result["absorbed"] + result["served"] + result["losses"] == pytest.approx(
        given, rel=1e-6
    )
    return result


def energies(result, unit):
    return [result["units"][unit][key] for key in ("delivered", "absorbed", "curtailed")]


def near(expected):
    return pytest.approx(expected, rel=0.01, abs=1e-9)


def at(result, key, name, hour):
    series = result["series"]
    return np.interp(3600 * hour, series["time"], np.array(series[key][name], dtype=float))


def test_a_battery_empties_fills_and_hands_over(tmp_path):
    # Its 1.5 kWh last until 05:00. From 08:00 it takes 700 W, and is full after 4 kWh.
    result = day(site(tmp_path, [SOLAR, battery(5, 0.4, keep=[0.1, 0.9]), RECTIFIER], BOX))
    assert energies(result, "solar") == near([2.4 + 4, 0, 1.6])
    assert energies(result, "battery") == near([1.5 + 2.4, 4, 0])
    assert energies(result, "rectifier") == near([0.9, 0, 0])
    unit = result["units"]["battery"]
    assert (unit["lowest_charge"], unit["highest_charge"]) == (0.1, 0.9)
    stored = 5 * (unit["final_charge"] - 0.4)
    assert stored == pytest.approx(unit["absorbed"] - unit["delivered"], abs=1e-6)
    assert (result["unserved"], result["verdict"], result["stable"]) == (0, "limited", True)
    lowest = result["lowest_voltage"]
    assert (lowest["when"][:4], lowest["voltage"]) == (
        "05:0",
        pytest.approx(46 - 0.051 * 300 / 45.7, abs=1e-3),
    )
    assert [row["limits"] for row in result["combinations"]] == [
        {"solar": "blocked", "rectifier": "blocked"},
        {"solar": "blocked", "battery": "blocked"},
        {"solar": "available power", "rectifier": "blocked"},
        {"battery": "blocked", "rectifier": "blocked"},
    ]
    assert sum(row["duration"] for row in result["combinations"]) == pytest.approx(86_400)


@pytest.mark.slow
def test_a_hand_over_within_a_long_row(tmp_path):
    # The sun passes the load from 08:00 to 16:00, by a triangle of 1 kW.
    result = day(site(tmp_path, [SOLAR, RECTIFIER], TRIANGLE))
    assert energies(result, "solar") == near([9 - 4, 0, 4])
    assert energies(result, "rectifier") == near([12 - 5, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hut", "verdict"), [({"shed_below": 44}, "unserved"), ({}, "no-operating-point")]
)
def test_load_that_is_not_served_fails(cli, tmp_path, hut, verdict):
    path = tmp_path / "site.json"
    path.write_text(json.dumps(keys_of(tmp_path, [SOLAR, battery(2)], BOX, hut)))
    command = cli("study", "energy", path, "--json")
    result = json.loads(command.out)
    # The battery gives 1 of the night's first 2.4 kWh, and 2 of the second.
    assert (command.code, result["verdict"], result["unserved"]) == (1, verdict, near(1.8))
    (found,) = (one for one in result["findings"] if one["verdict"] == "unserved")
    assert found["time"] == near(3600 / 0.3)


@pytest.mark.slow
def test_a_battery_on_its_curve_behind_a_boost(tmp_path):
    curve = {"capacity": "100 Ah", "charge": 1, "voltage": [[0, 20], [1, 30]]}
    boost = battery(1) | {"converter": "boost", "source_voltage": 25, "battery": curve}
    result = day(
        site(tmp_path, [boost], "Time,hut load_power (W)\n00:00,200\n08:00,200\n08:00,0\n")
    )
    # It holds 2 q + 0.5 q^2 kWh at the charge q, and 0.9 kWh are left.
    assert result["units"]["battery"]["final_charge"] == near(-2 + (4 + 1.8) ** 0.5)


@pytest.mark.slow
def test_scripted_events_happen_by_the_profiles_clock(tmp_path):
    events = [
        {"time": 2.0, "kind": "kill", "unit": "battery"},
        {"time": 4.0, "kind": "limit", "unit": "rectifier", "value": [0, 20]},
        {"time": 20.0, "kind": "restart", "unit": "battery"},
    ]
    network = site(tmp_path, [SOLAR, battery(5), RECTIFIER], BOX, speed=3600, event=events)
    result = day(network)
    assert energies(result, "battery") == near([0.6 + 1.2, 0, 0])
    assert energies(result, "rectifier") == near([1.8 + 1.2, 0, 0])
    assert result["warnings"][-1].endswith("The first is the kill at 02:00.")
    solar, lost, rectifier = studies.energy_at(network, "12:00").to_dict()["dgu"]
    assert (lost["present"], rectifier["current_limit"]) == (False, [0, 20])
    assert (solar["available_power"], lost["battery"]["charge"]) == (1000, near(0.5 - 0.12))


@pytest.mark.slow
def test_a_combination_is_checked_at_its_heaviest_load(tmp_path):
    # Enough constant power undamps the resonance of the line.
    weak = battery(50) | {"capacitance": 1e-4, "inductance": 1e-3}
    profile = "Time,hut load_power (W)\n00:00,10\n12:00,10\n12:00,1500\n13:00,1500\n"
    line = {"between": ["battery", "hut"], "resistance": 0.01, "inductance": 2e-4}
    result = day(site(tmp_path, [weak], profile, {"capacitance": 1e-4}, line=[line]))
    assert (result["verdict"], result["findings"][0]["when"]) == ("unstable", "12:00")
    noon = studies.energy_at(
        site(tmp_path, [weak], profile, {"capacitance": 1e-4}, line=[line]), "12:30"
    )
    assert passigrid.design(noon).spectral_radius == pytest.approx(result["spectral_radius"])


@pytest.mark.slow
def test_a_day_as_a_run_passes_through_the_same_voltages_and_currents(tmp_path):
    small = battery(500) | {"current_limit": [-12, 6]}  # so every unit meets a limit
    network = site(tmp_path, [SOLAR, small, RECTIFIER], TRIANGLE, speed=36_000, steps=48_000)
    result, run = day(network), passigrid.simulate(network)
    limits = {limit for row in result["combinations"] for limit in row["limits"].values()}
    assert limits == {"blocked", "available power", "lower current limit", "upper current limit"}
    for hour in (3, 6.4, 7.5, 9, 12, 15, 16.5, 21):
        step = round(2000 * hour)
        assert run.voltage("hut")[step] == pytest.approx(
            at(result, "voltage", "hut", hour), abs=0.05
        )
        for unit in network.ids:
            assert run.current(unit)[step] == pytest.approx(
                at(result, "current", unit, hour), abs=0.2
            )


@pytest.mark.slow
def test_the_command(cli, tmp_path):
    require = {"voltage": [47, 53], "recovery": "10 ms", "phase_margin": 20}
    path = tmp_path / "site.json"
    path.write_text(
        json.dumps(keys_of(tmp_path, [SOLAR, battery(2), RECTIFIER], BOX, require=require))
    )
    command = cli("study", "energy", path, "--out", "found")
    assert (command.code, command.out[:14]) == (1, "Verdict: unmet")
    for words in ("47 V: NOT MET", "53 V: met", "10 ms: NOT CHECKED", "20°: met", "unmet at 03:20"):
        assert words in command.out
    assert Path("found/energy.png").stat().st_size > 10_000
    rows = list(csv.DictReader(Path("found/energy.csv").read_text().splitlines()))
    time, power = ([float(row[title]) for row in rows] for title in ("time (s)", "P_solar (W)"))
    assert np.trapezoid(power, time) / 3.6e6 == near(2.4 + 2)

    Path("moment.json").write_text(cli("study", "energy", path, "--at", "9:00").out)
    moment = passigrid.load("moment.json")
    assert moment.to_dict()["dgu"][1]["battery"]["charge"] == near(0.35)
    run = passigrid.simulate(moment)
    assert 100 * run.inputs("solar")[-1, 0] * run.current("solar")[-1] == near(1000)
    late = cli("study", "energy", path, "--at", "30 h")
    assert (late.code, "is outside the profile" in late.err) == (2, True)


def test_what_cannot_be_studied():
    with pytest.raises(UsageError, match="has no DGUs"):
        studies.energy(passigrid.load("five-area"))
    with pytest.raises(UsageError, match="with no profile"):
        studies.energy_at(passigrid.load("six-dgu"), "12:30")


@pytest.mark.slow
def test_an_island_with_no_power_flow_leaves_the_rest_served(tmp_path):
    cut = {"time": 9.0, "kind": "open", "between": ["solar", "hut"]}
    dgus = [SOLAR | {"load_power": 50}, RECTIFIER]
    result = day(site(tmp_path, dgus, BOX, speed=3600, event=[cut]))
    assert result["loads"]["solar"]["unserved"] == near(8 * 0.05)  # from dusk on
    assert (result["loads"]["hut"]["unserved"], result["verdict"]) == (0, "no-operating-point")


@pytest.mark.slow
def test_a_site_that_starts_dark_comes_up_at_dawn(tmp_path):
    network = site(tmp_path, [SOLAR, battery(5, 0)], BOX, {"shed_below": 44})
    result = day(network)
    assert (result["unserved"], result["combinations"][0]["energised"]) == (near(2.4), False)
    assert studies.energy_at(network, "03:00").to_dict()["dgu"][1]["battery"]["charge"] == 0
