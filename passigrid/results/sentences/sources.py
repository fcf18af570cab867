"""A site's sources in words: their limits, their available power and their batteries' charge."""

import math

from passigrid.results.sentences.quantities import quantity
from passigrid.results.sentences.unit_tables import Table
from scenarios.grid.timeline import timeline_of
from scenarios.schema import Battery, Scenario


def _bound(value: float, unit: str) -> str:
    return quantity(value, unit) if math.isfinite(value) else "-"


def _charge(battery: Battery) -> str:
    empty, full = battery.keep
    text = f"{100 * battery.charge:.3g} % of {quantity(battery.capacity / 3600, 'Ah')}"
    if battery.charge >= full:
        return f"{text}, full"
    return f"{text}, empty" if battery.charge <= empty else text


def source_facts(scenario: Scenario, i: int, step: int) -> list[str]:
    """Return phrases on converter i's controller, and on its source's limits at a sample."""
    dgu = scenario.dgu[i]
    low, high, power = (float(limit[i]) for limit in timeline_of(scenario).limits(step))
    facts = ["cascaded PI"] if dgu.controller else []
    if math.isfinite(low) and math.isfinite(high):
        facts.append(f"limits {quantity(low, 'A')} to {quantity(high, 'A')}")
    if math.isfinite(power):
        facts.append(f"{quantity(power, 'W')} available")
    return facts + ([f"charge {_charge(dgu.battery)}"] if dgu.battery else [])


def source_table(scenario: Scenario) -> Table:
    """Return each converter's limits at the start. It is empty unless the grid is such a site."""
    timeline = timeline_of(scenario)
    if not (scenario.dgu and (timeline.tells_range | timeline.tells_power).any()):
        return Table([], [])
    low, high, power = timeline.limits(0)
    columns = {
        "unit": [scenario.label(dgu.id) for dgu in scenario.dgu],
        "lower current limit": [_bound(limit, "A") for limit in low],
        "upper current limit": [_bound(limit, "A") for limit in high],
        "available power": [_bound(watts, "W") for watts in power],
        "charge": [_charge(dgu.battery) if dgu.battery else "-" for dgu in scenario.dgu],
    }
    filled = {title: cells for title, cells in columns.items() if set(cells) != {"-"}}
    return Table(list(filled), [list(row) for row in zip(*filled.values(), strict=True)])
