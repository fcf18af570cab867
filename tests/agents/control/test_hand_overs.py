"""Limits that move: a site's hand-overs in the agents and in the C, and how a limit is left."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest

import passigrid
from passigrid.firmware.sources import from_run, from_scenario
from passigrid.results.audit.limiters import acted
from passigrid.results.record import Record
from tests.agents.control.bench import Bench, PythonLaw
from tests.passigrid.firmware.compiled import FLOAT, call, compile_source
from tests.support.cases import event
from tests.support.processes import log

T, CABLE, OHMS, PHASE = 5e-5, 0.05, 6.0, 500
HARDWARE = {"resistance": 0.02, "inductance": 1e-4, "capacitance": 2e-3, "droop": 0.1}
SOLAR = {"id": "solar", "source_voltage": 80, "reference": 52, "current_limit": [0, 20]}
BATTERY = {"id": "battery", "converter": "boost", "source_voltage": 26, "reference": 49}
RECTIFIER = {"id": "rectifier", "source_voltage": 70, "reference": 47.5, "current_limit": [0, 20]}
# After the start, in which the sun charges the battery. Each lasts a PHASE.
CHANGES = (
    ("limit", "battery", [0, 30]),  # it is full, and the solar converter curtails
    ("available-power", "solar", 0),  # night: the battery takes over
    ("limit", "battery", [-30, 0]),  # it is empty, and the rectifier takes over
    ("available-power", "solar", 200),  # dawn
    ("available-power", "solar", 700),  # the rectifier stops, and the battery charges
)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    dgus = SOLAR | {"available_power": 700}, BATTERY | {"current_limit": 30}, RECTIFIER
    network = passigrid.build(
        format=2,
        sample_time=T,
        steps=PHASE * (len(CHANGES) + 1),
        plant={"input_delay": 1},
        dgu=[HARDWARE | dgu for dgu in dgus],
        bus=[{"id": "loads", "capacitance": 0, "load_resistance": OHMS}],
        line=[{"between": [dgu["id"], "loads"], "resistance": CABLE} for dgu in dgus],
        event=[event(PHASE * k, *change) for k, change in enumerate(CHANGES, 1)],
    )
    folder = tmp_path_factory.mktemp("day")
    run = passigrid.simulate(network, out=folder / "run")
    states = run.states()
    return SimpleNamespace(run=run, code=folder, V=states[:, 0::3], I=states[:, 1::3])


@pytest.mark.slow
def test_each_hand_over_ends_where_the_droop_lines_say(day):
    V, current = (signal[PHASE - 1 :: PHASE] for signal in (day.V, day.I))
    drawn = (V[:, 0] + 0.02 * current[:, 0]) * current[:, 0]
    assert drawn[[0, 2, 3, 4, 5]] == pytest.approx([700, 0, 0, 200, 700], abs=0.01)
    alone = np.array([52, 47.5]) / (0.1 + CABLE + OHMS)
    assert current[1] == pytest.approx([alone[0], 0, 0], abs=1e-3)
    assert current[3] == pytest.approx([0, 0, alone[1]], abs=1e-3)
    assert current[5] == pytest.approx(current[0], abs=1e-3)
    assert (current[0, 1] < -5, current[2, 1] > 10) == (True, True)
    assert 46 < day.V.min() < day.V.max() < 52.5


def on_the_bench(day, controllers):
    """V and I from the second sample on, with these controllers in the agents' place."""
    run, ids = day.run, day.run.network.ids
    dgus = [dgu.model_dump() for dgu in run.network._scenario.dgu]
    bench = Bench(dgus, controllers, T, 1, CABLE, OHMS)
    bench.V, bench.I, bench.blocks_reverse = day.V[0], day.I[0], [True, False, True]
    bench.start(run.inputs()[0].tolist())
    phases = [bench.run(PHASE)]
    for kind, unit, value in CHANGES:
        i = ids.index(unit)
        if kind == "limit":
            controllers[i].set_limits(*value)
            bench.blocks_reverse[i], bench.blocks_forward[i] = value[0] == 0, value[1] == 0
        else:
            controllers[i].set_available_power(value)
            bench.blocks_forward[i] = value == 0
        bench.cut_blocked_currents()
        phases[-1][1, -1] = bench.I  # a run records a sample after its events
        phases.append(bench.run(PHASE))
    return np.concatenate(phases, axis=1)[:, :-1]


@pytest.mark.slow
def test_the_c_on_an_independent_bench_makes_the_same_hand_overs(day, tool):
    tool("gcc")
    units = {unit: from_run(day.run.folder, unit) for unit in day.run.network.ids}
    laws = on_the_bench(day, [PythonLaw(each.briefing, each.controller) for each in units.values()])
    for flags, apart in (((), 1e-8), ((FLOAT,), 1e-3)):
        codes = [compile_source(each, day.code / unit, *flags) for unit, each in units.items()]
        V, current = on_the_bench(day, codes)
        assert np.abs([V, current] - laws).max() < apart
        assert np.abs(V - day.V[1:]).max() < 1e-3
        assert np.abs(current - day.I[1:]).max() < 0.01


@pytest.mark.slow
def test_the_record_tells_when_each_was_at_a_limit(day):
    record = Record(day.run.folder)
    limited = acted(record, record.limiters, 0, record.steps)
    at_the_ends = [[1, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0], [1, 1, 0], [1, 0, 1]]
    assert limited[PHASE - 1 :: PHASE].tolist() == at_the_ends
    for unit, steps in zip(record.ids, limited.sum(axis=0), strict=True):
        last = [each for each in log(day.run.folder, unit) if each["event"] == "summary"][-1]
        assert steps == pytest.approx(last["saturated"], abs=20)


