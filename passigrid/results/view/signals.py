"""The one table of displayed signals.

The report's panels, the live view's curves and readouts, and the export's extra columns all follow
from it. To show a signal that the plant records, add an entry to GRID_SIGNALS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from coordinator.coverage.scope import has_bilinear_converter
from coordinator.plant.base import Mode, Plant
from gridmodels.arrays import Array, Indices
from passigrid.results.record import Record, Signals
from passigrid.results.view import sources
from scenarios.grid.sharing import ratings
from scenarios.grid.timeline import timeline_of
from scenarios.kinds import CURRENTS, VOLTAGES
from scenarios.schema import Bus, Dgu, Scenario

_STATE_PANELS = 4  # for subsystems; the last panel takes all the states that are left


class Samples(NamedTuple):
    """A signal over some steps. Nodes are numbered with the units first, and then the buses."""

    values: Array  # one row for each step
    nodes: Indices  # the node that each column belongs to, in ascending order

    def blanked(self, plant: Plant, modes: tuple[Mode, ...]) -> "Samples":
        """Return a copy with NaN in the columns of the units that are in one of these modes."""
        hidden = np.zeros(len(plant.wiring.nodes), dtype=bool)
        hidden[: len(plant.modes)] = plant.in_mode(*modes)
        return Samples(self.values * np.where(hidden[self.nodes], np.nan, 1.0), self.nodes)


class Readout(NamedTuple):
    """A column of the live view's table of nodes."""

    heading: str
    digits: int  # significant digits; or decimal places, if `fixed`
    fixed: bool = False


def _one_for_each_unit(record: Record) -> Indices:
    return np.arange(len(record.ids))


def _one_for_each_bus(record: Record) -> Indices:
    return len(record.ids) + np.arange(len(record.scenario.bus))


@dataclass(frozen=True)
class DisplayedSignal:
    """One quantity: how it follows from the recorded rows, and where it is shown."""

    name: str
    label: str
    unit: str
    compute: Callable[[Record, Signals], Array]  # returns one row for each step
    nodes: Callable[[Record], Indices] = _one_for_each_unit  # returns the node of each column
    applies: Callable[[Scenario], bool] = lambda scenario: True

    hidden_in: tuple[Mode, ...] = (Mode.OFF,)  # a unit's curve has a gap in these modes
    is_held: bool = False  # whether it is constant over each step, like an input
    second_column: str | None = None  # what a node's second column is, which is drawn dashed
    in_report: bool = True  # whether the report plots it
    in_close_ups_for: str | None = None  # it is plotted only there, in place of that signal
    in_live_view: bool = True  # whether the live view has a panel for it
    live_label: str | None = None  # a shorter label for the live view
    live_with: str | None = None  # the live view adds it to that signal's panel and readout
    readout: Readout | None = None

    column: str | None = None  # it is exported as <column>_<id>
    exported: Callable[[Scenario, int], bool] = lambda scenario, node: True

    def title(self, label: str | None = None) -> str:
        """Return its label, or the given one, with its unit."""
        label = label or self.label
        return f"{label} ({self.unit})" if self.unit else label

    def sample(self, record: Record, first: int, rows: Signals) -> Samples:
        """Return its values in these rows of the record, which begin at the sample `first`."""
        return Samples(self.compute(record, sources.numbered(first, rows)), self.nodes(record))


def voltage_error(record: Record, rows: Signals) -> Array:
    """Return each DGU's distance from its droop line, V - V_ref + droop I_out, in V.

    With current sharing, V_ref includes the correction.
    """
    droop = np.array([dgu.droop or 0.0 for dgu in record.scenario.dgu])
    drop: Array = droop * record.output(rows)
    return rows["x"][:, VOLTAGES] - rows["reference"] - rows.get("correction", 0.0) + drop


def _can_shed(scenario: Scenario, node: int) -> bool:
    nodes: list[Dgu | Bus] = [*scenario.dgu, *scenario.bus]
    return nodes[node].shed_below is not None


