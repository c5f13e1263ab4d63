"""The leading eigenvalue θ of a tilted generator.

Following an eigenvector in s can land on the wrong branch at a near-crossing. Instead, shifts that
are verified to lie above the whole spectrum close in on θ, until inverse iteration converges.

A tilted generator is far from normal. Its states are rescaled so that the left eigenvector has a
diagonal near 1 (a diagonal Doob transform), which cures ladders, chains and rings. What is left,
the interference in a coherent state, is met with a factorisation in double-double precision.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.backends.direct import widest_front
from qutip_fcs._linalg.backends.protocol import Inverse, Settings, Unsuitable
from qutip_fcs._linalg.operators.derived import Combination
from qutip_fcs._linalg.operators.operator import Generator, Terms
from qutip_fcs._linalg.operators.scaling import Scaling
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .cycles import communicating_classes
from .inverse_iteration import Eigenpair, iterate
from .shifted import Effort, Shifted, Side, Unsolved

#: Norms are sums of squares, so a larger eigenvalue would overflow.
LARGEST = 1e140
# In a row, with no change of the scaling; and in all, which a chain of a million sites may need.
_MOST_SHIFTS, _MOST_IN_ALL = 100, 20_000
# Up to this width of the graph, a sparse LU costs no more than the iterative solves at one shift.
_NARROW = 128
# A left eigenvector whose diagonal spans fewer binary digits than this needs no rescaling.
_SPREAD = 12
# An estimate that the last iteration moved by less than this share of its distance has settled.
_SETTLED = 0.12
# Once rounding alone is this share of the rates, no nearer shift will give a result.
_HOPELESS = 1e-4
# The vectors must be good to well within the shift's distance, so that stays above their rounding.
_NEAR_ROUNDING = 200
# On a chain of N sites the estimate can rest, to 1/N, on a plateau that is no eigenvalue.
_LOOSEST = 1e-9
# Once l r cancels by this factor, it is precision that a stalled solver lacks, not patience.
_INTERFERENCE = 1e4
# A preconditioner is damped by about this share of the typical rate, so it serves shifts as near.
_REUSE = 0.05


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


class Leading(NamedTuple):
    #: In the unknowns of `scaling`.
    pair: Eigenpair
    scaling: Scaling
    error: float
    profile: Array


def for_eigenvalues(base: Generator, settings: Settings) -> Settings:
    """Prefer a direct solver on a narrow graph, where it is cheap.

    It resolves an eigenvector over 300 decades at each shift, and an iterative one over ten.
    """
    sparse = settings.method == "auto" and base.entries <= 13 * base.size
    narrow = sparse and widest_front(base.matrix()) <= _NARROW
    return replace(settings, method="direct") if narrow else settings


def leading(
    base: Generator, terms: Terms, settings: Settings, start: Start, rtol: float
) -> Leading:
    """Find the leading eigenvalue of a sum of terms on the sector of `base`; aim for `rtol`."""
    with np.errstate(all="ignore"):
        return _Search(base, terms, settings, start).run(min(rtol, _LOOSEST))


def _doubt(found: Leading) -> float:
    return found.error if found.pair.is_isolated else math.inf


class _Search:
    """The shift lies between `_below` and `_above`, which are verified, and above `_unsolved`."""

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
        self._scaling = Scaling(self._states, np.zeros(base.populations, np.int64), self._classes)
        self._generator: Combination | None = None
        self._inverse = start.inverse, self._shift
        self._rescale(start.profile)

    def _within_classes(self, profile: Array) -> Array:
        tops = np.full(self._classes.max() + 1, -np.inf)
        np.maximum.at(tops, self._classes, profile)
        return np.asarray(profile - tops[self._classes])

    def _profile(self, side: Side) -> Array:
        diagonal = side.observable.high[: self._base.populations]
        return self._within_classes(np.log2(diagonal) - 2 * self._scaling.exponents)

    def _rescale(self, profile: Array) -> bool:
        """Take over a profile, if it is usable and differs from the one in use."""
        change = self._within_classes(profile + 2 * self._scaling.exponents)
        if not (np.isfinite(change).all() and change.min() < -_SPREAD):
            return False
        exponents = np.round(-profile / 2).astype(np.int64)
        self._scaling = Scaling(self._states, exponents, self._classes)
        self._generator, self._inverse = None, (None, 0.0)
        self._unsolved = -math.inf
        return True

    def _test(self, shift: float) -> tuple[Shifted, Side]:
        if abs(shift) > LARGEST:
            raise OverflowError
        if self._generator is None:
            self._generator = Combination(self._base, self._terms, self._scaling)
        generator, (inverse, built_at) = self._generator, self._inverse
        generator.rate = self._base.rate + abs(shift)
        inverse = inverse if abs(shift - built_at) <= _REUSE * generator.rate else None
        shifted = Shifted(generator, self._settings, shift, self._effort, inverse)
        self._exact = shifted.preconditioner is None
        # Q is about 1 over the distance to θ, and B must show through the rounding of L† Q.
        distance = abs(shift - self._estimate) or 1.0
        diagonal = 1 + 0.01 * EPS * generator.magnitudes[: generator.populations] / distance
        side = shifted.side(diagonal)
        if shifted.preconditioner is not inverse:
            self._inverse = shifted.preconditioner, shift
        return shifted, side

    def _try_harder(self) -> bool:
        if self._effort is Effort.WIDE or self._too_large:
            return False
        patient = self._effort is Effort.QUICK and not (self._exact or self._interferes)
        self._effort = Effort.PATIENT if patient else Effort.WIDE
        self._unsolved = -math.inf
        return True

    def _raise_shift(self) -> None:
        """Go towards the lowest verified shift: by halving, or the logarithm of the distance."""
        near, far = self._shift - self._estimate, self._above - self._estimate
        if near <= 0:
            shift = (self._shift + self._above) / 2
        else:
            shift = self._estimate + (near**0.5 * far**0.5 if far < math.inf else 8 * near)
        self._shift, self._stride = max(shift, math.nextafter(self._shift, math.inf)), 0.0

    def _resolution(self, pair: Eigenpair) -> float:
        """Return how near to θ the solver can tell a shift from it."""
        precision = EPS**2 if self._effort is Effort.WIDE else EPS
        return 30 * (precision * pair.magnitude * pair.cancellation + EPS * abs(pair.value))

    def _can_approach(self, pair: Eigenpair) -> bool:
        return self._above - max(pair.value, self._below) > 2 * self._resolution(pair)

    def _lower_shift(self, pair: Eigenpair, goal: float) -> None:
        floor, above = max(self._below, self._unsolved), self._above
        self._estimate = min(max(pair.value, self._below), math.nextafter(above, -math.inf))
        far = above - self._estimate
        if pair.drift < -_SETTLED * far:
            # Far from normal, the estimate stays just under the shift, however far off θ is.
            self._stride = min(max(far, 2 * self._stride), (above - floor) / 2)
            self._shift = above - self._stride
        else:
            # An iterative solver slows down near θ, so it approaches by smaller steps.
            least = max((1e-6 if self._exact else 1e-2) * far, self._resolution(pair), goal / 2)
            doubt = max(10 * pair.drift, -pair.drift)
            wanted = far / 2 if pair.value < floor else min(doubt, far / 3)
            self._shift, self._stride = self._estimate + min(max(wanted, least), 0.9 * far), 0.0

    def _step(self, rtol: float) -> Leading | None:
        """Test the shift. Iterate if it is above θ, and otherwise choose another."""
        try:
            shifted, side = self._test(self._shift)
            if side.above:
                self._above = self._shift
                pair = iterate(shifted, side.observable, self._classes[self._states[0]], rtol)
                return Leading(pair, self._scaling, pair.error, self._profile(side))
            if side.above is None and self._rescale(self._profile(side)):
                return None
        except Unsuitable:
            self._effort, self._too_large = Effort.PATIENT, True
            return None
        except Unsolved:
            side = None
        if side and side.above is False:
            self._below = self._shift
        else:
            self._unsolved, self._failures = self._shift, self._failures + 1
            stuck = self._above - self._shift <= 1e-2 * abs(self._above - self._estimate) < math.inf
            if stuck or self._failures % 3 == 0:
                if self._try_harder():
                    return None
                if stuck or self._isolated:
                    raise Unsolved
        self._raise_shift()
        return None

    def _go_on(self, found: Leading, rtol: float) -> bool:
        """Prepare the next shift, unless the result is good enough or as good as it can get."""
        pair = found.pair
        self._isolated, self._interferes = pair.is_isolated, pair.cancellation > _INTERFERENCE
        goal = max(max(rtol, 100 * EPS) * abs(pair.value), _NEAR_ROUNDING * pair.rounding)
        if pair.is_isolated and pair.error <= goal:
            return False
        if pair.rounding > _HOPELESS * pair.magnitude:
            return False
        if self._rescale(found.profile):
            # A long chain takes many rescalings, and each is progress.
            self._failures, self._shifts = 0, self._shifts if pair.is_isolated else 0
        elif pair.is_isolated and max(pair.right_bound, abs(pair.value)) <= pair.least_bound:
            # It is zero, to which no error is relative.
            return False
        elif not (self._can_approach(pair) or self._try_harder()):
            return False
        self._lower_shift(pair, goal)
        return True

    def run(self, rtol: float) -> Leading:
        best = None
        with suppress(Unsolved):
            for _ in range(_MOST_IN_ALL):
                self._shifts += 1
                if self._shifts > _MOST_SHIFTS:
                    break
                if (found := self._step(rtol)) is None:
                    continue
                if best is None or _doubt(found) <= _doubt(best):
                    best = found
                if not self._go_on(found, rtol):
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
            step *= 8
        return max(self._above - pair.value, pair.value - max(self._below, lowest))
