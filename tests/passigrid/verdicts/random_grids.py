"""Random grids and events, and whether their verdicts agree with a long simulation.

A family is one grid with many scripts. They share its controllers: events after the last step give
each script the same largest loads, so that its agents get the same briefings.
"""

from itertools import pairwise
from typing import NamedTuple
from unittest import mock

import numpy as np

import passigrid
import passigrid.studies
from agents.design import synthesis
from passigrid.firmware.sources import from_scenario
from passigrid.firmware.writer import generate, write
from passigrid.networks import scenario_of
from tests.passigrid.verdicts import disagreements
from tests.passigrid.verdicts.long_simulation import Simulation, shared_library
from tests.support.cases import event, log_uniform

LONGEST = 1200  # steps
KINDS = ("bucks", "boosts", "channels", "surplus", "lost inputs")


def _grid(rng):
    """Up to three converters on up to two buses, so that no loss splits the grid."""
    volts, amperes = float(rng.choice([24, 48, 380])), log_uniform(rng, 5, 30)
    units, buses = int(rng.integers(1, 4)), "ab"[: int(rng.integers(1, 3))]
    ohms, T = volts / amperes, 1 / float(rng.choice([10e3, 20e3]))
    dgus = []
    for i in range(units):
        source = volts * rng.uniform(1.3, 2.2)
        dgu = {
            "id": str(i),
            "resistance": ohms * log_uniform(rng, 0.005, 0.08),
            "inductance": ohms * log_uniform(rng, 1e-4, 1e-3),
            "capacitance": log_uniform(rng, 1e-3, 1e-2) / ohms,
            "source_voltage": source,
            "reference": volts,
            "droop": ohms * log_uniform(rng, 0.01, 0.06) * (rng.random() < 0.7),
            "load_current": 0.1 * amperes,
        }
        dgu |= {"current_limit": amperes} if rng.random() < 0.75 else {}
        top = volts / source * rng.uniform(1.06, 1.25)
        dgus.append(dgu | ({"duty_limits": [0.05, top]} if rng.random() < 0.3 else {}))
    lines = []
    for pair in [[str(i), str(rng.choice([*buses]))] for i in range(units)] + [[*buses]] * (
        len(buses) - 1
    ):
        R = ohms * log_uniform(rng, 0.015, 0.1)
        L = R * log_uniform(rng, 2e-4, 6e-3) * (rng.random() < 0.7)
        lines.append({"between": pair, "resistance": R, "inductance": L})
    light = {"load_resistance": 10 * ohms}
    return amperes, {
        "format": 2,
        "sample_time": T,
        "plant": {"input_delay": int(rng.choice([0, 1, 1, 2]))},
        "dgu": dgus,
        "bus": [
            light | {"id": b, "capacitance": log_uniform(rng, 6e-4, 1e-2) / ohms} for b in buses
        ],
        "line": lines,
    }


def _with_boosts(rng, grid, amperes):
    """Every source gets a range, and most go under the bus."""
    for dgu in grid["dgu"]:
        if rng.random() < 0.7:
            ratio = rng.uniform(0.4, 0.7)
            dgu |= {"converter": "boost", "source_voltage": ratio * dgu["reference"]}
            dgu |= {"current_limit": amperes / ratio, "duty_limits": [0, 0.9]}
            dgu |= {key: dgu[key] * ratio**2 / 2 for key in ("resistance", "inductance")}
            dgu["capacitance"] *= 3
        dgu["source_range"] = [0.85 * dgu["source_voltage"], 1.15 * dgu["source_voltage"]]


def _with_channels(rng, grid, amperes):
    """A chain of channels, between converters of unlike ratings."""
    for dgu in grid["dgu"]:
        dgu["rating"] = amperes * rng.uniform(0.6, 1)
    grid["channel"] = [{"between": [a["id"], b["id"]]} for a, b in pairwise(grid["dgu"])]
    grid["sharing"] = {"delay": int(rng.integers(1, 20)) * grid["sample_time"]}


def _surplus(rng, grid, amperes):
    """Generation on a load bus, of up to a third more than all converters can take."""
    bus, volts = grid["bus"][rng.integers(len(grid["bus"]))], grid["dgu"][0]["reference"]
    fed = amperes * len(grid["dgu"]) * rng.uniform(0.3, 1.35)
    kind, value = ("load", -fed) if rng.random() < 0.5 else ("load-power", -fed * volts)
    made = event(int(rng.integers(20, 400)), kind, bus["id"], value)
    return made | ({"ramp": 300 * grid["sample_time"]} if rng.random() < 0.5 else {})


def _voltage_window(rng):
    low, high = (round(log_uniform(rng, 3, 35), 1) for _ in range(2))
    return [f"{100 - low:g} %", f"{100 + high:g} %"]


def _moving_source(rng, grid):
    dgu = grid["dgu"][rng.integers(len(grid["dgu"]))]
    moved = event(
        int(rng.integers(20, 400)), "source", dgu["id"], rng.uniform(*dgu["source_range"])
    )
    return moved | ({"ramp": 300 * grid["sample_time"]} if rng.random() < 0.5 else {})


