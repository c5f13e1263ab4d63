"""The state just after a detection, and the steady state to the accuracy which that needs.

At weak drive a curve is read from entries that are 1e-40 of the steady state, or less.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.derived import Combination
from qutip_fcs._linalg.operators.operator import Generator, Matrix
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.deep_refinement import refined_deeply
from qutip_fcs._linalg.solvers.entrywise import UNDERFLOW, length
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import gain_of, trace_norm, without_trace
from qutip_fcs._statistics.counters import Signal
from qutip_fcs._statistics.tolerance import SAMPLING_SAFETY
from qutip_fcs._support.arrays import EPS, Array

# What the first solve of a cycle gains, which is often the only one, and what later ones gain.
_FIRST_REDUCTION, _REDUCTION = 1e-3, 1e-8
# A mean is zero unless it is this many times its error, which may then be one sample of noise.
_RESOLVED = 30


class Steady(NamedTuple):
    """A steady state, a sample of its error, and a bound on the length of any further error."""

    vector: Vector
    doubt: Array
    blur: float


class Detection:
    """What a signal makes of a steady state."""

    def __init__(self, generator: Generator, signal: Signal, steady: Steady) -> None:
        self.steady, state, head = steady, steady.vector, generator.populations
        images = [(factor, jump(state)) for factor, jump in signal.terms]
        #: The state after a detection, whose trace is the mean.
        self.after = combine(images or [(0.0, state)])
        mean = head_sum(self.after, head)
        self.mean = mean if abs(float(mean)) > UNDERFLOW / EPS else 0.0
        #: The mean with no weight cancelling another.
        self.gross = sum(abs(float(f) * float(head_sum(image, head))) for f, image in images)
        precision = EPS**2 if isinstance(state, Wide) else EPS
        self.mean_error = float(
            signal.readout @ (abs(steady.doubt) + precision * abs(narrow(state)))
        )
        self.mean_error += length(signal.readout) * steady.blur + abs(float(mean - self.mean))
        #: `after` less its stationary part, a sample of its error, and a bound on any more.
        self.fluctuation = without_trace(generator, self.after, state)
        shift = narrow(without_trace(generator, signal.apply(steady.doubt), narrow(state)))
        self.doubt = shift - float(self.mean) * steady.doubt
        trace = generator.identity()
        self.readout = signal.apply_transposed(widen(trace) if isinstance(state, Wide) else trace)
        self.gain = gain_of(generator, signal.readout)
        # A jump lengthens no state by more than its gain; c X + X c† by about as much.
        self.blur = 2 * self.gain * math.sqrt(2 * head) * steady.blur
        self.error = trace_norm(generator, self.doubt) + self.blur


def is_zero(value: float, error: float) -> bool:
    return not abs(value) > _RESOLVED * error


def normalised(x: Vector, trace: float | Fraction) -> Vector:
    return combine([(1 / Fraction(trace), x)])


def rough_state(drazin: Drazin) -> Steady:
    """Return the steady state in double precision, of a model with an exact solver."""
    stage = drazin.steady(1)
    state = narrow(stage.vector)
    return Steady(state, stage.correction, drazin.uncertainty(1, stage) + EPS * length(state))


class _Stationary:
    """The equation of a steady state. `generator` is that of `drazin`, or close to it."""

    def __init__(self, drazin: Drazin, generator: Generator, state: Wide) -> None:
        self._drazin, self._generator, self._state = drazin, generator, state

    def image(self, x: Wide) -> Vector:
        # Rounding leaves a trace, which no solve removes.
        return without_trace(self._generator, self._generator(x), self._state)

    def solve(self, b: Wide, *, first: bool) -> Vector:
        drazin, reduction = self._drazin, _FIRST_REDUCTION if first else _REDUCTION
        step = drazin.improve(drazin.first_wide, b, None, reduction).correction
        return without_trace(self._generator, widen(step), self._state)

    def hidden(self, residual: Array) -> Array:
        return length(residual) * self._drazin.conditioning.response


def refined_state(
    drazin: Drazin, generator: Generator, accurate: Callable[[Steady], bool]
) -> Steady:
    """Refine until the state is `accurate`, or no longer improves."""
    x = widen(drazin.state())
    x = widen(normalised(x, head_sum(x, generator.populations)))
    x, doubt = refined_deeply(
        _Stationary(drazin, generator, x),
        np.zeros(generator.size),
        x,
        lambda state, doubt: accurate(Steady(state, doubt, 0.0)),
    )
    return Steady(x, doubt, drazin.leak * length(x.high))


def input_blur(drazin: Drazin) -> float:
    """Bound how far the rounding of a ready-made generator moves its steady state."""
    generator = drazin.generator
    terms = length(generator.magnitudes * drazin.state())
    return SAMPLING_SAFETY * generator.uncertainty * drazin.conditioning.inverse_norm * terms


def rounded_anew(generator: Generator, seed: int | None) -> Generator:
    """Return a ready-made generator with another rounding of its entries, if there is a seed."""
    if seed is None:
        return generator
    change = Matrix(generator.perturbation(np.random.default_rng(seed)))
    return Combination(generator, [(1.0, generator), (1.0, change)])
