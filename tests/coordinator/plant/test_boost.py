"""The boost's plant, under a law that is written out here, against an integration by scipy."""

import numpy as np
import pytest

from coordinator.integration import discretisation
from coordinator.plant.base import Mode
from coordinator.plant.factory import make_plant
from gridmodels.converters.base import OperatingPoint
from gridmodels.linear import StateSpace
from passigrid.analysis.linear_loop import PrimaryLoop
from scenarios.builder import build
from scenarios.errors import ScenarioError
from scenarios.grid.bounds import box, corners
from scenarios.grid.models import converter
from scenarios.grid.timeline import Timeline
from tests.coordinator.plant.two_converters import GAINS, PARASITICS, T, driven, error_of, grid
from tests.support.cases import event

STEPS = [event(2, "load-power", "1", 300), event(40, "load", "b", -20)]
SOURCES = [event(3, "source", "1", 20) | {"ramp": 10 * T}, event(40, "source", "2", 80)]
CASES = {
    "a reversal": grid(STEPS),
    "sources that move": grid(SOURCES),
    "parasitics": grid(STEPS + SOURCES, **PARASITICS),
    "a small capacitor": grid(STEPS, capacitance=1.5e-4),
}


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=[pytest.mark.slow] * (k == "parasitics")) for k in CASES]
)
def test_a_transient_matches_an_integration(case, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(discretisation, "DENSE_UP_TO", 0)
    assert error_of(CASES[case], 70) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("parasitics", [{}, PARASITICS])
def test_so_does_a_diode_that_stops_and_starts(parasitics):
    data, script = grid(**parasitics), {3: {0: Mode.TRIP, 1: Mode.TRIP}}
    current = driven(data, 260, script)[1][:, 3]
    assert (current[20:100] == 0).all()
    assert current[-1] > 1
    assert error_of(data, 260, script) < 1e-5


def test_a_tripped_boost_feeds_its_island_through_its_diode():
    plant, rows, _ = driven(grid(), 1500, {3: {0: Mode.TRIP, 1: Mode.TRIP}})
    V = (24 - 0.05 * 2) / (1 + 0.05 / 6.1)
    assert (rows[-1, 0], plant.equilibrium().voltage[0]) == pytest.approx((V, V), rel=1e-4)
    assert not plant.protection.de_energised
    plant.set_mode(1, Mode.CONTROLLED)
    assert plant.equilibrium().current[0] == pytest.approx(0, abs=1e-9)
    assert not plant.linearise().moving[1]


@pytest.mark.parametrize("present", [True, False])
def test_it_starts_softly_from_where_its_diode_left_it(present):
    script = {3: {0: Mode.OFF}, 10: {0: Mode.CONTROLLED}}
    plant, rows, _ = driven(grid(present=present), 2500, script)
    assert rows[0, 0] == (pytest.approx(47.4, abs=0.1) if present else 24)
    assert plant.wiring.attached[0]
    assert np.abs(rows[:, 3]).max() < 15
    assert rows[-1, :3] == pytest.approx(plant.equilibrium().voltage, abs=1e-3)


def test_a_soft_start_follows_a_grid_that_drifts():
    drift = event(0, "reference", "2", 47.8) | {"ramp": 2500 * T}
    script = {3: {0: Mode.OFF}, 10: {0: Mode.CONTROLLED}}
    _, rows, seen = driven(grid([drift]), 1200, script)
    closing = next(k for k in range(10, 1200) if seen[k]["live"][0])
    assert rows[closing, 0] == pytest.approx(rows[closing, 2], abs=48e-4)


def test_a_lone_boost_at_its_current_limit_has_a_power_flow():
    keys = {"reference": 380, "source_voltage": 221, "load_power": 1500, "load_resistance": 128}
    data = grid([event(0, "load", "1", 5.5)], load_current=0, **keys)
    data |= {"dgu": data["dgu"][:1], "bus": [], "line": []}
    point = make_plant(build(data, "test")).jump(0).equilibrium(current={0: 16.5})
    V = point.voltage[0]
    assert point.exists
    assert pytest.approx((221 - 0.05 * 16.5) * 16.5) == 1500 + 5.5 * V + V**2 / 128


def test_it_connects_to_a_bus_under_its_source():
    script = {3: {0: Mode.OFF}, 10: {0: Mode.CONTROLLED}}
    _, rows, seen = driven(grid([event(3, "reference", "2", 20)]), 2500, script)
    closing = next(k for k in range(10, 2500) if seen[k]["live"][0])
    assert rows[closing, 0] == pytest.approx(1.02 * 24, rel=1e-3)


def test_the_run_starts_in_equilibrium_with_the_power_that_the_source_gives():
    plant = make_plant(build(grid(), "test"))
    point, start = plant.equilibrium(), plant.z.copy()
    current = point.current[0]
    assert (24 - 0.05 * current) * current == pytest.approx(point.voltage[0] * point.output[0])
    assert point.voltage[0] == pytest.approx(48 - 0.1 * point.output[0])
    for _ in range(50):
        plant.advance()
    assert plant.z == pytest.approx(start, abs=1e-9)
    assert plant.equilibrium(current={0: 5.0}).current[0] == pytest.approx(5)
    pinned = plant.equilibrium(duty={0: 0.4})
    assert 24 - 0.05 * pinned.current[0] == pytest.approx(0.6 * pinned.voltage[0])


@pytest.mark.parametrize("parasitics", [{}, PARASITICS])
def test_the_linear_loop_follows_the_plant(parasitics):
    plant = make_plant(build(grid(load_power=400, **parasitics), "test"))
    loop = PrimaryLoop(plant, dict(enumerate(map(StateSpace.static, GAINS[:, None]))))
    point, z, duty = plant.measure()[0], plant.z.copy(), plant.u.copy()
    state, kick = np.zeros(loop.size), np.array([1e-5, -2e-5])
    for _ in range(60):
        plant.u[:] = duty + kick + ((plant.measure()[0] - point).reshape(2, 3) * GAINS).sum(axis=1)
        plant.advance()
        state = loop.step(state, kick)
    plant.measure()
    assert state == pytest.approx(plant.z - z, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("droop", [0, 0.1, 0.3, 1.0])
def test_every_equilibrium_within_the_limits_lies_between_the_corners(droop):
    data = grid([event(5, "reference", "1", 52)], droop=droop, source_range=[20, 28])
    timeline = Timeline(scenario := build(data, "test"))
    ranges, found = box(timeline, 0), []
    for current in np.linspace(-60, 60, 41):
        for source, reference in ((20, 48), (20, 52), (28, 48), (28, 52)):
            across = source - 0.05 * current
            roots = np.roots([1, -reference, droop * across * current])
            found += [(across / V, current, V) for V in roots[roots.imag == 0].real if across <= V]
    low, high = np.array(list(ranges.values())).T
    assert (low - 1e-9 <= np.array(found)).all()
    assert (np.array(found) <= high + 1e-9).all()
    A, B = (np.array([each[k] for each in corners(timeline, 0, T)]) for k in (0, 1))
    middle = converter(scenario.dgu[0]).linearise(OperatingPoint(*(low + high) / 2), T)
    assert (len(A), A.mean(axis=0)) == (8, pytest.approx(middle[0]))
    assert B.mean(axis=0) == pytest.approx(middle[1])
    assert B[1, 1, 0] - B[0, 1, 0] == pytest.approx((high[2] - low[2]) / 2e-4)


def test_a_buck_has_corners_only_if_its_source_moves():
    assert corners(Timeline(build(grid(buck={"tolerance": 0.1}), "test")), 1, T) is None
    found = corners(Timeline(build(grid(SOURCES, {"tolerance": 0.1}), "test")), 1, T)
    assert [B[1, 0] * 2e-4 for _, B, _, _ in found] == pytest.approx([72, 110])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (grid(converter="flyback"), "Do not write it as a buck"),
        (grid(converter="buck"), 'write converter = "boost"'),
        (grid(source_voltage=50), "only steps up"),
        (grid(source_range=[20, 49]), "source_range: the 49 V source cannot reach 48 V"),
        (grid(source_range=[25, 30]), "source_range: must rise, and include its 24 V"),
        (grid(source_range=[25]), "must be the lowest and the highest"),
        (grid(current_limit=None), "current_limit: is missing"),
        (grid(current_limit=300), "current_limit: must be under 240 A"),
        (grid() | {"format": 1}, 'a boost needs "exact"'),
        (grid([event(1, "source", "b", 3)]), "it takes only load events"),
    ],
)
def test_what_is_not_modelled_is_refused(data, message):
    with pytest.raises(ScenarioError, match=message):
        build(data, "test")
