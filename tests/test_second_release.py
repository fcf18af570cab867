"""The second release's agents against today's plant server, and its runs replayed."""

import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import passigrid
from agents.process import serve
from passigrid.results.record import Record
from tests.support.cases import entries, table
from tests.support.releases import KEPT_RUNS, SECOND, Release, assert_within_the_replay_promise


@pytest.fixture
def release(tmp_path):
    return Release(SECOND, tmp_path / "release")


def story(run):
    """The sample and kind of each entry in the journal, and which units kept their gains."""
    return [
        (
            entry["step"],
            entry["kind"],
            {unit: verdict["reused"] for unit, verdict in entry.get("verdicts", {}).items()},
        )
        for entry in Record(run.folder).entries
        if entry["kind"] != "bad-message"
    ]


@pytest.mark.parametrize(
    "name",
    [
        "redesigns",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("late-gain", "first-release")),
    ],
)
def test_a_kept_run_replays_with_its_own_gains(name, cli):
    """A replay of the replay is on the version that made it, and so is bit for bit."""
    result = cli("replay", KEPT_RUNS / name, "--out", "again")
    # The first release kept no earlier gain, and its default is still today's.
    assert (result.code, "designed again" in result.err) == (0, name == "first-release")
    assert "NOT met" not in result.out
    result = cli("replay", "again", "--out", "once-more")
    assert (result.code, "equals the run, bit for bit" in result.out) == (0, True)
    theirs, ours, third = map(passigrid.open_run, (KEPT_RUNS / name, "again", "once-more"))
    assert_within_the_replay_promise(table(ours), table(theirs))
    assert np.array_equal(table(third), table(ours))
    assert story(ours) == story(theirs)
    assert cli("audit", KEPT_RUNS / name).code == cli("audit", "again").code == 0


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["no folders", "no earlier gain", "a gain that fails"])
def test_a_replay_says_which_gains_it_could_not_take(damage, cli, tmp_path):
    folder = shutil.copytree(KEPT_RUNS / "redesigns", tmp_path / "run")
    earlier = folder / "agents/a/earlier-gains.jsonl"
    if damage == "no folders":
        shutil.rmtree(folder / "agents")
    elif damage == "no earlier gain":
        earlier.unlink()
    else:
        earlier.write_text(json.dumps((-np.array(json.loads(earlier.read_text()))).tolist()))
    result = cli("replay", folder, "--out", "again")
    assert f"unit {'a, b, c' if damage == 'no folders' else 'a'} played its" in result.err
    again = passigrid.open_run("again")
    assert again.verdict == "uncertified"
    assert_within_the_replay_promise(table(again), table(passigrid.open_run(folder)))


@pytest.mark.slow
def test_its_run_replays_within_the_promise(release, tmp_path, cli):
    scenario = KEPT_RUNS / "redesigns/scenario.json"
    assert release.command("run", scenario, "--in-process", "--out", tmp_path / "theirs") == 0
    result = cli("replay", "theirs", "--out", "ours")
    assert (result.code, "NOT met" in result.out) == (0, False)
    theirs, ours = (table(passigrid.open_run(name)) for name in ("theirs", "ours"))
    assert_within_the_replay_promise(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("units", ["abc", "a"])
def test_its_agents_work_alone_and_beside_ours(release, units, tmp_path, cli):
    """With current limits, a unit that joins, a return, and a change of gain."""
    network = passigrid.load(KEPT_RUNS / "redesigns/scenario.json")
    run = release.serve_its_agents(network, tmp_path, units)
    assert run.status == "completed"
    assert [len(entries(run, kind)) for kind in ("added", "rejoined", "closed")] == [1, 1, 1]
    verdicts = {id: unit["verdict"] for id, unit in run.summary["units"].items()}
    assert {id for id in verdicts if "reserve" not in verdicts[id]} == set(units)
    if units == "abc":  # up to the soft start's second try, which now follows the grid as it moves
        theirs = table(passigrid.open_run(KEPT_RUNS / "redesigns"))
        np.testing.assert_allclose(table(run)[:42], theirs[:42], rtol=0, atol=1e-6)
    assert cli("audit", run.folder).code == 0
    assert cli("replay", run.folder, "--out", "again").code == 0
    assert np.array_equal(table(passigrid.open_run("again")), table(run))


@pytest.mark.slow
def test_our_agents_work_with_its_plant_server(release, tmp_path):
    """It would refuse a verdict with a reserve, so they leave that out."""
    with tempfile.TemporaryDirectory(dir="/tmp") as private, ThreadPoolExecutor(4) as pool:
        address, run = f"ipc://{private}/plant", tmp_path / "run"
        how = "--bind", address, "--steps", 30, "--out", run
        server = pool.submit(
            release.command, "coordinator", KEPT_RUNS / "late-gain/scenario.json", *how
        )
        agents = [pool.submit(serve, unit, address, tmp_path / unit) for unit in "abc"]
        assert (server.result(), [agent.result() for agent in agents]) == (0, [True] * 3)
    assert entries(passigrid.open_run(run), "lost", "bad-message") == []
