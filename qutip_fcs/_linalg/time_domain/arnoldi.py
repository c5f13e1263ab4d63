"""Steps of exp(L t) x in Krylov spaces of L, with a bound on the total error.

An approximation solves the equation up to a residual. No evolution increases the trace norm, so the
integral of the residual bounds the error at all later times (Botchev, Grimm and Hochbruck, 2013).
Where that is too much, the evolved readout shows how an error fades.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.backends.protocol import Settings
from qutip_fcs._linalg.operators.operator import largest, norm
from qutip_fcs._linalg.precision.wide import narrow, widen
from qutip_fcs._linalg.solvers.gmres import orthogonalise
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

from .evolution import Curve, Evolution, gain_of, without_trace
from .squaring import first_step, taylor_terms

_VECTORS = 30
# A step covers about this many of the fastest time scale.
_STEP = 10
# A step is cut into ticks, at most this many, each too short for the residual to change much.
_TICK, _MOST_TICKS = 0.5, 1024
# A state that keeps more than this share of its norm over a step has stopped decaying.
_STALLED = 0.9999
_TERMS = taylor_terms(EPS, _TICK)


class _Walk:
    """Follows dx/dt = `apply`(x), which never increases `measure`(x)."""

    def __init__(
        self,
        apply: Callable[[Array], Array],
        measure: Callable[[Array], float],
        magnitudes: Array,
        x: Array,
    ) -> None:
        self._apply, self._measure, self._magnitudes = apply, measure, magnitudes
        self.x, self.now = x, 0.0
        #: A bound on the measure of the error of x.
        self.error = EPS * measure(x)

    def _space(self) -> tuple[Array, Array, Array]:
        """Return an orthonormal basis, the map in it, and the part of the last image outside."""
        size = len(self.x)
        memory.require(8.0 * _VECTORS * size, f"a Krylov basis for {size:,} unknowns")
        basis, small = np.empty((_VECTORS, size)), np.zeros((_VECTORS, _VECTORS))
        rest = self.x / largest(self.x)
        for j in range(_VECTORS):
            if j:
                small[j, j - 1] = norm(rest)
            basis[j] = rest / norm(rest)
            small[: j + 1, j], rest = orthogonalise(basis[: j + 1], self._apply(basis[j]))
            if norm(rest) <= EPS * norm(small[: j + 1, j]):
                break
        return basis[: j + 1], small[: j + 1, : j + 1], rest

    def _rounding(self, x: Array) -> float:
        """Each product rounds the terms that cancel in it."""
        return EPS * self._measure(self._magnitudes * x)

    def step(self, allowance: float, until: float) -> Callable[[Array, Array], Array]:
        """Go as far as errors of `allowance` per unit time permit, but not far past `until`.

        Return a function that reads the step, given a readout and times within it.
        """
        (basis, small, rest), began = self._space(), self.now
        tick, rounding = first_step(small, _TICK), self._rounding(self.x)
        leaving, allowance = self._measure(rest), max(allowance, rounding)
        path, power = np.zeros((1, len(small))), la.expm(tick * small).T
        path[0, 0] = basis[0] @ self.x
        longest = int(min((until - began) / tick + 1, _MOST_TICKS))
        while True:
            path, power = np.vstack([path, path @ power]), power @ power
            residuals = leaving * abs(path[:, -1])
            means = np.maximum(residuals[1:], residuals[:-1]).cumsum() / np.arange(1, len(path))
            if not means[-1] <= allowance or len(means) >= longest:
                break
        ticks = max(min(int(np.argmin(np.append(means <= allowance, False))), longest), 1)
        self.error += math.sqrt(len(small) + ticks) * EPS * self._measure(self.x)
        self.x, self.now = path[ticks] @ basis, began + ticks * tick
        self.error += ticks * tick * (means[ticks - 1] + max(rounding, self._rounding(self.x)))

        def read(readout: Array, times: Array) -> Array:
            series = [basis @ readout]
            for k in range(1, _TERMS):
                series.append(series[-1] @ small * (tick / k))
            fractions, whole = np.modf((times - began) / tick)
            rows = np.vander(fractions, _TERMS, increasing=True) @ series
            return np.asarray((rows * path[whole.astype(int)]).sum(axis=1))

        return read


class Arnoldi:
    """Evolves the decaying part in double precision. It can be paused, and resumed."""

    def __init__(self, evolution: Evolution, settings: Settings) -> None:
        self._evolution, self._settings, generator = evolution, settings, evolution.generator
        x, magnitudes = narrow(evolution.decaying), generator.magnitudes
        self._walk = _Walk(generator.apply, evolution.most, magnitudes, x)
        self._walk.error += evolution.inherited
        self._seconds = _VECTORS * (4e-5 + 1.2e-9 * generator.entries + 1.5e-8 * generator.size)
        #: The end of each step, and the error by then.
        self._history = [(0.0, self._walk.error)]

    @property
    def now(self) -> float:
        return self._walk.now

    @property
    def error(self) -> float:
        """A bound on the error of every later reading."""
        return self._walk.error

    def seconds_until(self, time: float) -> float:
        """Estimate the cost of going on to `time`."""
        return self._seconds * (1 + max(time - self.now, 0.0) * self._evolution.fastest / _STEP)

    def time_after(self, seconds: float) -> float:
        """Estimate the time that this much more work would reach."""
        return self.now + seconds / self._seconds * _STEP / self._evolution.fastest

    def remainder(self) -> Evolution:
        """Return the evolution from `now` on."""
        evolution, x = self._evolution, widen(self._walk.x)
        generator, blur = evolution.generator, self.error / evolution.gain
        if not evolution.absorbing:
            # The trace that rounding gave it would never decay.
            blur += abs(generator.trace(x.high))
            x = widen(without_trace(generator, x, generator.uniform))
        return replace(evolution, start=x, decaying=x, doubt=np.zeros_like(x.high), blur=blur)

    def advance(self, times: Array, until: float) -> Curve:
        """Read the sorted times from `now` on, stopping once `until` is passed."""
        evolution, walk, curve = self._evolution, self._walk, Curve.unknown(len(times))
        done, until = int(times.searchsorted(walk.now)), min(until, times[-1])
        left = math.inf
        while done < len(times):
            before, left = left, evolution.most(walk.x)
            # What no longer falls, and is within the error, is the rounding of the trace.
            if left <= evolution.goal or _STALLED * before <= left <= walk.error:
                curve.errors[done:] = walk.error + left
                break
            if walk.now > until:
                break
            read = walk.step(evolution.goal / until, until)
            self._history.append((walk.now, walk.error))
            if (end := int(times.searchsorted(walk.now))) > done:
                curve.values[done:end] = read(narrow(evolution.readout), times[done:end])
                curve.errors[done:end], done = walk.error, end
            self._settings.progress("Evolving", min(walk.now / until, 1.0))
        values, errors = curve = Curve(curve.values + evolution.limit, curve.errors)
        if (short := np.isfinite(errors) & (errors > evolution.wanted(curve))).any():
            errors[short] = np.maximum(errors[short] - self._faded(times[short]), evolution.goal)
        return Curve(values, errors + EPS * (abs(values) + abs(evolution.limit)))

    def _faded(self, times: Array) -> Array:
        """Return how much of the error bound has faded by each time.

        An error of age τ is read by the readout evolved for τ, whose norm only falls.
        """
        evolution, generator = self._evolution, self._evolution.generator
        adjoint = _Walk(
            lambda row: narrow(generator.apply_transposed(row)),
            partial(gain_of, generator),
            generator.magnitudes,
            narrow(evolution.readout),
        )
        ends, errors = np.array([(-math.inf, 0.0), *self._history]).T
        until, enough = min(times[-1], self.now), evolution.goal / self.error
        faded, share = np.zeros(len(times)), 1.0
        while adjoint.now < until and share > 4 * enough and adjoint.x.any():
            adjoint.step(evolution.gain * enough / until, until)
            less = min((gain_of(generator, adjoint.x) + adjoint.error) / evolution.gain, share)
            faded += (share - less) * errors[ends.searchsorted(times - adjoint.now, "right") - 1]
            share = less
        return faded
