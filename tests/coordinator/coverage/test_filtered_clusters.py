"""The proof for load buses with `line_time_constant`, against a sweep of the tests' own."""

import numpy as np

from coordinator.coverage.bus_power import Buses
from coordinator.coverage.bus_power_proof import Branch, Cluster, SectorBus, is_proved
from coordinator.coverage.scope import has_active_bus
from gridmodels.line_filter import LineFilter
from tests.coordinator.coverage.test_bus_power import G_OF_A_WATT, grid

TAU, THETA = 2e-4, 4e-4
BOUND = {"design": {"line_time_constant": TAU}}


def swept(R, L, C, e, g):
    """For one bus and line: over all multipliers, the best least eigenvalue over frequency."""
    s = 1j * np.concatenate([[0], np.geomspace(1, 1e7, 400)])[:, None, None]
    y, w = np.eye(2)[:, None]
    V = (y / (R + s * L) + w) / (s * C + 1 / (R + s * L))
    j = (y - V) / (R + s * L) * (1 + s * TAU) / (1 + s * THETA)
    taken = y.T @ j - R / 2 * j.conj().mT @ j + e * y.T @ y
    sector = w.T @ (w / g - V)
    forms = (taken + multiplier * sector for multiplier in np.geomspace(0.1, 300, 40))
    return max(np.linalg.eigvalsh(H + H.conj().mT)[:, 0].min() for H in forms)


def test_the_largest_power_that_is_proved_is_just_under_that_of_a_sweep():
    for R, L, C, e in [(0.01, 2e-6, 1e-3, 0.5), (0.2, 1e-5, 1e-4, 3.0), (0.05, 0, 1e-5, 5.0)]:
        scenario = grid({"a": {"load_power": 1e4, "capacitance": C}}, [(0, "a", R, L)], **BOUND)
        g = 1e4 * Buses(scenario, {0: e}).headroom() * G_OF_A_WATT
        assert swept(R, L, C, e, g) > 0 > swept(R, L, C, e, 1.15 * g)


def test_a_unit_with_no_passivity_index_does_no_harm():
    lines = (Branch(1, 0, 0.05, 1e-6), Branch(2, 0, 0.05, 1e-5))
    cluster = Cluster((SectorBus(1e-3, 0.0, 0.3),), (0.5, 0.0), lines, LineFilter(TAU, THETA))
    assert is_proved(cluster)
    assert not is_proved(cluster._replace(passivity_indices=(0.2, 0.0)))


def test_a_source_of_constant_power_needs_a_proof_too_but_a_resistor_does_not():
    source, line = {"a": {"load_power": -5e3}}, [(0, "a", 0.05, 1e-6)]
    assert not has_active_bus(grid(source, line))
    assert has_active_bus(grid(source, line, **BOUND))
    assert Buses(grid(source, line, **BOUND), {0: 0.1}).cover().covered
    assert not Buses(grid(source, line, **BOUND), {}).cover().covered
    assert Buses(grid({"a": {"load_resistance": 5}}, line, **BOUND), {}).cover().covered
