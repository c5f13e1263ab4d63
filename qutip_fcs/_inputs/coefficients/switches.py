"""Locates the discontinuities of a function and of its slope, down to rounding."""

from collections.abc import Callable

import numpy as np

from qutip_fcs._support.arrays import EPS, Array

#: It takes times, and returns real values by time and channel.
Function = Callable[[Array], Array]

# Near t = 0, times are the same within this share of the span.
_FINEST_TIME = 1e-30
# Each round cuts an interval into at most so many parts, while that takes fewer calls than the
# second number: a round costs about as much as they do.
_MOST_PARTS, _CALLS_PER_ROUND = 16, 64


def resolution(times: Array | float, span: float) -> Array:
    """Return the distance within which two times are the same, but for rounding."""
    return np.asarray(np.maximum(2 * EPS * np.abs(times), _FINEST_TIME * span))


def are_steep(changes: Array, steps: Array) -> Array:
    """Tell which changes, along the last axis, are far steeper than one beside them."""
    slopes = changes / steps
    found = np.zeros(slopes.shape, bool)
    found[..., 1:] = slopes[..., 1:] > 4 * slopes[..., :-1]
    found[..., :-1] |= slopes[..., :-1] > 4 * slopes[..., 1:]
    return found


def located(function: Function, early: Array, late: Array, changes: Array, span: float) -> Array:
    """Return the first time after a switch in each interval; NaN where its change fades away."""
    found, left = np.full(len(early), np.nan), np.arange(len(early))
    while len(left):
        parts = min(max(_CALLS_PER_ROUND // len(left), 2), _MOST_PARTS)
        times = early[:, None] + (late - early)[:, None] * (np.arange(parts + 1) / parts)
        times[:, -1] = late
        values = function(times.ravel()).reshape(*times.shape, -1)
        steps = abs(values[:, 1:] - values[:, :-1]).max(axis=2)
        rows, largest = np.arange(len(left)), steps.argmax(axis=1)
        early, late = times[rows, largest], times[rows, largest + 1]
        lasts = steps[rows, largest] > 0.3 * changes[left]
        ended = (np.nextafter(early, np.inf) >= late) | (late - early <= _FINEST_TIME * span)
        found[left[lasts & ended]] = late[lasts & ended]
        going = lasts & ~ended
        left, early, late = left[going], early[going], late[going]
    return found


def kinks(function: Function, early: Array, late: Array, rounding: Array) -> Array:
    """Return a time in each interval at which the slope jumps; NaN where none stands out.

    A closer look at a kink shows about the same change of slope, until `rounding` hides it.
    """
    found, left = np.full(len(early), np.nan), np.arange(len(early))
    before = np.full(len(early), np.nan)
    while len(left):
        times = early[:, None] + (late - early)[:, None] * (
            np.arange(_MOST_PARTS + 1) / _MOST_PARTS
        )
        values = function(times.ravel()).reshape(*times.shape, -1)
        bends = abs(np.diff(values, 2, axis=1)).max(axis=2)
        rows, largest = np.arange(len(left)), bends.argmax(axis=1)
        bends, turns = bends[rows, largest], bends[rows, largest] / (late - early)
        ended = bends <= 4 * rounding[left]
        found[left[ended]] = np.where(np.isnan(before), np.nan, times[rows, largest + 1])[ended]
        early, late = times[rows, largest], times[rows, largest + 2]
        going = ~(ended | (turns < 0.4 * before) | (turns > 2.5 * before)) & (late > early)
        left, early, late, before = left[going], early[going], late[going], turns[going]
    return found
