"""The limiter and the sharing law of a buck-boost, against equations that are written out here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import passigrid
from agents.control.kinds import make_law
from agents.control.limiter import advance
from agents.control.limiter_design import limiter_for
from passigrid.analysis.unit_designs import design_one
from tests.agents.control.boosts import battery
from tests.support.cases import briefing

R, L, C, T, LIMIT = 0.02, 1e-4, 4.7e-3, 5e-5, 30


def lone(source, delay=1, **keys):
    keys |= {"converter": "buck-boost", "source_voltage": source, "droop": 0}
    return briefing(battery(steps=1, delay=delay, supply=False, **keys))


def after_a_sample(state, d, V_in, load):
    """Return [V, I, s] for a load that draws the current load(V)."""

    def rates(_, state):
        V, current, _ = state
        dV = ((1 - d) * current - load(V)) / C
        return dV, (d * V_in - R * current - (1 - d) * V) / L, (V - 48) / T

    return solve_ivp(rates, (0, T), state, rtol=1e-10, atol=1e-10).y[:, -1]


@pytest.mark.parametrize("source", [30, 70])
def test_the_model_of_the_limiter_holds_away_from_its_operating_point(source):
    """Differences between samples are compared, since the model leaves out a constant."""
    limiter = limiter_for(lone(source))
    duty = 48 / (48 + source)
    cases = (48, 0, duty), (38, 25, duty - 0.15), (56, -25, duty + 0.15)
    real = np.array([after_a_sample([V, i, 0], d, source, lambda _: 0)[:2] for V, i, d in cases])

    def errors(limiter):
        model = np.array([advance(limiter, *case, source) for case in cases])
        return np.abs((model - model[0]) - (real - real[0])).max(axis=0)

    assert (errors(limiter) < [0.015, 0.03]).all()
    assert (errors(replace(limiter, level=0.0)) > [0.03, 0.5]).all()  # with no bilinear terms


@pytest.mark.parametrize(
    ("source", "real_source", "delay", "sign"),
    [(30, 27, 0, 1), (51.2, 58, 1, 1), (70, 60, 2, 1), (51.2, 44, 1, -1)],
)
def test_it_holds_its_limit_on_a_source_that_is_not_the_nominal_one(
    source, real_source, delay, sign
):
    """From step 100, the load is a stiff source that would take more than the limit allows."""
    given = lone(source, delay, source_range=[0.85 * source, 1.15 * source])
    law = make_law(given, design_one(given).controller, limiter_for(given))
    state, queue = np.array([48.0, 0.0, 0.0]), [48 / (48 + real_source)] * (delay + 1)
    law.start(state.tolist(), [queue.pop()], given.target)
    currents = []
    for step in range(600):
        pull = 12 * sign if step >= 100 else 0
        queue += law.step(state.tolist(), [0.0])
        state = after_a_sample(
            state, queue.pop(0), real_source, lambda V, pull=pull: (V - 48 + pull) / 0.4
        )
        currents.append(state[1])
    assert np.abs(currents).max() < 1.03 * LIMIT
    assert currents[-1] == pytest.approx(sign * LIMIT, rel=1e-4)


@pytest.mark.slow
def test_it_shares_what_it_feeds_the_bus():
    network = battery(steps=4000, load_current=12, rating=1, converter="buck-boost")
    data = network.to_dict()
    data["dgu"][1]["rating"] = 2
    run = passigrid.simulate(passigrid.build(**data, channel=[{"between": ["battery", "supply"]}]))
    output = run.states("battery")[-1, 1] * (1 - run.inputs("battery")[-1, 0])
    assert (output, run.states("supply")[-1, 1]) == pytest.approx((4, 8), abs=0.01)
