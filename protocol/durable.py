"""Files that a crash does not spoil: those that only grow, and those replaced in one move."""

import fcntl
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal


def is_locked(path: Path) -> bool:
    """Whether an Appender holds this file."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


class Appender:
    """Keeps no buffer, so what is written outlasts this process. Mode "xb" needs a new file."""

    def __init__(self, path: Path, mode: Literal["ab", "xb"]) -> None:
        self._file = path.open(mode, buffering=0)

    def lock(self, wait: bool) -> None:
        """Hold the file until it is closed. Raises BlockingIOError if another does."""
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            self.close()
            raise

    def write(self, data: bytes | memoryview) -> None:
        while data:
            data = data[self._file.write(data) :]

    def close(self) -> None:
        self._file.close()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A draft that takes the place of `path` once it is whole, so no reader meets half of it."""
    draft = path.with_name(f".{secrets.token_hex(4)}.draft")
    try:
        with draft.open("xb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
