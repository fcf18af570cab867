"""The operating points that a run or a design passes through, and what is found at each.

Inside its range, `exact` holds for all of them at once. Outside it there is only the spectral
radius, and that moves with the loads: a grid that starts stable need not stay so.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from agents.control.limiter import Limiter
from agents.controller import Controller
from coordinator.plant.base import Mode, Plant
from coordinator.plant.microgrid import Microgrid
from coordinator.verdict import TABLE, Finding, finding
from passigrid.analysis.causes import SATURATION, Cause, OutOfRange, PointFinding, out_of_range
from passigrid.analysis.checked_steps import heaviest_steps, most_networks, steps_of_networks
from passigrid.analysis.equilibrium_values import EquilibriumValues
from passigrid.analysis.history import RunHistory
from passigrid.analysis.linear_loop import NetworkLoop, controlled_units, linear_models
from passigrid.analysis.lost_inputs import UnderLoss
from passigrid.analysis.saturation import (
    limited_equilibrium,
    models_at_limits,
)
from passigrid.analysis.shedding import settled_loads
from passigrid.analysis.stability import DENSE_UP_TO, Radius, RadiusCache
from passigrid.support.progress import Progress, counted, no_progress
from scenarios.grid.equilibria import ActiveLimits, Equilibrium

UNSURVEYED = dict.fromkeys(
    ("steps_checked", "least_stable_point", "points_out_of_range", "points_left_out")
)
_SAME = 1e-6  # two radii that differ by less
_UNDER_LOSS: dict[UnderLoss | None, tuple[str, Cause | None]] = {
    UnderLoss.DIES_AWAY: ("stable", None),
    UnderLoss.BURSTS: ("fragile", Cause.BURSTS),
    UnderLoss.GROWS: ("oscillating", Cause.GROWS),
    None: ("unchecked", Cause.LARGE_UNDER_LOSS),
}


@dataclass
class CheckedPoint:
    """The network as it is at one step. A network of subsystems has only a radius."""

    step: int
    radius: Radius | None = None
    equilibrium: Equilibrium | None = None
    active_limits: ActiveLimits = field(default_factory=dict)
    equilibrium_values: EquilibriumValues | None = None
    lowest_voltage: float | None = None
    highest_voltage: float | None = None
    is_collapsed: bool = False  # whether a limit acts, and a voltage is under half its nominal
    nonlinear: bool = False  # by more than duty limits, in a grid that is small enough to simulate
    out_of_range: list[OutOfRange] = field(default_factory=list)
    findings: list[PointFinding] = field(default_factory=list)
    lacks_a_model: bool = False  # whether some unit's controller is not known, or is not linear
    left_out: int = 0  # the distinct networks before it that there was no time to check

    @property
    def fails(self) -> bool:
        """Whether it is known to have no power flow, or an unstable one."""
        is_unstable = self.radius is not None and not self.is_stable
        return is_unstable or any(TABLE[found.verdict].refutes for found in self.findings)

    @property
    def abnormal(self) -> list[str]:
        """Clauses on the buses that rest far too high or too low, if no window is required."""
        return (
            [text for _, text in self.equilibrium_values.abnormal().values()]
            if self.equilibrium_values
            else []
        )

    @property
    def is_stable(self) -> bool:
        """Whether it has a spectral radius, and that is under one."""
        return self.radius is not None and self.radius.value < 1


def _power_flow(grid: Microgrid, step: int) -> CheckedPoint:
    """Return the grid's point with all that follows from its power flow, but with no radius."""
    flow, active = limited_equilibrium(grid)
    reasons = out_of_range(grid, flow, active)
    point = CheckedPoint(step, equilibrium=flow, active_limits=active, out_of_range=reasons)
    if flow is None:
        point.findings = [PointFinding("no-operating-point", reasons[0])]
        return point
    point.findings = [PointFinding("limited", r) for r in reasons if r.cause in SATURATION]
    energised = grid.energised() & (flow.voltage != 0)  # as an island that nothing can feed is
    if energised.any():
        point.lowest_voltage = float(flow.voltage[energised].min())
        point.highest_voltage = float(flow.voltage[energised].max())
    point.equilibrium_values = EquilibriumValues(grid, flow)
    point.is_collapsed = bool(active and (flow.voltage < grid.nominal_voltage / 2)[energised].any())
    nonlinear = grid.timeline.is_limited.any() or grid.loads().power.any()
    point.nonlinear = bool(nonlinear) and len(grid.z) <= DENSE_UP_TO
    return point


