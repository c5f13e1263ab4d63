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

# If a step leaves more than this share of the bound, a factorisation at a nearer shift is faster.
_STALLED = 0.2
# At that rate, these steps cover all the digits of double-double precision.
_MAX_STEPS = 60
# The tolerance of each step's iterative solve. Cancellation in l r lowers it, to the second.
_STEP_RTOL, _MIN_STEP_RTOL = 1e-4, 1e-12
# The left vector's error enters θ only at second order.
_LEFT_RTOL = 1e-6
# A class of states with this relative weight is dropped. All start with comparable weights, and
# that of the leading class grows.
_NEGLIGIBLE_CLASS = 1e-20
# The first right vector is solved for to this share of each population of its source.
_START_RTOL = 0.03
# First-order bounds are trusted below this share of the distance to the shift. Chosen by trial.
_ISOLATED = 1e-2
# A value is stationary if it moves by at most so many roundings, and those are below this share of
# the distance to the shift.
_STATIONARY_ROUNDINGS, _STATIONARY_SHARE = 5, 0.1
# A smaller l r has lost its low part to underflow.
_MIN_OVERLAP = 1e-290


class Eigenpair(NamedTuple):
    """An estimate of the leading eigenvalue, with its left and right vectors l and r."""

    quotient: Fraction
    left: Wide
    right: Wide
    overlap: Scalar
    #: The first-order bounds on the error of `value`, from each residual.
    right_bound: float
    left_bound: float
    #: The rounding of either bound.
    bound_rounding: float
    #: The size of the terms that cancel in `value`, and the factor by which l r itself cancels.
    magnitude: float
    cancellation: float
    #: How far the shift is above `value`.
    distance: float
    #: Multiplies the bound. Any other eigenvalue below the shift has at least 1 over this weight in
    #: the two vectors.
    error_factor: float
    #: What the last step added to `value`.
    last_change: float

    @property
    def value(self) -> float:
        return float(self.quotient)

    @property
    def rounding(self) -> float:
        return EPS**2 * self.magnitude * self.cancellation

    @property
    def is_stationary(self) -> bool:
        """Whether `value` moves by rounding alone. Past a condition of 1e16, no bound shows it."""
        return (
            abs(self.last_change)
            <= _STATIONARY_ROUNDINGS * self.rounding
            <= _STATIONARY_SHARE * self.distance
        )

    @property
    def is_isolated(self) -> bool:
        """Whether the vectors are near enough to eigenvectors for `error` to hold."""
        return (
            max(self.left_bound, self.right_bound) <= _ISOLATED * self.distance
            or self.is_stationary
        )

    @property
    def error(self) -> float:
        return min(self.error_factor * self.right_bound, self.distance) + self.rounding

    def expectation(self, operator: Operator) -> Scalar:
        """Return the first-order change of the eigenvalue when `operator` is added."""
        return dot(self.left, operator.apply_wide(self.right)) / self.overlap


def _normalised(x: Wide) -> Wide:
    return widen(scaled(x, math.ldexp(1.0, -math.frexp(largest(x.high))[1])))


def _bound(weights: Array, x: Array, residual: Array) -> float:
    """Bound a residual's effect. Its part along `x` shifts the eigenvalue, and is not magnified."""
    along = float((weights * np.sign(x)) @ residual / (weights @ abs(x)))
    return abs(along) + float(weights @ abs(residual - along * x))


def _largest_entries(generator: Generator, sizes: Array) -> Array:
    """Bound the entries of any positive matrix, or row vector, with this diagonal."""
    first, second = generator.states_of_unknowns()
    roots = np.sqrt(sizes[: generator.populations])
    return np.asarray(np.maximum(sizes, roots[first] * roots[second] * (1 + (first != second))))


