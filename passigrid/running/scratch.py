"""The temporary folder of a run for which the user has named none."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_PARENT = "PASSIGRID_SCRATCH"  # in the environment, so that worker processes inherit it


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child only borrows it
        shutil.rmtree(folder, ignore_errors=True)


class Scratch:
    """A temporary folder that lasts as long as this object. A pickle carries the files along."""

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        parent = os.environ.get(_PARENT)
        self.folder = Path(tempfile.mkdtemp(prefix="passigrid-", dir=parent)).absolute()
        self.remove = weakref.finalize(self, _remove, self.folder, os.getpid())
        for name, content in (files or {}).items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(content)

    def keep(self) -> None:
        """Leave the folder in place, also when the program ends."""
        self.remove.detach()

    def __reduce__(self) -> tuple[Any, ...]:
        paths = [path for path in self.folder.rglob("*") if path.is_file()]
        files = {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in paths}
        return Scratch, (files,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scratch":
        return self  # a run's files never change, so its copies share them


@contextmanager
def gathered_scratch() -> Iterator[None]:
    """Put the temporary folders of this process and its children into one, and remove it after.

    So nothing is left by a worker that is killed, or by a removal that is interrupted.
    """
    parent = Scratch()
    os.environ[_PARENT] = str(parent.folder)
    try:
        yield
    finally:
        del os.environ[_PARENT]
        parent.remove()
