"""A part of a long file, the limit on events, and what `check` shows."""

import json
from datetime import datetime, timedelta

import pytest

from scenarios import limits, loader
from scenarios.builder import build
from scenarios.errors import ScenarioError
from tests.scenarios.profile.support import STEP_A_MINUTE, load, minutes

START = datetime(2023, 12, 31)
DAYS = "Time,1 load (W)\n" + "".join(f"{START + timedelta(hours=k)},{k}\n" for k in range(72))
MINUTES = "Time (min),1 load (W),A load (W)\n" + "".join(f"{k},{k},{k}\n" for k in range(500))


@pytest.mark.parametrize(
    ("first", "last"),
    [
        ("2024-01-01 06:00", "2024-01-01T08:00"),
        ("01-01 06:00", "08:00"),
        ("30 h", "1920 min"),
    ],
)
def test_a_window(tmp_path, first, last):
    found = minutes(tmp_path, DAYS, profile_from=first, profile_to=last)
    assert found == [(0, 30), (60, 31), (120, 32)]


def test_the_ends_of_a_window_have_the_values_between_the_rows(tmp_path):
    window = {"profile_from": "01:15", "profile_to": "02:30"}
    assert minutes(tmp_path, DAYS, **window) == [(0, 1.25), (45, 2), (75, 2.5)]
    assert minutes(tmp_path, DAYS, **window, profile_shape="steps") == [(0, 1), (45, 2)]
    grid = load(tmp_path, "t,1 R,1 P_load\n0,open,7\n1,,\n2,5,\n", profile_from=1)
    assert (grid.dgu[0].load_resistance, grid.dgu[0].load_power) == (10, 7)


def test_a_fault_outside_the_window_does_no_harm(tmp_path):
    text = DAYS.replace(",50\n", ",NaN\n")
    assert len(minutes(tmp_path, text, profile_to="2024-01-01")) == 25
    with pytest.raises(ScenarioError, match=r"row 52: .*'NaN' is not a number"):
        minutes(tmp_path, text)


@pytest.mark.parametrize(
    ("window", "reason"),
    [
        ({"profile_from": "2025-01-01"}, "runs from 31 December 2023 00:00 to 2 January 2024"),
        ({"profile_from": "05:00", "profile_to": "04:00"}, "has none of the table"),
        ({"profile_from": "01/02/2024"}, "with the year first"),
        ({"profile_to": "soon"}, "profile_to: 'soon' is not a time"),
        ({"profile_from": "1e14 d"}, "profile_from"),
    ],
    ids=range(5),
)
def test_a_bad_window_is_refused(tmp_path, window, reason):
    with pytest.raises(ScenarioError, match=reason):
        load(tmp_path, DAYS, **window)


def test_a_profile_that_fits_is_kept_beyond_the_runs_end(tmp_path):
    grid = load(tmp_path, MINUTES, profile_speed=STEP_A_MINUTE)
    assert (len(grid.event), grid.known_steps) == (998, None)


def test_only_what_the_run_reaches_counts_towards_the_limit(tmp_path, monkeypatch):
    whole = load(tmp_path, MINUTES, profile_speed=STEP_A_MINUTE)
    monkeypatch.setattr(limits, "EVENTS", 200)
    grid = load(tmp_path, MINUTES, warnings := [], profile_speed=STEP_A_MINUTE)
    assert grid.event == tuple(event for event in whole.event if event.step < 60)
    assert ["cut where the run ends, after 1 h" in each for each in warnings] == [True]
    with pytest.raises(ScenarioError, match="read only up to step 60"):
        loader.vary(build(json.loads(json.dumps(grid.to_dict()))), steps=61)
    assert len(loader.load(tmp_path / "grid.json", steps=100).event) == 200
    with pytest.raises(ScenarioError, match=r"reaches 602 values in 301 rows.*200.*profile_from"):
        loader.load(tmp_path / "grid.json", steps=300)


def test_check_shows_the_times_and_the_ranges(cli, tmp_path):
    text = DAYS.replace("(W)", "(Wh),Temperature,Wind") + "\nSource: made up\n"
    window = {"profile_from": "2024-01-01", "profile_to": "2024-01-01 03:00"}
    columns = {"profile": {"1 load": "1 load_power * 2", "*": "skip"}}
    load(tmp_path, text, columns=columns, profile_speed=3.6e6, **window)
    lines = cli("check", tmp_path / "grid.json").out.splitlines()
    assert [" ".join(line.split()) for line in lines[1:7]] == [
        "Time time, by the calendar",
        "1 load (Wh) load_power of 1, in Wh per interval, times 2:"
        " 24 to 26, which gives 48 to 52 W",
        "(2 others) skipped: as [tables] says",
        "The rows from 75 on are skipped: 'Source: made up'.",
        "Its 72 rows run from 31 December 2023 00:00 to 2 January 2024 23:00, which is 71 h.",
        "The run plays 1 January 2024 00:00 to 1 January 2024 03:00, in 3 ms.",
    ]
