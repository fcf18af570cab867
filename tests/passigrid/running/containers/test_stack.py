"""The compose project, really brought up. `make test-containers` runs these."""

import json
import os
import secrets
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import passigrid
from tests.passigrid.results.live.client import ask, get
from tests.support import reference
from tests.support.cases import bundled, edited, entries, event, save, table
from tests.support.processes import command, journal, steps_done, until, until_step

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]
ROOT = Path(__file__).parents[4]
OWNER = 4242 if os.getuid() == 0 else os.getuid()


def docker(*arguments, check=True):
    done = subprocess.run(["docker", *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 or not check, done.stderr
    return done


class Stack:
    def __init__(self, folder):
        self.project, self.results = f"passigridtest{secrets.token_hex(4)}", folder / "runs/compose"
        plugin = docker("compose", "version", check=False).returncode == 0
        self._tool = ["docker", "compose"] if plugin else ["docker-compose"]
        self._folder = folder
        for path in (folder, folder / "docker-compose.yml"):
            os.chown(path, OWNER, -1)

    def __call__(self, *arguments, **environment):
        done = subprocess.run(
            [*self._tool, "-p", self.project, *arguments],
            cwd=self._folder,
            env=os.environ | {"COMPOSE_HTTP_TIMEOUT": "300", **environment},
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def containers(self):
        ids = docker(
            "ps", "-aq", "--filter", f"label=com.docker.compose.project={self.project}"
        ).stdout
        found = json.loads(docker("inspect", *ids.split()).stdout)
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}

    def exits(self):
        return {
            name: int(docker("wait", each["Id"]).stdout) for name, each in self.containers().items()
        }


@pytest.fixture
def stack(tmp_path):
    made = []

    def make(network=None):
        """The repository's own project, not yet built; or what `passigrid compose` writes."""
        folder = tmp_path / "stack"
        if network is None:
            shutil.copytree(
                ROOT, folder, ignore=shutil.ignore_patterns(".venv*", ".git", ".*_cache", "runs")
            )
        else:
            source = network if isinstance(network, str) else save(network, tmp_path)
            assert command("compose", source, "--out", folder).returncode == 0
        made.append(Stack(folder))
        if network is None:
            (folder / ".env").write_text(f"PASSIGRID_TAG={made[0].project}\n")
        else:
            made[0]("build")
        return made[0]

    yield make
    for each in made:
        each("--profile", "watch", "down", "--volumes", "--timeout", "1")
        docker("image", "rm", "--no-prune", f"passigrid:{each.project}", check=False)


def assert_is_the_local_run(folder, network):
    """The image's numpy may use other BLAS kernels than the host's."""
    np.testing.assert_allclose(
        table(passigrid.open_run(folder)), table(passigrid.simulate(network)), atol=1e-7
    )


def test_up_builds_runs_the_six_agents_and_keeps_earlier_results(stack):
    compose = stack()
    compose("up")
    assert compose.exits() == dict.fromkeys(
        ["setup", "plant", "report", *(f"dgu-{i}" for i in range(1, 7))], 0
    )
    assert_is_the_local_run(compose.results, bundled())
    assert command("audit", compose.results).returncode == 0
    assert "over TCP with CURVE" in (compose.results / "report.html").read_text()
    story = compose("logs", "--no-color", "dgu-3")
    assert all(
        words in story for words in ("briefed: my own A, B, F, C", "solved my SDP", "is done")
    )
    first = (compose.results / "trajectory.json").read_text()
    compose("up")
    assert set(compose.exits().values()) == {0}
    (earlier,) = compose.results.parent.glob("compose-*")
    assert (
        (earlier / "trajectory.json").read_text()
        == first
        != (compose.results / "trajectory.json").read_text()
    )
    assert [command("audit", each).returncode for each in (earlier, compose.results)] == [0, 0]
    runs = compose.results.parent
    assert {path.stat().st_uid for path in [runs, *runs.rglob("*")] if path.is_dir()} == {OWNER}
    assert {path.stat().st_uid for path in runs.rglob("*") if path.is_file()} == {1000}
    image, as_owner = compose.containers()["report"]["Image"], f"{OWNER}:{OWNER}"
    docker(
        *("run", "--rm", "--network", "none", "--user", as_owner),
        *("--volume", f"{earlier}:/run-folder:z", image, "report", "/run-folder"),
    )
    assert (earlier / "report.html").stat().st_uid == OWNER


def test_a_generic_network_with_scripted_faults_in_the_worst_start_order(stack):
    network = bundled(
        "directed-trio", event=[event(20, "kill", "tank"), event(50, "restart", "tank")]
    )
    compose = stack(network)
    for service in ("report", "unit-cart", "unit-rotor", "plant", "setup", "unit-tank"):
        compose("up", "--detach", "--no-deps", service)
    assert set(compose.exits().values()) == {0}
    assert_is_the_local_run(compose.results, network)


def test_a_boost_and_a_buck_with_a_pi_share_a_bus_of_constant_power_by_messages(stack):
    channel = [{"between": ["battery", "supply"]}]
    pi = {"kind": "pi", "voltage": [2.8, 690], "current": [0.021, 13]}
    network = bundled("battery-bus-48v", channel=channel, steps=1500)
    compose = stack(edited(network, "dgu", 1, controller=pi))
    compose("up")
    assert set(compose.exits().values()) == {0}
    saved = json.loads((compose.results / "agents/supply/controller.json").read_text())
    assert (saved["kind"], saved["status"]) == ("pi", "certified")
    summary = passigrid.open_run(compose.results).summary
    assert (summary["verdict"], summary["beyond_certificate"]) == ("stable", ["current sharing"])

    shares = [unit["current_share"] for unit in summary["units"].values()]
    assert np.abs(np.array(shares) - 0.5).max() < 0.01  # although their references differ
    assert command("audit", compose.results).returncode == 0


LOOK_AROUND = r"""
import os
found = []
for folder, names, files in os.walk("/"):
    if folder == "/":
        names[:] = set(names) - {"proc", "sys", "usr", "dev"}
    telling = (".toml", ".key", ".jsonl", ".bin", "scenario.json", "controller.json")
    found += [os.path.join(folder, f) for f in files if f.endswith(telling)]
print(os.getuid(), *sorted(found))
"""

WITHOUT_LOCKS = """
import fcntl
fcntl.flock = lambda *_: None
from passigrid.__main__ import main
main()
"""


def test_kill_pause_disconnect_and_restart(stack):
    compose = stack(bundled(steps=10**6))
    compose("up", "-d", PASSIGRID_PACE="100")
    results, ids = (
        compose.results,
        {name: each["Id"] for name, each in compose.containers().items()},
    )
    until_step(results, 20)

    seen = docker("exec", ids["dgu-3"], "python3", "-c", LOOK_AROUND).stdout.split()
    assert seen == [
        "1000",
        "/keys/secret.key",
        *(
            f"/results/{n}"
            for n in ("capture.bin", "controller.json", "controllers.jsonl", "log.jsonl")
        ),
    ]
    assert json.loads(docker("exec", ids["dgu-3"], "cat", "/keys/secret.key").stdout)["unit"] == "3"
    assert docker("exec", ids["plant"], "ls", "/results/agents").stdout == ""
    network = f"{compose.project}_dgu-3"
    (details,) = json.loads(docker("network", "inspect", network).stdout)
    assert (details["Internal"], set(details["Containers"])) == (True, {ids["plant"], ids["dgu-3"]})

    drills = [
        (3, lambda: compose("kill", "dgu-3"), lambda: compose("start", "dgu-3")),
        (2, lambda: docker("pause", ids["dgu-2"]), lambda: docker("unpause", ids["dgu-2"])),
        (
            3,
            *(
                lambda verb=verb: docker("network", verb, network, ids["dgu-3"])
                for verb in ("disconnect", "connect")
            ),
        ),
        (5, lambda: docker("restart", ids["dgu-5"]), lambda: None),
    ]
    for unit, harm, mend in drills:
        before = len(journal(results, "lost", unit))
        harm()
        until(lambda: len(journal(results, "lost", unit)) > before, f"the loss of {unit}")  # noqa: B023
        mend()
        until(lambda: len(journal(results, "attached", unit)) > before, f"the return of {unit}")  # noqa: B023
    docker("start", "--attach", ids["setup"])  # compose may do this at any time
    setup = compose.containers()["setup"]
    unlocked = docker(
        *("run", "--rm", "--network", "none", "--user", "0", "--volumes-from", ids["setup"]),
        *("--entrypoint", "python3", setup["Image"], "-c", WITHOUT_LOCKS, *setup["Config"]["Cmd"]),
    )
    assert "a run is under way" in unlocked.stdout
    compose("up", "-d", PASSIGRID_PACE="100")
    assert {name: each["Id"] for name, each in compose.containers().items()} == ids
    assert compose.containers()["plant"]["HostConfig"]["Memory"] == 2 * 2**30
    until_step(results, steps_done(results) + 350)
    docker("stop", ids["plant"])
    compose.exits()
    run = passigrid.open_run(results)
    assert run.summary["reason"] == "interrupted"
    assert [each["unit"] for each in entries(run, "lost")] == ["3", "2", "3", "5"]
    assert np.abs(run.states()[-1, 0::3] - [50, 50.01, 49.98, 50.03, 49.96, 50.05]).max() < 1e-3
    assert (
        np.abs(reference.without_integrators(run.states()) - reference.switched(run)).max() < 1e-7
    )
    audit = command("audit", results)
    assert audit.returncode == 0, audit.stdout


def test_a_published_grid_loses_an_agent_under_watch_and_replays_bit_for_bit(stack):
    compose = stack("ferguson48")
    compose("--profile", "watch", "up", "-d", PASSIGRID_PACE="40", PASSIGRID_WATCH_PORT="0")
    results, services = compose.results, compose.containers()
    (published,) = services["watch"]["NetworkSettings"]["Ports"]["8765/tcp"]
    assert published["HostIp"] == "127.0.0.1"
    address = f"http://127.0.0.1:{published['HostPort']}/"

    def third_unit():
        with suppress(ConnectionError):  # Docker takes connections before the view does
            return ask(address, "state").get("nodes", [[]] * 3)[2]

    until_step(results, 150)
    until(lambda: third_unit() == ["good", "in control"], "the view")
    assert get(address, "state", host="example.invalid")[0] == 403
    docker("kill", services["dgu-3"]["Id"])
    until(lambda: third_unit() == ["bad", "lost, isolated"], "the loss to show")
    docker("start", services["dgu-3"]["Id"])
    until(lambda: third_unit() == ["good", "in control"], "the return to show")
    told = [each["text"] for each in ask(address, "agent?node=2")["messages"]]
    assert sum("kept the controller that I had" in text for text in told) == 1
    until(lambda: ask(address, "state")["phase"] == "completed", "the end to show")
    compose("--profile", "watch", "stop", "watch")
    assert set(compose.exits().values()) == {0}

    run = passigrid.open_run(results)
    assert (run.summary["certificate"], run.summary["steps"]) == ("exact", 3000)
    faults = entries(run, "lost", "rejoined", "attached")
    assert [(each["kind"], each["unit"]) for each in faults] == [
        (kind, "3") for kind in ("lost", "rejoined", "attached")
    ]
    audit = command("audit", results)
    assert audit.returncode == 0, audit.stdout
    # In the same image, since another numpy may round differently.
    docker(
        *("run", "--rm", "--network", "none", "--user", str(os.getuid()), "--volume"),
        *(f"{results.parent}:/runs:z", services["plant"]["Image"]),
        *("replay", "/runs/compose", "--out", "/runs/replay"),
    )
    replayed = results.parent / "replay/trajectory.bin"
    assert replayed.read_bytes() == (results / "trajectory.bin").read_bytes()
