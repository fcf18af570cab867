"""Files in the layouts of solar services, meters and oscilloscopes. The numbers are made up."""

import re

import pytest

from scenarios.errors import ScenarioError
from tests.scenarios.profile.support import load, minutes

SUN = [(0, 0), (60, -100), (120, -300)]
ONLY = {"*": "skip"}


def test_pvwatts(tmp_path):
    text = "".join(f'"Setting {k} (kW)","{k}"\n' for k in range(31))
    text += "\nMonth,Day,Hour,Beam Irradiance (W/m2),DC Array Output (W),AC System Output (W)\n"
    text += "5,31,22,0,0,0\n5,31,23,5,100,90\n6,1,0,9,300,280\nTotals, , ,14,400,370\n"
    take = ONLY | {"DC Array Output": "1 source_power"}
    assert minutes(tmp_path, text, warnings := [], take) == SUN
    assert warnings == []
    with pytest.raises(ScenarioError, match=re.escape('columns.profile."*" = "skip"')) as error:
        minutes(tmp_path, text)
    assert len(error.value.problems) == 1


def test_nsrdb(tmp_path):
    text = "Source,Location ID,Time Zone,GHI Units\nNSRDB,1,-7,w/m2\n"
    text += "Year,Month,Day,Hour,Minute,DNI,GHI,Wind Speed\n"
    text += "2012,2,28,22,30,0,0,1.5\n2012,2,28,23,30,0,50,1\n2003,3,1,0,30,0,150,2\n"
    assert minutes(tmp_path, text, take=ONLY | {"GHI": "1 source_power (W) * 2"}) == SUN


def test_pvgis(tmp_path):
    text = "Latitude (decimal degrees): 45.000\nmonth,year\n1,2018\n2,2007\n"
    text += "time(UTC),T2m,G(h),Gb(n)\n"
    text += "20180131:2200,2.5,0.0,0\n20180131:2300,2,10.0,0\n20070201:0000,2,30.0,-0.0\n"
    text += "\nT2m: 2-m air temperature (degree Celsius)\n\nA service, 2001-2025\n"
    assert minutes(tmp_path, text, take=ONLY | {"G(h)": "1 source_power (W) * 10"}) == SUN


def test_tmy3(tmp_path):
    text = '700000,"A STATION",NC,-5.0,36.100,-79.950,273\n'
    text += "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source,GHI uncert (%)\n"
    text += "01/31/1988,23:00,0,1,0\n01/31/1988,24:00,100,1,9\n02/01/1996,01:00,300,?,9\n"
    take = ONLY | {"GHI": "1 source_power (W)"}
    assert minutes(tmp_path, text, take=take) == SUN
    window = {"profile_from": "01-31 23:00", "profile_to": "02-01 01:00"}
    assert minutes(tmp_path, text, take=take | {"Time": "end"}, **window) == [(0, -100), (60, -300)]
    with pytest.raises(ScenarioError, match="is in 'W/m2', which is not a unit of a power"):
        minutes(tmp_path, text, take=ONLY | {"GHI": "1 source_power"})


def test_a_green_button_export(tmp_path):
    text = "Name,A house\nAccount Number,1\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST\n"
    text += "Electric usage,2024-06-07,23:30,23:44,0.25,kWh,$0.08\n"
    text += "Electric usage,2024-06-07,23:45,23:59,0.5,kWh,$0.16\n"
    text += "Electric usage,2024-06-08,00:30,00:44,0.1,kWh,$0.03\n"
    found = minutes(tmp_path, text, take=ONLY | {"USAGE": "1 load_power (kWh)"})
    assert found == [(0, 1000), (15, 2000), (60, 400)]
    with pytest.raises(ScenarioError, match="'kWh' is in a column of units"):
        minutes(tmp_path, text, take=ONLY | {"USAGE": "1 load_power"})


def test_a_meter_with_offsets_from_utc(tmp_path):
    text = "Consumption (kwh), Start, End\n"
    text += "0.5, 2024-10-27T01:30:00+01:00, 2024-10-27T01:00:00+00:00\n"
    text += "0.25, 2024-10-27T01:00:00+00:00, 2024-10-27T01:30:00+00:00\n"
    assert minutes(tmp_path, text, take={"Consumption": "1 load_power"}) == [(0, 1000), (30, 500)]


@pytest.mark.parametrize("title", ["Usage kWh", "kWh", "kWh used", "SUPPLY_KWH", "Use [kW h]"])
def test_a_unit_in_a_mapped_title_is_followed(tmp_path, title):
    text, take = f"Hour,{title}\n0,3\n6,6\n12,1.5\n", {"Hour": "time", title: "1 load_power"}
    grid = load(tmp_path, text, columns={"profile": take}, profile_speed=3600)
    assert grid.dgu[0].load_power == 500
    assert [(e.step, e.value, e.ramp) for e in grid.event] == [
        (60_000, 1000, None),
        (120_000, 250, None),
    ]


def test_energy_needs_its_interval(tmp_path):
    for rows in ("0,1\n1,1\n2,1\n4,1\n", "0,1\n"):
        with pytest.raises(ScenarioError, match="an energy needs its interval"):
            load(tmp_path, "Hour,1 load (kWh)\n" + rows)


def test_a_meters_running_total_is_warned_of(tmp_path):
    rows = "".join(f"{k},{500 + k}\n" for k in range(24))
    minutes(tmp_path, "Hour,1 load (Wh)\n" + rows, warnings := [])
    assert ["running total" in each for each in warnings] == [True]


@pytest.mark.parametrize(
    ("text", "take"),
    [
        ("x-axis,1\nsecond,Volt\n-1.0E-03,0.1\n+1.0E-03,0.5\n", {"x-axis": "time", "1": "A"}),
        ("Model,X1\nHorizontal Units,s\nTIME,CH1\n-1e-3,1e-1\n1e-3,5e-1\n", {"CH1": "A"}),
        (
            "X,CH1,Start,Increment,\nSequence,Volt,-1e-3,2e-3\n0,0.1,\n1,0.5,\n",
            ONLY | {"X": "time (s) * 2e-3", "CH1": "A"},
        ),
    ],
    ids=range(3),
)
def test_an_oscilloscope_with_a_current_probe(tmp_path, text, take):
    take = {title: key.replace("A", "A load_current * 10") for title, key in take.items()}
    grid = load(tmp_path, text, warnings := [], columns={"profile": take})
    (event,) = grid.event
    assert (grid.dgu[2].load_current, event.value, event.ramp, warnings) == (1, 5, 0.002, [])


def test_samples_are_not_taken_for_seconds_nor_millivolts_for_volts(tmp_path):
    take = {"X": "time", "CH1": "1 load_current * 10"}
    for units, reason in (("Sequence,Volt", "'Sequence' is not a unit"), ("s,mV", "a voltage")):
        with pytest.raises(ScenarioError, match=reason):
            load(tmp_path, f"X,CH1\n{units}\n0,1\n", columns={"profile": take})


@pytest.mark.parametrize("meant", ["1 load_power (W)", "1 load_power"])
def test_the_users_mapping_wins_over_the_letter_of_a_phase(tmp_path, meant):
    found = minutes(tmp_path, "t,Meter (A)\n0,100\n", warnings := [], {"Meter (A)": meant})
    assert (found, ["says 'A', but is read in W" in w for w in warnings]) == ([(0, 100)], [True])


def test_a_last_row_with_a_value_is_never_taken_for_a_note(tmp_path):
    with pytest.raises(ScenarioError, match="row 3: 'later' is not a number"):
        load(tmp_path, "t,1 load (W)\n0,1\nlater,2\n")
