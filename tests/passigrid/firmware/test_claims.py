"""What a header claims, and the sums that a float must not lose."""

import numpy as np
import pytest

import passigrid
from agents.control.sharing import sharing_terms
from passigrid.firmware.sources import Source, from_scenario
from passigrid.firmware.writer import generate
from tests.agents.control.boosts import battery
from tests.agents.control.test_sharing import trio
from tests.passigrid.firmware.compiled import FLOAT, compile_source
from tests.support.cases import event, published


def header(source):
    return " ".join(generate(source).files["controller.h"].replace(" * ", " ").split())


@pytest.mark.slow
def test_a_boost_is_claimed_only_for_the_references_that_were_checked():
    network = battery(event(5, "reference", "battery", 52), steps=10, droop=0)
    unit = from_scenario(network._scenario, "battery", {})
    assert "Reference From 48 to 52 V." in header(unit)
    alone = header(Source(unit.briefing, unit.controller))
    assert "ONLY THOSE OF THE SCENARIO" in alone
    lowest, highest = 1 - (25.6 + 0.02 * 30) / 48, 1 - (25.6 - 0.02 * 30) / 52
    box = (
        f"from -30 to 30 A, a duty cycle from {lowest:.6g} to {highest:.6g}, and V from 48 to 52 V"
    )
    assert box in alone


def test_a_bound_on_the_lines_is_stated_in_place_of_any_inductance():
    data = published("tucci48").to_dict()
    bounded = passigrid.build(
        **data | {"design": data.get("design", {}) | {"line_time_constant": 5e-4}}
    )
    text = header(from_scenario(bounded._scenario, "1", {}))
    assert "L/R ABOVE 0.0005 s" in text
    assert "inductance may be any" not in text


@pytest.mark.parametrize("flags", [(FLOAT,), (FLOAT, "-ffast-math")])
def test_a_float_transfer_loses_no_small_difference_of_the_shares(flags, tmp_path, tool):
    """Each step adds less than half of the transfer's last bit, so a plain sum would never move."""
    tool("gcc")
    unit = from_scenario(trio(sharing={"delay": 0.1})._scenario, "a", {})
    rate = sharing_terms(unit.briefing, unit.controller.linear_model()).rate
    code = compile_source(unit, tmp_path / "c", *flags)
    sample, share = (47.0, 5.0, 47.0, 5.0, 0.0, 48.0), 0.5
    code.init(sample, 0.5)

    def transfer_after(steps, transfer, difference):
        for _ in range(steps):
            _, transfer, _ = code.share(sample, [share + difference, -transfer, rate])
        return transfer

    before = transfer_after(2000, 0.0, 0.25)
    difference = 2.0**-18
    assert rate * difference < np.spacing(np.float32(before)) / 2
    after = transfer_after(5000, before, difference)
    assert after - before == pytest.approx(5000 * rate * difference, rel=0.01)
