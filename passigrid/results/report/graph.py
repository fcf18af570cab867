"""Where to draw each unit and link."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import shortest_path

from coordinator.plant.base import Plant
from scenarios.grid.models import Array

WIDTH, HEIGHT, _MARGIN = 1000, 340, 36
LABELLED_UP_TO, MOST_LINKS = 40, 60_000
_PIVOTS = 24


def _distances(adjacency: Any, sources: Any) -> Array:
    hops = shortest_path(adjacency, "D", directed=False, unweighted=True, indices=sources)
    reachable = np.isfinite(hops)
    return np.asarray(np.where(reachable, hops, hops[reachable].max() + 1.5))


def positions(count: int, source: Any, sink: Any) -> Array:
    """Classical scaling of hop counts to a few pivots, relaxed by majorisation if it is small."""
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    ends = source.astype(np.int32), sink.astype(np.int32)
    adjacency = scipy.sparse.csr_array((np.ones(len(source)), ends), shape=(count, count))
    pivots = np.unique(np.linspace(0, count - 1, _PIVOTS).astype(int))
    squares = _distances(adjacency, pivots).T ** 2
    squares += squares.mean() - squares.mean(axis=0) - squares.mean(axis=1)[:, None]
    left, values, _ = np.linalg.svd(squares, full_matrices=False)
    points = left[:, :2] * np.sqrt(values[:2])
    if count > LABELLED_UP_TO:
        if values[1] > 1e-3 * values[0]:
            return np.asarray(points)
        # A chain: fold it like a meander, or its units would lie on top of each other.
        width = int(np.ceil(np.sqrt(count * WIDTH / HEIGHT)))
        row, column = np.divmod(np.argsort(np.argsort(points[:, 0])), width)
        return np.column_stack([np.where(row % 2, width - 1 - column, column), row])
    hops = _distances(adjacency, None)
    weight = (1 - np.eye(count)) / np.maximum(hops, 1) ** 2
    points += 0.1 * np.random.default_rng(0).standard_normal(points.shape)
    for _ in range(300):
        apart = points[:, None] - points
        pull = points + hops[..., None] * apart / np.linalg.norm(
            apart + 1e-9, axis=2, keepdims=True
        )
        points = (points + (weight[..., None] * pull).sum(axis=1) / weight.sum(axis=1)[:, None]) / 2
    points -= points.mean(axis=0)
    return np.asarray(points @ np.linalg.svd(points, full_matrices=False)[2].T)


@dataclass(frozen=True)
class Drawing:
    height: int
    radius: float
    labelled: bool
    nodes: list[tuple[str, str, float, float]]  # id, class, x, y
    paths: dict[str, str]  # SVG path data by class, for links and for unlabelled nodes
    arrows: list[tuple[str, str]]


def draw(plant: Plant, summary: dict[str, Any]) -> Drawing | None:
    """The network as it is at the end of the run."""
    wiring, count = plant.wiring, len(plant.wiring.nodes)
    if max(len(wiring.source), count) > MOST_LINKS:
        return None
    points = positions(count, wiring.source, wiring.sink).astype(float)
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    labelled = count <= LABELLED_UP_TO
    height = HEIGHT if count > 12 else 260
    room = np.array([WIDTH, height]) - 2 * _MARGIN
    scale = np.minimum(
        room / np.maximum(np.ptp(points, axis=0), 1e-9), 170.0 if labelled else np.inf
    )
    points = points * np.minimum(scale, 2.5 * scale.min()) + np.array([WIDTH, height]) / 2
    radius = 17.0 if count <= 15 else 11.0 if labelled else float(np.clip(110 / count**0.5, 0.8, 6))
    paths: dict[str, list[str]] = {}
    arrows = []
    for a, b, live, both in zip(
        wiring.source, wiring.sink, wiring.live(), wiring.two_way, strict=True
    ):
        start, end, kind = points[a], points[b], "link" if live else "link open"
        if labelled and not both:
            end = end - (end - start) * (radius + 3) / max(float(np.linalg.norm(end - start)), 1e-9)
        segment = f"M{start[0]:.1f} {start[1]:.1f}L{end[0]:.1f} {end[1]:.1f}"
        if labelled and not both:
            arrows.append((kind, segment))
        else:
            paths.setdefault(kind, []).append(segment)
    nodes: list[tuple[str, str, float, float]] = []
    for unit, (x, y) in zip(wiring.nodes, points.round(1).tolist(), strict=True):
        found = summary["units"].get(unit, {"presence": "bus"})
        status = found.get("verdict", {}).get("status", "certified")
        kind = found["presence"] if status == "certified" else status
        if labelled or (kind != "present" and len(nodes) < 2000):
            nodes.append((unit, kind, x, y))
        else:
            paths.setdefault("dots", []).append(f"M{x} {y}h0")
    return Drawing(
        height, radius, labelled, nodes, {k: "".join(v) for k, v in paths.items()}, arrows
    )
