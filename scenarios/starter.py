"""Writes a scenario to start from: a chain, a ring or a mesh of DGUs."""

import math
from collections.abc import Iterator
from typing import Literal

Layout = Literal["chain", "ring", "mesh"]

_HEAD = """\
# A DC microgrid. A bare number is in SI units; one with a unit goes in quotes.
# Check it with `passigrid check FILE`, and run it with `passigrid run FILE`.
format = 1
sample_time = "10 us"
steps = 1000
on_loss = "isolate"      # what a unit does without its agent: isolate, hold or trip

[design]                 # a unit may override any of these in its own entry
certificate = "degree"   # or "paper"
cost = "lqr-gain"        # or "feasible", "dissipation", "lqr-storage"
# eps0 = 1e-4            # least decay of the storage; left out, each unit chooses its own

# [plant]                # imperfections, none of them covered by the certificate
# voltage_noise = "5 mV"
# input_delay = 1        # steps
# message_loss = 0.01

[defaults.dgu]           # shared by every [[dgu]] that does not say otherwise
resistance = "2 mOhm"
inductance = "100 uH"
source_voltage = "100 V"
reference = "50 V"
load_current = "5 A"
# load_resistance = "40 Ohm"
# load_power = "100 W"

[defaults.line]
resistance = "2 Ohm"

[[event]]                # acts before the measurement of its step
time = "1 ms"            # or: step = 100
kind = "load"
unit = 1
value = "7.5 A"
"""


def _pairs(layout: Layout, units: int) -> Iterator[tuple[int, int]]:
    width = math.ceil(math.sqrt(units)) if layout == "mesh" else units
    for unit in range(1, units + 1):
        if unit % width and unit < units:
            yield unit, unit + 1
        if unit + width <= units:
            yield unit, unit + width
    if layout == "ring" and units > 2:
        yield units, 1


def starter(layout: Layout = "chain", units: int = 3) -> str:
    """The text of the file. The capacitances differ, as those of real units do."""
    dgus = (
        f'\n[[dgu]]\nid = {unit}\ncapacitance = "{60 + 20 * (unit * 0.618034 % 1):.3f} uF"\n'
        for unit in range(1, units + 1)
    )
    lines = (f"\n[[line]]\nbetween = [{a}, {b}]\n" for a, b in _pairs(layout, units))
    return "".join([_HEAD, *dgus, *lines])
