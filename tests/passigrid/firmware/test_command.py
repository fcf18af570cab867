"""`passigrid firmware`: its sources, its header, its refusals, and what a linker makes of it."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import passigrid
from agents.certificate.outcome import check
from passigrid.firmware.sources import from_agent
from passigrid.firmware.writer import generate
from scenarios.values.names import key
from tests.passigrid.firmware.compiled import FLOAT, STRICT, call
from tests.support.cases import bundled, event, save
from tests.support.processes import log

RELEASED = Path(__file__).parents[2] / "data/format-1/run"


def prose(path):
    return " ".join(re.sub(r"(?m)^ \*", "", Path(path).read_text("utf-8")).split())


def pair(first=1, **changes):
    dgus = bundled().to_dict()["dgu"]
    keys = {"dgu": [dgus[0] | {"id": first}, dgus[1]], "steps": 5, "event": []}
    return bundled(**keys | {"line": [{"between": [first, 2], "resistance": 2}]} | changes)


@pytest.fixture
def own(ring, tmp_path):
    return Path(shutil.copytree(ring.run.folder / "agents/1", tmp_path / "own"))


def test_a_scenario_its_run_and_one_agents_folder_give_the_same_code(firmware, ring, own):
    for out, source in {"a": "ferguson48", "b": ring.run.folder, "c": own}.items():
        done = firmware(source, "--unit", 1, "--out", out)
        assert (done.code, done.err) == (0, "")
        assert sorted(path.name for path in Path(out).iterdir()) == ["controller.c", "controller.h"]
        assert Path(out, "controller.c").read_text() == Path("a/controller.c").read_text()
    capacity = json.loads((own / "controller.json").read_text())["capacity"]
    for fact in (
        "0.0001 s (10000 Hz)",
        "Delay 1 step",
        "V_in = 100 V, R = 0.2 Ohm, L = 0.0018 H and C = 0.0022 F",
        f"Capacity {capacity:.6g} S",
        f"They were {1 / 0.07 + 1 / 0.06:.6g} S",
        "G = 0.1 S",
        f"g = {1000 / (0.8 * 47.9**2):.6g} S",
        "that is 1000 W while V stays above 38.32 V",
        "MEAN voltage over each step",
        "Rounded to float, the gain still passes",
    ):
        assert fact in prose("c/controller.h")


def test_a_released_folder_says_what_it_cannot_know(firmware):
    alone = firmware(RELEASED / "agents/b", "--out", "alone")
    assert (alone.code, firmware(RELEASED, "--unit", "b", "--out", "run").code) == (0, 0)
    assert "design model only" in alone.err
    assert Path("alone/controller.c").read_text() == Path("run/controller.c").read_text()
    for fact in ("DESIGN MODEL ONLY", "Sample time NOT KNOWN", "L = 10 Ohm x T_s", "They were 0 S"):
        assert fact in prose("alone/controller.h")
    for fact in ("DESIGN MODEL ONLY", "1e-05 s", "L = 0.0001 H", "has: constant-power loads, line"):
        assert fact in prose("run/controller.h")


@pytest.mark.parametrize(("ohms", "degree"), [(0.18, 0.5 + 1 / 0.18), (1e-4, 0.5)])
def test_it_follows_a_change_only_if_that_went_ahead(firmware, ohms, degree):
    data = pair().to_dict()
    third = data["dgu"][1] | {"id": 3, "capacitance": 1.0, "certificate": "degree", "eps0": 1e-6}
    spare = {"between": [1, 3], "resistance": ohms, "closed": False}
    changes = {"dgu": [*data["dgu"], third], "line": [*data["line"], spare]}
    network = pair(**changes, event=[event(2, "close", between=[1, 3])])
    run = passigrid.simulate(network.replace(certificate="degree"), out="run")
    assert run.summary["events"][-1]["kind"] == ("closed" if degree > 1 else "refused")
    assert firmware("run/agents/1", "--out", "out").code == 0
    assert f"They were {degree:.6g} S" in prose("out/controller.h")
    gain = json.loads(Path("run/agents/1/controller.json").read_text())["K"][0]
    assert all(repr(k) in Path("out/controller.c").read_text() for k in gain)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda c: json.dumps(c | {"K": [[3 * k for k in c["K"][0]]]}), "passivity"),
        (lambda c: json.dumps(c | {"K": [c["K"][0][:3]]}), "shapes"),
        (lambda c: json.dumps(c | {"K": [[np.nan] * 4]}), "finite values"),
        (lambda c: json.dumps(c | {"D": [[1.0]]}), "bound on D"),
        (lambda c: json.dumps(c)[:100], "not a saved controller"),
        (None, "holds no gain"),
    ],
)
def test_a_damaged_gain_is_refused(firmware, own, damage, cause):
    path = own / "controller.json"
    content = json.loads(path.read_text())
    path.write_text(damage(content)) if damage else path.unlink()
    done = firmware(own, "--out", "out")
    assert done.code == 1
    assert cause in done.err
    assert not Path("out").exists()


def test_an_uncertified_or_infeasible_unit_is_refused(firmware, tmp_path):
    gains, case = {"1": [[0, 0, 1e-4]]}, save(pair(), tmp_path)
    Path("gains.json").write_text(json.dumps(gains))
    passigrid.simulate(passigrid.design(pair(), gains=gains), out="run", allow_uncertified=True)
    for cause, *source in (
        ("NOT CERTIFIED", "run"),
        ("NOT CERTIFIED", case, "--gains", "gains.json"),
        ("eps0 = 1e+06", case, "--eps0", 1e6),
    ):
        done = firmware(*source, "--unit", 1, "--out", "out")
        assert done.code == 1
        assert cause in done.err
    assert not Path("out").exists()


def test_the_header_says_when_the_rounded_gain_fails(own, monkeypatch):
    """A gain on the very edge of what its storage proves, with no other storage to be found."""
    source = from_agent(own, None)

    def header(controller):
        return generate(replace(source, controller=controller)).files["controller.h"]

    def on_the_edge(direction):
        inside, outside = source.controller.K, source.controller.K * (1 + 10 * direction)
        for _ in range(45):
            middle = (inside + outside) / 2
            passed = check(source.briefing, replace(source.controller, K=middle)).passed
            inside, outside = (middle, outside) if passed else (inside, middle)
        return replace(source.controller, K=inside)

    near = map(on_the_edge, np.random.default_rng(0).standard_normal((20, 4)))
    rounded = ((c, replace(c, K=c.K.astype(np.float32).astype(float))) for c in near)
    edge = next(c for c, r in rounded if not check(source.briefing, r).passed)
    assert "still passes" in header(edge)
    monkeypatch.setattr("agents.design.exact.search.certify", lambda *_: None)
    assert "DOES NOT PASS" in header(edge)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["six-dgu"], "--unit is needed: six-dgu has 1, 2, 3"),
        (["six-dgu", "--unit", 7], "no DGU '7'"),
        (["common-bus-380v", "--unit", "common"], "no DGU 'common'"),
        (["five-area", "--unit", 1], "firmware is for a DGU"),
        (["nowhere", "--unit", 1], "neither a file nor a bundled"),
        ([".", "--unit", 1], "neither a run folder"),
        (["own", "--unit", 2], "folder of unit 1"),
        (["own", "--cost", "feasible"], "--cost is for a scenario"),
        (["own", "--name", "../x"], "cannot start a name in C"),
        (["own", "--out", "own/log.jsonl"], "is not a folder"),
        (["own", "--out", "own/log.jsonl/below"], "cannot write"),
    ],
)
def test_bad_input_names_its_cause(firmware, own, arguments, cause):
    done = firmware("--out", "out", *arguments)
    assert done.code == 2
    assert cause in done.err
    assert not Path("out").exists()


def test_an_edited_limit_in_the_log_is_noticed(firmware, own):
    log = own / "log.jsonl"
    log.write_text(log.read_text().replace('"high": 1.0', '"high": 1.5'))
    done = firmware(own, "--out", "out")
    assert done.code == 2
    assert "does not match its checksum" in done.err


@pytest.mark.parametrize("file", ["controller.h", "controller.c"])
def test_no_file_is_written_over(firmware, own, file):
    Path("out").mkdir()
    Path("out", file).write_text("mine")
    assert firmware(own, "--out", "out").code == 2
    assert {path.name: path.read_text() for path in Path("out").iterdir()} == {file: "mine"}


def test_names_stay_text(firmware, gcc, tmp_path):
    label = "Süd */ x /*/ {{ 7 }} ??/"
    network = pair(label, name="a\n#error */ \u202e \\\n/ " + "*/" * 80)
    passigrid.simulate(network, out="run")
    for out, source in {"a": "run", "b": Path("run/agents", key(label))}.items():
        assert firmware(source, "--unit", label, "--out", out).code == 0
    assert "Süd * / x / * / {{ 7 }} ? ?/" in prose("a/controller.h")
    call(gcc, *STRICT, "-fsyntax-only", "a/controller.c")


MAIN = """
#include "controller.h"
#include "north.h"

