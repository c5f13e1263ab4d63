"""Ordinary, factorial and joint cumulants: the counting fields that each of them means."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import ModelError
from .._linalg.drazin import Drazin
from .._linalg.operator import Jump
from .._typing import Array
from .accuracy import Estimate, estimate
from .recursion import Index, Term


class Counter(NamedTuple):
    """A jump that is detected with some efficiency, and adds a weight to the count."""

    jump: Jump
    weight: float
    efficiency: float


def _power(efficiency: Fraction, weight: Fraction, m: Index) -> Fraction:
    return efficiency * weight ** m[0]


def _falling_power(efficiency: Fraction, weight: Fraction, m: Index) -> Fraction:
    return math.prod((weight - k for k in range(m[0])), start=efficiency)


def cumulants(drazin: Drazin, counters: Sequence[Counter], order: int, kind: str) -> Estimate:
    """Return the cumulants of orders 1 to `order`.

    Factorial cumulants come from the recursion itself, with (1 + z)^weight for e^(s weight):
    converting ordinary ones cancels badly at high order.
    """
    # Counting in a unit near the weights keeps every order in range; a power of 2 is exact.
    largest = max((abs(counter.weight) for counter in counters), default=1.0)
    exponent = math.ceil(math.log2(largest)) if kind == "ordinary" else 0
    derivative = _power if kind == "ordinary" else _falling_power
    terms = [
        Term(
            jump, partial(derivative, Fraction(efficiency), Fraction(math.ldexp(weight, -exponent)))
        )
        for jump, weight, efficiency in counters
    ]
    values, errors, passes = estimate(drazin, terms, [(n,) for n in range(1, order + 1)])
    return Estimate(*_in_units(values, errors, exponent * np.arange(1, order + 1)), passes)


def _in_units(values: Array, errors: Array, exponents: Array) -> tuple[Array, Array]:
    if not exponents.any():
        return values, errors
    with np.errstate(over="ignore", under="ignore"):
        scaled, scaled_errors = np.ldexp(values, exponents), np.ldexp(errors, exponents)
    if not (np.isfinite(scaled) & ((abs(scaled) > 1e-300) | (abs(values) <= errors))).all():
        raise ModelError(
            f"`weights` of about 2**{exponents[0]} put the cumulants of this order outside double "
            "precision. Count in a unit closer to the weights."
        )
    return scaled, scaled_errors


def to_factorial(values: Array) -> Array:
    """Convert ordinary cumulants, summing the Stirling numbers of the first kind exactly."""
    exact, stirling, result = [Fraction(value) for value in values.tolist()], [1], []
    for n in range(len(exact)):
        result.append(float(sum(s * c for s, c in zip(stirling, exact, strict=False))))
        stirling = [a - (n + 1) * b for a, b in zip([0, *stirling], [*stirling, 0], strict=True)]
    return np.array(result)
