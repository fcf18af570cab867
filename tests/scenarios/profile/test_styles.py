"""One series, written in many styles, gives the same events or is refused with the cause."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import openpyxl

from scenarios.errors import ScenarioError
from tests.scenarios.profile.support import minutes

WATTS = [100, 250, 1200, 40, 600, 2000, 80, 300]
BERLIN = ZoneInfo("Europe/Berlin")
# In UTC: an ordinary day, the ends of a month and a year, a leap day, and both clock changes.
STARTS = ["2023-04-03 09:00", "2023-05-31 21:00", "2023-12-31 22:00", "2024-02-29 22:00"]
CHANGES = ["2024-03-31 00:00", "2024-10-26 23:30"]
DATES = {
    "%Y-%m-%d": "",
    "%d.%m.%Y": "",
    "%d-%b-%Y": "",
    "%Y/%m/%d": "",
    "%d/%m/%Y": " (DD/MM/YYYY)",
    "%m/%d/%y": " (MM/DD/YY)",
    "%y.%m.%d": " (YY.MM.DD)",
}
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.000"]
CAUSES = ("may mark decimals or thousands", "the day or the month first", "the clock change")


def times(rng, moments, step):
    """Columns that tell the moments, and whether they are by the local clock."""
    date, clock = rng.choice(list(DATES)), rng.choice(CLOCKS)
    said = DATES[date] if rng.random() < 0.8 or date == "%y.%m.%d" else ""
    unit, size = rng.choice([("s", 1), ("min", 60), ("h", 3600), ("ms", Decimal("0.001"))])

    def column(title, form, later=0):
        shown = (each + later * step for each in moments)
        return [title, *(each.astimezone(BERLIN).strftime(form) for each in shown)]

    counts = [Decimal(k * step.seconds) / size for k in range(len(moments))]
    both = zip(column("Time", "%H:%M")[1:], column("", "%H:%M", 1)[1:], strict=True)
    parts = {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"}
    exact = [
        [[f"t ({unit})", *(f"{each:f}" for each in counts)]],
        [[f"Time [{unit}]", *(f"{each - counts[2]:f}" for each in counts)]],
        [column("Timestamp", "%Y-%m-%dT%H:%M:%S%z")],
        [["time(UTC)", *(f"{each:%Y%m%d:%H%M}" for each in moments)]],
        [column("Start", "%Y-%m-%d %H:%M%z"), column("End", "%Y-%m-%d %H:%M%z", 1)],
    ]
    local = [
        [column(f"Time{said}", f"{date} {clock}")],
        [column(f"Date{said}", date), column("Time", clock)],
        [column(f"Date{said}", date), column("Start time", clock), column("End time", clock, 1)],
        [column(f"Date{said}", date), ["Time", *map(rng.choice(["-", " - "]).join, both)]],
        [column(f"Interval end{said}", f"{date} {clock}", 1)],
        [column(title, form) for title, form in parts.items()],
    ]
    columns = rng.choice(exact + local)
    return columns, columns in local


def values(rng, step):
    """The column, and what [tables] has to say about it."""
    hours = Decimal(step.seconds) / 3600
    unit, size = rng.choice([("W", 1), ("kW", 1000), ("Wh", 1 / hours), ("kWh", 1000 / hours)])
    cells = [f"{(Decimal(watts) / size).normalize():f}" for watts in WATTS]
    title, take = rng.choice(
        [
            (f"1 load ({unit})", {}),
            (f"P_load_1_{unit}", {}),
            (f"Mains {unit}", {f"Mains {unit}": "1 load_power"}),
            ("Channel 4", {"Channel 4": f"1 load_power ({unit})"}),
        ]
    )
    return [title, *cells], take


def written(rng, folder, columns):
    rows = [list(row) for row in zip(*columns, strict=True)]
    rows = [[f"Setting {k}:", str(k)] for k in range(rng.choice([0, 0, 2, 40]))] + rows
    rows += rng.choice([[], [[], ["Note: made up"]], [["Totals", *"1" * (len(columns) - 1)]]])
    if rng.random() < 0.04:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(folder / "day.xlsx")
        return "day.xlsx"
    text = io.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t"), lineterminator="\n").writerows(rows)
    (folder / "day.csv").write_text(text.getvalue(), encoding=rng.choice(["utf-8", "utf-16"]))
    return "day.csv"


def test_every_style_gives_the_same_events(tmp_path):
    same = 0
    for seed in range(120):
        rng = random.Random(seed)
        start, step = rng.choice(STARTS + CHANGES), timedelta(minutes=rng.choice([15, 30, 60]))
        first = datetime.fromisoformat(start).replace(tzinfo=UTC)
        columns, is_local = times(rng, [first + k * step for k in range(len(WATTS))], step)
        column, take = values(rng, step)
        if rng.random() < 0.3:
            column[1:] = [cell.replace(".", ",") for cell in column[1:]]
            if columns[0][0][0] in "tT" and columns[0][0][-1] in ")]" and not is_local:
                columns[0][1:] = [cell.replace(".", ",") for cell in columns[0][1:]]
        columns.append(column)
        if rng.random() < 0.3:
            columns.insert(rng.randrange(1, len(columns) + 1), ["Wind", *"7" * len(WATTS)])
            take = {"*": "skip"} | (take or {column[0]: "keep"})
        zone = {"profile_timezone": BERLIN.key} if is_local and rng.random() < 0.6 else {}
        name, warnings = written(rng, tmp_path, columns), []
        try:
            found = minutes(tmp_path, None, warnings, take, profile=name, **zone)
        except ScenarioError as error:
            assert any(cause in str(error) for cause in CAUSES), (seed, str(error))
            continue
        if start in CHANGES and warnings:
            assert "the clock change" in warnings[0], seed
            continue
        expected = [(k * step.seconds // 60, watts) for k, watts in enumerate(WATTS)]
        assert (found, warnings) == (expected, []), seed
        same += 1
    assert same > 100
