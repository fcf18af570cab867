"""Requirements, bounded lines, a PI and a site's keys: in files, in tables and saved."""

import json
import re
import tomllib

import pytest

from scenarios import loader, plausibility
from scenarios.builder import build
from scenarios.errors import ScenarioError
from scenarios.starter import starter

HARDWARE = {"resistance": 0.03, "inductance": 3e-4, "capacitance": 2e-3, "reference": 48}
PI = {"kind": "pi", "voltage": [0.8, 250], "current": [0.02, 12]}
CURVE = {"capacity": "200 Ah", "charge": "25 %", "voltage": [[0, 80], [1, 120]]}
CABLE = {"between": [1, 2], "resistance": "10 mOhm", "inductance": "12.34 uH"}


def grid(first=(), shared=(("source_voltage", 100),), **keys):
    data = {"format": 2, "sample_rate": "20 kHz", "steps": 10}
    data |= {"defaults": {"dgu": HARDWARE | dict(shared)}, "line": [CABLE]}
    data["dgu"] = [{"id": 1, **dict(first)}, {"id": 2, "source_voltage": 100}]
    return build(data | keys)


def from_table(folder, text, **shared):
    (folder / "units.csv").write_text(text, encoding="utf-8")
    data = {"format": 2, "sample_rate": "20 kHz", "steps": 10, "tables": {"dgu": "units.csv"}}
    data["defaults"] = {"dgu": HARDWARE | {"source_voltage": 100} | shared}
    return build(data, folder=folder).dgu


def test_every_key_survives_saving(tmp_path):
    first = {"controller": PI | {"droop_filter": "50 Hz"}, "droop": 0.1, "battery": CURVE}
    first |= {"current_limit": [-10, "30 A"], "available_power": "1 kW", "shed_below": 44}
    require = {"voltage": ["-5 %", "52 V"], "recovery": "10 ms", "phase_margin": 40}
    design = {"line_time_constant": "2 ms"}
    scenario = grid(first | {"measures_source": True}, require=require, design=design)
    (tmp_path / "saved.json").write_text(json.dumps(scenario.to_dict()))
    assert loader.load(tmp_path / "saved.json") == scenario
    assert scenario.require.voltage_window(48.0) == pytest.approx((45.6, 52))
    assert (scenario.dgu[0].current_range, scenario.dgu[0].battery.capacity) == ((-10, 30), 720e3)


def test_a_units_keys_go_over_the_default_controller():
    shared = {"source_voltage": 100, "controller": PI}
    own, other = grid({"controller": {"voltage": [1, 2]}, "current_ki": 5}, shared).dgu
    assert (own.controller.voltage, own.controller.current) == ((1, 2), (0.02, 5))
    assert other.controller.model_dump(mode="json", include=set(PI)) == PI
    assert grid({"controller": "default"}, shared).dgu[0].controller is None


def test_a_batterys_charge_sets_its_source():
    derived = grid({"battery": CURVE}, shared={}).dgu[0]
    nominal = grid({"battery": CURVE}).dgu[0]
    assert (derived.source_voltage, nominal.source_voltage) == (90, 100)
    assert nominal.real("source_voltage") == 90


def test_a_line_beyond_the_time_constant_is_refused_with_a_value_that_fits():
    with pytest.raises(ScenarioError, match=r"line 1-2 has L/R = 1\.234 ms") as error:
        grid(design={"line_time_constant": "1 ms"})
    (advised,) = re.findall(r'line_time_constant = "(.*?)"', str(error.value))
    assert grid(design={"line_time_constant": advised}).design.line_time_constant == 1.3e-3
    assert grid(design={"line_time_constant": "1.234 ms"}).line[0].closed


@pytest.mark.parametrize(
    ("first", "keys", "cause"),
    [
        ({"controller": PI}, {"format": 1}, 'a PI needs "exact"'),
        ({"controller": PI | {"voltage": [1, 0]}}, {}, "voltage: ki must be positive"),
        ({"controller": PI | {"kind": "pid"}}, {}, "kind: must be 'pi'"),
        ({"voltage_kp": 1, "current_kp": 1, "current_ki": 1}, {}, "voltage_ki: is missing"),
        ({"current_limit": [5, 40]}, {}, "a lower current of at most 0"),
        ({"lower_current_limit": 0}, {}, "give both lower_current_limit and upper"),
        ({"battery": CURVE | {"keep": [0.9, 0.1]}}, {}, "keep: must rise"),
        ({"battery": CURVE | {"charge": 50}}, {}, "from 0 to 1, or have a % sign"),
        ({"battery": {"capacity": "5 kWh"}}, {}, "is an energy, but must be a charge"),
        ({"battery_capacity": 200}, {}, 'needs its unit, as in "200 Ah"'),
        ({"battery": CURVE, "actual": {"source_voltage": 95}}, {}, "charge sets its source"),
        ({"shed_below": 48}, {}, "under the highest reference, 48 V"),
        ({"line_time_constant": 1}, {}, "belongs under [design]"),
        ({}, {"battery": {}}, "it is a key of a [[dgu]]"),
        ({}, {"require": {"voltage": [52, 45]}}, "voltage: must rise"),
    ],
    ids=range(15),
)
def test_one_fault_names_its_cause(first, keys, cause):
    with pytest.raises(ScenarioError, match=re.escape(cause)) as error:
        grid(first, **keys)
    assert len(error.value.problems) == 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"require": {"voltage": [1, 2]}}, "voltage: is for a microgrid only"),
        ({"design": {"line_time_constant": 1}}, "line_time_constant: is for a microgrid only"),
        (
            {"event": [{"step": 1, "kind": "reference", "unit": "a", "value": [1, 2]}]},
            "an entry for each output of 'a': 1, not 2",
        ),
        (
            {"event": [{"step": 1, "kind": "reference", "unit": "a", "value": 1}]},
            "'a' has no equilibrium with this output",
        ),
    ],
    ids=range(4),
)
def test_what_a_subsystem_does_not_take(keys, cause):
    unit = {"id": "a", "A": -1, "B": 0, "F": 1, "C": 1}
    data = {"format": 2, "domain": "continuous", "sample_time": 0.1, "steps": 5}
    with pytest.raises(ScenarioError, match=cause):
        build(data | {"subsystem": [unit]} | keys)


