"""The folder of an earlier release opens as ordinary data."""

import json
import shutil

import pytest

import passigrid
from agents.control.limiter import Limiter
from passigrid.compatibility import EarlyLimiter
from passigrid.results.record import Record
from tests.support.cases import bundled, event
from tests.support.releases import KEPT_RUNS


def gains(record):
    """By unit: the first sample and the gain of each controller, or None if it is not known."""
    return {
        record.ids[i]: [(step, None if gain is None else gain.K.tolist()) for step, gain in history]
        for i, history in record.installed.items()
    }


@pytest.mark.parametrize("name", ["first-release", "redesigns", "late-gain"])
def test_a_summary_has_todays_keys_and_keeps_its_own(name):
    written = json.loads((KEPT_RUNS / name / "summary.json").read_text())
    summary = Record(KEPT_RUNS / name).summary
    assert written.items() <= summary.items()
    assert {"caveats", "scope", "certificate"} <= summary.keys()
    assert (summary["failure"], summary["uncertified"]) == (None, [])


def test_a_collapse_that_is_only_a_sentence_gives_the_same_verdict(tmp_path):
    network = bundled(steps=5000, event=[event(5, "load-resistance", 3, 1e-4)])
    today = passigrid.simulate(network, out=tmp_path / "run").summary
    path = tmp_path / "run/summary.json"
    written = json.loads(path.read_text())
    for key in ("failure", "caveats", "verdict", "findings"):
        del written[key]
    as_released = {"reason": "at step {step}, {text}".format(**today["failure"])}
    path.write_text(json.dumps(written | as_released))
    opened = passigrid.open_run(tmp_path / "run").summary
    assert opened == today | as_released | {"failure": today["failure"] | {"node": None}}
    assert "collapsed" in [finding["verdict"] for finding in opened["findings"]]


def test_the_guess_from_the_log_equals_what_an_agent_now_records(tmp_path):
    network = passigrid.load(KEPT_RUNS / "redesigns/scenario.json")
    folder = passigrid.simulate(network, out=tmp_path / "run").folder
    recorded = gains(Record(folder))
    paths = list(folder.glob("agents/*/controllers.jsonl"))
    assert len(paths) == 3
    for path in paths:
        path.unlink()
    assert gains(Record(folder)) == recorded


def test_a_gain_that_was_not_kept_is_unknown():
    first, latest = gains(Record(KEPT_RUNS / "first-release"))["b"][:2]
    assert first == (0, None)
    assert latest[0] == 10
    assert latest[1] is not None


def test_without_a_log_only_the_latest_gain_is_known(tmp_path):
    folder = shutil.copytree(KEPT_RUNS / "redesigns", tmp_path / "run")
    _, latest = gains(Record(folder))["a"]
    (folder / "agents/a/log.jsonl").unlink()
    assert gains(Record(folder))["a"] == [(0, None), latest]


@pytest.mark.parametrize("with_folders", [True, False])
@pytest.mark.parametrize(
    ("run", "kind"), [("redesigns", EarlyLimiter), ("../release-b67b5ae/processes", Limiter)]
)
def test_the_limiters_are_those_of_the_release(run, kind, with_folders, tmp_path):
    folder = shutil.copytree(KEPT_RUNS / run, tmp_path / "run")
    if not with_folders:
        shutil.rmtree(folder / "agents")
    assert {type(limiter) for limiter in Record(folder).limiters.values()} == {kind}
