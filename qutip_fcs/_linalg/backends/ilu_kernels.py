"""Threshold incomplete LU of a real matrix whose unknowns pair up into complex numbers.

A real 2x2 block acts on z as ``a z + b conj(z)``. Away from the diagonal of a density matrix b is
zero, so storing a and b as separate entries costs half of what the full complex matrix would.
Column ``2 k`` stands for z_k, and column ``2 k + 1`` for its conjugate.
"""

import numba

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.compilation.intrinsics import (
    prefetch,
    sparse_dot,
    subtract_row,
    trailing_zeros,
)
from qutip_fcs._support.compilation.jit import kernel

_FAST = {"contract", "reassoc", "nsz"}
#: `marks` is a bit set of the current row's nodes: k is bit ``k & _BIT`` of word ``k >> 6``.
WORD_BITS = 64
_BIT = WORD_BITS - 1
# `subtract_row` reports on each entry with two bits of one word, so it takes this many at once.
_CHUNK = 32
# A pivot below this share of its row's largest entry is rounding. It is then moved away from zero,
# also by this share of its conjugate part (chosen by trial).
_MIN_PIVOT, _PIVOT_PUSH = 1e-15, 1e-3
# Entries with a smaller square are set to zero, as denormal numbers are a hundred times slower.
_FLUSH_SQUARED = 1e-50


@kernel(fastmath=_FAST)
def _squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@kernel()
def _real_form(a: complex, b: complex) -> tuple[complex, complex]:
    """Make ``a z + b conj(z)`` real. An imaginary part that rounding left would grow unchecked."""
    mean = 0.5 * (a + b.conjugate())
    return mean, mean.conjugate()


@kernel()
def _next_marked(marks: Array, start: int, stop: int) -> int:
    """Return the first node from `start` on whose bit is set, or one past `stop`."""
    word = start >> 6
    bits = marks[word] & (-1 << (start & _BIT))
    while bits == 0:
        word += 1
        if word > stop >> 6:
            return stop + 1
        bits = marks[word]
    return (word << 6) + int(trailing_zeros(bits))


@kernel(fastmath=_FAST)
def factor_rows(
    first: int,
    last: int,
    budget: int,
    matrix: tuple[Array, Array, Array],
    singles: int,
    order: Array,
    position: Array,
    scale: float,
    shift: float,
    tolerance: float,
    lower: tuple[Array, Array, Array],
    upper: tuple[Array, Array, Array],
    pivots: Array,
    work: Array,
    marks: Array,
) -> tuple[int, int]:
    """Factor rows `first` to `last`, stopping early at `budget` operations or a full factor.

    `upper` has a unit diagonal, and `pivots` holds the (a, b) of each inverse pivot. Returns the
    next row and the operations spent. `work` and `marks` are zero between rows.
    """
    starts, columns, values = matrix
    l_starts, l_columns, l_values = lower
    u_starts, u_columns, u_values = upper
    nodes, spent = len(order), 0
    for i in range(first, last):
        l_end, u_end = l_starts[i], u_starts[i]
        full = l_end + 2 * i > len(l_values) or u_end + 2 * (nodes - i) > len(u_values)
        if full or spent >= budget:
            return i, spent
        node = order[i]
        real_row = node < singles
        row = node if real_row else 2 * node - singles
        low = high = i
        largest = 0.0
        for part in range(1 if real_row else 2):
            for p in range(starts[row + part], starts[row + part + 1]):
                column, size = columns[p], values[p] * scale
                value = complex(0.0, size) if part else complex(size, 0.0)
                largest = max(largest, abs(size))
                if column < singles:
                    k = position[column]
                    work[2 * k] += value
                else:
                    k = position[(column + singles) >> 1]
                    half = value * (-0.5j if (column - singles) & 1 else 0.5)
                    work[2 * k] += half
                    work[2 * k + 1] += -half if (column - singles) & 1 else half
                marks[k >> 6] |= 1 << (k & _BIT)
                low, high = min(low, k), max(high, k)
        work[2 * i] -= shift
        marks[i >> 6] |= 1 << (i & _BIT)
        limit = tolerance**2

        k = _next_marked(marks, low, high)
        while k < i:
            marks[k >> 6] &= ~(1 << (k & _BIT))
            if order[k] < singles:
                work[2 * k] += work[2 * k + 1]
                work[2 * k + 1] = 0
                if real_row:
                    work[2 * k] = work[2 * k].real
            elif real_row:
                work[2 * k], work[2 * k + 1] = _real_form(work[2 * k], work[2 * k + 1])
            for flip in range(2):
                factor = work[2 * k + flip]
                work[2 * k + flip] = 0
                if _squared(factor) <= limit:
                    continue
                l_columns[l_end], l_values[l_end] = 2 * k + flip, factor
                l_end += 1
                begin, end = u_starts[k], u_starts[k + 1]
                for q in range(begin, end, _CHUNK):
                    stop = min(q + _CHUNK, end)
                    fresh = subtract_row(u_columns, u_values, work, q, stop, flip, factor)
                    while fresh:
                        j = u_columns[numba.uint64(q + (trailing_zeros(fresh) >> 1))] >> 1
                        marks[numba.uint64(j >> 6)] |= 1 << (j & _BIT)
                        fresh &= fresh - 1
                if end > begin:
                    high = max(high, numba.int64(u_columns[end - 1]) >> 1)
                spent += end - begin + 4
            k = _next_marked(marks, k, high)

        marks[i >> 6] &= ~(1 << (i & _BIT))
        a, b = work[2 * i], work[2 * i + 1]
        work[2 * i] = work[2 * i + 1] = 0
        if real_row:
            a, b = complex((a + b).real, 0.0), 0j
        # There is no pivoting, so a pivot that has cancelled is moved away from zero.
        least = max(0.5 * shift, _MIN_PIVOT * largest)
        if abs(abs(a) - abs(b)) < least:
            a -= 2 * least + abs(b) * _PIVOT_PUSH
        determinant = _squared(a) - _squared(b)
        direct, conjugate = a.conjugate() / determinant, -b / determinant
        pivots[2 * i], pivots[2 * i + 1] = direct, conjugate
        limit *= _squared(direct) + _squared(conjugate)

        k = _next_marked(marks, i, high)
        while k <= high:
            marks[k >> 6] &= ~(1 << (k & _BIT))
            a, b = work[2 * k], work[2 * k + 1]
            work[2 * k] = work[2 * k + 1] = 0
            if real_row:
                a, b = _real_form(a, b)
            if order[k] < singles:
                a, b = a + b, (a + b).conjugate()
                entry = direct * a + conjugate * b
                if _squared(entry) > limit:
                    u_columns[u_end], u_values[u_end] = 2 * k, entry
                    u_end += 1
            else:
                for flip in range(2):
                    entry = direct * a + conjugate * b.conjugate()
                    if _squared(entry) > limit:
                        u_columns[u_end], u_values[u_end] = 2 * k + flip, entry
                        u_end += 1
                    a, b = b, a
            k = _next_marked(marks, k, high)
        l_starts[i + 1], u_starts[i + 1] = l_end, u_end
        spent += 8
    return last, spent