def _rayleigh_estimate(
    shifted: Shifted, vectors: list[Wide], classes: Array, previous: Fraction
) -> tuple[Eigenpair, list[Wide]]:
    """Return the estimate from a left and a right vector, and their residuals."""
    generator, (left, right) = shifted.generator, map(_normalised, vectors)
    if classes.any():
        weights = np.bincount(classes, abs(left.high * right.high))
        kept = 1.0 * (weights >= _NEGLIGIBLE_CLASS * weights.max())[classes]
        left, right = widen(scaled(left, kept)), widen(scaled(right, kept))
    images, overlap = (generator.apply_transposed(left), generator(right)), dot(left, right)
    product = dot(left, widen(images[1]))
    if not (
        isinstance(product, Fraction) and isinstance(overlap, Fraction) and overlap > _MIN_OVERLAP
    ):
        raise Unsolved
    value = product / overlap
    left_residual, right_residual = (
        widen(combine([(1.0, image), (-value, x)]))
        for image, x in zip(images, (left, right), strict=True)
    )
    l, r, scale, head = abs(left.high), abs(right.high), float(overlap), generator.populations
    # Another positive eigenvector may hide in these, with coherences that cancel in their sum.
    l_bound, r_bound = (_largest_entries(generator, x) / scale for x in (l, r))
    terms = generator.magnitudes + abs(float(value))
    pair = Eigenpair(
        value,
        left,
        right,
        overlap,
        right_bound=_bound(l_bound, right.high, right_residual.high),
        left_bound=_bound(r_bound, left.high, left_residual.high),
        bound_rounding=4 * EPS**2 * float((l_bound * r + r_bound * l) @ terms),
        magnitude=2 * float((l * r) @ terms / (l @ r)),
        cancellation=float(l @ r) / scale,
        distance=abs(float(Fraction(shifted.shift) - value)),
        error_factor=max(float(l[:head].sum() * r[:head].sum()) / scale, 1.0),
        last_change=float(value - previous),
    )
    return pair, [left_residual, right_residual]


def iterate(shifted: Shifted, left: Wide, classes: Array, rtol: float) -> Eigenpair:
    """Iterate from the resolvent's image of the identity, until `rtol` is met or progress slows.

    `classes` labels the unknowns by the uncoupled part of the generator that they belong to.
    """
    generator = shifted.generator
    right = shifted.solve(
        generator.uniform, _START_RTOL / generator.populations**0.5, transposed=False
    )
    # A step with a factorisation costs little, so take all the digits that it gives.
    rtol = rtol if shifted.preconditioner else min(rtol, EPS)
    pair, residuals = _rayleigh_estimate(shifted, [left, right], classes, Fraction(shifted.shift))
    previous = math.inf
    with suppress(Unsolved):
        for step in range(_MAX_STEPS):
            unmet = _unmet_bounds(pair, rtol)
            if not any(unmet) or (step > 1 and max(unmet) > _STALLED * previous):
                break
            previous, vectors = max(unmet), [pair.left, pair.right]
            accuracy = max(_STEP_RTOL / pair.cancellation, _MIN_STEP_RTOL)
            for k in np.flatnonzero(unmet):
                change = shifted.solve(residuals[k], accuracy, transposed=not k)
                vectors[k] = widen(combine([(1.0, vectors[k]), (1.0, change)]))
            pair, residuals = _rayleigh_estimate(shifted, vectors, classes, pair.quotient)
    return pair


def _unmet_bounds(pair: Eigenpair, rtol: float) -> list[float]:
    """Return the left and the right bound, or 0 for one that is small enough."""
    goal = rtol * abs(pair.value)
    # Near s = 0, the sensitivity of θ to the input lies in how l differs from the trace.
    left_rtol = min(_LEFT_RTOL, goal / (EPS * pair.magnitude) if goal else 1.0)
    goals = left_rtol * pair.distance, goal if pair.distance <= goal else goal / pair.error_factor
    bounds = pair.left_bound, pair.right_bound
    return [b * (b > max(g, pair.bound_rounding)) for b, g in zip(bounds, goals, strict=True)]