@pytest.fixture(scope="module")
def rectifier():
    network = passigrid.build(
        format=2, sample_time=T, steps=1, plant={"input_delay": 1}, dgu=[HARDWARE | RECTIFIER]
    )
    return from_scenario(network._scenario, "rectifier", {})


def at_a_limit(unit, controller, bus_voltage):
    dgu = unit.scenario.dgu[0].model_dump()
    bench = Bench([dgu], [controller], T, 1, CABLE, CABLE, bus_voltage)
    bench.blocks_reverse = [True]
    bench.start().run(200)
    return bench


def leaving(bench):
    """The current, while the bus comes back to where the rectifier gives 10 A."""
    path = []
    for volts in np.linspace(bench.bus_voltage, 45.5, 100):
        bench.bus_voltage = volts
        path.append(bench.run(1)[1, 0])
    return np.concatenate([path, bench.run(150)[1]])[:, 0]


LIMITS = pytest.mark.parametrize(("bus_voltage", "limit"), [(50, 0), (41, 20)])


@LIMITS
def test_an_agent_leaves_a_limit_with_no_bump_whatever_its_integrator_has_summed(
    rectifier, bus_voltage, limit
):
    bench = at_a_limit(rectifier, PythonLaw(rectifier.briefing, rectifier.controller), bus_voltage)
    assert bench.I[0] == pytest.approx(limit, abs=1e-6)
    later = bench.copy()
    later.controllers[0].s += (bench.V[0] + 0.1 * limit - 47.5) * 3600 / T
    later.run(2)
    soon = leaving(bench)
    assert soon[-1] == pytest.approx(10, abs=0.01)
    assert np.abs(np.diff(soon)).max() < 0.3
    assert np.abs(soon - limit).max() < 10.01  # it does not overshoot
    assert np.abs(leaving(later) - soon).max() < 1e-4


def test_a_bus_that_rises_behind_the_diode_winds_nothing_up(rectifier):
    paths = []
    for volts in (48, 60):
        bench = at_a_limit(rectifier, PythonLaw(rectifier.briefing, rectifier.controller), 48)
        for bench.bus_voltage in [*np.linspace(48, volts, 10), *np.linspace(volts, 48, 300)]:
            bench.step()
        bench.run(300)
        paths.append(leaving(bench))
    assert np.abs(paths[1] - paths[0]).max() < 0.05


@pytest.mark.parametrize("limits", [(0, 20), (-20, 0)])
def test_with_no_diode_a_zero_limit_is_held_though_the_source_moves(rectifier, limits):
    law, dgu = PythonLaw(rectifier.briefing, rectifier.controller), rectifier.scenario.dgu[0]
    bench = Bench([dgu.model_dump()], [law], T, 1, CABLE, CABLE, 45 if limits[0] else 50).start()
    law.set_limits(*limits)
    for bench.sources[0] in (70, 66, 74):
        assert bench.run(100)[1, -10:] == pytest.approx(0, abs=1e-4)


# The inductor between its source and a stiff bus, for more samples than Python could take.
STAY = """
#include "controller.h"

void stay(controller_state *c, long steps, double voltage, double current, double duty)
{
    while (steps--) {
        const controller_real V = (controller_real)voltage, I = (controller_real)current;
        const controller_sample now = {V, I, V, I, 0, 47.5};

        current += 0.5 * (70 * duty - 0.02 * current - voltage);
        current = current > 0 ? current : 0;
        duty = controller_step(c, &now);
    }
}
"""


@pytest.mark.slow
@LIMITS
def test_the_c_in_float_leaves_a_limit_after_an_hour_as_after_a_second(
    rectifier, bus_voltage, limit, tmp_path, tool
):
    tool("gcc")
    bench = at_a_limit(rectifier, compile_source(rectifier, tmp_path / "c", FLOAT), bus_voltage)
    (tmp_path / "c/stay.c").write_text(STAY)
    sources, library = (tmp_path / "c").glob("*.c"), tmp_path / "stay.so"
    call("gcc", "-O2", FLOAT, "-shared", "-fPIC", *sources, "-o", library)
    paths = []
    for seconds in (1, 3600):
        later = bench.copy()
        start = map(ctypes.c_double, (bench.V[0], limit, bench.duties[0]))
        ctypes.CDLL(str(library)).stay(
            later.controllers[0].state, ctypes.c_long(round(seconds / T)), *start
        )
        paths.append(leaving(later))
    assert paths[0][-1] == pytest.approx(10, abs=0.01)
    assert np.abs(paths[1] - paths[0]).max() < 1e-3
    assert np.abs(paths[0] - leaving(bench)).max() < 1e-3


def test_a_setter_rejects_what_is_no_limit_and_cuts_one_that_is_too_wide(rectifier, tmp_path, tool):
    tool("gcc")
    code = compile_source(rectifier, tmp_path / "c")
    bench = at_a_limit(rectifier, code, 41)
    assert code.set_limits(0, 12) == 1
    for low, high in ((np.nan, 5), (0, np.nan), (5, 8), (0, -1)):
        assert code.set_limits(low, high) == 0
    assert bench.run(60)[1, -1, 0] == pytest.approx(12, abs=0.01)
    assert code.set_limits(0, np.inf) == 1
    assert bench.run(100)[1].max() == pytest.approx(20, abs=0.1)
