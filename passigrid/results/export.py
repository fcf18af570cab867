"""A trajectory as CSV, NumPy or MATLAB data. All three have the same columns, at full precision.

The columns are the step, the time in s, and then each node's signals: a unit's states and inputs,
and any displayed signal that has a `column`. A CSV header has the ids as they were typed. Arrays
have the keys instead, since their names become the names of files and variables.
"""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gridmodels.arrays import Array
from passigrid.errors import RunError
from passigrid.results.record import Record
from passigrid.results.view.signals import displayed_signals
from passigrid.support.csv_text import guarded
from passigrid.support.progress import Progress, no_progress
from protocol.durable import replacing


class _ExportColumn(NamedTuple):
    symbol: str
    node: int
    position: int  # in a row of all states, all inputs, and then the displayed signals


class _ExportTable:
    """The exported columns of one run."""

    def __init__(self, record: Record, progress: Progress) -> None:
        self.record = record
        self._progress = progress
        self._signals = [signal for signal in displayed_signals(record) if signal.column]
        scenario, layout = record.scenario, record.layout

        columns = []
        for i, (states, inputs) in enumerate(zip(layout.x, layout.u, strict=True)):
            positions = [
                *range(states.start, states.stop),
                *range(layout.states + inputs.start, layout.states + inputs.stop),
            ]
            symbols = scenario.kind.names(states.stop - states.start, inputs.stop - inputs.start)
            for symbol, position in zip(symbols, positions, strict=True):
                columns.append(_ExportColumn(symbol, i, position))
        position = layout.states + layout.inputs
        for signal in self._signals:
            for node in signal.nodes(record).tolist():
                if signal.column and signal.exported(scenario, node):
                    columns.append(_ExportColumn(signal.column, node, position))
                position += 1
        self._columns = sorted(columns, key=lambda column: column.node)

    def names(self, as_typed: bool) -> list[str]:
        """Return the names of the columns after the step."""
        scenario = self.record.scenario
        ids = [*self.record.ids, *(bus.id for bus in scenario.bus)]
        if as_typed:
            ids = [scenario.label(key) for key in ids]
        return ["time", *(f"{column.symbol}_{ids[column.node]}" for column in self._columns)]

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield those columns in pieces, each with the number of its first step."""
        record = self.record
        positions = [column.position for column in self._columns]
        for first, rows in record.chunks():
            self._progress("exporting", first, record.steps)
            derived = [signal.sample(record, first, rows).values for signal in self._signals]
            values = np.hstack([rows["x"], rows["u"], *derived])[:, positions]
            time = np.arange(first, first + len(values)) * record.scenario.sample_time
            yield first, np.column_stack([time, values])

    def arrays(self, as_typed: bool = False) -> dict[str, Any]:
        """Return every column whole, by its name."""
        names = self.names(as_typed)
        values = np.zeros((self.record.steps, len(names)))
        for first, block in self.blocks():
            values[first : first + len(block)] = block
        return {"step": np.arange(self.record.steps), **dict(zip(names, values.T, strict=True))}


def _csv_header(names: list[str]) -> bytes:
    """Return the header line, with no cell that a spreadsheet would take for a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(guarded, names))
    return text.getvalue().encode()


def _write_csv(table: _ExportTable, file: IO[bytes]) -> None:
    file.write(_csv_header(["step", *table.names(as_typed=True)]))
    for first, block in table.blocks():
        rows = enumerate(block.tolist(), first)
        file.write("".join(f"{step},{','.join(map(repr, row))}\n" for step, row in rows).encode())


def _write_npz(table: _ExportTable, file: IO[bytes]) -> None:
    np.savez(file, **table.arrays())


def _write_mat(table: _ExportTable, file: IO[bytes]) -> None:
    import scipy.io

    variables = {name.replace("-", "_"): array for name, array in table.arrays().items()}
    scipy.io.savemat(file, variables, oned_as="column")


_WRITERS = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat}


def columns_of(record: Record) -> dict[str, Any]:
    """Return each column of the CSV export as an array, by its name."""
    return _ExportTable(record, no_progress).arrays(as_typed=True)


def export(record: Record, path: Path, progress: Progress = no_progress) -> None:
    """Write the run's trajectory to `path`, in the format that its suffix names."""
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise RunError(f"cannot export to {path}: the name must end in .csv, .npz or .mat")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            write(_ExportTable(record, progress), file)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
