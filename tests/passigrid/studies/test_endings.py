"""What a study leaves behind when it is interrupted, or cannot write, or has awkward names."""

import csv
import io
import os
import re
import resource
import signal

import pytest

import passigrid
from passigrid.support.csv_text import csv_table
from tests.support.cases import pair, save
from tests.support.processes import PATIENCE, alive, background, command, until


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "signals"),
    [(os.killpg, [signal.SIGINT, signal.SIGINT]), (os.kill, [signal.SIGTERM])],
    ids=["Ctrl-C twice", "SIGTERM"],
)
def test_a_signal_ends_cases_that_would_take_hours_and_leaves_nothing(tmp_path, send, signals):
    arguments = "study", "contingencies", "ferguson48", "--steps", 100_000_000, "--no-fast"
    with background(*arguments, env=os.environ | {"TMPDIR": str(tmp_path)}) as study:
        until(lambda: list(tmp_path.rglob("trajectory.bin")), "a running case")
        family = study.family()
        for number in signals:
            send(study.pid, number)
        _, errors = study.communicate(timeout=PATIENCE)
        assert not any(map(alive, family))
    assert study.returncode > 0
    assert "Traceback" not in errors
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_picture_that_does_not_fit_is_named_and_no_file_is_left(tmp_path):
    def leave_room_for_the_table_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    arguments = "study", "discretisation", "--steps", 20, "--out", tmp_path
    result = command(*arguments, preexec_fn=leave_room_for_the_table_only)
    assert result.returncode == 2
    assert f"cannot write {tmp_path / 'discretisation.png'}: File too large" in result.stderr
    assert "impulse" in result.stdout
    assert list(tmp_path.iterdir()) == []


def test_a_file_in_place_of_the_folder_is_refused_before_the_study(cli, tmp_path):
    (tmp_path / "taken").write_text("mine")
    result = cli("study", "contingencies", "ferguson48", "--out", "taken")
    assert (result.code, result.out) == (2, "")
    assert "taken is a file, not a folder" in result.err


def test_no_cell_of_a_table_is_a_formula():
    text = csv_table([{"=a": "-b", "dark": ["c;=cmd|x", "d"], "e;@f": -1.5, "plain": "g-h"}])
    assert list(csv.reader(io.StringIO(text))) == [
        ["'=a", "dark", "e;'@f", "plain"],
        ["'-b", "c;'=cmd|x, d", "-1.5", "g-h"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("study", [["contingencies", "--steps", 20], ["energy"], ["compare"]])
def test_names_stay_text_in_a_studys_files(cli, tmp_path, study):
    name = r"a;@b $\frac{$"
    keys = pair().to_dict()
    keys["dgu"][0] |= {"label": name, "load_current": 1}
    path = save(passigrid.build(**keys | {"steps": 50}), tmp_path)
    assert cli("study", study[0], path, *study[1:], "--out", "found").code == 0
    text = (tmp_path / f"found/{study[0]}.csv").read_text()
    cells = re.split(r"[,;\n]", text)
    assert "'@b" in text
    assert not [cell for cell in cells if cell.lstrip('"').startswith(("=", "@"))]
