"""The remarks take the certificate's caveats from typed data, whatever their words."""

import pytest

from coordinator.coverage.scope import Caveat
from passigrid.results.sentences.remarks import proof_remarks


def remarks(result, **options):
    return proof_remarks(result, scenario=None, **options)  # these name no time


def design(certificate="exact", tolerance=None):
    return {
        "certificate": certificate,
        "scope": "The whole scope.",
        "caveats": [{"kind": caveat.value, "text": caveat.name} for caveat in Caveat],
        "beyond_certificate": [],
        "units": {"1": {"tolerance": tolerance}},
    }


def test_each_caveat_is_given_but_that_on_bus_power():
    assert remarks(design()) == [caveat.name for caveat in Caveat if caveat is not Caveat.BUS_POWER]
    assert remarks(design(), with_caveats=False) == []


@pytest.mark.parametrize("proved", [True, False])
def test_an_unproved_tolerance_is_left_to_its_warning(proved):
    assert ("ONLY_CORNERS" in remarks(design(tolerance={"proved": proved}))) == proved


def test_the_scope_of_a_design_model_is_given_whole():
    assert remarks(design("degree")) == ["The whole scope."]
