"""Readings of exp(L t) x at many times.

SciPy's `expm_multiply` takes steps of the fastest time scale, so it cannot reach the slow times
of a metastable model. Here Arnoldi steps turn to shift-and-invert once the fast modes have died
(van den Eshof and Hochbruck, 2006).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from .. import _memory
from .._errors import ConvergenceError
from .._typing import EPS, Array
from .backend import Settings
from .gmres import orthogonalise
from .linear import LinearSolver, Record
from .operator import Generator, norm

_DENSE = 200
_VECTORS = 30
# An inverted step costs about this many plain ones.
_INVERTING = 60

Reader = Callable[[Array], float]


def _arnoldi(apply: Callable[[Array], Array], x: Array, steps: int) -> tuple[Array, Array]:
    """Return an orthonormal Krylov basis, and the Hessenberg matrix with one row more."""
    _memory.require(8.0 * (steps + 1) * len(x), f"a Krylov basis for {len(x):,} unknowns")
    basis, hessenberg = np.empty((steps + 1, len(x))), np.zeros((steps + 1, steps))
    basis[0] = x / norm(x)
    for j in range(steps):
        hessenberg[: j + 1, j], rest = orthogonalise(basis[: j + 1], apply(basis[j]))
        if norm(rest) <= 16 * EPS * norm(hessenberg[: j + 1, j]):
            return basis[: j + 1], hessenberg[: j + 2, : j + 1]
        hessenberg[j + 1, j] = norm(rest)
        basis[j + 1] = rest / norm(rest)
    return basis[:steps], hessenberg


class _Projection:
    """The generator on a Krylov space of x, made of its powers or those of its shifted inverse."""

    def __init__(self, apply: Callable[[Array], Array], x: Array, shift: float | None) -> None:
        self.basis, hessenberg = _arnoldi(apply, x, _VECTORS)
        self._length, size = norm(x), len(self.basis)
        # An invariant space is exact; otherwise a slightly smaller one shows the error.
        sizes = (size, size - 3 if hessenberg[-1, -1] else size)
        self._small = [
            hessenberg[:k, :k] if shift is None else shift * np.eye(k) + la.pinv(hessenberg[:k, :k])
            for k in sizes
        ]

    def at(self, time: float, which: int = 0) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._length * la.expm(time * self._small[which])[:, 0])

    def error(self, time: float) -> float:
        full, smaller = self.at(time), self.at(time, 1)
        full[: len(smaller)] -= smaller
        return norm(full) if np.isfinite(full).all() and abs(full).max() < 1e100 else np.inf

    def reach(self, longest: float, shortest: float, tolerance: float) -> float:
        """Return the longest good step that halving finds, or 0."""
        while longest >= shortest and not self.error(longest) <= tolerance:
            longest *= 0.7
        return longest if longest >= shortest else 0.0


def _solved(linear: LinearSolver, rtol: float, b: Array) -> Array:
    return linear.solve(b, rtol).x


def _densely(generator: Generator, x: Array, times: Array, read: Reader) -> Array:
    matrix, values, now, step = generator.dense(), [], 0.0, 0.0
    propagator = np.eye(generator.size)
    for time in times:
        if abs(time - now - step) > 4 * EPS * time:
            step, propagator = time - now, la.expm((time - now) * matrix)
        x, now = propagator @ x, now + step
        values.append(read(x))
    return np.array(values)


def evolve(
    generator: Generator, settings: Settings, x: Array, times: Array, read: Reader, rtol: float
) -> Array:
    """Return the linear `read` of exp(L t) x, for sorted times; each step errs by `rtol` of x."""
    fastest = float(generator.magnitudes.max())
    # By then every mode that can be resolved has died, and rounding could only make one grow.
    times = np.minimum(times, 1 / (EPS * fastest))
    if generator.size <= _DENSE:
        return _densely(generator, x, times, read)
    settings = replace(settings, preconditioner=None)
    values, tolerance = np.zeros(len(times)), rtol * norm(x)
    done = int(np.searchsorted(times, 0.0, "right"))
    values[:done] = read(x)
    now, plain, step, wait, pause = 0.0, 20 / fastest, 20 / fastest, 5, 5
    while done < len(times) and norm(x) > 1e-3 * tolerance:
        left, projection = times[-1] - now, None
        if wait <= 0 and left > 2 * _INVERTING * plain:
            span = min(left, max(10 * step, 5 * _INVERTING * plain))
            linear = LinearSolver(generator, settings, 10 / span, Record())
            projection = _Projection(partial(_solved, linear, rtol), x, 10 / span)
            step = projection.reach(span, span / 10, tolerance)
            first = times[done] - now
            if first < step and not projection.error(first) <= tolerance:
                step = 0.0
            if not step:
                projection, pause = None, 2 * pause
                wait = pause
        if projection is None:
            projection, wait = _Projection(generator.apply, x, None), wait - 1
            step = projection.reach(min(left, 2 * plain), min(left, 1e-3 / fastest), tolerance)
            if not step:
                raise ConvergenceError(
                    f"The time evolution did not converge at t = {now:g}. Try a larger `rtol`."
                )
            plain = step
        end = times[-1] if step >= left else now + step
        readings = np.array([read(vector) for vector in projection.basis if times[done] <= end])
        while done < len(times) and times[done] <= end:
            values[done] = readings @ projection.at(times[done] - now)
            done += 1
        x, now = projection.at(step) @ projection.basis, end
        settings.progress("Evolving", done / len(times))
    return values
