"""Replacing a file that a reader has open, as Windows refuses to."""

from pathlib import Path

import pytest

from protocol import durable


def refuse(monkeypatch, times, winerror):
    replace, error = Path.replace, PermissionError("in use")
    error.winerror = winerror
    left = [times]

    def reluctantly(draft, path):
        left[0] -= 1
        if left[0] >= 0:
            raise error
        return replace(draft, path)

    monkeypatch.setattr(Path, "replace", reluctantly)


def write(path):
    with durable.replacing(path) as file:
        file.write(b"new")


def test_a_reader_is_waited_for(tmp_path, monkeypatch):
    refuse(monkeypatch, 3, winerror=5)
    write(tmp_path / "summary.json")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]


@pytest.mark.parametrize(("times", "winerror"), [(10**9, 32), (1, None)])
def test_a_lasting_refusal_keeps_the_old_file(tmp_path, monkeypatch, times, winerror):
    (tmp_path / "summary.json").write_bytes(b"old")
    monkeypatch.setattr(durable, "_GLANCE_SECONDS", 0.05)
    refuse(monkeypatch, times, winerror)
    with pytest.raises(PermissionError):
        write(tmp_path / "summary.json")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
