"""What a site's sources give and may give, along the recorded rows.

The rows must have the signal "step", as `numbered` adds it.
"""

import numpy as np

from gridmodels.arrays import Array, Indices
from passigrid.results.record import Record, Signals
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.timeline import timeline_of
from scenarios.kinds import CURRENTS
from scenarios.schema import Scenario


def numbered(first: int, rows: Signals) -> Signals:
    """Return the rows with the number of each one's sample, by which the settings are found."""
    return rows | {"step": np.arange(first, first + len(rows["x"]), dtype=float)}


def _limits(record: Record, rows: Signals) -> CurrentLimits:
    return record.timeline.limits(rows["step"].astype(np.int64))


def has_sources(scenario: Scenario) -> bool:
    """Return whether some converter has a battery or an available power."""
    has_battery = any(dgu.battery for dgu in scenario.dgu)
    return bool(has_battery or timeline_of(scenario).tells_power.any())


def source_power(record: Record, rows: Signals) -> Array:
    """Return the power p(d) V_in I that each converter takes from its source, in W."""
    dgus, steps = record.scenario.dgu, rows["step"]
    V_in = record.timeline.values("source", int(steps[0]), len(steps))[:, : len(dgus)]
    constant, slope = np.array([dgu.topology.p for dgu in dgus]).T
    return np.asarray((constant + slope * rows["u"]) * V_in * rows["x"][:, CURRENTS])


def available_power(record: Record, rows: Signals) -> Array:
    """Return the most that each source gives, in W. It is NaN where there is no such bound."""
    power = _limits(record, rows).power
    return np.where(np.isfinite(power), power, np.nan)


def with_available_power(record: Record) -> Indices:
    """Return each converter, and a second time if it has an available power."""
    tells_power = record.timeline.tells_power
    return np.repeat(np.arange(len(tells_power)), 1 + tells_power)


def power_beside_available(record: Record, rows: Signals) -> Array:
    """Return the columns for `with_available_power`: a source's power, and then its bound."""
    both = np.stack([source_power(record, rows), available_power(record, rows)], axis=-1)
    tells_power = record.timeline.tells_power
    return np.asarray(both[:, np.column_stack([np.ones_like(tells_power), tells_power])])


def percent_of_limit(record: Record, rows: Signals) -> Array:
    """Return each current as a percentage of the limit in force on its side, or NaN with none."""
    current, limits = rows["x"][:, CURRENTS], _limits(record, rows)
    limit = np.where((current < 0) | (limits.high == 0), limits.low, limits.high)
    return np.asarray(
        100 * np.abs(current / np.where(np.isinf(limit) | (limit == 0), np.nan, limit))
    )
