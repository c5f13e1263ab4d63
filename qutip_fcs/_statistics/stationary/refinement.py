"""Iterative refinement of the whole recursion, until the cumulants meet their tolerance.

Each pass solves for the error that the one before left, the steady state's included, with
residuals in double-double precision. ``docs/error-model.md`` derives the error estimate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.solvers.entrywise import UNDERFLOW
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._statistics.tolerance import RELATIVE_ZERO, SAMPLES, SAMPLING_SAFETY, SAMPLING_SEED
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ModelError

from .error_budget import SAMPLE_RESOLUTION, ErrorBudget, Perturbation, SampledEffect
from .error_model import ErrorModel
from .recursion import Forcing, Index, Pass, Recursion, Term

# Enough to go through the whole range of double precision, at five digits a pass.
_MOST_PASSES = 64

# The numbers below were chosen by trial.
# Refinement has stagnated if an error is above this share of the first of the last few.
_STAGNATION_RATIO, _STAGNATION_WINDOW = 0.5, 4
# A pass aims at this share of the error that would do, so that it seldom just misses.
_AIM = 0.3
# The residual reduction asked of one pass: within a solver's reach, and worth the cost of a pass.
_STRONGEST_REDUCTION, _WEAKEST_REDUCTION = 1e-8, 1e-2
# The first pass after a perturbation: its effect is needed to two digits only.
_SAMPLE_REDUCTION = 1e-3
# An error below this share of another one is not worth a further pass, or a further sample.
_MINOR = 0.1
# Of a sampled effect, only what exceeds this many times the solver's errors is certainly real.
_SOLVER_NOISE = 10

#: Given a pass and its solver error, the solver error at which refinement may stop.
_Goal = Callable[[Pass, Array], Array]


class Estimate(NamedTuple):
    values: Array
    errors: Array
    passes: int


class _Refined(NamedTuple):
    """The last pass of a refinement, its number, and the estimate of the error that it left."""

    number: int
    latest: Pass
    solver_error: Array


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


class _Refinement:
    """Arrays run over all the recursion's orders, of which `_wanted` lists the positions."""

    def __init__(self, recursion: Recursion, wanted: Sequence[Index]) -> None:
        self._recursion, self._drazin = recursion, recursion.drazin
        self._model, self._rtol = ErrorModel(recursion), recursion.drazin.settings.rtol
        self._wanted = [recursion.orders.index(n) for n in wanted]

    def run(self) -> Estimate:
        drazin, model, wanted = self._drazin, self._model, self._wanted
        latest = self._recursion.run(0, {}, drazin.default_reduction(0))
        reduction = drazin.default_reduction(1)
        # An exact solver stays in double precision if a bound on the rounding allows it.
        for number in range(1, drazin.first_wide):
            old, latest = latest.values, self._next_pass(number, latest, reduction)
            values = latest.values
            error = max(EPS, drazin.generator.uncertainty) * model.sensitivity(latest)
            error += abs(values - old) + model.summation_error(latest)
            error += model.rounding_of_rates(latest)
            allowed = min(self._rtol, model.trusted_bound) * abs(values)
            if all(error[k] < allowed[k] for k in wanted):
                return Estimate(values[wanted], error[wanted], number + 1)
        refined = self._refine(drazin.first_wide, latest, reduction, self._goal)
        sample = partial(self._sample, refined)
        errors = ErrorBudget(model, wanted, refined.latest, refined.solver_error, sample).checked()
        return Estimate(refined.latest.values[wanted], errors[wanted], refined.number + 1)

    def _next_pass(
        self, number: int, latest: Pass, reduction: float, forcing: Forcing | None = None
    ) -> Pass:
        latest = self._recursion.run(number, latest.states, reduction, forcing)
        if not np.isfinite(latest.values).all():
            raise OverflowError
        return latest

    def _refine(
        self,
        first: int,
        latest: Pass,
        reduction: float,
        goal: _Goal,
        forcing: Forcing | None = None,
    ) -> _Refined:
        """Do passes from number `first` on, until each solver error meets `goal` or stagnates."""
        history, wanted = [], self._wanted
        for number in range(first, first + _MOST_PASSES):
            old, latest = latest.values, self._next_pass(number, latest, reduction, forcing)
            error = self._model.solver_error(latest, abs(latest.values - old))
            history.append(error[wanted])
            allowed = goal(latest, error)[wanted]
            excess = float((history[-1] / np.maximum(allowed, UNDERFLOW)).max())
            falling = (
                len(history) <= _STAGNATION_WINDOW
                or history[-1] < _STAGNATION_RATIO * history[-_STAGNATION_WINDOW]
            )
            if excess <= 1 or not (falling & (history[-1] > allowed)).any():
                break
            reduction = min(max(_AIM / excess, _STRONGEST_REDUCTION), _WEAKEST_REDUCTION)
        return _Refined(number, latest, error)

    def _goal(self, latest: Pass, error: Array) -> Array:
        """Return the solver error that meets `rtol`, or that shows a cumulant to be zero."""
        size, floor = abs(latest.values), self._model.rounding_of_rates(latest)
        goal: Array = np.maximum(self._rtol * size - floor, _MINOR * floor)
        # The rounding of a homodyne phase is added to the error in the end, so room is left for it.
        goal -= np.minimum(self._model.rounding_of_entries(latest), goal / 2)
        if (error <= goal)[self._wanted].all():
            return goal
        zero_level = RELATIVE_ZERO * self._model.term_scale(latest) + self._model.underflow_error(
            latest
        )
        if self._drazin.admixture:
            zero_level += self._model.admixture_error(latest)
        return np.where(size <= error + zero_level, np.maximum(goal, _AIM * zero_level), goal)

    def _sample(self, refined: _Refined, draw: Perturbation, floor: Array) -> SampledEffect:
        """Refine again with randomly perturbed equations, resolving effects down to `floor`."""
        rng, values = np.random.default_rng(SAMPLING_SEED), refined.latest.values
        upper, lower = np.zeros_like(floor), np.zeros_like(floor)

        def goal(latest: Pass, _error: Array) -> Array:
            return np.asarray(np.maximum(SAMPLE_RESOLUTION * abs(latest.values - values), floor))

        # One sample can be small by chance, so more are drawn unless it is far below the floor.
        # In a general basis all are drawn, as this is often the whole error.
        for _ in range(SAMPLES):
            forcing = draw(refined.latest, rng)
            rerun = self._refine(refined.number, refined.latest, _SAMPLE_REDUCTION, goal, forcing)
            effect = abs(rerun.latest.values - values)
            noise = _SOLVER_NOISE * (rerun.solver_error + refined.solver_error)
            upper, lower = np.maximum(upper, effect), np.maximum(lower, effect - noise)
            if (upper <= _MINOR * floor)[self._wanted].all() and not self._model.has_rounded_jumps:
                break
        return SampledEffect(SAMPLING_SAFETY * upper, SAMPLING_SAFETY * lower)
