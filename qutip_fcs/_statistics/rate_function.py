"""The rate function I(j), the maximum over s of s j - θ(s).

θ is convex, so the maximum lies between two fields whose slopes θ' enclose j. The value at either
is a lower bound, and its tangent gives an upper one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import AccuracyWarning, ModelError, warn
from .._linalg.drazin import Drazin
from .._linalg.eigenvalue import LARGEST
from .._typing import EPS, Array
from .counters import Counter
from .large_deviations import Theta
from .tolerance import Estimated

_MOST_FIELDS = 100
# A θ with an error above this share of s j and of itself says nothing of its slope.
_UNRESOLVED = 1e-3
# Near the mean current s j and θ cancel, and `rtol` refers to this share of them.
_CANCELLING = 1e-2
# The logarithm of the widest ratio of two doubles. No step of a cycle offsets a larger field.
_LOG_RANGE = 1500


class _Trial(NamedTuple):
    """One field, as seen from the current j."""

    s: float
    #: s j - θ(s), and the error of that.
    value: float
    error: float
    #: θ'(s).
    slope: float


class _Rate(NamedTuple):
    value: float
    error: float
    #: What `rtol` is relative to; infinite for a value that is zero within its rounding.
    size: float = math.inf
    converged: bool = True


def _unbounded(j: float, least: float) -> _Rate:
    warn(
        f"I({j:g}) is at least {least:.3g}, and the rounding of the model's entries hides whether "
        "it is infinite. A basis in which the jumps are sparse would show that.",
        AccuracyWarning,
    )
    return _Rate(math.inf, math.inf)


class _Legendre:
    """The search for one j, in the direction `sign` of s. Fields and currents are turned by it."""

    def __init__(self, theta: Theta, j: float, sign: float, rtol: float) -> None:
        self._theta, self._j, self._sign, self._rtol = theta, sign * j, sign, rtol

    def _trials(self) -> tuple[list[_Trial], float]:
        """Return the known fields on this side in order, up to the first that is unresolved."""
        theta = self._theta
        trials: list[_Trial] = []
        for s in sorted(self._sign * k for k in theta.points if 0 <= self._sign * k < math.inf):
            point, white = theta.points[self._sign * s], s * theta.homodyne
            value, gain = point.value + s * white / 2, s * self._j
            if not point.error <= _UNRESOLVED * (abs(value) + abs(gain)):
                return trials, s
            error = point.error + 2 * EPS * (abs(value) + abs(gain))
            trials.append(_Trial(s, gain - value, error, self._sign * point.slope + white))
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
        """Return a field that is likely to lie just past the maximum."""
        theta, last = self._theta, trials[-1]
        unit = 1 / max(theta.weights) if theta.weights else math.inf
        if not last.s:
            return (
                min(1.1 * (self._j - last.slope) / theta.noise, unit) if theta.noise > 0 else unit
            )
        longest = max(2 * last.s, min(30 * last.s, unit))
        root = self._secant(trials)
        return min(max(1.02 * root, 1.1 * last.s), longest) if root > last.s else longest

    def _between(self, trials: list[_Trial], low: _Trial, high: _Trial, stalls: int) -> float:
        # The tangents meet at a kink, where a secant is of no use.
        kink = low.s + (high.value - low.value + (high.slope - self._j) * (high.s - low.s)) / (
            high.slope - low.slope
        )
        choices = [self._secant(trials), kink, math.nan][stalls % 3 :]
        return next((s for s in choices if low.s < s < high.s), (low.s + high.s) / 2)

    def _at(self, trial: _Trial, reach: float) -> _Rate:
        """Return the value at a field that is within `reach` of the maximum."""
        value, gap = max(trial.value, 0.0), abs(trial.slope - self._j) * reach
        size = max(value, _CANCELLING * abs(trial.s * self._j))
        return _Rate(
            value, gap + trial.error, size, gap <= max(0.1 * self._rtol * value, trial.error)
        )

    def run(self) -> _Rate:
        theta, previous, stalls = self._theta, math.inf, 0
        horizon = _LOG_RANGE * theta.states / min(theta.weights) if theta.weights else math.inf
        for _ in range(_MOST_FIELDS):
            trials, unresolved = self._trials()
            place = next((k for k, trial in enumerate(trials) if trial.slope >= self._j), None)
            if place is None:
                last = trials[-1]
                rate = self._at(last, last.s + horizon)
                if not rate.converged:
                    rate = rate._replace(error=math.inf)
                if not rate.converged and unresolved < 1.1 * last.s:
                    flat = abs(last.slope) <= _UNRESOLVED * last.s * self._j
                    return _unbounded(self._sign * self._j, rate.value) if flat else rate
                s = min(self._further(trials), (last.s + unresolved) / 2)
            else:
                low, high = trials[place - 1 : place + 1]
                rate = min(
                    (self._at(t, high.s - low.s) for t in (low, high)), key=lambda r: r.error
                )
                stalls, previous = (stalls + 1) * (rate.error > 0.3 * previous), rate.error
                s = self._between(trials, low, high, stalls)
            if rate.converged or self._sign * s in theta.points:
                break
            theta(self._sign * s)
        return rate


def _rate(theta: Theta, j: float, rtol: float) -> _Rate:
    mean, (mean_error, noise_error) = theta.points[0.0].slope, theta.errors
    sign = math.copysign(1.0, j - mean)
    if j and sign * j > 0 and not theta.can_flow(sign):
        return _Rate(math.inf, 0.0)
    if abs(j - mean) <= mean_error:
        error = 2 * mean_error**2 / theta.noise if theta.noise > noise_error else mean_error
        return _Rate(0.0, error)
    if not j and not theta.can_flow(sign):
        limit = theta(sign * math.inf)
        zero = max(-limit.value, limit.error) <= limit.negligible
        return _Rate(max(-limit.value, 0.0), limit.error, math.inf if zero else abs(limit.value))
    return _Legendre(theta, j, sign, rtol).run()


def rate_function(drazin: Drazin, counters: Sequence[Counter], jlist: Array) -> Estimated:
    rtol = drazin.settings.rtol
    # θ may cancel against s j, so it is taken to all its digits.
    theta, rates = Theta(drazin, counters, 1e-8 * rtol), {}
    for j in sorted(jlist.tolist(), key=lambda j: abs(j - theta.points[0.0].slope)):
        try:
            rates[j] = _rate(theta, j, rtol)
        except OverflowError:
            raise ModelError(f"`jlist` must keep θ below {LARGEST:g}, got j = {j:g}.") from None
        drazin.settings.progress("Large deviations", len(rates) / len(jlist))
    table = np.array([rates[j][:3] for j in jlist.tolist()]).reshape(-1, 3)
    values, errors, sizes = table.T.copy()
    theta.warn("I({})", jlist, errors, sizes)
    return Estimated(values, errors)
