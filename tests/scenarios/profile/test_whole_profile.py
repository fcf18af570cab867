"""A profile by its own clock, whatever the run reaches of it."""

import datetime
import json
import math
import pickle

import pytest

from scenarios import loader
from scenarios.builder import build
from scenarios.errors import ScenarioError
from tests.scenarios.profile.support import GRID, load

HOURS = [datetime.datetime(2019, 1, 1) + datetime.timedelta(hours=k) for k in range(8760)]


def sun(time):
    return max(0, 6 - abs(time.hour - 12)) * time.month


def pvwatts():
    head = '"PVWatts Hourly PV Performance Data"\n"DC System Size (kW)","4"\n\n'
    head += '"Month","Day","Hour","Plane of Array Irradiance (W/m2)","DC Array Output (W)"\n'
    return head + "".join(f'"{t.month}","{t.day}","{t.hour}","1","{sun(t)}"\n' for t in HOURS)


def pvgis():
    head = "Latitude (decimal degrees):\t45.000\nSlope: 35 deg. \n\n"
    head += "time,P,G(i),H_sun,T2m,WS10m,Int\n"
    rows = "".join(f"{t:%Y%m%d:%H}10,{sun(t)}.0,1.0,0.0,3.5,1.2,0.0\n" for t in HOURS)
    return head + rows + "\nP: PV system power (W)\nG(i): Global irradiance (W/m2)\n"


@pytest.mark.parametrize(
    ("text", "title", "noon"),
    [(pvwatts, "DC Array Output", "06-21 12:00"), (pvgis, "P", "2019-06-21 12:10")],
)
def test_a_year_of_available_power(tmp_path, text, title, noon):
    columns = {"profile": {title: "A available_power (W)", "*": "skip"}}
    (tmp_path / "day.csv").write_text(text())
    lines = [{"between": [1, "A"], "resistance": 0.1}]
    tables = {"profile": "day.csv", "columns": columns}
    scenario = build(GRID | {"bus": [], "line": lines, "tables": tables}, folder=tmp_path)
    (tmp_path / "day.csv").unlink()
    profile = pickle.loads(pickle.dumps(scenario)).profile
    times, values, _ = profile.series["A", "available-power"]
    assert (scenario.known_steps, profile.span) == (scenario.steps, 8760 * 3600)
    assert times.tolist() == list(range(0, 8760 * 3600, 3600))
    assert values.tolist() == list(map(sun, HOURS))
    assert values[round(profile.read_time(noon) / 3600)] == 36
    assert scenario.dgu[2].available_power == 0


def test_times_count_from_the_start_of_the_window(tmp_path):
    text = "Time,1 load (Ohm)\n2024-06-21 18:00,10\n2024-06-22 00:00,open\n2024-06-22 06:00,5\n"
    scenario = load(tmp_path, text, profile_from="21:00", profile_speed=3.6e7)
    profile = scenario.profile
    times, values, is_linear = profile.series["1", "load-resistance"]
    assert (times.tolist(), values.tolist()) == ([0, 10800, 32400], [20, math.inf, 5])
    assert (is_linear, profile.span, profile.read_time("01:30")) == (True, 32400, 16200)
    assert profile.format_time(16200) == "22 June 2024 01:30"
    with pytest.raises(ValueError, match="is outside the profile, which runs from 21 June"):
        profile.read_time("12:00")


@pytest.mark.parametrize(
    ("title", "hours", "span"),
    [("W", range(24), 24), ("W", range(25), 24), ("W", (0, 12), 12), ("Wh", (0, 2, 4), 6)],
)
def test_how_long_the_last_row_holds(tmp_path, title, hours, span):
    text = f"Hour,1 load ({title})\n" + "".join(f"{hour},5\n" for hour in hours)
    assert load(tmp_path, text).profile.span == 3600 * span


def test_a_bad_row_that_the_run_does_not_reach_stops_a_study(tmp_path):
    scenario = load(tmp_path, "Day,1 load (W)\n0,1\n10,2\n20,3\n30,?\n")
    with pytest.raises(ScenarioError, match="row 5"):
        dict(scenario.profile.series)


def test_the_clock_is_saved_and_the_table_is_not(tmp_path):
    text = "Time (UTC),1 load (W)\n2024-06-21 22:30,1\n2024-06-21 23:30,2\n"
    scenario = load(tmp_path, text, profile_timezone="Europe/Berlin", profile_speed=3600)
    (tmp_path / "saved.json").write_text(json.dumps(scenario.to_dict()))
    saved = loader.load(tmp_path / "saved.json")
    clock = saved.clock
    assert (saved, saved.profile) == (scenario, None)
    assert (clock.date, clock.start, clock.speed) == (datetime.date(2024, 6, 22), 1800, 3600)
