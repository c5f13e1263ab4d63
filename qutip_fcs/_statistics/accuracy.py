"""Repeats the recursion until the cumulants meet their tolerance, and estimates their errors.

Each pass solves for the error of the last, the steady state's included. So the change of a
cumulant measures the error that it had, and the pass's reduction of the residuals says how much of
that can be left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import AccuracyWarning, ModelError, warn
from .._linalg.drazin import PASSES, Drazin, unrefinable
from .._linalg.operator import norm
from .._linalg.wide import Vector, narrow, widen
from .._typing import EPS, Array
from .recursion import Index, Pass, Recursion, Term

# The error may shrink this many times less than the residual does.
_SAFETY = 100
# A residual may favour the slow modes this many times more than a random vector does.
_SLOW_SAFETY = 5
# Rounding bounds are loose, so one above this is replaced by a measurement.
_TRUSTED_BOUND = 5e-13
# A cumulant this far below the others is zero, as far as double-precision inputs can say.
_ZERO = 1e-13


class Estimate(NamedTuple):
    values: Array
    errors: Array
    passes: int


class _Control:
    """The error estimates of one recursion. Arrays run over its orders."""

    def __init__(self, recursion: Recursion) -> None:
        self._recursion, self._drazin = recursion, recursion.drazin
        self._readouts = [term.jump.readout for term in recursion.terms]
        self._norms = [norm(readout) for readout in self._readouts]

    def through_terms(self, sizes: dict[Index, list[float]]) -> Array:
        """Bound the effect on each cumulant, given what each term reads from each state."""
        recursion = self._recursion
        return np.array(
            [
                sum(
                    abs(factor) * sizes[k][t]
                    for t in range(len(recursion.terms))
                    for factor, k in recursion.sources(n, t)
                )
                for n in recursion.orders
            ],
            float,
        )

    def read(self, vector: Vector) -> list[float]:
        size = np.abs(narrow(vector))
        return [float(readout @ size) for readout in self._readouts]

    def rounding_bound(self, latest: Pass) -> Array:
        """Bound, by norms, the effect of relative errors of size 1 in the entries of L."""
        recursion, generator = self._recursion, self._drazin.generator
        inverse_norm = self._drazin.conditioning.inverse_norm
        vectors = {k: narrow(stage.vector) for k, stage in latest.stages.items()}
        lengths = {k: norm(vector) for k, vector in vectors.items()}
        local = {k: norm(generator.magnitudes * vector) for k, vector in vectors.items()}
        states = {recursion.zero: inverse_norm * local[recursion.zero]}
        bounds: dict[Index, float] = {}
        for n in recursion.orders:
            bounds[n] = sum(
                abs(float(factor)) * size * states[k]
                for t, size in enumerate(self._norms)
                for factor, k in recursion.sources(n, t)
            )
            if n in vectors:
                drift = sum(
                    c * (bounds[m] * lengths[k] + abs(float(latest.cumulants[m])) * states[k])
                    for m, k, c in recursion.splits[n]
                )
                states[n] = inverse_norm * (local[n] + drift)
        return np.array(list(bounds.values()))

    def solver_error(self, latest: Pass, change: Array) -> Array:
        """Estimate what a double-double pass left, from what it changed."""
        stages = latest.stages
        left = min(1.0, _SAFETY * max(stage.reduction for stage in stages.values()))
        # `change` can be small by chance. Absolute values cannot cancel like that...
        unsigned = self.through_terms({k: self.read(s.correction) for k, s in stages.items()})
        # ...and a residual that looked harmless may have left an error in the slow modes.
        response = self.read(self._drazin.conditioning.response)
        slow = self.through_terms(
            {k: [r * s.residual for r in response] for k, s in stages.items()}
        )
        # Such an error also feeds the higher states.
        slow *= _SLOW_SAFETY * 2.0 ** np.minimum([sum(n) for n in self._recursion.orders], 4)
        return np.asarray(left * (change + 0.03 * unsigned) + slow)

    def input_error(self, number: int, latest: Pass, values: Array) -> Array:
        """Measure the effect of a random change of a ready-made generator within its rounding."""
        change = self._drazin.generator.perturbation(np.random.default_rng(2008))
        states = {k: stage.vector for k, stage in latest.stages.items()}
        shaken = self._recursion.run(number, states, 1e-3, lambda x: widen(change @ narrow(x)))
        return np.asarray(3 * abs(_values(shaken) - values))

    def natural_sizes(self, latest: Pass, values: Array) -> Array:
        """Return how large each cumulant would be if nothing made it vanish."""
        recursion = self._recursion
        steady = self.read(latest.stages[recursion.zero].vector)
        # In a dark state nothing is counted at all, and only the model's own rates are left.
        steady = [size + EPS * whole for size, whole in zip(steady, self._norms, strict=True)]
        nothing = [0.0] * len(steady)
        sizes = self.through_terms(dict.fromkeys(latest.stages, nothing) | {recursion.zero: steady})
        degrees = np.array([sum(n) for n in recursion.orders])
        last = before = 0.0
        for degree in range(1, degrees[-1] + 1):
            here = degrees == degree
            own = max(sizes[here].max(), abs(values[here]).max())
            sizes[here] = np.maximum(sizes[here], last * max(1.0, last / before if before else 1.0))
            before, last = last, float(own)
        return sizes




def _values(latest: Pass) -> Array:
    return np.array([float(value) for value in latest.cumulants.values()])


def estimate(drazin: Drazin, terms: Sequence[Term], wanted: Sequence[Index]) -> Estimate:
    """Return the cumulants of the orders `wanted`, with errors; warn if `rtol` is not met."""
    recursion = Recursion(drazin, terms, wanted)
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            return _refine(recursion, [recursion.orders.index(n) for n in wanted])
        except OverflowError:
            raise ModelError(
                f"`order` must be low enough for the cumulants to fit in double precision, got "
                f"{max(map(sum, wanted))}, at which they overflow. Ask for fewer."
            ) from None


def _refine(recursion: Recursion, wanted: list[int]) -> Estimate:
    drazin, control = recursion.drazin, _Control(recursion)
    rtol, uncertainty = drazin.settings.rtol, drazin.generator.uncertainty
    latest = recursion.run(0, {}, drazin.default_reduction(0))
    values, reduction, shortfalls = _values(latest), drazin.default_reduction(1), [math.inf] * 2
    for number in range(1, PASSES):
        states = {k: stage.vector for k, stage in latest.stages.items()}
        latest = recursion.run(number, states, reduction)
        values, old = _values(latest), values
        if not np.isfinite(values).all():
            raise OverflowError
        change, size = abs(values - old), abs(values)
        # The user's rates are rounded, which shows when opposite jumps nearly cancel.
        floor = 2 * EPS * np.array(list(latest.gross.values()))
        if number < drazin.first_wide:
            gross = control.through_terms({k: control.read(v) for k, v in states.items()})
            error = change + max(EPS, uncertainty) * control.rounding_bound(latest) + EPS * gross
            error += floor
            if (error <= min(rtol, _TRUSTED_BOUND) * size)[wanted].all():
                return Estimate(values[wanted], error[wanted], number + 1)
            continue
        error, negligible = control.solver_error(latest, change), None
        goal = np.maximum(rtol * size - floor, 0.1 * floor)
        if not (error <= goal)[wanted].all() or (size <= _ZERO * floor / EPS).any():
            negligible = _ZERO * control.natural_sizes(latest, values)
            goal = np.where(size <= error + negligible, np.maximum(goal, 0.3 * negligible), goal)
        shortfalls.append(float((error / np.maximum(goal, 1e-300))[wanted].max()))
        if shortfalls[-1] <= 1 or shortfalls[-1] > 0.5 * shortfalls[-3] > 0 and number > 5:
            break
        reduction = min(max(0.3 / shortfalls[-1], 1e-8), 1e-2)

    causes = {"rounding": floor, "solver": error}
    if drazin.leak:
        lengths = {k: drazin.leak * norm(narrow(s.vector)) for k, s in latest.stages.items()}
        causes["leak"] = control.through_terms(
            {k: [length * size for size in control._norms] for k, length in lengths.items()}
        )
    elif uncertainty:
        causes["input"] = uncertainty * control.rounding_bound(latest)
        if not (causes["input"] <= np.maximum(error, _TRUSTED_BOUND * size))[wanted].all():
            causes["input"] = control.input_error(number, latest, values)
    total = sum(causes.values(), np.zeros_like(size))
    # A Liouvillian that is good to seven digits, like that of PIQS, cannot give eight.
    met = total <= max(rtol, 1e3 * uncertainty * (uncertainty > EPS)) * size
    if not met[wanted].all():
        negligible = _ZERO * control.natural_sizes(latest, values)
        zero = ~met & (np.maximum(size, total) <= negligible + 10 * causes.get("leak", 0.0))
        total = np.where(zero, np.maximum(total, size), total)
        missed = [k for k in wanted if not (met[k] or zero[k])]
        if missed:
            k = missed[0]
            cause = max(causes, key=lambda name: causes[name][k])
            if cause == "solver" and not total[k] < 0.01 * max(size[k], negligible[k] / _ZERO):
                raise unrefinable("cumulants")
            order = recursion.orders[k]
            warn(
                f"The cumulant of order {order[0] if len(order) == 1 else order} has a relative "
                f"error of {total[k] / max(size[k], total[k]):.1e}, above `rtol` = {rtol:g}: "
                f"{_REASONS[cause]} See `.error` for every order.",
                AccuracyWarning,
            )
    return Estimate(values[wanted], total[wanted], number + 1)


_REASONS = {
    "rounding": "the rates are given in double precision, and their rounding limits it.",
    "solver": 'refinement stopped gaining digits; try method="direct", or a lower order.',
    "input": "it is sensitive to the rounding of the Liouvillian's entries; pass H and `c_ops`.",
    "leak": "rounding mixes in the model's other steady states; restrict it to one sector.",
}
