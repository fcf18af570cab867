"""The user's own controllers beside the default design, on the same events."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from agents.margins.loop import sweep
from coordinator.plant.between_samples import between_samples
from coordinator.plant.microgrid import Microgrid
from coordinator.recording.summary import labelled
from gridmodels.arrays import Array
from passigrid.analysis.equilibrium_values import in_service
from passigrid.analysis.equivalent_loops import equivalent_pi
from passigrid.analysis.extremes import FIGURES, Figure
from passigrid.analysis.saturation import limited_equilibrium
from passigrid.analysis.timing import timing
from passigrid.designing.units import controller_keys
from passigrid.designs import Design, assessed, decided, design
from passigrid.networks import Network, scenario_of
from passigrid.results.performance.deviations import voltages_and_currents
from passigrid.results.performance.judgement import judge
from passigrid.results.record import Record
from passigrid.results.view.curves import Curve
from passigrid.simulation import simulate
from passigrid.studies import common
from scenarios.schema import Scenario

Row = dict[str, Any]
_OF_A_RUN = "verdict", "findings", "warnings", "requirements", *FIGURES, "recovery", "phase_margin"
_MOST_IMPEDANCES = 3  # units
_LOWEST_ANGLE = 2e-4  # rad per sample
_SHORTEST_CLOSE_UP = 200  # samples


class _Swing(NamedTuple):
    """How far a node's voltage moves after the event at `step`."""

    share: float  # of its nominal voltage
    volts: float
    node: int
    step: int


def _movements(record: Record, grid: Microgrid, start: int, stop: int) -> dict[str, Array]:
    """Return each node's "dip" and "overshoot" in one segment, in V and between the samples too.

    A dip is measured from the voltage before the segment. An overshoot is measured from the voltage
    at rest, once that has been reached. A segment in which settings ramp has none.
    """
    nodes = len(grid.nominal_voltage)
    previous = record.read(max(start - 1, 0), max(start, 1))
    before = voltages_and_currents(previous)[0, :nodes]
    flow, _ = (None, None) if record.timeline.ramp_at(start) else limited_equilibrium(grid)
    rest = flow.voltage if flow else np.full(nodes, np.inf)
    dip, overshoot = np.zeros((2, nodes))
    has_reached = before <= rest
    for first, rows in record.chunks(start, stop):
        low, high = (V[:, :nodes] for V in between_samples(grid, first, rows, previous["u"][-1]))
        reached = np.logical_or.accumulate(np.vstack([has_reached, low <= rest]))
        beyond = high - np.where(reached[:-1], rest, before)  # it counts from the next sample on
        dip = np.fmax(dip, before - low.min(axis=0))
        overshoot = np.fmax(overshoot, beyond.max(axis=0))
        has_reached, previous = reached[-1], rows
    return {"dip": dip, "overshoot": overshoot}


def _swings(record: Record) -> dict[str, _Swing]:
    """Return the largest "dip" and "overshoot" of any bus in service, after any event."""
    largest: dict[str, _Swing] = {}
    for start, stop, grid in record.history.segments():
        assert isinstance(grid, Microgrid)
        for name, volts in _movements(record, grid, start, stop).items():
            share = np.where(in_service(grid) & np.isfinite(volts), volts / grid.nominal_voltage, 0)
            k = int(share.argmax())
            if name not in largest or share[k] > largest[name].share:
                size = float(share[k]), float(share[k] * grid.nominal_voltage[k])
                largest[name] = _Swing(*size, k, start)
    return largest


def _swing_figure(scenario: Scenario, swing: _Swing | None) -> Figure | None:
    if swing is None:
        return None
    bus = common.node_ids(scenario)[swing.node]
    size = {"voltage": swing.volts, "share": swing.share}
    return {"bus": bus, **labelled(scenario, bus), **size, **timing(scenario, swing.step)}


