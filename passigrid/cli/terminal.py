"""Tables, progress and messages. Nothing is read as markup, so a user's text stays text."""

import json
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coordinator.fleet import Halt

MOST_ROWS = 30
_LINE_EVERY = 2.0  # seconds between progress lines where there is no terminal


def say(text: str = "", err: bool = False) -> None:
    safe = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    print(safe, file=sys.stderr if err else sys.stdout, flush=True)


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], most: int = MOST_ROWS) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    rows = list(rows)
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, title in enumerate(header):
        grid.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows[:most]:
        grid.add_row(*row)
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(grid)
    if len(rows) > most:
        say(f"... and {len(rows) - most:,} more")


class Bar:
    """A progress bar on a terminal; elsewhere, a line now and then."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        self._live = sys.stderr.isatty()
        self._bar = Progress(
            *columns, console=Console(stderr=True), transient=True, disable=not self._live
        )
        self._task = self._bar.add_task("starting", total=None)
        self._shown = time.monotonic()

    def __enter__(self) -> "Bar":
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    def show(self, task: str, done: int = 0, total: int | None = None) -> None:
        self._bar.update(self._task, description=task, completed=done, total=total)
        if not self._live and time.monotonic() - self._shown > _LINE_EVERY:
            self._shown = time.monotonic()
            say(task + (f": {done:,} of {total:,}" if total else ""), err=True)


class Narrator:
    """Prints a run's events as they happen, and only the first of a great many settings."""

    def __init__(self) -> None:
        self._settings = 0

    def __call__(self, entry: dict[str, Any]) -> None:
        if entry["kind"] in ("load", "load-power", "load-resistance", "reference"):
            self._settings += 1
            if self._settings == MOST_ROWS:
                say("further load and reference events are in events.jsonl")
            if self._settings >= MOST_ROWS:
                return
        say(f"step {entry['step']}: {entry['text']}")


@contextmanager
def halting(halt: "Halt") -> Iterator[None]:
    """Ctrl-C and SIGTERM ask the run to end in order. A second one does not wait."""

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
