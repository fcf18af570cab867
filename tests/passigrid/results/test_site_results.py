"""A site's limits, available power, charge and shed loads reach the pages and the export."""

import numpy as np
import pytest

import passigrid
from passigrid.analysis import margins
from passigrid.designs import assessed
from passigrid.results.live.documents import Documents
from passigrid.results.live.follower import Follower
from passigrid.results.live.server import Watched
from passigrid.results.sentences.remarks import operating_remarks
from tests.passigrid.results.live.growing import state
from tests.passigrid.verdicts.test_cases import dgu, grid
from tests.support.cases import event
from tests.support.parasitic_grid import Grid


def site(*events, load=10.0, **keys):
    """A panel at its 200 W, a battery that regulates, and a rectifier that is blocked."""

    def unit(name, reference, **more):
        return dgu(0.02, 2e-4, 2e-3, 60, reference, droop=0.1) | {"id": name} | more

    dgus = [
        unit("pv", 27, current_limit=[0, 15], available_power=200),
        unit("bat", 26, current_limit=10, battery={"capacity": "100 Ah", "charge": 0.6}),
        unit("rect", 24, current_limit=[0, 5]),
    ]
    bus = {"id": "hall", "capacitance": 2e-3, "load_current": load, "shed_below": 22}
    lines = [{"between": [each["id"], "hall"], "resistance": 0.05} for each in dgus]
    keys = {"sample_time": 5e-5, "steps": 400, "bus": [bus], "line": lines} | keys
    return grid(dgus, *events, **keys)


@pytest.fixture(scope="module")
def design():
    return passigrid.design(site(event(200, "available-power", "pv", 100)))


@pytest.fixture(scope="module")
def run(design):
    return passigrid.simulate(design)


def test_only_a_unit_that_regulates_has_margins_in_the_network(design):
    units = design.to_dict()["units"]
    assert [unit["at_limit"] for unit in units.values()] == ["power", None, "blocked"]
    assert [unit["margins_measured_in"] == "network" for unit in units.values()] == [0, 1, 0]
    assert units["bat"]["margins"]["phase"] == pytest.approx(
        design.to_dict()["phase_margin"]["phase"]
    )
    with pytest.raises(ValueError, match="unit pv rests at a limit"):
        design.loop("pv")


def test_a_blocked_converter_is_only_its_capacitor():
    """The independent model has a bus in its place."""
    data = site(load=5.0).to_dict()
    data["dgu"][0]["available_power"] = 0
    found = passigrid.design(passigrid.build(**data))
    blocked = [
        {"id": name, "capacitance": 2e-3, "load_current": 0, "load_power": 0}
        for name in ("pv", "rect")
    ]
    model = Grid(
        data | {"dgu": data["dgu"][1:2], "bus": data["bus"] + blocked}, [found.units["bat"].K]
    )
    assert assessed(found).measured[1].disk == pytest.approx(model.disks()[0], rel=2e-3)


def test_a_neighbourhood_keeps_the_limits_that_act(design, monkeypatch):
    whole = assessed(design)
    monkeypatch.setattr(margins, "WHOLE_UP_TO", 5)
    part = margins.Assessment(whole.plant, whole._models)
    assert (part.is_whole, list(part.measured)) == (False, [1])
    assert part.measured[1].disk == pytest.approx(whole.measured[1].disk, rel=1e-6)


def test_the_export_has_each_sources_power(run):
    table = run.to_pandas()
    assert [name for name in table if name[0] in "Po"] == [
        *("P_pv", "Pavailable_pv", "P_bat", "P_rect", "on_hall")
    ]
    np.testing.assert_allclose(table["P_bat"], 60 * table["d_bat"] * table["I_bat"])
    assert table["Pavailable_pv"][[199, 200]].tolist() == [200, 100]
    assert table["P_pv"][[199, 399]].tolist() == pytest.approx([200, 100], rel=0.01)
    assert (table["P_rect"].iloc[-1], table["on_hall"].min()) == (0, 1)


def test_the_live_view_names_what_each_converter_does(run):
    found = state(Watched(run.folder))
    words = [words for _, words in found["nodes"]]
    assert words == ["at full power", "in control", "blocked", "energised"]
    assert found["coverage"]["tone"] == "warn"
    assert found["coverage"]["reasons"] == ["At its available power: pv.", "Blocked: rect."]
    follower = Follower(run.folder)
    follower.refresh()
    facts = [Documents(follower).agent(i)["source"] for i in (0, 1)]
    assert facts == [
        ["limits 0 A to 15 A", "100 W available"],
        ["limits -10 A to 10 A", "charge 60 % of 100 Ah"],
    ]


@pytest.mark.slow
def test_a_shed_load_is_shown():
    run = passigrid.simulate(site(event(50, "load", "hall", 40), steps=600))
    assert state(Watched(run.folder))["nodes"][3][1] == "load off"
    assert run.to_pandas()["on_hall"].iloc[-1] == 0
    page = run.report().read_text("utf-8")
    parts = "Shed: the load of hall at", "60 % of 100 Ah", "available power", "certified, blocked"
    assert [part for part in parts if part not in page] == []


def test_a_reverse_current_is_named():
    dgus = [dgu(0.02, 2e-4, 2e-3, 60, V, droop=0.1) | {"id": k} for k, V in enumerate((26, 27))]
    design = passigrid.design(grid(dgus, line=[{"between": [0, 1], "resistance": 0.05}]))
    (remark,) = operating_remarks(design.to_dict(), design._scenario)
    assert "a reverse current flows into the source of unit 0 (-4 A)" in remark
