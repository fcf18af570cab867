"""The graph of a network: its Laplacian, the currents in its lines, and its islands.

scipy is imported only where it is needed, so that checking a simple scenario does not load it.
"""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gridmodels.arrays import Array, Indices, Mask


def islands(count: int, a: ArrayLike, b: ArrayLike) -> Indices:
    """Return the number of the connected part that each of `count` nodes is in.

    Edge k joins the nodes a[k] and b[k].
    """
    ends = np.asarray(a, dtype=np.int32), np.asarray(b, dtype=np.int32)
    return _islands(count, ends[0].tobytes(), ends[1].tobytes()).copy()


@lru_cache(maxsize=16)
def _islands(count: int, a: bytes, b: bytes) -> Indices:
    """A series of power flows asks about the same few graphs again and again."""
    import scipy.sparse.csgraph

    ends = np.frombuffer(a, dtype=np.int32), np.frombuffer(b, dtype=np.int32)
    adjacency = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
    _, island = scipy.sparse.csgraph.connected_components(adjacency, directed=False)
    return np.asarray(island)


class WeightedGraph(NamedTuple):
    """A directed graph in which node j = source[k] acts on node i = sink[k] with l_ij = weight[k].

    A line is an edge in each direction, and its weight is its conductance in S.
    """

    size: int  # the number of nodes
    source: Indices
    sink: Indices
    weight: Array

    def with_reverse_edges(self, edges: Mask | slice = slice(None)) -> Self:
        """Return the graph in which these edges, by default all, also act the other way."""
        return self._replace(
            source=np.concatenate([self.source, self.sink[edges]]),
            sink=np.concatenate([self.sink, self.source[edges]]),
            weight=np.concatenate([self.weight, self.weight[edges]]),
        )

    def laplacian(self) -> Any:
        """Return the sparse matrix diag(sum_j l_ij) - [l_ij]."""
        import scipy.sparse

        rows = np.concatenate([self.sink, self.sink])
        columns = np.concatenate([self.sink, self.source])
        values = np.concatenate([self.weight, -self.weight])
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(self.size, self.size))

    def dense_laplacian(self) -> Array:
        """Return that matrix as an array, which for a small graph is far quicker."""
        size = self.size
        weights = np.bincount(self.sink * size + self.source, self.weight, size * size)
        adjacency = weights.reshape(size, size)
        return np.asarray(np.diag(adjacency.sum(axis=1)) - adjacency, dtype=float)

    def outflow(self, V: Array) -> Array:
        """Return the Laplacian times V: the current that leaves each node through its lines."""
        currents = self.weight * (V[self.sink] - V[self.source])
        return np.bincount(self.sink, currents, self.size).astype(float)

    def islands(self) -> Indices:
        """Return the number of the connected part that each node is in."""
        return islands(self.size, self.source, self.sink)

    def connected_to(self, nodes: Indices) -> Mask:
        """Return whether some path joins each node to one of `nodes`."""
        island = self.islands()
        is_reached = np.zeros(self.size, dtype=bool)
        is_reached[island[nodes]] = True
        return is_reached[island]
