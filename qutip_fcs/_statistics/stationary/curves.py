"""The error control that correlations and waiting times share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.precision.wide import narrow
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import Evolution
from qutip_fcs._statistics.counters import Signal
from qutip_fcs._statistics.tolerance import (
    OTHER_STEADY_STATES,
    ROUNDED_INPUT,
    SAMPLES,
    SAMPLING_SAFETY,
    TINY,
    attainable,
    warn_past_rtol,
)
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .detection import (
    Detection,
    Steady,
    input_blur,
    is_zero,
    refined_state,
    rough_state,
    rounded_anew,
)

#: The error of the steady state may take this share of the tolerance.
STATE_SHARE = 1e-3
# A bound that takes more than this share of the tolerance is replaced by a measurement.
_BOUND_SHARE = 0.1
# One sample of the input's rounding is enough if it is harmless at this many times its size.
_LONE_MARGIN = 100


class Found(NamedTuple):
    values: Array
    errors: Array
    #: What the errors are measured against; infinite for a curve that is zero within rounding.
    sizes: Array
    #: The further error from the rounding of a ready-made generator.
    of_input: Array


class Curves(ABC):
    """A statistic that follows the state after a detection in time."""

    def __init__(self, drazin: Drazin, times: Array) -> None:
        self.drazin, self.times, self.rtol = drazin, times, drazin.settings.rtol
        # With several steady states, the rounding of the input is part of the leak between them.
        self.uncertainty = 0.0 if drazin.leak else drazin.generator.uncertainty

    @abstractmethod
    def accurate(self, steady: Steady) -> bool:
        """Tell whether the error of this steady state is negligible."""

    @abstractmethod
    def compute(self, steady: Steady, seed: int | None) -> Found:
        """Return the statistic with a bound for `of_input`, or for the rounding `seed`."""

    def check(self, steady: Steady) -> None:  # noqa: B027
        """Raise if the statistic has no meaning in this state."""

    def _bounded(self, steady: Steady) -> Found:
        self.check(steady)
        found = self.compute(steady, None)
        return found if self.uncertainty else found._replace(of_input=np.zeros_like(found.errors))

    def run(self, *, try_rough: bool) -> Found:
        drazin = self.drazin
        if try_rough and drazin.generator.size <= TINY and drazin.first_wide > 1:
            steady = rough_state(drazin)
            if self.accurate(steady._replace(blur=STATE_SHARE / _BOUND_SHARE * steady.blur)):
                found = self._bounded(steady)
                errors = found.errors + found.of_input
                if (errors <= _BOUND_SHARE * self.rtol * found.sizes).all():
                    return found
        found = self._bounded(refined_state(drazin, drazin.generator, self.accurate))
        sizes = np.where(np.isinf(found.sizes), found.errors, found.sizes)
        if (found.of_input <= _BOUND_SHARE * self.rtol * sizes).all():
            return found
        shifts = np.zeros_like(found.values)
        for seed in range(SAMPLES):
            shifts = np.maximum(
                shifts, abs(self.compute(self._state(seed), seed).values - found.values)
            )
            worst = _LONE_MARGIN * float((shifts / found.sizes).max(initial=0.0))
            if worst <= _BOUND_SHARE * self.rtol and np.isfinite(found.sizes).all():
                return found._replace(of_input=worst * found.sizes)
        return found._replace(of_input=SAMPLING_SAFETY * shifts)

    def _state(self, seed: int) -> Steady:
        """Return the steady state for another rounding of a ready-made generator."""
        generator = rounded_anew(self.drazin.generator, seed)
        return refined_state(self.drazin, generator, self.accurate)

    def with_input_error(self, steady: Steady) -> Steady:
        """Return the state with the error that the input gives it, in place of its own."""
        blur = input_blur(self.drazin) if self.uncertainty else 0.0
        return Steady(steady.vector, np.zeros_like(steady.doubt), blur)

    def input_drift(self, evolution: Evolution) -> Array:
        """Bound what the rounding of the input does in the course of an evolution."""
        rate = self.uncertainty * evolution.fastest * evolution.most(narrow(evolution.decaying))
        with np.errstate(over="ignore"):
            return np.asarray(rate * self.times)

    def require_mean(self, signal: Signal, steady: Steady, name: str, what: str) -> None:
        """Refuse a current of jumps whose mean cannot be told from zero."""
        generator = self.drazin.generator
        seen = Detection(generator, signal, steady)
        mean, error = float(seen.mean), seen.mean_error + EPS * seen.gross
        if self.uncertainty and not is_zero(mean, error):
            bound = Detection(generator, signal, self.with_input_error(steady)).mean_error
            if is_zero(mean, bound):
                means = [Detection(generator, signal, self._state(k)).mean for k in range(SAMPLES)]
                error += max(abs(float(other) - mean) for other in means)
        if is_zero(mean, error):
            raise ModelError(
                f"`{name}` must have a non-zero mean for {what}, got zero: a dark state, or "
                "opposite jumps that cancel. Count jumps that occur, in one direction."
            )

    def warn(self, what: str, points: Array | None, found: Found) -> None:
        rtol = attainable(self.rtol, self.drazin.generator.uncertainty)
        errors = found.errors + found.of_input
        missed = ~(errors <= rtol * found.sizes)
        if (found.of_input > found.errors)[missed].any():
            cause = ROUNDED_INPUT
        elif self.drazin.leak:
            cause = OTHER_STEADY_STATES
        else:
            cause = (
                "The model's rates, frequencies or populations are too far apart for its size: "
                "a smaller cutoff or a rotating frame may help."
            )
        warn_past_rtol(what, points, errors, found.sizes, rtol, cause)
