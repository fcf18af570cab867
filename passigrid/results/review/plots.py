"""The review's figures: a unit's loop gain and output impedance, and the network's modes.

Frequencies are angles per sample, in rad, until they are plotted in Hz.
"""

import math
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator, NullFormatter

from agents.certificate.unit import UnitModel
from agents.margins.loop import Loop, resonances, sweep
from gridmodels.arrays import Array
from gridmodels.linear import StateSpace
from passigrid.analysis.margins import Assessment
from passigrid.analysis.modes import Eigenmode, least_damped, slowest
from passigrid.results.pages import ALARM_COLOUR, COLOURS
from passigrid.results.sentences.margins import phase_margin
from passigrid.results.sentences.quantities import quantity

_MARGIN_COLOUR = "#fdeccd"
_FORBIDDEN_COLOUR = "#f8d3d0"
_GREY = "#5a6675"


def _label_in(axis: Any, unit: str) -> None:
    """Label a logarithmic axis's decades with SI prefixes."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: quantity(value, unit)))
    axis.set_minor_formatter(NullFormatter())


def _worst_crossover(angles: Array, decibels: Array, phase: Array) -> float | None:
    """Return the gain crossover with the least phase margin, or None if there is none."""
    k = np.flatnonzero(np.sign(decibels[:-1]) * np.sign(decibels[1:]) < 0)
    fraction = decibels[k] / (decibels[k] - decibels[k + 1])
    crossovers = angles[k] + fraction * (angles[k + 1] - angles[k])
    if not len(crossovers):
        return None
    margins = np.abs(np.interp(crossovers, angles, phase) % 360 - 180)
    return float(crossovers[margins.argmin()])


def _draw_loop_gain(
    top: Any, bottom: Any, loop: Loop, inputs: range, angles: Array, T: float
) -> None:
    """Draw the Bode plot of the loop, broken at each of these inputs, with its disk margin."""
    to_hertz = 1 / (2 * math.pi * T)
    notes = []
    for j, colour in zip(inputs, cycle(COLOURS)):
        closed = loop.response(j, angles)
        L = -closed / (1 + closed)
        decibels = 20 * np.log10(np.abs(L))
        phase = np.degrees(np.unwrap(np.angle(L)))
        crossover = _worst_crossover(angles, decibels, phase)
        # Of the phase's equal branches, take the one that is nearest to -180° at the crossover.
        phase -= 360 * np.round((np.interp(crossover or 0.0, angles, phase) + 179) / 360)
        label = f"input {j - inputs.start + 1}" if len(inputs) > 1 else None
        top.semilogx(angles * to_hertz, decibels, color=colour, label=label)
        bottom.semilogx(angles * to_hertz, phase, color=colour)
        if crossover is not None:
            hertz = crossover * to_hertz
            degrees = np.interp(crossover, angles, phase)
            top.plot(hertz, 0, "o", color=colour, markersize=4)
            bottom.plot([hertz, hertz], [-180, degrees], "o-", color=_GREY, markersize=3)
            notes.append(f"crossover at {quantity(hertz, 'Hz')}")
    top.axhline(0, color=_GREY, linewidth=0.7)
    bottom.axhline(-180, color=_GREY, linewidth=0.7)

    margins = loop.margins(inputs)
    if margins.disk:
        band = {"color": _MARGIN_COLOUR, "zorder": 0}
        gain = 20 * math.log10(min(margins.gain, 100))
        top.axhspan(-gain, gain, label=f"gain margin: ±{gain:.1f} dB", **band)
        label = f"phase margin: ±{phase_margin(margins.phase)}"
        bottom.axhspan(-180 - margins.phase, -180 + margins.phase, label=label, **band)
        bottom.legend(loc="lower left")
    if margins.disk or len(inputs) > 1:
        top.legend(loc="upper right")
    top.set(title=f"Loop gain: {notes[0]}" if len(notes) == 1 else "Loop gain")
    top.set(ylabel="Magnitude (dB)", ylim=np.clip(top.get_ylim(), -60, 100))
    bottom.set(ylabel="Phase (°)", ylim=np.clip(bottom.get_ylim(), -450, 180))
    bottom.yaxis.set_major_locator(MultipleLocator(90))


def _draw_bounds(axes: Any, c: float, needed: float, ohms: str) -> None:
    """Draw Re Z > -1 / (2 c), which is certified, and the same for the conductance `needed`."""
    bound = -1 / (2 * c)
    # The bound is often a hundredth of the peak, so the axis is linear only around zero.
    axes.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(-bound)), linscale=1.5)
    floor = min(axes.get_ylim()[0], -10 / (2 * (needed or c)))
    axes.axhspan(floor, bound, color=_FORBIDDEN_COLOUR, zorder=0)
    line = {"color": ALARM_COLOUR, "linewidth": 1}
    axes.axhline(bound, label=f"certified bound: {quantity(bound, ohms)}", **line)
    if needed:
        least = -1 / (2 * needed)
        axes.axhline(least, linestyle=":", label=f"needed here: {quantity(least, ohms)}", **line)
    axes.set_ylim(bottom=floor)
    axes.legend(loc="lower left", ncols=2, borderaxespad=0)


def _response(system: StateSpace, angles: Array) -> Any:
    A, B, C, D = system
    return C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B) + D


def _draw_impedance(
    top: Any, bottom: Any, assessment: Assessment, i: int, c: float | None, angles: Array
) -> None:
    """Draw the magnitude and the real part of unit i's output impedance."""
    unit = UnitModel.of(assessment.briefing(i))
    scenario = assessment.plant.scenario
    hertz = angles / (2 * math.pi * scenario.sample_time)
    ohms = "Ω" if scenario.dgu else ""
    conductances = {"no load": 0.0}
    if unit.g:
        conductances["most constant power"] = -unit.g
    for (label, conductance), colour in zip(conductances.items(), COLOURS, strict=False):
        Z = _response(assessment.impedance(i, conductance), angles)
        top.loglog(hertz, np.linalg.norm(Z, 2, axis=(1, 2)), color=colour, label=label)
        Z = _response(assessment.certified_impedance(i, conductance), angles)
        bottom.semilogx(hertz, np.linalg.eigvalsh(Z + Z.conj().mT)[:, 0] / 2, color=colour)

    top.set(title="Output impedance" if scenario.dgu else "Response of y to v", ylabel="Magnitude")
    lowest, highest = top.get_ylim()
    top.set_ylim(bottom=max(lowest, highest / 1e4))  # it has a null at the Nyquist frequency
    _label_in(top.yaxis, ohms)
    if len(conductances) > 1:
        top.legend(loc="lower center")
    bottom.set(ylabel="Real part, filtered" if scenario.design.line_time_constant else "Real part")
    if c:
        _draw_bounds(bottom, c, unit.din + unit.G, ohms)
    bottom.yaxis.set_major_formatter(FuncFormatter(lambda value, _: quantity(value, ohms)))