def _script(rng, grid, amperes):
    units, volts = [dgu["id"] for dgu in grid["dgu"]], grid["dgu"][0]["reference"]
    nodes, events = units + 2 * [bus["id"] for bus in grid["bus"]], []
    steps = np.sort(rng.choice(np.arange(20, LONGEST - 200), int(rng.integers(1, 5)), False))
    for step in steps.tolist():
        kind = str(
            rng.choice(["load", "load-power", "load-power", "load-resistance", "reference", "kill"])
        )
        node = str(rng.choice(units if kind in ("reference", "kill") else nodes))
        drawn = amperes * (
            rng.uniform(0.05, 1) if node in units else rng.uniform(0.05, 1.1) * len(units)
        )
        if kind == "kill":
            may = len(units) > 1 and all(e["kind"] != "kill" for e in events)
            events += [event(step, kind, node)] * may
            continue
        value = {
            "load": drawn * float(rng.choice([0.7, 0.7, -0.7])),
            "load-power": drawn * volts * float(rng.choice([0.8, 0.8, 0.8, -0.5])),
            "load-resistance": volts / drawn / 1.3,
            "reference": volts * rng.uniform(0.85, 1.1),
        }[kind]
        ramp = int(log_uniform(rng, 10, 2000)) * grid["sample_time"]
        events.append(
            event(step, kind, node, value) | ({"ramp": ramp} if rng.random() < 0.4 else {})
        )
        events[-1] |= {"measured": False} if kind == "load" and rng.random() < 0.5 else {}
    extremes = [("load-power", 0.8 * amperes * volts), ("load-power", -0.5 * amperes * volts)]
    extremes += [("load-resistance", volts / amperes / 1.3), ("load", amperes), ("load", -amperes)]
    extremes += [("reference", 0.85 * volts), ("reference", 1.1 * volts)]
    events += [
        event(LONGEST + k, kind, u, value)
        for k, (kind, value) in enumerate(extremes)
        for u in units
    ]
    cut_short = rng.random() < 0.3
    return {
        "steps": int(steps[-1] + rng.integers(1, 60)) if cut_short else LONGEST,
        "on_loss": str(rng.choice(["isolate", "hold", "trip"])),
        "event": events,
    }


def _scenario(grid, amperes, kind, seed, number):
    rng = np.random.default_rng([seed, number])
    data = grid | _script(rng, grid, amperes)
    if kind == "boosts":
        data["event"].append(_moving_source(rng, grid))
    if kind == "surplus":
        data["event"].append(_surplus(rng, grid, amperes))
    if kind == "lost inputs":
        data["plant"] = grid["plant"] | {"message_loss": rng.uniform(0.05, 0.9), "seed": number}
    if rng.random() < 0.4:
        data["require"] = {"voltage": _voltage_window(rng)}
    data["event"].sort(key=lambda each: each["step"])
    return data


class Case(NamedTuple):
    data: dict
    design: str
    run: str
    survivals: list[bool]  # of each contingency that was tried
    disagreements: list[str]


def _compile(network, folder):
    """Return each converter's firmware, as a library."""
    libraries = []
    for unit in network.ids:
        write(generate(from_scenario(scenario_of(network), unit, {})), folder / unit)
        source = folder / unit / "controller.c"
        libraries.append(shared_library(source, source.with_suffix(".so")))
    return libraries


def family(seed, scripts, simulate, folder, kind="bucks", studied=(0,)):
    """The cases of those numbers, with the contingencies of those that are `studied`.

    A grid that is not certified has no cases, and nor has one with nobody to share with.
    """
    amperes, grid = _grid(rng := np.random.default_rng(seed))
    if kind == "boosts":
        _with_boosts(rng, grid, amperes)
    if kind == "channels":
        if len(grid["dgu"]) == 1:
            return
        _with_channels(rng, grid, amperes)
    designs, controllers, search = {}, [], synthesis.synthesise

    def once(briefing, *arguments, **options):
        key = briefing.model_dump_json(exclude={"steps"})
        if key not in designs:
            designs[key] = search(briefing, *arguments[:1], False)
        return designs[key]

    for number in scripts:
        data = _scenario(grid, amperes, kind, seed, number)
        with mock.patch.object(synthesis, "synthesise", once):
            design = passigrid.design(network := passigrid.build(**data))
            if not design.certified:
                return
            controllers = controllers or _compile(network, folder / f"{kind}-{seed}")
            study = None
            if number in studied:  # sharing is slow, so its cases are long
                study = passigrid.studies.contingencies(network, fast=kind == "channels")
        assert len(designs) == len(controllers), "the scripts do not share their controllers"
        judged, summary = design._judgement, passigrid.simulate(design).summary
        simulation = Simulation(data, simulate, controllers)
        found = disagreements.of_design_and_run(simulation, judged, summary)
        trials = [trial for row in study["rows"] for trial in row["trials"]] if study else []
        for trial in trials:
            found += disagreements.of_contingency(simulation, trial)
        survivals = [trial["survives"] for trial in trials]
        yield Case(data, judged["verdict"], summary["verdict"], survivals, found)
