"""The dt of a python-control system, against the network's domain and sample time."""

import control
import numpy as np
import pytest
import scipy.signal

import passigrid

MATRICES = [[0.5]], [[1, 1]], [[1]], [[0, 0]]


def network(*dts, **keys):
    units = [{"id": k, "system": control.ss(*MATRICES, dt)} for k, dt in enumerate(dts)]
    return passigrid.build(subsystem=units, **keys).to_dict()


@pytest.mark.parametrize(
    ("dts", "keys", "domain"),
    [
        ([None], {"domain": "discrete", "sample_time": 0.05}, "discrete"),
        ([None], {"sample_time": 0.05}, "continuous"),
        ([None, 0.05], {}, "discrete"),
        ([None, 0], {"sample_time": 0.05}, "continuous"),
        ([True, 0.05], {}, "discrete"),
        ([0.05], {"sample_time": "50 ms"}, "discrete"),
        ([0.05], {"sample_rate": "20 Hz"}, "discrete"),
        ([0.15 - 0.1, float(np.float32(0.05))], {"sample_time": 0.05}, "discrete"),
    ],
)
def test_timebases_that_agree(dts, keys, domain):
    found = network(*dts, **keys)
    assert (found["domain"], found["sample_time"]) == (domain, 0.05)


def test_timebases_that_do_not():
    with pytest.raises(passigrid.ScenarioError, match=r"subsystem 1: system: has dt = 0\.05001"):
        network(0.05, 0.05001, sample_time="50 ms")
    continuous = [{"id": 1, "system": scipy.signal.StateSpace(*MATRICES)}]  # its dt is None
    with pytest.raises(passigrid.ScenarioError, match="is continuous, but the network is discrete"):
        passigrid.build(domain="discrete", sample_time=1, subsystem=continuous)
