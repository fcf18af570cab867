"""The command `study energy`."""

from collections import defaultdict
from typing import Annotated

import typer

from coordinator.verdict import TABLE, exit_status
from passigrid.cli import options
from passigrid.cli.studying.command import Row, Rows, Save, StudyCommand, StudyResult, stoppable
from passigrid.cli.terminal import print_json, say, table
from passigrid.errors import UsageError
from passigrid.results.sentences.quantities import counted, percent
from scenarios.errors import listed

_COLUMNS = {  # of the CSV table, by the key of the series
    "voltage": "V_{} (V)",
    "current": "I_{} (A)",
    "power": "P_{} (W)",
    "curtailed": "curtailed_{} (W)",
    "charge": "charge_{}",
    "load": "load_{} (W)",
    "unserved": "unserved_{} (W)",
}
_UNITS = (("kWh", 1.0), ("Wh", 1e-3), ("mWh", 1e-6))
_MOST_COMBINATIONS = 10


def _flat_rows(result: StudyResult) -> Rows:
    series = result["series"]
    columns = {"time (s)": series["time"], "when": series["when"]}
    for key, title in _COLUMNS.items():
        columns |= {title.format(name): values for name, values in series[key].items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _charge_cells(unit: Row) -> list[str]:
    if unit["final_charge"] is None:
        return ["", ""]
    first, final, lowest, highest = (
        percent(unit[f"{name}_charge"]) for name in ("first", "final", "lowest", "highest")
    )
    return [f"{first} to {final}", f"{lowest} to {highest}"]


def _show_energies(result: StudyResult) -> None:
    largest = max(result[key] for key in ("delivered", "served", "unserved", "curtailed"))
    symbol, size = next((pair for pair in _UNITS if largest >= pair[1]), _UNITS[-1])

    def amount(energy: float) -> str:
        return f"{energy / size:,.2f} {symbol}"

    energies = "delivered", "absorbed", "curtailed"
    header = ["unit", *energies, "charge, first to last", "lowest to highest"]
    rows = [
        [name, *(amount(unit[key]) if unit[key] else "-" for key in energies), *_charge_cells(unit)]
        for name, unit in result["units"].items()
    ]
    columns = len(header) if result["series"]["charge"] else 1 + len(energies)
    table(header[:columns], [row[:columns] for row in rows])
    say(f"\nThe loads get {amount(result['served'])}.")
    for name, load in result["loads"].items():
        if load["unserved"]:
            say(f"NOT SERVED: {amount(load['unserved'])} at {name}.")
    if result["generated"]:
        say(f"Generation on the buses gives {amount(result['generated'])}.")
    say(
        f"The losses are {amount(result['converter_losses'])} in the converters' resistances, and"
        f" {amount(result['line_losses'])} in the lines."
    )


def _limits(combination: Row) -> str:
    """Return the limits that act, and the loads that are off, in words."""
    by_state = defaultdict(list)
    for unit, limit in combination["limits"].items():
        by_state[limit if limit == "blocked" else f"at {limit}"].append(unit)
    by_state["shed"], by_state["no power flow"] = combination["shed"], combination["collapsed"]
    return "; ".join(f"{state}: {listed(names, 4)}" for state, names in by_state.items() if names)


def _stability(combination: Row) -> str:
    if combination["stable"] is None:
        return "NOT CHECKED" if combination["energised"] else "de-energised"
    return "yes" if combination["stable"] else "NO"


def _show_combinations(result: StudyResult) -> None:
    """Print those that are not stable first, and then those that last longest."""
    ordered = sorted(
        result["combinations"], key=lambda row: (bool(row["stable"]), -row["duration"])
    )
    rows = [
        [
            _limits(row) or "none",
            percent(row["duration"] / result["duration"]),
            _stability(row),
        ]
        for row in ordered
    ]
    table(["limits that act", "of the time", "stable"], rows, most=_MOST_COMBINATIONS)
    stable = sum(row["stable"] is True for row in ordered)
    say(f"\nStable: {stable:,} of {counted(len(ordered), 'combination')} of limits.")


def _show(result: StudyResult) -> None:
    from passigrid.results.sentences.key_figures import key_figure_rows

    say(f"Verdict: {result['verdict']}. {TABLE[result['verdict']].meaning}")
    for found in (one for one in result["findings"] if one["verdict"] != "limited"):
        when = f" at {found['when']}" if found["when"] else ""
        say(f"  {found['verdict']}{when}: {found['text']}")
    days = result["duration"] / 86_400
    length = f", which is {days:.4g} days" if days > 1 else ""
    say(f"\nFrom {result['start']} to {result['end']}{length}:\n")
    _show_energies(result)
    say()
    table(*key_figure_rows(result), left=4)
    say()
    for warning in result["warnings"]:
        say(f"{warning}\n")
    _show_combinations(result)
    say("These are equilibria, with no transients. To run a moment, add: --at TIME > moment.json")


def energy(
    scenario: options.ScenarioName,
    as_json: options.Json = False,
    out: Save = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Print only this moment, such as 12:30, as a scenario."),
    ] = None,
    allow_uncertified: options.AllowUncertified = False,
) -> None:
    """Energies, charges and voltages over the whole profile, by its own clock."""
    if at is not None and out:
        raise UsageError("--at prints a scenario, and saves nothing under --out")
    loaded = options.load(scenario)
    options.require_briefable(loaded)
    if at is not None:
        from passigrid import studies
        from passigrid.networks import Network

        with stoppable():
            print_json(studies.energy_at(Network(loaded), at).to_dict())
        return
    result = StudyCommand("energy", _flat_rows, _show).run(loaded, as_json, out, None)
    raise typer.Exit(exit_status(result["verdict"], ran=allow_uncertified))
