"""Vectors in double-double precision (32 digits), for residuals that rounding would swamp."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support.arrays import Array

Scalar: TypeAlias = float | Fraction
# Python adds up to this many numbers in less time than a NumPy reduction takes to start.
_SHORT_SUM = 32


@dataclass(frozen=True)
class Wide:
    """The real vector ``high + low``, where `low` holds what `high` rounded away."""

    high: Array
    low: Array

    @classmethod
    def zeros(cls, size: int) -> "Wide":
        return cls(np.zeros(size), np.zeros(size))


Vector: TypeAlias = Array | Wide


def widen(x: Vector) -> Wide:
    """Return a vector in double-double precision."""
    return x if isinstance(x, Wide) else Wide(x, np.zeros(len(x)))


def narrow(x: Vector) -> Array:
    """Return a vector rounded to double precision."""
    return x.high if isinstance(x, Wide) else x


def combine(terms: Sequence[tuple[Scalar, Vector]]) -> Vector:
    """Return the sum of ``factor * vector``; it is wide if the first vector is."""
    factor, first = terms[0]
    if not isinstance(first, Wide):
        total = float(factor) * first
        for factor, vector in terms[1:]:
            if factor == 1:
                total += narrow(vector)
            elif factor == -1:
                total -= narrow(vector)
            else:
                total += float(factor) * narrow(vector)
        return total
    from .wide_kernels import add_multiple

    result = Wide.zeros(len(first.high))
    for factor, vector in terms:
        high, x = float(factor), widen(vector)
        low = float(factor - Fraction(high)) if isinstance(factor, Fraction) else 0.0
        add_multiple(result.high, result.low, high, low, x.high, x.low)
    return result


def plain_head_sum(x: Array, count: int) -> float:
    """Return the sum of the first `count` entries, in double precision."""
    return float(sum(x[:count].tolist()) if count <= _SHORT_SUM else np.add.reduce(x[:count]))


def head_sum(x: Vector, count: int) -> Scalar:
    """Return the sum of the first `count` entries (a trace), in the precision of `x`."""
    if not isinstance(x, Wide):
        return plain_head_sum(x, count)
    from .wide_kernels import total

    return _as_fraction(*total(x.high[:count], x.low[:count]))


def dot(x: Wide, y: Wide) -> Scalar:
    from .wide_kernels import inner

    return _as_fraction(*inner(x.high, x.low, y.high, y.low))


def _as_fraction(high: float, low: float) -> Scalar:
    return Fraction(high) + Fraction(low) if math.isfinite(high + low) else math.nan


def scaled(x: Vector, powers_of_two: Array | float) -> Vector:
    """Multiply entry by entry by powers of two (or by 0 or -1), which is exact."""
    if isinstance(x, Wide):
        return Wide(x.high * powers_of_two, x.low * powers_of_two)
    return x * powers_of_two


def multiply(matrix: sp.csr_array, x: Vector, *, transposed: bool = False) -> Wide:
    """Multiply a sparse matrix and a vector in double-double precision."""
    from .wide_kernels import csr_product, transposed_product

    x, y = widen(x), Wide.zeros(matrix.shape[transposed])
    product = transposed_product if transposed else csr_product
    product(matrix.indptr, matrix.indices, matrix.data, x.high, x.low, y.high, y.low)
    return y
