"""Error control of the time-dependent statistics: integrate again, with tighter tolerances."""

from collections.abc import Callable

import numpy as np

from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import AccuracyWarning, warn

from .dynamics import CumulantEquation, Dynamics

Derivative = Callable[[float, Array], Array]

#: No integrator gains from a tolerance below this.
TIGHTEST = 3e-14
# Each run is this many times tighter than the last, and is taken to err at least 3 times less.
_TIGHTENING = 30
# An absolute tolerance that the rounding of a state of trace 1 always allows.
_ROUNDING_LEVEL = 1e-16
#: The first run is at least this tight: with looser ones, two runs can agree by chance.
LOOSEST = 1e-6
#: The global error of a run is taken to be at least this many times its tolerance for one step.
GLOBAL_ERROR = 10
#: The absolute tolerance of a step, as a share of its relative one times the size of the counts.
ABSOLUTE_SHARE = 0.01
# A cumulant is held to at least this share of the larger of the first two, and to the second
# number if there are no counts at all.
_LEAST_SHARE, _NO_COUNTS = 1e-3, 1e-30
# It keeps a size of zero from being divided by.
_TINY = 1e-300
# Rounding leaves a count of this much, plus this share of the counts of the maximally mixed state.
# Both were found by trial on dark states.
_COUNT_ROUNDING, _RATE_ROUNDING = 1e3 * _ROUNDING_LEVEL, 1e-15
# The rate of those counts is taken at this many times.
_RATE_SAMPLES = 12
# The absolute tolerance follows the counts down to this size.
_RAREST = 1e-14
# A run that needs this many times the evaluations of the longest before it, plus the second
# number, is held up by rounding.
_SLOWDOWN, _SPARE_CALLS = 50, 10_000


def repeat_until_converged(
    run: Callable[[float, Array | None], Array],
    sizes: Callable[[Array], Array],
    rtol: float,
    what: str,
    rounding: Callable[[], float] = float,
) -> tuple[Array, Array]:
    """Repeat `run(tolerance, previous)` ever tighter, until two runs agree to `rtol` of `sizes`.

    `rounding` gives the rounding that every run shares. Values below it count as zero.
    """
    tolerance = max(min(0.1 * rtol, LOOSEST), _TIGHTENING * TIGHTEST)
    old = run(tolerance, None)
    while True:
        tolerance = max(tolerance / _TIGHTENING, TIGHTEST)
        new = run(tolerance, old)
        error, scale = abs(new - old) / 3 + rounding(), sizes(new)
        if abs(new).max() < rounding():
            return new, error
        worst = float((error / np.maximum(scale, _TINY)).max(initial=0.0))
        if worst <= rtol or tolerance == TIGHTEST:
            break
        old = new
    if not worst <= rtol:
        warn(
            f"The {what} may have a relative error of {worst:.1e}, above `rtol` = {rtol:g}: the "
            "integrator gains no more digits. Try another `method` in `options`, or smooth "
            "coefficients.",
            AccuracyWarning,
        )
    return new, error + GLOBAL_ERROR * tolerance * scale


def natural_sizes(values: Array) -> Array:
    """Return the size to which the error of each order (the last axis) is relative.

    A cumulant that vanishes, or passes through zero, is held to the first two instead.
    """
    sizes = abs(values).reshape(-1, values.shape[-1]).max(axis=0)
    return np.asarray(
        np.maximum(sizes, max(sizes[:2].min(), _LEAST_SHARE * sizes[:2].max(), _NO_COUNTS))
    )


def count_resolution(dynamics: Dynamics, times: Array) -> float:
    """Return the count below which terms that cancel, as in a dark state, leave only rounding."""
    equation, states = CumulantEquation(dynamics, 2), np.zeros((2, dynamics.size), complex)
    states[0, dynamics.diagonal] = 1 / dynamics.dimension
    mixed = equation.join(states)
    rate = max(abs(equation(t, mixed)[-1]) for t in np.linspace(times[0], times[-1], _RATE_SAMPLES))
    return float(_COUNT_ROUNDING + _RATE_ROUNDING * rate * (times[-1] - times[0]))


class _TooManySteps(Exception):
    """An integration takes far more work than a tighter tolerance explains."""


class AbsoluteTolerance:
    """Follows the size of the counts, however rare, unless rounding then stalls the integrator."""

    def __init__(self) -> None:
        self._smallest, self._reference = 1.0, 0
        self.is_at_rounding = False

    def follow(self, sizes: Array) -> None:
        self._smallest = min(max(float(sizes.min()), _RAREST), 1.0)

    def run(
        self, solve: Callable[[Derivative, float], Array], derivative: Derivative, tolerance: float
    ) -> Array:
        """Return `solve(derivative, atol)`."""
        atol, calls = (
            max(ABSOLUTE_SHARE * tolerance * self._smallest, _ROUNDING_LEVEL * self.is_at_rounding),
            0,
        )

        def counted(t: float, y: Array) -> Array:
            nonlocal calls
            calls += 1
            if atol < _ROUNDING_LEVEL and calls > _SLOWDOWN * self._reference + _SPARE_CALLS:
                raise _TooManySteps
            return derivative(t, y)

        try:
            result = solve(counted, atol)
        except _TooManySteps:
            self.is_at_rounding = True
            return solve(derivative, _ROUNDING_LEVEL)
        self._reference = max(self._reference, calls)
        return result
