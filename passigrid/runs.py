"""The results of a run, as numpy arrays."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridmodels.arrays import Array
from passigrid.networks import Network
from passigrid.results.completion import complete, is_complete
from passigrid.results.export import columns_of, export
from passigrid.results.notebook import notebook_html
from passigrid.results.performance.judgement import is_judged, judge
from passigrid.results.record import Record
from passigrid.running.scratch import Scratch
from scenarios.moments import elapsed
from scenarios.schema import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run:
    """A finished run. Get one from `simulate` or `open_run`.

    Row k of each array is the state at sample k, or the input that is applied until the next one.

    Examples
    --------
    >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
    >>> run.status, run.time.shape
    ('completed', (100,))
    """

    def __init__(self, folder: Path | Scratch, scenario: Scenario | None = None) -> None:
        self._home = folder if isinstance(folder, Scratch) else Path(folder).absolute()
        path = self._home.folder if isinstance(self._home, Scratch) else self._home
        self._record = Record(path, scenario)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._home, self._record.scenario)

    def __repr__(self) -> str:
        scenario, steps = self._record.scenario, self._record.steps
        duration = elapsed(steps * scenario.sample_time)
        length = f"{duration} in {steps:,} samples"
        return f"<Run {scenario.name!r}: {self.verdict}, {self.status} after {length}>"

    def _repr_html_(self) -> str:
        return notebook_html(self.summary, self._record.scenario)

    @property
    def folder(self) -> Path:
        """The folder that holds the run's files."""
        return self._record.folder

    @property
    def network(self) -> Network:
        """The network that was run."""
        return Network(self._record.scenario)

    @property
    def _saved_summary(self) -> dict[str, Any] | None:
        """That of summary.json, unless the agents' gains may allow a better verdict."""
        summary = self._record.summary
        return summary if is_judged(self._record) and summary["verdict"] != "unchecked" else None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json, with every figure that a report would add to it."""
        saved = self._saved_summary
        if saved and is_complete(saved):
            return saved
        summary, _ = complete(self._record)
        return summary

    @cached_property
    def verdict(self) -> str:
        """One word, such as "stable" or "collapsed". docs/verdicts.md lists them all."""
        known = vars(self).get("summary") or self._saved_summary
        return str((known or judge(self._record))["verdict"])

    @property
    def status(self) -> Literal["completed", "aborted"]:
        """Whether the run reached its last sample. If not, `summary["reason"]` says why."""
        return "completed" if self._record.summary["status"] == "completed" else "aborted"

    @property
    def time(self) -> Array:
        """The time of each sample, in s."""
        return np.arange(self._record.steps, dtype=float) * self._record.scenario.sample_time

    def _signal(self, name: str, unit: int | str | None) -> Array:
        record = self._record
        columns = slice(None)
        if unit is not None:
            if (key := record.scenario.find(unit)) not in record.ids:
                raise KeyError(f"there is no unit {unit!r}")
            columns = getattr(record.layout, name)[record.ids.index(str(key))]
        pieces = [signals[name][:, columns].copy() for _, signals in record.chunks()]
        no_rows = record.read(0, 0)[name][:, columns]  # gives a run of no samples its width
        return np.concatenate([no_rows, *pieces])

    def states(self, unit: int | str | None = None) -> Array:
        """Return the states at each sample.

        Parameters
        ----------
        unit : int or str, optional
            A unit's id. By default, all units are side by side.

        Returns
        -------
        ndarray
            A row for each sample. A DGU's columns are V, I and its integrator s.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
        >>> run.states(1).shape, run.states().shape
        ((100, 3), (100, 18))
        """
        return self._signal("x", unit)

    def voltage(self, bus: int | str) -> Array:
        """Return a bus's voltage at each sample.

        Parameters
        ----------
        bus : int or str
            The id of a DGU, or of a load bus.

        Returns
        -------
        ndarray
            One entry for each sample, in V.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
        >>> print(run.voltage(1)[0])
        50.0
        """
        record = self._record
        buses = [load_bus.id for load_bus in record.scenario.bus]
        if not record.scenario.dgu:
            raise KeyError("a network of subsystems has no bus")
        if (name := record.scenario.find(bus)) not in buses:
            return self.states(bus)[:, 0]
        k = buses.index(str(name))
        return np.concatenate([[], *(signals["bus"][:, k] for _, signals in record.chunks())])

    def current(self, unit: int | str) -> Array:
        """Return the current in a converter's inductor at each sample.

        Parameters
        ----------
        unit : int or str
            The id of a DGU.

        Returns
        -------
        ndarray
            One entry for each sample, in A. It is the export's column `I_<id>`.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
        >>> run.current(1).shape
        (100,)
        """
        if not self._record.scenario.dgu:
            raise KeyError("a network of subsystems has no converter")
        return self.states(unit)[:, 1]

    def inputs(self, unit: int | str | None = None) -> Array:
        """Return the inputs that were applied at each sample.

        Parameters
        ----------
        unit : int or str, optional
            A unit's id. By default, all units are side by side.

        Returns
        -------
        ndarray
            A row for each sample. A DGU's one column is its duty cycle.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
        >>> run.inputs(1).shape, run.inputs().shape
        ((100, 1), (100, 6))
        """
        return self._signal("u", unit)

    def to_pandas(self) -> Any:
        """Return the trajectory as a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each sample, with the columns of the CSV export.

        Examples
        --------
        >>> table = passigrid.simulate(passigrid.load("six-dgu"), steps=100).to_pandas()
        >>> list(table.columns[:4]), len(table)
        (['step', 'time', 'V_1', 'I_1'], 100)
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: install passigrid[pandas]") from None
        return pandas.DataFrame(columns_of(self._record))

    def plot(self) -> "Figure":
        """Draw the report's main figure: the whole run, and beside it the largest transient.

        Returns
        -------
        matplotlib.figure.Figure
            It belongs to pyplot, so a notebook and `pyplot.show()` display it.

        Raises
        ------
        ValueError
            If the run ended before its first sample.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
        >>> run.plot().savefig("response.png")
        """
        from matplotlib import pyplot

        from passigrid.results.pages import styled
        from passigrid.results.performance.metrics import analyse
        from passigrid.results.report import traces
        from passigrid.results.report.figures import ResponseFigures

        record = self._record
        if not record.steps:
            raise ValueError(f"the run has no samples to plot: {record.summary['reason']}")
        windows = traces.collect(record, *analyse(record))
        # The first figure starts a notebook's backend, whose settings the style must not undo.
        figure = pyplot.figure()
        with styled():
            return ResponseFigures(record, windows, record.scenario.label).overview(figure)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the trajectory to a file.

        Parameters
        ----------
        path : str or path
            Its ending chooses the format: .csv, .npz or .mat.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100)
        >>> run.export("trajectory.csv")
        """
        export(self._record, Path(path))

    def report(self) -> Path:
        """Write the report into the run folder.

        A temporary folder is kept from then on, so that the path outlasts the run and the program.

        Returns
        -------
        Path
            The report, which is one HTML file.

        Examples
        --------
        >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100, out="reported")
        >>> run.report().name
        'report.html'
        """
        from passigrid.results.report.page import write_report

        path = write_report(self._record)
        if isinstance(self._home, Scratch):
            self._home.keep()
        return path


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder, whether the run completed, aborted or crashed.

    Parameters
    ----------
    folder : str or path
        As written by `simulate` or by `passigrid run`.

    Returns
    -------
    Run

    Raises
    ------
    RunError
        If the folder cannot be read.

    Examples
    --------
    >>> run = passigrid.simulate(passigrid.load("six-dgu"), steps=100, out="first")
    >>> passigrid.open_run("first").summary["steps"]
    100
    """
    return Run(Path(folder))
