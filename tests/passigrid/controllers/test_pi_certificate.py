"""A cascaded PI is certified as it is, or said not to be. Its analysis is that of its law."""

import itertools

import numpy as np
import pytest

import passigrid
from agents.control.kinds import make_law
from agents.control.pi import CascadedPi
from agents.controller import with_fixed_reference
from agents.design.given import judge
from gridmodels.converters.base import OperatingPoint
from protocol.verdicts import explain
from tests.support.cases import briefing, edited, event
from tests.support.pi_cases import BOOST, BUCK, BUCK_BOOST, PI, T, chain, with_pi
from tests.support.pi_grid import PiGrid
from tests.support.processes import journal

SAGGING = {"source_range": [24, 36], "actual": {"source_voltage": 26}}
CASES = {
    "buck": with_pi(),
    "filtered": with_pi(droop_filter=200, feedforward=False),
    "no current integrator": with_pi(current=[PI["current"][0], 0]),
    "boost": with_pi(BOOST | SAGGING),
    "boost that measures": with_pi(BOOST | SAGGING | {"measures_source": True}),
    "buck-boost": with_pi(BUCK_BOOST, droop_filter=1000),
}


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("case", CASES)
def test_the_radius_is_that_of_an_independent_model(case, delay, unchecked):
    dgu = CASES[case]
    network = chain(dgu | {"load_power": 300}, dgu, plant={"input_delay": delay})
    radius = PiGrid(network.to_dict()).radius
    assert passigrid.design(network).spectral_radius == pytest.approx(radius, abs=1e-9)


def test_its_linear_model_is_its_law_around_a_loaded_boost():
    given = briefing(chain(with_pi(BOOST | {"load_current": 9}, droop_filter=500)))
    pi, target = CascadedPi.of(given), given.target
    law = make_law(given, pi, None)
    law.start(target.reference, target.feedforward, target)
    A, B, C, D = with_fixed_reference(
        pi.linearise(pi.converter.model().operating_point(target.reference[0], 9))
    )
    states, last = np.zeros(len(A)), 0.0
    for x in 1e-5 * np.random.default_rng(0).standard_normal((30, 3)):
        (duty,) = law.step((target.reference + x).tolist(), [0.0])
        z = np.append(x, last)
        last = duty - target.feedforward[0]
        assert last == pytest.approx((C @ states + D @ z)[0], abs=1e-11)
        states = A @ states + B @ z


@pytest.mark.parametrize("measures", [False, True])
@pytest.mark.parametrize("dgu", [BUCK, BOOST, BUCK_BOOST], ids=["buck", "boost", "buck-boost"])
def test_the_certified_families_enclose_its_model_inside_the_box(dgu, measures):
    sources = [0.8 * dgu["source_voltage"], 1.2 * dgu["source_voltage"]]
    given = briefing(chain(with_pi(dgu | {"source_range": sources, "measures_source": measures})))
    pi = CascadedPi.of(given)
    corners = np.array([pi.point_of(each.A, each.B, each.F) for each in given.exact.corners])
    families = pi.families(given) or [[pi.linear_model()] * len(corners)]
    for shares in np.random.default_rng(0).random((20, len(corners).bit_length() - 1)):
        weights = np.prod(list(itertools.product(*zip(1 - shares, shares, strict=True))), axis=1)
        true = with_fixed_reference(pi.linearise(OperatingPoint(*weights @ corners)))
        for k, matrix in enumerate(true):
            ends = [np.tensordot(weights, [model[k] for model in each], 1) for each in families]
            assert (np.min(ends, axis=0) - 1e-12 <= matrix).all()
            assert (matrix <= np.max(ends, axis=0) + 1e-12).all()


def test_a_certified_pi_is_stable_up_to_its_capacity_with_any_line_inductance():
    design = passigrid.design(chain(with_pi(), with_pi()))
    unit = design.units[0]
    assert (unit.status, unit.K, design.verdict) == ("certified", None, "stable")
    for time_constant in [0, *np.geomspace(1e-6, 1, 25)]:
        R = 1 / unit.capacity
        line = {"between": [0, 1], "resistance": R, "inductance": R * time_constant}
        assert PiGrid(design.network.to_dict() | {"line": [line]}).radius < 1


@pytest.mark.parametrize(
    ("keys", "ohms", "words"),
    [
        ({}, 0.002, "furthest from passive at"),
        ({"current": [0.08, 200]}, 0.1, "it is unstable at"),
    ],
)
def test_one_that_fails_is_told_where_and_a_retuning_that_passes(keys, ohms, words):
    network = chain(with_pi(**keys), BUCK, ohms=ohms)
    unit = passigrid.design(network).to_dict()["units"]["0"]
    assert unit["status"] == "uncertified"
    assert f"{words} {unit['frequency']:g} Hz" in unit["explanation"]
    assert 0.05 / T < unit["frequency"] < 0.25 / T  # the current loop's crossover
    assert "current = [{:.6g}, {:.6g}]".format(*unit["retuning"]["current"]) in unit["explanation"]
    assert passigrid.design(edited(network, "dgu", 0, controller=unit["retuning"])).certified


@pytest.mark.parametrize(("keys", "share"), [({}, 1), ({"line_time_constant": 1e-4}, 0.5)])
def test_with_no_droop_aliasing_bounds_the_capacity(keys, share):
    def unit(conductance):
        dgu = with_pi(BUCK | {"droop": None})
        given = briefing(chain(dgu, dgu, ohms=1 / conductance, design=keys))
        return explain(judge(given, CascadedPi.of(given), advise=False).verdict, given)

    bound = share * 12**0.5 * BUCK["capacitance"] / T
    assert unit(0.95 * bound).startswith("certified")
    assert "fails at the sample rate, 20000 Hz" in unit(1.05 * bound)


def test_an_uncertified_pi_runs_only_if_that_is_allowed():
    design = passigrid.design(chain(with_pi(), BUCK, ohms=0.002, steps=30))
    assert passigrid.simulate(design).status == "aborted"
    allowed = passigrid.simulate(design, allow_uncertified=True)
    assert (allowed.status, allowed.verdict) == ("completed", "uncertified")


@pytest.mark.parametrize(("ohms", "kind"), [(0.05, "closed"), (0.002, "refused")])
def test_a_new_line_leaves_the_pi_as_it_is_or_is_refused(ohms, kind):
    data = chain(with_pi(), BUCK, BUCK, steps=40).to_dict()
    data["event"].append(event(20, "close", between=[0, 2]))
    data["line"].append({"between": [0, 2], "resistance": ohms, "closed": False})
    run = passigrid.simulate(passigrid.build(**data))
    (entry,) = journal(run.folder, kind)
    assert not entry["verdicts"]["0"]["new_gain"]
    assert ("It is certified with voltage" in entry["text"]) == (kind == "refused")


def test_with_sharing_the_slowest_mode_is_that_of_a_run():
    network = chain(with_pi(), with_pi(), channel=[{"between": [0, 1]}], steps=1500)
    design = passigrid.design(network)
    currents = passigrid.simulate(design).states()[:, 1::3]
    first, second, third, fourth = (currents[:, 0] - currents[:, 1])[1100::100]
    # A pair of modes obeys y(k + 2) = sum y(k + 1) - product y(k).
    _, product = np.linalg.solve([[second, -first], [third, -second]], [third, fourth])
    assert design.spectral_radius == pytest.approx(product ** (1 / 200), abs=1e-8)
