"""The compiled laws in the agents' place, on the plant server's own loop."""

import numpy as np
import pytest

import passigrid
from passigrid.running.memory_fleet import LocalFleet
from tests.agents.control.boosts import battery
from tests.agents.control.test_sharing import eventful, signal
from tests.passigrid.firmware.test_law import troubled
from tests.support.cases import bundled, event, random_directed, table
from tests.support.processes import log

numba = pytest.importorskip("numba")
pytestmark = pytest.mark.slow


def directed():
    data = random_directed(np.random.default_rng(1)).to_dict()
    return passigrid.build(**data | {"steps": 450, "format": 2, "plant": {"input_delay": 1}})


NETWORKS = {
    "faults": lambda: bundled("six-dgu-faults"),
    "limits and ramps": lambda: troubled(3),
    "a boost": lambda: battery(event(5, "load", "battery", 45), steps=300),
    "channels": eventful,
    "many shapes": directed,
}


@pytest.fixture(scope="module")
def compiled():
    from passigrid.running.fast import laws

    return laws, numba.njit(lambda *arguments: laws.answer(*arguments))


@pytest.mark.parametrize("name", NETWORKS)
def test_they_give_the_agents_inputs_and_accounts(name, compiled, monkeypatch):
    (laws, answer), plain, steps = compiled, LocalFleet.exchange, []
    design = passigrid.design(NETWORKS[name]())
    theirs = passigrid.simulate(design)

    def exchange(fleet, step, x, v, u, post):
        if fleet.undisturbed_until(step) == step:
            return plain(fleet, step, x, v, u, post)
        packed, none = laws.pack(fleet), np.zeros((0, 3))
        mail = (post.heard, post.said, post.correction) if post else (none, none, np.zeros(0))
        answer(packed, x, v, u, *mail)
        laws.unpack(fleet, packed)
        steps.append(step)
        return {}

    monkeypatch.setattr(LocalFleet, "exchange", exchange)
    ours = passigrid.simulate(design)
    assert (ours.status, len(steps) > 0.95 * len(ours.time)) == ("completed", True)
    assert np.array_equal(table(ours), table(theirs))
    if name == "channels":
        assert np.array_equal(signal(ours, "said"), signal(theirs, "said"))
    for unit in ours.network.ids:
        mine, agents = (
            [each for each in log(run.folder, unit) if each["event"] == "summary"][-1]
            for run in (ours, theirs)
        )
        for key in ("storage", "peak_storage", "supply", "dissipation", "defect", "saturated"):
            size = 1e-9 * agents["peak_storage"]
            assert mine[key] == pytest.approx(agents[key], rel=1e-6, abs=size), key
