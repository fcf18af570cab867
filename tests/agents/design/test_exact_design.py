"""Gains under the `exact` certificate: defaults, options, costs, and refusals."""

import itertools
import json
import math

import control
import cvxpy as cp
import numpy as np
import pytest
import scipy.signal

import passigrid
from agents.design.exact.capacity import with_largest_capacity
from agents.design.exact.default_gain import default_gain
from agents.design.exact.problem import ExactProblem
from agents.design.synthesis import synthesise
from tests.support.cases import briefing, bundled, edited, event, pair, published, save
from tests.support.real_plant import own_matrices, radius, substep_margin


def gains(design):
    return [unit.K for unit in design.units.values()]


def test_the_format_sets_the_default_certificate():
    keys = {k: v for k, v in pair(ohms=5).to_dict().items() if k != "format"}
    sizes = {
        str(given): passigrid.design(passigrid.build(**keys, **given)).units["1"].K.size
        for given in ({}, {"format": 1}, {"format": 2})
    }
    assert list(sizes.values()) == [3, 3, 4]


def test_the_default_gain_does_not_depend_on_the_units():
    """The same converter at a thousand times the voltage, and on a clock that is slower."""
    base = pair("ferguson48")
    data = base.to_dict()
    volts, amps, seconds = 1e3, 1e-2, 50.0
    ohms = volts / amps
    factors = {"resistance": ohms, "load_resistance": ohms, "inductance": ohms * seconds}
    factors |= {"capacitance": seconds / ohms, "source_voltage": volts, "reference": volts}
    factors |= {"load_current": amps, "load_power": volts * amps}
    for entry in data["dgu"] + data["line"]:
        entry |= {key: entry[key] * factor for key, factor in factors.items() if key in entry}
    other = passigrid.build(**data | {"sample_time": seconds * data["sample_time"]})
    a, b = (passigrid.design(each).units["1"] for each in (base, other))
    np.testing.assert_allclose(b.K * [volts, amps, volts, 1], a.K, rtol=1e-6)
    assert b.capacity * ohms == pytest.approx(a.capacity)


def test_nor_does_a_subsystems_quickest_gain():
    """Format 2 gives the gain of least x'x + u'u, which does depend on them."""
    base = bundled("five-area", format=1, design={"certificate": "exact"}, plant={"input_delay": 1})
    data, x = base.to_dict(), np.array([57.3, 1e-3, 1e4, 0.1])
    for unit in data["subsystem"]:
        A, B, F, C = (np.array(unit[key]) for key in "ABFC")
        unit |= {
            "A": x[:, None] * A / x,
            "B": x[:, None] * B / 300,
            "F": x[:, None] * F,
            "C": C / x,
        }
    a, b = (synthesise(briefing(each, 1)).controller.K for each in (base, passigrid.build(**data)))
    np.testing.assert_allclose(b * [*x, 300] / 300, a, rtol=1e-6)


def test_bandwidth_trades_speed_against_effort_and_noise():
    radii, jitter = [], []
    for hertz in ("30 Hz", "200 Hz", "1 kHz"):
        plant = {"input_delay": 1, "voltage_noise": "1 mV"}
        design = passigrid.design(pair(design={"bandwidth": hertz}, plant=plant))
        radii.append(design.spectral_radius)
        jitter.append(passigrid.simulate(design, steps=300).inputs(1).std())
    assert 1 > radii[0] > radii[1] > radii[2]
    assert 9 * jitter[0] < 3 * jitter[1] < jitter[2]


@pytest.mark.parametrize(("cost", "off"), [("lqr-gain", 0.5), ("dissipation", 0.3)])
def test_a_tolerance_holds_at_its_corners(cost, off):
    keys = "inductance", "capacitance", "source_voltage"

    def worst(tolerance):
        network = pair(design={"tolerance": tolerance, "cost": cost})
        K, data, radii = synthesise(briefing(network)).controller.K, network.to_dict(), []
        for corner in itertools.product((1 - off, 1 + off), repeat=3):
            for dgu in data["dgu"]:
                dgu["actual"] = {key: dgu[key] * f for key, f in zip(keys, corner, strict=True)}
            radii.append(radius(data, [K, K]))
        return max(radii)

    assert worst(off) < 1 < worst(0)


