"""Long work says where it is, on a terminal and off it."""

import os
import pty
import select
import subprocess
import sys
from itertools import groupby

import pytest

import passigrid
from passigrid.cli import terminal
from passigrid.cli.terminal import Bar
from scenarios.starter import starter
from tests.support.processes import PATIENCE, until


@pytest.mark.slow
def test_every_phase_of_a_run_is_named_and_counted(cli, monkeypatch, tmp_path):
    shown = []
    monkeypatch.setattr(Bar, "show", lambda _, *state: shown.append(state))
    (tmp_path / "grid.toml").write_text(starter("mesh", 12))
    run = tmp_path / "run"

    def tasks(*arguments):
        shown.clear()
        cli(*arguments)
        return [task for task, _ in groupby(state[0] for state in shown)]

    audit = ["checking the couplings", "auditing"]
    report = ["checking the exact plant", "measuring the responses"]
    report += ["measuring margins", "proving margins", *audit, "drawing the report"]
    whole = tasks("run", tmp_path / "grid.toml", "--in-process", "--steps", 150, "--out", run)
    assert whole == ["designing", "starting agents", "stepping", *report]
    for task in ("starting agents", "auditing"):
        assert [state[1:] for state in shown if state[0] == task] == [(k, 12) for k in range(12)]
    assert tasks("report", run) == report
    assert tasks("audit", run) == audit
    assert tasks("export", run, "--to", tmp_path / "run.csv") == ["exporting"]


def test_the_library_shows_nothing(capfd):
    passigrid.simulate(passigrid.load("six-dgu"), steps=20).report()
    assert capfd.readouterr() == ("", "")


def test_off_a_terminal_a_silent_task_is_named_once(monkeypatch):
    lines = []
    monkeypatch.setattr(terminal, "_LINE_EVERY", 0.001)
    monkeypatch.setattr(terminal, "say", lambda text, err: lines.append((text, err)))
    with Bar("thinking") as bar:
        until(lambda: lines)
        bar.show("counting", 1200, 5000)
        until(lambda: lines[1:])
    assert lines == [("thinking", True), ("counting: 1,200 of 5,000", True)]


ON_A_TERMINAL = """
from passigrid.cli.terminal import Bar, say
with Bar("thinking") as bar:
    input()
    bar.show("counting", 3, 7)
    say("[bold]an event")
    input()
"""


@pytest.mark.parametrize("piped", [False, True])
def test_on_a_terminal_the_bar_follows_the_task(piped):
    near, far = pty.openpty()
    screen = bytearray()

    def shows(text):
        while text not in screen:
            assert select.select([near], [], [], PATIENCE)[0], screen
            screen.extend(os.read(near, 4096))

    options = {"stdin": subprocess.PIPE, "stderr": far, "bufsize": 0}
    options["stdout"] = subprocess.PIPE if piped else far
    environment = {"PATH": os.environ["PATH"], "TERM": "xterm", "NO_COLOR": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", ON_A_TERMINAL], env=environment, **options
    ) as child:
        os.close(far)
        shows(b"thinking")
        child.stdin.write(b"\n")
        for text in (b"counting", b"3/7"):
            shows(text)
        child.stdin.write(b"\n")
        shows(b"\x1b[?25h")  # the cursor is back
        assert child.wait(PATIENCE) == 0
        assert b"[bold]an event" in (child.stdout.read() if piped else screen)
    os.close(near)
