"""Text for CSV files, in which a spreadsheet finds no formula."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

# A spreadsheet may split at ";" or at a tab, so a cell can start after those too.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[ "]*[-=+@])""")


def guarded(text: str) -> str:
    """Return the text with an apostrophe wherever a formula could start."""
    return _FORMULA.sub(r"\1'", text)


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = ", ".join(map(str, value))
    return guarded(value) if isinstance(value, str) else value


def csv_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return rows that have the same keys as a CSV table. A list fills one cell."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(guarded, rows[0]))
    writer.writerows([_cell(row[key]) for key in rows[0]] for row in rows)
    return text.getvalue()
