"""The exponential of a dense matrix at many times, from one chain of squarings.

Each time takes the squares that its binary digits name, and a Taylor series for what is left. So
any grid costs about one `expm`. Unlike SciPy's, it solves no linear system, which would swamp
small entries, and it works in either precision.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._support.arrays import Array

# The most that the norm of the matrix times the first step may be.
_REACH = 0.25
# No evolution lasts this many first steps, and more would overflow.
_MOST_STEPS = 2.0**1000


def taylor_terms(accuracy: float, reach: float = _REACH) -> int:
    """Return how many terms of the exponential series leave less than `accuracy`."""
    count, term = 1, reach
    while term > accuracy:
        count += 1
        term *= reach / count
    return count + 1


def first_step(matrix: Array, reach: float = _REACH) -> float:
    """Return a power of 2, so that it divides times and multiplies entries exactly."""
    return math.ldexp(1.0, -math.frexp(float(abs(matrix).sum(axis=0).max()) / reach)[1])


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
        fractions, counts = np.modf(np.minimum(times / step, _MOST_STEPS))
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