@pytest.mark.parametrize(
    ("first", "keys", "warning"),
    [
        ({"battery": {"capacity": 200}}, {}, "a bare number is in A s"),
        ({"available_power": 500, "current_limit": 20}, {}, "[0, 20] blocks that"),
        ({"controller": PI, "bandwidth": 100}, {}, "bandwidth: has no effect"),
        ({"controller": PI | {"droop_filter": 10}}, {}, "it has no droop"),
        ({}, {"format": 1, "design": {"line_time_constant": 1e-6}}, "has no effect"),
        ({"present": False}, {"design": {"line_time_constant": 1e-3}}, "when it would close"),
    ],
    ids=range(6),
)
def test_a_likely_slip_is_warned_of(first, keys, warning):
    assert [warning in each for each in plausibility.doubts(grid(first, **keys))] == [True]


@pytest.mark.parametrize(
    "header",
    [
        "id,voltage_kp,voltage_ki,current_kp,current_ki",
        "DGU,Kp_v (A/V),Ki_v (A/(V s)),Kp_i (1/A),KI_I (1/(A·S))",
        "Unit,Voltage loop Kp,Voltage loop Ki,Current Kp,Current Ki\n,A/V,A/V/s,1/A,1/As",
    ],
    ids=range(3),
)
def test_a_pi_from_a_table(tmp_path, header):
    with_pi, without = from_table(tmp_path, f"{header}\n1,0.8,250,0.02,12\n2,,,,\n")
    assert with_pi.controller.model_dump(mode="json", include=set(PI)) == PI
    assert without.controller is None


def test_a_tables_cell_chooses_the_controller(tmp_path):
    text = "id,Controller,Kp_v,Feedforward\n1,PI,2,no\n2,Default,3,\n3,,,\n"
    own, none, shared = (dgu.controller for dgu in from_table(tmp_path, text, controller=PI))
    assert (own.voltage, own.feedforward, none, shared.voltage) == (
        (2, 250),
        False,
        None,
        (0.8, 250),
    )


@pytest.mark.parametrize(
    ("title", "cause"),
    [("Kp", "could mean voltage_kp or current_kp"), ("Kp_i (%/A)", "but must be in 1/A")],
)
def test_a_gain_in_doubt_is_refused(tmp_path, title, cause):
    with pytest.raises(ScenarioError, match=cause):
        from_table(tmp_path, f"id,{title}\n1,2\n", controller=PI)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("40,5", (-40.5, 40.5)),
        ("0-40", (0, 40)),
        ("-20,5 to 40", (-20.5, 40)),
        ("-20-5", (-20, 5)),
        ("[0, 40]", (0, 40)),
        ("[-5,40]", (-5, 40)),
        ("0 A – 500 mA", (0, 0.5)),
    ],
)
def test_both_ends_of_a_limit_in_one_cell(tmp_path, cell, expected):
    (dgu,) = from_table(tmp_path, f"id;I_lim (A);Droop\n1;{cell};0,1\n")
    assert dgu.current_range == expected


def test_a_site_from_a_table(tmp_path):
    text = "Name,Lower current limit (A),MPP (kW),Capacity (Ah),SoC (%),Min SoC (%),LVD (V)"
    text += ",Measures source\nsolar,0,3,,,,,yes\nbattery,,,200,80,10,44,\n"
    solar, battery = from_table(tmp_path, text, current_limit=40)
    assert (solar.current_range, solar.available_power) == ((0, 40), 3000)
    assert (solar.measures_source, solar.battery) == (True, None)
    assert (battery.current_limit, battery.shed_below) == (40, 44)
    expected = {"capacity": 720e3, "charge": 0.8, "keep": (0.1, 1), "voltage": None}
    assert battery.battery.model_dump() == expected


def test_a_new_scenario_bounds_its_lines_and_is_valid_with_every_comment_in_force():
    scenario = build(tomllib.loads(starter()))
    assert all(line.inductance for line in scenario.line)
    assert scenario.design.line_time_constant
    assert list(plausibility.doubts(scenario)) == []
    everything = build(tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", starter())))
    assert everything.require.recovery == 0.01


@pytest.mark.parametrize("keys", [{}, {"B": []}, {"B": [[], []]}], ids=str)
def test_a_subsystem_may_have_no_input(keys):
    unit = {"id": "a", "A": "[0 1; -2 -1]", "F": [0, 1], "C": [0, 1]} | keys
    data = {"format": 2, "domain": "continuous", "sample_time": 0.1, "steps": 5}
    assert build(data | {"subsystem": [unit]}).subsystem[0].B == ((0,), (0,))
