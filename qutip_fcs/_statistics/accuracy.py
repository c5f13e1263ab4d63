"""Repeats the recursion until the cumulants meet their tolerance, and says when they cannot.

Each pass solves for the error of the last, the steady state's included. So the change of a
cumulant measures the error that it had, and the pass's reduction of the residuals says how much of
that can be left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import AccuracyWarning, ModelError, warn
from .._linalg.drazin import PASSES, Drazin
from .._linalg.linear import unrefinable
from .._typing import EPS, Array
from .error_model import ErrorModel
from .recursion import Index, Pass, Recursion, Term

# Bounds on rounding are loose, so one above this is replaced by a measurement.
_TRUSTED_BOUND = 5e-13
# A cumulant this far below its natural size is zero, as far as double-precision inputs can say.
_ZERO = 1e-13
_REASONS = {
    "rounding": "the rates are given in double precision, and their rounding limits it.",
    "solver": 'refinement stopped gaining digits; try method="direct", or a lower order.',
    "input": "it is sensitive to the rounding of the Liouvillian's entries; pass H and `c_ops`.",
    "leak": "rounding mixes in the model's other steady states; restrict it to one sector.",
}


class Estimate(NamedTuple):
    values: Array
    errors: Array
    passes: int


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


def _rounding_of_rates(latest: Pass) -> Array:
    """The user's rates are rounded, which shows when opposite jumps nearly cancel."""
    return 2 * EPS * np.array(list(latest.gross.values()))


class _Refinement:
    def __init__(self, recursion: Recursion, wanted: Sequence[Index]) -> None:
        self._recursion, self._drazin = recursion, recursion.drazin
        self._model, self._rtol = ErrorModel(recursion), recursion.drazin.settings.rtol
        self._wanted = [recursion.orders.index(n) for n in wanted]

    def run(self) -> Estimate:
        drazin, model, wanted = self._drazin, self._model, self._wanted
        latest = self._recursion.run(0, {}, drazin.default_reduction(0))
        reduction, shortfalls = drazin.default_reduction(1), [math.inf] * 2
        for number in range(1, PASSES):
            old, latest = latest.values, self._recursion.run(number, latest.states, reduction)
            values = latest.values
            if not np.isfinite(values).all():
                raise OverflowError
            if number < drazin.first_wide:
                error = max(EPS, drazin.generator.uncertainty) * model.sensitivity(latest)
                error += (
                    abs(values - old) + model.summing_error(latest) + _rounding_of_rates(latest)
                )
                allowed = min(self._rtol, _TRUSTED_BOUND) * abs(values)
                if all(error[k] <= allowed[k] for k in wanted):
                    return Estimate(values[wanted], error[wanted], number + 1)
                continue
            error = model.solver_error(latest, abs(values - old))
            shortfalls.append(self._shortfall(latest, error))
            if shortfalls[-1] <= 1 or (number > 5 and shortfalls[-1] > 0.5 * shortfalls[-3]):
                break
            reduction = min(max(0.3 / shortfalls[-1], 1e-8), 1e-2)
        errors = self._verdict(latest, self._causes(number, latest, error))
        return Estimate(values[wanted], errors[wanted], number + 1)

    def _shortfall(self, latest: Pass, error: Array) -> float:
        """Return by what factor the solver's error must still fall."""
        size, floor = abs(latest.values), _rounding_of_rates(latest)
        goal = np.maximum(self._rtol * size - floor, 0.1 * floor)
        if not (error <= goal)[self._wanted].all():
            negligible = _ZERO * self._model.natural_sizes(latest)
            goal = np.where(size <= error + negligible, np.maximum(goal, 0.3 * negligible), goal)
        return float((error / np.maximum(goal, 1e-300))[self._wanted].max())

    def _causes(self, number: int, latest: Pass, solver_error: Array) -> dict[str, Array]:
        """Return each contribution to the error."""
        causes = {"rounding": _rounding_of_rates(latest), "solver": solver_error}
        if self._drazin.leak:
            causes["leak"] = self._model.leak_error(latest)
        elif uncertainty := self._drazin.generator.uncertainty:
            bound = uncertainty * self._model.sensitivity(latest)
            harmless = np.maximum(solver_error, _TRUSTED_BOUND * abs(latest.values))
            if not (bound <= harmless)[self._wanted].all():
                bound = self._model.input_error(number, latest, harmless)
            causes["input"] = bound
        return causes

    def _verdict(self, latest: Pass, causes: dict[str, Array]) -> Array:
        """Return the total errors; warn or raise if a cumulant is neither accurate nor zero."""
        size, uncertainty = abs(latest.values), self._drazin.generator.uncertainty
        total: Array = sum(causes.values(), np.zeros_like(size))
        # A Liouvillian that is good to seven digits, like that of PIQS, cannot give eight.
        met = total <= max(self._rtol, 1e3 * uncertainty if uncertainty > EPS else 0) * size
        if met[self._wanted].all():
            return total
        natural = self._model.natural_sizes(latest)
        zero = ~met & (np.maximum(size, total) <= _ZERO * natural + 10 * causes.get("leak", 0.0))
        for k in (k for k in self._wanted if not (met[k] or zero[k])):
            cause = max(causes, key=lambda name: causes[name][k])
            if cause == "solver" and not total[k] < 0.01 * max(size[k], natural[k]):
                raise unrefinable("cumulants")
            order = self._recursion.orders[k]
            warn(
                f"The cumulant of order {order[0] if len(order) == 1 else order} has a relative "
                f"error of {total[k] / max(size[k], total[k]):.1e}, above `rtol` = "
                f"{self._rtol:g}: {_REASONS[cause]} See `.error` for every order.",
                AccuracyWarning,
            )
            break
        return np.where(zero, np.maximum(total, size), total)