@np.errstate(all="ignore")
def unit_figure(assessment: Assessment, i: int, c: float | None) -> Figure:
    """Return unit i's loop gain and impedance. `c` is that of its `exact` certificate, or None."""
    loop, inputs = assessment.loop(i)
    T = assessment.plant.scenario.sample_time
    angles = np.union1d(sweep(loop.angles[0], 50, 150), resonances(loop.poles))
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    axes: Any = figure.subplots(2, 2, sharex=True)
    (gain, magnitude), (phase, real_part) = axes
    _draw_loop_gain(gain, phase, loop, inputs, angles, T)
    _draw_impedance(magnitude, real_part, assessment, i, c, angles)
    for lower in (phase, real_part):
        lower.set_xlim(angles[[0, -1]] / (2 * math.pi * T))
        _label_in(lower.xaxis, "Hz")
    return figure


def modes_figure(modes: list[Eigenmode]) -> Figure:
    """Return the modes' damping ratios against their natural frequencies."""
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    axes = figure.subplots()

    def mark(marked: list[Eigenmode], **style: Any) -> None:
        hertz = [abs(mode.rate) / (2 * math.pi) for mode in marked]
        axes.semilogx(hertz, [mode.damping for mode in marked], linestyle="", **style)

    mark(modes, marker="x", color=COLOURS[0], markersize=5)
    outline = {"markerfacecolor": "none", "markersize": 11}
    mark(slowest(modes)[:1], marker="s", color=COLOURS[2], label="slowest", **outline)
    mark(least_damped(modes)[:1], marker="o", color=COLOURS[1], label="least damped", **outline)
    bottom = min((mode.damping - 0.1 for mode in modes if mode.damping <= 0), default=0.0)
    if bottom:
        axes.axhspan(bottom, 0, color=_FORBIDDEN_COLOUR, zorder=0)
    axes.set(xlabel="Natural frequency", ylabel="Damping ratio", ylim=(bottom, 1.1))
    _label_in(axes.xaxis, "Hz")
    axes.legend(loc="lower left")
    return figure
