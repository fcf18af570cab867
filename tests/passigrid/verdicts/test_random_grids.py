"""A few of the cases of benchmarks/verdicts.py."""

import pytest

from tests.passigrid.verdicts.long_simulation import simulator
from tests.passigrid.verdicts.random_grids import family


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_verdicts_agree_with_a_long_simulation(tool, tmp_path, seed):
    tool("gcc")
    cases = list(family(seed, range(8), simulator(tmp_path), tmp_path))
    assert [case.disagreements for case in cases] == [[]] * 8
    assert len({case.run for case in cases}) > 1