int main(void)
{
    const controller_sample a = {47.9f, 14, 47.9f, 14, 4, 47.9f};
    const north_sample b = {380, 0, 380, 0, 0, 380};
    north_sample broken = b;
    controller_state first, second;
    north_state third;
    volatile north_real zero = 0;
    int ok;

    controller_init(&first, &a, 0.25f);
    controller_init(&second, &a, 0.75f);
    north_init(&third, &b, 0.625f);
    ok = (int)(1000 * (double)controller_step(&first, &a) + 0.5) == 250;
    ok &= (int)(1000 * (double)controller_step(&second, &a) + 0.5) == 750;
    ok &= (int)(1000 * (double)north_step(&third, &b) + 0.5) == 625;
    broken.mean_current = zero / zero;
    north_step(&third, &broken);
    north_step(&third, &broken);
    ok &= third.rejected == 2;
    north_step(&third, &b);
    return !(ok && third.rejected == 0);
}
"""


@pytest.fixture
def two(firmware, own):
    assert firmware(own, "--out", ".").code == 0
    assert firmware("common-bus-380v", "--unit", "small", "--name", "north", "--out", ".").code == 0
    return "controller.c", "north.c"


def test_several_link_into_one_program_and_need_nothing_else(two, gcc, tool):
    Path("main.c").write_text(MAIN)
    for flags in (["-O0"], ["-O3"], ["-Os", FLOAT]):
        call(gcc, *STRICT, *flags, "-c", *two, "main.c")
        for name in ("controller", "north"):
            symbols = [line.split()[-2:] for line in call(tool("nm"), f"{name}.o").splitlines()]
            outward = [symbol for symbol in symbols if symbol[0] not in "tr"]
            ends = ["", "_float" if FLOAT in flags else "_double"]
            functions = ("init", "set_limits", "step") if name == "north" else ("init", "step")
            assert outward == [["T", f"{name}_{f}{end}"] for f in functions for end in ends]
        call(gcc, "main.o", "controller.o", "north.o", "-o", "program")
        call("./program")


@pytest.mark.parametrize("in_float", ["controller.c", "main.c"])
@pytest.mark.parametrize("use", ["controller_step(&state, &now) > 0", "step(&state, &now) > 0"])
def test_float_in_only_one_file_does_not_link(firmware, own, gcc, in_float, use):
    assert firmware(own, "--out", ".").code == 0
    Path("main.c").write_text(
        '#include "controller.h"\ncontroller_state state; controller_sample now;\n'
        "int main(void) { controller_real (*step)(controller_state *, const controller_sample *)"
        f" = controller_step; return {use}; }}"
    )
    for file in ("controller.c", "main.c"):
        call(gcc, "-O2", *[FLOAT] * (file == in_float), "-c", file)
    linked = subprocess.run([gcc, "main.o", "controller.o"], capture_output=True, timeout=60)
    assert linked.returncode
    assert b"controller_step_" + (b"float" if in_float == "main.c" else b"double") in linked.stderr


def test_thin_margins_are_told_in_the_terminal_the_header_and_the_log(firmware):
    """The second release's default gain, which was tuned for speed alone."""
    folder = RELEASED.parents[1] / "released-runs/redesigns"
    done = firmware(folder, "--unit", "b", "--out", "thin")
    assert (done.code, "warning: its margins are thin: a phase margin of" in done.err) == (0, True)
    assert "WARNING: THE MARGINS ARE THIN: a phase margin of" in prose("thin/controller.h")
    network = passigrid.load(folder / "scenario.json")
    K = json.loads((folder / "agents/b/controller.json").read_text())["K"]
    run = passigrid.simulate(passigrid.design(network, gains={"b": K}), steps=2)
    thin, sound = (
        next(each for each in log(run.folder, unit) if "margins" in each) for unit in "ba"
    )
    assert ("WARNING" in thin["text"], "WARNING" in sound["text"]) == (True, False)
    assert thin["margins"]["phase"] < 25 < 44.5 < sound["margins"]["phase"]
    assert firmware(run.folder, "--unit", "a", "--out", "sound").err == ""
    assert f"phase {sound['margins']['phase']:.1f} degrees" in prose("sound/controller.h")
    assert "WARNING" not in prose("sound/controller.h")
