"""The problem ``readout @ exp(L t) @ start`` and its result, as all three methods use them."""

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
_TOLERANCE_SHARE = 0.03


class Curve(NamedTuple):
    """Values, and their absolute errors, which are infinite at times that were not reached."""

    values: Array
    errors: Array

    @classmethod
    def unknown(cls, count: int) -> "Curve":
        return cls(np.zeros(count), np.full(count, np.inf))


def inner_product(readout: Vector, x: Vector) -> Scalar:
    """Return the inner product, in the precision of `x`."""
    return dot(widen(readout), x) if isinstance(x, Wide) else float(narrow(readout) @ x)


def trace_norm(generator: Generator, x: Array) -> float:
    """Bound the trace norm, which no evolution increases, by the 1-norm or by the 2-norm."""
    sizes, singles = abs(x), generator.singles
    scale = largest(x)
    if singles == len(x) or not 0 < scale < math.inf:
        return float(sizes.sum())
    by_entries = float(sizes.sum() + sizes[singles:].sum())
    return min(by_entries, math.sqrt(2 * generator.populations) * scale * norm(x / scale))


def without_trace(generator: Generator, x: Vector, state: Vector) -> Vector:
    """Remove the trace with a multiple of `state`; twice, as rounding may exceed the remainder."""
    for _ in range(2):
        x = combine([(1.0, x), (-head_sum(x, generator.populations), state)])
    return x


def observable_norm(generator: Generator, readout: Array) -> float:
    """Bound the operator norm of the observable that a row vector stands for (Gershgorin)."""
    own, coherences = readout[: generator.singles], readout[generator.singles :]
    if not coherences.any():
        return largest(own)
    first, second = (states[generator.singles :] for states in generator.states_of_unknowns())
    sums = sum(np.bincount(states, abs(coherences) / 2, len(own)) for states in (first, second))
    return largest(abs(own) + sums)


@dataclass(frozen=True)
class Evolution:
    """The curve ``readout @ exp(generator t) @ start``, and the accuracy that is required."""

    generator: Generator
    readout: Vector
    #: A bound on the operator norm of the readout: its largest value on a state of trace norm 1.
    readout_norm: float
    start: Vector
    #: The part of `start` that decays, and the curve's limit at long times, from the rest.
    decaying: Vector
    limit: float
    #: A sample of the error of `start`, and a bound on the trace norm of any further error.
    error_sample: Array
    error_bound: float
    #: Whether the curve is the rate at which the trace falls. If not, the trace is conserved.
    absorbing: bool
    #: Errors are relative to each value, or to `floor` if that is larger.
    floor: float
    rtol: float
    #: If true, they are relative to the largest value instead.
    relative_to_peak: bool
    #: About the least time that `decaying` takes to fall by a factor of e.
    lifetime: float

    @property
    def goal(self) -> float:
        """The absolute error to aim at."""
        return _TOLERANCE_SHARE * self.rtol * self.floor

    @cached_property
    def inherited_error(self) -> float:
        """A bound on the effect of the error of `start`, at any time."""
        return self.output_bound(self.error_sample) + self.readout_norm * self.error_bound

    @cached_property
    def fastest(self) -> float:
        return float(self.generator.magnitudes.max())

    def output_bound(self, x: Array) -> float:
        """Bound the contribution of `x` to the curve, now and at any later time."""
        return self.readout_norm * trace_norm(self.generator, x)

    def tolerances(self, curve: Curve) -> Array:
        """Return the acceptable errors. No method can remove the error of the start."""
        return np.maximum(
            self.rtol * self.sizes(curve) / 2, 3 * self.readout_norm * self.error_bound
        )

    def sizes(self, curve: Curve) -> Array:
        """Return what each error is measured against."""
        lower_bound = np.maximum(abs(curve.values) - curve.errors, self.floor)
        return (
            np.full_like(lower_bound, lower_bound.max(initial=0.0))
            if self.relative_to_peak
            else np.asarray(lower_bound)
        )
