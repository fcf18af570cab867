"""An agent's answers do not depend on who is stepped with it."""

import numpy as np
import pytest

import passigrid
from tests.agents.control.boosts import battery
from tests.agents.control.test_sharing import eventful
from tests.passigrid.firmware.test_law import troubled
from tests.support.cases import bundled, event, random_directed


def directed():
    data = random_directed(np.random.default_rng(1)).to_dict()
    return passigrid.build(**data | {"steps": 450, "format": 2, "plant": {"input_delay": 1}})


def site(noise=0.1):
    """Every kind of limit, a source that is measured, and noise that the limiters suspect."""
    dgu = {"resistance": 0.02, "inductance": 3e-5, "capacitance": 2e-3, "source_voltage": 70}
    own = {
        "solar": {"reference": 50, "current_limit": [0, 20], "available_power": 400},
        "supply": {"reference": 48, "current_limit": 12, "measures_source": True},
        "spare": {"reference": 47, "current_limit": [0, 10]},
        "plain": {"reference": 47, "droop": 1.0, "load_resistance": 4},
    }
    events = [
        event(30, "available-power", "solar", 0) | {"ramp": 4e-3},
        event(60, "source", "supply", 60) | {"ramp": 5e-3},
        event(200, "limit", "supply", [0, 3]),
        event(260, "source", "solar", 80),
        event(300, "available-power", "solar", 900) | {"ramp": 4e-3},
    ]
    return passigrid.build(
        format=2,
        sample_time=5e-5,
        steps=600,
        plant={"input_delay": 1, "voltage_noise": noise},
        dgu=[{"id": unit, **dgu, "droop": 0.1, **keys} for unit, keys in own.items()],
        line=[{"between": [unit, "plain"], "resistance": 0.1} for unit in list(own)[:-1]],
        event=events,
    )


NETWORKS = {
    "faults": lambda: bundled("six-dgu-faults"),
    "limits and ramps": lambda: troubled(3),
    "a boost": lambda: battery(event(5, "load", "battery", 45), steps=300),
    "channels": eventful,
    "many shapes": directed,
    "a site": site,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_arrays_and_floats_give_the_same_bits(name, monkeypatch):
    design, rows = passigrid.design(NETWORKS[name]()), []
    for few in (0, 100):
        monkeypatch.setattr("passigrid.running.local_fleet.FEW", few)
        run = passigrid.simulate(design)
        assert run.status == "completed"
        rows.append((run.folder / "trajectory.bin").read_bytes())
    assert rows[0] == rows[1]
