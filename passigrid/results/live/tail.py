"""The new lines of a file that only grows."""

from pathlib import Path


class Tail:
    def __init__(self, path: Path) -> None:
        self._path, self._taken = path, 0

    def take(self, about: int = -1) -> list[bytes]:
        """Whole lines, of about so many bytes in all. One that is still being written waits."""
        if not self._path.is_file():
            return []
        with self._path.open("rb") as file:
            file.seek(self._taken)
            lines = file.readlines(about)
        # Not only the last can be a part: the file may grow while it is read.
        whole = next((k for k, line in enumerate(lines) if not line.endswith(b"\n")), len(lines))
        self._taken += sum(map(len, lines[:whole]))
        return lines[:whole]
