"""Tables of buses, and the DGUs' droop and limits."""

import openpyxl
import pytest

from scenarios import loader
from scenarios.errors import ScenarioError

LINES = "from,to,R\n1,Main bus,0.1\n2,Main bus,0.1\n"


def test_droop_and_limits_in_the_fields_words(read):
    table = "DGU,Virtual resistance,I_lim,Min duty cycle,D_max\n,mV/A,A,%,\n1,250,30,5,0.9\n2,,,,\n"
    found = read(table)
    assert [(d.droop, d.current_limit, d.duty_limits) for d in found.dgu] == [
        (0.25, 30, (0.05, 0.9)),
        (None, None, None),
    ]
    assert found.warnings == []
    assert read('id,Duty range\n1,"[0.1, 0.8]"\n').dgu[0].duty_limits == (0.1, 0.8)


def test_one_end_of_the_duty_keeps_the_default_of_the_other(read):
    found = read("id,Max duty (%)\n1,90\n")
    assert found.dgu[0].duty_limits == (0, 0.9)
    found.path.write_text(found.path.read_text().replace("[tables]", "min_duty = 0.1\n[tables]"))
    assert loader.load(found.path).dgu[0].duty_limits == (0.1, 0.9)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ("id,Max current (A)\n1,30\n", "could mean current_limit or a rating"),
        ("id,I_max\n1,30\n", "could mean current_limit or a rating"),
        ("id,Power limit (kW)\n1,3\n", "unknown column 'Power limit"),
        ("id,Droop (%)\n1,5\n", "a percentage has no base here; give it in Ω"),
        ("id,Dmax\n1,95\n", "from 0 to 1, or have a % sign, not 95"),
        ("id,Dmin,Dmax\n1,0.9,0.1\n", "a low and a high duty cycle"),
    ],
    ids=range(6),
)
def test_a_doubtful_limit_is_an_error(read, table, reason):
    with pytest.raises(ScenarioError, match=reason):
        read(table)


def test_a_rating_is_a_limit_only_on_request(read):
    found = read("id,Rated current (A)\n1,30\n")
    assert found.dgu[0].current_limit is None
    how = found.warnings[0].partition("for a limit, put ")[2].removesuffix(" under [tables]")
    assert read("id,Rated current (A)\n1,30\n", options=how).dgu[0].current_limit == 30


def test_a_table_of_buses(read, tmp_path):
    (tmp_path / "bus.csv").write_text("Bus;C (mF);Load (kW);R_load\nMain bus;2,2;0,5;14\n")
    found = read(line=LINES, options='bus = "bus.csv"')
    (bus,) = found.scenario.bus
    assert (bus.capacitance, bus.load_power, bus.load_resistance) == (0.0022, 500, 14)
    assert found.scenario.find("Main bus") == bus.id == "Main_bus"
    assert found.scenario.label(bus.id) == "Main bus"
    loader.load(found.path, readings=(readings := []))
    assert ("Load (kW)", "load_power, in kW") in readings[0].columns


def test_each_sheet_is_found_by_its_header(read, tmp_path):
    book = openpyxl.Workbook()
    for rows in (
        [["Bus", "C (mF)"], ["Main bus", 3]],
        [["Time (ms)", "Main bus load (W)"], [0, 100], [0.1, 200]],
        [["DGU", "L (mH)", "Min duty (%)"], [1, 2, 5], [2, 2, 0.04]],
    ):
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    sheet["C3"].number_format = "0%"
    book.save(tmp_path / "g.xlsx")
    grid = read("g.xlsx", LINES, 'bus = "g.xlsx"\nprofile = "g.xlsx"').scenario
    assert [dgu.duty_limits for dgu in grid.dgu] == [(0.05, 1), (0.04, 1)]
    assert (grid.bus[0].capacitance, grid.bus[0].load_power, grid.event[0].value) == (
        3e-3,
        100,
        200,
    )


def test_a_units_flaws_in_the_fields_words(read):
    table = "DGU,Capacitor ESR (mΩ),Current sensor lag (us),PWM delay,Duty noise (%)\n"
    (dgu,) = read(table + "1,30,20,25 us,1.5\n").dgu
    assert (dgu.esr, dgu.sensor_lag, dgu.extra_delay, dgu.duty_noise) == (0.03, 2e-5, 25e-6, 0.015)


@pytest.mark.parametrize(
    "table",
    [
        "id,converter,Vin,I_lim,Vin range (kV)\n1,boost,24,20,0.02-0.03\n2,buck,,,\n",
        'DGU,Type,Vin,I_lim,source_range\n1,Two-way step-up,24,20,"[20, 30]"\n2,PV,,,\n',
        "Converter,Topology,Vin,I_lim,Vin min (V),Max input voltage\n1,Boost,24,20,20,30\n2,,,,,\n",
    ],
    ids=range(3),
)
def test_a_boost_and_its_sources_range(read, table):
    boost, buck = read(table, options='[design]\ncertificate = "exact"').dgu
    assert (boost.id, boost.converter, boost.source_range) == ("1", "boost", (20, 30))
    assert (buck.converter, buck.source_range) == (None, None)


def test_a_type_overrides_the_default_converter(read):
    path = read("id,Type\n1,Buck\n").path
    path.write_text(path.read_text().replace("[tables]", 'converter = "boost"\n[tables]'))
    assert loader.load(path).dgu[0].converter == "buck"


@pytest.mark.parametrize("title", ["Rating", "Rated current (A)", "I_nom"])
def test_a_rating_counts_only_where_there_are_channels(read, tmp_path, title):
    (tmp_path / "talk.csv").write_text("Link,Agent A,Agent B\n1,1,2\n")
    table, line = f"id,{title},Rated power (kW)\n1,10,1\n2,30,3\n", "from,to,R\n1,2,0.1\n"
    assert [dgu.rating for dgu in read(table, line).dgu] == [None, None]
    grid = read(table, line, 'channel = "talk.csv"').scenario
    assert ([dgu.rating for dgu in grid.dgu], grid.channel[0].between) == ([10, 30], ("1", "2"))
