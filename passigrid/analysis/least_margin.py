"""The one phase margin of a result: the least of any unit, in the network."""

from collections.abc import Mapping, Sequence

import numpy as np

from agents.margins.loop import Margins
from coordinator.plant.base import Plant
from coordinator.plant.microgrid import Microgrid
from coordinator.recording.summary import labelled
from passigrid.analysis.extremes import Figure
from passigrid.analysis.history import RunHistory
from passigrid.analysis.linear_loop import PrimaryLoop, controlled_units, linear_models
from passigrid.analysis.margins import WHOLE_UP_TO, Assessment
from passigrid.analysis.operating_points import CheckedPoint
from passigrid.analysis.saturation import models_at_limits
from passigrid.analysis.shedding import settled_loads
from passigrid.analysis.stability import DENSE_UP_TO
from passigrid.analysis.timing import timing
from scenarios.schema import Scenario


def _is_required(scenario: Scenario) -> bool:
    return bool(scenario.require and scenario.require.phase_margin)


def margins_at(plant: Plant, history: RunHistory, point: CheckedPoint) -> Mapping[int, Margins]:
    """Return the margins of the units that regulate at this point, and so are at no limit.

    Of a large network, only those of the thinnest units are measured, in their neighbourhoods.
    """
    models = linear_models(history.controllers(point.step))
    at_limits = {}
    if isinstance(plant, Microgrid) and (flow := point.equilibrium):
        at_limits = models_at_limits(plant, models, flow, point.active_limits, history.limiters)
    primary = PrimaryLoop(plant, models | at_limits, point.equilibrium, at_limits)
    if primary.size > (DENSE_UP_TO if _is_required(plant.scenario) else WHOLE_UP_TO):
        return Assessment(plant, models, limiters=lambda: history.limiters).measured
    loop = primary.at_actuators(np.zeros((plant.layout.states, 0)))
    inputs = range(plant.layout.inputs)
    regulating = (i for i in controlled_units(plant) if i not in at_limits)
    return {i: loop.margins(own) for i in regulating if (own := inputs[plant.layout.u[i]])}


def least_phase_margin(history: RunHistory, points: Sequence[CheckedPoint]) -> Figure | None:
    """Return the least phase margin at the first point; or at any of them, if one is required.

    It is None if some point has no linear loop. An unstable point has a margin of zero, also if
    only its current sharing is unstable.
    """
    scenario = history.scenario
    if not _is_required(scenario):
        points = points[:1]
    if any(point.radius is None for point in points):
        return None
    # Points with the same linear loop share one object for its radius.
    distinct = {id(point.radius): point for point in reversed(points)}
    replayed = history.replayed_plant()
    found = []
    is_estimate = False
    for point in sorted(distinct.values(), key=lambda point: point.step):
        replayed.reach(point.step)
        with settled_loads(replayed.plant):
            at_point = margins_at(replayed.plant, history, point)
        regulating = set(controlled_units(replayed.plant)) - point.active_limits.keys()
        is_estimate |= any(i not in at_point and scenario.units[i].shape[1] for i in regulating)
        for i, margins in at_point.items():
            found.append((margins.phase if point.is_stable else 0.0, point.step, i))
    if not found:
        return None
    phase, step, i = min(found)
    unit = scenario.ids[i]
    figures = {"phase": phase, "is_estimate": is_estimate}
    return {"unit": unit, **labelled(scenario, unit), **figures, **timing(scenario, step)}
