"""Dense arrays in either precision, held as a stack of the parts that add up to them.

The first axis has one part in double precision, and a high and a low one in double-double.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support.arrays import EPS, Array

from .wide import Scalar, Vector, Wide, combine, narrow, widen

Parts: TypeAlias = Array

# Multiplications in one call of a kernel. Ctrl-C takes effect only between calls.
_WORK_PER_CALL = 1e8
# From this size, and below this share of non-zero entries, a sparse product beats BLAS.
_SPARSE_SIZE, _SPARSE_SHARE = 300, 0.03


def of_vector(x: Vector, count: int) -> Parts:
    """Return a vector in `count` parts."""
    return narrow(x)[None] if count == 1 else np.array([widen(x).high, widen(x).low])


def exactly(x: Array, count: int) -> Parts:
    """Return a double-precision array in `count` parts."""
    parts = np.zeros((count, *x.shape))
    parts[0] = x
    return parts


def precision(x: Parts) -> float:
    """Return the unit roundoff of an array."""
    return float(EPS ** len(x))


def add(x: Parts, y: Parts, factor: Scalar = 1.0) -> Parts:
    """Return ``x + factor * y``."""
    if len(x) == 1:
        return np.asarray(x + float(factor) * y)
    total = combine([(1.0, Wide(*map(np.ravel, x))), (factor, Wide(*map(np.ravel, y)))])
    return of_vector(total, 2).reshape(x.shape)


def product(a: Parts, b: Parts) -> Parts:
    """Multiply two matrices."""
    if len(a) == 1:
        if min(a.shape[1:]) >= _SPARSE_SIZE and np.count_nonzero(a) < _SPARSE_SHARE * a.size:
            return np.asarray(sp.csr_array(a[0]) @ b[0])[None]
        return np.asarray(a @ b)
    from .parts_kernels import add_matrix_product

    c = np.zeros((2, a.shape[1], b.shape[2]))
    left, right = ([np.ascontiguousarray(part) for part in x] for x in (a, b))
    step = max(int(_WORK_PER_CALL / max(b[0].size, 1)), 1)
    for rows in (slice(first, first + step) for first in range(0, a.shape[1], step)):
        add_matrix_product(*c[:, rows], *(part[rows] for part in left), *right)
    return c


def times_vector(a: Parts, x: Parts) -> Parts:
    """Multiply a matrix and a vector."""
    if len(a) == 1:
        return np.asarray(a @ x[0])
    from .parts_kernels import row_products

    y = np.zeros(a.shape[:2])
    row_products(*y, *map(np.ascontiguousarray, (*a, *x)))
    return y


def powers(x: Array, number: int, count: int) -> Parts:
    """Return the first `number` powers of each x as a row, in `count` parts."""
    if count == 1:
        return np.vander(x, number, increasing=True)[None]
    from .parts_kernels import fill_powers

    table = exactly(np.ones((len(x), number)), 2)
    fill_powers(*table, x)
    return table
