"""Guards numba's cache of compiled code against damage.

numba loads whatever it finds there, and damaged machine code ends the whole process. So each file
gets a checksum beside it, and one that does not match is removed before numba looks.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


def _files(dispatcher: Any) -> list[Path]:
    """Return the index and the data files that the cache holds for this function."""
    folder = Path(dispatcher.stats.cache_path)
    return list(folder.glob(f"*.{dispatcher.py_func.__qualname__}-*.nb[ic]"))


def _checksum(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


def _checksum_file(file: Path) -> Path:
    return file.with_name(f"{file.name}.sha256")


def _is_whole(file: Path) -> bool:
    try:
        return _checksum_file(file).read_bytes() == _checksum(file)
    except OSError:
        return False


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return `numba.njit(function)`, with a cache if there is a sound one or room for one."""
    try:
        dispatcher = numba.njit(function, cache=True, **options)
        for file in _files(dispatcher):
            if not _is_whole(file):
                file.unlink(missing_ok=True)
    except (RuntimeError, OSError):  # no folder can be written, or a damaged file must stay
        return numba.njit(function, **options)
    return dispatcher


def compile_and_keep(dispatcher: Any, *arguments: Any) -> None:
    """Call a function of `cached` for the first time, and give what it saved its checksums."""
    try:
        dispatcher(*arguments)
    except OSError:  # such as a full disk: the code is compiled, but could not be saved
        if not dispatcher.overloads:
            raise
    if dispatcher.stats.cache_path and dispatcher.stats.cache_misses:
        with suppress(OSError):
            for file in _files(dispatcher):
                _checksum_file(file).write_bytes(_checksum(file))
