"""A proved margin and a tolerance are claimed only where their assumptions hold."""

import pytest

import passigrid
from passigrid.results.sentences.remarks import proof_remarks
from tests.passigrid.verdicts.test_cases import dgu, grid
from tests.support.cases import event
from tests.support.proved_margins import compare, random_design

LINE = {"between": [1, 2], "resistance": 0.1}


def twins(*events, own=(), line=(), **keys):
    unit = dgu(0.02, 1e-3, 1e-3, 100, 48, **dict(own))
    keys = {"sample_time": 5e-5, "steps": 20, "line": [LINE | dict(line)]} | keys
    return grid([unit, unit | {"id": 2}], *events, **keys)


def loaded_bus(watts=120e3, inductance=1e-7, **options):
    return grid(
        [dgu(0.02, 1e-3, 1e-3, 800, 380)],
        sample_time=5e-5,
        steps=20,
        design={"low_voltage": 0.9, **options},
        bus=[{"id": "b", "capacitance": 1e-4, "load_power": watts}],
        line=[{"between": [1, "b"], "resistance": 0.1, "inductance": inductance}],
    )


def broken(result, claim):
    return [each["kind"] for each in result[f"{claim}_assumptions"] if not each["holds"]]


def caveats(result):
    return [caveat["kind"] for caveat in result["caveats"]]


def assert_is_true_margin(found):
    assert found["proved"] <= min(found["shown"], found["independent"])
    assert found["radius"] < 1


def test_the_margin_of_a_loaded_bus_is_proved_with_its_power():
    """Without that power the unit proves a factor of 1.83, and the grid is unstable at 1 / 1.54."""
    design = passigrid.design(loaded_bus())
    assert_is_true_margin(compare(design))
    margin = design.to_dict()["proved_margin"]
    assert 1.1 < margin["gain"] < 1.54
    run = passigrid.simulate(design)
    run.report()
    assert passigrid.open_run(run.folder).summary["proved_margin"] == margin


def slow_buck():
    unit = dgu(4e-3, 27e-6, 1e-3, 30, 13, esr=5e-3, extra_delay=14e-6, load_resistance=10)
    return grid([unit | {"current_limit": 20}], sample_time=2e-5, steps=20)


def quick_sharing():
    own = {"capacitance": 2.2e-3, "droop": 0.3, "load_current": 5}
    return twins(own=own, channel=[{"between": [1, 2]}], sharing={"rate": 6})


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (slow_buck, "no-parasitics"),
        (quick_sharing, "no-sharing"),
        (lambda: loaded_bus(inductance=1e-4), "bus-power-covered"),
        (lambda: twins(own={"actual": {"inductance": 5e-4}}), "hardware-as-declared"),
        (lambda: twins(plant={"input_delay": 1, "message_loss": 0.1}), "no-message-loss"),
    ],
)
def test_no_margin_is_proved_beyond_its_assumptions(make, kind):
    result = passigrid.design(make()).to_dict()
    assert (result["proved_margin"], broken(result, "proved_margin")) == (None, [kind])


def test_no_margin_is_proved_of_a_run_that_ends_at_a_limit():
    network = twins(event(5, "load", 1, 15), own={"current_limit": 10}, steps=200)
    design = passigrid.design(network)
    assert design.to_dict()["proved_margin"]
    run = passigrid.simulate(design)
    assert "that assumes an operating point at which no limit" in run.report().read_text("utf-8")
    summary = passigrid.open_run(run.folder).summary
    assert (summary["proved_margin"], broken(summary, "proved_margin")) == (
        None,
        ["no-limit-acting"],
    )


def test_a_subsystem_with_input_limits_has_a_proved_margin_only_at_the_origin():
    unit = {"id": 1, "A": [[-1]], "B": [[1]], "F": [[1]], "C": [[1]], "input_limits": [-1, 1]}
    keys = {"format": 2, "domain": "continuous", "sample_time": 0.1, "steps": 50}
    design = passigrid.design(
        passigrid.build(subsystem=[unit], event=[event(5, "reference", 1, 3)], **keys)
    )
    assert design.to_dict()["proved_margin"]
    assert broken(passigrid.simulate(design).summary, "proved_margin") == ["no-limit-acting"]


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 3, 4))])
def test_no_proved_margin_exceeds_a_measured_one(seed):
    assert_is_true_margin(compare(random_design(seed)))


@pytest.mark.slow
def test_the_tolerance_is_of_the_gains_in_force():
    """Closing the line replaces both gains, and the new ones pass only at the corners."""
    keys = {"own": {"load_power": 200}, "line": {"resistance": 0.01, "closed": False}}
    apart = passigrid.design(twins(design={"tolerance": 0.3}, **keys)).to_dict()
    closing = event(1, "close", between=[1, 2])
    joined = passigrid.design(twins(closing, design={"tolerance": 0.3}, **keys)).to_dict()
    assert (caveats(apart), apart["units"]["1"]["tolerance"]["proved"]) == (
        ["whole-tolerance"],
        True,
    )
    assert (caveats(joined), joined["units"]["1"]["tolerance"]["proved"]) == (
        ["only-corners"],
        False,
    )


@pytest.mark.slow
def test_the_tolerance_of_a_loaded_bus_is_proved_with_its_power(monkeypatch):
    from agents.design.exact import tolerance

    assert "whole-tolerance" in caveats(passigrid.design(loaded_bus(2e4, tolerance=0.1)).to_dict())
    prove = tolerance.proved_between

    def only_without_an_index(briefing, gain):
        return all(link.l_ij == link.l_ji for link in briefing.neighbours) and prove(briefing, gain)

    monkeypatch.setattr(tolerance, "proved_between", only_without_an_index)
    design = passigrid.design(loaded_bus(2e4, tolerance=0.1))
    result = design.to_dict()
    assert (caveats(result), broken(result, "tolerance")) == (["bus-power"], ["bus-power-covered"])
    assert "for the grid that is not proved" in proof_remarks(result, design._scenario)[-1]
