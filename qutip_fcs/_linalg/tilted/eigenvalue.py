"""The leading eigenvalue θ of a tilted generator, by inverse iteration with verified shifts.

Following an eigenvector in s can end on the wrong branch at an avoided crossing. Instead, shifts
that are verified to lie above the whole spectrum approach θ, until inverse iteration converges.

A tilted generator is far from normal. Its states are rescaled so that the left eigenvector has a
diagonal near 1 (a diagonal Doob transform), which makes ladders, chains and rings well conditioned.
That does not help with the interference in a coherent state, for which the factorisation is done in
double-double precision. The factors of the search were chosen by trial.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.backends.choice import is_sparse
from qutip_fcs._linalg.backends.direct import is_affordable, widest_front
from qutip_fcs._linalg.backends.protocol import Inverse, Settings, Unsuitable
from qutip_fcs._linalg.operators.derived import Combination
from qutip_fcs._linalg.operators.operator import Generator, Terms
from qutip_fcs._linalg.operators.scaling import Scaling
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .cycles import communicating_classes
from .inverse_iteration import Eigenpair, iterate
from .shifted import Effort, Shifted, ShiftTest, Unsolved

#: Norms are sums of squares, so a larger eigenvalue would overflow.
LARGEST = 1e140
# The most shifts with one scaling, and in total. A chain of a million sites needs many scalings.
_MAX_SHIFTS, _MAX_TOTAL_SHIFTS = 100, 20_000
# Up to this width of the graph, a sparse LU costs no more than the iterative solves at one shift.
_NARROW = 128
# Far from normal, that holds up to these estimated seconds of the LU for each unknown.
_CHEAP_LU_SECONDS = 1e-5
# An iterative solve resolves few decades of the left eigenvector. If that has led to so many
# rescalings, many more are likely, which one factorisation replaces.
_MAX_ITERATIVE_RESCALINGS = 2
# A left eigenvector whose diagonal spans fewer binary digits than this needs no rescaling.
_SPREAD = 12
# An estimate that the last iteration moved by less than this share of its distance has settled.
_SETTLED = 0.12
# Once rounding alone is this share of the rates, no nearer shift will give a result.
_MAX_ROUNDING = 1e-4
# The goal is at least this many roundings: the vectors must be accurate to well within the distance
# to the shift.
_NEAR_ROUNDING = 200
# A looser tolerance is unsafe: on a chain of N sites the estimate can stay, to within 1/N, on a
# plateau that is no eigenvalue.
_MAX_RTOL = 1e-9
# If l r cancels by the first factor, GMRES converges only after a plateau. From the second on, a
# stalled solver needs a factorisation, not another preconditioner.
_PLATEAU, _INTERFERENCE = 10, 1e4
# A preconditioner is damped by about this share of the typical rate, so it serves shifts as near.
_REUSE = 0.05
# B is raised by this share of the rounding of L† Q, so that it is not lost in that rounding.
_DIAGONAL_BOOST = 0.01
# A shift can be told from θ at this many rounding errors.
_RESOLUTION = 30
# The smallest relative error to aim at.
_MIN_RTOL = 100 * EPS
# The smallest factor on the distance to θ in one step. An iterative solver slows down near θ.
_EXACT_APPROACH, _ITERATIVE_APPROACH = 1e-6, 1e-2
# A failed shift within this share of the distance from a verified one leaves no room to retry.
_STUCK = 1e-2
# While θ is not bracketed, the distance of the shift grows by this factor.
_EXPANSION = 8
# A rising estimate may be this many of its last changes below θ. The next shift is at most this
# share of the last one's distance above it.
_CHANGE_SAFETY, _MAX_DISTANCE_SHARE = 10, 0.9


class Start(NamedTuple):
    """What is known before the search."""

    guess: float
    #: How far above `guess` the first shift lies.
    margin: float
    #: A guess of the binary logarithm of the left eigenvector's diagonal.
    profile: Array
    effort: Effort
    #: An approximate inverse of the unscaled generator, if one is at hand.
    inverse: Inverse | None
    #: The factor by which l r cancels at a nearby field.
    cancellation: float = 1.0


class Leading(NamedTuple):
    #: In the unknowns of `scaling`.
    pair: Eigenpair
    scaling: Scaling
    error: float
    profile: Array
    #: Whether the iterative solver was given up for a sparse LU.
    factorised: bool


def for_eigenvalues(base: Generator, settings: Settings) -> Settings:
    """Prefer a direct solver on a narrow graph, where it is cheap.

    It resolves an eigenvector over 300 decades at each shift, and an iterative one over ten.
    """
    sparse = settings.method == "auto" and is_sparse(base)
    narrow = sparse and widest_front(base.matrix()) <= _NARROW
    return replace(settings, method="direct") if narrow else settings


def leading(
    base: Generator, terms: Terms, settings: Settings, start: Start, rtol: float
) -> Leading:
    """Find the leading eigenvalue of a sum of terms on the sector of `base`; aim for `rtol`."""
    with np.errstate(all="ignore"):
        return _Search(base, terms, settings, start).run(min(rtol, _MAX_RTOL))


def _trusted_error(found: Leading) -> float:
    return found.error if found.pair.is_isolated else math.inf


class _Search:
    """Brackets θ between the verified shifts `_below` and `_above`, and narrows the bracket.

    `_unsolved` is the latest shift at which the solver failed; the next shifts stay above it.
    """

    def __init__(self, base: Generator, terms: Terms, settings: Settings, start: Start) -> None:
        self._base, self._terms, self._settings = base, terms, settings
        self._states = base.states_of_unknowns()
        # Uncoupled, the classes cannot form a Jordan block, as the steps of a clock do at s = -∞.
        self._classes = communicating_classes([op for f, op in terms if f], base.populations)
        self._effort, self._exact = start.effort, False
        #: What the latest estimate showed.
        self._isolated = self._interferes = False
        self._estimate, self._shift = start.guess, start.guess + start.margin
        self._below, self._unsolved, self._above = -math.inf, -math.inf, math.inf
        self._stride, self._shifts, self._failures, self._too_large = 0.0, 0, 0, False
        self._rescalings, self._factorised = 0, start.effort is Effort.DIRECT
        self._scaling = Scaling(self._states, np.zeros(base.populations, np.int64), self._classes)
        self._generator: Combination | None = None
        self._inverse = start.inverse, self._shift
        self._rescale(start.profile)
        self._allow_for_plateau(start.cancellation)

    def _allow_for_plateau(self, cancellation: float) -> None:
        """Give GMRES more steps if l r cancels, and forget where it failed with fewer."""
        if cancellation > _PLATEAU and not (self._exact or self._settings.expect_plateau):
            self._settings = replace(self._settings, expect_plateau=True)
            self._inverse, self._unsolved = (None, 0.0), -math.inf

    def _within_classes(self, profile: Array) -> Array:
        tops = np.full(self._classes.max() + 1, -np.inf)
        np.maximum.at(tops, self._classes, profile)
        return np.asarray(profile - tops[self._classes])

    def _profile(self, test: ShiftTest) -> Array:
        diagonal = test.observable.high[: self._base.populations]
        return self._within_classes(np.log2(diagonal) - 2 * self._scaling.exponents)

    def _rescale(self, profile: Array) -> bool:
        """Rescale by a profile, if it is finite and differs enough; return whether it did."""
        change = self._within_classes(profile + 2 * self._scaling.exponents)
        if not (np.isfinite(change).all() and change.min() < -_SPREAD):
            return False
        exponents = np.round(-profile / 2).astype(np.int64)
        self._scaling = Scaling(self._states, exponents, self._classes)
        self._generator, self._inverse = None, (None, 0.0)
        self._unsolved = -math.inf
        return True

    def _test(self, shift: float) -> tuple[Shifted, ShiftTest]:
        if abs(shift) > LARGEST:
            raise OverflowError
        if self._generator is None:
            self._generator = Combination(self._base, self._terms, self._scaling)
        generator, (inverse, built_at) = self._generator, self._inverse
        generator.rate = self._base.rate + abs(shift)
        inverse = inverse if abs(shift - built_at) <= _REUSE * generator.rate else None
        shifted = Shifted(generator, self._settings, shift, self._effort, inverse)
        self._exact = shifted.preconditioner is None
        # Q is about 1 over the distance to θ.
        distance = abs(shift - self._estimate) or 1.0
        diagonal = (
            1 + _DIAGONAL_BOOST * EPS * generator.magnitudes[: generator.populations] / distance
        )
        test = shifted.test(diagonal)
        if shifted.preconditioner is not inverse:
            self._inverse = shifted.preconditioner, shift
        return shifted, test

    @cached_property
    def _lu_is_cheap(self) -> bool:
        base = self._base
        return (
            self._settings.method == "auto"
            and is_sparse(base)
            and is_affordable(base.matrix(), _CHEAP_LU_SECONDS * base.size)
        )

    def _switch_to_lu(self) -> bool:
        """Replace the iterative solver by a sparse LU, if that is cheap; return whether it did."""
        iterative = self._effort in (Effort.FIRST_BACKEND, Effort.ALL_BACKENDS)
        if not (iterative and not self._exact and self._lu_is_cheap):
            return False
        self._effort, self._unsolved, self._factorised = Effort.DIRECT, -math.inf, True
        return True

    def _escalate(self) -> bool:
        if self._effort is Effort.WIDE or self._too_large:
            return False
        if self._settings.expect_plateau and self._switch_to_lu():
            return True
        other_backends = self._effort is Effort.FIRST_BACKEND and not (
            self._exact or self._interferes
        )
        self._effort = Effort.ALL_BACKENDS if other_backends else Effort.WIDE
        self._unsolved = -math.inf
        return True

    def _raise_shift(self) -> None:
        """Move towards the lowest verified shift, by bisecting the distance or its logarithm."""
        near, far = self._shift - self._estimate, self._above - self._estimate
        if near <= 0:
            shift = (self._shift + self._above) / 2
        else:
            shift = self._estimate + (near**0.5 * far**0.5 if far < math.inf else _EXPANSION * near)
        self._shift, self._stride = max(shift, math.nextafter(self._shift, math.inf)), 0.0

    def _resolution(self, pair: Eigenpair) -> float:
        """Return how near to θ the solver can tell a shift from it."""
        precision = EPS**2 if self._effort is Effort.WIDE else EPS
        return _RESOLUTION * (
            precision * pair.magnitude * pair.cancellation + EPS * abs(pair.value)
        )

    def _can_approach(self, pair: Eigenpair) -> bool:
        return self._above - max(pair.value, self._below) > 2 * self._resolution(pair)

    def _lower_shift(self, pair: Eigenpair, goal: float) -> None:
        """Choose a shift nearer to the latest estimate of θ."""
        floor, above = max(self._below, self._unsolved), self._above
        self._estimate = min(max(pair.value, self._below), math.nextafter(above, -math.inf))
        far = above - self._estimate
        if pair.last_change < -_SETTLED * far:
            # Far from normal, the estimate stays just under the shift, however far off θ is.
            self._stride = min(max(far, 2 * self._stride), (above - floor) / 2)
            self._shift = above - self._stride
        else:
            least = max(
                (_EXACT_APPROACH if self._exact else _ITERATIVE_APPROACH) * far,
                self._resolution(pair),
                goal / 2,
            )
            uncertainty = max(_CHANGE_SAFETY * pair.last_change, -pair.last_change)
            distance = far / 2 if pair.value < floor else min(uncertainty, far / 3)
            self._shift, self._stride = (
                self._estimate + min(max(distance, least), _MAX_DISTANCE_SHARE * far),
                0.0,
            )

    def _step(self, rtol: float) -> Leading | None:
        """Test the shift. Iterate if it is above θ, and otherwise choose another."""
        try:
            shifted, test = self._test(self._shift)
            if test.above:
                self._above = self._shift
                pair = iterate(shifted, test.observable, self._classes[self._states[0]], rtol)
                return Leading(
                    pair, self._scaling, pair.error, self._profile(test), self._factorised
                )
            if test.above is None and self._rescale(self._profile(test)):
                return None
        except Unsuitable:
            self._effort = Effort.DIRECT if self._lu_is_cheap else Effort.ALL_BACKENDS
            self._too_large = True
            return None
        except Unsolved:
            test = None
        if test and test.above is False:
            self._below = self._shift
        else:
            self._unsolved, self._failures = self._shift, self._failures + 1
            stuck = (
                self._above - self._shift <= _STUCK * abs(self._above - self._estimate) < math.inf
            )
            if self._interferes and self._switch_to_lu():
                self._failures = 0
                return None
            if stuck or self._failures % 3 == 0:
                if self._escalate():
                    return None
                if stuck or self._isolated:
                    raise Unsolved
        self._raise_shift()
        return None

    def _prepare_next(self, found: Leading, rtol: float) -> bool:
        """Prepare the next shift, unless the result is good enough or as good as it can get."""
        pair = found.pair
        self._isolated, self._interferes = pair.is_isolated, pair.cancellation > _INTERFERENCE
        goal = max(max(rtol, _MIN_RTOL) * abs(pair.value), _NEAR_ROUNDING * pair.rounding)
        if pair.is_isolated and pair.error <= goal:
            return False
        if pair.rounding > _MAX_ROUNDING * pair.magnitude:
            return False
        self._allow_for_plateau(pair.cancellation)
        if self._rescale(found.profile):
            self._rescalings += not pair.is_isolated
            if self._rescalings >= _MAX_ITERATIVE_RESCALINGS:
                self._switch_to_lu()
            # A long chain takes many rescalings, and each is progress.
            self._failures, self._shifts = 0, self._shifts if pair.is_isolated else 0
        elif pair.is_isolated and max(pair.right_bound, abs(pair.value)) <= pair.bound_rounding:
            # θ is zero within rounding, so no relative tolerance can be met.
            return False
        elif not (self._can_approach(pair) or self._escalate()):
            return False
        self._lower_shift(pair, goal)
        return True

    def run(self, rtol: float) -> Leading:
        best = None
        with suppress(Unsolved):
            for _ in range(_MAX_TOTAL_SHIFTS):
                self._shifts += 1
                if self._shifts > _MAX_SHIFTS:
                    break
                if (found := self._step(rtol)) is None:
                    continue
                if best is None or _trusted_error(found) <= _trusted_error(best):
                    best = found
                if not self._prepare_next(found, rtol):
                    break
        if best is None:
            raise ConvergenceError(
                "The leading eigenvalue of the tilted generator was not found: no solve converged. "
                "Ask for values nearer to the mean current, or lower the cutoffs."
            )
        return best if best.pair.is_isolated else best._replace(error=self._enclosure(best.pair))

    def _enclosure(self, pair: Eigenpair) -> float:
        """Bound the error by a shift on each side, where no first-order bound holds."""
        lowest, step = -float(self._base.magnitudes.max()), 4 * pair.distance
        while (shift := pair.value - step) > max(self._below, lowest):
            with suppress(Unsolved, Unsuitable):
                if self._test(shift)[1].above is False:
                    self._below = shift
            step *= _EXPANSION
        return max(self._above - pair.value, pair.value - max(self._below, lowest))
