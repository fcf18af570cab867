"""The power flow with limits and shedding, against each converter's own characteristic."""

from dataclasses import replace

import numpy as np
import pytest

from coordinator.plant.factory import make_plant
from scenarios.builder import build
from scenarios.grid.steady_state import limited, with_shedding
from tests.coordinator.site.solar_site import DROOP, site

TOPOLOGIES = {
    "buck": {},
    "boost": {"converter": "boost", "source_voltage": 30},
    "buck-boost": {"converter": "buck-boost", "source_voltage": 50},
}


def flow_of(data):
    return make_plant(build(data, "test")).power_flow()


def under(flow, sun, load, low=-60, high=60):
    """Return the flow with this available power, this load, and these limits on the battery."""
    return replace(
        flow,
        loads=flow.loads._replace(power=np.array([0, 0, 0, float(load)])),
        available_power=np.array([sun, np.inf, np.inf]),
        current_low=np.array([0.0, low, 0.0]),
        current_high=np.array([40.0, high, 30.0]),
    )


def fed_at(flow, i, V):
    """Return the current that converter i feeds into a bus at V: its droop line, cut off."""
    unit = flow.converters[i]
    current = np.linspace(flow.current_low[i], flow.current_high[i], 4001)
    duty = unit.q.constant * V + unit.resistance * current - unit.p.constant * unit.source_voltage
    duty /= unit.drive(V)
    output, drawn = unit.q(duty) * current, unit.p(duty) * current * unit.source_voltage
    most = np.interp(flow.available_power[i], drawn, output)
    return np.clip((flow.loads.nominal[i] - V) / DROOP, output[0], most)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_every_converter_is_on_its_characteristic(topology):
    base, rng, previous = flow_of(site(solar=TOPOLOGIES[topology])), np.random.default_rng(3), None
    combinations = set()
    for _ in range(40):
        sun, load = max(rng.uniform(-500, 3000), 0.0), rng.uniform(50, 1300)
        flow = under(base, sun, load, *rng.choice([(-60, 60), (0, 60), (-60, 0), (-5, 5)]))
        cold, previous = limited(flow), limited(flow, previous)
        V = cold.equilibrium.voltage
        assert previous.equilibrium.voltage == pytest.approx(V, abs=1e-8)
        fed = [fed_at(flow, i, V[i]) for i in range(3)]
        assert flow.lines.outflow(V) == pytest.approx([*fed, -load / V[3]], abs=1e-5)
        combinations.add(tuple(sorted((i, *limit[:2]) for i, limit in cold.active.items())))
    assert len(combinations) >= 5


def test_a_source_too_low_for_the_bus_is_blocked_and_not_drained():
    flow = flow_of(site())
    dark = [replace(flow.converters[0], source_voltage=20.0), *flow.converters[1:]]
    point = limited(replace(flow, converters=dark)).equilibrium
    assert (point.current[0], point.duty[0], point.blocked[0]) == (0, 1, True)


def test_a_shed_load_returns_only_with_a_margin():
    base = flow_of(site(bus={"shed_below": 50}))

    def is_shed(load, start):
        state = with_shedding(under(base, 0, load, high=0), start)
        return state, bool(state.shed[3])

    # The rectifier's 51.5 V behind 0.07 Ohm give 50 V at 1071 W, and 50.515 V at 711 W.
    state, story = None, []
    for load in (1060, 1080, 1060, 720, 700, 1060):
        state, shed = is_shed(load, state)
        story.append(shed)
    assert story == [False, True, True, True, False, False]


def test_with_nothing_to_feed_it_a_bus_is_dead_or_has_no_equilibrium():
    flow = under(flow_of(site(bus={"shed_below": 46})), 0, 500, high=0)
    flow = replace(flow, current_high=np.zeros(3))
    assert limited(flow).equilibrium is None
    state = with_shedding(flow)
    assert state.shed[3] and not state.energised.any()
    assert not state.equilibrium.voltage.any() and not state.equilibrium.current.any()


def test_a_load_that_matters_more_takes_the_place_of_one_that_matters_less():
    """The rectifier's 30 A carry the bus's 1 kW or its own 15 A, but not both."""
    base = flow_of(site(bus={"shed_below": 44}, rectifier={"load_current": 15, "shed_below": 48}))
    state = with_shedding(under(base, 0, 3000, high=0))
    assert state.shed.tolist() == [False, False, False, True]
    state = with_shedding(under(base, 0, 1000, high=0), state)
    assert state.shed.tolist() == [False, False, True, False]
