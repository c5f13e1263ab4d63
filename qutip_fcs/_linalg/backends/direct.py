"""The back end "direct": dense or sparse LU.

One row of a generator follows from the others, so the trace takes its place.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import plain_head_sum
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.background import Background

from .protocol import Attempt, Settings, Singular, Unsuitable

# Smaller factorisations end before anyone could press Ctrl-C.
_LONG = 4000


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    size = generator.size
    dense = size <= 250 or generator.entries > 0.01 * size**2 + 8 * size
    yield partial(_DenseLU if dense else _SparseLU, generator, shift, settings)


def _remedy(settings: Settings) -> str:
    return 'Use method="auto", which iterates instead.' if settings.method == "direct" else ""


class _Factorisation:
    method = "direct"
    exact = True
    patience = 30

    def __init__(self, generator: Generator, shift: float, border: float) -> None:
        self._populations = generator.populations
        self._scale = generator.mean_magnitude or 1.0
        self._border = 0.0 if shift else border

    def _right_side(self, b: Array) -> Array:
        b = b.copy()
        if self._border:
            b[0] = self._border * plain_head_sum(b, self._populations)
        return b

    def _right_side_transposed(self, y: Array) -> Array:
        if self._border:
            first, y[0] = y[0], 0.0
            y[: self._populations] += self._border * first
        return y


class _DenseLU(_Factorisation):
    description = "dense LU"

    def __init__(self, generator: Generator, shift: float, settings: Settings) -> None:
        size = generator.size
        if size**3 * 2e-11 > settings.effort:
            raise Unsuitable("a dense LU would take too long")
        memory.require(9.0 * size**2, f"a dense LU of {size:,} unknowns", _remedy(settings))
        super().__init__(generator, shift, 1.0)
        matrix = generator.dense()
        if shift:
            matrix[np.diag_indices(size)] -= shift
        else:
            matrix[0] = 0
            matrix[0, : self._populations] = self._scale
        factorise = partial(lapack.dgetrf, matrix.T, overwrite_a=True)
        self._factors, self._pivots, zero_pivot = Background(factorise, long=size > _LONG).result
        if zero_pivot:
            raise Singular

    def _substituted(self, b: Array, **flags: int) -> Array:
        # SciPy shifts the pivots in place while it solves, which another thread would see.
        return np.asarray(lapack.dgetrs(self._factors, self._pivots.copy(), b, **flags)[0])

    def solve(self, b: Array) -> Array:
        return self._substituted(self._right_side(b), trans=1, overwrite_b=True)

    def solve_transposed(self, b: Array) -> Array:
        return self._right_side_transposed(self._substituted(b))


def widest_front(matrix: sp.csr_array) -> float:
    """Return the most unknowns at one distance from an end of the graph."""
    graph = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    start = 0
    for _ in range(2):
        distance = csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
        distance[~np.isfinite(distance)] = -1
        start = int(distance.argmax())
    return float(np.bincount(distance[distance >= 0].astype(int)).max())


def _sparse_cost(matrix: sp.csr_array) -> tuple[float, float]:
    """Estimate the entries of the factors and the seconds."""
    front, size = widest_front(matrix), matrix.shape[0]
    entries = min(3 * front**2 + 12 * size * np.log2(front + 1), 2 * size * front, size**2)
    return float(entries), 2e-10 * min(front**3 * 4, size * front**2) + 5e-8 * entries


class _SparseLU(_Factorisation):
    def __init__(self, generator: Generator, shift: float, settings: Settings) -> None:
        size, matrix = generator.size, generator.matrix()
        if size > 2000:
            entries, seconds = _sparse_cost(matrix)
            if seconds > settings.effort:
                raise Unsuitable("a sparse LU would take too long")
            memory.require(14 * entries, f"a sparse LU of {size:,} unknowns", _remedy(settings))
        # A light trace row is rarely taken as a pivot, which would fill the factors.
        super().__init__(generator, shift, 2.0**-12)
        if shift:
            matrix = matrix - shift * sp.eye_array(size)
        else:
            matrix = _with_first_row(matrix, np.full(self._populations, self._border * self._scale))
        settings.progress("Sparse LU", 0.0)
        self._factors = Background(partial(_factorise, matrix), long=size > _LONG)
        settings.progress("Sparse LU", 1.0)
        self.description = f"sparse LU with {self._factors.result.nnz:,} entries"

    def solve(self, b: Array) -> Array:
        return np.asarray(self._factors.result.solve(self._right_side(b)))

    def solve_transposed(self, b: Array) -> Array:
        return self._right_side_transposed(self._factors.result.solve(b, "T"))


def _with_first_row(matrix: sp.csr_array, row: Array) -> sp.csr_array:
    """Replace the first row by one that starts with `row`, and is zero beyond."""
    cut = matrix.indptr[1]
    values = np.concatenate([row, matrix.data[cut:]])
    columns = np.concatenate([np.arange(len(row), dtype=cut.dtype), matrix.indices[cut:]])
    starts = matrix.indptr + (len(row) - cut)
    starts[0] = 0
    return sp.csr_array((values, columns, starts), shape=matrix.shape)


def _factorise(matrix: sp.csr_array) -> Any:
    columns = sp.csc_matrix(matrix)
    columns.indices, columns.indptr = (a.astype(np.intc) for a in (columns.indices, columns.indptr))
    try:
        return splu(columns, "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" in str(error):
            raise Singular from error
        raise MemoryError("the sparse LU ran out of memory") from error
