"""What the methods that read exp(L t) x are given, and what they return."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.operator import Generator, largest, norm
from qutip_fcs._linalg.precision.wide import (
    Scalar,
    Vector,
    Wide,
    combine,
    dot,
    head_sum,
    narrow,
    widen,
)
from qutip_fcs._support.arrays import Array

# A method aims at this share of the tolerance, which leaves room for the other errors.
_SHARE = 0.03


class Curve(NamedTuple):
    """Readings, and their absolute errors, which are infinite at times that were not reached."""

    values: Array
    errors: Array

    @classmethod
    def unknown(cls, count: int) -> "Curve":
        return cls(np.zeros(count), np.full(count, np.inf))


def reading(readout: Vector, x: Vector) -> Scalar:
    """Return the inner product, in the precision of `x`."""
    return dot(widen(readout), x) if isinstance(x, Wide) else float(narrow(readout) @ x)


def trace_norm(generator: Generator, x: Array) -> float:
    """Bound the norm that no evolution of a state increases, by its entries or by its length."""
    sizes, singles = abs(x), generator.singles
    scale = largest(x)
    if singles == len(x) or not 0 < scale < math.inf:
        return float(sizes.sum())
    by_entries = float(sizes.sum() + sizes[singles:].sum())
    return min(by_entries, math.sqrt(2 * generator.populations) * scale * norm(x / scale))


def without_trace(generator: Generator, x: Vector, state: Vector) -> Vector:
    """Take out a multiple of `state`; twice, as what is left may be far below the rounding."""
    for _ in range(2):
        x = combine([(1.0, x), (-head_sum(x, generator.populations), state)])
    return x


def gain_of(generator: Generator, readout: Array) -> float:
    """Bound the reading of a matrix of trace norm 1: the norm of the observable."""
    own, coherences = readout[: generator.singles], readout[generator.singles :]
    if not coherences.any():
        return largest(own)
    first, second = (states[generator.singles :] for states in generator.states_of_unknowns())
    sums = sum(np.bincount(states, abs(coherences) / 2, len(own)) for states in (first, second))
    return largest(abs(own) + sums)


@dataclass(frozen=True)
class Evolution:
    """The curve ``readout @ exp(generator t) @ start``, and how well it is wanted."""

    generator: Generator
    readout: Vector
    #: No state with a trace norm of 1 reads more than this.
    gain: float
    start: Vector
    #: The part of `start` that dies away, and the reading of the rest, which never changes.
    decaying: Vector
    limit: float
    #: A sample of the error of `start`, and a bound on the trace norm of any further error.
    doubt: Array
    blur: float
    #: Whether the reading is the rate at which the trace falls. If not, the trace is conserved.
    absorbing: bool
    #: An error counts against the size of its value, but at least against `floor`.
    floor: float
    rtol: float
    #: If true, it counts against the largest value instead.
    overall: bool
    #: About the least time that `decaying` takes to fall by a factor of e.
    lifetime: float

    @property
    def goal(self) -> float:
        """The absolute error to aim at."""
        return _SHARE * self.rtol * self.floor

    @cached_property
    def inherited(self) -> float:
        """A bound on the effect of the error of `start`, at any time."""
        return self.most(self.doubt) + self.gain * self.blur

    @cached_property
    def fastest(self) -> float:
        return float(self.generator.magnitudes.max())

    def most(self, x: Array) -> float:
        """Bound what `x` can add to the reading, now or at any later time."""
        return self.gain * trace_norm(self.generator, x)

    def wanted(self, curve: Curve) -> Array:
        """Return the errors that are good enough. No method removes what the start brings along."""
        return np.maximum(self.rtol * self.sizes(curve) / 2, 3 * self.gain * self.blur)

    def sizes(self, curve: Curve) -> Array:
        """Return what each error is measured against."""
        sure = np.maximum(abs(curve.values) - curve.errors, self.floor)
        return np.full_like(sure, sure.max(initial=0.0)) if self.overall else np.asarray(sure)
