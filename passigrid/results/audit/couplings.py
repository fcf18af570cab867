"""Checks that the coupling input which each unit was sent is the one that its links give.

    v_i = sum_j l_ij (y_j - y_i) + w_i

w_i is a subsystem's disturbance. The v on which its set-point rests must be the same sum over the
references. A line with inductance contributes its recorded current instead. The sum is formed
here, but which links are live in a sample is taken from the run's event history.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from coordinator.plant.wiring import Wiring
from gridmodels.arrays import Array, Mask
from passigrid.results.audit.journal import AuditedJournal
from passigrid.results.record import Record, Signals
from scenarios.kinds import VOLTAGES

_TOLERANCE = 1e-10  # of the largest term that v can have


def _incidence(wiring: Wiring) -> scipy.sparse.csr_array:
    """Return the matrix that adds a link's flow to its sink, and takes it from a two-way source."""
    links = np.arange(len(wiring.sink))
    two_way = links[wiring.two_way]
    rows = np.concatenate([wiring.sink, wiring.source[two_way]])
    columns = np.concatenate([links, two_way])
    signs = np.concatenate([np.ones(len(links)), -np.ones(len(two_way))])
    return scipy.sparse.csr_array((signs, (rows, columns)), (len(wiring.nodes), len(links)))


def _outputs(record: Record, signals: Signals, matrices: list[Array]) -> tuple[Array, float]:
    """Return y by node, output and sample, and the size of the largest term in it.

    `matrices` are the subsystems' C. A microgrid has none, since its outputs are its voltages.
    """
    x = signals["x"].T
    if matrices:
        y = np.array([C @ x[states] for C, states in zip(matrices, record.layout.x, strict=True)])
        return y, np.abs(x).max() * max(np.abs(C).max() for C in matrices)
    voltages = np.vstack([x[VOLTAGES], signals["bus"].T]) if "bus" in signals else x[VOLTAGES]
    return voltages[:, None], np.abs(voltages).max()


def _is_measured_disturbance(
    record: Record, first: int, told: Array, incidence: scipy.sparse.csr_array, flows: Array
) -> Mask:
    """Return whether the v that units are `told` to expect is these flows and their own w alone."""
    by_links = (incidence @ flows.reshape(len(flows), told[0].size)).reshape(told.shape)
    rest = told - by_links
    allowed = _TOLERANCE * (np.abs(told).max() + np.abs(flows).max(initial=0.0))
    is_right = np.ones(told.shape, dtype=bool)
    for k in np.flatnonzero(np.diff(rest, prepend=np.inf).any(axis=(0, 1))).tolist():
        measured = record.timeline.measured(first + k).reshape(told.shape[:2])
        is_right[..., k] = np.abs(rest[..., k] - measured) <= allowed
    return is_right


def coupling_errors(record: Record, journal: AuditedJournal) -> Iterator[str]:
    """Yield a breach for the first recorded v that does not fit its links, if there is one."""
    scenario = record.scenario
    matrices = [np.array(unit.C) for unit in scenario.subsystem]
    inductive_lines = np.flatnonzero([line.inductance for line in scenario.line])
    for start, stop, plant in record.history.segments():
        wiring = plant.wiring
        incidence = _incidence(wiring)
        weights = np.where(wiring.live(), wiring.weight, 0.0)
        # A loss within a sample comes after its measurement, when the links were still others.
        near_a_loss = wiring.units_among(
            [
                wiring.index[node]
                for unit, step in journal.before_loss
                if step == start
                for node in journal.neighbourhood(unit)
            ]
        )
        for first, signals in record.chunks(start, stop):
            y, size = _outputs(record, signals, matrices)
            flows = weights[:, None, None] * (y[wiring.source] - y[wiring.sink])
            if len(inductive_lines):
                flows[inductive_lines, 0] = signals["line"].T
            by_node = (incidence @ flows.reshape(len(flows), y[0].size)).reshape(y.shape)
            v = by_node[: len(record.ids)]
            allowed = _TOLERANCE * size * wiring.weight.max(initial=0.0) + 1e-300
            if "disturbance" in signals:
                disturbance = signals["disturbance"].T.reshape(v.shape)
                v = v + disturbance
                allowed += _TOLERANCE * np.abs(disturbance).max()
            is_right = np.abs(v - signals["v"].T.reshape(v.shape)) <= allowed
            if "expected_v" in signals:
                references = signals["output_reference"].T.reshape(v.shape)
                flows = weights[:, None, None] * (
                    references[wiring.source] - references[wiring.sink]
                )
                told = signals["expected_v"].T.reshape(v.shape)
                is_right &= _is_measured_disturbance(record, first, told, incidence, flows)
            if first == start:
                is_right[near_a_loss, :, 0] = True
            if not is_right.all():
                i, _, k = np.argwhere(~is_right)[0]
                name = scenario.label(record.ids[i])
                yield f"step {first + k}: the v of unit {name} does not fit its links"
                return
