"""Networks for tests."""

import json
from pathlib import Path

import numpy as np

import passigrid
from coordinator.briefing import BriefingWriter
from coordinator.plant.factory import make_plant
from scenarios.starter import pairs


def bundled(name="six-dgu", /, **changes):
    return passigrid.build(**{**passigrid.load(name).to_dict(), **changes})


def published(name, /, **changes):
    """A published grid, at its own sample rate and with a step of delay."""
    path = Path(__file__).parents[1] / f"data/grids/{name}.toml"
    return bundled(path if path.exists() else name, **changes)


def pair(name="tucci48", ohms=0.05, dgu=(), **keys):
    """The first converter of a published grid, and a twin."""
    own = published(name).to_dict()["dgu"][0] | dict(dgu)
    line = {"between": [1, 2], "resistance": ohms}
    return published(name, dgu=[own, own | {"id": 2}], line=[line], **{"event": [], **keys})


def fast_grid(layout, units):
    """The text of a grid like the paper's, at 100 kHz with no delay, under `degree`."""
    shared = "resistance = 2e-3, inductance = 1e-4, source_voltage = 100, reference = 50"
    text = [
        "format = 1\nsample_time = 1e-5\nsteps = 1000\n[defaults]",
        f"dgu = {{ {shared}, load_current = 5 }}\n[defaults.line]\nresistance = 2",
        '[[event]]\ntime = "1 ms"\nkind = "load"\nunit = 1\nvalue = 7.5',
    ]
    for unit in range(1, units + 1):
        text.append(
            f'[[dgu]]\nid = {unit}\ncapacitance = "{60 + 20 * (unit * 0.618034 % 1):.3f} uF"'
        )
    return "\n".join(text + [f"[[line]]\nbetween = [{a}, {b}]" for a, b in pairs(layout, units)])


def briefing(network, i=0):
    return BriefingWriter(make_plant(network._scenario)).briefing(i)


def edited(network, kind, index, /, **changes):
    data = network.to_dict()
    data[kind][index] |= changes
    return passigrid.build(**data)


def event(step, kind, unit=None, value=None, between=None):
    keys = {"step": step, "kind": kind, "unit": unit, "value": value, "between": between}
    return {key: each for key, each in keys.items() if each is not None}


def save(network, folder):
    path = folder / "case.json"
    path.write_text(json.dumps(network.to_dict()))
    return path


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_microgrid(rng, size=4, heaviest=0.9):
    """A ring whose most heavily coupled unit has degree T_s / C = `heaviest`."""
    T = log_uniform(rng, 2e-6, 3e-5)
    dgus = [
        {
            "id": i,
            "resistance": log_uniform(rng, 1e-3, 0.5),
            "inductance": log_uniform(rng, 1e-4, 1e-2),
            "capacitance": log_uniform(rng, 5e-5, 5e-3),
            "source_voltage": log_uniform(rng, 60, 800),
            "reference": 24,
        }
        for i in range(size)
    ]
    g = rng.uniform(0.2, 1, size)
    g *= heaviest / max((g[i] + g[i - 1]) * T / dgus[i]["capacitance"] for i in range(size))
    lines = [{"between": [i, (i + 1) % size], "resistance": 1 / g[i]} for i in range(size)]
    return passigrid.build(sample_time=T, dgu=dgus, line=lines)


def random_directed(rng, size=4, outputs=2, heaviest=0.4):
    """Unequal, mostly unstable units with several inputs and outputs, on unbalanced links."""
    units = []
    for i in range(size):
        n = int(rng.integers(2, 5))
        B = rng.standard_normal((n, int(rng.integers(2, n + 1))))
        C = rng.standard_normal((outputs, n)) * rng.uniform(0.2, 2)
        F = C.T + 0.2 * rng.standard_normal((n, outputs))
        A = rng.standard_normal((n, n))
        units.append({"id": f"u{i}", "A": A, "B": B, "F": F, "C": C, "x0": rng.standard_normal(n)})
    links = [
        {"from": f"u{j}", "to": f"u{i}", "weight": heaviest * rng.uniform(0.05, 1)}
        for i in range(size)
        for j in range(size)
        if i != j and rng.random() < 0.4
    ]
    return passigrid.build(sample_time=0.05, domain="continuous", subsystem=units, link=links)


