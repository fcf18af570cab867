"""The lowest and highest voltages and currents of a microgrid, between its samples too.

They are worked out from the samples afterwards. So a run is neither changed nor slowed down, and
it does not matter whether the plant's own step or compiled code has made it.
"""

from collections.abc import Container, Mapping

import numpy as np

from coordinator.plant.microgrid import Microgrid
from coordinator.plant.resimulation import Extremes, Samples
from gridmodels.arrays import Array
from gridmodels.loads import Loads
from scenarios.grid.limits import CurrentLimits
from scenarios.grid.timeline import Timeline
from scenarios.kinds import CURRENTS, VOLTAGES

__all__ = ["Extremes", "between_samples", "between_states", "tell_the_loads"]


def _held(values: Array, count: int) -> Array:
    return np.broadcast_to(values, (count, len(values)))


def _extremes(
    grid: Microgrid, z: Array, duty: Array, sources: Array, loads: Loads, limits: CurrentLimits
) -> Extremes:
    """Each array has a row for each sample, but the limits may have just one."""
    running = grid.running()
    least, most = (np.broadcast_to(each, duty.shape) for each in grid.open_currents(limits))
    samples = Samples(
        z=z.T,
        duty=(duty * running).T,
        source=sources.T,
        loads=Loads(*(values.T for values in loads)),
        least_current=least.T,
        most_current=most.T,
    )
    return grid.resimulation.extremes(samples, running | grid.circuit.has_diode)


def between_states(grid: Microgrid, z: Array, duty: Array) -> Extremes:
    """Return the extremes of consecutive samples, with the grid's loads and switches held.

    Row k of `z` is the grid's whole state in sample k, and that of `duty` is what it then applied.
    """
    loads = Loads(*(_held(values, len(z)) for values in grid.loads()))
    return _extremes(grid, z, duty, _held(grid.circuit.source, len(z)), loads, grid.current_limits)


def tell_the_loads(timeline: Timeline, signals: Container[str]) -> bool:
    """Return whether recorded signals say how much of each load was on. Old folders may not."""
    return "load_fraction" in signals or timeline.has_only_measured_loads


def between_samples(
    grid: Microgrid, first: int, rows: Mapping[str, Array], duty_before: Array | None = None
) -> Extremes:
    """Return the extremes of recorded rows, which begin at the sample `first`.

    The rows must lie within one segment, and `grid` must have that segment's switches.
    `duty_before` was applied in the sample before the first.

    Unless they `tell_the_loads`, they give just the samples.
    """
    x, duty = rows["x"], rows["u"]
    count, units = duty.shape
    V = np.hstack([x[:, VOLTAGES], rows.get("bus", x[:, :0])])
    if not (count and tell_the_loads(grid.timeline, rows)):
        sampled = np.hstack([V, x[:, CURRENTS]])
        return Extremes(sampled, sampled)

    timeline, fraction = grid.timeline, rows.get("load_fraction", 0.0)
    loads = Loads(
        current=fraction * timeline.values("load", first, count),
        conductance=fraction * timeline.values("load-resistance", first, count),
        power=fraction * timeline.values("load-power", first, count),
        nominal=timeline.values("reference", first, count),
    )
    if timeline.has_only_measured_loads:
        loads = loads._replace(current=rows["load"])
    before = np.vstack([duty[0] if duty_before is None else duty_before, duty[:-1]])
    z = np.zeros((grid.circuit.size, count)).T
    lines = rows.get("line", x[:, :0])
    grid.circuit.fill_state(z, V, x[:, CURRENTS], lines, before * grid.running(), loads)
    sources = timeline.values("source", first, count)[:, :units]
    may_block = (timeline.tells_range | timeline.tells_power).any()
    limits = timeline.limits(np.arange(first, first + count)) if may_block else grid.current_limits
    return _extremes(grid, z, duty, sources, loads, limits)
