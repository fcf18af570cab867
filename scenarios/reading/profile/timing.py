"""Puts a table's rows on their axis of time, after mending what exports commonly do to them."""

import re
from collections.abc import Sequence
from zoneinfo import ZoneInfo

from scenarios.errors import ScenarioError
from scenarios.reading.profile.time_axis import TimeAxis
from scenarios.reading.profile.time_columns import TimeColumns
from scenarios.reading.profile.wall_clock import BadRow, NewestFirst, SkippedHour
from scenarios.reading.tables.rows import SheetRow
from scenarios.reading.tables.table import OpenTable


def read_axis(table: OpenTable, zone: ZoneInfo | None, value_columns: Sequence[int]) -> TimeAxis:
    """Return the table's axis, or raise a ScenarioError that names the row.

    A table whose newest row comes first is turned over. Rows in the hour that the clocks skip are
    dropped if they have no number in the `value_columns`.
    """
    rows = table.header.data
    while True:  # each cause for another pass is gone after it
        try:
            return _axis_of(table, rows, zone)
        except NewestFirst:
            table.note("Its newest row comes first, so it is read from the bottom up.")
            rows = rows[::-1]
        except BadRow as error:
            skipped = set(error.indices) if isinstance(error, SkippedHour) else set()
            cells = "".join(rows[i].cell(column) for i in skipped for column in value_columns)
            if len(skipped) in (0, len(rows)) or re.search(r"\d", cells):
                row = rows[error.index]
                cause = table.why_malformed(row) or error
                raise ScenarioError(f"{table.place_of(row)}: {cause}") from None
            rows = [row for i, row in enumerate(rows) if i not in skipped]
        except (ValueError, OverflowError):
            raise ScenarioError(f"{table.place}: its times run off the calendar") from None


def _axis_of(table: OpenTable, rows: list[SheetRow], zone: ZoneInfo | None) -> TimeAxis:
    columns = TimeColumns(table.header.columns, rows, table.decimal_mark)
    try:
        return TimeAxis(columns, rows, zone)
    finally:
        table.describe(columns.descriptions)
