"""Solves dx/dt = L(t) x + b(t) for a periodic, traceless x, directly, by collocation.

Vectors are arrays [interval, node, unknown, column]. Each interval has unit length, so L and b hold
its duration as a factor. Only changes are accumulated, never the map, which may be nearly 1.
"""

import numpy as np

from qutip_fcs._linalg.propagation.radau import Rule
from qutip_fcs._support.arrays import Array


class CyclicSolver:
    """It raises `LinAlgError` if a second periodic state makes the equations exactly singular."""

    def __init__(self, generator: Array, rule: Rule, populations: int) -> None:
        self.generator, self.rule, self._head = generator, rule, populations
        count, stages, size, _ = generator.shape
        unit, each = np.eye(size), np.arange(stages)
        local = np.empty((count, stages, size, stages, size))
        local[:] = rule.derivative[0][:, None, :, None] * unit[:, None]
        local[:, each, :, each] -= generator.swapaxes(0, 1)
        self._local = np.linalg.inv(local.reshape(count, stages * size, -1))
        within = self._local @ generator.reshape(count, -1, size)
        # Each level of this scan doubles the number of intervals that a change spans.
        changes, reach, self._levels = within[:, -size:].copy(), 1, []
        while reach < count:
            self._levels.append((reach, changes[reach:] + unit))
            changes[reach:] += changes[:-reach] + changes[reach:] @ changes[:-reach]
            reach *= 2
        self._to_ends = changes + unit
        self._to_nodes = (within.reshape(generator.shape) + unit).reshape(within.shape)
        # A multiple of the trace makes the change over the period invertible. Rounding leaks along
        # its direction, so that is made the periodic state, whose small entries then stay accurate.
        trace = np.arange(size) < populations
        border = trace * (abs(changes[-1]).max() or 1.0)
        start = np.linalg.solve(np.outer(trace / populations, border) - changes[-1], trace)
        if not (np.isfinite(start).all() and start[:populations].sum()):
            raise np.linalg.LinAlgError
        self._start = (start / start[:populations].sum())[:, None]
        #: The inverse of 1 - P on traceless vectors, where P evolves for a period.
        self.inverse = np.linalg.inv(self._start * border - changes[-1])

    def _from_start(self, start: Array, forced_ends: Array | float) -> Array:
        ends = self._to_ends @ start + forced_ends
        return np.asarray(self._to_nodes @ np.concatenate([start[None], ends[:-1]]))

    def state(self) -> Array:
        """Return the periodic solution for b = 0, with trace 1."""
        return self._from_start(self._start, 0.0).reshape(*self.generator.shape[:3], 1)

    def solve(self, source: Array) -> Array:
        count, _, size, columns = source.shape
        forced = self._local @ source.reshape(count, -1, columns)
        ends = forced[:, -size:].copy()
        for reach, maps in self._levels:
            ends[reach:] += maps @ ends[:-reach]
        forced += self._from_start(self.inverse @ ends[-1], ends)
        return np.asarray(forced.reshape(source.shape))

    def residual(self, x: Array, source: Array | float) -> Array:
        """Return L x + b - dx/dt."""
        slopes = self.rule.derivative[0] @ increments(x)
        return np.asarray(self.generator @ x + source - slopes.reshape(x.shape))


def interval_starts(x: Array) -> Array:
    """Return the value at the start of each interval, which is the last of the one before."""
    return np.concatenate([x[-1:, -1:], x[:-1, -1:]])


def increments(x: Array) -> Array:
    """Return the change since the start of its interval, as [interval, node, rest]."""
    return np.asarray((x - interval_starts(x)).reshape(*x.shape[:2], -1))
