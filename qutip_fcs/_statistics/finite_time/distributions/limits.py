"""Exact limits of a count whose jumps can never repeat, as in the decay of a few excitations."""

import math

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.propagation.dynamics import Dynamics
from qutip_fcs._linalg.propagation.entries import Entries
from qutip_fcs._support.arrays import Array

from .lattice import Lattice


def limited(lattice: Lattice, dynamics: Dynamics, state: Array) -> Lattice:
    """Return the lattice of the one current of `dynamics`, with the limits that its graph sets.

    The tilted trace is a sum over paths through the entries. So no count exceeds the longest one.
    """
    if lattice.white_noise or dynamics.matrix_free or not dynamics.detectors:
        return lattice
    from scipy.sparse.csgraph import connected_components

    entries = Entries.of(dynamics)
    places = entries.columns.astype(np.int32), entries.rows.astype(np.int32)
    graph = sp.csr_array((np.ones(len(entries.rows)), places), (dynamics.size,) * 2)
    count, labels = connected_components(graph, connection="strong")
    sources, targets = labels[entries.columns], labels[entries.rows]
    # SciPy numbers the components against the flow, but does not promise to.
    if count == 1 or (sources < targets).any():
        return lattice
    weights = [detector.weights[0] for detector in dynamics.detectors]
    levels = [w.scale * dynamics.schedule.series[:, w.signals, 0].prod(axis=1) for w in weights]

    def most(sign: int) -> float:
        gains = np.repeat([0, *(max(sign * own) for own in levels)], np.diff(entries.starts))
        if not (gains > 0).any():
            return 0
        if (gains[sources == targets] > 0).any():
            return math.inf
        (onward,) = (sources > targets).nonzero()
        onward = onward[np.argsort(-sources[onward])]
        longest = np.where(np.bincount(labels, state != 0), 0, -math.inf).tolist()
        edges = (own[onward].tolist() for own in (sources, targets, np.maximum(gains, 0)))
        for source, target, gain in zip(*edges, strict=True):
            longest[target] = max(longest[target], longest[source] + gain)
        return float(max(longest))

    return lattice._replace(lowest=-most(-1), highest=most(1))
