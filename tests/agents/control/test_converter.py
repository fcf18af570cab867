"""A converter's values, from the model alone."""

import numpy as np
import pytest

import passigrid
from agents.control.converter import recover
from tests.support.cases import briefing, bundled, log_uniform, published

GRIDS = ["ferguson48", "twist12", "common-bus-380v", "carnaghi800", "ship6k", "tucci48", "six-dgu"]


@pytest.mark.parametrize("certificate", ["exact", "degree"])
@pytest.mark.parametrize("name", GRIDS)
def test_the_typed_values_come_back(name, certificate):
    network = published(name).replace(certificate=certificate)
    T = network.to_dict()["sample_time"]
    for i, dgu in enumerate(network.to_dict()["dgu"]):
        found = recover(briefing(network, i))
        assert found[:3] == (dgu["source_voltage"], dgu["resistance"], dgu.get("droop", 0))
        assert found[3:5] == pytest.approx(
            (dgu["inductance"] / T, dgu["capacitance"] / T), rel=1e-9
        )


def test_from_slow_filters_to_those_that_ring_many_times_in_a_step():
    rng = np.random.default_rng(0)
    for _ in range(150):
        L, C = log_uniform(rng, 1e-6, 1e-2), log_uniform(rng, 1e-6, 1e-1)
        T, Z = np.sqrt(L * C) * log_uniform(rng, 1e-4, 30), np.sqrt(L / C)
        R, droop = (Z * log_uniform(rng, 1e-4, 3) * (rng.random() < 0.8) for _ in range(2))
        V_in = log_uniform(rng, 5, 1e4)
        dgu = {"id": 1, "resistance": R, "inductance": L, "capacitance": C, "droop": droop}
        dgu |= {"source_voltage": V_in, "reference": V_in / 2}
        found = recover(briefing(passigrid.build(sample_time=T, dgu=[dgu])))
        assert found[1:3] == pytest.approx((R, droop), rel=0, abs=1e-10 * Z)
        assert (found[0], *found[3:5]) == pytest.approx((V_in, L / T, C / T), rel=1e-7)


@pytest.mark.parametrize("A", [np.eye(3), [[0.9, 0.1, 0], [0.1, 0.5, 0], [1, 0, 1]]])
def test_a_model_of_something_else_is_refused(A):
    told = briefing(bundled())
    model = told.model.model_copy(update={"A": np.array(A).tolist()})
    with pytest.raises(ValueError, match="do not follow from its model"):
        recover(told.model_copy(update={"model": model}))
