"""One wrong sample of the voltage, in the agent's law and in its C, on an independent bench."""

from dataclasses import replace

import numpy as np
import pytest

import passigrid
from agents.control.limiter_design import limiter_for
from passigrid.firmware.sources import from_scenario
from passigrid.results.audit.limiters import acted
from passigrid.results.record import Record
from protocol.messages import NO_LIMIT
from tests.agents.control.bench import Bench, PythonLaw
from tests.passigrid.firmware.compiled import FLOAT, compile_source
from tests.support.cases import event
from tests.support.processes import log

T, VOLTS, LIMIT, CABLE = 1 / 35e3, 53.5, 40, 0.01
FILTER = {"resistance": 0.01, "inductance": 16.5e-6, "capacitance": 1.56e-3, "esr": 0.01}
SOURCES = {"buck": 70, "boost": 25.6, "buck-boost": 48}


def telecom(converter, **keys):
    """A converter of a 48 V site. A volt across its inductor makes 1.7 A in a sample."""
    dgu = {"id": 1, "converter": converter, "source_voltage": SOURCES[converter], **FILTER}
    dgu |= {"reference": VOLTS, "droop": 0.05, "current_limit": LIMIT, "duty_limits": [0.03, 0.97]}
    keys = {"steps": 1, "plant": {"input_delay": 1}} | keys
    return passigrid.build(format=2, sample_time=T, dgu=[dgu], **keys)


@pytest.fixture(
    scope="module",
    params=["buck", *(pytest.param(c, marks=pytest.mark.slow) for c in ("boost", "buck-boost"))],
)
def unit(request):
    return from_scenario(telecom(request.param)._scenario, "1", {})


def settled(unit, controller, bus_voltage):
    dgu = unit.scenario.dgu[0].model_dump()
    bench = Bench([dgu], [controller], T, 1, CABLE, CABLE, bus_voltage).start()
    bench.run(150)
    return bench


def currents_after(bench, error, mean_error=0.0):
    bench = bench.copy()
    return np.concatenate([bench.step(error, mean_error), *(bench.step() for _ in range(12))])


@pytest.mark.parametrize(
    ("bus_voltage", "start", "most"),
    [(VOLTS, 0, 0.8), (VOLTS - 6, 1, 1.02), (VOLTS + 6, -1, 1.02)],
    ids=["idle", "at the upper limit", "at the lower limit"],
)
def test_no_size_or_sign_drives_the_current_past_its_limit(unit, bus_voltage, start, most):
    bench = settled(unit, PythonLaw(unit.briefing, unit.controller), bus_voltage)
    assert bench.I[0] == pytest.approx(start * LIMIT, abs=0.01)
    for error in np.outer([0.1, 0.3, 1, 4, 20, VOLTS], [1, -1]).flat:
        assert np.abs(currents_after(bench, error)).max() < most * LIMIT, error
    for error in (20, -20):  # the mean voltage is wrong too
        assert np.abs(currents_after(bench, error, error)).max() < 1.02 * LIMIT


def test_a_limiter_that_trusts_every_sample_does(unit):
    trusting = replace(limiter_for(unit.briefing), trust=NO_LIMIT)
    bench = settled(unit, PythonLaw(unit.briefing, unit.controller, trusting), VOLTS)
    assert np.abs(currents_after(bench, -20)).max() > 1.1 * LIMIT


@pytest.mark.parametrize(("flags", "amperes"), [((), 1e-8), ((FLOAT,), 0.01)])
def test_the_c_does_the_same(unit, flags, amperes, tmp_path, tool):
    tool("gcc")
    law, code = (
        PythonLaw(unit.briefing, unit.controller),
        compile_source(unit, tmp_path / "c", *flags),
    )
    ours, theirs = (settled(unit, controller, VOLTS - 6) for controller in (law, code))
    for error in (-20, -0.5, 0.5, 20):
        assert np.abs(currents_after(ours, error) - currents_after(theirs, error)).max() < amperes


def test_a_real_step_is_met_as_by_a_limiter_that_trusts_it(unit):
    limiter = limiter_for(unit.briefing)
    paths = []
    for trust in (limiter.trust, NO_LIMIT):
        law = PythonLaw(unit.briefing, unit.controller, replace(limiter, trust=trust))
        bench = settled(unit, law, VOLTS - 6)
        bench.bus_voltage -= 5
        paths.append(bench.run(30))
    assert abs(paths[0][0, 0, 0] - paths[0][0, 1, 0]) > limiter.trust
    assert np.array_equal(*paths)


def test_noise_that_is_suspect_leaves_the_limit_held_and_the_record_right():
    plant = {"input_delay": 1, "voltage_noise": 0.1}
    overload = [event(20, "load-resistance", 1, 1.2)]
    run = passigrid.simulate(telecom("buck", steps=600, plant=plant, event=overload))
    record = Record(run.folder)
    assert record.limiters[0].trust < 0.15
    assert 0.9 * LIMIT < run.states()[200:, 1].mean() < LIMIT
    last = [each for each in log(run.folder, 1) if each["event"] == "summary"][-1]
    assert acted(record, record.limiters, 0, 600).sum() == last["saturated"] > 100


@pytest.mark.slow
def test_a_real_transient_is_not_suspect_in_sample_after_sample():
    """Behind fast filters with wrong data, a limiter that kept its old trend gave 110 A."""
    shared = {"reference": 48, "droop": 0.1, "current_limit": 10}
    first = {
        "resistance": 0.0165,
        "inductance": 112e-6,
        "capacitance": 913e-6,
        "source_voltage": 120,
    }
    first |= {"actual": {"inductance": 126e-6, "source_voltage": 107.8}, "load_resistance": 8}
    second = {
        "resistance": 0.03,
        "inductance": 94e-6,
        "capacitance": 858e-6,
        "source_voltage": 75.7,
    }
    network = passigrid.build(
        format=2,
        sample_time=1e-4,
        steps=400,
        plant={"input_delay": 3},
        dgu=[{"id": 1, **shared, **first}, {"id": 2, **shared, **second}],
        line=[{"between": [1, 2], "resistance": 0.145, "inductance": 111e-6}],
        event=[event(10, "load-resistance", 1, 4), event(200, "load-resistance", 1, 1.54)],
    )
    assert np.abs(passigrid.simulate(network).states()[:, 1::3]).max() < 18
