"""What `passigrid replay` says of its promise."""

import json

import numpy as np
import pytest

import passigrid
from tests.support.cases import bundled, event, table
from tests.support.releases import KEPT_RUNS

SAME_VERSION = "this version made the run, so the promise is bit for bit"
OTHER_VERSION = "another version made the run, so the promise is within 1e-4 of each signal's size"


@pytest.fixture
def folder(tmp_path):
    return passigrid.simulate(passigrid.load("six-dgu"), steps=30, out=tmp_path / "run").folder


def forget_the_version(folder):
    path = folder / "trajectory.json"
    header = json.loads(path.read_text())
    del header["version"]
    path.write_text(json.dumps(header))


def disturb(folder, volts):
    """Move the first unit's voltage, which is about 50 V, in sample 17."""
    rows = np.memmap(folder / "trajectory.bin", "<f8").reshape(30, -1)
    rows[17, 0] += volts
    rows.flush()


def test_an_equal_replay_is_said_to_be_so_on_any_version(folder, cli):
    assert "the replay equals the run, bit for bit" in cli("replay", folder, "--out", "a").out
    forget_the_version(folder)
    assert "the replay equals the run, bit for bit" in cli("replay", folder, "--out", "b").out


@pytest.mark.parametrize("volts", [0.5, 1e-12])
def test_on_the_same_version_any_difference_breaks_the_promise(folder, cli, volts):
    disturb(folder, volts)
    expected = f"from 170 µs on, by up to {volts}; {SAME_VERSION}, and it is NOT met"
    assert expected in cli("replay", folder, "--out", "again").out


@pytest.mark.parametrize(("volts", "outcome"), [(0.004, "it is met"), (0.006, "it is NOT met")])
def test_on_another_version_the_promise_is_a_tolerance(folder, cli, volts, outcome):
    forget_the_version(folder)
    disturb(folder, volts)
    expected = f"from 170 µs on, by up to {volts}; {OTHER_VERSION}, and {outcome}"
    assert expected in cli("replay", folder, "--out", "again").out


@pytest.mark.parametrize("then", [event(20, "close", between=["a", "c"]), event(20, "kill", "c")])
def test_a_gain_that_never_took_a_sample_is_replayed_too(then, tmp_path, cli):
    """Unit c joins, and in the same sample it designs again or is lost."""
    network = bundled(
        KEPT_RUNS / "redesigns/scenario.json", steps=40, event=[event(20, "add", "c"), then]
    )
    run = passigrid.simulate(network, out=tmp_path / "run")
    unit = run.summary["units"]["c"]
    assert unit["verdict"]["new_gain"] or unit["presence"] == "lost"
    result = cli("replay", run.folder, "--out", "again")
    assert "designed again" not in result.err
    assert np.array_equal(table(passigrid.open_run("again")), table(run))
