"""The proof for one cluster of load buses: a storage X is searched for, and then checked apart.

The signals q are the buses' voltages V, the lines' currents i, the converters' voltages y, and for
each bus a u with |u| <= |V|, by which its loads feed in w = m V + r u. All are deviations from an
equilibrium. The states x are the voltages of capacitors and the currents of inductors. With each
converter's passivity index e, and for every q that obeys the circuit,

    d(x'X x)/dt  <  sum (1 - h) R i^2  +  sum e y^2  -  sum w V  +  sum mu (r/2) (u^2 - V^2),

where h is 1/2 for a line from a converter, and else 0. The last sum is never positive, so this is
the S-procedure with the multiplier mu.

With a line filter of the ratio k, a converter sees the filtered current j = i/k + (1 - 1/k) f of
each of its lines, where f is one more state. The first three sums then become

    (sum R i^2 - sum w V) / k  +  sum e y^2  +  sum ((1 - 1/k) y f - R j^2 / 2).
"""

from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridmodels.arrays import Array, Indices
from gridmodels.line_filter import LineFilter
from gridmodels.network import islands

_MULTIPLIERS = (1.0, 4.0, 16.0, 2.0, 8.0, 64.0, 32.0, 256.0)  # a resonance needs a large mu
_WITH_FILTER = (0.5, 0.25)  # these come first, since the filter weakens the other terms
_SLACK = 1e-3  # of each signal's weight, which the search leaves for the check
_ROUNDING = 16 * float(np.finfo(float).eps)


class SectorBus(NamedTuple):
    """A bus whose loads feed in between `least` and `most` times its voltage's deviation, in S."""

    capacitance: float
    least: float
    most: float


class Branch(NamedTuple):
    """A line of a cluster, whose nodes are numbered with the buses before the converters."""

    start: int  # a bus or a converter
    end: int  # a bus
    resistance: float
    inductance: float


class Cluster(NamedTuple):
    """Load buses that lines join directly, with the converters that feed them."""

    buses: tuple[SectorBus, ...]
    passivity_indices: tuple[float, ...]  # what each converter can spare for this cluster, in S
    lines: tuple[Branch, ...]
    line_filter: LineFilter | None = None

    @property
    def filtered_lines(self) -> list[int]:
        """The places in `lines` of those whose current has a filter's state."""
        from_converter = [k for k, line in enumerate(self.lines) if line.start >= len(self.buses)]
        return from_converter if self.line_filter else []

    @property
    def states(self) -> int:
        """An upper bound on its number of states."""
        return len(self.buses) + len(self.lines) + len(self.filtered_lines)


class ClusterModel(NamedTuple):
    """The circuit x = q[states], dx/dt = F q, M q = 0, with each signal scaled to a weight of one.

    The right side of the inequality is q'(supply + mu sector) q.
    """

    states: Indices
    F: Array
    M: Array
    supply: Array
    sector: Array


def _inductor_cutsets(cluster: Cluster, equations: Array, storage: Array) -> list[Array]:
    """Return the sums of currents that inductors alone keep at zero, at junctions with no load."""
    count = len(cluster.buses)
    ground = count  # which stands for every converter too
    ties = [(k, ground) for k, bus in enumerate(cluster.buses) if any(bus)]
    for k, line in enumerate(cluster.lines, count):
        if not storage[k]:
            ties.append((min(line.start, ground), line.end))
    island = islands(count + 1, [start for start, _ in ties], [end for _, end in ties])
    floating = set(island) - {island[ground]}
    return [equations[:count][island[:count] == number].sum(axis=0) for number in floating]


def _filtered_port(line: Branch, direct: float, in_circuit: bool) -> Array:
    """Return the supply of a converter's line, as a quadratic form in [i, f, the port's voltage].

    The filtered current is j = direct i + (1 - direct) f. If the line is not `in_circuit`, the port
    is at its bus. Its L/R is within the bound, so it dissipates R j^2, of which half is free.
    """
    i, f, voltage = np.eye(3)
    j = direct * i + (1 - direct) * f
    R = line.resistance
    losses = R / 2 * np.outer(j, j)
    if in_circuit:
        losses = direct * R * np.outer(i, i) - losses
    return np.asarray(losses + (1 - direct) / 2 * (np.outer(voltage, f) + np.outer(f, voltage)))