def test_costs_are_minimised():
    network = pair("ferguson48")
    given, wanted = briefing(network), np.array([[-0.5, -0.2, -0.05, -0.9]])

    def trace(outcome):
        assert outcome.controller.optimal
        return np.trace(np.linalg.inv(outcome.controller.Gamma))

    named = synthesise(briefing(network.replace(cost="dissipation")))
    assert trace(named) == pytest.approx(
        trace(synthesise(given, lambda E, G, H, S: cp.trace(H))), rel=1e-3
    )
    assert trace(named) < 0.01 * trace(synthesise(given))
    near = synthesise(given, lambda E, G, H, S: cp.norm(G - wanted @ E) + S[0, 0]).controller
    assert pytest.approx(wanted, rel=1e-3) == near.K
    assert substep_margin(network.to_dict(), 0, near, 20) > 0


def test_the_users_weights_give_their_regulator_where_it_can_be_certified():
    network = bundled(design={"certificate": "exact", "input_weight": 2})
    data = network.to_dict()
    A, B, F, C = own_matrices(data, data["dgu"][0])
    A, B, *_ = scipy.signal.cont2discrete((A - F @ C / 1.75, B, C, 0), 1e-5)
    expected = -control.dlqr(A, B, np.eye(3), 2)[0]
    np.testing.assert_allclose(synthesise(briefing(network)).controller.K, expected, rtol=1e-7)


@pytest.mark.filterwarnings("error")
def test_the_released_gains_have_ten_times_their_capacity():
    """The figures are a separate implementation's. Less dissipation leaves a little more."""
    network, theirs = bundled(design={"certificate": "exact"}), [68.7, 47.5, 53.0, 51.7, 57.1, 51.7]
    for i, unit in enumerate(passigrid.design(bundled(), certificate="degree").units.values()):
        problem = ExactProblem(briefing(network, i))
        found = with_largest_capacity(problem, unit.K / problem.K_base, default_gain(problem))
        assert found.verdict.capacity >= theirs[i]
        assert substep_margin(network.to_dict(), i, found.controller, found.verdict.capacity) > 0


def test_weights_that_cannot_be_certified_are_approached():
    network = pair(ohms=0.02, design={"state_weight": np.diag([1, 1, 100])})
    design = passigrid.design(network)
    assert "could not minimise" not in design.units["1"].explanation
    assert radius(network.to_dict(), gains(design)) < 1


def test_the_papers_case_keeps_its_eps0():
    design = passigrid.design(bundled(), certificate="exact")
    for unit in design.units.values():
        assert (unit.eps0, np.linalg.eigvalsh(unit.Gamma)[0] > 0.01 * 1e-5) == (0.01, True)


@pytest.mark.parametrize(
    ("name", "ratio", "delay"),
    [("tucci48", 1e-6, 1), ("tucci48", 1e3, 2), ("twist12", 1e4, 2), ("tucci48", 1, 12)],
)
def test_the_edges_of_coupling_and_delay(name, ratio, delay):
    """The ratio is degree T_s / C, which `degree` can take up to one."""
    ohms = 1e-4 / (ratio * published(name).to_dict()["dgu"][0]["capacitance"])
    network = pair(name, ohms, plant={"input_delay": delay})
    found = synthesise(briefing(network)).controller
    assert radius(network.to_dict(), [found.K] * 2) < 1


