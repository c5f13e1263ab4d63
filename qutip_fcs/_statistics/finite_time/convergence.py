"""Error control of the time-dependent statistics: run again, with tighter tolerances.

The first run also has its entries and signals changed at random, by far more than their errors. So
if the second agrees with it, neither the steps nor rounding matter. If not, the two are told apart.
"""

from collections.abc import Callable

import numpy as np

from qutip_fcs._linalg.propagation.run import Accuracy
from qutip_fcs._statistics.tolerance import SAMPLES, SAMPLING_SAFETY, SAMPLING_SEED, Estimated
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import AccuracyWarning, warn

#: No integrator gains from a tolerance below this.
TIGHTEST = 3e-14
#: The first run is at least this tight: with looser ones, two runs can agree by chance.
LOOSEST = 1e-6
#: The global error of a run is taken to be at least this many times its tolerance for one step.
GLOBAL_ERROR = 10
#: The absolute tolerance of a step, as a share of its relative one times the size of the counts.
ABSOLUTE_SHARE = 0.01
# Each run is this many times tighter than the last, and is taken to err at least 3 times less.
_TIGHTENING = 30
# A single random change is this many times the rounding, as its effect can be small by chance.
_EXAGGERATION = 128.0
# A cumulant is held to at least this share of the larger of the first two, and to the second
# number if there are no counts at all.
_LEAST_SHARE, _NO_COUNTS = 1e-3, 1e-30
# A run is repeated if its values are below this share of what its absolute tolerance assumed.
_FAR_SMALLER = 0.01
# It keeps a size of zero from being divided by.
_TINY = 1e-300
# Values that rounding explains are zero if their error is below this, as in a dark state.
_DARK = 1e-9

Runner = Callable[[Accuracy], Array]
Sizes = Callable[[Array], Array]


def _difference(one: Array, other: Array) -> Array:
    """Return the largest difference up to each time, as one may pass through zero."""
    return np.asarray(np.maximum.accumulate(abs(one - other), axis=0))


def _worst(errors: Array, sizes: Array) -> float:
    return float((errors / np.maximum(sizes, _TINY)).max(initial=0.0))


def _converged(run: Runner, sizes: Sizes, rtol: float, prefers_steps: bool) -> Estimated:
    smallest = 1.0

    def at(tolerance: float, sample: int | None = None) -> Array:
        atol = ABSOLUTE_SHARE * tolerance * smallest
        seed = None if sample is None else SAMPLING_SEED + sample
        return run(Accuracy(tolerance, atol, seed, _EXAGGERATION, prefers_steps))

    def least_size(values: Array) -> float:
        return min(float(sizes(values).min()), smallest) if values.any() else smallest

    tolerance = max(min(0.1 * rtol, LOOSEST), _TIGHTENING * TIGHTEST)
    first = at(tolerance, 0)
    while least_size(first) < _FAR_SMALLER * smallest:
        smallest = least_size(first)
        first = at(tolerance, 0)
    smallest, tolerance = least_size(first), tolerance / _TIGHTENING
    best = at(tolerance)
    scale, change = sizes(best), _difference(first, best)
    errors = change / 3
    if _worst(errors, scale) + GLOBAL_ERROR * tolerance > rtol:
        # So far the change may be all the steps' doing, or all that of the exaggerated rounding.
        share, steps, gain = SAMPLING_SAFETY / _EXAGGERATION, errors, np.inf
        while tolerance > TIGHTEST and gain > 2:
            smallest, tolerance = least_size(best), max(tolerance / _TIGHTENING, TIGHTEST)
            old, best, before = best, at(tolerance), _worst(steps, scale)
            scale, steps = sizes(best), _difference(old, best) / 3
            if _worst(steps, scale) + GLOBAL_ERROR * tolerance <= rtol / 2:
                break
            gain = before / _worst(steps, scale) if steps.any() else 0.0
        errors = steps + share * change
        explained = _worst(change, scale) <= _TIGHTENING**2 * _worst(steps, scale)
        if not explained or _worst(errors, scale) + GLOBAL_ERROR * tolerance > rtol:
            changes = [_difference(at(tolerance, k), best) for k in range(SAMPLES)]
            errors = steps + share * np.max(changes, axis=0)
    return Estimated(best, errors + GLOBAL_ERROR * tolerance * scale)


def repeat_until_converged(run: Runner, sizes: Sizes, rtol: float, what: str) -> Estimated:
    """Return the values of `run`, by time on their first axis, to `rtol` of their `sizes`."""

    def missed(found: Estimated) -> float:
        values, errors = found
        is_dark = (abs(values) <= errors).all() and errors.max() < _DARK
        worst = _worst(errors, sizes(values))
        return 0.0 if is_dark or worst <= rtol else worst

    found = _converged(run, sizes, rtol, False)
    if missed(found):
        # An exponential holds the counts from all states, and steps only those that occur.
        found = min(found, _converged(run, sizes, rtol, True), key=missed)
    if worst := missed(found):
        warn(
            f"The {what} may have a relative error of {worst:.1e}, above `rtol` = {rtol:g}: "
            "rounding limits them. See `.error`. If some frequency is far above the rates, move to "
            "a frame that rotates with it.",
            AccuracyWarning,
        )
    return found


def natural_sizes(values: Array) -> Array:
    """Return the size to which the error of each order (the last axis) is relative.

    A cumulant that vanishes, or passes through zero, is held to the first two instead.
    """
    sizes = abs(values).reshape(-1, values.shape[-1]).max(axis=0)
    floors = np.full(len(sizes), max(sizes[:2].min(), _LEAST_SHARE * sizes[:2].max(), _NO_COUNTS))
    # The variance of a blinking source is far above all its counts, unlike its root.
    floors[0] = min(floors[0], max(np.sqrt(sizes[:2].max()), 1.0))
    return np.asarray(np.maximum(sizes, floors))
