import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads, as the command does

import shutil
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from passigrid.cli.app import run_app
from tests.support.processes import command

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """The command line, in this process and in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["passigrid", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            run_app()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ended.value.code, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The main job, run as a user runs it. Copy the folder before changing it."""
    folder = tmp_path_factory.mktemp("demo") / "run"
    result = command("run", "six-dgu", "--steps", 300, "--out", folder)
    assert result.returncode == 0, result.stderr
    return SimpleNamespace(folder=folder, out=result.stdout)


@pytest.fixture
def tool():
    """The path of a system program. CI installs each, so there a missing one is a failure."""

    def find(name):
        if shutil.which(name) is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return shutil.which(name)

    return find
