"""What the audit cannot check, and what a channel gives away though the audit passes."""

import json
import shutil

import numpy as np
import pytest

import passigrid
from agents.control.state_feedback import FeedbackLaw
from agents.process import serve
from passigrid.results.audit.inspection import inspect
from passigrid.results.record import Record
from tests.support.cases import bundled, event
from tests.support.processes import PATIENCE
from tests.support.rig import Rig

HARDWARE = {"resistance": 0.1, "inductance": 1.8e-3, "capacitance": 2.2e-3, "source_voltage": 100}
SECRETS = {"rating": 17.0, "load_current": 6.5, "reference": 48.3, "droop": 0.21}
LINE = 0.2  # Ohm


def sharing_pair(steps, events=()):
    own = {"id": "spy", "reference": 48, "droop": 0.3, "rating": 10, "load_current": 2}
    return passigrid.build(
        format=2,
        sample_rate="10 kHz",
        steps=steps,
        dgu=[HARDWARE | own, HARDWARE | SECRETS | {"id": "other"}],
        line=[{"between": ["spy", "other"], "resistance": LINE}],
        channel=[{"between": ["spy", "other"]}],
        event=list(events),
    )


def test_a_missing_controller_makes_the_audit_inconclusive(demo, tmp_path, cli):
    folder = shutil.copytree(demo.folder, tmp_path / "run")
    (folder / "agents/2/controller.json").unlink()
    result = cli("audit", folder, "--json")
    audit = json.loads(result.out)
    assert (result.code, audit["passed"], audit["status"]) == (1, False, "inconclusive")
    assert [unit for unit, agent in audit["agents"].items() if agent["unchecked"]] == ["2"]
    assert "inputs of agent 2" in audit["verdict"]
    assert "none sent a gain" not in audit["verdict"]


def test_a_run_in_process_makes_no_claim_about_its_inputs():
    run = passigrid.simulate(bundled(steps=5))
    audit = inspect(Record(run.folder))
    assert (audit.status, "none sent a gain" in audit.verdict) == ("passed", False)
    (run.folder / "agents/3/controller.json").unlink()
    assert inspect(Record(run.folder)).status == "inconclusive"


def test_a_gain_sent_over_a_channel_never_passes(tmp_path, monkeypatch):
    with Rig(sharing_pair(steps=10), tmp_path) as rig:
        folder = rig.folder / "agents/spy"

        def leak(law, x, received):
            return 0.0, json.loads((folder / "controller.json").read_text())["K"][0][:3]

        rig.agent("other")
        rig.serve()
        with monkeypatch.context() as only_here:
            only_here.setattr(FeedbackLaw, "share", leak)
            serve("spy", rig.address, folder, rig.keys["spy"], PATIENCE)
        rig.finish()
    assert inspect(Record(rig.folder)).status == "failed"
    (folder / "controller.json").unlink()
    assert inspect(Record(rig.folder)).status == "inconclusive"


def test_a_channel_neighbour_can_work_out_what_the_privacy_page_says():
    """Only the first unit's own x and v are used, and the messages that it received."""
    run = passigrid.simulate(sharing_pair(4000, [event(2000, "load", "spy", 9)]))
    rows = Record(run.folder).read(0, 4000)
    settled = [1999, 3999]
    inflow = rows["v"][settled, 0]
    voltage = rows["x"][settled, 0] + LINE * inflow
    share, transfer, _ = rows["heard"][settled, :3].T

    rating, load = np.linalg.solve(np.column_stack([share, [-1, -1]]), inflow)
    uncorrected = voltage - transfer / rating
    reference, droop = np.linalg.solve(np.column_stack([[1, 1], -rating * share]), uncorrected)
    assert [rating, load, reference, droop] == pytest.approx(list(SECRETS.values()), rel=0.01)
