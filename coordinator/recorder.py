"""Writes the plant server's part of a run folder. Each record is on disk as soon as it is made."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coordinator.pulse import is_beating
from protocol.durable import Appender, is_locked, replacing
from scenarios.models import Array

FORMAT = 1
SCENARIO, SUMMARY, JOURNAL = "scenario.json", "summary.json", "events.jsonl"
HEADER, ROWS = "trajectory.json", "trajectory.bin"

Entry = dict[str, Any]


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")


def is_running(folder: Path) -> bool:
    """Whether a plant server is recording there: by its lock on the journal, or its pulse."""
    return is_locked(folder / JOURNAL) or is_beating(folder)


class Recorder:
    """The trajectory is rows of little-endian doubles, one a step; its header names the columns."""

    def __init__(self, folder: Path, observe: Callable[[Entry], None]) -> None:
        self.folder, self._observe = folder, observe
        self.entries: list[Entry] = []
        self.step = 0  # the number of rows written, and so the step under way
        self._journal = Appender(folder / JOURNAL, "xb")
        self._journal.lock(wait=True)
        self._rows = Appender(folder / ROWS, "xb")

    def begin(self, widths: Mapping[str, int], **header: Any) -> None:
        write_json(self.folder / HEADER, {"format": FORMAT, **header, "signals": dict(widths)})
        self._row = np.zeros(sum(widths.values()), dtype="<f8")
        self._bytes = self._row.data.cast("B")

    def note(self, kind: str, text: str, **data: Any) -> None:
        entry = {"step": self.step, "kind": kind, "text": text, **data}
        self.entries.append(entry)
        self._observe(entry)
        self._journal.write(json.dumps(entry).encode() + b"\n")

    def write(self, *parts: Array) -> None:
        np.concatenate(parts, out=self._row)
        self._rows.write(self._bytes)
        self.step += 1

    def close(self) -> None:
        self._rows.close()
        self._journal.close()
