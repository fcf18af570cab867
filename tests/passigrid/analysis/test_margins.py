"""Margins and modes in a whole network, against an independent model."""

import numpy as np
import pytest

import passigrid
from coordinator.plant.factory import make_plant
from gridmodels.line_filter import LineFilter
from gridmodels.linear import StateSpace
from passigrid.analysis import margins
from passigrid.analysis.margins import Assessment
from passigrid.analysis.neighbourhood import neighbourhood
from passigrid.designs import assessed
from scenarios.starter import pairs
from tests.support.cases import bundled, ordinary_grid, pair, published
from tests.support.parasitic_grid import Grid


def assess(network, **keys):
    design = passigrid.design(network, **keys)
    gains = [unit.K for unit in design.units.values()]
    return assessed(design), Grid(design.network.to_dict(), gains)


def figures(found):
    return np.array([(m.disk, m.delay, m.duty_noise) for m in found.measured.values()]).T


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: ordinary_grid(np.random.default_rng(1)),
        lambda: bundled("common-bus-380v"),
        lambda: bundled("six-dgu"),
        lambda: pair(design={"cost": "dissipation"}),
        lambda: pair(plant={"input_delay": 3}),
    ],
    ids=["ordinary", "buses", "degree", "a cost", "delay"],
)
def test_margins_noise_and_modes_agree_with_the_independent_model(make):
    found, grid = assess(make())
    expected = grid.disks(), grid.delays(), grid.noises()
    np.testing.assert_allclose(figures(found), expected, rtol=2e-3)
    rates = np.log(grid.poles[np.abs(grid.poles) > 0.05] + 0j) / grid.T
    named = found.to_json()["modes"]
    assert named["slowest"]["time_constant"] == pytest.approx(-1 / rates.real.max())
    assert named["least_damped"]["damping"] == pytest.approx((-rates.real / abs(rates)).min())


def radar():
    """A constant power behind a cable that rings with its capacitor, at 1,824 Hz."""
    generator = {"resistance": 0.03, "inductance": 1e-4, "capacitance": 2e-3, "reference": 270}
    return passigrid.build(
        format=2,
        sample_rate=20e3,
        plant={"input_delay": 1},
        dgu=[generator | {"id": "gen", "source_voltage": 400, "load_resistance": 3.645}],
        bus=[{"id": "radar", "capacitance": 4.7e-4, "load_power": 1e4}],
        line=[{"between": ["gen", "radar"], "resistance": 0.009, "inductance": 2e-5}],
    )


def test_a_resonance_is_named_and_warned_of():
    found = assess(radar())[0].to_json()
    mode = found["modes"]["least_damped"]
    assert (mode["frequency"], mode["units"][0]) == (pytest.approx(1824, rel=0.04), "radar")
    (warning,) = found["margin_warnings"]
    assert warning.startswith("Thin margins in this network: unit gen has a phase margin of 1")


def test_a_sound_design_has_no_warning():
    found = assess(published("ferguson48"))[0]
    assert found.warnings == []
    assert found.proved.disk == min(found.proved.of_unit(i) for i in range(4)) > 0.25


def test_a_thin_gain_of_the_users_own_is_warned_of():
    K = [-1.16, -0.234, -0.377, -0.934]
    found, grid = assess(published("ferguson48"), gains={1: K})
    assert found.measured[0].disk == pytest.approx(grid.disks()[0], rel=2e-3)
    (warning,) = found.warnings
    assert "unit 1 has a phase margin of" in warning
    assert "duty noise" in warning
    assert warning.endswith("Only the default gain under `exact` is designed for margins.")


@pytest.mark.slow
def test_the_advice_that_is_given_works():
    hard = {"load_current": 0, "load_power": 700, "capacitance": 1e-3}
    (warning,) = assess(pair(ohms=0.01, dgu=hard))[0].warnings
    assert "best balance" in warning
    for words, eased in {
        "2 times its capacitance": pair(ohms=0.01, dgu=hard | {"capacitance": 2e-3}),
        "2 times the resistance in its lines": pair(ohms=0.02, dgu=hard),
    }.items():
        assert words in warning
        assert assess(eased)[1].disks().min() > 0.82


