"""Rates, durations, lengths, bare prefixes and numpy's numbers; hints, and what is not modelled."""

import numpy as np
import pytest

from passigrid import ScenarioError
from scenarios import loader
from scenarios.builder import build
from scenarios.values import quantities
from tests.scenarios.test_names import HARDWARE, grid


def timed(warnings=None, **keys):
    return build({"format": 1, "dgu": [{"id": 1, **HARDWARE}], **keys}, warnings=warnings)


@pytest.mark.parametrize(
    "keys",
    [
        {"sample_rate": "20 kHz", "duration": "0.3 s"},
        {"sample_rate": 2e4, "duration": "300m"},
        {"sample_time": "20 kHz", "steps": 6000},
        {"sample_time": "50u", "duration": 0.3},
    ],
)
def test_a_rate_and_a_duration(keys):
    assert timed(**keys) == timed(sample_time=5e-5, steps=6000)


def test_a_duration_between_steps_and_in_a_copy():
    warnings = []
    scenario = timed(warnings, sample_time=1e-3, duration="2.5 ms")
    assert (scenario.steps, ["between steps" in each for each in warnings]) == (3, [True])
    copy = loader.vary(scenario, sample_rate="10 kHz", duration=1)
    assert (copy.sample_time, copy.steps) == (1e-4, 10_000)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"sample_time": 1, "sample_rate": 1, "steps": 1}, "give either this or sample_time"),
        ({"sample_time": 1, "duration": 1, "steps": 1}, "give either this or steps"),
        ({"sample_rate": "50 us", "duration": 1}, "is a time, but must be a frequency"),
        ({"sample_rate": 0, "steps": 1}, "must be positive"),
        ({"sample_time": 1e-9, "duration": 1e3}, "the limit is 1,000,000,000"),
        ({"sample_time": 1, "steps": 1, "inverter": [{}]}, "'inverter' is not modelled"),
    ],
    ids=range(6),
)
def test_one_fault_gives_one_error(keys, problem):
    with pytest.raises(ScenarioError, match=problem) as error:
        timed(**keys)
    assert len(error.value.problems) == 1


def test_bare_prefixes_need_a_dimension():
    cases = ("1.8m", "H"), ("2200u", "F"), ("1meg", "Ω"), ("1.5 k", "V"), ("2f", "F"), ("50 m", "m")
    assert [quantities.parse(*each) for each in cases] == [1.8e-3, 2.2e-3, 1e6, 1500, 2, 50]
    for text, unit, reason in (
        ("1M", "Ω", "ambiguous"),
        ("1m", None, "plain"),
        ("1k", "m", "unit"),
    ):
        with pytest.raises(ValueError, match=reason):
            quantities.parse(text, unit)


def test_one_cable_for_lines_of_many_lengths():
    cable = {"resistance": "1.15 Ohm/km", "inductance": "0.3 uH/m"}
    lines = [{"between": [1, 2], "length": each} for each in ("50 m", "0.2 km")]
    found = grid(1, 2, defaults={"line": cable}, line=lines).line
    assert [(each.resistance, each.inductance) for each in found] == [(0.0575, 15e-6), (0.23, 6e-5)]


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"Vref": 48}, "unknown key 'Vref' (did you mean 'reference'?)"),
        ({"rated_power": 5}, "unknown key 'rated_power'"),
        ({"conductance": 5}, "unknown key 'conductance'"),
        ({"line_resistance": 5}, "unknown key 'line_resistance'"),
        ({"dead_time": 5}, "'dead_time' is not modelled"),
        ({"converter": "SEPIC"}, "may be unstable"),
        ({"source_voltage": 24}, "a made-up source gives a gain that may be unstable"),
    ],
    ids=range(7),
)
def test_a_hint_is_never_another_quantity(keys, problem):
    with pytest.raises(ScenarioError) as error:
        grid({"id": 1, "type": "buck", **keys})
    assert str(error.value).endswith(problem)


def test_numpys_numbers_and_flags_are_accepted_everywhere():
    def convert(value, integer, real):
        if isinstance(value, dict):
            return {key: convert(each, integer, real) for key, each in value.items()}
        if isinstance(value, list):
            return [convert(each, integer, real) for each in value]
        if isinstance(value, str) and value.isdigit():
            return integer(value)
        return {bool: np.bool_, int: integer, float: real, str: np.str_}[type(value)](value)

    for name in loader.bundled():
        scenario = loader.load(name)
        for types in ((np.int64, np.longdouble), (np.uint32, np.array)):
            assert build(convert(scenario.to_dict(), *types)) == scenario
    line = {"between": np.array([1.0, 2.0]), "resistance": np.float32(0.5)}
    assert grid(1, 2, line=[line]).line[0].between == ("1", "2")
