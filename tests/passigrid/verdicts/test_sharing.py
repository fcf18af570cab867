"""Verdicts and results of grids whose agents share their current."""

import numpy as np
import pytest

import passigrid
from passigrid.results.live.server import Watched
from passigrid.results.performance.metrics import analyse
from passigrid.results.sentences.remarks import proof_remarks
from tests.passigrid.results.live.growing import curves, state
from tests.passigrid.verdicts.test_cases import dgu, grid
from tests.support.cases import event

RATINGS = 1, 2, 3


def trio(*events, steps=6000, first=(), **sharing):
    units = [dgu(0.1, 1.8e-3, 2.2e-3, 100, 48, droop=0.2, rating=k) | {"id": k} for k in RATINGS]
    units[0] |= dict(first)
    return grid(
        units,
        *events,
        steps=steps,
        bus=[{"id": "b", "capacitance": 1e-3, "load_current": 6}],
        line=[{"between": [k, "b"], "resistance": 0.1} for k in RATINGS],
        channel=[{"between": [1, 2]}, {"between": [1, 3]}],
        sharing=sharing,
    )


@pytest.mark.slow
def test_units_settle_on_their_corrected_references_and_their_shares():
    run = passigrid.simulate(trio(steps=4000))
    summary = analyse(run._record)[0]
    for unit in summary["units"].values():
        assert (unit["share_of_rating"], unit["error"]) == pytest.approx((1, 0), abs=1e-3)
    assert summary["units"]["1"]["correction"] == pytest.approx(-0.3 * (14 / 6 - 1), abs=1e-3)
    assert summary["settling_time"] > 0.01
    assert (summary["verdict"], summary["beyond_certificate"]) == ("stable", ["current sharing"])
    remarks = proof_remarks(summary, run._record.scenario)
    assert any("sharing loop is judged by the spectral radius" in text for text in remarks)


def test_a_rate_that_is_too_high_is_unstable_until_the_channels_are_cut():
    def verdict(step):
        cuts = [event(step, "cut", between=[1, k]) for k in (2, 3)]
        design = passigrid.design(trio(*cuts, steps=20, rate=200, delay=5e-3))
        found, summary = design.to_dict(), passigrid.simulate(design).summary
        assert found["spectral_radius"] > 1 > summary["spectral_radius"]
        return summary["verdict"]

    assert (verdict(10), verdict(0)) == ("unstable", "stable")


def test_a_unit_at_its_limit_is_judged_as_it_passes_the_shares_on():
    load = event(10, "load", "b", 24)
    design = passigrid.design(trio(load, first={"current_limit": 3}, steps=1001))
    run = passigrid.simulate(design)
    assert design.verdict == run.verdict == "limited"
    error = np.abs(run.states(3)[:, 1] - 21 * 3 / 5)
    decay = np.log(error[1000] / error[500]) / 500
    assert np.log(run.summary["spectral_radius"]) == pytest.approx(decay, rel=0.01)


def test_a_correction_at_its_bound_is_named():
    found = passigrid.design(trio(limit=0.005)).to_dict()
    (point,) = found["points_out_of_range"]
    assert (found["verdict"], point["cause"]) == (
        "stable",
        "the correction of unit 1 is at its bound, so shares differ",
    )


@pytest.mark.slow
def test_the_report_and_the_live_view_show_the_channels(tmp_path):
    events = event(100, "cut", between=[1, 2]), event(200, "kill", 3)
    for steps, states in ((150, ["cut", "carrying"]), (250, ["cut", "idle"])):
        run = passigrid.simulate(trio(*events, steps=steps), out=tmp_path / str(steps))
        page, watched = run.report().read_text("utf-8"), Watched(run.folder)
        channels = passigrid.open_run(run.folder).summary["channels"]
        assert [each["state"] for each in channels] == states == state(watched)["channels"]
        assert all(f'class="channel {each}"' in page for each in states) and "2 (cut)" in page
        share = run.states(2)[-1, 1] / 2
        assert state(watched)["readings"]["share"][1] == pytest.approx(share)
        assert curves(watched)["curves"]["share", 1, 0]["values"][-1] == pytest.approx(share)
