"""Estimates how far values at a cutoff still are from their limit, from their trend.

The error is taken to fall as a power of the cutoff, fitted to three cutoffs. That is right for a
Matsubara series, and too careful for a Fock space, where it falls exponentially.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from qutip_fcs._support.arrays import Array

# The fit is exact only for a pure power law.
_SAFETY = 2.0
# Closer cutoffs can agree by chance: near a turning point of a cumulant, or because a process that
# moves two or more quanta leaves the next levels empty.
_LEAST_RATIO, _LEAST_LEVELS, _AMPLE_RATIO = 1.15, 4, 1.5
# Changes that do not shrink have no limit in sight, and count this many times.
_NO_TREND = 1000.0
# Just after a change of direction steps are small, and count this many times.
_AFTER_TURN = 30.0


class Remainder(NamedTuple):
    error: Array
    #: Where the values changed by no more than the solves' own errors.
    at_rest: Array
    #: Where the changes do not shrink, the latest of them; zero elsewhere.
    growing: Array
    #: Whether enough cutoffs were far enough apart to trust the estimate without going on.
    trusted: bool
    #: Whether any two were.
    spaced: bool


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

    def growth(self, low: int, high: int) -> float:
        """Return the logarithm of the ratio of two cutoffs: the mean of the parts that rise."""
        logs = np.log(self._table[high] / self._table[low])
        return float(logs[logs > 0].mean())

    def _nearest_below(self, high: int, ratio: float, levels: int = 0) -> int | None:
        lower, top = self._table[:high], self._table[high]
        enough = (top / lower).max(axis=1) * (1 + 1e-12) >= ratio
        # Parts may rise in turn. Each must have risen since, unless it stopped a while ago.
        rising = self._table[-1] > self._table[max(high - len(top), 0)]
        enough &= (lower < top)[:, rising].all(axis=1)
        if self._whole:
            enough &= (top - lower).max(axis=1) >= levels
        return int(np.flatnonzero(enough)[-1]) if enough.any() else None

    def a_step_below(self, high: int) -> int | None:
        """Return the nearest cutoff that is lower by a fair factor."""
        return self._nearest_below(high, _LEAST_RATIO)

    def well_below(self, high: int) -> int | None:
        """Return the nearest cutoff that is far enough below to show a trend."""
        options = (
            self._nearest_below(high, _LEAST_RATIO, _LEAST_LEVELS),
            self._nearest_below(high, _AMPLE_RATIO),
        )
        return max((low for low in options if low is not None), default=None)

    def levels_apart(self, low: int, high: int) -> bool:
        """Tell whether a process that moves several quanta would show between two cutoffs."""
        return not self._whole or (self._table[high] - self._table[low]).max() >= _LEAST_LEVELS


def _power_law_remainder(far: float, near: float, far_growth: float, near_growth: float) -> float:
    """Fit A/N^p to the distances of two earlier values from the last, and return the last's."""

    def mismatch(power: float) -> float:
        a, b = power * far_growth, power * near_growth
        return float(a - b + np.log(np.expm1(-a) / np.expm1(-b)) - np.log(far / near))

    slowest, fastest = np.log1p(1 / _NO_TREND) / near_growth, 50 / near_growth
    if mismatch(slowest) >= 0:
        return _NO_TREND * near
    power = fastest if mismatch(fastest) <= 0 else brentq(mismatch, slowest, fastest, rtol=1e-6)
    return float(near / np.expm1(power * near_growth))


def remainder(cutoffs: Cutoffs, values: Array, errors: Array) -> Remainder:
    """Estimate the truncation error of ``values[-1]``; the rows belong to the first cutoffs."""
    last = len(values) - 1
    changes = abs(values - values[-1])
    # The largest distance from each cutoff on, as values may overshoot and come back.
    distance = np.maximum.accumulate(changes[::-1])[::-1]
    unchanged = np.logical_and.accumulate((changes <= errors + errors[-1])[::-1])[::-1]
    near = cutoffs.well_below(last)
    far = None if near is None else cutoffs.well_below(near)
    at_rest = unchanged[near or 0]
    spaced = near is not None or cutoffs.levels_apart(0, last)
    trusted = far is not None
    if at_rest.all():
        trusted = near is not None and cutoffs.levels_apart(int(unchanged.all(1).argmax()), last)
    # With no trend to go by, take the slowest convergence that is common: 1/N.
    error = distance[near or 0] / np.expm1(cutoffs.growth(near or 0, last))
    after_turn = np.zeros_like(error)
    if last > 1:
        far, near = far or 0, near or last // 2
        growth = cutoffs.growth(near, last)
        growths = cutoffs.growth(far, near) + growth, growth
        for k in np.flatnonzero(~at_rest & (distance[near] > 0)):
            error[k] = _power_law_remainder(distance[far, k], distance[near, k], *growths)
        steps, noise = np.diff(values[far:], axis=0), errors[far:-1] + errors[far + 1 :]
        turned = ~at_rest & (steps > noise).any(axis=0) & (steps < -noise).any(axis=0)
        after_turn = turned * np.minimum(_AFTER_TURN * distance[near], distance[far])
    stuck = trusted & ~at_rest & (error >= _NO_TREND * distance[near or 0])
    growing = np.where(stuck, distance[near or 0], 0.0)
    recent = distance[cutoffs.a_step_below(last) or 0]
    error = np.max([_SAFETY * error, recent, after_turn], axis=0)
    return Remainder(error, at_rest, growing, trusted, spaced)
