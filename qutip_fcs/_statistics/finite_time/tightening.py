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
_SAFE = 1e-16


def settled(
    run: Callable[[float, Array | None], Array],
    sizes: Callable[[Array], Array],
    rtol: float,
    what: str,
    blur: Callable[[], float] = float,
) -> tuple[Array, Array]:
    """Repeat `run(tolerance, previous)` ever tighter, until it settles to `rtol` of `sizes`.

    `blur` gives the rounding that every run shares. Values below it are zero, and settled.
    """
    tolerance = max(min(0.1 * rtol, 1e-6), _TIGHTENING * TIGHTEST)
    old = run(tolerance, None)
    while True:
        tolerance = max(tolerance / _TIGHTENING, TIGHTEST)
        new = run(tolerance, old)
        error, scale = abs(new - old) / 3 + blur(), sizes(new)
        if abs(new).max() < blur():
            return new, error
        worst = float((error / np.maximum(scale, 1e-300)).max(initial=0.0))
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
    return new, error + 10 * tolerance * scale


def natural_sizes(values: Array) -> Array:
    """Return the size to which the error of each order (the last axis) is relative.

    A cumulant that vanishes, or passes through zero, is held to the first two instead.
    """
    sizes = abs(values).reshape(-1, values.shape[-1]).max(axis=0)
    return np.asarray(np.maximum(sizes, max(sizes[:2].min(), 1e-3 * sizes[:2].max(), 1e-30)))


def count_resolution(dynamics: Dynamics, times: Array) -> float:
    """Return the count below which terms that cancel, as in a dark state, leave only rounding."""
    d, equation = dynamics.dimension, CumulantEquation(dynamics, 2)
    mixed = equation.join(np.array([np.eye(d) / d, np.zeros((d, d))], complex))
    rate = max(abs(equation(t, mixed)[-1]) for t in np.linspace(times[0], times[-1], 12))
    return float(1e3 * _SAFE + 1e-15 * rate * (times[-1] - times[0]))


class _Crawling(Exception):
    """An integration takes far more work than a tighter tolerance explains."""


class AbsoluteTolerance:
    """Follows the size of the counts, however rare, unless rounding makes the integrator crawl."""

    def __init__(self) -> None:
        self._smallest, self._reference = 1.0, 0
        self.blurred = False

    def follow(self, sizes: Array) -> None:
        self._smallest = min(max(float(sizes.min()), 1e-14), 1.0)

    def run(
        self, solve: Callable[[Derivative, float], Array], derivative: Derivative, tolerance: float
    ) -> Array:
        """Return `solve(derivative, atol)`."""
        atol, calls = max(0.01 * tolerance * self._smallest, _SAFE * self.blurred), 0

        def counted(t: float, y: Array) -> Array:
            nonlocal calls
            calls += 1
            if atol < _SAFE and calls > 50 * self._reference + 10_000:
                raise _Crawling
            return derivative(t, y)

        try:
            result = solve(counted, atol)
        except _Crawling:
            self.blurred = True
            return solve(derivative, _SAFE)
        self._reference = max(self._reference, calls)
        return result
