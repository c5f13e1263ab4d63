"""Properties of the transition graph of a sum of operators: its classes and its cycles."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qutip_fcs._linalg.operators.operator import Operator
from qutip_fcs._support.arrays import Array

# Weights that cancel to this share around a cycle, like rounded energies, add up to zero.
_CANCELLED = 1e-13


def _edges(operators: Sequence[Operator]) -> tuple[Array, Array, list[int]]:
    targets, sources = zip(*(operator.steps() for operator in operators), strict=True)
    return np.concatenate(targets), np.concatenate(sources), [len(part) for part in targets]


def _components(targets: Array, sources: Array, size: int) -> Array:
    graph = sp.csr_array((np.ones(len(targets)), (sources, targets)), shape=(size, size))
    graph.indices, graph.indptr = (a.astype(np.intc) for a in (graph.indices, graph.indptr))
    return np.asarray(connected_components(graph, connection="strong")[1])


def communicating_classes(operators: Sequence[Operator], states: int) -> Array:
    """Label the basis states so that those which can reach each other share a label."""
    targets, sources, _ = _edges(operators)
    size = max(states, targets.max(initial=0) + 1, sources.max(initial=0) + 1)
    return np.unique(_components(targets, sources, size)[:states], return_inverse=True)[1]


def has_positive_cycle(weighted: Sequence[tuple[float | Array, Operator]]) -> bool:
    """Tell whether the weights of the steps add up to more than zero around some cycle.

    An operator has one weight, or one for each of its steps.
    """
    targets, sources, counts = _edges([operator for _, operator in weighted])
    weights = np.concatenate(
        [np.broadcast_to(w, n) for (w, _), n in zip(weighted, counts, strict=True)]
    )
    weights = weights - _CANCELLED * abs(weights)
    size = max(targets.max(initial=0), sources.max(initial=0)) + 1
    labels = _components(targets[weights >= 0], sources[weights >= 0], size)
    targets, sources = labels[targets], labels[sources]
    if (weights[targets == sources] > 0).any():
        return True
    # Bellman-Ford: without such a cycle, the best gain on the way to each vertex settles.
    gains = np.zeros(labels.max() + 1)
    for _ in range(len(gains) + 1):
        before = gains.copy()
        np.maximum.at(gains, targets, before[sources] + weights)
        if (gains - before <= _CANCELLED * abs(gains)).all():
            return False
    return True
