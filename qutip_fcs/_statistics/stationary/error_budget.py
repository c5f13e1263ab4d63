"""Adds up the errors of refined cumulants, and reports one that is neither accurate nor zero.

``docs/error-model.md`` explains each contribution, and the test for zero.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from qutip_fcs._statistics.tolerance import RELATIVE_ZERO, ROUNDED_INPUT, attainable
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, warn

from .error_model import ErrorModel
from .recursion import Forcing, Pass

# The numbers below were chosen by trial.
#: The relative accuracy to which the effect of a random perturbation is solved for.
SAMPLE_RESOLUTION = 0.03
# A relative change of the states up to this has an effect in proportion.
_LINEAR_RANGE = 1e-3
# A value within this many times the effect of other steady states counts as zero.
_ADMIXTURE_MARGIN = 10
# A value within its error is zero only if the solver's share of that error is at most this.
_SOLVER_SHARE = 0.5
# A solver that leaves this share of a value, and of its terms, has given no result: that raises.
_NOT_CONVERGED = 0.01

_REASONS = {
    "underflow": "it is too small for double precision.",
    "rates": "the rates are given in double precision, and their rounding limits it.",
    "solver": "refinement stopped gaining digits, as the model is too ill-conditioned.",
    "cancellation": "its terms cancel to more digits than double-double precision holds.",
    "input": ROUNDED_INPUT.replace("It", "it", 1),
    "admixture": "rounding mixes in the model's other steady states; restrict it to one sector.",
}
_ITERATIVE_SOLVER = 'refinement stopped gaining digits; try method="direct", or a lower order.'

#: Draws a random change of the equations of a pass.
Perturbation = Callable[[Pass, np.random.Generator], Forcing]


class SampledEffect(NamedTuple):
    """The effect of random perturbations on each cumulant, times a safety factor."""

    upper: Array
    #: The part of it that cannot be the solver's own error.
    lower: Array


class ErrorBudget:
    """The contributions to the errors of the pass `latest`.

    Arrays run over all the recursion's orders, of which `wanted` lists the positions.
    ``sample(draw, floor)`` measures the effect of a perturbation, down to the size `floor`.
    """

    def __init__(
        self,
        model: ErrorModel,
        wanted: list[int],
        latest: Pass,
        solver_error: Array,
        sample: Callable[[Perturbation, Array], SampledEffect],
    ) -> None:
        self._model, self._drazin = model, model.recursion.drazin
        self._wanted, self._latest, self._sample = wanted, latest, sample
        self._size, self._term_scale = abs(latest.values), model.term_scale(latest)
        self._sensitivity = cache(partial(model.sensitivity, latest))
        self._contributions = {
            "rates": model.rounding_of_rates(latest),
            "underflow": model.underflow_error(latest),
            "solver": solver_error,
        }
        #: What relative changes of EPS certainly do to each cumulant, where that was sampled.
        self._rounding_effect = np.zeros_like(solver_error)
        if self._drazin.admixture:
            self._contributions["admixture"] = model.admixture_error(latest)
        else:
            # A bound below this adds too little to be worth replacing by samples.
            floor = sum(self._contributions.values(), model.trusted_bound * self._size)
            self._add_input_error(floor)
            self._add_cancellation_error(floor)

    def _bound_exceeds(self, relative: float, limit: Array) -> bool:
        """Tell whether changing L by `relative` may move a wanted cumulant by more than `limit`."""
        return bool(relative) and not (relative * self._sensitivity() <= limit)[self._wanted].all()

    def _add_input_error(self, floor: Array) -> None:
        """Bound, or else sample, the effect of the rounding of a ready-made generator."""
        uncertainty = self._drazin.generator.uncertainty
        if self._bound_exceeds(uncertainty, floor):
            effect = self._sample(self._model.perturbed_input, floor)
            self._contributions["input"] = effect.upper
            self._rounding_effect = effect.lower * (EPS / uncertainty)
        elif uncertainty:
            self._contributions["input"] = uncertainty * self._sensitivity()

    def _add_cancellation_error(self, floor: Array) -> None:
        """Bound, or else sample, the effect of the backward error of the entrywise passes."""
        model, latest = self._model, self._latest
        backward = max(stage.backward_error for stage in latest.stages.values())
        vanishing = model.has_vanishing_state(latest)
        # A cumulant with no terms, whose sources have not cancelled either, is exactly zero.
        inexact = vanishing | (self._term_scale > 0)
        # A state that has cancelled hides its terms from the test for zero, so they are sampled.
        if self._bound_exceeds(backward, np.where(inexact, floor, np.inf)) or (
            vanishing and self._bound_exceeds(RELATIVE_ZERO, self._size)
        ):
            # The test for zero needs to see an effect of EPS / RELATIVE_ZERO of a value.
            floor = np.where(
                inexact, SAMPLE_RESOLUTION * EPS / RELATIVE_ZERO * self._size + floor, np.inf
            )
            # The slowest mode must not magnify the perturbation beyond the linear range.
            scale = min(1.0, _LINEAR_RANGE / (EPS * self._drazin.conditioning.number))
            effect = self._sample(partial(model.perturbed_terms, scale * EPS), scale * floor)
            error = effect.upper / scale * (backward / EPS)
            self._contributions["cancellation"] = np.where(inexact, error, 0.0)
            self._rounding_effect = np.maximum(self._rounding_effect, effect.lower / scale)
        elif backward:
            error = backward * self._sensitivity()
            self._contributions["cancellation"] = np.where(inexact, error, 0.0)

    def checked(self) -> Array:
        """Return the total errors; warn or raise if a cumulant is neither accurate nor zero."""
        drazin, size = self._drazin, self._size
        total: Array = sum(self._contributions.values(), np.zeros_like(size))
        accurate = total <= attainable(drazin.settings.rtol, drazin.generator.uncertainty) * size
        accurate |= drazin.generator.is_perturbative & (total <= RELATIVE_ZERO * self._term_scale)
        # The sampled effect shows terms that cancelled earlier, once a slow mode's gain is removed.
        terms = self._term_scale + self._rounding_effect / (EPS * drazin.conditioning.number)
        zero = self._is_zero(total, terms)
        for k in self._wanted:
            if not (accurate[k] or zero[k]):
                self._report(k, total[k], terms[k])
                break
        # Added after the check: it is the last digit of the terms, which any nearly Gaussian
        # homodyne signal reaches at high order.
        total += self._model.rounding_of_entries(self._latest)
        return np.where(zero, np.maximum(total, size), total)

    def _is_zero(self, total: Array, terms: Array) -> Array:
        """Tell which cumulants are lost in rounding, given their errors and their terms' size."""
        size, solver_error = self._size, self._contributions["solver"]
        zero_level = RELATIVE_ZERO * terms + _ADMIXTURE_MARGIN * self._contributions.get(
            "admixture", 0.0
        )
        # An exact solver stagnates only at rounding, and may then still see no term at all.
        no_terms = self._drazin.linear.exact & (terms == 0)
        converged = (solver_error <= _SOLVER_SHARE * total) | no_terms
        return np.asarray((converged & (size <= total)) | (np.maximum(size, total) <= zero_level))

    def _report(self, k: int, error: float, terms: float) -> None:
        """Name the largest contribution to the error of cumulant `k`."""
        drazin, size = self._drazin, self._size[k]
        cause = max(self._contributions, key=lambda name: self._contributions[name][k])
        if cause == "solver" and not error < _NOT_CONVERGED * max(size, terms):
            raise drazin.linear.refinement_error("cumulants")
        iterative = cause == "solver" and not drazin.linear.exact
        reason = _ITERATIVE_SOLVER if iterative else _REASONS[cause]
        if cause in ("input", "rates") and drazin.generator.rounding_cause:
            reason = drazin.generator.rounding_cause.replace("It", "it", 1)
        order = self._model.recursion.orders[k]
        warn(
            f"The cumulant of order {order[0] if len(order) == 1 else order} has a relative "
            f"error of {error / max(size, error):.1e}, above `rtol` = "
            f"{drazin.settings.rtol:g}: {reason} See `.error` for every order.",
            AccuracyWarning,
        )
