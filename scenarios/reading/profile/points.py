"""From a table of times to a series of points for each setting of each unit or bus."""

from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path

from scenarios.errors import quote
from scenarios.reading.profile.clock import Clock
from scenarios.reading.profile.events import Point, Series, Value
from scenarios.reading.profile.owners import Owners
from scenarios.reading.tables import cell_text
from scenarios.reading.tables.header import Column
from scenarios.reading.tables.options import Tables
from scenarios.reading.tables.table import Contents, Opened
from scenarios.reading.vocabulary import PROFILED, UNITS
from scenarios.spelling import fields

_MOST_PROBLEMS = 50


def _setting(column: Column) -> tuple[str, str]:
    """Whose key the column sets. A source is a load with the other sign."""
    return column.heading.owner, column.key.replace("source_", "load_")


def _value(column: Column, cell: str, mark: str) -> Value:
    if column.key == "load_resistance" and cell.lower() == "open":
        return "open"
    try:
        number = fields.number(cell_text.number(cell, mark, column.unit), UNITS[column.key])
        number = float(Decimal(repr(number)) * Decimal(repr(column.heading.scale)))
        if column.key in ("load_resistance", "reference"):
            return fields.positive(number)
        return fields.number(0.0 - number if column.key.startswith("source_") else number)
    except ValueError as error:
        raise ValueError(f"{quote(column.heading.title)}: {error}") from None


def _net(columns: list[Column], given: list[Value]) -> Value:
    """Of a load and a source at one place."""
    if len(given) < len(columns):
        titles = " and ".join(quote(column.heading.title) for column in columns)
        raise ValueError(f"{titles} add up, so give both or neither")
    return given[0] if len(given) == 1 else fields.number(sum(map(float, given)))


def read_series(
    folder: Path, options: Tables, named: Mapping[str, str], warnings: list[str]
) -> tuple[Series, Contents]:
    """An empty cell gives no point. Times are those of the run."""
    table = Opened(folder, "profile", options, warnings, Owners(named))
    problems, latest = table.found.problems, 0.0
    timing = [column for column in table.header.columns if column.key in ("time", "date")]
    unit = next(column.unit for column in timing if column.key == "time")
    clock = Clock(table.mark, unit, " ".join(column.heading.title for column in timing))
    columns = defaultdict(list)
    for column in table.header.columns:
        if column.key in PROFILED:
            columns[_setting(column)].append(column)
    series: Series = defaultdict(list)
    for place, row in table.rows():
        given = defaultdict(list)
        try:
            cell = next(cell for column, cell in row if column.key == "time")
            day = next((cell for column, cell in row if column.key == "date"), "")
            time, before = clock.seconds(cell, day), latest
            latest = time
            if time < before:
                raise ValueError(f"{quote(cell)} is earlier than the time of the row above")
            for column, cell in row:
                if cell and column.key in PROFILED:
                    given[_setting(column)].append(_value(column, cell, table.mark))
            for setting, parts in given.items():
                value = _net(columns[setting], parts)
                series[setting].append(Point(place, time / options.profile_speed, value))
        except ValueError as error:
            problems.append(f"{place}: {error}")
            if len(problems) >= _MOST_PROBLEMS:
                break
    if not (series or problems):
        problems.append(f"{table.place}: has no value of a load or a reference")
    for setting in columns if not problems else ():
        if setting not in series:
            title = quote(columns[setting][0].heading.title)
            warnings.append(f"{table.place}: the column {title} is empty")
    return series, table.found
