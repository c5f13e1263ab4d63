"""Two-sided inverse iteration at one shift, with residuals in double-double precision.

The value is the Rayleigh quotient l L r / l r. Its error is at most |l| |L r - θ r| / l r, to first
order: the residual times the condition number, taken entry by entry so that no scaling changes it.
"""

import math
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, Operator, largest
from qutip_fcs._linalg.precision.wide import Scalar, Wide, combine, dot, scaled, widen
from qutip_fcs._support.arrays import EPS, Array

from .shifted import Shifted, Unsolved

# An iteration that gains less than this is slower than a factorisation at a nearer shift.
_WORTHWHILE = 0.2
_MOST_STEPS = 60
# What an iterative solver is asked to gain in each step.
_STEP_RTOL = 1e-4
# The left vector's error enters θ only at second order.
_LEFT_RTOL = 1e-6
# Every class starts with a fair weight, and that of the leading one grows.
_FADED = 1e-20


class Eigenpair(NamedTuple):
    quotient: Fraction
    left: Wide
    right: Wide
    overlap: Scalar
    #: The first-order bounds on the error of `value`, from each residual.
    right_bound: float
    left_bound: float
    #: The rounding of either bound.
    least_bound: float
    #: The size of the terms that cancel in `value`, and the factor by which l r itself cancels.
    magnitude: float
    cancellation: float
    #: How far the shift is above `value`.
    distance: float
    #: Another eigenvalue up to the shift has at least 1 over this weight in the two vectors.
    dilution: float
    #: What the last step added to `value`.
    drift: float

    @property
    def value(self) -> float:
        return float(self.quotient)

    @property
    def rounding(self) -> float:
        return EPS**2 * self.magnitude * self.cancellation

    @property
    def is_stationary(self) -> bool:
        """Whether `value` moves by rounding alone. Past a condition of 1e16, no bound shows it."""
        return abs(self.drift) <= 5 * self.rounding <= 0.1 * self.distance

    @property
    def is_isolated(self) -> bool:
        """Whether the vectors are near enough to eigenvectors for `error` to hold."""
        return max(self.left_bound, self.right_bound) <= 1e-2 * self.distance or self.is_stationary

    @property
    def error(self) -> float:
        return min(self.dilution * self.right_bound, self.distance) + self.rounding

    def expectation(self, operator: Operator) -> Scalar:
        """Return the first-order change of the eigenvalue when `operator` is added."""
        return dot(self.left, operator.apply_wide(self.right)) / self.overlap


def _normalised(x: Wide) -> Wide:
    return widen(scaled(x, math.ldexp(1.0, -math.frexp(largest(x.high))[1])))


def _bound(weights: Array, x: Array, residual: Array) -> float:
    """Weigh a residual. Its part along `x` only shifts the eigenvalue, and is not magnified."""
    along = float((weights * np.sign(x)) @ residual / (weights @ abs(x)))
    return abs(along) + float(weights @ abs(residual - along * x))


def _largest_entries(generator: Generator, sizes: Array) -> Array:
    """Bound the entries of any positive matrix, or row vector, with this diagonal."""
    first, second = generator.states_of_unknowns()
    roots = np.sqrt(sizes[: generator.populations])
    return np.asarray(np.maximum(sizes, roots[first] * roots[second] * (1 + (first != second))))


def _assessed(
    shifted: Shifted, vectors: list[Wide], classes: Array, previous: Fraction
) -> tuple[Eigenpair, list[Wide]]:
    """Return the estimate from a left and a right vector, and their residuals."""
    generator, (left, right) = shifted.generator, map(_normalised, vectors)
    if classes.any():
        weights = np.bincount(classes, abs(left.high * right.high))
        kept = 1.0 * (weights >= _FADED * weights.max())[classes]
        left, right = widen(scaled(left, kept)), widen(scaled(right, kept))
    images, overlap = (generator.apply_transposed(left), generator(right)), dot(left, right)
    product = dot(left, widen(images[1]))
    if not (isinstance(product, Fraction) and isinstance(overlap, Fraction) and overlap > 1e-290):
        raise Unsolved
    value = product / overlap
    left_residual, right_residual = (
        widen(combine([(1.0, image), (-value, x)]))
        for image, x in zip(images, (left, right), strict=True)
    )
    l, r, scale, head = abs(left.high), abs(right.high), float(overlap), generator.populations
    # Another positive eigenvector may hide in these, with coherences that cancel in their sum.
    l_most, r_most = (_largest_entries(generator, x) / scale for x in (l, r))
    terms = generator.magnitudes + abs(float(value))
    pair = Eigenpair(
        value,
        left,
        right,
        overlap,
        right_bound=_bound(l_most, right.high, right_residual.high),
        left_bound=_bound(r_most, left.high, left_residual.high),
        least_bound=4 * EPS**2 * float((l_most * r + r_most * l) @ terms),
        magnitude=2 * float((l * r) @ terms / (l @ r)),
        cancellation=float(l @ r) / scale,
        distance=abs(float(Fraction(shifted.shift) - value)),
        dilution=max(float(l[:head].sum() * r[:head].sum()) / scale, 1.0),
        drift=float(value - previous),
    )
    return pair, [left_residual, right_residual]


def iterate(shifted: Shifted, left: Wide, classes: Array, rtol: float) -> Eigenpair:
    """Iterate from the resolvent's image of the identity, while it pays or until `rtol` is met.

    `classes` labels the unknowns by the uncoupled part of the generator that they belong to.
    """
    generator = shifted.generator
    right = shifted.solve(generator.uniform, 0.03 / generator.populations**0.5, transposed=False)
    # A step with a factorisation costs little, so take all the digits that it gives.
    rtol = rtol if shifted.preconditioner else min(rtol, EPS)
    pair, residuals = _assessed(shifted, [left, right], classes, Fraction(shifted.shift))
    previous = math.inf
    with suppress(Unsolved):
        for step in range(_MOST_STEPS):
            unmet = _unmet(pair, rtol)
            if not any(unmet) or (step > 1 and max(unmet) > _WORTHWHILE * previous):
                break
            previous, vectors = max(unmet), [pair.left, pair.right]
            accuracy = max(_STEP_RTOL / pair.cancellation, 1e-12)
            for k in np.flatnonzero(unmet):
                change = shifted.solve(residuals[k], accuracy, transposed=not k)
                vectors[k] = widen(combine([(1.0, vectors[k]), (1.0, change)]))
            pair, residuals = _assessed(shifted, vectors, classes, pair.quotient)
    return pair


def _unmet(pair: Eigenpair, rtol: float) -> list[float]:
    """Return the left and the right bound, or 0 for one that is small enough."""
    goal = rtol * abs(pair.value)
    # Near s = 0, the sensitivity of θ to the input lies in how l differs from the trace.
    left_rtol = min(_LEFT_RTOL, goal / (EPS * pair.magnitude) if goal else 1.0)
    goals = left_rtol * pair.distance, goal if pair.distance <= goal else goal / pair.dilution
    bounds = pair.left_bound, pair.right_bound
    return [b * (b > max(g, pair.least_bound)) for b, g in zip(bounds, goals, strict=True)]
