"""The exponential of a dense matrix at many times, by scaling and squaring with a Taylor series.

Each time is split into a whole number of steps and a fraction. The binary digits of that number
select the squares to apply, and a Taylor series covers the fraction. So any grid of times costs
about one `expm`. Unlike SciPy's Padé method, this solves no linear system, whose rounding would
swamp small entries, and it works in either precision.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._support.arrays import Array

# The largest 1-norm of the matrix times the first step, so that the series converges quickly.
_MAX_NORM = 0.25
# No evolution lasts this many first steps, and more would overflow.
_MAX_STEPS = 2.0**1000


def taylor_terms(accuracy: float, max_norm: float = _MAX_NORM) -> int:
    """Return how many terms of the exponential series leave less than `accuracy`."""
    count, term = 1, max_norm
    while term > accuracy:
        count += 1
        term *= max_norm / count
    return count + 1


def first_step(matrix: Array, max_norm: float = _MAX_NORM) -> float:
    """Return a power of 2, so that it divides times and multiplies entries exactly."""
    return math.ldexp(1.0, -math.frexp(float(abs(matrix).sum(axis=0).max()) / max_norm)[1])


def _exponential(matrix: Parts, terms: int) -> Parts:
    unit = parts.exactly(np.eye(matrix.shape[1]), len(matrix))
    total = unit
    for k in range(terms - 1, 0, -1):
        total = parts.add(unit, parts.product(matrix, total), Fraction(1, k))
    return total


def _within_a_step(row: Parts, matrix: Parts, fractions: Array, terms: int) -> Parts:
    series, zero = [row[:, None]], np.zeros_like(row[:, None])
    for k in range(1, terms if fractions.any() else 1):
        series.append(parts.add(zero, parts.product(series[-1], matrix), Fraction(1, k)))
    return parts.product(parts.powers(fractions, len(series), len(row)), np.hstack(series))


def propagated(
    row: Parts,
    matrix: Parts,
    times: Array,
    accuracy: float,
    inspect: Callable[[Parts], Parts | None],
) -> tuple[Parts, Array]:
    """Return ``row @ exp(matrix t)`` for each time, and which of the times were reached.

    `inspect` sees each square. It returns the one to go on with, or None to end before its time.
    """
    step, terms = first_step(matrix[0]), taylor_terms(accuracy)
    matrix = step * matrix
    with np.errstate(all="ignore"):
        fractions, counts = np.modf(np.minimum(times / step, _MAX_STEPS))
        rows, square = _within_a_step(row, matrix, fractions, terms), None
        while counts.any():
            square = inspect(
                _exponential(matrix, terms) if square is None else parts.product(square, square)
            )
            if square is None:
                break
            counts, digits = np.divmod(counts, 2)
            if len(odd := digits.nonzero()[0]):
                rows[:, odd] = parts.product(rows[:, odd], square)
    return rows, counts == 0