class _Side:
    """One set of controllers, with its run of the scenario."""

    def __init__(self, name: str, designed: Design) -> None:
        self.name = name
        self._design = designed
        self._scenario = scenario_of(designed.network)
        self._run = simulate(designed, allow_uncertified=True)  # its folder lasts as long as it
        self.record = Record(self._run.folder, self._scenario)
        self.swings = _swings(self.record) if self.record.steps else {}
        self.row = self._row()

    def _unit(self, i: int) -> Row:
        dgu = self._scenario.dgu[i]
        unit, outcome = self._design.units[dgu.id], decided(self._design)[0][i]
        T = self._scenario.sample_time
        return {
            "controller": controller_keys(outcome).get("controller"),
            "status": unit.status,
            "explanation": unit.explanation,
            "margins": assessed(self._design).unit_json(i)["margins"],
            "equivalent_pi": None if unit.K is None else equivalent_pi(dgu, T, unit.K),
        }

    def _row(self) -> Row:
        scenario = self._scenario
        summary = judge(self.record, with_margin=True)
        return {
            "controllers": self.name,
            "certified": self._design.certified,
            **{key: summary[key] for key in _OF_A_RUN},
            **{key: _swing_figure(scenario, self.swings.get(key)) for key in ("dip", "overshoot")},
            "units": {scenario.label(id): self._unit(i) for i, id in enumerate(scenario.ids)},
        }

    def response(self, signal: int, start: int, stop: int) -> Row:
        """Return a thinned curve of a node's voltage, or after those of a converter's current."""
        curve = Curve(start, stop)
        for first, rows in self.record.chunks(start, min(stop, self.record.steps)):
            curve.add(first, voltages_and_currents(rows)[:, signal])
        is_known = np.isfinite(curve.values)
        time = curve.steps[is_known] * self._scenario.sample_time
        return {"time": time.tolist(), "value": curve.values[is_known].tolist()}

    def impedance(self, i: int) -> Row | None:
        """Return unit i's output impedance in ohms against Hz, if its controller is linear."""
        controller = decided(self._design)[0][i].controller
        if controller is None or controller.linear_model() is None:
            return None
        A, B, C, D = assessed(self._design).impedance(i)
        angles = sweep(_LOWEST_ANGLE, per_decade=40, even=2)[:-1]  # it has a null at the last
        z = np.exp(1j * angles)[:, None, None]
        Z = (C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D)[:, 0, 0]
        hertz = angles / (2 * math.pi * self._scenario.sample_time)
        return {"frequency": hertz.tolist(), "real": Z.real.tolist(), "imaginary": Z.imag.tolist()}


def _close_up(scenario: Scenario, sides: list[_Side], event: int) -> tuple[int, int]:
    """Return the samples around an event, for a few times the longer recovery."""
    durations = [(side.row["recovery"] or {}).get("duration") or 0.0 for side in sides]
    length = max(round(4 * max(durations) / scenario.sample_time), _SHORTEST_CLOSE_UP)
    return max(event - length // 10, 0), min(event + length, scenario.steps)


def _responses(scenario: Scenario, sides: list[_Side]) -> Row | None:
    """Return the curves of the bus that dips most, and of the converter with the peak current."""
    ran = [side for side in sides if side.swings]
    if not ran:
        return None
    dip = max(side.swings["dip"] for side in ran)
    nodes = common.node_ids(scenario)
    unit = ran[0].row["peak_current"]["unit"]
    signals = {"voltage": dip.node, "current": len(nodes) + nodes.index(unit)}
    windows = {"whole": (0, scenario.steps), "close_up": _close_up(scenario, ran, dip.step)}
    return {"bus": scenario.label(nodes[dip.node]), "unit": scenario.label(unit)} | {
        window: {
            quantity: {side.name: side.response(signal, *ends) for side in ran}
            for quantity, signal in signals.items()
        }
        for window, ends in windows.items()
    }


def compare(
    network: Network,
    *,
    controllers: Mapping[Any, Any] | None = None,
    gains: Mapping[Any, Any] | None = None,
    executor: Executor | None = None,
    progress: common.StudyProgress | None = None,
) -> dict[str, Any]:
    """Run the network with its own controllers, and again with the gains that its agents design.

    Both runs have the same events, noise and lost messages. A controller with no certificate runs
    too, and its row says so.

    Parameters
    ----------
    network : Network
        A microgrid.
    controllers, gains : mapping, optional
        Further controllers of your own, as `passigrid.design` takes them.
    executor : concurrent.futures.Executor, optional
        Designs the units in parallel, with the same results.
    progress : callable, optional
        Is called with the number of jobs that are done, and the number of all.

    Returns
    -------
    dict
        "rows" has the figures of the "own" controllers, if there are any, and of the "default"
        ones. "verdict" and "requirements" are those of the first row.

    Examples
    --------
    >>> network = passigrid.load("ferguson48").replace(steps=300)
    >>> gain = passigrid.design(network).units[1].K
    >>> result = passigrid.studies.compare(network, gains={1: 0.8 * gain})
    >>> [row["controllers"] for row in result["rows"]]
    ['own', 'default']
    """
    scenario = common.microgrid(network)
    given = {scenario.find(name) for name in (*(controllers or ()), *(gains or ()))}
    own = [i for i, dgu in enumerate(scenario.dgu) if dgu.controller or dgu.id in given]
    report = common.task_progress(progress)
    sides = []
    if given or own:
        report("", 0, 2)
        designed = design(network, controllers=controllers, gains=gains, executor=executor)
        sides.append(_Side("own", designed))
    report("", len(sides), len(sides) + 1)
    without = tuple(dgu.model_copy(update={"controller": None}) for dgu in scenario.dgu)
    sides.append(
        _Side("default", Design(scenario.model_copy(update={"dgu": without}), {}, executor))
    )

    drawn = (own or list(range(len(scenario.dgu))))[:_MOST_IMPEDANCES]
    return {
        "scenario": network.name,
        "verdict": sides[0].row["verdict"],
        "requirements": sides[0].row["requirements"],
        "rows": [side.row for side in sides],
        "responses": _responses(scenario, sides),
        "impedances": {
            scenario.label(scenario.ids[i]): {side.name: side.impedance(i) for side in sides}
            for i in drawn
        },
    }
