"""The disk margin that is proved for a whole grid."""

import itertools

import numpy as np
import pytest

import passigrid
from agents.certificate import exact
from agents.certificate.exact import DiskUncertainty, check_disk
from agents.design.exact import proved_disk as search
from agents.design.exact.proved_disk import proved_disk
from agents.design.synthesis import synthesise
from agents.margins.worst_case import own_margins
from gridmodels.linear import StateSpace
from tests.support.cases import briefing, bundled, pair, published
from tests.support.parasitic_grid import Grid
from tests.support.real_plant import radius


def proved(network):
    gains = [unit.K for unit in passigrid.design(network).units.values()]
    disks = [proved_disk(briefing(network, i), K) for i, K in enumerate(gains)]
    for i, (K, disk) in enumerate(zip(gains, disks, strict=True)):
        assert 0.2 < disk <= own_margins(briefing(network, i), StateSpace.static(K)).disk
    return gains, min(disks)


def test_the_grid_stands_every_corner_of_the_disk_with_any_lines():
    network = published("ferguson48")
    (gains, disk), data = proved(network), network.to_dict()
    most = (2 + disk) / (2 - disk)
    for factors in itertools.product((most, 1 / most), repeat=4):
        for inductance in (0, 1e-5, 1e-4, 1e-3):
            dgus = [
                u | {"source_voltage": 100 * f} for u, f in zip(data["dgu"], factors, strict=True)
            ]
            lines = [line | {"inductance": inductance} for line in data["line"]]
            assert radius(data | {"dgu": dgus, "line": lines}, gains) < 1


def test_the_proved_disk_is_nearly_the_worst_that_lines_can_do():
    """A phase error on both of two twins at once, with the line's inductance swept."""
    network = pair()
    (gains, disk), data, worst = proved(network), network.to_dict(), 2.0
    for inductance in np.geomspace(1e-6, 1e-2, 40):
        grid = Grid(data | {"line": [data["line"][0] | {"inductance": inductance}]}, gains)
        grid.B, grid.C = grid.B[:, :1] - grid.B[:, 1:], grid.C[:1]
        worst = min(worst, grid.disks()[0])
    assert 0.7 * worst < disk < worst


def test_several_inputs_on_directed_links():
    quickest = {"format": 1, "design": {"certificate": "exact"}}
    network = bundled("directed-trio", **quickest, plant={"input_delay": 1})
    (gains, disk), data, rng = proved(network), network.to_dict(), np.random.default_rng(0)
    for _ in range(30):
        units = [
            unit | {"B": unit["B"] * ((2 + disk) / (2 - disk)) ** rng.choice([-1, 1], len(K))}
            for unit, K in zip(data["subsystem"], gains, strict=True)
        ]
        assert radius(data | {"subsystem": units}, gains) < 1


def test_the_check_refuses_what_is_not_proved(monkeypatch):
    given, passed = briefing(pair()), []
    monkeypatch.setattr(
        search, "check_disk", lambda *each: passed.append(each) or check_disk(*each)
    )
    K = synthesise(given).controller.K
    disk = proved_disk(given, K)
    unit, c, _, P, Gamma, errors = passed[-1]
    assert (errors.disk, check_disk(unit, c, K, P, Gamma, errors)) == (disk, True)
    assert not check_disk(unit, c, K, P, Gamma, DiskUncertainty(disk + 0.03, errors.multipliers))
    assert not check_disk(unit, c, K, P, Gamma, DiskUncertainty(disk, -errors.multipliers))
    assert not check_disk(unit, c, K, P, Gamma, DiskUncertainty(disk, errors.multipliers * np.nan))
    assert not check_disk(unit, 0.99 * c, K, P, Gamma, errors)
    assert not check_disk(unit, c, 1.2 * K, P, Gamma, errors)
    assert exact.passivity(unit, c, K, P, Gamma) > 0
    monkeypatch.setattr(search, "check_disk", lambda *each: False)
    assert proved_disk(given, K) == 0


@pytest.mark.parametrize("K", [[0.5, 0.2, 0.05, 0], [0, 0, 0, 0], [1e90, 0, 0, 0]], ids=range(3))
def test_a_gain_with_no_certificate_proves_nothing(K):
    assert proved_disk(briefing(pair()), np.array([K], dtype=float)) == 0
