"""The products of `gain` in double-double precision.

A complex double-double array has four parts on its first axis: the real part, its low part, the
imaginary part, and its low part.
"""

import numpy as np

from qutip_fcs._linalg.precision.wide_kernels import accumulate, add, add_product, normalised
from qutip_fcs._models.sector.block_kernels import Geometry
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel

Parts = tuple[float, float, float, float]


@kernel()
def _add_multiple(y: Array, a: complex, x: Array, q: int, count: int) -> None:
    """Add `a` times `count` entries of x, from q on, to the first of y."""
    m, n = count, q + count
    if a.real != 0:
        accumulate(y[0, :m], y[1, :m], a.real, 0.0, x[0, q:n], x[1, q:n])
        accumulate(y[2, :m], y[3, :m], a.real, 0.0, x[2, q:n], x[3, q:n])
    if a.imag != 0:
        accumulate(y[0, :m], y[1, :m], -a.imag, 0.0, x[2, q:n], x[3, q:n])
        accumulate(y[2, :m], y[3, :m], a.imag, 0.0, x[0, q:n], x[1, q:n])


@kernel()
def _times(a: complex, z: Parts) -> Parts:
    real, real_low = add_product(0.0, 0.0, a.real, 0.0, z[0], z[1])
    imaginary, imaginary_low = add_product(0.0, 0.0, a.real, 0.0, z[2], z[3])
    real, real_low = add_product(real, real_low, -a.imag, 0.0, z[2], z[3])
    imaginary, imaginary_low = add_product(imaginary, imaginary_low, a.imag, 0.0, z[0], z[1])
    return real, real_low, imaginary, imaginary_low


@kernel(inline="always")
def _deposit(offsets: Array, y: Array, y_low: Array, i: int, j: int, z: Parts) -> None:
    """Add the Hermitian part of the matrix that has z at (i, j)."""
    p = i if i == j else 2 * (offsets[min(i, j)] + max(i, j)) - len(offsets)
    share = 1.0 if i == j else 0.5
    high, low = add(y[p], y_low[p], share * z[0], share * z[1])
    y[p], y_low[p] = normalised(high, low)
    if i != j:
        share = 0.5 if i < j else -0.5
        high, low = add(y[p + 1], y_low[p + 1], share * z[2], share * z[3])
        y[p + 1], y_low[p + 1] = normalised(high, low)


@kernel()
def add_pairs(
    geometry: Geometry,
    pairs: tuple[Array, Array, Array, Array],
    left: Array,
    right: Array,
    full: Array,
    y: Array,
    y_low: Array,
) -> None:
    """Add the Hermitian part of l X r† to `y`.

    `pairs` holds an entry of l and one of r for each term, and the rows and columns of all entries.
    """
    _, _, offsets, flat = geometry
    firsts, seconds, rows, columns = pairs
    for n in range(len(firsts)):
        e, f = firsts[n], seconds[n]
        if left[e] != 0 and right[f] != 0:
            p = flat[columns[e]] + columns[f]
            z = _times(left[e], (full[0, p], full[1, p], full[2, p], full[3, p]))
            _deposit(offsets, y, y_low, rows[e], rows[f], _times(right[f].conjugate(), z))


@kernel()
def add_tile(
    geometry: Geometry,
    places: tuple[int, int],
    left: Array,
    right: Array,
    full: Array,
    y: Array,
    y_low: Array,
) -> None:
    """Do the same for dense l and r, given the first states of their target and source blocks."""
    _, _, offsets, flat = geometry
    (target, source), (height, width) = places, left.shape
    row, halfway = np.zeros((4, max(height, width))), np.zeros((4, width * height))
    # First (l X)†, and then r times that.
    for i in range(height):
        row[:] = 0.0
        for k in range(width):
            _add_multiple(row, left[i, k], full, flat[source + k] + source, width)
        for k in range(width):
            p = k * height + i
            halfway[0, p], halfway[1, p] = normalised(row[0, k], row[1, k])
            halfway[2, p], halfway[3, p] = normalised(-row[2, k], -row[3, k])
    for i in range(height):
        row[:] = 0.0
        for k in range(width):
            _add_multiple(row, right[i, k], halfway, k * height, height)
        for j in range(height):
            z = row[0, j], row[1, j], row[2, j], row[3, j]
            _deposit(offsets, y, y_low, target + i, target + j, z)
