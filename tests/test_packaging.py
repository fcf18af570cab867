"""What is installed, what is built, and what is committed."""

import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import passigrid
from tests.support.cases import bundled, edited, save

ROOT = Path(__file__).parent.parent


def call(*arguments, **options):
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, timeout=250, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_from_any_folder(tmp_path, source):
    """The dependencies are borrowed from this environment, so that no network is needed."""
    tree, environment, elsewhere = (
        tmp_path / "tree",
        tmp_path / "environment",
        tmp_path / "elsewhere",
    )
    shutil.copytree(
        ROOT,
        tree,
        ignore=shutil.ignore_patterns(".venv*", ".git", ".*_cache", "runs", "__pycache__"),
    )
    call(sys.executable, "-m", "venv", "--without-pip", environment)
    packages = next(environment.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", tree)
        target = next(tree.glob("dist/*.whl"))
    else:
        for words in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -m test",
        ):
            call("git", *words.split(), cwd=tree)
        target = f"git+{tree.as_uri()}"
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"]
    call(environment / "bin/python", "-m", "pip", "install", *options, target)
    shutil.rmtree(tree)
    elsewhere.mkdir()
    found = call(
        environment / "bin/python", "-c", "import agents; print(agents.__file__)", cwd=elsewhere
    )
    assert found.startswith(str(packages))
    assert "Completed 50 steps" in call(
        environment / "bin/passigrid", "run", "six-dgu", "--steps", 50, cwd=elsewhere
    )
    call(environment / "bin/passigrid", "compose", "six-dgu", "--out", "stack", cwd=elsewhere)
    for name in (
        "docker-compose.yml",
        "Dockerfile",
        ".dockerignore",
        "scenarios/bundled/six-dgu.toml",
        "passigrid/results/live/page/index.html",
        "passigrid/results/live/page/main.js",
    ):
        assert (elsewhere / "stack" / name).read_text() == (ROOT / name).read_text()


def test_the_image_installs_exactly_the_dependencies_and_each_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = sorted(re.split("[>=]", each)[0] for each in project["dependencies"])
    assert re.search(r"pip install.*\n(.*)", (ROOT / "Dockerfile").read_text())[1].split() == needed
    pins = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if line[0] != "#"]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", pin) for pin in pins)
    assert set(needed) <= {pin.split("==")[0].lower() for pin in pins}


def test_compose_isolates_each_agent_of_any_scenario(cli, tmp_path):
    network = edited(bundled(line=[], event=[], name="${HOME}: x"), "dgu", 0, id="No")
    assert cli("compose", save(network, tmp_path), "--out", "stack").code == 0
    assert cli("compose", "six-dgu", "--out", "stack").code == 2
    assert passigrid.load("stack/scenario.json").to_dict() == network.to_dict()
    services = yaml.safe_load(Path("stack/docker-compose.yml").read_text())["services"]
    for unit in network.ids:
        name = f"dgu-{unit.lower()}"
        assert services[name]["command"][:3] == ["agent", "--id", unit]
        assert services[name]["volumes"] == [
            f"./runs/compose/agents/{unit}:/results:z",
            f"{name}-key:/keys:ro",
        ]
        assert [other for other, each in services.items() if name in each.get("networks", ())] == [
            "plant",
            name,
        ]
    mounts = [mount for each in services.values() for mount in each["volumes"] if mount[0] == "."]
    assert {mount.rpartition(":")[2] for mount in mounts} == {"z", "ro,z"}
    assert {each["pull_policy"] for each in services.values()} == {"never"}
    watch = services.pop("watch")
    assert not any("ports" in each or "profiles" in each for each in services.values())
    assert (watch["profiles"], watch["networks"]) == (["watch"], ["watch"])
    assert [port.split(":")[0] for port in watch["ports"]] == ["127.0.0.1"]
    assert watch["volumes"] == ["./runs/compose:/project/runs/compose:ro,z"]
    assert not any("watch" in each.get("networks", ()) for each in services.values())
    assert not [
        name
        for _, _, names in os.walk("stack")
        for name in names
        if name.endswith((".toml", ".key"))
    ]


def test_every_module_enters_the_image_and_no_scenario_does():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    allowed = {path for line in lines if line.startswith("!") for path in ROOT.glob(line[1:])}

    def enters(path):
        return not allowed.isdisjoint([path, *path.parents])

    packages = "agents", "coordinator", "passigrid", "protocol", "scenarios"
    modules = [path for name in packages for path in (ROOT / name).rglob("*.py")]
    assert [path for path in modules if not enters(path)] == []
    assert not any(map(enters, (ROOT / "scenarios/bundled").iterdir()))
