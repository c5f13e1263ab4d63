"""The rate function I(j), the maximum over s of s j - θ(s).

That function is concave. So its value at any s is a lower bound, and a chord, extended past its
end, is an upper one. The slopes θ' only suggest where to look: they have no error estimate.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.tilted.eigenvalue import LARGEST
from qutip_fcs._statistics.counters import Counter
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, ModelError, warn

from .large_deviations import REACH, Theta

_MOST_FIELDS = 200
# A θ with an error above this share of s j and of itself is of no use.
_UNRESOLVED = 1e-3
# Near the mean current s j and θ cancel, and `rtol` refers to this share of them.
_CANCELLING = 1e-2
# The logarithm of the widest ratio of two doubles. No step of a cycle offsets a larger field.
_LOG_RANGE = 1500
# The bracket aims at this share of `rtol`: near a smooth maximum, more digits cost next to nothing.
_SHARE = 1e-3
# Chords between uncertain values bound the maximum to about this many of their errors.
_NOISE = 20
# Up to this s times weight, two cumulants give θ well enough for an error bar.
_QUADRATIC = 1e-3
_GOLDEN = (3 - math.sqrt(5)) / 2


class _Trial(NamedTuple):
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


class _Rate(NamedTuple):
    value: float
    error: float
    #: What `rtol` is relative to; infinite for a value that is zero within its rounding.
    size: float = math.inf


class _Legendre:
    """The search for one j, in the direction `sign` of s. Fields and currents are turned by it."""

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

    def _further(self, trials: list[_Trial]) -> float:
        """Return a field that is likely to lie past the maximum."""
        last, noise = trials[-1], self._theta.noise
        if not last.s:
            known = noise > 0 and not self._near_mean
            return min(self._offset / noise, self._unit) if known else min(self._unit, LARGEST)
        longest = max(2 * last.s, min(30 * last.s, self._unit))
        if last.slope >= self._j and trials[-2].slope < self._j:
            return 1.1 * last.s
        root = self._secant(trials)
        return min(max(root, 1.1 * last.s), longest) if root > last.s else longest

    def _guesses(self, trials: list[_Trial], a: _Trial, b: _Trial, c: _Trial) -> Iterator[float]:
        """Yield guesses of the maximum near b, from the quickest to the surest."""
        yield self._secant(trials)
        # At a kink the tangents meet.
        low, high = (b, c) if b.slope < self._j else (a, b)
        rise = high.value - low.value + (high.slope - self._j) * (high.s - low.s)
        yield low.s + rise / (high.slope - low.slope) if high.slope > low.slope else math.nan
        left, right = b.s - a.s, c.s - b.s
        yield b.s + _GOLDEN * (right if right > left else -left)

    def _beside(self, trials: list[_Trial], best: _Trial, end: _Trial, step: float) -> float:
        """Return a field towards `end`, at least `step` away, that may be surely below `best`."""
        span, direction = abs(end.s - best.s), math.copysign(1.0, end.s - best.s)
        tried = max(d for t in trials if (d := direction * (t.s - best.s)) < span)
        distance = step if tried < step / 2 else math.sqrt(tried * span)
        return best.s + direction * min(distance, (tried + span) / 2)

    def _rate(self, best: _Trial, gap: float) -> _Rate:
        # A few roundings from the mean, no field beats s = 0. The noise then tells the true one.
        noise = self._theta.noise
        s = best.s or (min(self._offset / noise, self._unit) if noise > 0 else 0.0)
        size = max(best.value, _CANCELLING * abs(s * self._j))
        error = best.error + best.input_error
        zero = self._near_mean and best.value <= error
        return _Rate(best.value, gap + error, math.inf if zero else size)

    def _unbracketed(self, best: _Trial) -> _Rate:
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
        return _Rate(math.inf, math.inf)

    def _ceiling(self, trials: list[_Trial], k: int) -> float:
        """Bound the value from field k to the next, by the chords that lead there."""
        theta, start = self._theta, trials[k]
        rise = start.rise_from(trials[:k]) if k else max(self._offset + theta.errors[0], 0.0)
        if k + 1 == len(trials):
            # No plateau lasts for ever.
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
            max([best.value, *(self._ceiling(trials, i) for i in side)]) - best.value
            for side in (range(low, k), range(k, high))
        )
        return _Bracket(
            trials[low], best, trials[high] if high < count else None, backward, forward
        )

    def _within(self, trials: list[_Trial], bracket: _Bracket, goal: float, misses: int) -> float:
        """Return a better guess of the maximum, or else a field that bounds it more closely."""
        low, best, high, backward, forward = bracket
        assert high is not None
        guesses = list(self._guesses(trials, low, best, high))
        s = next(x for x in guesses[misses % len(guesses) :] if low.s <= x <= high.s)
        # This far from its maximum, a parabola has dropped by a third of the goal.
        bend = max((best.value - t.value) / (t.s - best.s) ** 2 for t in (low, high) if t != best)
        step = math.sqrt(goal / (3 * bend))
        if abs(s - best.s) < step or self._sign * s in self._theta.points:
            return self._beside(trials, best, high if forward >= backward else low, step)
        return s

    def run(self) -> _Rate:
        previous, misses, s = math.inf, 0.0, math.nan
        for _ in range(_MOST_FIELDS):
            trials, unresolved = self._trials()
            bracket = self._bracket(trials)
            best, gap = bracket.best, max(bracket.backward, bracket.forward)
            goal = max(_SHARE * self._rtol * best.value, _NOISE * best.error, best.input_error / 10)
            if gap <= goal or (bracket.high and self._near_mean and not best.s):
                break
            if bracket.high:
                # A step that raises the value without closing the gap is only partly a miss.
                misses += (gap > previous / 2) * (0.25 if best.s == s else 1.0)
                previous, s = gap, self._within(trials, bracket, goal, int(misses))
            elif unresolved < 1.1 * trials[-1].s:
                return self._unbracketed(best)
            else:
                s = min(self._further(trials), (trials[-1].s + unresolved) / 2)
            if self._sign * s in self._theta.points:
                break
            self._theta(self._sign * s)
        return self._rate(best, gap)


def _towards(theta: Theta, j: float, sign: float, rtol: float) -> _Rate:
    """Return the maximum over the fields of one sign."""
    if sign * j < 0 or theta.can_flow(sign):
        return _Legendre(theta, j, sign, rtol).run()
    if j:
        return _Rate(math.inf, 0.0)
    limit = theta(sign * math.inf)
    zero = max(-limit.value, limit.error) <= limit.negligible
    return _Rate(max(-limit.value, 0.0), limit.error, math.inf if zero else abs(limit.value))


def _rate(theta: Theta, j: float, rtol: float) -> _Rate:
    offset, (mean_error, noise_error) = j - theta.points[0.0].slope, theta.errors
    if abs(offset) > mean_error:
        return _towards(theta, j, math.copysign(1.0, offset), rtol)
    if mean_error * max(theta.weights, default=0.0) < _QUADRATIC * (theta.noise - noise_error):
        return _Rate(0.0, 2 * mean_error**2 / (theta.noise - noise_error))
    if not (j or theta.can_flow(1.0) or theta.can_flow(-1.0)):
        return _Rate(0.0, 0.0)
    # The mean is a difference that rounding hides, so the maximum may lie on either side.
    return max((_towards(theta, j, sign, rtol) for sign in (1.0, -1.0)), key=lambda r: sum(r[:2]))


def rate_function(drazin: Drazin, counters: Sequence[Counter], jlist: Array) -> Estimated:
    rtol = drazin.settings.rtol
    # θ may cancel against s j, so it is taken to all its digits.
    theta, rates = Theta(drazin, counters, 1e-8 * rtol), {}
    for j in sorted(jlist.tolist(), key=lambda j: abs(j - theta.points[0.0].slope)):
        try:
            rates[j] = _rate(theta, j, rtol)
        except OverflowError:
            raise ModelError(f"`jlist` must keep {REACH}, got j = {j:g}.") from None
        drazin.settings.progress("Large deviations", len(rates) / len(jlist))
    table = np.array([rates[j] for j in jlist.tolist()]).reshape(-1, 3)
    values, errors, sizes = table.T.copy()
    theta.warn("I({})", jlist, errors, sizes)
    return Estimated(values, errors)
