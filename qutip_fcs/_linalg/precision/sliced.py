"""Dense products with about 27 digits, from BLAS alone (Ozaki, Ogita, Oishi and Rump, 2012).

Each factor is cut into slices of so few bits that their products round nothing. The error is
relative to the largest entries of a row and a column, and not to each term.
"""

import math

import numpy as np

from qutip_fcs._support.arrays import Array

#: A real or complex array, as the sum of a high part and what that rounded away.
Split = tuple[Array, Array]

#: A product is good to this share of its largest terms, with a margin, up to thousands of them.
PRECISION = 2.0**-82
# The bits that an exact sum may have: those of a double, less room for complex and cross terms.
_BITS = 50
# A row is taken to be at least this large, so that the unit of its slices does not underflow.
_SMALLEST = 1e-280


def two_sum(a: Array, b: Array) -> Split:
    """Add without rounding, by Knuth's TwoSum."""
    total = a + b
    b_rounded = total - a
    return total, (a - (total - b_rounded)) + (b - b_rounded)


def _slices(x: Array, axis: int, bits: int) -> tuple[Array, Array, Array]:
    largest = np.maximum(abs(x).max(axis=axis, keepdims=True), _SMALLEST)
    unit = np.ldexp(1.0, np.frexp(largest)[1] - bits)
    first = np.rint(x * (1 / unit)) * unit
    rest, unit = x - first, unit * 2.0**-bits
    second = np.rint(rest * (1 / unit)) * unit
    return first, second, rest - second


def product(a: Split, b: Split) -> Split:
    """Multiply two matrices."""
    bits = (_BITS - math.ceil(math.log2(len(b[0])))) // 2
    (a1, a2, a3), (b1, b2, b3) = _slices(a[0], 1, bits), _slices(b[0], 0, bits)
    high, low = two_sum(a1 @ b1, a1 @ b2 + a2 @ b1)
    return two_sum(high, low + (a1 @ (b3 + b[1]) + a2 @ (b2 + b3 + b[1]) + (a3 + a[1]) @ b[0]))


def exactly(x: Array) -> Split:
    return x, np.zeros_like(x)


def adjoint(x: Split) -> Split:
    return x[0].conj().T, x[1].conj().T