@kernel()
def reverse(array: Array) -> None:
    for i in range(len(array) // 2):
        j = len(array) - 1 - i
        array[i], array[j] = array[j], array[i]


@kernel(fastmath=_FAST)
def substitute(
    lower: tuple[Array, Array, Array],
    upper: tuple[Array, Array, Array],
    pivots: Array,
    transposed: bool,
    order: Array,
    singles: int,
    scale: float,
    b: Array,
    z: Array,
    x: Array,
) -> None:
    """Solve with both factors into `x`. `upper` is stored backwards, in the order it is read.

    The pivots belong to `upper` if the factors are `transposed`. `z` is workspace for each unknown
    and its conjugate.
    """
    l_starts, l_columns, l_values = lower
    u_starts, u_columns, u_values = upper
    for i in range(len(order)):
        node = order[i]
        prefetch(b, 2 * order[min(i + 8, len(order) - 1)] - singles)
        row = 2 * node - singles
        value = complex(b[node], 0.0) if node < singles else complex(b[row], b[row + 1])
        value -= sparse_dot(l_columns, l_values, z, l_starts[i], l_starts[i + 1])
        if not transposed:
            value = pivots[2 * i] * value + pivots[2 * i + 1] * value.conjugate()
        if node < singles:
            value = complex(value.real, 0.0)
        value = value if _squared(value) > _FLUSH_SQUARED else 0j
        z[2 * i], z[2 * i + 1] = value, value.conjugate()
    for i in range(len(order) - 1, -1, -1):
        node = order[i]
        prefetch(x, 2 * order[max(i - 8, 0)] - singles)
        value = z[2 * i] - sparse_dot(u_columns, u_values, z, u_starts[i + 1], u_starts[i])
        if transposed:
            value = pivots[2 * i].conjugate() * value + pivots[2 * i + 1] * value.conjugate()
        value = value if _squared(value) > _FLUSH_SQUARED else 0j
        if node < singles:
            value = complex(value.real, 0.0)
            x[node] = scale * value.real
        else:
            x[2 * node - singles] = scale * value.real
            x[2 * node - singles + 1] = scale * value.imag
        z[2 * i], z[2 * i + 1] = value, value.conjugate()


@kernel()
def transpose(
    factor: tuple[Array, Array, Array], backwards: bool, result: tuple[Array, Array, Array]
) -> None:
    """Fill `result`, whose starts are zero, with the transposed factor in the other direction."""
    starts, columns, values = factor
    new_starts, new_columns, new_values = result
    nodes = len(starts) - 1
    for column in columns:
        new_starts[(column >> 1) + 1] += 1
    for i in range(nodes):
        new_starts[i + 1] += new_starts[i]
    if not backwards:
        new_starts[:] = len(columns) - new_starts
    places = (new_starts[:-1] if backwards else new_starts[1:]).copy()
    for i in range(nodes):
        for p in range(min(starts[i], starts[i + 1]), max(starts[i], starts[i + 1])):
            k, flip = columns[p] >> 1, columns[p] & 1
            # The transpose of z -> a z is w -> conj(a) w; that of z -> b conj(z) is itself.
            new_columns[places[k]] = 2 * i + flip
            new_values[places[k]] = values[p] if flip else values[p].conjugate()
            places[k] += 1
