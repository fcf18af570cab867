import pytest

import passigrid


@pytest.fixture(scope="session")
def common_bus(tmp_path_factory):
    """A finished run, whose agent "large" is away from step 3000 to 4200. Do not change it."""
    folder = tmp_path_factory.mktemp("live") / "run"
    passigrid.simulate(passigrid.load("common-bus-380v"), out=folder)
    return folder
