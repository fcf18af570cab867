"""A cascaded PI at work: at its limits, on the wire, compiled by numba, and as C."""

import json
from pathlib import Path

import numpy as np
import pytest

import passigrid
from passigrid.results.record import Record
from tests.passigrid.firmware.compiled import FLOAT, compile_run
from tests.support.cases import entries, event, save, table
from tests.support.pi_cases import BOOST, BUCK, PI, T, chain, eventful, with_pi
from tests.support.processes import command, journal, log


def test_the_law_is_the_one_in_the_docs():
    run = passigrid.simulate(chain(with_pi(), plant={"input_delay": 0}, steps=60))
    (kp_v, ki_v), (kp_i, ki_i) = PI["voltage"], PI["current"]
    a, b = 2, 0.03 * 2 / 100  # in equilibrium
    for (V, current, _), (duty,) in zip(run.states(0), run.inputs(0), strict=True):
        e = 48 - 0.1 * current - V
        a += ki_v * T * e
        g = kp_v * e + a - current
        b += ki_i * T * g
        assert duty == pytest.approx(kp_i * g + b + V / 100, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "beyond", "within", "column", "limit"),
    [("limit", 0.5, 30, 1, 0.5), ("source", 45, 100, 6, 1.0)],
    ids=["current", "duty"],
)
def test_it_leaves_a_limit_alike_however_long_it_was_there(kind, beyond, within, column, limit):
    def after(samples):
        events = [event(20, kind, 0, beyond), event(samples, kind, 0, within)]
        first = with_pi(BUCK | {"measures_source": True})
        network = chain(first, with_pi(), events=events, steps=samples + 200, ohms=0.3)
        return table(passigrid.simulate(network, allow_uncertified=True))[samples - 1 :]

    short, long = after(1500), after(3000)
    assert short[0, column] == pytest.approx(limit)
    assert short[:, :2] == pytest.approx(long[:, :2], abs=1e-2)


def test_it_returns_with_no_bump():
    events = [event(14, "kill", 0), event(18, "restart", 0)]
    run = passigrid.simulate(chain(with_pi(), BUCK, events=events, on_loss="hold", steps=30))
    held, taken_over = run.inputs(0)[18:20, 0]  # the new agent's first command acts in sample 19
    assert taken_over == pytest.approx(held, abs=1e-12)
    assert "its saved controller" in entries(run, "rejoined")[0]["text"]


@pytest.mark.slow
def test_a_mixed_grid_is_the_same_on_the_wire_and_is_audited_and_replayed(tmp_path, cli):
    network = eventful(with_pi(droop_filter=300))
    result = command("run", save(network, tmp_path), "--out", tmp_path / "wire")
    assert result.returncode == 0, result.stderr
    run = passigrid.open_run(tmp_path / "wire")
    assert np.array_equal(table(run), table(passigrid.simulate(network)))
    assert cli("audit", run.folder).code == 0
    assert "bit for bit" in cli("replay", run.folder, "--out", "again").out
    assert passigrid.open_run("again").verdict == run.verdict
    told = [repr(PI["voltage"][0]) in json.dumps(log(run.folder, unit)) for unit in range(3)]
    assert told == [True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "network", [eventful(with_pi(BOOST, droop_filter=300)), chain(with_pi())], ids=["mixed", "lone"]
)
def test_a_fast_run_compiles_it(network, unchecked):
    pytest.importorskip("numba")
    design = passigrid.design(network)
    fast = passigrid.simulate(design, fast=True, allow_uncertified=True)
    (entry,) = entries(fast, "compiled")
    assert entry["steps"] > 0.4 * fast.summary["steps"]
    plain = passigrid.simulate(design, allow_uncertified=True)
    assert table(fast) == pytest.approx(table(plain), rel=1e-9, abs=1e-9)


def _answers_of(code, run):
    """The C's duty cycles and messages for unit 0's recorded samples, beside its agent's."""
    record = Record(run.folder)
    rows, timeline = record.read(0, record.steps), record.timeline
    records = log(run.folder, 0)
    starts = {
        each["received"]["step"]: each["received"] for each in records if each["event"] == "start"
    }
    lost = {entry["step"] for entry in journal(run.folder, "lost")}
    sources = timeline.values("source", 0, record.steps)[:, 0]
    limits = timeline.limits(np.arange(record.steps))
    pairs, is_running = [], False
    for k, (V, current, _) in enumerate(run.states(0)):
        sample = V, current, np.nan, np.nan, np.nan, rows["reference"][k, 0]
        is_running = k in starts or (is_running and k not in lost)
        if not is_running:
            continue
        if k in starts:
            code.init(sample, starts[k]["u"][0])
        if record.scenario.channel:
            code.set_source(sources[k])
            code.set_limits(limits.low[k, 0], limits.high[k, 0])
            code.set_available_power(limits.power[k, 0])
            pairs += zip(code.share(sample, rows["heard"][k, :3]), rows["said"][k, :3], strict=True)
        pairs.append((code.step(sample), rows["command"][k, 0]))
    return np.array(pairs).T


def _slower(dgu):
    return with_pi(dgu, voltage=[2.0, 200], droop_filter=300)


@pytest.mark.parametrize(
    "network",
    [
        pytest.param(eventful(with_pi()), id="buck"),
        pytest.param(
            chain(with_pi(BUCK | {"current_limit": None}, feedforward=False), saturation=False),
            id="plain",
        ),
        pytest.param(eventful(_slower(BOOST)), id="boost", marks=pytest.mark.slow),
    ],
)
def test_its_c_equals_its_agent(network, tmp_path, tool):
    tool("gcc")
    run = passigrid.simulate(network)
    for flags, tolerance in ((), 1e-9), ((FLOAT,), 2e-3):
        (code,) = compile_run(run, tmp_path, *flags, units=["0"])
        theirs, ours = _answers_of(code, run)
        assert theirs == pytest.approx(ours, abs=tolerance)


def test_an_uncertified_pi_gets_no_firmware(cli, tmp_path):
    path = save(chain(with_pi(), BUCK, ohms=0.002), tmp_path)
    result = cli("firmware", path, "--unit", 0, "--out", "code")
    assert (result.code, "It is certified with voltage" in result.err) == (1, True)
    assert not (tmp_path / "code").exists()


def test_the_example_of_the_docs_says_what_the_docs_quote(cli, tmp_path):
    page = (Path(__file__).parents[3] / "docs/your-controller.md").read_text(encoding="utf-8")
    scenario = page.split("```toml")[1].split("```")[0]
    (tmp_path / "pi.toml").write_text(scenario.replace("50 mOhm", "2 mOhm"))
    quoted = page.split("it says:")[1].split("\n\n")[1]
    assert " ".join(quoted.split()) in cli("design", "pi.toml").err


def test_containers_run_an_uncertified_pi_only_if_that_is_allowed(cli, tmp_path):
    path = save(chain(with_pi()), tmp_path)
    for out, flags in ("strict", ()), ("lenient", ("--allow-uncertified",)):
        assert cli("compose", path, "--out", out, *flags).code == 0
        text = (tmp_path / out / "docker-compose.yml").read_text()
        assert ("--allow-uncertified" in text) == bool(flags)