def table(run):
    return np.hstack([run.states(), run.inputs()])


def entries(run, *kinds):
    return [each for each in run.summary["events"] if each["kind"] in kinds]


def ordinary_grid(rng):
    """3 to 7 DGUs of everyday hardware, on a random tree with one more line, and a load step."""
    size, volts = int(rng.integers(3, 8)), float(rng.choice([48, 270, 380]))
    dgus = [
        {
            "id": i,
            "resistance": log_uniform(rng, 0.01, 0.5),
            "inductance": log_uniform(rng, 0.5e-3, 5e-3),
            "capacitance": log_uniform(rng, 0.5e-3, 5e-3),
            "source_voltage": volts * rng.uniform(1.3, 2.2),
            "reference": volts,
            "load_power": volts * rng.uniform(1, 10),
        }
        for i in range(size)
    ]
    lines = []
    for pair in [*([int(rng.integers(i)), i] for i in range(1, size)), [0, size - 1]]:
        R = log_uniform(rng, 0.02, 1)
        lines.append(
            {"between": pair, "resistance": R, "inductance": R * log_uniform(rng, 1e-5, 1e-3)}
        )
    return passigrid.build(
        format=2,
        sample_time=1 / float(rng.choice([10e3, 20e3, 50e3])),
        plant={"input_delay": 1},
        dgu=dgus,
        line=lines,
        event=[event(10, "load", 0, 5.0)],
    )


def battery_grid(rng, boosts=0.7):
    """2 to 5 converters, this share of them boosts, with sources of +-15 %, on a random tree."""
    size, volts = int(rng.integers(2, 6)), float(rng.choice([48, 380, 750]))
    T, droop, dgus = 1 / log_uniform(rng, 10e3, 50e3), rng.choice([0, 0.02, 0.05]), []
    ratings = [volts * log_uniform(rng, 10, 100) for _ in range(size)]
    for i, watts in enumerate(ratings):
        boost = rng.random() < boosts
        source = volts * (rng.uniform(0.4, 0.75) if boost else rng.uniform(1.3, 2.2))
        low, high = sorted((source, volts))
        amperes, ripple = watts / low, log_uniform(rng, 0.05, 0.4)
        dgus.append(
            {
                "id": i,
                "converter": "boost" if boost else "buck",
                "resistance": log_uniform(rng, 0.003, 0.02) * low / amperes,
                "inductance": low * (1 - low / high) * T / (ripple * amperes),
                "capacitance": 2 * log_uniform(rng, 2e-3, 30e-3) * watts / volts**2,
                "source_voltage": source,
                "source_range": [0.85 * source, 1.15 * source],
                "reference": volts,
                "current_limit": 1.5 * amperes,
                "droop": droop * volts**2 / watts,
                "load_power": rng.uniform(0.1, 0.6) * watts,
            }
        )
    lines = []
    for a, b in ((int(rng.integers(i)), i) for i in range(1, size)):
        R = log_uniform(rng, 0.003, 0.03) * volts**2 / min(ratings[a], ratings[b])
        inductance = R * log_uniform(rng, 1e-5, 1e-3)
        lines.append({"between": [a, b], "resistance": R, "inductance": inductance})
    return passigrid.build(format=2, sample_time=T, plant={"input_delay": 1}, dgu=dgus, line=lines)


def somewhere_in_range(data, rng):
    """Other sources, constant currents and line inductances, which the certificate allows."""
    dgus = [
        unit
        | {
            "source_voltage": rng.uniform(*unit["source_range"]),
            "load_power": unit["load_power"] * rng.random(),
            "load_current": rng.uniform(-0.5, 0.2)
            * unit["current_limit"]
            * min(1, unit["source_voltage"] / unit["reference"]),
        }
        for unit in data["dgu"]
    ]
    factor = rng.choice([0, 1, 10, 100])
    return data | {
        "dgu": dgus,
        "line": [k | {"inductance": factor * k["inductance"]} for k in data["line"]],
    }
