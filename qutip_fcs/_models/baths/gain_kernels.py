"""The products of `gain` in double-double precision.

A complex double-double array has four parts on its first axis: the real part, its low part, the
imaginary part, and its low part.
"""

import numpy as np

from qutip_fcs._linalg.precision.wide_kernels import accumulate, add, normalised
from qutip_fcs._models.sector.block_kernels import Geometry
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel


@kernel()
def _add_multiple(y: Array, p: int, a: complex, x: Array, q: int, count: int) -> None:
    """Add `a` times `count` entries of x from q on, to those of y from p on."""
    m, n = p + count, q + count
    accumulate(y[0, p:m], y[1, p:m], a.real, 0.0, x[0, q:n], x[1, q:n])
    accumulate(y[2, p:m], y[3, p:m], a.real, 0.0, x[2, q:n], x[3, q:n])
    if a.imag != 0:
        accumulate(y[0, p:m], y[1, p:m], -a.imag, 0.0, x[2, q:n], x[3, q:n])
        accumulate(y[2, p:m], y[3, p:m], a.imag, 0.0, x[0, q:n], x[1, q:n])


@kernel()
def _deposit(y: Array, y_low: Array, p: int, factor: float, value: float, low: float) -> None:
    high, rest = add(y[p], y_low[p], factor * value, factor * low)
    y[p], y_low[p] = normalised(high, rest)


@kernel()
def add_tiles(
    geometry: Geometry,
    tiles: tuple[Array, Array, Array, Array],
    left: Array,
    right: Array,
    full: Array,
    y: Array,
    y_low: Array,
) -> None:
    """Add the Hermitian part of l X r†, for each tile, to `y`.

    `tiles` holds the first line of each tile to be used, the line after its last, the first entry
    of each line, and the rows and columns of the entries side by side.
    """
    begin, end, offsets, flat = geometry
    first_lines, last_lines, starts, places = tiles
    widest = (end - begin).max()
    row, halfway = np.zeros((4, widest)), np.zeros((4, widest * widest))
    for tile in range(len(first_lines)):
        top, lines = first_lines[tile], last_lines[tile] - first_lines[tile]
        source = begin[places[starts[top], 1]]
        width = end[source] - source
        # First (l X)†, row by row of l X, and then r times that.
        for a in range(lines):
            row[:, :width] = 0.0
            for e in range(starts[top + a], starts[top + a + 1]):
                _add_multiple(row, 0, left[e], full, flat[places[e, 1]] + source, width)
            for k in range(width):
                p = k * lines + a
                halfway[0, p], halfway[1, p] = normalised(row[0, k], row[1, k])
                halfway[2, p], halfway[3, p] = normalised(-row[2, k], -row[3, k])
        for b in range(lines):
            row[:, :lines] = 0.0
            for f in range(starts[top + b], starts[top + b + 1]):
                _add_multiple(row, 0, right[f], halfway, (places[f, 1] - source) * lines, lines)
            i = places[starts[top + b], 0]
            for a in range(lines):
                j = places[starts[top + a], 0]
                if i == j:
                    _deposit(y, y_low, i, 1.0, row[0, a], row[1, a])
                else:
                    q = 2 * (offsets[min(i, j)] + max(i, j)) - len(end)
                    _deposit(y, y_low, q, 0.5, row[0, a], row[1, a])
                    _deposit(y, y_low, q + 1, 0.5 if i < j else -0.5, row[2, a], row[3, a])