def test_an_unstable_network_has_no_margin_and_names_what_grows():
    found = assess(pair(), gains={1: [0.5, 0.2, 0.05]})[0]
    assert found.unit_json(1)["margins"]["disk"] == 0 < found.unit_json(1)["own_margins"]["disk"]
    whole = found.to_json()
    assert (whole["proved_margin"], whole["modes"]["slowest"]["units"][0]) == (None, "1")
    assert whole["modes"]["slowest"]["time_constant"] < 0


@pytest.fixture(scope="module")
def long_grid():
    """Droop and loaded buses make each part's operating point depend on the rest."""
    rng, unit = np.random.default_rng(0), published("tucci48").to_dict()["dgu"][0]
    dgus = [unit | {"id": i, "droop": 0.1, "load_power": rng.uniform(0, 300)} for i in range(1, 41)]
    buses = [{"id": f"b{i}", "capacitance": 2e-3, "load_power": 200} for i in range(1, 41, 4)]
    ends = [*pairs("ring", 40), *((int(bus["id"][1:]), bus["id"]) for bus in buses)]
    lines = [{"between": k, "resistance": 0.1, "inductance": rng.uniform(0, 1e-4)} for k in ends]
    network = published("tucci48", dgu=dgus, bus=buses, line=lines)
    K = passigrid.design(pair(ohms=0.03, dgu={"droop": 0.1, "load_power": 300})).units["1"].K
    plant = make_plant(network._scenario)
    return plant, dict.fromkeys(range(40), StateSpace.static(K)), Grid(network.to_dict(), [K] * 40)


def test_a_neighbourhood_has_the_equilibrium_of_the_network(long_grid):
    plant = long_grid[0]
    part, nodes = neighbourhood(plant, 8, 60)
    assert 8 in nodes
    assert len(nodes) < 20
    np.testing.assert_allclose(part.equilibrium().voltage, plant.equilibrium().voltage[nodes])


def test_of_a_large_network_the_worst_units_are_measured(long_grid, monkeypatch):
    plant, models, grid = long_grid
    monkeypatch.setattr(margins, "WHOLE_UP_TO", 100)
    monkeypatch.setattr(margins, "_NEIGHBOURHOOD", 80)
    found = Assessment(plant, models)
    units = list(found.measured)
    assert 5 <= len(units) <= 6
    np.testing.assert_allclose(figures(found)[0], grid.disks()[units], rtol=0.02)
    places = {found.unit_json(i)["margins_measured_in"] for i in range(40)}
    assert places == {"neighbourhood", "own trials"}
    named = found.to_json()["modes"]
    assert named["is_estimate"]
    assert named["slowest"]["time_constant"] == pytest.approx(
        -grid.T / np.log(grid.radius), rel=0.1
    )


@pytest.mark.parametrize("name", ["ferguson48", "twist12"])
def test_the_impedance_keeps_the_certificates_bound_and_comes_near_it(name):
    design = passigrid.design(published(name))
    A, B, C, D = assessed(design).impedance(1)
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 2000))
    Z = (C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B) + D).ravel()
    assert 0.3 < -Z.real.min() / design.units["2"].D[0, 0] < 1


def test_with_bounded_lines_the_certified_impedance_is_from_the_filtered_current():
    design = passigrid.design(pair(dgu={"load_power": 300}, design={"line_time_constant": 1e-3}))
    found, angles = assessed(design), np.geomspace(1e-3, np.pi, 300)
    z = np.exp(1j * angles)[:, None, None]
    plain, filtered = (
        (C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D).ravel()
        for A, B, C, D in (found.impedance(0, -0.1), found.certified_impedance(0, -0.1))
    )
    M, s = LineFilter.of(1e-3, 1e-4), 1j * angles / 1e-4
    expected = plain * (1 + s * M.tau * M.ratio) / (1 + s * M.tau)
    np.testing.assert_allclose(filtered[angles < 0.3], expected[angles < 0.3], rtol=0.02)
    assert filtered.real.min() > -design.units["1"].D[0, 0]


def test_the_slowest_mode_is_that_of_the_sharing():
    network = pair(ohms=0.5, channel=[{"between": [1, 2]}], dgu={"rating": 10})
    design = passigrid.design(network)
    seconds = design.to_dict()["modes"]["slowest"]["time_constant"]
    assert seconds == pytest.approx(-1e-4 / np.log(design.spectral_radius))
    assert seconds > 2 * -1e-4 / np.log(assess(pair(ohms=0.5))[1].radius)
