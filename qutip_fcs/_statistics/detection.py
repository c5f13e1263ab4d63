"""The state just after a detection, and the steady state to the accuracy which that needs.

At weak drive a curve is read from entries that are 1e-40 of the steady state, or less.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._linalg.derived import Combination
from .._linalg.drazin import Drazin
from .._linalg.entrywise import length
from .._linalg.evolution import gain_of, trace_norm, without_trace
from .._linalg.operator import Generator, Matrix, Terms
from .._linalg.wide import Vector, Wide, combine, head_sum, narrow, widen
from .._typing import EPS, Array
from .counters import Signal

# Each cycle of refinement reaches about 30 digits further down, in at most so many solves.
_CYCLES, _SOLVES = 12, 8
# What the first solve of a cycle gains, which is often the only one, and what later ones gain.
_FIRST_REDUCTION, _REDUCTION = 1e-3, 1e-8
# Refinement has ended when the change in a cycle is above this share of that in the one before.
_STALLED = 1e-3
# A mean is zero unless it is this many times its error, which may then be one sample of noise.
_RESOLVED = 30
# Samples of the rounding of a ready-made generator, and the factor that covers a lucky draw.
_SAMPLES, SAMPLE_MARGIN = 3, 4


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
        self.mean = head_sum(self.after, head)
        #: The mean with no weight cancelling another.
        self.gross = sum(abs(float(f) * float(head_sum(image, head))) for f, image in images)
        precision = EPS**2 if isinstance(state, Wide) else EPS
        self.mean_error = float(
            signal.readout @ (abs(steady.doubt) + precision * abs(narrow(state)))
        )
        self.mean_error += length(signal.readout) * steady.blur
        #: `after` less its stationary part, a sample of its error, and a bound on any more.
        self.fluctuation = without_trace(generator, self.after, state)
        shift = narrow(without_trace(generator, signal.apply(steady.doubt), narrow(state)))
        self.doubt = shift - float(self.mean) * steady.doubt
        trace = generator.uniform * generator.populations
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


def refined_state(
    drazin: Drazin, generator: Generator, accurate: Callable[[Steady], bool]
) -> Steady:
    """Refine until the state is `accurate`, or no longer improves.

    `generator` is that of `drazin`, or close to it. A residual that is computed afresh holds the
    rounding of the large entries, which hides the small ones. So within a cycle it is updated.
    """
    head, x = generator.populations, widen(drazin.state())
    blur, previous = drazin.leak * length(x.high), math.inf
    for cycle in range(_CYCLES):
        residual, first = combine([(-1.0, generator(x))]), 0.0
        change: Vector = Wide.zeros(generator.size)
        for solve in range(_SOLVES):
            residual = without_trace(generator, residual, x)
            reduction = _REDUCTION if solve else _FIRST_REDUCTION
            stage = drazin.improve(drazin.first_wide, residual, None, reduction)
            step = without_trace(generator, widen(stage.correction), x)
            change, size = combine([(1.0, change), (1.0, step)]), length(stage.correction)
            residual, first = combine([(1.0, residual), (-1.0, generator(step))]), first or size
            # A residual that looks harmless may hide an error in the slow modes.
            hidden = stage.residual * drazin.conditioning.response
            better = combine([(1.0, x), (1.0, change)])
            better = normalised(better, head_sum(better, head))
            if size <= EPS**2 * first or accurate(Steady(better, _widened(step, hidden), 0.0)):
                break
        x, doubt = widen(better), _widened(change, hidden)
        stalled = cycle > 1 and not length(doubt) < _STALLED * previous
        if stalled or not first or accurate(Steady(x, doubt, 0.0)):
            break
        previous = length(doubt)
    return Steady(x, doubt, blur)


def _widened(sample: Vector, margin: Array) -> Array:
    return np.asarray(narrow(sample) + np.copysign(margin, narrow(sample)))


def input_blur(drazin: Drazin) -> float:
    """Bound how far the rounding of a ready-made generator moves its steady state."""
    generator = drazin.generator
    terms = length(generator.magnitudes * drazin.state())
    return SAMPLE_MARGIN * generator.uncertainty * drazin.conditioning.inverse_norm * terms


def roundings(generator: Generator) -> Iterator[Terms]:
    """Yield changes of a ready-made generator within its rounding."""
    rng = np.random.default_rng(2008)
    for _ in range(_SAMPLES):
        yield [(1.0, Matrix(generator.perturbation(rng)))]


def changed(generator: Generator, change: Terms) -> Generator:
    return Combination(generator, [(1.0, generator), *change]) if change else generator
