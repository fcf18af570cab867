"""A line whose L/R is beyond `line_time_constant` never conducts."""

import warnings

import pytest

import passigrid
from tests.support.cases import entries, event
from tests.support.pi_cases import BUCK, chain


@pytest.mark.parametrize(("henries", "outcome"), [(1e-5, "done"), (2e-5, "refused")])
@pytest.mark.parametrize("change", ["close", "add"])
def test_a_change_that_would_close_it_is_refused(change, henries, outcome):
    dgu = BUCK | {"current_limit": None}
    data = chain(dgu, dgu, steps=20, design={"line_time_constant": 1e-4}).to_dict()
    data["line"][0] |= {"inductance": henries, "closed": change == "add"}
    data["dgu"][1]["present"] = change == "close"
    data["event"] = [event(5, "add", 1) if change == "add" else event(5, "close", between=[0, 1])]
    with warnings.catch_warnings(action="ignore"):  # reading it warns of that line
        run = passigrid.simulate(passigrid.build(**data))
    (entry,) = entries(run, "closed", "added", "refused")
    assert ("beyond the line_time_constant" in entry["text"]) == (outcome == "refused")
    assert (entry["kind"] == "refused") == (outcome == "refused")
