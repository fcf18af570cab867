"""Tries the jumps of a scenario one by one, each from the equilibrium before it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordinator.plant.microgrid import Microgrid
from coordinator.verdict import Finding, finding
from passigrid.analysis.history import RunHistory
from passigrid.analysis.large_signal import LargeSignalSimulation, hold_corrections
from passigrid.analysis.operating_points import CheckedPoint
from passigrid.analysis.saturation import limited_equilibrium
from passigrid.analysis.shedding import settle_loads
from scenarios.moments import moment

_MOST_JUMPS = 40  # that a design tries one by one


class Dip(NamedTuple):
    """A jump of the loads or the switches that the grid does not ride through."""

    finding: Finding
    warning: str | None = None


def _ride_through(history: RunHistory, point: CheckedPoint) -> Dip | None:
    """Simulate the events of the point's step, from the equilibrium before them."""
    replayed = history.replayed_plant()
    replayed.reach(point.step - 1)
    grid = replayed.plant
    assert isinstance(grid, Microgrid)
    settle_loads(grid)
    start, _ = limited_equilibrium(grid)
    if start is None:
        return None
    driven_before = grid.driven.copy()
    hold_corrections(grid, start.correction)
    grid.set_state(start.voltage, start.current, None, np.where(driven_before, start.duty, grid.u))
    delayed = [grid.u.copy()] * history.scenario.plant.input_delay
    simulation = LargeSignalSimulation(grid, history, point.step, delayed)

    replayed.reach(point.step)
    hold_corrections(grid, start.correction)
    np.clip(grid.I, *grid.open_currents(grid.current_limits), out=grid.I)
    simulation.follow_targets()
    failure = simulation.failure(point, brief=True)
    if failure is None:
        return None
    text = f"the grid does not return to equilibrium: {failure['text']}"
    cause = "is more than the converters can follow"
    if simulation.overloaded and grid.loads().power.max() > 0:
        cause = "takes constant power past the current limit"
    when = moment(grid.scenario, point.step)
    return Dip(
        finding("fragile", text, point.step),
        f"The dip at {when} {cause}. Try a ramp, a wider limit or more capacitance.",
    )


def jumps_to_try(history: RunHistory, points: Sequence[CheckedPoint]) -> list[CheckedPoint]:
    """Return the first stable points that a nonlinear grid reaches by a jump.

    Constant power draws more as the voltage dips, so it can pass a limit that it keeps in
    equilibrium. A unit joins by a soft start, which is no jump.
    """
    events = history.scenario.event
    jumps = {event.step for event in events if not event.ramp}
    jumps -= {event.step for event in events if event.kind in ("restart", "add")}
    doubtful = [point for point in points if point.nonlinear and point.is_stable]
    return [point for point in doubtful if point.step in jumps][:_MOST_JUMPS]


def try_jumps(
    history: RunHistory, points: Sequence[CheckedPoint], jumps: Sequence[CheckedPoint]
) -> Dip | None:
    """Return the first point that is collapsed, or of the `jumps` is not ridden through to."""
    steps = {point.step for point in jumps}
    for point in points:
        if point.is_collapsed:
            text = (
                f"a bus settles at {point.lowest_voltage:.3g} V, where a run is soon taken as"
                " collapsed"
            )
            return Dip(finding("fragile", text, point.step))
        if point.step in steps and (dip := _ride_through(history, point)):
            return dip
    return None
