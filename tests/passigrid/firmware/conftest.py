from types import SimpleNamespace

import pytest

import passigrid
from passigrid.cli.app import app
from passigrid.cli.firmware import firmware as command
from tests.support.cases import published


@pytest.fixture
def firmware(cli, monkeypatch):
    if not any(each.callback is command for each in app.registered_commands):
        monkeypatch.setattr(app, "registered_commands", list(app.registered_commands))
        app.command()(command)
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
