"""A model's generator on one sector: the part that all kinds share."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, Jump
from qutip_fcs._models.counted import Counted
from qutip_fcs._support.arrays import Array

from . import graphs
from .layout import Layout


class SectorGenerator(Generator):
    """A generator whose unknowns are the entries of a `Layout`."""

    def __init__(self, layout: Layout, decay: Array) -> None:
        self.layout = layout
        self.size, self.populations = layout.size, layout.populations
        self.singles = layout.populations
        #: The total decay rate of each kept basis state.
        self._decay = decay
        self._order: Array | None = None

    @abstractmethod
    def jump(self, counted: Counted) -> Jump | None:
        """Return the counting term, or None if it leads out of this sector."""

    @abstractmethod
    def _state_steps(self) -> tuple[Array, Array]:
        """Return the targets and sources of all steps between the kept basis states."""

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        return graphs.levels(*self._state_steps(), self._decay)

    @cached_property
    def rate(self) -> float:  # type: ignore[override]
        # Level n of a damped mode decays n times as fast, so this is the rate of one quantum.
        rate = float(self._decay.mean() / max(self._levels[0].mean(), 1.0))
        return rate or float(self.magnitudes.max()) or 1.0

    @property
    def depth(self) -> int:  # type: ignore[override]
        return int(self._levels[0].max())

    def elimination_order(self) -> Array:
        if self._order is None:
            self._order = self._order_by_level()
        return self._order

    def states_of_unknowns(self) -> tuple[Array, Array]:
        return self._states_of_unknowns

    @cached_property
    def _states_of_unknowns(self) -> tuple[Array, Array]:
        layout = self.layout
        local = np.empty(layout.dimension, np.int64)
        local[layout.states] = np.arange(self.populations)
        first, second = (layout.per_unknown(local[side]) for side in layout.node_entries())
        return first, second

    def keep_order_of(self, other: "SectorGenerator") -> None:
        """Take over the ordering of a generator with the same layout, if its levels are ours."""
        if other._order is not None and np.array_equal(self._levels[0], other._levels[0]):
            self._order = other._order

    def _order_by_level(self) -> Array:
        """Order the nodes as the jumps pass through them, from the highest level down."""
        level, rank = np.zeros((2, self.layout.dimension), np.int64)
        level[self.layout.states], rank[self.layout.states] = self._levels
        rank[np.lexsort((rank, level))] = np.arange(len(rank))
        rows, columns = self.layout.node_entries()
        low, high = np.minimum(rank[rows], rank[columns]), np.maximum(rank[rows], rank[columns])
        return np.lexsort((-(low * len(rank) + high), -(level[rows] + level[columns])))
