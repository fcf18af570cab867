"""The table of single losses, against single runs and against the circuit's own equations."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import ANY

import numpy as np
import pytest
from distributed import LocalCluster

import passigrid
from passigrid import studies
from passigrid.errors import UsageError
from passigrid.networks import scenario_of
from passigrid.studies.single_losses import study, trials
from passigrid.studies.single_losses.cases import ContingencyCases, SingleLoss, losses
from passigrid.studies.single_losses.extremes import extreme_moments
from tests.passigrid.support.test_executors import LOOPBACK
from tests.support.cases import briefing, bundled, event, save

DGU = {
    "resistance": 0.05,
    "inductance": 1e-3,
    "capacitance": 2e-3,
    "source_voltage": 100,
    "reference": 48,
    "droop": 0.2,
}
EVENTS = [
    event(100, "load", "hall", 20),
    event(200, "load", "hall", 5),
    event(200, "load-resistance", "a", 100),
    event(300, "reference", "b", 47),
    event(400, "kill", "a"),
]


def grid(**keys):
    """The hall takes up to 20 A: `a` can carry that alone, and `b` cannot."""
    return passigrid.build(
        **{
            "format": 2,
            "sample_time": 1e-4,
            "dgu": [DGU | {"id": "a", "current_limit": 30}, DGU | {"id": "b", "current_limit": 15}],
            "bus": [
                {"id": "hall", "capacitance": 1e-3, "load_resistance": 48},
                {"id": "far end", "capacitance": 1e-3, "load_resistance": 48},
            ],
            "line": [
                {"between": ["a", "hall"], "resistance": 0.1},
                {"between": ["b", "hall"], "resistance": 0.1},
                {"between": ["hall", "far end"], "resistance": 0.2},
                {"between": ["hall", "far end"], "resistance": 0.2},
                {"between": ["a", "b"], "resistance": 0.2, "closed": False},
            ],
            "event": EVENTS,
        }
        | keys
    )


def heaviest(scenario):
    return extreme_moments(scenario)[0].step


def first_case(scenario, radius, loss):
    cases = ContingencyCases(scenario, radius)
    return cases.scenario(loss, cases.extremes[0])


@pytest.fixture(scope="module")
def table():
    return studies.contingencies(grid(), steps=600)


def test_the_cases_and_the_heaviest_step():
    scenario = scenario_of(grid())
    names = ["a", "b", "line:a:hall", "line:b:hall", "line:hall:far_end"]
    assert ([loss.name for loss in losses(scenario)], heaviest(scenario)) == (names, 100)
    assert heaviest(scenario_of(grid(event=[event(5, "load", "hall", -3)]))) == -1


def test_a_channel_is_cut_once_the_units_share():
    scenario = scenario_of(grid(channel=[{"between": ["a", "b"]}], event=[]))
    loss = losses(scenario)[-1]
    (cut,) = first_case(scenario, np.exp(-1 / 100.01), loss).event
    assert (loss.name, cut.kind, cut.between, cut.step) == ("channel:a:b", "cut", ("a", "b"), 2001)


def test_a_case_briefs_each_agent_as_the_scenario_does():
    more = [event(500, "load-power", "b", 90), event(600, "source", "a", 80)]
    network = grid(event=[*EVENTS, *more, event(700, "load-power", "b", 0)])
    case = passigrid.networks.Network(
        first_case(scenario_of(network), 0.9, SingleLoss("converter", ("a",)))
    )
    same_length = network.replace(steps=case.to_dict()["steps"])
    assert [briefing(case, i) for i in (0, 1)] == [briefing(same_length, i) for i in (0, 1)]


@pytest.mark.slow
def test_who_survives_and_why_not(table):
    rows = {row["case"]: row for row in table["rows"]}
    assert [row["survives"] for row in table["rows"]] == [False] * 3 + [True] * 2
    assert {name for name, row in rows.items() if row["survives"]} == {"b", "line:b:hall"}
    far = rows["line:hall:far_end"]
    assert (far["lost"], far["dark"]) == (["hall", "far end"], ["far end"])
    assert (far["cause"], far["verdict"]) == ("a load is de-energised at far end", "stable")
    # `a` alone then feeds 20 A and two resistors through its droop and its line.
    hall = (48 - 0.3 * 20) / (1 + 0.3 * (1 / 48 + 1 / 48.1))
    alone = rows["b"]
    assert 0.9 * hall < alone["lowest_voltage"] < hall
    assert alone["highest_current"] >= 0.999 * (48 - hall) / 0.3
    assert (alone["lowest_at"], alone["highest_at"], alone["covered"]) == ("far end", "a", True)


@pytest.mark.slow
def test_the_intact_grid_settles_where_its_power_flow_does(table):
    # Both units, at 48 V behind 0.3 Ohm each, feed 20 A and two resistors.
    hall = (48 - 0.15 * 20) / (1 + 0.15 * (1 / 48 + 1 / 48.1))
    intact = table["intact"]
    assert (intact["survives"], intact["lowest_at"], intact["lost"]) == (True, "far end", [])
    assert intact["lowest_voltage"] == pytest.approx(hall * 48 / 48.1, abs=1e-3)
    assert intact["highest_current"] == pytest.approx((48 - hall) / 0.3, abs=1e-2)


@pytest.mark.slow
def test_a_grid_that_fails_with_no_loss_is_reported(cli, tmp_path):
    path = save(grid(event=[event(100, "load", "hall", 70)]), tmp_path)  # its limits give 45 A
    result = cli("study", "contingencies", path, "--steps", 200)
    assert result.code == 1
    assert "fails even with no loss" in result.out
    assert "--case intact" in result.out
    Path("case.json").write_text(cli("study", "contingencies", path, "--case", "intact").out)
    assert {each["kind"] for each in passigrid.load("case.json").to_dict()["event"]} == {"load"}
    assert passigrid.simulate(passigrid.load("case.json")).verdict == "no-operating-point"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on_loss", "de_energised"), [("isolate", ["hall"]), ("trip", ["a", "hall"])]
)
def test_the_only_converter_leaves_its_loads_de_energised(on_loss, de_energised):
    data = grid().to_dict()
    alone = grid(on_loss=on_loss, event=[], **{k: data[k][:1] for k in ("dgu", "bus", "line")})
    (row,) = (each for each in studies.contingencies(alone)["rows"] if each["case"] == "a")
    assert (row["survives"], row["dark"], row["covered"]) == (False, de_energised, False)
    assert row["cause"].endswith("a load is de-energised at hall")


@pytest.mark.slow
@pytest.mark.parametrize("case", ["b", "line:b:hall"])
def test_a_row_equals_its_single_run(table, case):
    (row,) = (each for each in table["rows"] if each["case"] == case)
    run, step = passigrid.simulate(studies.contingency(grid(), case, steps=600)), table["loss_step"]
    V = np.array([run.voltage(bus)[step:] for bus in ("far end", "hall", "a", "b")])
    assert run.verdict == row["verdict"]
    # The row also has what lies between the samples.
    assert 0 <= V[0].min() - row["lowest_voltage"] < 0.01
    assert 0 <= row["highest_current"] - np.abs(run.current(row["highest_at"])[step:]).max() < 0.01
    away = (np.abs(V - V[:, -1:]) > 0.48)[: 3 if case == "b" else 4].any(axis=0)
    assert row["recovery_time"] == pytest.approx(1e-4 * (np.flatnonzero(away)[-1] + 1), abs=1.1e-4)


@pytest.mark.slow
def test_the_command(cli, tmp_path, table):
    path = save(grid(), tmp_path)
    result = cli("study", "contingencies", path, "--steps", 600, "--json", "--out", "found")
    assert (result.code, json.loads(result.out)["rows"]) == (1, table["rows"])
    assert {file.suffix for file in Path("found").iterdir()} == {".csv", ".png"}
    Path("case.json").write_text(cli("study", "contingencies", path, "--case", "b").out)
    assert passigrid.load("case.json").to_dict() == studies.contingency(grid(), "b").to_dict()
    pair = grid(bus=[], event=[], line=[{"between": ["a", "b"], "resistance": 0.1}])
    result = cli("study", "contingencies", save(pair, tmp_path), "--steps", 50)
    assert (result.code, "survives 3 of 3 cases" in result.out) == (0, True)


def assert_alike(found, table):
    rows = {row["case"]: row for row in found["rows"]}
    rows["intact"] = found["intact"]
    for plain in (table["intact"], *table["rows"]):
        assert rows[plain["case"]] == {
            key: pytest.approx(value, rel=1e-9) if isinstance(value, float) else value
            for key, value in plain.items()
        } | {"trials": [ANY], "resting_voltages": pytest.approx(plain["resting_voltages"])}


@pytest.mark.slow
def test_a_long_study_is_compiled_and_gives_the_same_rows(table, monkeypatch):
    pytest.importorskip("numba")
    compiled, assess = [], trials._assess

    def spy(record, *more):
        compiled.append(record.entries[-1]["steps"] > record.steps / 2)
        return assess(record, *more)

    monkeypatch.setattr(trials, "_assess", spy)
    monkeypatch.setattr(study, "_WORTH_COMPILING", 5 * table["steps"])
    counts = []
    with ThreadPoolExecutor(1) as pool:
        found = studies.contingencies(
            grid(), steps=600, executor=pool, progress=lambda *count: counts.append(count)
        )
    assert (table["fast"], found["fast"], compiled, counts[-1]) == (False, True, [True] * 6, (6, 6))
    assert_alike(found, table)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows(cli, tmp_path, table, monkeypatch):
    here, assess = [], trials._assess
    monkeypatch.setattr(trials, "_assess", lambda *given: here.append(1) or assess(*given))
    path, options = save(grid(), tmp_path), ("--steps", 600, "--fast", "--json")
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster:
        address = cluster.scheduler_address
        result = cli("study", "contingencies", path, *options, "--scheduler", address)
    assert (result.code, len(here)) == (1, 0)
    assert_alike(json.loads(result.out), table)


def test_what_cannot_be_studied():
    with pytest.raises(UsageError, match="has no DGUs"):
        studies.contingencies(bundled("five-area"))
    with pytest.raises(UsageError, match="did you mean 'line:a:hall'"):
        studies.contingency(grid(), "line:a:hal")
