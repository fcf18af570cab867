"""The public Python API, and every Python example of the docs."""

import gc
import re
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest

import passigrid
from tests.support.cases import bundled

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```" in page.read_text()
]
PROGRESS = re.compile(r"[a-z ]+(: [\d,]+ of [\d,]+)?")  # which a slow machine prints


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_the_documented_examples_print_what_they_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(
        r"^print\(.*\)  # (.*)$", code, re.MULTILINE
    )


def test_the_documented_scenarios_are_certified(cli):
    whole = [
        block for page in PAGES for block in blocks(page, "toml") if block.startswith("format")
    ]
    whole = [block for block in whole if "[tables]" not in block]  # test_manual.py has their files
    assert len(whole) >= 2
    for block in whole:
        Path("example.toml").write_text(block)
        result = cli("design", "example.toml")
        messages = [line for line in result.err.splitlines() if not PROGRESS.fullmatch(line)]
        assert (result.code, messages) == (0, [])


def test_the_public_names_are_these():
    assert {name for name in dir(passigrid) if getattr(passigrid, name)} == {
        *("Design", "Network", "Run", "RunError", "ScenarioError", "UnitDesign", "__version__"),
        *("build", "design", "load", "open_run", "simulate", "studies"),
    }


def test_python_control_goes_in_and_comes_out():
    system = control.ss([[0, 1], [2, -1]], [[0, 0], [1, 1]], [[1, 1]], 0)
    units = [{"id": "a", "system": system, "x0": np.array([1, 0])}, {"id": "b", "system": system}]
    link = [{"from": "a", "to": "b", "weight": 0.5}]
    design = passigrid.design(passigrid.build(sample_time=0.05, subsystem=units, link=link))
    run, loop = passigrid.simulate(design, steps=50), design.closed_loop()
    response = control.initial_response(loop, run.time, [1, 0, 0, 0])
    np.testing.assert_allclose(response.outputs.T, run.states(), atol=1e-12)
    sampled = [unit | {"system": system.sample(0.05)} for unit in units]
    again = passigrid.design(passigrid.build(subsystem=sampled, link=link))
    np.testing.assert_allclose(again.units["b"].K, design.units["b"].K, rtol=1e-6)
    with pytest.raises(passigrid.ScenarioError, match="is continuous, but the network is discrete"):
        passigrid.build(subsystem=[sampled[0], units[1]])
    with pytest.raises(passigrid.ScenarioError, match="D must be zero"):
        passigrid.build(sample_time=1, subsystem=[{"id": 1, "system": control.ss(-1, 1, 1, 1)}])


def test_a_temporary_run_folder_lasts_as_long_as_its_result():
    run = passigrid.simulate(bundled(), steps=5)
    folder, states = run.folder, run.states(1)
    with pytest.raises(KeyError, match="no unit 9"):
        run.states(9)
    del run
    gc.collect()
    assert (folder.exists(), states.shape) == (False, (5, 3))
    with pytest.raises(passigrid.RunError, match="not a run folder"):
        passigrid.open_run(folder)


def test_a_users_module_that_hides_ours_is_named(tmp_path):
    (tmp_path / "scenarios.py").write_text("")

    def python(*arguments):
        return subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=100
        )

    assert (
        "scenarios.py hides passigrid's own package"
        in python("-c", "from passigrid import load").stderr
    )
    assert "six-dgu" in python("-m", "passigrid", "scenarios").stdout


def test_help_imports_nothing_heavy():
    code = "import sys, passigrid.cli.app; print({'numpy', 'pydantic', 'zmq'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], text=True, timeout=100) == "set()\n"
    )
