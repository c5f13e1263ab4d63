"""Iterative refinement that continues below the rounding of the large entries of a solution.

A residual that is recomputed from the solution contains that rounding, which masks the errors of
small entries and of slow modes. A residual that is updated recursively, step by step, does not, and
keeps falling. So each cycle recomputes the residual once, which checks the cycle before, and then
updates it recursively.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, narrow, widen
from qutip_fcs._support.arrays import Array

from .entrywise import safe_norm

# A cycle gains 30 digits or more, so these cycles cover the range of double precision.
_MAX_CYCLES, _MAX_STEPS = 12, 16
# Refinement has ended when the change in a cycle is above this share of that in the one before.
_STALLED = 1e-3


class Equation(Protocol):
    """A linear equation, with an approximate solver for it."""

    def image(self, x: Wide) -> Vector:
        """Apply the operator in double-double precision."""

    def solve(self, b: Wide, *, first: bool) -> Vector:
        """Solve roughly. The `first` solve of a cycle is often the only one."""

    def slow_mode_error(self, residual: Array) -> Array:
        """Estimate, entry by entry, the error that slow modes can make of this residual."""


def refined_deeply(
    equation: Equation, source: Vector, x: Wide, accurate: Callable[[Wide, Array], bool]
) -> tuple[Wide, Array]:
    """Return the solution and a sample of its error, once they are `accurate` or stop improving."""
    previous = math.inf
    for cycle in range(_MAX_CYCLES):
        residual = _sum(source, equation.image(x), -1.0)
        change = Wide.zeros(len(x.high))
        for number in range(_MAX_STEPS):
            step, before = (
                widen(equation.solve(residual, first=not number)),
                safe_norm(residual.high),
            )
            change, residual = _sum(change, step), _sum(residual, equation.image(step), -1.0)
            slow_mode_error = equation.slow_mode_error(residual.high)
            if not safe_norm(residual.high) < before / 2:
                break
            if accurate(_sum(x, change), _with_margin(step, slow_mode_error)):
                break
        x, error_sample = _sum(x, change), _with_margin(change, slow_mode_error)
        if not 0 < safe_norm(error_sample) < math.inf or accurate(x, error_sample):
            break
        if cycle > 1 and not safe_norm(error_sample) < _STALLED * previous:
            break
        previous = safe_norm(error_sample)
    return x, error_sample


def _sum(x: Vector, y: Vector, factor: float = 1.0) -> Wide:
    return widen(combine([(1.0, widen(x)), (factor, y)]))


def _with_margin(sample: Wide, margin: Array) -> Array:
    return np.asarray(narrow(sample) + np.copysign(margin, narrow(sample)))