GRID_SIGNALS = (
    DisplayedSignal(
        "voltage",
        "Bus voltage",
        "V",
        lambda record, rows: rows["x"][:, VOLTAGES],
        live_label="Voltage",
        readout=Readout("voltage", 5),
    ),
    DisplayedSignal(
        "error",
        "Voltage error",
        "V",
        voltage_error,
        hidden_in=(Mode.OFF, Mode.HOLD, Mode.TRIP),
        in_close_ups_for="voltage",
        in_live_view=False,
    ),
    DisplayedSignal(
        "current",
        "Converter current",
        "A",
        lambda record, rows: rows["x"][:, CURRENTS],
        live_label="Current",
        readout=Readout("current", 4),
    ),
    DisplayedSignal(
        "of_limit",
        "Current / limit",
        "%",
        sources.percent_of_limit,
        applies=lambda scenario: bool(np.isfinite(timeline_of(scenario).largest_currents).any()),
        in_report=False,
        in_live_view=False,
        readout=Readout("of limit", 0, fixed=True),
    ),
    # Only a bilinear converter feeds its bus with another current than its inductor's.
    DisplayedSignal(
        "output",
        "Output current",
        "A",
        lambda record, rows: record.output(rows),
        applies=has_bilinear_converter,
        column="Iout",
        exported=lambda scenario, node: scenario.dgu[node].topology.is_bilinear(),
    ),
    DisplayedSignal(
        "power_and_available",
        "Source power",
        "W",
        sources.power_beside_available,
        nodes=sources.with_available_power,
        applies=sources.has_sources,
        second_column="available power",
    ),
    DisplayedSignal(
        "power",
        "Source power",
        "W",
        sources.source_power,
        applies=sources.has_sources,
        in_report=False,
        in_live_view=False,
        column="P",
    ),
    DisplayedSignal(
        "available",
        "Available power",
        "W",
        sources.available_power,
        applies=lambda scenario: bool(timeline_of(scenario).tells_power.any()),
        in_report=False,
        in_live_view=False,
        column="Pavailable",
        exported=lambda scenario, node: bool(timeline_of(scenario).tells_power[node]),
    ),
    DisplayedSignal(
        "load_on",
        "Load that is on",
        "",
        lambda record, rows: rows["load_fraction"],
        nodes=lambda record: np.arange(len(record.ids) + len(record.scenario.bus)),
        applies=lambda scenario: any(node.shed_below for node in scenario.dgu + scenario.bus),
        in_report=False,
        in_live_view=False,
        column="on",
        exported=_can_shed,
    ),
    DisplayedSignal(
        "share",
        "Current / rating",
        "",
        lambda record, rows: record.output(rows) / ratings(record.scenario),
        applies=lambda scenario: bool(scenario.channel),
        readout=Readout("I / rating", 4),
    ),
    DisplayedSignal(
        "correction",
        "Correction",
        "V",
        lambda record, rows: rows["correction"],
        applies=lambda scenario: bool(scenario.channel),
        in_live_view=False,
        readout=Readout("correction", 3),
    ),
    DisplayedSignal(
        "duty",
        "Duty cycle",
        "",
        lambda record, rows: rows["u"],
        hidden_in=(Mode.OFF, Mode.TRIP),
        is_held=True,
        readout=Readout("duty", 3, fixed=True),
    ),
    DisplayedSignal(
        "bus",
        "Other buses",
        "V",
        lambda record, rows: rows["bus"],
        nodes=_one_for_each_bus,
        applies=lambda scenario: bool(scenario.bus),
        in_live_view=False,
        live_with="voltage",
        column="V",
    ),
)


def _column_owners(parts: list[slice]) -> Indices:
    """Return the unit of each column of a stacked vector, from each unit's slice of it."""
    return np.repeat(np.arange(len(parts)), [part.stop - part.start for part in parts])


def _state_signal(name: str, columns: Indices, owners: Indices) -> DisplayedSignal:
    return DisplayedSignal(
        name, name, "", lambda record, rows: rows["x"][:, columns], lambda record: owners[columns]
    )


def _largest(key: str, parts: list[slice], record: Record, rows: Signals) -> Array:
    """Return the largest magnitude among each unit's columns of the recorded signal `key`."""
    return np.maximum.reduceat(np.abs(rows[key]), [part.start for part in parts], axis=1)


def _subsystem_signals(record: Record) -> list[DisplayedSignal]:
    """Subsystems have no names for their states, so each panel shows the k-th state of all."""
    layout = record.layout
    owners = _column_owners(layout.x)
    order = np.arange(layout.states) - np.searchsorted(owners, owners)  # within its unit
    most_states = int(order.max()) + 1
    signals = []
    for k in range(min(most_states, _STATE_PANELS)):
        if k + 1 == _STATE_PANELS < most_states:
            name, chosen = f"States from {k + 1}", order >= k
        else:
            name, chosen = f"State {k + 1}", order == k
        signals.append(_state_signal(name, np.flatnonzero(chosen), owners))
    signals.append(
        DisplayedSignal(
            "input",
            "Inputs",
            "",
            lambda record, rows: rows["u"],
            nodes=lambda record: _column_owners(layout.u),
            is_held=True,
            live_label="Input",
        )
    )
    for name, label, compute in (
        ("state", "largest state", partial(_largest, "x", layout.x)),
        ("largest_input", "largest input", partial(_largest, "u", layout.u)),
    ):
        readout = Readout(label, 4)
        signals.append(
            DisplayedSignal(
                name, label, "", compute, in_report=False, in_live_view=False, readout=readout
            )
        )
    return signals


def displayed_signals(record: Record) -> list[DisplayedSignal]:
    """Return the signals that this run has, in the order of their panels."""
    if not record.scenario.dgu:
        return _subsystem_signals(record)
    return [signal for signal in GRID_SIGNALS if signal.applies(record.scenario)]


def live_samples(
    signal: DisplayedSignal,
    signals: list[DisplayedSignal],
    record: Record,
    first: int,
    rows: Signals,
) -> Samples:
    """Return a signal's values, with those of any of `signals` that the live view adds to it."""
    added = [other for other in signals if other.live_with == signal.name]
    if not added:
        return signal.sample(record, first, rows)
    values, nodes = zip(
        *(part.sample(record, first, rows) for part in (signal, *added)), strict=True
    )
    return Samples(np.hstack(values), np.concatenate(nodes))
