"""Writes a scenario to start from: a chain, a ring or a mesh of DGUs."""

import math
from collections.abc import Iterator
from typing import Literal

Layout = Literal["chain", "ring", "mesh"]

_HEAD = """\
# A DC microgrid. A bare number is in SI units; one with a unit goes in quotes.
# Check it with `passigrid check FILE`, and run it with `passigrid run FILE`.
format = 2
sample_rate = "20 kHz"
steps = 1000
on_loss = "isolate"      # what a unit does without its agent: isolate, hold or trip

[plant]
input_delay = 1          # steps from a measurement to the duty cycle that answers it
# voltage_noise = "5 mV" # no certificate covers noise or lost messages
# message_loss = 0.01

[design]
line_time_constant = "0.5 ms" # for the whole grid: no line's L/R is greater, now or later
# A unit may override the following in its own entry.
# bandwidth = "500 Hz"   # lower is slower and calmer; by default an eighth of the sample rate
# tolerance = 0.2        # the gain must also pass with L, C and V_in off by this much
# low_voltage = 0.8      # constant power is covered down to this share of the reference

[defaults.dgu]           # shared by every [[dgu]] that does not say otherwise
resistance = "50 mOhm"
inductance = "500 uH"
source_voltage = "100 V"
reference = "48 V"
load_current = "5 A"
# load_resistance = "40 Ohm"
# load_power = "100 W"
# droop = "0.1 Ohm"      # shares the load between the converters
# current_limit = "20 A" # or [0, 20] for a converter that cannot take current back
# measures_source = true # its controller reads the source voltage, and feeds it forward

[defaults.line]
resistance = "0.2 Ohm"
inductance = "20 uH"

[require]                # a result that misses one of these is `unmet`
# voltage = ["95 %", "105 %"]
# recovery = "10 ms"
# phase_margin = 40

[[event]]                # acts before the measurement of its step
time = "5 ms"            # or: step = 100
kind = "load"
unit = 1
value = "7.5 A"
"""


def pairs(layout: Layout, units: int) -> Iterator[tuple[int, int]]:
    """Yield the two ends of each line, for units that are numbered from 1."""
    width = math.ceil(math.sqrt(units)) if layout == "mesh" else units
    for unit in range(1, units + 1):
        if unit % width and unit < units:
            yield unit, unit + 1
        if unit + width <= units:
            yield unit, unit + width
    if layout == "ring" and units > 2:
        yield units, 1


def starter(layout: Layout = "chain", units: int = 3) -> str:
    """Return the text of the file. The capacitances differ, as those of real units do."""
    parts = [_HEAD]
    for unit in range(1, units + 1):
        microfarads = 900 + 300 * (unit * 0.618034 % 1)  # the golden ratio spreads them evenly
        parts.append(f'\n[[dgu]]\nid = {unit}\ncapacitance = "{microfarads:.2f} uF"\n')
    for start, end in pairs(layout, units):
        parts.append(f"\n[[line]]\nbetween = [{start}, {end}]\n")
    return "".join(parts)
