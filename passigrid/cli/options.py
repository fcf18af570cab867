"""The arguments that several commands share, and what reads or checks them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from passigrid.cli.terminal import Bar
from passigrid.errors import UsageError

if TYPE_CHECKING:
    from scenarios.reading.feedback import Reading
    from scenarios.schema import Scenario


MANY_UNITS = 100  # from here on, a pool of processes pays for its start
_MOST_WARNINGS = 20


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be positive and finite")
    return value


def positive(help: str, metavar: str = "SECONDS", envvar: str | None = None) -> Any:
    """Return an option for a positive, finite number."""
    return typer.Option(help=help, callback=_positive, metavar=metavar, envvar=envvar)


ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled name.")
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
Out = Annotated[
    Path | None, typer.Option(help="An empty or new folder. By default, a new one under runs/.")
]
Steps = Annotated[int | None, typer.Option(min=1, help="In place of the scenario's steps.")]
NewFolder = Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")]
OnLoss = Annotated[
    Literal["isolate", "hold", "trip"] | None, typer.Option(help="In place of the scenario's.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Certificate = Annotated[
    Literal["paper", "degree", "exact"] | None, typer.Option(help="For every unit.")
]
Cost = Annotated[
    Literal["feasible", "dissipation", "lqr-storage", "lqr-gain"] | None,
    typer.Option(help="For every unit."),
]
Eps0 = Annotated[float | None, positive("Least decay of the storage, for every unit.", metavar="X")]
Gains = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Certify these gains as they are: JSON or TOML, by id."),
]
AllowUncertified = Annotated[
    bool, typer.Option("--allow-uncertified", help="Run controllers that have no certificate.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Solve on this Dask scheduler's workers.")
]
Pace = Annotated[float | None, positive("At most this many steps a second.", metavar="STEPS")]
Deadline = Annotated[float, positive("An agent that takes longer over a step is lost.")]
JoinDeadline = Annotated[float, positive("How long to wait for an agent's hello.")]
DesignDeadline = Annotated[float, positive("How long to wait for an agent's verdict.")]
RequireAll = Annotated[
    bool, typer.Option("--require-all", help="Abort if any agent is missing at the start.")
]


def load(name: str, readings: "list[Reading] | None" = None, /, **changes: Any) -> "Scenario":
    """Read a scenario, print the doubts about it, and apply the command line's changes."""
    from scenarios import loader
    from scenarios.plausibility import doubts

    warnings: list[str] = []
    with Bar("reading the scenario"):
        scenario = loader.load(name, warnings, readings, changes.get("steps"))
        scenario = loader.vary(scenario, **changes)
    warnings += [f"{name}: {doubt}" for doubt in doubts(scenario)]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"and {len(warnings) - _MOST_WARNINGS} more"]
    for warning in warnings:
        typer.echo(f"warning: {warning}", err=True)
    return scenario


def require_briefable(scenario: "Scenario") -> None:
    """Raise ScenarioError now, before anything starts, if some briefing cannot be written."""
    from coordinator.briefing import central_lqr, design_model

    for unit in scenario.subsystem:
        design_model(scenario, unit)
    if any(scenario.option(unit, "cost") == "lqr-storage" for unit in scenario.units):
        central_lqr(scenario)


def read_gains(scenario: "Scenario", path: Path | None) -> dict[str, Any]:
    """Return the design overrides in a file of gains, by unit's id; or none if there is no file."""
    from passigrid.analysis import own_gains

    return own_gains.read(scenario, path) if path else {}


def read_controller(name: str) -> Any:
    """Return the design override that runs the Python controller `module:Class`."""
    from agents.control.python import PythonController
    from agents.design.overrides import OwnController

    try:
        return OwnController(PythonController.imported(name))
    except ValueError as error:
        raise UsageError(f"--controller {name} {error}") from None


def read_controllers(
    scenario: "Scenario", options: list[str]
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the names and the design overrides that options `ID=module:Class` give, by id."""
    names: dict[str, str] = {}
    for option in options:
        typed, _, name = option.partition("=")
        unit = scenario.find(typed) or ""
        if not name or unit not in scenario.ids or unit in names:
            raise UsageError(
                f"--controller {option}: write ID=module:Class, once for each of some units"
            )
        names[unit] = name
    return names, {unit: read_controller(name) for unit, name in names.items()}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write to a path that the user has named into a UsageError."""
    try:
        yield
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
