"""The box proof of a controller with states, whose gain may move over the box."""

from dataclasses import replace

import numpy as np
import pytest

from agents.certificate.augmented import as_controller, as_gain
from agents.certificate.gain import CertifiedGain
from agents.certificate.outcome import check
from agents.design.exact import given_controller
from tests.agents.cascaded_pi import CascadedPi
from tests.agents.certificate.test_line_filter import TAU, bucks
from tests.support.cable_site import with_bound
from tests.support.cases import briefing


def pi(current_gain=0.025):
    return CascadedPi(0.6, 0.008, current_gain, 5e-4, delay=1).linear_model()


def unit(tau, source_range=(450, 650)):
    site = bucks(droop=0, source_range=source_range)
    return briefing(with_bound(site, tau)).with_links_times(0.01)


def test_a_controller_is_its_static_gain():
    assert all(map(np.array_equal, as_controller(as_gain(pi()), 1), pi()))


@pytest.mark.parametrize("tau", [None, TAU])
def test_the_proof_is_about_each_corners_own_gain(tau):
    families = [[pi(0.028), pi(0.022)], [pi(0.026), pi(0.02)]]
    given = unit(tau)
    proof = given_controller.certify(given, pi(), families).gain
    assert len(proof.P) == 5 + bool(tau)  # V, I, the delay state and two integrators
    assert check(given, CertifiedGain.from_json(proof.to_json())).passed
    assert given_controller.is_proof_of(proof, pi(), families)
    assert not given_controller.is_proof_of(proof, pi())

    others = proof.K_at_corners.copy()
    others[1, 1] = as_gain(pi(0.06))
    failed = check(given, replace(proof, K_at_corners=others)).failed
    assert {"passivity at the corners", "passivity between the corners"} <= set(failed)
    assert check(given, replace(proof, K_at_corners=others[:, :1])).failed == ["shapes"]


def test_one_unstable_corner_is_enough_to_refuse_it():
    families = [[pi(), pi(0.08)]]
    assert given_controller.passes_at_corners(unit(None), pi())
    assert given_controller.certify(unit(None), pi(), families) is None
    assert given_controller.weakest_frequency(unit(None), pi(), families) is None