def cluster_model(cluster: Cluster) -> ClusterModel:
    """Return the circuit's equations and the inequality's quadratic forms over q = [V, i, f, y, u].

    Each bus, line and filter has one equation: storage[k] dq[k]/dt = equations[k] q.
    """
    buses, lines = cluster.buses, cluster.lines
    count = len(buses)
    rows = cluster.states
    f = {count + k: place for place, k in enumerate(cluster.filtered_lines, count + len(lines))}
    direct = 1 / cluster.line_filter.ratio if cluster.line_filter else 1.0
    feeders = [k for k, e in enumerate(cluster.passivity_indices, count) if e > 0]
    uncertain = [k for k, bus in enumerate(buses) if bus.most > bus.least]
    y = {node: place for place, node in enumerate(feeders, rows)}
    u = {node: place for place, node in enumerate(uncertain, rows + len(y))}
    size = rows + len(y) + len(u)

    equations = np.zeros((rows, size))
    storage = np.zeros(rows)  # a capacitance or an inductance
    obeyed = np.ones(rows, dtype=bool)
    supply = np.zeros((size, size))
    sector = np.zeros((size, size))
    conductance = 1e-4 * sum(cluster.passivity_indices) + sum(abs(bus.most) for bus in buses)
    conductance = conductance or sum(abs(bus.least) for bus in buses)
    weights = np.full(size, conductance / (count + len(y)))

    for k, bus in enumerate(buses):
        m = (bus.most + bus.least) / 2
        r = (bus.most - bus.least) / 2
        storage[k] = bus.capacitance
        equations[k, k] = m
        supply[k, k] = -m * direct
        if k in u:
            equations[k, u[k]] = weights[u[k]] = r
            supply[k, u[k]] = supply[u[k], k] = -r / 2 * direct
            sector[u[k], u[k]] = r / 2
            sector[k, k] = -r / 2
    for node, place in y.items():
        supply[place, place] = weights[place] = cluster.passivity_indices[node - count]
    for k, line in enumerate(lines, count):
        between_buses = line.start < count
        supply[k, k] = weights[k] = line.resistance * (direct if between_buses else 0.5)
        equations[line.end, k] = 1.0
        if between_buses:
            equations[line.start, k] = -1.0
        if between_buses or line.start in y:
            storage[k] = line.inductance
            equations[k, k] = -line.resistance
            equations[k, y.get(line.start, line.start)] = 1.0
            equations[k, line.end] = -1.0
        else:  # a converter with no passivity index may have any voltage, and drive any current
            obeyed[k] = False
        if cluster.line_filter and k in f:
            storage[f[k]], weights[f[k]] = cluster.line_filter.theta, weights[k]
            equations[f[k], [k, f[k]]] = 1.0, -1.0
            port = [k, f[k], y.get(line.start, line.end)]
            supply[k, k] = 0.0
            supply[np.ix_(port, port)] += _filtered_port(line, direct, in_circuit=line.start in y)

    states = np.flatnonzero(storage)
    F = equations[states] / storage[states, None]
    implied = [cutset[states] @ F for cutset in _inductor_cutsets(cluster, equations, storage)]
    scale = weights**-0.5
    M = np.vstack([equations[obeyed & (storage == 0)], *implied]) * scale
    return ClusterModel(
        states=states,
        F=F * scale / scale[states, None],
        M=M / np.linalg.norm(M, axis=1, keepdims=True),
        supply=supply * np.outer(scale, scale),
        sector=sector * np.outer(scale, scale),
    )


def _candidate(model: ClusterModel, Q: Array) -> Array:
    """Return X from the KYP lemma's Riccati equation, on the signals that obey the circuit."""
    import scipy.linalg

    N = scipy.linalg.null_space(model.M) if len(model.M) else np.eye(len(Q))
    U, singular_values, Vt = np.linalg.svd(N[model.states])
    n = int((singular_values > 1e-9).sum())
    if n == 0:
        return np.zeros((len(model.states), len(model.states)))
    # q = T [the free states, the inputs], and x = U times the free states.
    U = U[:, :n]
    T = N @ Vt.T / np.concatenate([singular_values[:n], np.ones(len(Vt) - n)])
    AB = U.T @ model.F @ T
    W = T.T @ (Q - _SLACK * np.eye(len(Q))) @ T
    W = (W + W.T) / 2
    np.linalg.cholesky(W[n:, n:])  # raises unless the inequality holds at infinite frequency
    rate = np.abs(AB).max()
    A, B = np.hsplit(AB / rate, [n])
    P = scipy.linalg.solve_continuous_are(A, B, W[:n, :n], W[n:, n:], s=W[:n, n:])
    return np.asarray(-U @ P @ U.T / rate)


def check(model: ClusterModel, Q: Array, X: Array) -> bool:
    """Return whether q'Q q - d(x'X x)/dt is positive wherever M q = 0, by more than rounding.

    Adding M'Z + Z'M changes nothing there, whatever Z is (Finsler's lemma). So Z needs no accuracy.
    """
    X = (X + X.T) / 2
    M = model.M
    rate = np.zeros_like(Q)
    rate[model.states] = X @ model.F
    H = Q - rate - rate.T
    inverse = np.linalg.pinv(M)
    Z = inverse.T @ (np.eye(len(Q)) / 2 - H + H @ inverse @ M / 2)
    H = H + M.T @ Z + Z.T @ M
    if not (np.isfinite(H).all() and (np.diag(H) > 0).all()):
        return False

    magnitude = np.zeros_like(Q)  # of the terms that were summed, which bounds their rounding
    magnitude[model.states] = np.abs(X) @ np.abs(model.F)
    magnitude += np.abs(Q) + np.abs(M.T) @ np.abs(Z)
    diagonal = np.diag(H) ** -0.5
    scale = np.outer(diagonal, diagonal)
    error = _ROUNDING * len(H) * np.linalg.norm((magnitude + magnitude.T) * scale)
    return bool(np.linalg.eigvalsh(H * scale)[0] > error)


@lru_cache(maxsize=4096)
@np.errstate(all="ignore")
def is_proved(cluster: Cluster) -> bool:
    """Return whether some multiplier mu gives a storage that passes the check."""
    model = cluster_model(cluster)
    for mu in _WITH_FILTER + _MULTIPLIERS if cluster.line_filter else _MULTIPLIERS:
        Q = model.supply + mu * model.sector
        with suppress(np.linalg.LinAlgError, ValueError):
            if check(model, Q, _candidate(model, Q)):
                return True
    return False
