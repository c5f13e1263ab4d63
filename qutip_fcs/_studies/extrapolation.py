"""Estimates how far values at a cutoff still are from their limit, from their trend.

The error is taken to fall as a power of the cutoff, fitted to three cutoffs. That is right for a
Matsubara series, and pessimistic for a Fock space, where it falls exponentially.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from qutip_fcs._support.arrays import Array

# The factors and the spacings were chosen by trial.
# The estimate is multiplied by this, as the fit is exact only for a pure power law.
_SAFETY = 2.0
# Two cutoffs show a trend if they differ by this ratio and by this many levels, or by the ample
# ratio. Closer ones can agree by chance: near a turning point of a cumulant, or because a process
# that moves two or more quanta leaves the next levels empty.
_LEAST_RATIO, _LEAST_LEVELS, _AMPLE_RATIO = 1.15, 4, 1.5
# Changes that do not shrink cannot be extrapolated, and count this many times.
_NO_TREND = 1000.0
# Just after a change of direction steps are small, and count this many times.
_AFTER_TURN = 30.0
# A ratio of cutoffs that equals the required one up to rounding is enough.
_ROUNDING = 1e-12
# The fitted error falls by at most exp(-this) between two cutoffs, which is far below rounding.
_STEEPEST_DECAY = 50
# The fitted power only feeds an error estimate, so few digits are needed.
_POWER_RTOL = 1e-6


class Remainder(NamedTuple):
    """The truncation error at the last cutoff, and how reliable that estimate is."""

    error: Array
    #: Where the values changed by no more than the solves' own errors.
    converged: Array
    #: Where the changes do not shrink, the latest of them; zero elsewhere.
    growing: Array
    #: Whether enough cutoffs were far enough apart to trust the estimate without going on.
    reliable: bool
    #: Whether at least two cutoffs were far enough apart to compare.
    well_separated: bool


class Cutoffs:
    """The user's cutoffs, of any type, on one scale."""

    def __init__(self, cutoffs: Sequence[Any]) -> None:
        try:
            table = np.array(cutoffs, float).reshape(len(cutoffs), -1)
        except (TypeError, ValueError):
            # Without numbers, take each to be twice the one before.
            table = np.exp2(np.arange(len(cutoffs)))[:, None]
        self.steps = np.diff(table, axis=0)
        self._whole = bool((table == np.rint(table)).all())
        table = table[:, self.steps.any(axis=0)]
        #: Whether only one number rises, even if the cutoffs are tuples.
        self.has_one_part = table.shape[1] == 1
        self._table = table + np.where(table[0] > 0, 0, 1 - table[0])

    def log_ratio(self, low: int, high: int) -> float:
        """Return the logarithm of the ratio of two cutoffs: the mean of the parts that rise."""
        logs = np.log(self._table[high] / self._table[low])
        return float(logs[logs > 0].mean())

    def _nearest_below(self, high: int, ratio: float, levels: int = 0) -> int | None:
        lower, top = self._table[:high], self._table[high]
        enough = (top / lower).max(axis=1) * (1 + _ROUNDING) >= ratio
        # Parts may rise in turn. Each must have risen since, unless it stopped a while ago.
        rising = self._table[-1] > self._table[max(high - len(top), 0)]
        enough &= (lower < top)[:, rising].all(axis=1)
        if self._whole:
            enough &= (top - lower).max(axis=1) >= levels
        return int(np.flatnonzero(enough)[-1]) if enough.any() else None

    def previous(self, high: int) -> int | None:
        """Return the nearest cutoff that is lower by `_LEAST_RATIO`."""
        return self._nearest_below(high, _LEAST_RATIO)

    def previous_for_trend(self, high: int) -> int | None:
        """Return the nearest cutoff that is far enough below to show a trend."""
        options = (
            self._nearest_below(high, _LEAST_RATIO, _LEAST_LEVELS),
            self._nearest_below(high, _AMPLE_RATIO),
        )
        return max((low for low in options if low is not None), default=None)

    def levels_apart(self, low: int, high: int) -> bool:
        """Tell whether a process that moves several quanta would show between two cutoffs."""
        return not self._whole or (self._table[high] - self._table[low]).max() >= _LEAST_LEVELS


def _power_law_remainder(
    far: float, near: float, far_log_ratio: float, near_log_ratio: float
) -> float:
    """Fit A/N^p to the distances of two earlier values from the last, and return the last's."""

    def mismatch(power: float) -> float:
        a, b = power * far_log_ratio, power * near_log_ratio
        return float(a - b + np.log(np.expm1(-a) / np.expm1(-b)) - np.log(far / near))

    slowest, fastest = np.log1p(1 / _NO_TREND) / near_log_ratio, _STEEPEST_DECAY / near_log_ratio
    if mismatch(slowest) >= 0:
        return _NO_TREND * near
    power = (
        fastest if mismatch(fastest) <= 0 else brentq(mismatch, slowest, fastest, rtol=_POWER_RTOL)
    )
    return float(near / np.expm1(power * near_log_ratio))


def remainder(cutoffs: Cutoffs, values: Array, errors: Array) -> Remainder:
    """Estimate the truncation error of ``values[-1]``; the rows belong to the first cutoffs."""
    last = len(values) - 1
    changes = abs(values - values[-1])
    # The largest distance from each cutoff on, as values may overshoot and come back.
    distance = np.maximum.accumulate(changes[::-1])[::-1]
    unchanged = np.logical_and.accumulate((changes <= errors + errors[-1])[::-1])[::-1]
    near = cutoffs.previous_for_trend(last)
    far = None if near is None else cutoffs.previous_for_trend(near)
    converged = unchanged[near or 0]
    well_separated = near is not None or cutoffs.levels_apart(0, last)
    reliable = far is not None
    if converged.all():
        reliable = near is not None and cutoffs.levels_apart(int(unchanged.all(1).argmax()), last)
    # With no trend to go by, take the slowest convergence that is common: 1/N.
    error = distance[near or 0] / np.expm1(cutoffs.log_ratio(near or 0, last))
    after_turn = np.zeros_like(error)
    if last > 1:
        far, near = far or 0, near or last // 2
        log_ratio = cutoffs.log_ratio(near, last)
        log_ratios = cutoffs.log_ratio(far, near) + log_ratio, log_ratio
        for k in np.flatnonzero(~converged & (distance[near] > 0)):
            error[k] = _power_law_remainder(distance[far, k], distance[near, k], *log_ratios)
        steps, noise = np.diff(values[far:], axis=0), errors[far:-1] + errors[far + 1 :]
        turned = ~converged & (steps > noise).any(axis=0) & (steps < -noise).any(axis=0)
        after_turn = turned * np.minimum(_AFTER_TURN * distance[near], distance[far])
    not_shrinking = reliable & ~converged & (error >= _NO_TREND * distance[near or 0])
    growing = np.where(not_shrinking, distance[near or 0], 0.0)
    recent = distance[cutoffs.previous(last) or 0]
    error = np.max([_SAFETY * error, recent, after_turn], axis=0)
    return Remainder(error, converged, growing, reliable, well_separated)
