"""A design or a run as a notebook shows it: the verdict, the key figures, and a table of units."""

from collections.abc import Sequence

from markupsafe import Markup

from passigrid.results.sentences.key_figures import key_figure_rows
from passigrid.results.sentences.remarks import Result, headline, operating_remarks, reasons
from passigrid.results.sentences.unit_tables import Table, unit_table
from scenarios.schema import Scenario

_MOST_ROWS = 30


def _row(tag: str, cells: Sequence[str]) -> Markup:
    cell = Markup(f'<{tag} style="text-align:left">{{}}</{tag}>')
    return Markup("<tr>{}</tr>").format(Markup().join(map(cell.format, cells)))


def _table(table: Table) -> Markup:
    if not table.rows:
        return Markup()
    rows = [_row("td", row) for row in table.rows[:_MOST_ROWS]]
    if more := table.rows[_MOST_ROWS:]:
        rows.append(_row("td", [f"and {len(more):,} more"]))
    layout = Markup("<table><thead>{}</thead><tbody>{}</tbody></table>")
    return layout.format(_row("th", table.header), Markup().join(rows))


def notebook_html(result: Result, scenario: Scenario) -> str:
    """Return the HTML for a design's JSON or a run's summary. Users' text is escaped."""
    paragraph = Markup("<p>{}</p>").format
    parts = [
        Markup("<p><b>{}</b>: {}</p>").format(scenario.name, headline(result)),
        *map(paragraph, reasons(result, scenario)),
        _table(key_figure_rows(result)),
        *map(paragraph, operating_remarks(result, scenario)),
        _table(unit_table(result, scenario)),
    ]
    return str(Markup("\n").join(parts))
