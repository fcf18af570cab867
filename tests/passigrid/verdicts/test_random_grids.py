"""A few of the cases of benchmarks/verdicts.py."""

import pytest

from tests.passigrid.verdicts.long_simulation import simulator
from tests.passigrid.verdicts.random_grids import KINDS, family

pytestmark = pytest.mark.slow


@pytest.fixture
def cases(tool, tmp_path):
    tool("gcc")
    simulate = simulator(tmp_path)

    def of(seed, scripts, **options):
        return list(family(seed, scripts, simulate, tmp_path, **options))

    return of


@pytest.mark.parametrize("kind", KINDS)
def test_verdicts_and_figures_agree_with_a_long_simulation(cases, kind):
    found = cases(1, range(6), kind=kind, studied=())
    assert [case.disagreements for case in found] == [[]] * 6
    assert len({case.run for case in found}) > 1


def test_contingencies_agree_with_a_long_simulation(cases):
    (case,) = cases(0, [0], kind="surplus", studied=[0])
    assert case.disagreements == []
    assert set(case.survivals) == {True, False}


@pytest.mark.parametrize(
    ("seed", "script"), [(22, 10), (44, 19), (52, 14), (54, 7), (65, 13), (70, 1)]
)
def test_a_design_is_fragile_if_its_points_are_stable_and_its_run_fails(cases, seed, script):
    """In each, a load comes as a ramp, or while the grid still moves from the event before."""
    (case,) = cases(seed, [script], studied=())
    assert case.disagreements == []
    assert case.design in ("fragile", "unmet")
    assert case.run in ("collapsed", "oscillating")
