"""Cumulants of the number of counts up to a finite time."""

from collections.abc import Callable

import numpy as np

from .. import _memory
from .._errors import AccuracyWarning, warn
from .._typing import Array
from .dynamics import CumulantEquation, Dynamics, Progress, reporting

#: No integrator gains from a tolerance below this.
TIGHTEST = 3e-14
# Each run is this many times tighter than the last, and is taken to err at least 3 times less.
_TIGHTENING = 30


def settled(
    run: Callable[[float, Array | None], Array],
    sizes: Callable[[Array], Array],
    rtol: float,
    what: str,
) -> tuple[Array, Array]:
    """Repeat `run(tolerance, previous)` ever tighter, until it settles to `rtol` of `sizes`."""
    tolerance = max(min(0.1 * rtol, 1e-6), _TIGHTENING * TIGHTEST)
    old = run(tolerance, None)
    while True:
        tolerance = max(tolerance / _TIGHTENING, TIGHTEST)
        new = run(tolerance, old)
        error, scale = abs(new - old) / 3, sizes(new)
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


def transient_cumulants(
    dynamics: Dynamics, state: Array, times: Array, order: int, rtol: float, progress: Progress
) -> tuple[Array, Array]:
    """Return the cumulants and their errors, as [time, order]."""
    # The noise gives the scale of a mean that cancels.
    equation = CumulantEquation(dynamics, max(order, 2))
    _memory.require(
        400.0 * equation.order * len(state), f"evolving {order} states of {len(state):,} entries"
    )
    states = np.zeros((equation.order, len(state)), complex)
    states[0] = state

    def run(tolerance: float, previous: Array | None) -> Array:
        smallest = 1.0 if previous is None else min(max(natural_sizes(previous).min(), 1e-14), 1.0)
        derivative = reporting(equation, times, progress, "Cumulants")
        path = dynamics.integrate(
            derivative,
            equation.join(states),
            times,
            tolerance,
            0.01 * tolerance * smallest,
            states=equation.order,
        )
        values = np.array([equation.split(y)[1] for y in path])
        progress("Cumulants", 1.0)
        return values

    values, errors = settled(run, natural_sizes, rtol, "cumulants")
    units = equation.unit ** np.arange(1, order + 1)
    return values[:, :order] * units, errors[:, :order] * units
