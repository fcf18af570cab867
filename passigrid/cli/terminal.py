"""Tables, progress and messages. Nothing is read as markup, so a user's text stays text."""

import errno
import json
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from passigrid.support.text import printable
from scenarios.events import SETTINGS

if TYPE_CHECKING:
    from rich.progress import Progress

    from coordinator.fleet import Halt
    from scenarios.schema import Scenario

MOST_ROWS = 30
_DRAW_EVERY = 0.1  # seconds
_LINE_EVERY = 2.0  # seconds between progress lines where there is no terminal


def _write(text: str, stream: TextIO) -> bool:
    """Write the text, and return False if the reader has gone, as `head` does.

    That must not end the work or change its exit status, so further output is discarded.
    """
    try:
        print(text, end="", file=stream, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' word for it
            raise
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return False
    return True


def say(text: str = "", err: bool = False) -> bool:
    """Print a line with no control characters. Return False if the reader has just gone."""
    safe = "\n".join(map(printable, text.split("\n")))
    # One write, so that a progress line cannot come between a text and its end.
    return _write(safe + "\n", sys.stderr if err else sys.stdout)


def remark(text: str, err: bool = False) -> None:
    """Say something from within a run, which goes on whatever has become of the output."""
    with suppress(OSError):
        say(text, err)


def print_json(document: Any) -> None:
    """Print one JSON document."""
    _write(json.dumps(document, indent=2, allow_nan=False) + "\n", sys.stdout)


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], most: int = MOST_ROWS, left: int = 1
) -> None:
    """Print a table of at most `most` rows, and say how many more there are.

    The first `left` columns are aligned on the left, and the others on the right.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table

    rows = list(rows)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, title in enumerate(header):
        grid.add_column(title, justify="left" if index < left else "right", overflow="fold")
    for row in rows[:most]:
        grid.add_row(*row)
    width = None if sys.stdout.isatty() else 200
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    with console.capture() as drawn:  # or rich would exit on a closed pipe
        console.print(grid)
    _write("".join(f"{line.rstrip()}\n" for line in drawn.get().splitlines()), sys.stdout)
    if len(rows) > most:
        say(f"... and {len(rows) - most:,} more")


def _terminal_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=sys.stdout.isatty(),  # or a file would lose its lines to the bar
    )


class Bar:
    """A progress bar on a terminal; elsewhere, a line now and then if there is news."""

    def __init__(self, task: str = "starting") -> None:
        self._bar = _terminal_bar() if sys.stderr.isatty() else None
        self._state: tuple[str, int, int | None] = task, 0, None
        self._over = threading.Event()
        # A thread, so that a task which makes no call for a long time is still named.
        work = self._print_lines if self._bar is None else partial(self._draw, self._bar)
        self._thread = threading.Thread(target=work, daemon=True)

    def __enter__(self) -> "Bar":
        if self._bar is not None:
            self._bar.start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join(_LINE_EVERY)
        if self._bar is not None:
            self._bar.stop()

    def show(self, task: str, done: int = 0, total: int | None = None) -> None:
        """Note how far a task has got. This is cheap: the bar's thread does the drawing."""
        self._state = task, done, total

    def _draw(self, bar: "Progress") -> None:
        current = None
        while not self._over.wait(_DRAW_EVERY):
            task, done, total = self._state
            if task != current:  # a new row, or its time left would be judged by the last task's
                for old in bar.task_ids:
                    bar.remove_task(old)
                current = task
                row = bar.add_task(task, total=total)
            bar.update(row, completed=done, refresh=True)

    def _print_lines(self) -> None:
        printed = None
        with suppress(OSError):  # nobody reads it any longer
            while not self._over.wait(_LINE_EVERY):
                if printed != self._state:
                    task, done, total = printed = self._state
                    say(task + (f": {done:,} of {total:,}" if total else ""), err=True)


class Narrator:
    """Prints a run's events as they happen, and only the first of a great many settings."""

    def __init__(self, scenario: "Scenario") -> None:
        self._scenario = scenario
        self._settings = 0

    def __call__(self, entry: dict[str, Any]) -> None:
        if entry["kind"] == "failure":  # the reason for the abort says the same
            return
        if entry["kind"] in SETTINGS:
            self._settings += 1
            if self._settings == MOST_ROWS:
                remark("further changes of loads, sources and references are in events.jsonl")
            if self._settings >= MOST_ROWS:
                return
        from scenarios.moments import moment

        remark(f"{moment(self._scenario, entry['step'])}: {entry['text']}")


@contextmanager
def halting(halt: "Halt") -> Iterator[None]:
    """Let Ctrl-C and SIGTERM ask the run to end in order. A second signal does not wait."""

    def ask(*_: object) -> None:
        if halt.reason:
            raise KeyboardInterrupt
        halt.reason = "interrupted"

    before = {number: signal.signal(number, ask) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
