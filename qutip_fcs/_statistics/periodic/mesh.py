"""Intervals that cover one period, each within a piece of its schedule."""

from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import Array


class Mesh(NamedTuple):
    """Starts and widths are shares of a piece, so a short interval keeps its digits."""

    schedule: Schedule
    pieces: Array
    starts: Array
    widths: Array

    @classmethod
    def even(cls, schedule: Schedule, counts: Array) -> "Mesh":
        """Cut each piece into its number of equal intervals."""
        count = len(counts)
        return cls(schedule, np.arange(count), np.zeros(count), np.ones(count)).split(counts)

    def split(self, counts: Array) -> "Mesh":
        """Cut each interval into its number of equal ones."""
        parents = np.arange(len(counts)).repeat(counts)
        places = np.arange(len(parents)) - (counts.cumsum() - counts)[parents]
        widths = (self.widths / counts)[parents]
        starts = self.starts[parents] + places * widths
        return Mesh(self.schedule, self.pieces[parents], starts, widths)

    @property
    def durations(self) -> Array:
        edges = self.schedule.edges
        return np.asarray(self.widths * (edges[1:] - edges[:-1])[self.pieces])

    def shares(self, nodes: Array) -> Array:
        """Return where in its piece each node lies, by interval and node."""
        return np.asarray(self.starts[:, None] + self.widths[:, None] * nodes)

    def signals(self, nodes: Array) -> Array:
        """Return the signals by interval, node and signal."""
        return self.schedule.within(self.pieces[:, None], self.shares(nodes))

    def times(self, nodes: Array) -> Array:
        """Return the time of each interval and node."""
        edges = self.schedule.edges
        widths = np.diff(edges)[self.pieces, None]
        return np.asarray(edges[self.pieces, None] + widths * self.shares(nodes))
