"""The back end "direct": dense or sparse LU.

A generator conserves the trace, so its rows are linearly dependent. Without a shift, the first row
is replaced by the trace, which makes the matrix non-singular. That row gets less weight than the
slowest state's rates: as a pivot for a fast state, it would round away those of the slow ones.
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

# Larger factorisations run in a background thread, so that Ctrl-C can interrupt the wait.
_LONG = 4000
# A dense LU is faster up to this size, or if the entries exceed this share of the matrix plus so
# many in each row. Chosen by trial.
_DENSE_SIZE, _DENSE_SHARE, _DENSE_ROW = 250, 0.01, 8
# The estimated cost of a dense LU: seconds for the size cubed, and bytes for each entry.
_DENSE_SECONDS_PER_CUBE, _DENSE_BYTES = 2e-11, 9.0
# The estimated cost of a sparse LU. Entries and bytes are those of its factors.
_SECONDS_PER_OPERATION, _SECONDS_PER_ENTRY, _SPARSE_BYTES = 2e-10, 5e-8, 14
# Up to this size, the cost of a sparse LU is not worth estimating.
_ALWAYS_AFFORDABLE = 2000
# The weight of the trace, as a share of the slowest state's rates. It is at least the second number
# times the typical rate, so that nothing underflows.
_TRACE_WEIGHT, _LEAST_WEIGHT = 2.0**-12, 2.0**-800
# Rows and columns that are transposed at once.
_STRIP = 256
# SuperLU keeps a diagonal pivot down to this share of its column, which preserves the ordering.
_PIVOT_THRESHOLD = 1e-4


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    size = generator.size
    dense = size <= _DENSE_SIZE or generator.entries > _DENSE_SHARE * size**2 + _DENSE_ROW * size
    yield partial(_DenseLU if dense else _SparseLU, generator, shift, settings)


def _remedy(settings: Settings) -> str:
    return 'Use method="auto", which iterates instead.' if settings.method == "direct" else ""


class _Factorisation:
    method = "direct"
    exact = True
    step_budget = 30

    def __init__(self, generator: Generator, shift: float) -> None:
        self._populations, typical = generator.populations, generator.mean_magnitude or 1.0
        rates = generator.magnitudes[: generator.populations]
        slowest = float(np.minimum.reduce(rates, where=rates > 0, initial=typical))
        self._scale = _TRACE_WEIGHT * max(slowest, _LEAST_WEIGHT * typical)
        self._trace_weight = 0.0 if shift else self._scale / typical

    def _right_side(self, b: Array) -> Array:
        b = b.copy()
        if self._trace_weight:
            b[0] = self._trace_weight * plain_head_sum(b, self._populations)
        return b

    def _right_side_transposed(self, y: Array) -> Array:
        if self._trace_weight:
            first, y[0] = y[0], 0.0
            y[: self._populations] += self._trace_weight * first
        return y


def _by_columns(matrix: Array) -> Array:
    """Store a matrix by columns, in its own memory.

    LAPACK then pivots within each column, which is blind to how fast its state is.
    """
    if len(matrix) <= _STRIP:
        return np.asfortranarray(matrix)
    for first in range(0, len(matrix), _STRIP):
        strip, rest = slice(first, first + _STRIP), slice(first, None)
        matrix[strip, rest], matrix[rest, strip] = (
            matrix[rest, strip].T.copy(),
            matrix[strip, rest].T.copy(),
        )
    return matrix.T


class _DenseLU(_Factorisation):
    description = "dense LU"

    def __init__(self, generator: Generator, shift: float, settings: Settings) -> None:
        size = generator.size
        if size**3 * _DENSE_SECONDS_PER_CUBE > settings.time_limit:
            raise Unsuitable("a dense LU would take too long")
        memory.require(
            _DENSE_BYTES * size**2, f"a dense LU of {size:,} unknowns", _remedy(settings)
        )
        super().__init__(generator, shift)
        matrix = generator.dense()
        if shift:
            matrix[np.diag_indices(size)] -= shift
        else:
            matrix[0] = 0
            matrix[0, : self._populations] = self._scale
        factorise = partial(lapack.dgetrf, _by_columns(matrix), overwrite_a=True)
        self._factors, self._pivots, zero_pivot = Background(factorise, long=size > _LONG).result
        if zero_pivot:
            raise Singular

    def _substituted(self, b: Array, **flags: int) -> Array:
        # SciPy shifts the pivots in place while it solves, which another thread would see.
        return np.asarray(lapack.dgetrs(self._factors, self._pivots.copy(), b, **flags)[0])

    def solve(self, b: Array) -> Array:
        return self._substituted(self._right_side(b), overwrite_b=True)

    def solve_transposed(self, b: Array) -> Array:
        return self._right_side_transposed(self._substituted(b, trans=1))


def widest_front(matrix: sp.csr_array) -> float:
    """Estimate the width of the graph: the largest level of a breadth-first search from one end."""
    # Older versions of SciPy search only graphs with 32-bit indices.
    indices = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    graph = sp.csr_array((np.ones(matrix.nnz), *indices), shape=matrix.shape)
    start = 0
    for _ in range(2):
        distance = csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
        distance[~np.isfinite(distance)] = -1
        start = int(distance.argmax())
    return float(np.bincount(distance[distance >= 0].astype(int)).max())


def _sparse_cost(matrix: sp.csr_array) -> tuple[float, float]:
    """Estimate the entries of the factors, and the seconds that they take.

    The fill is the least of three models: nested dissection, a band, and a full matrix.
    """
    front, size = widest_front(matrix), matrix.shape[0]
    entries = min(3 * front**2 + 12 * size * np.log2(front + 1), 2 * size * front, size**2)
    return float(entries), _SECONDS_PER_OPERATION * min(
        front**3 * 4, size * front**2
    ) + _SECONDS_PER_ENTRY * entries


def is_affordable(matrix: sp.csr_array, seconds: float) -> bool:
    """Tell whether a sparse LU is estimated to fit in this time, and in memory."""
    entries, estimate = _sparse_cost(matrix)
    return estimate <= seconds and memory.fits(_SPARSE_BYTES * entries)


class _SparseLU(_Factorisation):
    def __init__(self, generator: Generator, shift: float, settings: Settings) -> None:
        size, matrix = generator.size, generator.matrix()
        if size > _ALWAYS_AFFORDABLE:
            entries, seconds = _sparse_cost(matrix)
            if seconds > settings.time_limit:
                raise Unsuitable("a sparse LU would take too long")
            memory.require(
                _SPARSE_BYTES * entries, f"a sparse LU of {size:,} unknowns", _remedy(settings)
            )
        super().__init__(generator, shift)
        if shift:
            matrix = matrix - shift * sp.eye_array(size)
        else:
            matrix = _with_first_row(matrix, np.full(self._populations, self._scale))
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
        return splu(columns, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" in str(error):
            raise Singular from error
        raise MemoryError("the sparse LU ran out of memory") from error
