"""Questions about the graph of a model. An entry (i, j) of a matrix is a step from j to i."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from qutip_fcs._support.arrays import Array

# Decay rates within this share of their range count as equal: well above their rounding.
_EQUAL_RATES = 1e-9


def steps(targets: Array, sources: Array, size: int) -> sp.csr_array:
    """Return the graph in SciPy's convention, in which rows are sources."""
    index = sources.astype(np.int32), targets.astype(np.int32)
    return sp.csr_array((np.ones(len(targets)), index), shape=(size, size))


def reachable(targets: Array, sources: Array, size: int, seeds: Array) -> Array:
    """Return the sorted nodes that can be reached from `seeds`."""
    root = np.full(len(seeds), size)
    graph = steps(np.concatenate([targets, seeds]), np.concatenate([sources, root]), size + 1)
    found = csgraph.breadth_first_order(graph, size, return_predecessors=False)
    return np.sort(found[1:]).astype(np.int64)


def closed_classes(targets: Array, sources: Array, size: int, populations: int) -> int:
    """Count the strongly connected components that hold a population, and that no step leaves."""
    count, labels = csgraph.connected_components(steps(targets, sources, size), connection="strong")
    closed = np.zeros(count, bool)
    closed[labels[:populations]] = True
    closed[labels[sources][labels[sources] != labels[targets]]] = False
    return int(closed.sum())


def levels(targets: Array, sources: Array, decay: Array) -> tuple[Array, Array]:
    """Return each state's distance from those that decay slowest, and a rank within its level.

    For damped modes the distance is the number of quanta, however the user numbered the states.
    """
    graph = steps(targets, sources, len(decay))
    graph = graph + graph.T
    slowest = np.flatnonzero(decay <= decay.min() + _EQUAL_RATES * np.ptp(decay))
    distance = csgraph.dijkstra(graph, indices=slowest, unweighted=True, min_only=True)
    rank = np.empty(len(decay), np.int64)
    rank[csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(len(decay))
    return np.where(np.isfinite(distance), distance, len(decay)).astype(np.int64), rank
