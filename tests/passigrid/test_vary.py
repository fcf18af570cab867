"""`Network.vary` changes what it is told and nothing else; `replace` says where it does more."""

import re
import warnings

import pytest

import passigrid
from passigrid import ScenarioError
from passigrid.networks import scenario_of

HARDWARE = {"resistance": 0.2, "inductance": 1.8e-3, "capacitance": 2.2e-3, "source_voltage": 100}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def grid():
    return passigrid.build(
        format=2,
        sample_rate="10 kHz",
        duration="50 ms",
        ramp_steps=100,
        plant={"input_delay": 1, "seed": 7},
        defaults={"dgu": HARDWARE | {"reference": 48}},
        dgu=[{"id": 1, "bandwidth": 300}, {"id": "Bay 1.2", "droop": 0.1}],
        line=[{"between": [1, "Bay 1.2"], "resistance": 0.05}],
        event=[{"time": "10 ms", "kind": "load", "unit": 1, "value": 3, "ramp": "2 ms"}],
    )


def leaves(data, path=""):
    if isinstance(data, dict | list):
        items = data.items() if isinstance(data, dict) else enumerate(data)
        return {k: v for key, part in items for k, v in leaves(part, f"{path}/{key}").items()}
    return {path: data}


def differences(one, other):
    before, after = leaves(one.to_dict()), leaves(other.to_dict())
    return {path: after.get(path) for path in before | after if before.get(path) != after.get(path)}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"plant.voltage_noise": "10 mV"}, {"/plant/voltage_noise": 0.01}),
        ({"plant": {"voltage_noise": 0.01}}, {"/plant/voltage_noise": 0.01}),
        ({"dgu.1.inductance": "3 mH"}, {"/dgu/0/inductance": 0.003}),
        ({"dgu.Bay 1.2.actual.inductance": 1e-3}, {"/dgu/1/actual/inductance": 1e-3}),
        ({"dgu.*.reference": 50}, {"/dgu/0/reference": 50, "/dgu/1/reference": 50}),
        ({"dgu.Bay 1.2.droop": None}, {"/dgu/1/droop": None}),
        ({"line.Bay 1.2-1.resistance": 1}, {"/line/0/resistance": 1}),
        ({"event.1.time": "20 ms"}, {"/event/0/step": 200}),
        ({"duration": "1 s"}, {"/steps": 10_000}),
        ({"bandwidth": 200}, {"/design/bandwidth": 200, "/dgu/0/bandwidth": None}),
        ({"require.recovery": "5 ms"}, {"/require/recovery": 0.005}),
        ({}, {}),
    ],
    ids=str,
)
def test_just_the_named_values_change(grid, changes, expected):
    before = grid.to_dict()
    assert differences(grid, grid.vary(changes)) == expected
    assert grid.to_dict() == before


@pytest.mark.parametrize("sampling", [{"sample_rate": "20 kHz"}, {"sample_time": "50 us"}])
def test_a_new_sample_time_keeps_times_in_seconds(grid, sampling):
    doubled = {"/sample_time": 5e-5, "/steps": 1000, "/ramp_steps": 200, "/event/0/step": 200}
    assert differences(grid, grid.vary(sampling)) == doubled
    assert grid.vary(sampling | {"steps": 30}).to_dict()["steps"] == 30


def test_an_event_between_the_new_samples_is_warned_of(grid):
    with pytest.warns(UserWarning, match="act up to 2 ms later"):
        grid.vary({"sample_time": "3 ms"})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dgu.3.droop": 1}, "there is no dgu '3'"),
        ({"dgu.droop": 1}, "is not a whole path"),
        ({"dgu.1.indutance": 1}, "did you mean 'inductance'"),
        ({"plant.noise": 1}, "unknown key 'noise'"),
        ({"steps.many": 1}, "steps is no table"),
        ({"defaults.dgu.droop": 1}, '"dgu.*.droop"'),
        ({"sample_rate": "fast"}, "sample_rate: 'fast' is not a number"),
        ({"sample_rate": 1e4, "sample_time": 1e-4}, "give either this or sample_time"),
    ],
    ids=str,
)
def test_a_wrong_path_or_value_names_its_cause(grid, changes, cause):
    with pytest.raises(ScenarioError, match=re.escape(cause)):
        grid.vary(changes)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"plant": {"voltage_noise": 0.01}}, "no longer has input_delay = 1, seed = 7"),
        ({"sample_rate": "20 kHz"}, "the one at 10 ms moves to 5 ms"),
        ({"defaults": {"dgu": {"inductance": 1e-3}}}, "does not change the inductance"),
    ],
    ids=str,
)
def test_replace_warns_of_what_it_was_not_asked(grid, changes, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        replaced = grid.replace(**changes).to_dict()
    assert [each.filename for each in caught] == [__file__]
    assert (replaced["event"][0]["step"], replaced["dgu"][0]["inductance"]) == (100, 1.8e-3)


def test_replace_is_silent_where_it_does_just_that(grid):
    replaced = grid.replace(
        plant={"input_delay": 0, "seed": 7},
        sample_rate="20 kHz",
        event=[],
        defaults={"dgu": {"esr": 0.01}},
    )
    assert [dgu["esr"] for dgu in replaced.to_dict()["dgu"]] == [0.01, 0.01]


def test_a_copy_keeps_its_profile_and_knows_its_scripted_events(grid, tmp_path):
    (tmp_path / "day.csv").write_text("Time,1 load (W)\n00:00,10\n12:00,30\n")
    tables = {"profile": str(tmp_path / "day.csv"), "profile_speed": 43200}
    with warnings.catch_warnings(action="ignore"):
        day = passigrid.build(**grid.to_dict(), tables=tables)
    varied = scenario_of(day.vary({"sample_rate": "20 kHz"}))
    assert varied.profile.series["1", "load-power"].values.tolist() == [10, 30]
    assert [(event.kind, event.step) for event in varied.scripted] == [("load", 200)]
    assert scenario_of(day.vary({"event": []})).profile is None
