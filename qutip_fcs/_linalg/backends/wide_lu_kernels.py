"""Banded LU and Cholesky factorisations in double-double precision.

Row i of a band holds the entry (i, j) at ``j - i + below``, and has room for the fill of pivoting.
"""

from qutip_fcs._linalg.precision.wide_kernels import Pair, add_multiple, add_product, normalised
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel


@kernel()
def _quotient(x: float, x_low: float, y: float, y_low: float) -> Pair:
    rough = x / y
    rest, rest_low = add_product(x, x_low, -rough, 0.0, y, y_low)
    result: Pair = normalised(rough, (rest + rest_low) / y)
    return result


@kernel()
def eliminate(
    band: Array, low: Array, below: int, ends: Array, pivots: Array, first: int, last: int
) -> bool:
    """Eliminate the columns `first` to `last`; return whether every pivot was non-zero.

    `ends` holds the column after each row's last entry. The multipliers stay where they arose.
    """
    for k in range(first, last):
        bottom, p = min(k + below + 1, len(band)), k
        for i in range(k + 1, bottom):
            if abs(band[i, k - i + below]) > abs(band[p, k - p + below]):
                p = i
        pivots[k] = p
        if p != k:
            for j in range(k, max(ends[k], ends[p])):
                a, b = j - k + below, j - p + below
                band[k, a], band[p, b] = band[p, b], band[k, a]
                low[k, a], low[p, b] = low[p, b], low[k, a]
            ends[k], ends[p] = ends[p], ends[k]
        if band[k, below] == 0:
            return False
        count = ends[k] - k - 1
        row, row_low = band[k, below + 1 :][:count], low[k, below + 1 :][:count]
        for i in range(k + 1, bottom):
            c = k - i + below
            if band[i, c] != 0:
                f, f_low = _quotient(band[i, c], low[i, c], band[k, below], low[k, below])
                band[i, c], low[i, c] = f, f_low
                add_multiple(
                    band[i, c + 1 :][:count], low[i, c + 1 :][:count], -f, -f_low, row, row_low
                )
                ends[i] = max(ends[i], ends[k])
    return True


@kernel()
def _subtract(x: Array, x_low: Array, i: int, a: float, a_low: float, k: int) -> None:
    """Subtract `a` times entry k from entry i."""
    high, low = add_product(x[i], x_low[i], -a, -a_low, x[k], x_low[k])
    x[i], x_low[i] = normalised(high, low)


@kernel()
def _swap(x: Array, x_low: Array, i: int, k: int) -> None:
    x[i], x[k], x_low[i], x_low[k] = x[k], x[i], x_low[k], x_low[i]


@kernel()
def substitute(
    band: Array, low: Array, below: int, ends: Array, pivots: Array, x: Array, x_low: Array
) -> None:
    for k in range(len(x)):
        _swap(x, x_low, k, pivots[k])
        for i in range(k + 1, min(k + below + 1, len(x))):
            _subtract(x, x_low, i, band[i, k - i + below], low[i, k - i + below], k)
    for k in range(len(x) - 1, -1, -1):
        for j in range(k + 1, ends[k]):
            _subtract(x, x_low, k, band[k, j - k + below], low[k, j - k + below], j)
        x[k], x_low[k] = _quotient(x[k], x_low[k], band[k, below], low[k, below])


@kernel()
def substitute_transposed(
    band: Array, low: Array, below: int, ends: Array, pivots: Array, x: Array, x_low: Array
) -> None:
    for k in range(len(x)):
        x[k], x_low[k] = _quotient(x[k], x_low[k], band[k, below], low[k, below])
        for j in range(k + 1, ends[k]):
            _subtract(x, x_low, j, band[k, j - k + below], low[k, j - k + below], k)
    for k in range(len(x) - 1, -1, -1):
        for i in range(k + 1, min(k + below + 1, len(x))):
            _subtract(x, x_low, k, band[i, k - i + below], low[i, k - i + below], i)
        _swap(x, x_low, k, pivots[k])


@kernel()
def is_positive_definite(matrix: Array, low: Array) -> bool:
    """Test a full symmetric matrix by the signs of its pivots, overwriting it."""
    for k in range(len(matrix)):
        if not matrix[k, k] > 0:
            return False
        for i in range(k + 1, len(matrix)):
            f, f_low = _quotient(matrix[k, i], low[k, i], matrix[k, k], low[k, k])
            add_multiple(matrix[i, i:], low[i, i:], -f, -f_low, matrix[k, i:], low[k, i:])
    return True
