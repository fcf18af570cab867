"""What every `study` command does: run the study, print it, save it, and end when asked to."""

import math
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from passigrid.cli import options
from passigrid.cli.terminal import Bar, print_json, say, table
from passigrid.errors import UsageError
from passigrid.results.sentences.quantities import quantity
from passigrid.running.scratch import gathered_scratch
from passigrid.support.csv_text import csv_table
from protocol.durable import replacing

if TYPE_CHECKING:
    from scenarios.schema import Scenario

Save = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Also save a CSV table and a figure here."),
]
StudyResult = dict[str, Any]
Row = dict[str, Any]
Rows = list[Row]
_CLEAN_UP_SECONDS = 3.0
_OUTCOMES = {True: "met", False: "NOT MET", None: "NOT CHECKED"}


def _cell(key: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None:
        return "-"
    if key == "settling_time":
        return quantity(value, "s")
    return f"{value:.4f}" if key == "spectral_radius" else f"{value:.4g}"


def _show_rows(rows: Rows) -> None:
    cells = [[_cell(key, value) for key, value in row.items()] for row in rows]
    table([key.replace("_", " ") for key in rows[0]], cells, most=len(cells))


@contextmanager
def stoppable() -> Iterator[None]:
    """Let Ctrl-C or SIGTERM end the work within, and leave none of its temporary folders.

    A second signal does not cut that clean-up short.
    """
    interrupted_at = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal interrupted_at
        if time.monotonic() > interrupted_at + _CLEAN_UP_SECONDS:
            interrupted_at = time.monotonic()
            raise KeyboardInterrupt

    numbers = signal.SIGINT, signal.SIGTERM
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        with gathered_scratch():
            yield
    finally:
        if interrupted_at < 0:  # or else the process is ending
            for number, handler in before.items():
                signal.signal(number, handler)


def _write_all(contents: Mapping[Path, bytes]) -> None:
    """Write these new files whole, or none of them."""
    written = []
    try:
        for path, content in contents.items():
            with options.writing(path), replacing(path) as file:
                file.write(content)
            written.append(path)
    except BaseException:
        for path in written:
            path.unlink()
        raise


@dataclass(frozen=True)
class StudyCommand:
    """How the command line runs and shows one function of passigrid.studies."""

    name: str
    rows: Callable[[StudyResult], Rows]  # returns the result as a flat table
    show: Callable[[StudyResult], None] | None = None  # by default, that table is printed
    uses_pool: bool = True  # whether local worker processes pay for their start
    reports_progress: bool = True

    def run(
        self,
        scenario: "Scenario",
        as_json: bool,
        out: Path | None,
        scheduler: str | None,
        **arguments: Any,
    ) -> StudyResult:
        """Run the study with these arguments, print it, save it in `out`, and return its result."""
        if out:
            self._prepare(out)
        with stoppable():
            result = self._result(scenario, scheduler, arguments)
            rows = self.rows(result)
            if as_json:
                print_json(result)
            elif rows and self.show:
                self.show(result)
            elif rows:
                _show_rows(rows)
                show_requirements(
                    result.get("requirements", []), lambda row: row["when"] and f"at {row['when']}"
                )
            if out and rows:
                self._save(result, rows, out)
        return result

    def _result(
        self, scenario: "Scenario", scheduler: str | None, arguments: dict[str, Any]
    ) -> StudyResult:
        from passigrid import studies
        from passigrid.networks import Network
        from passigrid.support.parallel import workers

        with workers(scheduler, self.uses_pool) as executor, Bar() as bar:
            if self.reports_progress:
                arguments["progress"] = partial(bar.show, self.name)
            study = getattr(studies, self.name)
            result: StudyResult = study(Network(scenario), executor=executor, **arguments)
        return result

    def _files(self, out: Path) -> tuple[Path, Path]:
        return out / f"{self.name}.csv", out / f"{self.name}.png"

    def _prepare(self, out: Path) -> None:
        """Refuse a folder that cannot take the files now, and not after the study."""
        with options.writing(out):
            if out.exists() and not out.is_dir():
                raise UsageError(f"{out} is a file, not a folder")
            out.mkdir(parents=True, exist_ok=True)
            for file in self._files(out):
                if file.exists():
                    raise UsageError(f"{file} exists: name another folder, or move it away")

    def _save(self, result: StudyResult, rows: Rows, out: Path) -> None:
        from passigrid.studies.figures import picture

        table_file, figure_file = self._files(out)
        text = csv_table(rows).encode(errors="replace")
        _write_all({table_file: text, figure_file: picture(self.name, result)})
        say(f"Saved {table_file} and {figure_file}.", err=True)


def require_design(result: StudyResult, allow_uncertified: bool) -> None:
    """Exit with status 1 if the study had no design to work on."""
    status = result["status"]
    if status == "certified" or (status == "uncertified" and allow_uncertified):
        return
    advice = "`passigrid design` says why"
    if status == "uncertified":
        advice += ", and --allow-uncertified accepts it"
    say(f"error: the design is {status}: {advice}", err=True)
    raise typer.Exit(1)


def show_requirements(rows: Rows, place_of: Callable[[Row], str | None]) -> None:
    """Say of each requirement whether it is met, with its worst value and where that occurs."""
    for row in rows:
        place = place_of(row) if row["at"] else None
        where = f", {place}" if place else ""
        say(f"Requirement {_OUTCOMES[row['met']]}{where}: {row['text']}.")
