"""A finished run, written again into another folder as its plant server wrote it."""

import json
import shutil
from contextlib import closing, contextmanager

from passigrid.results.live.documents import Documents
from passigrid.results.live.server import Watched
from protocol.durable import Appender
from tests.support.processes import steps_done


class Growing:
    def __init__(self, source, folder):
        self.folder, self.watched = folder, Watched(folder)
        self._source, self._rows = source, (source / "trajectory.bin").read_bytes()
        self._lines = (source / "events.jsonl").read_bytes().splitlines(keepends=True)
        self._width = len(self._rows) // steps_done(source)

    @contextmanager
    def recording(self):
        self.folder.mkdir(exist_ok=True)
        shutil.copy(self._source / "scenario.json", self.folder)
        with closing(Appender(self.folder / "events.jsonl", "xb")) as journal:
            journal.lock(wait=False)
            (self.folder / "trajectory.bin").touch()
            shutil.copy(self._source / "trajectory.json", self.folder)
            yield self

    def to(self, steps):
        """The state after so many steps, with a part of the next row and of the next entry."""
        whole = [line for line in self._lines if json.loads(line)["step"] < steps]
        journal = b"".join(self._lines)[: sum(map(len, whole)) + 9]
        rows = self._rows[: steps * self._width + 9]
        for name, content in (("events.jsonl", journal), ("trajectory.bin", rows)):
            with (self.folder / name).open("ab") as file:
                file.write(content[file.tell() :])
        return state(self.watched)


def state(watched):
    return watched.answer(Documents.state)


def words(found):
    return [each for _, each in found["nodes"]]


def curves(watched, recent=False, node=None):
    """Once all is read, and by panel, node and column."""
    while True:
        found = watched.answer(lambda documents: documents.curves(recent, node))
        if found["read"] == found["stop"]:
            keyed = {(c["panel"], c["node"], c["column"]): c for c in found["curves"]}
            return found | {"curves": keyed}
