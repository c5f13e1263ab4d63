"""Moves between the real vector of a Hermitian matrix and its blocks, flattened by rows.

A coherence x + iy is spread as ``x + unit * y`` above the diagonal, and ``x - unit * y`` below.
So `unit` 1j gives the matrix itself, and 1.0 gives the real matrix ``Re X + Im X``, which holds as
much. `geometry` is the `begin`, `end`, `offsets` and `flat_offsets` of the blocks.
"""

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.jit import kernel

Geometry = tuple[Array, Array, Array, Array]

# Rows handled together, so that the lower triangle is walked a cache line at a time.
_TILE = 8


@kernel()
def spread(geometry: Geometry, x: Array, unit: complex, flat: Array) -> None:
    begin, end, offsets, rows = geometry
    count = len(end)
    for top in range(0, count, _TILE):
        bottom = min(top + _TILE, count)
        for i in range(top, bottom):
            flat[rows[i] + i] = x[i]
            pairs = x[2 * (offsets[i] + i + 1) - count : 2 * (offsets[i] + end[i]) - count]
            row = flat[rows[i] + i + 1 : rows[i] + end[i]]
            for j in range(len(row)):
                row[j] = pairs[2 * j] + unit * pairs[2 * j + 1]
        for j in range(top + 1, end[bottom - 1]):
            for i in range(max(top, begin[j]), min(bottom, j)):
                p = np.uint64(2 * (offsets[i] + j) - count)
                flat[np.uint64(rows[j] + i)] = x[p] - unit * x[p + np.uint64(1)]


@kernel()
def gather(geometry: Geometry, flat: Array, unit: complex, factor: float, x: Array) -> None:
    """Set `x` to `factor` times the blocks plus their adjoints."""
    begin, end, offsets, rows = geometry
    count, back = len(end), np.conj(unit)
    # An odd width keeps the rows from competing for the same cache lines.
    mirror = np.empty((_TILE, count | 15), flat.dtype)
    for top in range(0, count, _TILE):
        bottom = min(top + _TILE, count)
        for i in range(top, bottom):
            x[i] = 2 * factor * flat[rows[i] + i].real
        for j in range(top + 1, end[bottom - 1]):
            for i in range(max(top, begin[j]), min(bottom, j)):
                mirror[np.uint64(i - top), np.uint64(j)] = flat[np.uint64(rows[j] + i)]
        for i in range(top, bottom):
            pairs = x[2 * (offsets[i] + i + 1) - count : 2 * (offsets[i] + end[i]) - count]
            upper, lower = flat[rows[i] + i + 1 : rows[i] + end[i]], mirror[i - top, i + 1 :]
            for j in range(len(upper)):
                pairs[2 * j] = factor * (upper[j] + lower[j]).real
                pairs[2 * j + 1] = factor * ((upper[j] - lower[j]) * back).real


@kernel(fastmath={"contract"})
def multiply(
    geometry: Geometry, starts: Array, columns: Array, values: Array, flat: Array
) -> Array:
    """Multiply the blocks from the left by a sparse block-diagonal matrix."""
    begin, end, _, rows = geometry
    # Real arithmetic vectorises, and most operators have no need of both halves.
    parts, product = flat.view(np.float64), np.empty(2 * len(flat))
    turned = np.empty(2 * len(end))
    for i in range(len(end)):
        width = 2 * (end[i] - begin[i])
        out = product[2 * (rows[i] + begin[i]) :][:width]
        out[:], turned[:width] = 0.0, 0.0
        for p in range(starts[i], starts[i + 1]):
            row = parts[2 * (rows[columns[p]] + begin[i]) :][:width]
            real, imaginary = values[p].real, values[p].imag
            if real != 0:
                for j in range(width):
                    out[j] += real * row[j]
            if imaginary != 0:
                for j in range(width):
                    turned[j] += imaginary * row[j]
        for j in range(width // 2):
            out[2 * j] -= turned[2 * j + 1]
            out[2 * j + 1] += turned[2 * j]
    return product.view(np.complex128)
