"""One wrong sample of the voltage, on random converters and an independent simulation.

python -m benchmarks.wrong_sample [CONVERTERS]
"""

import sys
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

import passigrid
from agents.control.limiter import Limiter
from agents.control.limiter_design import limiter_for
from benchmarks.tools import machine, print_table
from passigrid.firmware.sources import Refused, Source, from_scenario
from protocol.messages import NO_LIMIT
from tests.agents.control.bench import Bench, PythonLaw
from tests.support.cases import log_uniform

VOLTS, LIMIT, T, CABLE = 48.0, 20.0, 5e-5, 0.05
SOURCES = {"buck": (1.4, 2.5), "boost": (0.5, 0.8), "buck-boost": (0.7, 1.5)}  # times VOLTS
ERRORS = np.outer([0.001, 0.003, 0.01, 0.03, 0.1, 0.4, 1], [VOLTS, -VOLTS]).ravel()
BUS_VOLTAGES = {"idle": (VOLTS,), "at a limit": (VOLTS - 5, VOLTS + 5)}
# The angle through which the LC filter rings before a duty cycle has acted, in radians.
CLASSES = {"under 0.3": 0.3, "0.3 to 1": 1.0}


def random_converter(seed: int) -> tuple[passigrid.Network, float]:
    """Return one converter with a delay of 0 to 3 samples, and its angle for CLASSES."""
    rng = np.random.default_rng(seed)
    name, delay = list(SOURCES)[seed % len(SOURCES)], int(rng.choice([0, 1, 1, 2, 3]))
    angle, impedance = log_uniform(rng, 0.1, 1.0), log_uniform(rng, 0.03, 0.2) * VOLTS / LIMIT
    L, C = ((delay + 1) * T / angle * impedance**power for power in (1, -1))
    dgu = {"id": 1, "converter": name, "source_voltage": VOLTS * rng.uniform(*SOURCES[name])}
    dgu |= {"inductance": L, "capacitance": C, "resistance": 0.02, "reference": VOLTS}
    dgu |= {"droop": 0.05, "current_limit": LIMIT}
    plant = {"input_delay": delay}
    return passigrid.build(format=2, sample_time=T, steps=1, plant=plant, dgu=[dgu]), angle


def worst_peak(unit: Source, limiter: Limiter, bus_voltages: tuple[float, ...]) -> float:
    """Return the greatest current after a wrong sample of any size, over the limit."""
    assert unit.scenario
    peak = 0.0
    for volts in bus_voltages:
        law = PythonLaw(unit.briefing, unit.controller, limiter)
        dgu = unit.scenario.dgu[0].model_dump()
        settled = Bench([dgu], [law], T, limiter.delay, CABLE, CABLE, volts).start()
        settled.run(400)
        for error in ERRORS:
            bench = settled.copy()
            currents = [bench.step(error), *(bench.step() for _ in range(8 * (limiter.delay + 2)))]
            peak = max(peak, float(np.abs(currents).max()))
    return peak / LIMIT


def main(converters: int = 36) -> None:
    print(machine(), end="\n\n")
    found, left_out = defaultdict(list), Counter[str]()
    for seed in range(converters):
        network, angle = random_converter(seed)
        group = next(name for name, top in CLASSES.items() if angle < top)
        try:
            unit = from_scenario(network._scenario, "1", {})
        except Refused:
            left_out[group] += 1
            continue
        limiter = limiter_for(unit.briefing)
        assert limiter
        for start, voltages in BUS_VOLTAGES.items():
            limiters = limiter, replace(limiter, trust=NO_LIMIT)
            found[group, start].append([worst_peak(unit, each, voltages) for each in limiters])
    rows = []
    for (group, start), peaks in sorted(found.items()):
        spreads = (f"{np.median(column):.2f}, {max(column):.2f}" for column in np.transpose(peaks))
        rows.append([group, start, len(peaks), *spreads])
    titles = ["peak over limit: median, worst", "if every sample is trusted"]
    print_table(["angle", "start", "converters", *titles], rows)
    print("refused:", dict(left_out))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
