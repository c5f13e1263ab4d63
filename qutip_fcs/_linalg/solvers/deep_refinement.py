"""Iterative refinement that goes on below the rounding of the large entries of a solution.

A residual that is computed afresh holds that rounding, which hides the errors of small entries and
of slow modes. One that is updated with each step does not, and falls for as long as is wanted. So
refinement runs in cycles of updates, each of which checks the one before.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, narrow, widen
from qutip_fcs._support.arrays import Array

from .entrywise import length

# Each cycle reaches at least 30 digits further down, in at most so many steps.
_CYCLES, _STEPS = 12, 16
# Refinement has ended when the change in a cycle is above this share of that in the one before.
_STALLED = 1e-3


class Equation(Protocol):
    def image(self, x: Wide) -> Vector:
        """Apply the operator in double-double precision."""

    def solve(self, b: Wide, *, first: bool) -> Vector:
        """Solve roughly. The `first` solve of a cycle is often the only one."""

    def hidden(self, residual: Array) -> Array:
        """Return the sizes of the error that a residual may stand for in the slow modes."""


def refined_deeply(
    equation: Equation, source: Vector, x: Wide, accurate: Callable[[Wide, Array], bool]
) -> tuple[Wide, Array]:
    """Return the solution and a sample of its error, once they are `accurate` or stop improving."""
    previous = math.inf
    for cycle in range(_CYCLES):
        residual = _sum(source, equation.image(x), -1.0)
        change = Wide.zeros(len(x.high))
        for number in range(_STEPS):
            step, before = widen(equation.solve(residual, first=not number)), length(residual.high)
            change, residual = _sum(change, step), _sum(residual, equation.image(step), -1.0)
            hidden = equation.hidden(residual.high)
            if not length(residual.high) < before / 2:
                break
            if accurate(_sum(x, change), _widened(step, hidden)):
                break
        x, doubt = _sum(x, change), _widened(change, hidden)
        if not 0 < length(doubt) < math.inf or accurate(x, doubt):
            break
        if cycle > 1 and not length(doubt) < _STALLED * previous:
            break
        previous = length(doubt)
    return x, doubt


def _sum(x: Vector, y: Vector, factor: float = 1.0) -> Wide:
    return widen(combine([(1.0, widen(x)), (factor, y)]))


def _widened(sample: Wide, margin: Array) -> Array:
    return np.asarray(narrow(sample) + np.copysign(margin, narrow(sample)))
