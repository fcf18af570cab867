"""The certificate for lines of bounded L/R, against models that are written out here."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from agents.certificate.outcome import check
from agents.design.exact.proved_disk import proved_disk
from agents.design.exact.tolerance import proved_between
from agents.design.overrides import OwnGain
from agents.design.synthesis import synthesise
from agents.margins.worst_case import own_margins
from gridmodels.line_filter import LineFilter
from tests.support.cable_site import SiteModel, building, with_bound, with_cables
from tests.support.cases import briefing, event

T, TAU, THETA = 5e-5, 2e-4, 4e-4
R, L, C, SOURCE, DROOP = 0.06, 2.2e-3, 5e-4, 560, 1.0
BUCK = {"resistance": R, "inductance": L, "capacitance": C, "source_voltage": SOURCE}
BUCK |= {"reference": 380, "droop": DROOP}


def bucks(**keys):
    """Two bucks at 3 mOhm from a bus."""
    site = building(3e-3, 3e-3 * TAU)
    return site | {"dgu": [BUCK | {"id": dgu["id"]} | keys for dgu in site["dgu"]]}


def sample_balance(gain, c, slope, slices=48):
    """The supply less the storage's growth over one sample, as a quadratic form.

    Its variables are [V, I, s, f, the applied duty cycle], and the filtered current of each slice.
    The unit's constant power feeds in `slope` V.
    """
    V, current, _, f, duty, _, filtered = np.eye(7)
    v = f + (filtered - f) * THETA / TAU
    rates = [
        (current + v + slope * V) / C,
        (SOURCE * duty - R * current - V) / L,
        (V + DROOP * current) / T,
        (v - f) / THETA,
        0 * V,
        V,  # the integral of V over the slice
        0 * V,
    ]
    step = scipy.linalg.expm(np.array(rates) * T / slices)
    variables = np.eye(5 + slices)
    start = state = variables[:5]
    supply = 0.0
    for j in variables[5:]:
        moved = step @ np.vstack([state, 0 * j, j])
        state = moved[:5]
        supply += np.outer(j, moved[5] + j * T / slices / (2 * c))
    end = np.vstack([state[:4], gain.K @ start[[0, 1, 2, 4]]])
    balance = supply + start.T @ (gain.P - gain.Gamma) @ start - end.T @ gain.P @ end
    return (balance + balance.T) / 2


def is_positive(form):
    return np.diag(form).min() > 0 and np.linalg.eigvalsh(unit_diagonal(form))[0] > 0


def unit_diagonal(form):
    return form / np.sqrt(np.outer(np.diag(form), np.diag(form)))


def test_the_filter_is_that_of_the_released_protocol():
    assert LineFilter.of(TAU, T) == (TAU, THETA)
    assert LineFilter.of(1e-9, T) == (2 * T, 4 * T)
    assert LineFilter.of(None, T) is None


def test_the_storage_gains_less_than_the_supply_for_a_load_and_a_source_of_constant_power():
    site = bucks(load_power=4e3) | {"event": [event(1, "load-power", "bata", -6e3)]}
    gain = synthesise(briefing(with_bound(site, TAU))).gain
    c = 1 / (2 * gain.D[0, 0])
    assert (gain.K.shape, gain.P.shape) == ((1, 4), (5, 5))
    assert c > 1 / 3e-3
    for watts in (4e3, 0, -6e3):
        assert is_positive(sample_balance(gain, c, watts / (0.8 * 380) ** 2))
    assert not is_positive(sample_balance(gain, 3 * c, 0.0))
    assert not is_positive(sample_balance(gain, c, 1.0))


def test_a_certificate_holds_only_for_its_own_bound():
    given, longer, unbounded = (briefing(with_bound(bucks(), tau)) for tau in (TAU, 30 * TAU, None))
    gain = synthesise(given).gain
    assert check(given, gain).passed
    assert check(longer, gain).failed == ["passivity"]
    assert check(unbounded, gain).failed == ["shapes"]
    assert not check(given, replace(gain, K=1.5 * gain.K)).passed


def test_the_proved_margin_is_under_the_measured_one():
    given = briefing(with_bound(bucks(), TAU))
    gain = synthesise(given).gain
    assert 0 < proved_disk(given, gain.K) <= own_margins(given, gain.linear_model()).disk


def test_the_storage_over_z_is_the_least_over_the_filters_state():
    gain = synthesise(briefing(with_bound(bucks(), TAU))).gain
    P, _ = gain.over_z(3)
    measured = [0, 1, 2, 4]
    assert np.linalg.inv(P) == pytest.approx(np.linalg.inv(gain.P)[np.ix_(measured, measured)])


@pytest.mark.slow
def test_boosts_on_short_cables_are_quick_and_stable_up_to_the_bound():
    site = building(3e-3, 0.5e-6)
    found = [synthesise(briefing(with_bound(site, TAU), i)) for i in range(2)]
    gains = [each.gain.K for each in found]
    assert SiteModel(site).time_constant(gains) < 2.5e-3  # for any inductance, over 10 ms
    assert sum(each.verdict.reserve for each in found) > 5e3 / (0.8 * 380) ** 2
    rng = np.random.default_rng(0)
    for _ in range(60):
        other = with_cables(site, TAU * rng.integers(0, 3, 2) / 2, 10 ** rng.uniform(-2, 2))
        assert SiteModel(other, rng.uniform(-4, 4), as_currents=True).radius(gains) < 1


def test_a_gain_that_fails_beyond_the_bound_is_refused_for_such_lines():
    site = bucks()
    gain = synthesise(briefing(with_bound(site, TAU))).gain

    def worst_radius(time_constant):
        others = (with_cables(site, time_constant, factor) for factor in np.geomspace(0.1, 10, 5))
        return max(SiteModel(other, load=0).radius([gain.K] * 2) for other in others)

    failing = next(time for time in TAU * np.geomspace(2, 100, 12) if worst_radius(time) > 1)
    assert worst_radius(TAU) < 1
    refused = synthesise(briefing(with_bound(site, failing)), OwnGain(gain.K.copy()))
    assert refused.verdict.status == "uncertified"


@pytest.mark.slow
@pytest.mark.parametrize("converter", ["boost", "buck-boost"])
def test_a_converter_with_no_droop_is_proved_between_its_corners(converter):
    site = building(3e-3, 0.5e-6)
    site["dgu"] = [dgu | {"droop": 0, "converter": converter} for dgu in site["dgu"]]
    outcome = synthesise(briefing(with_bound(site, TAU), 1))
    assert (outcome.verdict.status, outcome.gain.box is not None) == ("certified", True)


@pytest.mark.slow
def test_a_tolerance_with_constant_power_is_proved_between_its_corners():
    given = briefing(with_bound(bucks(tolerance=0.1, load_power=3e3, source_range=[500, 600]), TAU))
    gain = synthesise(given.with_links_times(0.1)).gain
    assert proved_between(given.with_links_times(0.05), gain)
    assert not proved_between(given.with_links_times(100), gain)


@pytest.mark.parametrize("cost", ["dissipation", "lqr-gain"])
def test_other_costs_are_certified_with_the_bound(cost):
    weights = {"state_weight": np.diag([1, 1, 1e-3]).tolist(), "input_weight": [[1e5]]}
    site = bucks(cost=cost, **(weights if cost == "lqr-gain" else {}))
    given = briefing(with_bound(site, TAU)).with_links_times(0.003)
    gain = synthesise(given).gain
    assert (gain.optimal, len(gain.P), check(given, gain).passed) == (True, 5, True)


def test_a_busbar_with_no_droop_leaves_a_passivity_index():
    given = briefing(with_bound(bucks(droop=0), TAU)).with_links_times(10)
    assert synthesise(given).verdict.reserve > 0.05
