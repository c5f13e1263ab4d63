"""Cumulants of the number of counts up to a finite time."""

import numpy as np

from qutip_fcs._statistics.positivity import warn_if_negative
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .dynamics import CumulantEquation, Dynamics, Progress, reporting
from .tightening import (
    AbsoluteTolerance,
    Derivative,
    count_resolution,
    natural_sizes,
    repeat_until_converged,
)

# The integrators keep about 25 complex copies of what they evolve.
_BYTES_PER_ENTRY = 400.0


def transient_cumulants(
    dynamics: Dynamics, state: Array, times: Array, order: int, rtol: float, progress: Progress
) -> tuple[Array, Array]:
    """Return the cumulants and their errors, as [time, order]."""
    # The noise gives the scale of a mean that cancels.
    equation = CumulantEquation(dynamics, max(order, 2))
    memory.require(
        _BYTES_PER_ENTRY * equation.order * len(state),
        f"evolving {order} states of {len(state):,} entries",
    )
    states = np.zeros((equation.order, len(state)), complex)
    states[0] = state

    absolute, rounding = AbsoluteTolerance(), count_resolution(dynamics, times)

    def run(tolerance: float, previous: Array | None) -> Array:
        def solve(derivative: Derivative, atol: float) -> Array:
            start, count = equation.join(states), equation.order
            path = dynamics.integrate(derivative, start, times, tolerance, atol, states=count)
            return np.array([equation.split(y)[1] for y in path])

        if previous is not None:
            absolute.follow(natural_sizes(previous))
        values = absolute.run(solve, reporting(equation, times, progress, "Cumulants"), tolerance)
        progress("Cumulants", 1.0)
        return values

    values, errors = repeat_until_converged(
        run, natural_sizes, rtol, "cumulants", lambda: rounding * absolute.is_at_rounding
    )
    units = equation.unit ** np.arange(1, order + 1)
    values, errors = values[:, :order] * units, errors[:, :order] * units
    warn_if_negative("The variance of the count", values[:, 1:2], errors[:, 1:2])
    return values, errors
