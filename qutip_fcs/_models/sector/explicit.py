"""A generator that the user gave as a ready-made matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Jump, Matrix, Operator, Sum, Terms
from qutip_fcs._linalg.precision import wide
from qutip_fcs._linalg.precision.wide import Vector, Wide
from qutip_fcs._support.arrays import EPS, Array

from . import graphs
from .generator import SectorGenerator
from .layout import Layout

# A counted rate this close to the generator's own is the same rate, rounded in another way. Both
# are short sums of products, which differ by a few roundings.
_SAME_RATE = 16 * EPS


class _Remainder(Matrix):
    """A generator less some jumps. It has the rounding errors of the original entries, `before`."""

    def __init__(
        self,
        matrix: sp.csr_array,
        before: sp.csr_array,
        perturbed: Callable[[sp.csr_array, np.random.Generator], sp.csr_array],
    ) -> None:
        super().__init__(matrix)
        self._before, self._perturbed = before, perturbed

    def rounding(self, seed: int) -> Terms:
        return [(1.0, Matrix(self._perturbed(self._before, np.random.default_rng(seed))))]


class ExplicitGenerator(SectorGenerator):
    """A real sparse generator, corrected to conserve the trace exactly.

    Rounding leaves each column a small leak of probability, which a slow mode would amplify. The
    leak is returned to the population `leak_rows[column]`.
    """

    is_ready_made = True

    def __init__(
        self, layout: Layout, matrix: sp.csr_array, leak_rows: Array, uncertainty: float
    ) -> None:
        super().__init__(layout, np.maximum(-matrix.diagonal()[: layout.populations], 0))
        self._leak_rows, self.uncertainty = leak_rows, uncertainty
        self._matrix = self._trace_preserving(matrix)
        self.entries = self._matrix.nnz
        self.magnitudes = np.sqrt(np.bincount(matrix.indices, matrix.data**2, self.size))

    def _as_matrix(self, leaks: Array) -> sp.csr_array:
        """Return a matrix with each column's leak in its row of `leak_rows`."""
        columns = np.flatnonzero(leaks)
        index = self._leak_rows[columns].astype(np.int32), columns.astype(np.int32)
        return sp.csr_array((leaks[columns], index), shape=(self.size, self.size))

    def _leak(self, matrix: sp.csr_array) -> sp.csr_array:
        return self._as_matrix(np.asarray(matrix[: self.populations].sum(axis=0)).ravel())

    def _trace_preserving(self, matrix: sp.csr_array) -> sp.csr_array:
        return matrix - self._leak(matrix)

    @cached_property
    def _remaining_leak(self) -> Terms:
        """The correction of the leak that is left in double-double precision."""
        ones = wide.widen(np.ones(self.populations))
        leak = wide.multiply(self._matrix[: self.populations].T.tocsr(), ones)
        return [(-1.0, Matrix(self._as_matrix(p))) for p in (leak.high, leak.low) if p.any()]

    @cached_property
    def _exact(self) -> Sum:
        return Sum(self.size, [(1.0, Matrix(self._matrix)), *self._remaining_leak])

    def apply(self, x: Array) -> Array:
        return np.asarray(self._matrix @ x)

    def apply_wide(self, x: Wide) -> Wide:
        return self._exact.apply_wide(x)

    def apply_transposed(self, x: Vector) -> Vector:
        if isinstance(x, Wide):
            return self._exact.apply_transposed(x)
        return super().apply_transposed(x)

    def matrix(self) -> sp.csr_array:
        return self._matrix

    def perturbation(self, rng: np.random.Generator) -> Operator:
        return Matrix(self._perturbed(self._matrix, rng))

    def _perturbed(self, matrix: sp.csr_array, rng: np.random.Generator) -> sp.csr_array:
        change = matrix.copy()
        change.data *= max(self.uncertainty, EPS) * rng.standard_normal(change.nnz)
        return self._trace_preserving(change)

    def without(self, jumps: Sequence[Jump]) -> Terms:
        """Subtract in double-double precision; entries that cancel but for rounding become zero."""
        gains, shape = [jump.matrix() for jump in jumps], (self.size, self.size)
        places = sum(map(abs, gains), sp.csr_array(shape)).nonzero()

        def read(matrix: sp.csr_array) -> Array:
            return np.asarray(matrix[places]).ravel() if len(places[0]) else np.zeros(0)

        def placed(values: Array) -> sp.csr_array:
            return sp.csr_array((values, places), shape=shape)

        own = read(self._matrix)
        rest = wide.widen(wide.combine([(1.0, wide.widen(own)), *((-1.0, read(g)) for g in gains)]))
        kept = abs(rest.high) > _SAME_RATE * abs(own)
        untouched = self._matrix - placed(own)
        uncertain = untouched + placed(kept * own)
        remainder = _Remainder(untouched + placed(kept * rest.high), uncertain, self._perturbed)
        # Setting an entry to zero must not change the trace, so its value goes to the leak's row.
        low_order = placed(kept * rest.low) + self._leak(placed(~kept * rest.high))
        return [
            (1.0, remainder),
            *[(1.0, Matrix(low_order))] * bool(low_order.nnz),
            *self._remaining_leak,
        ]

    def _pattern(self) -> tuple[Array, Array]:
        rows = np.arange(self.size, dtype=np.int32).repeat(np.diff(self._matrix.indptr))
        return rows, self._matrix.indices

    def _state_steps(self) -> tuple[Array, Array]:
        """Take the steps that touch a population; a coherence stands for both its states."""
        targets, sources = self._pattern()
        touching = np.minimum(targets, sources) < self.populations
        targets, sources = targets[touching], sources[touching]
        ends = self.states_of_unknowns()
        return np.concatenate([e[targets] for e in ends]), np.concatenate(
            [e[sources] for e in ends]
        )

    def closed_classes(self) -> int:
        return graphs.closed_classes(*self._pattern(), self.size, self.populations)
