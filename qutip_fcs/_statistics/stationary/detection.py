"""The state just after a detection, and the steady state to the accuracy which that needs.

At weak drive a curve depends on entries that are 1e-40 of the steady state, or less. Spectra use
the stored passes of `Drazin` for such entries (``steady_state.source_state``). Here the caller sets
the goal, and the generator may be a perturbed one, so `deep_refinement` is used instead.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.operators.derived import Combination
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, head_sum, narrow, widen
from qutip_fcs._linalg.solvers.deep_refinement import refined_deeply
from qutip_fcs._linalg.solvers.entrywise import UNDERFLOW, safe_norm
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import observable_norm, trace_norm, without_trace
from qutip_fcs._statistics.counters import Signal
from qutip_fcs._statistics.tolerance import SAMPLING_SAFETY
from qutip_fcs._support.arrays import EPS, Array

# The residual reduction in the first solve of a cycle, often the only one, and in later solves.
_FIRST_REDUCTION, _REDUCTION = 1e-3, 1e-8
# A mean is zero unless it is this many times its error, which may then be one sample of noise.
_RESOLVED = 30


class StateEstimate(NamedTuple):
    """A steady state, a sample of its error, and a bound on the 2-norm of any further error."""

    vector: Vector
    error_sample: Array
    error_bound: float


class Detection:
    """The state Jρ after a detection, the mean of the signal J, and their errors."""

    def __init__(self, generator: Generator, signal: Signal, steady: StateEstimate) -> None:
        self.steady, state, head = steady, steady.vector, generator.populations
        images = [(factor, jump(state)) for factor, jump in signal.terms]
        #: The state after a detection, whose trace is the mean.
        self.after = combine(images or [(0.0, state)])
        mean = head_sum(self.after, head)
        self.mean = mean if abs(float(mean)) > UNDERFLOW / EPS else 0.0
        #: The mean with no weight cancelling another.
        self.gross_mean = sum(abs(float(f) * float(head_sum(image, head))) for f, image in images)
        precision = EPS**2 if isinstance(state, Wide) else EPS
        self.mean_error = float(
            signal.readout @ (abs(steady.error_sample) + precision * abs(narrow(state)))
        )
        self.mean_error += safe_norm(signal.readout) * steady.error_bound + abs(
            float(mean - self.mean)
        )
        #: `after` less its stationary part, a sample of its error, and a bound on any more.
        self.fluctuation = without_trace(generator, self.after, state)
        shift = narrow(without_trace(generator, signal.apply(steady.error_sample), narrow(state)))
        self.error_sample = shift - float(self.mean) * steady.error_sample
        trace = generator.identity()
        self.readout = signal.apply_transposed(widen(trace) if isinstance(state, Wide) else trace)
        self.readout_norm = observable_norm(generator, signal.readout)
        # A jump increases the trace norm by at most `readout_norm`, and c X + X c† by about as
        # much.
        self.error_bound = 2 * self.readout_norm * math.sqrt(2 * head) * steady.error_bound
        self.error = trace_norm(generator, self.error_sample) + self.error_bound


def is_zero(value: float, error: float) -> bool:
    return not abs(value) > _RESOLVED * error


def normalised(x: Vector, trace: float | Fraction) -> Vector:
    return combine([(1 / Fraction(trace), x)])


def rough_state(drazin: Drazin) -> StateEstimate:
    """Return the steady state in double precision, of a model with an exact solver."""
    stage = drazin.steady(1)
    state = narrow(stage.vector)
    return StateEstimate(
        state, stage.correction, drazin.uncertainty(1, stage) + EPS * safe_norm(state)
    )


class _SteadyStateEquation:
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

    def slow_mode_error(self, residual: Array) -> Array:
        return safe_norm(residual) * self._drazin.conditioning.response


def refined_state(
    drazin: Drazin, generator: Generator, accurate: Callable[[StateEstimate], bool]
) -> StateEstimate:
    """Refine until the state is `accurate`, or no longer improves."""
    x = widen(drazin.state())
    x = widen(normalised(x, head_sum(x, generator.populations)))
    x, error_sample = refined_deeply(
        _SteadyStateEquation(drazin, generator, x),
        np.zeros(generator.size),
        x,
        lambda state, error_sample: accurate(StateEstimate(state, error_sample, 0.0)),
    )
    return StateEstimate(x, error_sample, drazin.admixture * safe_norm(x.high))


def input_error_bound(drazin: Drazin) -> float:
    """Bound how far rounding in a matrix that the user supplied moves its steady state."""
    generator = drazin.generator
    terms = safe_norm(generator.magnitudes * drazin.state())
    return SAMPLING_SAFETY * generator.uncertainty * drazin.conditioning.inverse_norm * terms


def perturbed_generator(generator: Generator, seed: int | None) -> Generator:
    """Return the generator, randomly perturbed within its rounding if there is a seed."""
    if seed is None:
        return generator
    change = generator.perturbation(np.random.default_rng(seed))
    return Combination(generator, [(1.0, generator), (1.0, change)])
