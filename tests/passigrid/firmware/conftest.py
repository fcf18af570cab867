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
    """The published 48 V ring, whose load step drives a duty cycle to its limit."""
    folder = tmp_path_factory.mktemp("ring")
    run = passigrid.simulate(published("ferguson48"), steps=160, out=folder / "run")
    return SimpleNamespace(run=run, code=folder / "code")
