"""Maximises s j - θ(s) over s by a bracketing search: the Legendre transform of θ.

That function is concave. So its value at any s is a lower bound, and a chord, extended past its
end, is an upper one. The slopes θ' only suggest where to look: they have no error estimate.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qutip_fcs._linalg.tilted.eigenvalue import LARGEST
from qutip_fcs._support.arrays import EPS
from qutip_fcs._support.errors import AccuracyWarning, warn

from .theta import Theta

# The most evaluations of θ for one j: enough for golden-section search to reach rounding.
_MAX_FIELDS = 200
# A θ with an error above this share of s j and of itself is not used.
_UNRESOLVED = 1e-3
# Near the mean current s j and θ cancel, and `rtol` refers to this share of them.
_CANCELLING = 1e-2
# The logarithm of the widest ratio of two doubles. No step of a cycle offsets a larger field.
_LOG_RANGE = 1500
# The bracket aims at this share of `rtol`: near a smooth maximum, more digits cost very little.
_TOLERANCE_SHARE = 1e-3
# Chords between uncertain values bound the maximum to about this many of their errors.
_NOISE = 20
# The bracket need not be narrower than the error from rounded input, divided by this.
_INPUT_DIVISOR = 10
# Until the maximum is bracketed, s grows by at least the first factor, and at most the second.
_MIN_GROWTH, _MAX_GROWTH = 1.1, 30
_GOLDEN = (3 - math.sqrt(5)) / 2


class _Trial(NamedTuple):
    """The objective at one counting field s."""

    s: float
    #: s j - θ(s), the solver's error in that, and the effect of rounded input.
    value: float
    error: float
    input_error: float
    #: θ'(s).
    slope: float

    def is_below(self, other: "_Trial") -> bool:
        return self.value + self.error < other.value - other.error

    def rise_from(self, others: Sequence["_Trial"]) -> float:
        """Bound how fast the value can rise on the far side of this field from `others`."""
        top = self.value + self.error
        return max(min((top - t.value + t.error) / abs(self.s - t.s) for t in others), 0.0)


class _Bracket(NamedTuple):
    """The best field, and the nearest ones that are surely worse; `low` may be s = 0."""

    low: _Trial
    best: _Trial
    high: _Trial | None
    #: By how much the maximum can exceed the best value, on each side.
    backward: float
    forward: float


class Rate(NamedTuple):
    value: float
    error: float
    #: What `rtol` is relative to; infinite for a value that is zero within its rounding.
    size: float = math.inf


class Legendre:
    """The search for one j, in the direction `sign` of s. It multiplies s and j by `sign`."""

    def __init__(self, theta: Theta, j: float, sign: float, rtol: float) -> None:
        self._theta, self._j, self._sign, self._rtol = theta, sign * j, sign, rtol
        self._unit = 1 / max(theta.weights) if theta.weights else math.inf
        self._offset = self._j - sign * theta.points[0.0].slope
        self._near_mean = self._offset <= theta.errors[0]

    def _trials(self) -> tuple[list[_Trial], float]:
        """Return the known fields on this side in order, up to the first that is unresolved."""
        theta = self._theta
        trials: list[_Trial] = []
        for s in sorted(self._sign * k for k in theta.points if 0 <= self._sign * k < math.inf):
            point, white = theta.points[self._sign * s], s * theta.homodyne
            value, gain = point.value + s * white / 2, s * self._j
            if not point.error <= _UNRESOLVED * (abs(value) + abs(gain)) + point.negligible:
                return trials, s
            error = point.error - point.input_error + 2 * EPS * (abs(value) + abs(gain))
            slope = self._sign * point.slope + white
            trials.append(_Trial(s, gain - value, error, point.input_error, slope))
        return trials, math.inf

    def _secant(self, trials: list[_Trial]) -> float:
        """Return the root of θ' - j by the two nearest slopes, which are often exponential in s."""
        j = self._j
        a, b = sorted(trials, key=lambda t: abs(t.slope - j) / (abs(t.slope) + abs(j) or 1.0))[:2]
        if j and min(a.slope / j, b.slope / j) > 0:
            misses = math.log(a.slope / j), math.log(b.slope / j)
        else:
            misses = a.slope - j, b.slope - j
        change = misses[0] - misses[1]
        return a.s - misses[0] * (a.s - b.s) / change if change else math.nan

    def _expand(self, trials: list[_Trial]) -> float:
        """Return a field that is likely to lie past the maximum."""
        last, noise = trials[-1], self._theta.noise
        if not last.s:
            known = noise > 0 and not self._near_mean
            return min(self._offset / noise, self._unit) if known else min(self._unit, LARGEST)
        longest = max(2 * last.s, min(_MAX_GROWTH * last.s, self._unit))
        if last.slope >= self._j and trials[-2].slope < self._j:
            return _MIN_GROWTH * last.s
        root = self._secant(trials)
        return min(max(root, _MIN_GROWTH * last.s), longest) if root > last.s else longest

    def _guesses(self, trials: list[_Trial], a: _Trial, b: _Trial, c: _Trial) -> Iterator[float]:
        """Yield guesses of the maximum near b: by secant, by tangents, and by golden section."""
        yield self._secant(trials)
        # At a kink the tangents meet.
        low, high = (b, c) if b.slope < self._j else (a, b)
        rise = high.value - low.value + (high.slope - self._j) * (high.s - low.s)
        yield low.s + rise / (high.slope - low.slope) if high.slope > low.slope else math.nan
        left, right = b.s - a.s, c.s - b.s
        yield b.s + _GOLDEN * (right if right > left else -left)

    def _next_to_best(self, trials: list[_Trial], best: _Trial, end: _Trial, step: float) -> float:
        """Return a field towards `end`, at least `step` away, that may be surely below `best`."""
        span, direction = abs(end.s - best.s), math.copysign(1.0, end.s - best.s)
        tried = max(d for t in trials if (d := direction * (t.s - best.s)) < span)
        distance = step if tried < step / 2 else math.sqrt(tried * span)
        return best.s + direction * min(distance, (tried + span) / 2)

    def _rate(self, best: _Trial, gap: float) -> Rate:
        # Within rounding of the mean, s = 0 is the best field tried. The noise gives the true one.
        noise = self._theta.noise
        s = best.s or (min(self._offset / noise, self._unit) if noise > 0 else 0.0)
        size = max(best.value, _CANCELLING * abs(s * self._j))
        error = best.error + best.input_error
        zero = self._near_mean and best.value <= error
        return Rate(best.value, gap + error, math.inf if zero else size)

    def _unbracketed(self, best: _Trial) -> Rate:
        """Return what can be said when θ is lost in rounding before the maximum."""
        if self._near_mean and best.value <= best.error + best.input_error:
            side = (p for s, p in self._theta.points.items() if 0 < self._sign * s < math.inf)
            return self._rate(best, max(abs(p.value) + p.error for p in side))
        gain = best.s * self._j
        if gain <= 0 or gain - best.value > _UNRESOLVED * gain * best.s / self._unit:
            return self._rate(best, math.inf)
        warn(
            f"I({self._sign * self._j:g}) is at least {best.value:.3g}, and the rounding of the "
            "model's entries hides whether it is infinite. A basis in which the jumps are sparse "
            "would show that.",
            AccuracyWarning,
        )
        return Rate(math.inf, math.inf)

    def _upper_bound(self, trials: list[_Trial], k: int) -> float:
        """Bound the value from field k to the next, by the chords that lead there."""
        theta, start = self._theta, trials[k]
        rise = start.rise_from(trials[:k]) if k else max(self._offset + theta.errors[0], 0.0)
        if k + 1 == len(trials):
            # The function cannot keep rising beyond this field.
            horizon = _LOG_RANGE * theta.states / min(theta.weights) if theta.weights else math.inf
            return start.value + start.error + (rise * horizon if rise else 0.0)
        end, later = trials[k + 1], trials[k + 2 :]
        from_start = start.value + start.error + rise * (end.s - start.s)
        if not later:
            return from_start
        return min(from_start, end.value + end.error + end.rise_from(later) * (end.s - start.s))

    def _bracket(self, trials: list[_Trial]) -> _Bracket:
        count = len(trials)
        k = max(range(count), key=lambda k: trials[k].value - trials[k].error)
        best = trials[k]
        low = next((i for i in reversed(range(k)) if trials[i].is_below(best)), 0)
        high = next((i for i in range(k, count) if trials[i].is_below(best)), count)
        backward, forward = (
            max([best.value, *(self._upper_bound(trials, i) for i in side)]) - best.value
            for side in (range(low, k), range(k, high))
        )
        return _Bracket(
            trials[low], best, trials[high] if high < count else None, backward, forward
        )

    def _refine(self, trials: list[_Trial], bracket: _Bracket, goal: float, misses: int) -> float:
        """Return a better guess of the maximum, or else a field that bounds it more closely."""
        low, best, high, backward, forward = bracket
        assert high is not None
        guesses = list(self._guesses(trials, low, best, high))
        s = next(x for x in guesses[misses % len(guesses) :] if low.s <= x <= high.s)
        # This far from its maximum, a parabola has dropped by a third of the goal.
        curvature = max(
            (best.value - t.value) / (t.s - best.s) ** 2 for t in (low, high) if t != best
        )
        step = math.sqrt(goal / (3 * curvature))
        if abs(s - best.s) < step or self._sign * s in self._theta.points:
            return self._next_to_best(trials, best, high if forward >= backward else low, step)
        return s

    def run(self) -> Rate:
        previous, misses, s = math.inf, 0.0, math.nan
        for _ in range(_MAX_FIELDS):
            trials, unresolved = self._trials()
            bracket = self._bracket(trials)
            best, gap = bracket.best, max(bracket.backward, bracket.forward)
            goal = max(
                _TOLERANCE_SHARE * self._rtol * best.value,
                _NOISE * best.error,
                best.input_error / _INPUT_DIVISOR,
            )
            if gap <= goal or (bracket.high and self._near_mean and not best.s):
                break
            if bracket.high:
                # A step that raises the value without closing the gap is only partly a miss.
                misses += (gap > previous / 2) * (0.25 if best.s == s else 1.0)
                previous, s = gap, self._refine(trials, bracket, goal, int(misses))
            elif unresolved < _MIN_GROWTH * (trials[-1].s or EPS * self._expand(trials)):
                # θ is unresolved just past the last good field, or at every field on this side.
                return self._unbracketed(best)
            else:
                s = min(self._expand(trials), (trials[-1].s + unresolved) / 2)
            if self._sign * s in self._theta.points:
                break
            self._theta(self._sign * s)
        return self._rate(best, gap)
