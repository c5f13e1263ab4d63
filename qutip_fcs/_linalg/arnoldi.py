"""Steps of exp(L t) x in Krylov spaces of L, with a bound on the total error.

An approximation solves the equation up to a residual. No evolution increases the trace norm, so the
integral of the residual bounds the error at all later times (Botchev, Grimm and Hochbruck, 2013).
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .. import _memory
from .._typing import EPS, Array
from .backend import Settings
from .evolution import Curve, Evolution
from .gmres import orthogonalise
from .operator import largest, norm
from .squaring import first_step, taylor_terms
from .wide import narrow, widen

_VECTORS = 30
# A step covers about this many of the fastest time scale.
_STEP = 10
# A step is cut into ticks, at most this many, each too short for the residual to change much.
_TICK, _MOST_TICKS = 0.5, 1024
_TERMS = taylor_terms(EPS, _TICK)


class Arnoldi:
    """Evolves the decaying part in double precision. It can be paused, and resumed."""

    def __init__(self, evolution: Evolution, settings: Settings) -> None:
        self._evolution, self._settings = evolution, settings
        self._x, self._readout = narrow(evolution.decaying), narrow(evolution.readout)
        size, entries = evolution.generator.size, evolution.generator.entries
        self._seconds = _VECTORS * (4e-5 + 1.2e-9 * entries + 1.5e-8 * size)
        self.now = 0.0
        #: A bound on the error of every later reading.
        self.error = evolution.inherited + EPS * evolution.most(self._x)

    def seconds_until(self, time: float) -> float:
        """Estimate the cost of going on to `time`."""
        return self._seconds * (1 + max(time - self.now, 0.0) * self._evolution.fastest / _STEP)

    def time_after(self, seconds: float) -> float:
        """Estimate the time that this much more work would reach."""
        return self.now + seconds / self._seconds * _STEP / self._evolution.fastest

    def remainder(self) -> Evolution:
        """Return the evolution from `now` on."""
        evolution, x = self._evolution, widen(self._x)
        blur = self.error / evolution.gain
        return replace(evolution, start=x, decaying=x, doubt=np.zeros_like(self._x), blur=blur)

    def advance(self, times: Array, until: float) -> Curve:
        """Read the sorted times from `now` on, stopping once `until` is passed."""
        evolution, curve = self._evolution, Curve.unknown(len(times))
        done, until = int(times.searchsorted(self.now)), min(until, times[-1])
        while done < len(times):
            left = evolution.most(self._x)
            if left <= evolution.goal + self.error:
                curve.values[done:], curve.errors[done:] = 0.0, self.error + left
                break
            if self.now > until:
                break
            done = self._step(times, done, curve, evolution.goal / (until or 1.0), until)
            self._settings.progress("Evolving", min(self.now / (until or 1.0), 1.0))
        values = curve.values + evolution.limit
        return Curve(values, curve.errors + EPS * (abs(values) + abs(evolution.limit)))

    def _space(self) -> tuple[Array, Array, Array]:
        """Return an orthonormal basis, L in it, and the part of the last image outside it."""
        generator, x = self._evolution.generator, self._x
        _memory.require(8.0 * _VECTORS * len(x), f"a Krylov basis for {len(x):,} unknowns")
        basis, small = np.empty((_VECTORS, len(x))), np.zeros((_VECTORS, _VECTORS))
        rest = x / largest(x)
        for j in range(_VECTORS):
            if j:
                small[j, j - 1] = norm(rest)
            basis[j] = rest / norm(rest)
            small[: j + 1, j], rest = orthogonalise(basis[: j + 1], generator.apply(basis[j]))
            if norm(rest) <= EPS * norm(small[: j + 1, j]):
                break
        return basis[: j + 1], small[: j + 1, : j + 1], rest

    def _step(self, times: Array, done: int, curve: Curve, allowance: float, until: float) -> int:
        """Go as far as errors of `allowance` per unit time permit; return the times then done."""
        evolution = self._evolution
        basis, small, rest = self._space()
        tick = first_step(small, _TICK)
        # Each product rounds the terms that cancel in it.
        rounding = EPS * evolution.most(evolution.generator.magnitudes * self._x)
        leaving, allowance = evolution.most(rest), max(allowance, rounding)
        path, power = np.zeros((1, len(small))), la.expm(tick * small).T
        path[0, 0] = basis[0] @ self._x
        longest = min((until - self.now) / tick + 1, _MOST_TICKS)
        while True:
            path, power = np.vstack([path, path @ power]), power @ power
            residuals = leaving * abs(path[:, -1])
            means = np.maximum(residuals[1:], residuals[:-1]).cumsum() / np.arange(1, len(path))
            if not means[-1] <= allowance or len(means) >= longest:
                break
        ticks = max(min(int(np.argmin(np.append(means <= allowance, False))), int(longest)), 1)
        x = path[ticks] @ basis
        rounding = max(rounding, EPS * evolution.most(evolution.generator.magnitudes * x))
        self.error += ticks * tick * (means[ticks - 1] + rounding)
        self.error += math.sqrt(len(small) + ticks) * EPS * evolution.most(self._x)
        end = int(times.searchsorted(self.now + ticks * tick))
        if end > done:
            series = [basis @ self._readout]
            for k in range(1, _TERMS):
                series.append(series[-1] @ small * (tick / k))
            fractions, whole = np.modf((times[done:end] - self.now) / tick)
            rows = np.vander(fractions, _TERMS, increasing=True) @ series
            curve.values[done:end] = (rows * path[whole.astype(int)]).sum(axis=1)
            curve.errors[done:end] = self.error
        self._x, self.now = x, self.now + ticks * tick
        return end
