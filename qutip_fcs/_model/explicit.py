"""A generator that the user gave as a ready-made matrix."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._linalg import wide
from .._linalg.wide import Wide
from .._typing import Array
from . import graphs
from .layout import Layout
from .model import Restriction


class ExplicitGenerator(Restriction):
    """A real sparse generator, mended to conserve the trace exactly.

    Rounding leaves each column a small leak of probability, which a slow mode would amplify. The
    leak is returned to the population `homes[column]`.
    """

    def __init__(
        self, layout: Layout, matrix: sp.csr_array, homes: Array, uncertainty: float
    ) -> None:
        super().__init__(layout, np.maximum(-matrix.diagonal()[: layout.populations], 0))
        self._homes, self.uncertainty = homes, uncertainty
        self._matrix = self._mended(matrix)
        self.entries = self._matrix.nnz
        self.magnitudes = np.sqrt(np.bincount(matrix.indices, matrix.data**2, self.size))

    def _at_homes(self, leaks: Array) -> sp.csr_array:
        columns = np.flatnonzero(leaks)
        index = self._homes[columns].astype(np.int32), columns.astype(np.int32)
        return sp.csr_array((leaks[columns], index), shape=(self.size, self.size))

    def _mended(self, matrix: sp.csr_array) -> sp.csr_array:
        return matrix - self._at_homes(np.asarray(matrix[: self.populations].sum(axis=0)).ravel())

    @cached_property
    def _remaining_leak(self) -> list[sp.csr_array]:
        ones = wide.widen(np.ones(self.populations))
        leak = wide.multiply(self._matrix[: self.populations].T.tocsr(), ones)
        return [self._at_homes(leak.high), self._at_homes(leak.low)]

    def apply(self, x: Array) -> Array:
        return np.asarray(self._matrix @ x)

    def apply_wide(self, x: Wide) -> Wide:
        leaks = [(-1.0, wide.multiply(part, x)) for part in self._remaining_leak if part.nnz]
        return wide.widen(wide.combine([(1.0, wide.multiply(self._matrix, x)), *leaks]))

    def matrix(self) -> sp.csr_array:
        return self._matrix

    def perturbation(self, rng: np.random.Generator) -> sp.csr_array:
        change = self._matrix.copy()
        change.data *= self.uncertainty * rng.standard_normal(change.nnz)
        return self._mended(change)

    def _pattern(self) -> tuple[Array, Array]:
        rows = np.arange(self.size, dtype=np.int32).repeat(np.diff(self._matrix.indptr))
        return rows, self._matrix.indices

    def _state_steps(self) -> tuple[Array, Array]:
        """Take the steps that touch a population; a coherence stands for both its states."""
        targets, sources = self._pattern()
        touching = np.minimum(targets, sources) < self.populations
        targets, sources = targets[touching], sources[touching]
        local = np.empty(self.layout.dimension, np.int64)
        local[self.layout.states] = np.arange(self.populations)
        ends = [self.layout.per_unknown(local[side]) for side in self.layout.node_entries()]
        return np.concatenate([e[targets] for e in ends]), np.concatenate(
            [e[sources] for e in ends]
        )

    def closed_classes(self) -> int:
        return graphs.closed_classes(*self._pattern(), self.size, self.populations)
