from types import SimpleNamespace

import pytest

import passigrid
from tests.support.cases import published


@pytest.fixture
def firmware(cli):
    return lambda *arguments: cli("firmware", *arguments)


@pytest.fixture
def gcc(tool):
    return tool("gcc")


@pytest.fixture(scope="package")
def ring(tmp_path_factory):
    """The published 48 V ring, through its load step."""
    folder = tmp_path_factory.mktemp("ring")
    run = passigrid.simulate(published("ferguson48"), steps=160, out=folder / "run")
    return SimpleNamespace(run=run, code=folder / "code")


@pytest.fixture(scope="package")
def clipped_ring(tmp_path_factory):
    """The same, with a limit of 0.65 that the load step drives a duty cycle to."""
    folder, data = tmp_path_factory.mktemp("clipped"), published("ferguson48").to_dict()
    dgus = [dgu | {"duty_limits": [0, 0.65]} for dgu in data["dgu"]]
    run = passigrid.simulate(published("ferguson48", dgu=dgus), steps=160, out=folder / "run")
    return SimpleNamespace(run=run, code=folder / "code")
