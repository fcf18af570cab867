"""A source that moves: the limiter over its whole range, and its feed-forward if it is measured."""

import numpy as np
import pytest

import passigrid
from agents.control.limiter_design import refusal
from agents.control.source import ConverterTerms, power_limit_slopes, upper_limit
from gridmodels.converters import TOPOLOGIES
from passigrid.firmware.sources import from_scenario
from passigrid.results.record import Record
from protocol.verdicts import explain
from tests.agents.control.bench import Bench, PythonLaw
from tests.passigrid.firmware.compiled import FLOAT, compile_source
from tests.support.cases import briefing, event


def wide_buck(*events, steps=1, **keys):
    """It takes 18 to 75 V, and its data give 24 V."""
    dgu = {"id": 1, "resistance": 0.02, "inductance": 1e-4, "capacitance": 1e-3, "reference": 12}
    dgu |= {"source_voltage": 24, "source_range": [18, 75], "current_limit": 10}
    return passigrid.build(
        format=2,
        sample_time=2e-5,
        steps=steps,
        plant={"input_delay": 1},
        dgu=[dgu | {"load_resistance": 2} | keys],
        event=list(events),
    )


def test_an_overload_at_three_times_the_nominal_source_rests_at_the_limit():
    events = event(10, "source", 1, 72) | {"ramp": 0.01}, event(600, "load-resistance", 1, 1.0)
    run = passigrid.simulate(wide_buck(*events, steps=1500))
    assert run.summary["verdict"] == "limited"
    assert run.states()[-100:, :2] == pytest.approx(np.full((100, 2), 10.0), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("measures_source", [False, True])
def test_the_limit_holds_all_over_the_range(measures_source):
    unit = from_scenario(wide_buck(measures_source=measures_source)._scenario, "1", {})
    for volts in np.geomspace(18, 75, 5):
        dgu = unit.scenario.dgu[0].model_dump() | {"source_voltage": volts}
        law = PythonLaw(unit.briefing, unit.controller)
        bench = Bench([dgu], [law], 2e-5, 1, cable=0.01, ohms=0.99).start()
        if measures_source:
            law.set_source(volts)
        _, current = bench.run(600)
        assert current.max() < (10.1 if measures_source else 11.5)
        assert current[-50:] == pytest.approx(10, abs=1e-3)


def test_a_range_that_no_limiter_holds_is_refused_as_such():
    keys = {"inductance": 1e-5, "capacitance": 1e-4, "source_range": [18, 150]}
    refused = briefing(wide_buck(**keys))
    text = explain(refusal(refused).verdict, refused)
    assert "whole range of its source voltage" in text
    assert "measures_source = true" in text
    assert refusal(briefing(wide_buck(**keys, measures_source=True))) is None


def building(converter, volts, **keys):
    """Two converters carry 5 kW at 380 V, and both their sources fall by 10 V."""
    dgu = {"converter": converter, "source_voltage": volts, "reference": 380, "resistance": 0.06}
    dgu |= {"source_range": [volts - 35, volts + 25], "inductance": 2.2e-3, "capacitance": 5e-4}
    dgu |= {"duty_limits": [0.02, 0.95], **keys}
    large, small = {"droop": 1, "current_limit": 30}, {"droop": 2, "current_limit": 15}
    return passigrid.build(
        format=2,
        sample_time=5e-5,
        steps=600,
        plant={"input_delay": 1},
        dgu=[{"id": "a", **dgu, **large}, {"id": "b", **dgu, **small}],
        bus=[{"id": "loads", "capacitance": 4.7e-4, "load_power": 5000}],
        line=[
            {"between": [unit, "loads"], "resistance": 3e-3, "inductance": 5e-7} for unit in "ab"
        ],
        event=[event(20, "source", unit, volts - 10) for unit in "ab"],
    )


@pytest.mark.slow
def test_measuring_a_bucks_source_leaves_its_gain_and_under_a_fifth_of_the_step():
    runs = [passigrid.simulate(building("buck", 500, measures_source=m)) for m in (False, True)]
    assert np.array_equal(*(Record(run.folder).controllers[0][0].K for run in runs))
    plain, measured = (np.ptp(run.voltage("a")) for run in runs)
    assert measured < plain / 5


@pytest.mark.slow
def test_measuring_a_boosts_source_leaves_under_a_fifth_of_the_step():
    unit = from_scenario(building("boost", 205, measures_source=True)._scenario, "a", {})
    blind = briefing(building("boost", 205))
    dips = []
    for told in (blind, unit.briefing):
        law = PythonLaw(told, unit.controller)
        dgu = unit.scenario.dgu[0].model_dump()
        bench = Bench([dgu], [law], 5e-5, 1, cable=3e-3, ohms=43).start()
        before = bench.run(2500)[0, -1, 0]
        bench.sources[0] = 195
        if told is unit.briefing:
            law.set_source(195)
        dips.append(np.abs(bench.run(400)[0] - before).max())
    assert dips[0] > 10
    assert dips[1] < dips[0] / 5


@pytest.mark.parametrize(
    ("converter", "volts"),
    [
        ("buck", 24),
        pytest.param("boost", 8, marks=pytest.mark.slow),
        pytest.param("buck-boost", 14, marks=pytest.mark.slow),
    ],
)
def test_the_c_takes_over_at_another_source_with_no_bump_and_follows_it(
    converter, volts, tmp_path, tool
):
    tool("gcc")
    keys = {
        "source_voltage": volts,
        "source_range": [0.7 * volts, 1.3 * volts],
        "load_resistance": 8,
    }
    network = wide_buck(converter=converter, measures_source=True, **keys)
    unit = from_scenario(network._scenario, "1", {})
    paths = []
    for flags in (None, (), (FLOAT,)):
        law = (
            PythonLaw(unit.briefing, unit.controller)
            if flags is None
            else compile_source(unit, tmp_path / "c", *flags)
        )
        dgu = unit.scenario.dgu[0].model_dump() | {"source_voltage": 1.2 * volts}
        bench = Bench([dgu], [law], 2e-5, 1, cable=0.01, ohms=1e9).start()
        law.set_source(1.2 * volts)
        assert np.abs(bench.run(5)[1]).max() < 1e-4
        bench.ohms, path = 1.0, []
        for source in np.repeat([1.2 * volts, 0.8 * volts, volts], 60):
            bench.sources[0] = source
            law.set_source(source)
            path.append(bench.step())
        paths.append(np.array(path))
    assert paths[0].max() > 10
    assert np.abs(paths[1] - paths[0]).max() < 1e-9
    assert np.abs(paths[2] - paths[0]).max() < 1e-3


@pytest.mark.parametrize(("name", "source"), [("buck", 60), ("boost", 30), ("buck-boost", 40)])
def test_the_limit_of_an_available_power_and_its_slopes(name, source):
    converter = TOPOLOGIES[name](0.05, 1e-4, 1e-3, source)
    current, duty = converter.equilibrium(48.0, 12.0)
    terms, power = ConverterTerms.of(converter), converter.p(duty) * source * current

    def limit(volts=0.0, amperes=0.0):
        return upper_limit(terms, source, 48 + volts, current + amperes, 100.0, power)

    assert limit() == pytest.approx(current, rel=1e-12)
    slopes = (limit(1e-4) - limit(-1e-4)) / 2e-4, (limit(0, 1e-4) - limit(0, -1e-4)) / 2e-4
    assert power_limit_slopes(terms, source, 48.0, current) == pytest.approx(slopes, abs=1e-8)
