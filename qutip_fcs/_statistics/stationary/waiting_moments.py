"""The moments of a waiting time, from integrals of the evolution with no detection.

With L0 the generator of that evolution and x the initial state, the mean is tr (-L0)^-1 x, and the
second moment is 2 tr (-L0)^-2 x.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from qutip_fcs._linalg.backends.protocol import Singular, Unsuitable
from qutip_fcs._linalg.backends.wide_lu import WideLU
from qutip_fcs._linalg.operators.derived import NO_SHIFT
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import (
    Scalar,
    Vector,
    Wide,
    combine,
    head_sum,
    narrow,
    scaled,
    widen,
)
from qutip_fcs._linalg.solvers.deep_refinement import refined_deeply
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._linalg.steady_state.drazin import Drazin
from qutip_fcs._linalg.time_domain.evolution import trace_norm
from qutip_fcs._statistics.tolerance import Estimated
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .detection import Detection

# The factor by which each solve reduces the residual.
_REDUCTION = 1e-8
# The integrals aim at this share of the tolerance: the variance of a clock is a small difference.
_TOLERANCE_SHARE = 1e-4
# Detections are rare if no state gives more than this many within the relaxation time.
_RARE = 1e-3
# Up to this many unknowns, an LU in double-double precision costs less than a solve that stalls.
_SMALL = 100
# A moment with a larger relative error than this is not usable.
_MAX_RELATIVE_ERROR = 0.01

#: Given b, returns a time spent in the steady state, and the rest of the solution.
Inverse = Callable[[Wide], tuple[Scalar, Vector]]


class _Integral:
    """The equation for the integral of exp(L0 t) x over all time.

    The last unknown is a multiple of the steady state, whose image is known without cancellation.
    If detections are rare, it holds nearly all of the solution.
    """

    def __init__(
        self, no_detection: Generator, stop: Detection, inverse: Inverse, longest_wait: float
    ) -> None:
        self._no_detection, self._stop, self._inverse, self._longest_wait = (
            no_detection,
            stop,
            inverse,
            longest_wait,
        )

    def image(self, x: Wide) -> Vector:
        time, rest = _split(x)
        return combine([(1.0, self._no_detection(rest)), (-time, self._stop.after)])

    def solve(self, b: Wide, *, first: bool) -> Vector:
        time, rest = self._inverse(b)
        high, rest = float(time), widen(rest)
        if not (math.isfinite(high) and np.isfinite(rest.high).all()):
            raise Singular
        low = float(Fraction(time) - Fraction(high))
        return Wide(np.append(rest.high, high), np.append(rest.low, low))

    def slow_mode_error(self, residual: Array) -> Array:
        return np.append(
            np.zeros_like(residual), self._longest_wait * trace_norm(self._no_detection, residual)
        )

    def _whole(self, x: Vector) -> Vector:
        time, rest = _split(widen(x))
        return combine([(1.0, rest), (time, self._stop.steady.vector)])

    def of(self, x: Vector, allowed: Callable[[float], float]) -> tuple[Vector, Array]:
        """Return the integral and a sample of its error; `allowed` maps its size to a tolerance."""

        def size(x: Vector) -> float:
            return trace_norm(self._no_detection, narrow(self._whole(x)))

        def accurate(total: Wide, error_sample: Array) -> bool:
            return size(error_sample) <= allowed(size(total))

        start = Wide.zeros(self._no_detection.size + 1)
        total, error_sample = refined_deeply(self, scaled(x, -1.0), start, accurate)
        return self._whole(total), narrow(self._whole(error_sample))


def _split(x: Wide) -> tuple[Scalar, Wide]:
    return head_sum(Wide(x.high[-1:], x.low[-1:]), 1), Wide(x.high[:-1], x.low[:-1])


def _inverses(
    drazin: Drazin, no_detection: Generator, stop: Detection
) -> list[Callable[[], Inverse]]:
    """Return ways to build an approximate inverse, the most promising first."""

    def in_double() -> Inverse:
        settings = replace(drazin.settings, preconditioner=None, reuse_step_budget=None)
        linear = LinearSolver(no_detection, settings, NO_SHIFT, Record())
        return lambda b: (0.0, linear.solve(b.high, _REDUCTION).x)

    def in_double_double() -> Inverse:
        factors = WideLU(no_detection, 0.0)
        return lambda b: (0.0, factors.solve(b))

    def for_rare_detections(b: Wide) -> tuple[Scalar, Vector]:
        """Invert the full generator, which rare detections hardly change."""
        head, mean = no_detection.populations, Fraction(stop.mean)
        lost = -Fraction(head_sum(b, head)) / mean
        rest = drazin.linear.solve(narrow(combine([(1.0, b), (lost, stop.after)])), _REDUCTION).x
        return lost + Fraction(head_sum(no_detection(widen(rest)), head)) / mean, rest

    rare = stop.readout_norm * drazin.conditioning.inverse_norm < _RARE
    factorised = [in_double, in_double_double]
    return [lambda: for_rare_detections] * rare + factorised[
        :: -1 if no_detection.size <= _SMALL else 1
    ]


def waiting_moments(
    drazin: Drazin, no_detection: Generator, stop: Detection, x: Vector, error_sample: Array
) -> Estimated:
    """Return the mean and the variance for the initial state x, given a sample of its error."""
    rtol, best = drazin.settings.rtol, None
    longest_wait = 1 / float(stop.mean) + drazin.conditioning.inverse_norm
    for build in _inverses(drazin, no_detection, stop):
        try:
            with np.errstate(all="ignore"):
                integral = _Integral(no_detection, stop, build(), longest_wait)
                estimate = _moments(
                    integral,
                    no_detection,
                    stop,
                    x,
                    error_sample,
                    longest_wait,
                    _TOLERANCE_SHARE * rtol,
                )
        except (Singular, Unsuitable):
            continue
        except ConvergenceError:
            if drazin.settings.maxiter is not None:
                raise
            continue
        if (
            estimate.errors
            < (_MAX_RELATIVE_ERROR * abs(estimate.values) if best is None else best.errors)
        ).all():
            best = estimate
        if best is not None and (best.errors <= rtol * abs(best.values)).all():
            break
    if best is None:
        raise ConvergenceError(
            "The moments of the waiting time did not converge: the time scales between detections "
            "are too far apart, or too long for double precision. Use a smaller cutoff, or a "
            "longer unit of time."
        )
    return best


def _fixed(tolerance: float, _size: float) -> float:
    return tolerance


def _moments(
    integral: _Integral,
    no_detection: Generator,
    stop: Detection,
    x: Vector,
    error_sample: Array,
    longest_wait: float,
    rtol: float,
) -> Estimated:
    # An error of the first integral may lie in the state that waits longest.
    first, first_error = integral.of(x, lambda size: rtol * size * min(size / longest_wait, 1.0))
    second, second_error = integral.of(first, lambda size: rtol * size)
    mean, half_square = (head_sum(v, no_detection.populations) for v in (first, second))
    errors = []
    for size, own in ((float(mean), first_error), (float(half_square), second_error)):
        if not math.isfinite(size):
            raise Singular
        inherited_error = integral.of(error_sample, partial(_fixed, rtol * size))
        error_sample = own + narrow(inherited_error[0]) + inherited_error[1]
        errors.append(
            trace_norm(no_detection, error_sample) + 2 * size * stop.mean_error / float(stop.mean)
        )
    values = np.array([float(mean), float(2 * half_square - mean**2)])
    sizes = abs(values)
    return Estimated(values, [errors[0], 2 * (errors[1] + sizes[0] * errors[0])] + EPS * sizes)
