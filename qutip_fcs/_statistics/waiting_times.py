"""The distribution of the time from one detected jump to the next."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError, ModelError
from .._linalg.backend import Singular, Unsuitable
from .._linalg.derived import NO_SHIFT, Tilted
from .._linalg.drazin import Drazin
from .._linalg.evolution import Evolution, trace_norm
from .._linalg.exponential import evolve
from .._linalg.linear import LinearSolver, Record
from .._linalg.operator import Generator, Terms
from .._linalg.wide import Vector, Wide, combine, head_sum, narrow, scaled, widen
from .._linalg.wide_lu import WideLU
from .._typing import EPS, Array
from .counters import Counter, Signal
from .cumulants import refuse_homodyne
from .curves import STATE_SHARE, Curves, Found
from .detection import Detection, Steady, changed, normalised
from .tolerance import Estimated

# What each solve gains, and the most solves for one integral.
_REDUCTION, _SOLVES = 1e-8, 12
# The integral of an error needs only this relative accuracy.
_ROUGHLY = 0.1

Solve = Callable[[Vector], Vector]


class Waits(NamedTuple):
    density: Estimated
    #: The mean and the variance.
    moments: Estimated


class _Unsettled(Exception):
    """Refinement with this solver does not converge."""


def _solvers(drazin: Drazin, silent: Generator) -> Iterator[Callable[[], Solve]]:
    """Yield ways to build an inverse of the evolution with no detection."""

    def in_double() -> Solve:
        settings = replace(drazin.settings, preconditioner=None, reuse_patience=None)
        linear = LinearSolver(silent, settings, NO_SHIFT, Record())
        return lambda b: linear.solve(narrow(b), _REDUCTION).x

    def ignoring_detections() -> Solve:
        return lambda b: drazin.linear.solve(narrow(b), _REDUCTION).x

    def in_double_double() -> Solve:
        return WideLU(silent, 0.0).solve

    yield from (in_double, in_double_double, ignoring_detections)


def _integral(
    silent: Generator, solve: Solve, stop: Detection, x: Vector, rtol: float
) -> tuple[Vector, float]:
    """Return the integral of exp(silent t) x over all time, and the trace norm of its error.

    If detections are rare, `silent` is nearly singular. But it maps the steady state to minus the
    state after a detection, so that direction is solved for exactly, and the rest is refined.
    """
    total: Vector = Wide.zeros(silent.size)
    residual, previous = widen(x), math.inf
    for _ in range(_SOLVES):
        step: Vector = Wide.zeros(silent.size)
        for solved in (False, True):
            if solved:
                rest = widen(solve(scaled(residual, -1.0)))
                step = combine([(1.0, step), (1.0, rest)])
                residual = widen(combine([(1.0, residual), (1.0, silent(rest))]))
            trace = head_sum(residual, silent.populations)
            if not math.isfinite(trace):
                raise _Unsettled
            time = Fraction(trace) / Fraction(stop.mean)
            step = combine([(1.0, step), (time, stop.steady.vector)])
            residual = widen(combine([(1.0, residual), (-time, stop.after)]))
        total, size = combine([(1.0, total), (1.0, step)]), trace_norm(silent, narrow(step))
        if size <= rtol * trace_norm(silent, narrow(total)):
            return total, size
        if not size < previous / 2:
            break
        previous = size
    raise _Unsettled


def _moments(
    silent: Generator, solve: Solve, stop: Detection, start: Vector, doubt: Array, rtol: float
) -> Estimated:
    head, of_steady = silent.populations, stop.mean_error / float(stop.mean) + EPS**2
    traces, errors, inherited = [], [], 0.0
    for _ in range(2):
        start, error = _integral(silent, solve, stop, start, rtol)
        doubt = narrow(_integral(silent, solve, stop, doubt, _ROUGHLY)[0])
        traces.append(head_sum(start, head))
        inherited += error / float(traces[-1]) + of_steady
        errors.append(inherited * float(traces[-1]) + trace_norm(silent, doubt))
    mean, variance = float(traces[0]), float(2 * traces[1] - traces[0] ** 2)
    values = np.array([mean, variance])
    return Estimated(
        values, np.array([errors[0], 2 * (errors[1] + mean * errors[0])]) + EPS * values
    )


class _Waiting(Curves):
    """Its values are the density, then the mean and the variance."""

    def __init__(
        self, drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
    ) -> None:
        super().__init__(drazin, tlist)
        generator = drazin.generator
        self._signals = [
            Signal(generator, [c._replace(weights=(1.0,)) for c in side])
            for side in (stops, starts)
        ]
        self._silent = Tilted(generator, [(1 - Fraction(c.efficiency), c.jump) for c in stops])

    def _detections(self, steady: Steady) -> list[Detection]:
        return [Detection(self.drazin.generator, signal, steady) for signal in self._signals]

    def accurate(self, steady: Steady) -> bool:
        stop, start = self._detections(steady)
        if not (stop.mean and start.mean):
            return not any(seen.mean_error for seen in (stop, start) if not seen.mean)
        rate = abs(float(stop.mean))
        relative = max(seen.error / abs(float(seen.mean)) for seen in (stop, start))
        # An error of the state is read at the full gain, or lasts for the longest relaxation time.
        lasting = rate * self.drazin.conditioning.inverse_norm
        leverage = max(stop.gain / rate, min(lasting, 1 / EPS) ** 2)
        return relative * leverage + stop.mean_error / rate <= STATE_SHARE * self.rtol

    def check(self, steady: Steady) -> None:
        for signal, name in zip(self._signals, ("current", "start"), strict=True):
            self.require_mean(signal, steady, name, "waiting times")

    def _moments(self, silent: Generator, stop: Detection, x: Vector, doubt: Array) -> Estimated:
        # The variance of a clock is a small difference, and it builds on the first integral.
        rtol = max(STATE_SHARE**2 * self.rtol, EPS)
        for build in _solvers(self.drazin, silent):
            try:
                with np.errstate(all="ignore"):
                    return _moments(silent, build(), stop, x, doubt, rtol)
            except (_Unsettled, Singular, Unsuitable, ConvergenceError) as error:
                if isinstance(error, ConvergenceError) and self.drazin.settings.maxiter:
                    raise
        raise ConvergenceError(
            "The mean waiting time did not converge: the time scales between detections are too "
            "far apart for a model of this size. Use a smaller cutoff, or count more jumps."
        )

    def compute(self, steady: Steady, change: Terms) -> Found:
        (stop, start), silent = self._detections(steady), changed(self._silent, change)
        rate, x = float(start.mean), normalised(start.after, start.mean)
        # The state after a detection is the steady state plus its fluctuation.
        doubt = (start.doubt - start.mean_error / rate * narrow(start.fluctuation)) / rate
        doubt += steady.doubt
        moments = self._moments(silent, stop, x, doubt)
        mean, variance = moments.values
        evolution = Evolution(
            silent,
            stop.readout,
            stop.gain,
            start=x,
            decaying=x,
            limit=0.0,
            doubt=doubt,
            blur=0.0,
            absorbing=True,
            floor=1 / mean,
            rtol=self.rtol,
            overall=False,
            lifetime=(mean + variance / mean) / 2,
        )
        curve = evolve(evolution, self.drazin.settings, self.times)
        moved = self._detections(self.with_input_error(steady))[1]
        shift = (moved.error + 2 * moved.mean_error) / rate + moved.steady.blur
        longest = evolution.lifetime + self.drazin.conditioning.inverse_norm
        relative = shift * (longest / mean) ** 2 + self.uncertainty * evolution.fastest * longest
        return Found(
            np.append(curve.values, moments.values),
            np.append(curve.errors, moments.errors),
            np.append(evolution.sizes(curve), moments.values),
            np.append(
                stop.gain * shift + self.input_drift(evolution),
                relative * np.array([mean, 4 * (variance + mean**2)]),
            ),
        )


def waiting_times(
    drazin: Drazin, stops: Sequence[Counter], starts: Sequence[Counter], tlist: Array
) -> Waits:
    """Return the density, the mean and the variance. Weights play no part."""
    if (tlist < 0).any():
        raise ModelError(f"`tlist` must hold no negative time, got {tlist.min():g}.")
    drazin.require_unique("waiting times")
    refuse_homodyne([*stops, *starts], "waiting times")
    curves = _Waiting(drazin, stops, starts, tlist)
    found = curves.run(try_rough=False)
    density, moments = (Found(*(x[part] for x in found)) for part in (slice(-2), slice(-2, None)))
    curves.warn("The waiting-time density at t = {}", tlist, density)
    curves.warn("The waiting time's cumulant of order {}", np.array([1, 2]), moments)
    return Waits(*(Estimated(x.values, x.errors + x.of_input) for x in (density, moments)))