def _add_radius(
    point: CheckedPoint, plant: Plant, radii: RadiusCache, limiters: Mapping[int, Limiter]
) -> None:
    """Give the point its spectral radius, if it has one and every controller's model is known."""
    controlled = controlled_units(plant)
    point.lacks_a_model = any(i not in radii.models for i in controlled)
    if not controlled or point.lacks_a_model:
        return
    if point.fails:  # it has no power flow
        return
    at_limits = {}
    if isinstance(plant, Microgrid) and point.equilibrium and point.active_limits:
        if len(plant.z) > DENSE_UP_TO:
            point.findings.append(PointFinding("unchecked", OutOfRange(Cause.LARGE_AT_LIMIT)))
            return
        at_limits = models_at_limits(
            plant, radii.models, point.equilibrium, point.active_limits, limiters
        )
    loop = NetworkLoop(plant, radii.models, point.equilibrium, at_limits)
    point.radius = radii.of_loop(loop, dense=bool(at_limits))
    if point.is_stable and plant.scenario.plant.message_loss:
        verdict, cause = _UNDER_LOSS[radii.under_loss(plant, loop)]
        if cause:
            point.findings.append(PointFinding(verdict, OutOfRange(cause)))


def _network_key(plant: Plant) -> Hashable:
    """Return a value that tells apart any two states of the plant's switches."""
    arrays = [plant.wiring.attached, plant.wiring.closed, plant.channels.intact]
    if isinstance(plant, Microgrid):
        arrays.append(plant.load_fraction)
    return (*plant.modes, *(array.tobytes() for array in arrays))


def _settings_key(plant: Plant) -> Hashable:
    """Return a value that tells apart any two operating points of one network."""
    if not isinstance(plant, Microgrid):
        return None
    loads = plant.conditions.settings  # also those that are off, since they may return
    arrays = *loads, plant.circuit.source, plant.u * ~plant.driven, *plant.current_limits
    return tuple(array.tobytes() for array in arrays)


def _is_transitional(plant: Plant) -> bool:
    """Return whether a unit is starting alone, or a subsystem has no agent.

    A subsystem need not be stable by itself, so such a network is not judged unless it is the last.
    """
    controlled = plant.in_mode(Mode.CONTROLLED)
    if (controlled & ~plant.wiring.attached[: len(controlled)]).any():
        return True
    return not isinstance(plant, Microgrid) and bool(plant.in_mode(Mode.HOLD, Mode.TRIP).any())


def check_point(
    plant: Plant, step: int, radii: RadiusCache, limiters: Mapping[int, Limiter]
) -> CheckedPoint:
    """Check the plant as its switches and settings are now, which is how they are at `step`."""
    point = CheckedPoint(step)
    if isinstance(plant, Microgrid) and not _is_transitional(plant):
        point = _power_flow(plant, step)
    _add_radius(point, plant, radii, limiters)
    return point


def point_at(history: RunHistory, step: int) -> CheckedPoint:
    """Check the operating point of one sample."""
    radii = RadiusCache(linear_models(history.controllers(step)))
    plant = history.plant_at(step)
    with settled_loads(plant):
        return check_point(plant, step, radii, history.limiters)


