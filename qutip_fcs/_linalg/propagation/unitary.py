"""The propagator of a Hamiltonian at the nodes of a quadrature rule, to rounding.

Each step has a Taylor series around its middle. It holds at every point of the step, so the nodes
cost no further steps.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

from .schedule import Schedule

_TERMS = 24
# Gauss's rule with these nodes integrates to rounding a phase that turns this far in half a step.
_NODES, _WEIGHTS = legendre.leggauss(20)
_TURN = 7.0
_POWERS = np.vander(np.append(_NODES, [-1.0, 1.0]), _TERMS, increasing=True)
# Entries of the series that are held at once.
_CHUNK = 2_000_000
# The propagators are held about four times, while they are turned into modes and operators.
_BYTES_PER_ENTRY = 64.0


class Propagators(NamedTuple):
    times: Array
    #: Those of the quadrature rule. They add up to the span.
    weights: Array
    #: U at each of the times, and at the end.
    at_nodes: Array
    final: Array
    #: The estimated absolute error of their entries.
    error: float


def _signal_series(schedule: Schedule, pieces: Array, middles: Array, halves: Array) -> Array:
    """Return each signal's Taylor terms as [term, step, signal]; places run from -1 to 1."""
    series, terms = np.moveaxis(schedule.series, -1, 0), []
    for n in range(_TERMS):
        values = chebyshev.chebval(middles[:, None], series[:, pieces], tensor=False)
        terms.append(values * halves[:, None] ** n)
        series = chebyshev.chebder(series) / (n + 1)
    return np.array(terms)


def _from_middles(matrices: Array, signals: Array) -> tuple[Array, float]:
    """Return U from the middle of each step to its nodes and ends, and the last Taylor terms."""
    steps, size = signals.shape[1], matrices.shape[1]
    terms = np.zeros((steps, _TERMS, size * size), complex)
    terms[:, 0] = np.eye(size).ravel()
    side_by_side = -1j * np.concatenate(list(matrices), axis=1)
    for n in range(1, _TERMS):
        mixed = signals[n - 1 :: -1].transpose(1, 2, 0) @ terms[:, :n]
        terms[:, n] = (side_by_side @ mixed.reshape(steps, -1, size)).reshape(steps, -1) / n
    return (_POWERS @ terms).reshape(steps, -1, size, size), float(abs(terms[:, -2:]).max())


def propagators(matrices: Array, schedule: Schedule, frequency: float) -> Propagators:
    """Solve for H = the sum of each matrix times its signal. The rule resolves `frequency` too."""
    durations, size = np.diff(schedule.edges), matrices.shape[1]
    norms = np.linalg.norm(matrices, 2, axis=(1, 2))
    actions = schedule.bounds @ norms * durations
    wanted = np.maximum(actions, frequency * durations / _TURN) / 2
    counts = np.maximum(np.ceil(wanted), schedule.degrees // 2 + 1).astype(np.int64)
    tail = np.inf
    while not tail < EPS:
        needed = _BYTES_PER_ENTRY * float(counts.sum()) * len(_NODES) * size**2
        what = f"the Floquet modes at {counts.sum() * len(_NODES):,} times"
        memory.require(needed, what, "Leave out the levels that lie far above the drive's reach.")
        pieces = np.arange(len(counts)).repeat(counts)
        halves = 1 / counts[pieces]
        middles = (2 * (np.arange(len(pieces)) - (counts.cumsum() - counts)[pieces]) + 1) * halves
        widths = halves * durations[pieces] / 2
        signals = _signal_series(schedule, pieces, middles - 1, halves) * widths[:, None]
        parts = np.array_split(signals, 1 + len(pieces) * _TERMS * size**2 // _CHUNK, axis=1)
        found, tails = zip(*(_from_middles(matrices, p) for p in parts if p.size), strict=True)
        tail, counts = max(tails), 2 * counts
    local, now = np.concatenate(found), np.eye(size, dtype=complex)
    for step in local:
        step[:] = step @ (step[-2].conj().T @ now)
        now = step[-1]
    times = schedule.edges[pieces] + middles * durations[pieces] / 2
    return Propagators(
        (times[:, None] + widths[:, None] * _NODES).ravel(),
        np.outer(widths, _WEIGHTS).ravel(),
        local[:, :-2].reshape(-1, size, size),
        now.copy(),
        EPS * (8 * len(pieces) ** 0.5 + 2 * actions.sum()) + durations @ schedule.errors @ norms,
    )
