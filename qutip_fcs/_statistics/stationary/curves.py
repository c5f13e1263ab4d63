"""The error control that correlations and waiting times share.

A small model is first tried in double precision. Otherwise the steady state is refined until its
error is negligible. If the user supplied the generator as a matrix, the effect of its rounding is
bounded; where that bound is too loose, it is measured by repeating the calculation with randomly
perturbed entries.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import Evolution
from qutip_fcs._statistics.counters import Signal
from qutip_fcs._statistics.tolerance import (
    DOUBLE_FIRST_UNKNOWNS,
    OTHER_STEADY_STATES,
    ROUNDED_INPUT,
    SAMPLES,
    SAMPLING_SAFETY,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .detection import (
    Detection,
    StateEstimate,
    input_error_bound,
    is_zero,
    perturbed_generator,
    refined_state,
    rough_state,
)

#: The error of the steady state may take this share of the tolerance.
STATE_SHARE = 1e-3
# A bound that takes more than this share of the tolerance is replaced by a measurement.
_BOUND_SHARE = 0.1
# One sample of the input's rounding is enough if this many times its effect is still negligible.
_SINGLE_SAMPLE_MARGIN = 100


class CurveEstimate(NamedTuple):
    """The values of a curve, with their errors."""

    values: Array
    errors: Array
    #: What the errors are measured against; infinite for a curve that is zero within rounding.
    sizes: Array
    #: The further error from rounding in a matrix that the user supplied.
    input_errors: Array


class CurveStatistic(ABC):
    """A statistic that follows the state after a detection in time."""

    def __init__(self, drazin: Drazin, times: Array) -> None:
        self.drazin, self.times, self.rtol = drazin, times, drazin.settings.rtol
        # With several steady states, the rounding of the input is counted in their admixture.
        self.uncertainty = 0.0 if drazin.admixture else drazin.generator.uncertainty

    @abstractmethod
    def accurate(self, steady: StateEstimate) -> bool:
        """Tell whether the error of this steady state is negligible."""

    @abstractmethod
    def compute(self, steady: StateEstimate, seed: int | None) -> CurveEstimate:
        """Return the statistic and a bound for `input_errors`; a `seed` perturbs the generator."""

    def check(self, steady: StateEstimate) -> None:  # noqa: B027
        """Raise if the statistic has no meaning in this state."""

    def _with_input_bound(self, steady: StateEstimate) -> CurveEstimate:
        self.check(steady)
        estimate = self.compute(steady, None)
        return (
            estimate
            if self.uncertainty
            else estimate._replace(input_errors=np.zeros_like(estimate.errors))
        )

    def run(self, *, try_rough: bool) -> CurveEstimate:
        """Return the statistic; if `try_rough`, first try a small model in double precision."""
        drazin = self.drazin
        if try_rough and drazin.generator.size <= DOUBLE_FIRST_UNKNOWNS and drazin.first_wide > 1:
            steady = rough_state(drazin)
            if self.accurate(
                steady._replace(error_bound=STATE_SHARE / _BOUND_SHARE * steady.error_bound)
            ):
                estimate = self._with_input_bound(steady)
                errors = estimate.errors + estimate.input_errors
                if (errors <= _BOUND_SHARE * self.rtol * estimate.sizes).all():
                    return estimate
        estimate = self._with_input_bound(refined_state(drazin, drazin.generator, self.accurate))
        sizes = np.where(np.isinf(estimate.sizes), estimate.errors, estimate.sizes)
        if (estimate.input_errors <= _BOUND_SHARE * self.rtol * sizes).all():
            return estimate
        shifts = np.zeros_like(estimate.values)
        for seed in range(SAMPLES):
            shifts = np.maximum(
                shifts,
                abs(self.compute(self._perturbed_state(seed), seed).values - estimate.values),
            )
            worst = _SINGLE_SAMPLE_MARGIN * float((shifts / estimate.sizes).max(initial=0.0))
            if worst <= _BOUND_SHARE * self.rtol and np.isfinite(estimate.sizes).all():
                return estimate._replace(input_errors=worst * estimate.sizes)
        return estimate._replace(input_errors=SAMPLING_SAFETY * shifts)

    def _perturbed_state(self, seed: int) -> StateEstimate:
        """Return the steady state of the generator, perturbed within its rounding."""
        generator = perturbed_generator(self.drazin.generator, seed)
        return refined_state(self.drazin, generator, self.accurate)

    def with_input_error(self, steady: StateEstimate) -> StateEstimate:
        """Return the state with the error that the input gives it, in place of its own."""
        error_bound = input_error_bound(self.drazin) if self.uncertainty else 0.0
        return StateEstimate(steady.vector, np.zeros_like(steady.error_sample), error_bound)

    def input_drift(self, evolution: Evolution) -> Array:
        """Bound what the rounding of the input does in the course of an evolution."""
        rate = (
            self.uncertainty
            * evolution.fastest
            * evolution.output_bound(narrow(evolution.decaying))
        )
        with np.errstate(over="ignore"):
            return np.asarray(rate * self.times)

    def require_mean(self, signal: Signal, steady: StateEstimate, name: str, what: str) -> None:
        """Refuse a current of jumps whose mean cannot be told from zero."""
        generator = self.drazin.generator
        detection = Detection(generator, signal, steady)
        mean, error = float(detection.mean), detection.mean_error + EPS * detection.gross_mean
        if self.uncertainty and not is_zero(mean, error):
            bound = Detection(generator, signal, self.with_input_error(steady)).mean_error
            if is_zero(mean, bound):
                means = [
                    Detection(generator, signal, self._perturbed_state(k)).mean
                    for k in range(SAMPLES)
                ]
                error += max(abs(float(other) - mean) for other in means)
        if is_zero(mean, error):
            raise ModelError(
                f"`{name}` must have a non-zero mean for {what}, got zero: a dark state, or "
                "opposite jumps that cancel. Count jumps that occur, in one direction."
            )

    def warn(self, what: str, points: Array | None, estimate: CurveEstimate) -> None:
        rtol = attainable(self.rtol, self.drazin.generator.uncertainty)
        errors = estimate.errors + estimate.input_errors
        missed = ~(errors <= rtol * estimate.sizes)
        if (estimate.input_errors > estimate.errors)[missed].any():
            cause = self.drazin.generator.rounding_cause or ROUNDED_INPUT
        elif self.drazin.admixture:
            cause = OTHER_STEADY_STATES
        else:
            cause = (
                "The model's rates, frequencies or populations are too far apart for its size: "
                "a smaller cutoff or a rotating frame may help."
            )
        warn_past_rtol(what, points, errors, estimate.sizes, rtol, cause)