def check_points(history: RunHistory, progress: Progress = no_progress) -> list[CheckedPoint]:
    """Check the operating points that matter, in order. The last is that of the last step.

    Each distinct network is checked. If there are too many, the last point counts those left out.
    """
    replayed = history.replayed_plant()
    plant = replayed.plant
    radii: dict[tuple[Controller, ...], RadiusCache] = {}
    known: dict[Hashable, dict[Hashable, CheckedPoint]] = {}  # by network, and then by settings
    left_out = set()
    heaviest = heaviest_steps(history, plant)
    repeats, most_repeats = 0, 3 * most_networks(plant)  # of a network, with other settings
    points = []
    steps = sorted({*heaviest, *steps_of_networks(history, plant)})
    for step in counted(steps, "checking operating points", progress):
        replayed.reach(step)
        is_last = step == history.steps - 1
        if _is_transitional(plant) and not is_last:
            continue
        controllers = history.controllers(step)
        gains = tuple(controllers.values())
        network = _network_key(plant), tuple(map(id, gains))
        if network not in known and len(known) >= most_networks(plant) and not is_last:
            left_out.add(network)
            continue
        if gains not in radii:
            radii[gains] = RadiusCache(linear_models(controllers))
        by_settings, settings = known.setdefault(network, {}), _settings_key(plant)
        if settings not in by_settings:
            repeats += bool(by_settings)
            if by_settings and repeats > most_repeats and step not in heaviest and not is_last:
                continue
            with settled_loads(plant):
                by_settings[settings] = check_point(plant, step, radii[gains], history.limiters)
        points.append(replace(by_settings[settings], step=step))
    points[-1].left_out = len(left_out - known.keys())
    return points


def radius_keys(radius: Radius | None) -> dict[str, Any]:
    """Return the keys by which a result gives its spectral radius."""
    return {
        "spectral_radius": radius.value if radius else None,
        "spectral_radius_is_estimate": radius is not None and not radius.exact,
    }


def equilibria_of(points: Iterable[CheckedPoint]) -> list[tuple[int, EquilibriumValues]]:
    """Return the sample and the equilibrium of each of these points that has one."""
    return [(point.step, point.equilibrium_values) for point in points if point.equilibrium_values]


def _for_good(found: Finding, last: CheckedPoint) -> Finding:
    """Return the finding, as one of an overload if its current is beyond the limit to the end."""
    overloads = (
        reason for reason in last.out_of_range if reason.cause is Cause.BEYOND_CURRENT_LIMIT
    )
    if any(reason.text == found["text"] for reason in overloads):
        return finding("overloaded", found["text"], found["step"])
    return found


def survey(
    points: Sequence[CheckedPoint], known_radius: float | None
) -> tuple[dict[str, Any], list[Finding]]:
    """Return the keys and the findings that these points give a result.

    `known_radius` is the one that the result gives anyway. "least_stable_point" is None unless a
    point is worse than that.
    """
    outside = [
        {
            "step": point.step,
            "lowest_voltage": point.lowest_voltage,
            "highest_voltage": point.highest_voltage,
            "cause": reason.text,
        }
        for before, point in pairwise([CheckedPoint(-1), *points])
        if (point.out_of_range, point.lowest_voltage)
        != (before.out_of_range, before.lowest_voltage)
        for reason in point.out_of_range
    ]
    first_steps: dict[PointFinding, int] = {}
    largest = known_radius or 0.0
    worst_step = None
    for point in points:
        for point_finding in point.findings:
            first_steps.setdefault(point_finding, point.step)
        radius = point.radius.value if point.radius else 0.0
        if radius > largest + _SAME or radius >= 1 > largest:
            largest = radius
            worst_step = point.step

    findings = [finding(first.verdict, first.text, step) for first, step in first_steps.items()]
    findings = [_for_good(found, points[-1]) for found in findings]
    unknown = next((point for point in points if point.lacks_a_model), None)
    if unknown and points[-1].radius:  # or the missing radius speaks for itself
        text = "some unit's controller has no known linear model"
        findings.append(finding("unchecked", text, unknown.step))
    if left_out := sum(point.left_out for point in points):
        networks = "network was" if left_out == 1 else "networks were"
        findings.append(finding("unchecked", f"{left_out:,} further distinct {networks} left out"))
    if largest >= 1:
        findings.append(finding("unstable", f"the spectral radius is {largest:.6f}", worst_step))
    worst = None if worst_step is None else {"step": worst_step, "spectral_radius": largest}
    keys = {
        "steps_checked": sorted({point.step for point in points}),
        "least_stable_point": worst,
        "points_out_of_range": outside,
        "points_left_out": left_out,
    }
    return keys, findings
