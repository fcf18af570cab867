"""Writes the plant server's part of a run folder. Each record is on disk as soon as it is made."""

import fcntl
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scenarios.models import Array

FORMAT = 1
SCENARIO, SUMMARY, JOURNAL = "scenario.json", "summary.json", "events.jsonl"
HEADER, ROWS = "trajectory.json", "trajectory.bin"

Entry = dict[str, Any]


def write_json(path: Path, content: Any) -> None:
    """Replace the file in one move, so that a reader never meets half of it."""
    draft = path.with_suffix(".draft")
    try:
        draft.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def is_running(folder: Path) -> bool:
    """Whether a plant server is recording there. It holds a lock on the journal until it ends."""
    return is_locked(folder / JOURNAL)


def is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def _write_all(descriptor: int, data: memoryview) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


class Recorder:
    """The trajectory is rows of little-endian doubles, one a step; its header names the columns."""

    def __init__(self, folder: Path, observe: Callable[[Entry], None]) -> None:
        self.folder, self._observe = folder, observe
        self.entries: list[Entry] = []
        self.step = 0  # the number of rows written, and so the step under way
        self._journal = self._create(JOURNAL)
        fcntl.flock(self._journal, fcntl.LOCK_EX)
        self._rows = self._create(ROWS)

    def _create(self, name: str) -> int:
        return os.open(self.folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)

    def begin(self, widths: Mapping[str, int], **header: Any) -> None:
        write_json(self.folder / HEADER, {"format": FORMAT, **header, "signals": dict(widths)})
        self._row = np.zeros(sum(widths.values()), dtype="<f8")
        self._bytes = self._row.data.cast("B")

    def note(self, kind: str, text: str, **data: Any) -> None:
        entry = {"step": self.step, "kind": kind, "text": text, **data}
        self.entries.append(entry)
        self._observe(entry)
        _write_all(self._journal, memoryview(json.dumps(entry).encode() + b"\n"))

    def write(self, *parts: Array) -> None:
        np.concatenate(parts, out=self._row)
        _write_all(self._rows, self._bytes)
        self.step += 1

    def close(self) -> None:
        os.close(self._rows)
        os.close(self._journal)