@pytest.mark.parametrize("cost", ["lqr-gain", "dissipation"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"F": [[0], [0]]}, {"C": [[0, 0]]}, {"B": [[0], [0]]}, {"A": [[-1, 0], [0, 2]]}],
    ids=range(5),
)
def test_degenerate_units(cost, changes):
    unit = {"A": [[0, 1], [-2, -1]], "B": [[0], [1]], "F": [[0], [1]], "C": [[1, 1]], **changes}
    network = passigrid.build(
        format=2,
        sample_time=0.05,
        domain="continuous",
        plant={"input_delay": 1},
        subsystem=[unit | {"id": name} for name in ("a", "b", "alone")],
        link=[{"from": "a", "to": "b", "weight": 0.3}],
    )
    assert radius(network.to_dict(), gains(passigrid.design(network, cost=cost))) < 1


@pytest.mark.slow
def test_too_much_constant_power_is_proved_so_and_all_advice_works(cli, tmp_path):
    network = pair(ohms=0.005, dgu={"load_current": 0, "load_power": 1900, "capacitance": 1e-3})
    assert math.sqrt(2 * 200 * 1900 / 0.8 / 48**2) * 2e-4 / 1e-3 > math.pi  # see test_enclosure
    result = cli("design", save(network, tmp_path), "--json")
    unit = json.loads(result.out)["units"]["1"]
    assert (result.code, unit["cause"]) == (1, "proved")
    assert "1 step of delay and constant power" in result.err
    weaker = edited(network, "line", 0, resistance=0.005 / unit["workable_coupling"])
    assert passigrid.design(weaker).certified
    assert passigrid.design(network.replace(sample_time=unit["workable_sample_time"])).certified
    barely_more = edited(network, "line", 0, resistance=0.005 / unit["workable_coupling"] / 1.05)
    assert synthesise(briefing(barely_more), advise=False).verdict.cause == "proved"


def test_load_bounds_are_the_largest_of_the_scenario():
    events = [event(5, "load-power", 1, 900), event(6, "load-power", 1, 10)]
    events += [event(7, "reference", 1, 40), event(8, "load-resistance", 1, "open")]
    network = pair(event=[*events, event(9, "load-resistance", 1, 4)], design={"low_voltage": 0.5})
    own, other = (briefing(network, i).exact for i in (0, 1))
    assert (own.conductance, own.negative_conductance) == (0.25, 900 / (0.5 * 40**2))
    assert (other.conductance, other.negative_conductance) == (0, 0)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: edited(pair(), "dgu", 1, certificate="degree"), "to every unit or to none"),
        (lambda: pair().replace(cost="lqr-storage"), "needs the certificate `degree` or `paper`"),
        (lambda: pair(plant={"input_delay": 62}), "65 states"),
        (lambda: pair(design={"tolerance": 1}), "tolerance: must be less than 1"),
        (lambda: pair(design={"low_voltage": 0}), "low_voltage: must be positive"),
        (lambda: pair(design={"bandwidth": "5 V"}), "must be a frequency"),
        (lambda: bundled("five-area", format=2, design={"tolerance": 0.1}), "for DGUs only"),
    ],
    ids=range(7),
)
def test_what_does_not_go_with_exact_is_named(make, reason):
    with pytest.raises(passigrid.ScenarioError, match=reason):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["twist12", "ship6k"])
def test_exact_is_offered_where_degree_fails_or_is_unstable(cli, tmp_path, name):
    path = save(published(name, format=1, steps=5), tmp_path)
    for arguments in (["design"], ["run", "--in-process"]):
        result = cli(*arguments, path)
        assert (result.code, (result.out + result.err).count("use --certificate exact")) == (1, 1)
    assert cli("design", path, "--certificate", "exact").code == 0


def test_exact_is_not_offered_where_it_would_not_help(cli, tmp_path):
    wrong = pair(ohms=5, format=1, dgu={"actual": {"inductance": 1e-5}})
    result = cli("design", save(wrong, tmp_path))
    assert (result.code, "--certificate" in result.out + result.err) == (1, False)
