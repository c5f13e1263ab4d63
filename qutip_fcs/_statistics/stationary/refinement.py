"""Repeats the recursion until the cumulants meet their tolerance, and says when they cannot.

Each pass solves for the error of the last, the steady state's included. So the change of a
cumulant measures the error that it had, and the pass's reduction of the residuals says how much of
that can be left.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.solvers.entrywise import UNDERFLOW
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.tolerance import SAMPLES, SAMPLING_SAFETY, ZERO, attainable
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import AccuracyWarning, ModelError, warn

from .error_model import TRUSTED_BOUND, ErrorModel, Forcing
from .recursion import Index, Pass, Recursion, Term

# Enough to go through the whole range of double precision, at five digits a pass.
_MOST_PASSES = 64
# The effect of a random change must stand this far above the solver's error, or it may be noise.
_RESOLUTION = 0.03
# A relative change of the states up to this has an effect in proportion.
_LINEAR = 1e-3
_REASONS = {
    "underflow": "it is too small for double precision.",
    "rounding": "the rates are given in double precision, and their rounding limits it.",
    "solver": "refinement stopped gaining digits, as the model is too ill-conditioned.",
    "cancellation": "its terms cancel to more digits than double-double precision holds.",
    "input": (
        "it is sensitive to the rounding of the Liouvillian's entries, which H and `c_ops` avoid "
        "if none of them is a superoperator."
    ),
    "leak": "rounding mixes in the model's other steady states; restrict it to one sector.",
}


class Estimate(NamedTuple):
    values: Array
    errors: Array
    passes: int


class _Converged(NamedTuple):
    number: int
    latest: Pass
    #: What the solver left.
    error: Array


def estimate(drazin: Drazin, terms: Sequence[Term], wanted: Sequence[Index]) -> Estimate:
    """Return the cumulants of the orders `wanted`, with errors; warn if `rtol` is not met."""
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            return _Refinement(Recursion(drazin, terms, wanted), wanted).run()
        except OverflowError:
            raise ModelError(
                f"`order` must be low enough for the cumulants to fit in double precision, got "
                f"{max(map(sum, wanted))}, at which they overflow. Ask for fewer."
            ) from None


def _shortfall(error: Array, goal: Array) -> float:
    """Return by what factor an error must still fall."""
    return float((error / np.maximum(goal, UNDERFLOW)).max())


class _Refinement:
    def __init__(self, recursion: Recursion, wanted: Sequence[Index]) -> None:
        self._recursion, self._drazin = recursion, recursion.drazin
        self._model, self._rtol = ErrorModel(recursion), recursion.drazin.settings.rtol
        self._wanted = [recursion.orders.index(n) for n in wanted]

    def run(self) -> Estimate:
        drazin, model, wanted = self._drazin, self._model, self._wanted
        latest = self._recursion.run(0, {}, drazin.default_reduction(0))
        reduction = drazin.default_reduction(1)
        for number in range(1, drazin.first_wide):
            old, latest = latest.values, self._next(number, latest, reduction)
            values = latest.values
            error = max(EPS, drazin.generator.uncertainty) * model.sensitivity(latest)
            error += abs(values - old) + model.summing_error(latest)
            error += model.rounding_of_rates(latest)
            allowed = min(self._rtol, TRUSTED_BOUND) * abs(values)
            if all(error[k] < allowed[k] for k in wanted):
                return Estimate(values[wanted], error[wanted], number + 1)
        found = self._converge(drazin.first_wide, latest, reduction, self._goal)
        return Estimate(found.latest.values[wanted], self._verdict(found)[wanted], found.number + 1)

    def _next(
        self, number: int, latest: Pass, reduction: float, forcing: Forcing | None = None
    ) -> Pass:
        latest = self._recursion.run(number, latest.states, reduction, forcing)
        if not np.isfinite(latest.values).all():
            raise OverflowError
        return latest

    def _converge(
        self,
        first: int,
        latest: Pass,
        reduction: float,
        goal: Callable[[Pass, Array], Array],
        forcing: Forcing | None = None,
    ) -> _Converged:
        """Do passes from number `first` on, until their error meets `goal` or stops falling."""
        errors, wanted = [], self._wanted
        for number in range(first, first + _MOST_PASSES):
            old, latest = latest.values, self._next(number, latest, reduction, forcing)
            error = self._model.solver_error(latest, abs(latest.values - old))
            errors.append(error[wanted])
            allowed = goal(latest, error)[wanted]
            shortfall = _shortfall(errors[-1], allowed)
            falling = len(errors) <= 4 or errors[-1] < 0.5 * errors[-4]
            if shortfall <= 1 or not (falling & (errors[-1] > allowed)).any():
                break
            reduction = min(max(0.3 / shortfall, 1e-8), 1e-2)
        return _Converged(number, latest, error)

    def _goal(self, latest: Pass, error: Array) -> Array:
        """Return the solver's error that would do."""
        size, floor = abs(latest.values), self._model.rounding_of_rates(latest)
        goal: Array = np.maximum(self._rtol * size - floor, 0.1 * floor)
        if (error <= goal)[self._wanted].all():
            return goal
        negligible = ZERO * self._model.last_terms(latest) + self._model.underflow_error(latest)
        if self._drazin.leak:
            negligible += self._model.leak_error(latest)
        return np.where(size <= error + negligible, np.maximum(goal, 0.3 * negligible), goal)

    def _response(
        self, found: _Converged, draw: Callable[[Pass, np.random.Generator], Forcing], small: Array
    ) -> tuple[Array, Array]:
        """Measure the effect of random changes of the equations, down to the size `small`.

        Return a bound on it, and the part of it that is certainly not the solver's own error.
        """
        certain = np.zeros_like(small)
        rng, largest = np.random.default_rng(2008), np.zeros_like(small)
        values = found.latest.values

        def goal(shaken: Pass, _error: Array) -> Array:
            return np.asarray(np.maximum(_RESOLUTION * abs(shaken.values - values), small))

        # One sample can be small by chance, so more are drawn unless it is far too small to matter.
        for _ in range(SAMPLES):
            shaken = self._converge(found.number, found.latest, 1e-3, goal, draw(found.latest, rng))
            effect = abs(shaken.latest.values - values)
            largest = np.maximum(largest, effect)
            certain = np.maximum(certain, effect - 10 * (shaken.error + found.error))
            if (largest <= 0.1 * small)[self._wanted].all():
                break
        return SAMPLING_SAFETY * largest, SAMPLING_SAFETY * certain

    def _causes(self, found: _Converged, last_terms: Array) -> tuple[dict[str, Array], Array]:
        """Return each contribution to the error, and the effect of rounding that was measured."""
        drazin, model, latest = self._drazin, self._model, found.latest
        causes = {
            "rounding": model.rounding_of_rates(latest),
            "underflow": model.underflow_error(latest),
            "solver": found.error,
        }
        measured = np.zeros_like(found.error)
        if drazin.leak:
            return causes | {"leak": model.leak_error(latest)}, measured
        size = abs(latest.values)
        harmless = sum(causes.values(), TRUSTED_BOUND * size)
        sensitivity = cache(partial(model.sensitivity, latest))

        def matters(relative: float, limit: Array) -> bool:
            return bool(relative) and not (relative * sensitivity() <= limit)[self._wanted].all()

        if uncertainty := drazin.generator.uncertainty:
            causes["input"] = uncertainty * sensitivity()
            if matters(uncertainty, harmless):
                causes["input"], certain = self._response(found, model.changed_input, harmless)
                measured = certain * (EPS / uncertainty)
        backward = max(stage.backward for stage in latest.stages.values())
        vanishing = model.has_vanishing_state(latest)
        # Where nothing is read and nothing has cancelled, a zero is structural, and exact.
        rounded = vanishing | (last_terms > 0)
        if matters(backward, np.where(rounded, harmless, np.inf)) or (
            vanishing and matters(ZERO, size)
        ):
            # The test for zero needs to see an effect of EPS / ZERO of a value.
            small = np.where(rounded, _RESOLUTION * EPS / ZERO * size + harmless, np.inf)
            # The slowest mode must not magnify the change beyond the linear range.
            share = min(1.0, _LINEAR / (EPS * drazin.conditioning.number))
            draw = partial(model.changed_terms, share * EPS)
            response, certain = (x / share for x in self._response(found, draw, share * small))
            causes["cancellation"] = np.where(rounded, response * (backward / EPS), 0.0)
            measured = np.maximum(measured, certain)
        elif backward:
            causes["cancellation"] = np.where(rounded, backward * sensitivity(), 0.0)
        return causes, measured

    def _verdict(self, found: _Converged) -> Array:
        """Return the total errors; warn or raise if a cumulant is neither accurate nor zero."""
        drazin, size = self._drazin, abs(found.latest.values)
        last_terms = self._model.last_terms(found.latest)
        causes, measured = self._causes(found, last_terms)
        total: Array = sum(causes.values(), np.zeros_like(size))
        met = total <= attainable(self._rtol, drazin.generator.uncertainty) * size
        # What a slow mode adds to the effect of rounding is no cancellation.
        terms = last_terms + measured / (EPS * drazin.conditioning.number)
        negligible = ZERO * terms + 10 * causes.get("leak", 0.0)
        # An exact solver stalls only at rounding, and may then still see no term at all.
        settled = (found.error <= 0.5 * total) | (drazin.linear.exact & (terms == 0))
        zero = (settled & (size <= total)) | (np.maximum(size, total) <= negligible)
        for k in (k for k in self._wanted if not (met[k] or zero[k])):
            cause = max(causes, key=lambda name: causes[name][k])
            if cause == "solver" and not total[k] < 0.01 * max(size[k], terms[k]):
                raise drazin.linear.unrefinable("cumulants")
            order = self._recursion.orders[k]
            warn(
                f"The cumulant of order {order[0] if len(order) == 1 else order} has a relative "
                f"error of {total[k] / max(size[k], total[k]):.1e}, above `rtol` = "
                f"{self._rtol:g}: {self._reason(cause)} See `.error` for every order.",
                AccuracyWarning,
            )
            break
        # This is the last digit of the terms: no cause to warn of a nearly Gaussian signal.
        total += self._model.rounding_of_entries(found.latest)
        return np.where(zero, np.maximum(total, size), total)

    def _reason(self, cause: str) -> str:
        if cause == "solver" and not self._drazin.linear.exact:
            return 'refinement stopped gaining digits; try method="direct", or a lower order.'
        return _REASONS[cause]
