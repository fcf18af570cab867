"""A subsystem's default gain under format 2, and a subsystem that has no input."""

import numpy as np
import pytest
import scipy.linalg

import passigrid
from agents.design.synthesis import synthesise
from agents.margins.worst_case import goals_of, own_margins
from protocol.verdicts import explain
from tests.support.cases import briefing, random_directed

# Inertia, damping, turbine's time constant and droop of four areas of a power system, in a chain.
AREAS = [(12, 0.7, 0.65, 0.05), (10, 0.9, 0.4, 0.0625), (8, 0.9, 0.3, 0.08), (8, 0.7, 0.6, 0.08)]
TIES = [4, 2, 2]


def four_areas(file_format=2, own=(), **design):
    areas = [
        {
            "id": i,
            "A": [
                [0, 1, 0, 0],
                [0, -D / (2 * H), 1 / (2 * H), 0],
                [0, 0, -1 / turbine, 1 / turbine],
                [0, -10 / droop, 0, -10],
            ],
            "B": [0, 0, 0, 10],
            "F": [0, 1 / (2 * H), 0, 0],
            "C": [1, 0, 0, 0],
            **dict(own),
        }
        for i, (H, D, turbine, droop) in enumerate(AREAS)
    ]
    links = [{"from": i, "to": i + 1, "weight": w, "symmetric": True} for i, w in enumerate(TIES)]
    keys = {"domain": "continuous", "sample_time": 0.1, "subsystem": areas, "link": links}
    return passigrid.build(format=file_format, design={"certificate": "exact", **design}, **keys)


def cost_over_central(network):
    """The sum of x'x + u'u from each unit vector of x, over that of the central LQR."""
    areas = network.to_dict()["subsystem"]
    A, B, F, C = (scipy.linalg.block_diag(*(area[key] for area in areas)) for key in "ABFC")
    incidence = np.eye(3, 4) - np.eye(3, 4, 1)
    A = A - F @ (incidence.T * TIES) @ incidence @ C
    A, B = np.hsplit(
        scipy.linalg.expm(0.1 * np.pad(np.hstack([A, B]), ((0, 4), (0, 0))))[:16], [16]
    )
    K = scipy.linalg.block_diag(*(synthesise(briefing(network, i)).gain.K for i in range(4)))
    P = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, np.eye(16) + K.T @ K)
    return np.trace(P) / np.trace(scipy.linalg.solve_discrete_are(A, B, np.eye(16), np.eye(4)))


def test_the_default_gain_costs_little_more_than_the_central_regulator():
    assert 1 < cost_over_central(four_areas()) < 1.2


@pytest.mark.slow
def test_format_1_and_a_bandwidth_keep_the_quickest_gain():
    assert cost_over_central(four_areas(file_format=1)) > 50
    assert cost_over_central(four_areas(bandwidth=1.0)) > 10


def test_it_has_the_margins_that_the_lqr_gain_lacks():
    data = random_directed(np.random.default_rng(0)).to_dict() | {"format": 2}
    given = briefing(passigrid.build(**data), 2)
    identity = given.options.model_copy(update={"Q": np.eye(len(given.model.A)).tolist()})
    default, lqr = (
        goals_of(given).missed(own_margins(given, synthesise(each).gain.linear_model()))
        for each in (given, given.model_copy(update={"options": identity}))
    )
    assert (default, "phase" in lqr) == ({}, True)


def with_passive_neighbour(certificate, damping, C):
    driven = {"id": "a", "A": [[0, 1], [-2, 1]], "B": [0, 1], "F": [0, 1], "C": [0, 1]}
    passive = {"id": "b", "A": [[0, 1], [-2, -damping]], "F": [0, 1], "C": C}
    return passigrid.build(
        format=2,
        domain="continuous",
        sample_time=0.05,
        design={"certificate": certificate},
        subsystem=[driven, passive],
        link=[{"from": "a", "to": "b", "weight": 0.2, "symmetric": True}],
    )


@pytest.mark.parametrize("certificate", ["exact", "degree", "paper"])
def test_a_subsystem_with_no_input_is_certified_as_it_is(certificate):
    design = passigrid.design(with_passive_neighbour(certificate, damping=1, C=[0, 1]))
    assert (design.certified, design.spectral_radius < 1) == (True, True)
    assert not design.units["b"].K.any()


def test_one_that_is_far_from_passive_is_refused_as_having_no_input():
    given = briefing(with_passive_neighbour("exact", damping=1e-3, C=[1, 0]), 1)
    verdict = synthesise(given, advise=False).verdict
    assert explain(verdict, given).startswith("it has no input")
