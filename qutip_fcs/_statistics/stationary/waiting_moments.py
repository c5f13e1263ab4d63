"""The moments of a waiting time, from integrals of the evolution with no detection."""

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

# What each solve gains.
_REDUCTION = 1e-8
# The integrals aim at this share of the tolerance: the variance of a clock is a small difference.
_SHARE = 1e-4
# Detections are rare if no state sees more than this many while the model relaxes.
_RARE = 1e-3
# Up to this many unknowns, an LU in double-double precision costs less than a solve that stalls.
_SMALL = 100
# A moment with a larger relative error than this is no answer.
_USELESS = 0.01

#: Given b, returns a time spent in the steady state, and the rest of the solution.
Inverse = Callable[[Wide], tuple[Scalar, Vector]]


class _Integral:
    """The equation for the integral of exp(silent t) x over all time.

    The last unknown is a multiple of the steady state, whose image is known without cancellation.
    If detections are rare, it holds nearly all of the solution.
    """

    def __init__(
        self, silent: Generator, stop: Detection, inverse: Inverse, longest: float
    ) -> None:
        self._silent, self._stop, self._inverse, self._longest = silent, stop, inverse, longest

    def image(self, x: Wide) -> Vector:
        time, rest = _split(x)
        return combine([(1.0, self._silent(rest)), (-time, self._stop.after)])

    def solve(self, b: Wide, *, first: bool) -> Vector:
        time, rest = self._inverse(b)
        high, rest = float(time), widen(rest)
        if not (math.isfinite(high) and np.isfinite(rest.high).all()):
            raise Singular
        low = float(Fraction(time) - Fraction(high))
        return Wide(np.append(rest.high, high), np.append(rest.low, low))

    def hidden(self, residual: Array) -> Array:
        return np.append(
            np.zeros_like(residual), self._longest * trace_norm(self._silent, residual)
        )

    def _whole(self, x: Vector) -> Vector:
        time, rest = _split(widen(x))
        return combine([(1.0, rest), (time, self._stop.steady.vector)])

    def of(self, x: Vector, allowed: Callable[[float], float]) -> tuple[Vector, Array]:
        """Return the integral and a sample of its error; `allowed` maps its size to a tolerance."""

        def size(x: Vector) -> float:
            return trace_norm(self._silent, narrow(self._whole(x)))

        def accurate(total: Wide, doubt: Array) -> bool:
            return size(doubt) <= allowed(size(total))

        start = Wide.zeros(self._silent.size + 1)
        total, doubt = refined_deeply(self, scaled(x, -1.0), start, accurate)
        return self._whole(total), narrow(self._whole(doubt))


def _split(x: Wide) -> tuple[Scalar, Wide]:
    return head_sum(Wide(x.high[-1:], x.low[-1:]), 1), Wide(x.high[:-1], x.low[:-1])


def _inverses(drazin: Drazin, silent: Generator, stop: Detection) -> list[Callable[[], Inverse]]:
    """Return ways to build an approximate inverse, the most promising first."""

    def in_double() -> Inverse:
        settings = replace(drazin.settings, preconditioner=None, reuse_patience=None)
        linear = LinearSolver(silent, settings, NO_SHIFT, Record())
        return lambda b: (0.0, linear.solve(b.high, _REDUCTION).x)

    def in_double_double() -> Inverse:
        factors = WideLU(silent, 0.0)
        return lambda b: (0.0, factors.solve(b))

    def unwatched(b: Wide) -> tuple[Scalar, Vector]:
        """Invert the generator itself, which rare detections hardly change."""
        head, mean = silent.populations, Fraction(stop.mean)
        lost = -Fraction(head_sum(b, head)) / mean
        rest = drazin.linear.solve(narrow(combine([(1.0, b), (lost, stop.after)])), _REDUCTION).x
        return lost + Fraction(head_sum(silent(widen(rest)), head)) / mean, rest

    rare = stop.gain * drazin.conditioning.inverse_norm < _RARE
    factorised = [in_double, in_double_double]
    return [lambda: unwatched] * rare + factorised[:: -1 if silent.size <= _SMALL else 1]


def waiting_moments(
    drazin: Drazin, silent: Generator, stop: Detection, x: Vector, doubt: Array
) -> Estimated:
    """Return the mean and the variance for the state x, of whose error `doubt` is a sample."""
    rtol, best = drazin.settings.rtol, None
    longest = 1 / float(stop.mean) + drazin.conditioning.inverse_norm
    for build in _inverses(drazin, silent, stop):
        try:
            with np.errstate(all="ignore"):
                integral = _Integral(silent, stop, build(), longest)
                found = _moments(integral, silent, stop, x, doubt, longest, _SHARE * rtol)
        except (Singular, Unsuitable):
            continue
        except ConvergenceError:
            if drazin.settings.maxiter is not None:
                raise
            continue
        if (found.errors < (_USELESS * abs(found.values) if best is None else best.errors)).all():
            best = found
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
    silent: Generator,
    stop: Detection,
    x: Vector,
    doubt: Array,
    longest: float,
    rtol: float,
) -> Estimated:
    # An error of the first integral may lie in the state that waits longest.
    first, first_doubt = integral.of(x, lambda size: rtol * size * min(size / longest, 1.0))
    second, second_doubt = integral.of(first, lambda size: rtol * size)
    mean, half_square = (head_sum(v, silent.populations) for v in (first, second))
    errors = []
    for size, own in ((float(mean), first_doubt), (float(half_square), second_doubt)):
        if not math.isfinite(size):
            raise Singular
        inherited = integral.of(doubt, partial(_fixed, rtol * size))
        doubt = own + narrow(inherited[0]) + inherited[1]
        errors.append(trace_norm(silent, doubt) + 2 * size * stop.mean_error / float(stop.mean))
    values = np.array([float(mean), float(2 * half_square - mean**2)])
    sizes = abs(values)
    return Estimated(values, [errors[0], 2 * (errors[1] + sizes[0] * errors[0])] + EPS * sizes)
