"""Agents of other revisions, on loopback sockets that these tests open themselves."""

import secrets
import subprocess
import sys
from pathlib import Path

import pytest

import passigrid
from agents.process import AgentError, serve
from protocol import keys, transport
from protocol.codec import encode
from protocol.errors import PeerError
from protocol.messages import REVISION
from protocol.revisions import ROUTING_PREFIX, briefing_for
from tests.support.cases import briefing, bundled
from tests.support.processes import PATIENCE, journal, log, until
from tests.support.releases import SECOND, THIRD, Release
from tests.support.rig import Rig

NO_REVISION, SECOND_REVISION = b"", b"revision?"
PI = {"kind": "pi", "voltage": [1, 100], "current": [0.01, 5]}
TOO_OLD = "unit battery is a buck-boost converter, which needs a newer agent"


def battery_bus(converter, steps=20):
    data = bundled("battery-bus-48v", steps=steps, event=[]).to_dict()
    data["dgu"][0] |= {"converter": converter, "duty_limits": [0, 0.9]}
    return passigrid.build(**data)


def greet(rig, unit, prefix):
    client = rig.client(unit, routing_id=prefix + secrets.token_hex(16).encode())
    client.hello()
    return client


@pytest.mark.parametrize(
    ("prefix", "revision"), [(NO_REVISION, None), (SECOND_REVISION, REVISION)], ids=["1", "2"]
)
def test_an_older_agent_gets_no_key_that_it_would_refuse(tmp_path, prefix, revision):
    with Rig(battery_bus("boost"), tmp_path) as rig:
        rig.serve()
        for unit in rig.ids:
            client = greet(rig, unit, prefix)
            welcome = client.expect("welcome")
            assert ("revision" in welcome, welcome.get("revision")) == (bool(revision), revision)
            assert "converter" not in client.expect("briefing")


@pytest.mark.parametrize("converter", ["boost", "buck-boost"])
def test_our_agent_is_told_its_converter(tmp_path, converter):
    with Rig(battery_bus(converter), tmp_path) as rig:
        rig.serve()
        briefings = [greet(rig, unit, ROUTING_PREFIX).expect("briefing") for unit in rig.ids]
    assert [each["converter"]["topology"] for each in briefings] == [converter, "buck"]


def test_an_agent_of_revision_2_is_refused_a_converter_that_it_would_mistake(tmp_path, monkeypatch):
    monkeypatch.setattr(transport, "ROUTING_PREFIX", SECOND_REVISION)  # only in this process
    with Rig(battery_bus("buck-boost"), tmp_path, require_all=True) as rig:
        rig.agent("supply")
        rig.serve()
        folder = rig.folder / "agents/battery"
        with pytest.raises(AgentError, match=TOO_OLD):
            serve("battery", rig.address, folder, rig.keys["battery"], PATIENCE)
        run = rig.finish()
    assert TOO_OLD in log(rig.folder, "battery")[-1]["text"]
    assert (run.status, TOO_OLD in run.summary["reason"]) == ("aborted", True)


def test_so_is_an_agent_that_states_no_revision(tmp_path):
    script = Path(__file__).parents[2] / "examples/minimal_agent.py"
    with Rig(battery_bus("buck-boost"), tmp_path) as rig:
        keys.save(rig.keys["battery"], tmp_path / "battery.key")
        rig.agent("supply")
        rig.serve()
        command = [sys.executable, script, rig.address, tmp_path / "battery.key", *"00001"]
        agent = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        run = rig.finish()
    assert (agent.returncode, TOO_OLD in agent.stderr) == (1, True)
    (lost,) = run.summary["lost"]
    assert lost["unit"] == "battery"
    assert TOO_OLD in journal(rig.folder, "lost", "battery")[0]["text"]


def test_the_journal_names_the_cause_for_an_older_agent_that_comes_late(tmp_path):
    with Rig(battery_bus("buck-boost", steps=10**6), tmp_path, pace=100) as rig:
        rig.agent("supply")
        rig.serve()
        greet(rig, "battery", NO_REVISION).expect("refusal")
        until(lambda: journal(rig.folder, "lost", "battery"))
        assert TOO_OLD in greet(rig, "battery", NO_REVISION).expect("refusal")["reason"]
        until(lambda: len(journal(rig.folder, "bad-message", "battery")) == 2)
    assert all(TOO_OLD in entry["text"] for entry in journal(rig.folder, "bad-message"))


@pytest.mark.parametrize(
    ("changes", "feature"),
    [
        ({"design.line_time_constant": 1}, "is certified with line_time_constant"),
        ({"dgu.supply.measures_source": True}, "measures its source"),
        ({"dgu.supply.available_power": 5000}, "has an available_power"),
        ({"dgu.supply.current_limit": [0, 60]}, "has a current limit that is one-sided or changes"),
        ({"dgu.supply.controller": PI}, "has a PI controller"),
    ],
    ids=range(5),
)
def test_a_feature_of_revision_4_goes_only_to_its_unit_and_to_a_new_agent(changes, feature):
    plain = battery_bus("boost")
    network = plain.vary(changes)
    own = briefing(network, 1)
    assert briefing_for(REVISION, own) == own
    with pytest.raises(PeerError, match=f"unit supply {feature}, which needs a newer agent"):
        briefing_for(3, own)
    if "design.line_time_constant" not in changes:
        assert encode(briefing_for(2, briefing(network))) == encode(
            briefing_for(2, briefing(plain))
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "keys_of_supply", "cause"),
    [
        (SECOND, {"esr": 0.01}, "unit supply has parasitics, which probably needs a newer agent"),
        (
            THIRD,
            {"measures_source": True},
            "unit supply measures its source, which needs a newer agent",
        ),
    ],
)
def test_the_journal_names_what_a_released_agent_lacks(tmp_path, release, keys_of_supply, cause):
    network = battery_bus("boost").vary({"dgu.supply": keys_of_supply})
    with Rig(network, tmp_path, join=30) as rig:
        keys.save(rig.keys["supply"], tmp_path / "supply.key")
        released = Release(release, tmp_path / "release")
        rig.agent("battery")
        rig.serve()
        place = "--connect", rig.address, "--key", tmp_path / "supply.key"
        assert released.command("agent", "--id", "supply", *place, "--out", tmp_path / "own") != 0
        rig.finish()
    assert cause in journal(rig.folder, "lost", "supply")[0]["text"]
