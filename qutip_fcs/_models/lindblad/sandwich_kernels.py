"""The products of `sandwich` in double-double precision.

A complex double-double array has four rows: the real part, its low part, the imaginary part, and
its low part.
"""

import numpy as np

from qutip_fcs._linalg.precision.wide_kernels import accumulate, add, add_product, normalised
from qutip_fcs._models.sector.block_kernels import Geometry
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel


@kernel()
def _add_row(
    geometry: Geometry, row: Array, a: complex, a_low: complex, full: Array, k: int
) -> None:
    """Add `a` times row `k` of the state to `row`."""
    begin, end, _, flat = geometry
    m, n, p, q = begin[k], end[k], flat[k] + begin[k], flat[k] + end[k]
    accumulate(row[0, m:n], row[1, m:n], a.real, a_low.real, full[0, p:q], full[1, p:q])
    accumulate(row[0, m:n], row[1, m:n], -a.imag, -a_low.imag, full[2, p:q], full[3, p:q])
    accumulate(row[2, m:n], row[3, m:n], a.real, a_low.real, full[2, p:q], full[3, p:q])
    accumulate(row[2, m:n], row[3, m:n], a.imag, a_low.imag, full[0, p:q], full[1, p:q])


@kernel()
def _deposit(y: Array, y_low: Array, p: int, value: float, value_low: float) -> None:
    high, low = add(y[p], y_low[p], value, value_low)
    y[p], y_low[p] = normalised(high, low)


@kernel()
def add_drift(
    geometry: Geometry,
    starts: Array,
    columns: Array,
    values: Array,
    values_low: Array,
    full: Array,
    y: Array,
    y_low: Array,
) -> None:
    """Add G X + X G† to `y`."""
    begin, end, offsets, _ = geometry
    row = np.zeros((4, len(end)))
    for i in range(len(end)):
        for p in range(starts[i], starts[i + 1]):
            _add_row(geometry, row, values[p], values_low[p], full, columns[p])
        for j in range(begin[i], end[i]):
            if j == i:
                _deposit(y, y_low, i, 2 * row[0, j], 2 * row[1, j])
            else:
                sign = 1.0 if i < j else -1.0
                q = 2 * (offsets[min(i, j)] + max(i, j)) - len(end)
                _deposit(y, y_low, q, row[0, j], row[1, j])
                _deposit(y, y_low, q + 1, sign * row[2, j], sign * row[3, j])
            row[0, j] = row[1, j] = row[2, j] = row[3, j] = 0.0


@kernel()
def add_gains(
    geometry: Geometry,
    starts: Array,
    columns: Array,
    values: Array,
    full: Array,
    y: Array,
    y_low: Array,
) -> None:
    """Add c X c† to `y`, for each of the stacked operators c."""
    begin, end, offsets, _ = geometry
    dimension = len(end)
    row = np.zeros((4, dimension))
    for line in range(len(starts) - 1):
        if starts[line] == starts[line + 1]:
            continue
        i = line % dimension
        for p in range(starts[line], starts[line + 1]):
            _add_row(geometry, row, values[p], 0j, full, columns[p])
        for j in range(i, end[i]):
            real = real_low = imag = imag_low = 0.0
            for p in range(starts[line - i + j], starts[line - i + j + 1]):
                c, k = values[p], columns[p]
                real, real_low = add_product(real, real_low, c.real, 0.0, row[0, k], row[1, k])
                imag, imag_low = add_product(imag, imag_low, c.real, 0.0, row[2, k], row[3, k])
                if c.imag != 0:
                    real, real_low = add_product(real, real_low, c.imag, 0.0, row[2, k], row[3, k])
                    imag, imag_low = add_product(imag, imag_low, -c.imag, 0.0, row[0, k], row[1, k])
            if j == i:
                _deposit(y, y_low, i, real, real_low)
            elif real != 0 or imag != 0 or real_low != 0 or imag_low != 0:
                q = 2 * (offsets[i] + j) - dimension
                _deposit(y, y_low, q, real, real_low)
                _deposit(y, y_low, q + 1, imag, imag_low)
        cleared = -1
        for p in range(starts[line], starts[line + 1]):
            if begin[columns[p]] != cleared:
                cleared = begin[columns[p]]
                for k in range(cleared, end[columns[p]]):
                    row[0, k] = row[1, k] = row[2, k] = row[3, k] = 0.0


@kernel()
def subtract_decay(
    jumps: tuple[Array, Array, Array],
    adjoint: tuple[Array, Array, Array],
    starts: Array,
    columns: Array,
    values: Array,
    values_low: Array,
) -> None:
    """Subtract half the sum of c† c from the compressed rows, within their pattern."""
    row = np.zeros((4, len(starts) - 1))
    for i in range(len(starts) - 1):
        for p in range(starts[i], starts[i + 1]):
            k = columns[p]
            row[0, k], row[1, k], row[2, k], row[3, k] = values[p].real, 0.0, values[p].imag, 0.0
        for p in range(adjoint[0][i], adjoint[0][i + 1]):
            a, line = -0.5 * adjoint[2][p], adjoint[1][p]
            for q in range(jumps[0][line], jumps[0][line + 1]):
                k, c = jumps[1][q], jumps[2][q]
                high, low = add_product(row[0, k], row[1, k], a.real, 0.0, c.real, 0.0)
                row[0, k], row[1, k] = add_product(high, low, -a.imag, 0.0, c.imag, 0.0)
                high, low = add_product(row[2, k], row[3, k], a.real, 0.0, c.imag, 0.0)
                row[2, k], row[3, k] = add_product(high, low, a.imag, 0.0, c.real, 0.0)
        for p in range(starts[i], starts[i + 1]):
            k = columns[p]
            real, real_low = normalised(row[0, k], row[1, k])
            imag, imag_low = normalised(row[2, k], row[3, k])
            values[p], values_low[p] = complex(real, imag), complex(real_low, imag_low)
