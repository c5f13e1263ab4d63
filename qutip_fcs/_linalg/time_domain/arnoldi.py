"""Steps of exp(L t) x in Krylov spaces of L (Arnoldi's method), with a bound on the total error.

The approximation solves the equation of motion up to a residual. No evolution increases the trace
norm, so the integral of the residual bounds the error at all later times (Botchev, Grimm and
Hochbruck, 2013). Where that bound is too large, the readout is evolved to show how errors decay.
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

from .evolution import Curve, Evolution, observable_norm, without_trace
from .squaring import first_step, taylor_terms

# The dimension of each Krylov space, which is also Expokit's default.
_VECTORS = 30
# For cost estimates: a step covers about this many times the fastest time scale.
_STEP = 10
# The residual is sampled at substeps, each this long in units of one over the projected norm.
_SUBSTEP, _MAX_SUBSTEPS = 0.5, 1024
# A state that keeps more than this share of its norm over a step has stopped decaying.
_STALLED = 0.9999
_TERMS = taylor_terms(EPS, _SUBSTEP)
# The estimated cost of one Krylov vector.
_SECONDS_FIXED, _SECONDS_PER_ENTRY, _SECONDS_PER_UNKNOWN = 4e-5, 1.2e-9, 1.5e-8


class _Stepper:
    """Integrates dx/dt = `apply`(x), an evolution that never increases the norm `measure`(x)."""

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

    def _krylov_space(self) -> tuple[Array, Array, Array]:
        """Return the Arnoldi basis, the Hessenberg matrix, and the residual vector."""
        size = len(self.x)
        memory.require(8.0 * _VECTORS * size, f"a Krylov basis for {size:,} unknowns")
        basis, hessenberg = np.empty((_VECTORS, size)), np.zeros((_VECTORS, _VECTORS))
        rest = self.x / largest(self.x)
        for j in range(_VECTORS):
            if j:
                hessenberg[j, j - 1] = norm(rest)
            basis[j] = rest / norm(rest)
            hessenberg[: j + 1, j], rest = orthogonalise(basis[: j + 1], self._apply(basis[j]))
            if norm(rest) <= EPS * norm(hessenberg[: j + 1, j]):
                break
        return basis[: j + 1], hessenberg[: j + 1, : j + 1], rest

    def _rounding(self, x: Array) -> float:
        """Estimate the rounding error of one product with the generator."""
        return EPS * self._measure(self._magnitudes * x)

    def step(self, error_rate: float, until: float) -> Callable[[Array, Array], Array]:
        """Take the longest step within `error_rate` per unit time, but not far past `until`.

        Return a function that evaluates a readout at times within the step.
        """
        (basis, hessenberg, rest), began = self._krylov_space(), self.now
        substep, rounding = first_step(hessenberg, _SUBSTEP), self._rounding(self.x)
        residual_norm, error_rate = self._measure(rest), max(error_rate, rounding)
        path, power = np.zeros((1, len(hessenberg))), la.expm(substep * hessenberg).T
        path[0, 0] = basis[0] @ self.x
        longest = int(min((until - began) / substep + 1, _MAX_SUBSTEPS))
        while True:
            path, power = np.vstack([path, path @ power]), power @ power
            residuals = residual_norm * abs(path[:, -1])
            means = np.maximum(residuals[1:], residuals[:-1]).cumsum() / np.arange(1, len(path))
            if not means[-1] <= error_rate or len(means) >= longest:
                break
        substeps = max(min(int(np.argmin(np.append(means <= error_rate, False))), longest), 1)
        self.error += math.sqrt(len(hessenberg) + substeps) * EPS * self._measure(self.x)
        self.x, self.now = path[substeps] @ basis, began + substeps * substep
        self.error += (
            substeps * substep * (means[substeps - 1] + max(rounding, self._rounding(self.x)))
        )

        def read(readout: Array, times: Array) -> Array:
            series = [basis @ readout]
            for k in range(1, _TERMS):
                series.append(series[-1] @ hessenberg * (substep / k))
            fractions, whole = np.modf((times - began) / substep)
            rows = np.vander(fractions, _TERMS, increasing=True) @ series
            return np.asarray((rows * path[whole.astype(int)]).sum(axis=1))

        return read


class Arnoldi:
    """Evolves the decaying part in double precision. It can be paused, and resumed."""

    def __init__(self, evolution: Evolution, settings: Settings) -> None:
        self._evolution, self._settings, generator = evolution, settings, evolution.generator
        x, magnitudes = narrow(evolution.decaying), generator.magnitudes
        self._stepper = _Stepper(generator.apply, evolution.output_bound, magnitudes, x)
        self._stepper.error += evolution.inherited_error
        self._seconds = _VECTORS * (
            _SECONDS_FIXED
            + _SECONDS_PER_ENTRY * generator.entries
            + _SECONDS_PER_UNKNOWN * generator.size
        )
        #: The end of each step, and the error by then.
        self._history = [(0.0, self._stepper.error)]

    @property
    def now(self) -> float:
        return self._stepper.now

    @property
    def error(self) -> float:
        """A bound on the error of every later value."""
        return self._stepper.error

    def seconds_until(self, time: float) -> float:
        """Estimate the cost of going on to `time`."""
        return self._seconds * (1 + max(time - self.now, 0.0) * self._evolution.fastest / _STEP)

    def time_after(self, seconds: float) -> float:
        """Estimate the time that this much more work would reach."""
        return self.now + seconds / self._seconds * _STEP / self._evolution.fastest

    def remainder(self) -> Evolution:
        """Return the evolution from `now` on."""
        evolution, x = self._evolution, widen(self._stepper.x)
        generator, error_bound = evolution.generator, self.error / evolution.readout_norm
        if not evolution.absorbing:
            # The trace that rounding gave it would never decay.
            error_bound += abs(generator.trace(x.high))
            x = widen(without_trace(generator, x, generator.uniform))
        return replace(
            evolution,
            start=x,
            decaying=x,
            error_sample=np.zeros_like(x.high),
            error_bound=error_bound,
        )

    def advance(self, times: Array, until: float) -> Curve:
        """Evaluate at the sorted times from `now` on, stopping once `until` is passed."""
        evolution, stepper, curve = self._evolution, self._stepper, Curve.unknown(len(times))
        done, until = int(times.searchsorted(stepper.now)), min(until, times[-1])
        remainder = math.inf
        while done < len(times):
            before, remainder = remainder, evolution.output_bound(stepper.x)
            # A remainder within the error that no longer decays is the rounding of the trace.
            if remainder <= evolution.goal or _STALLED * before <= remainder <= stepper.error:
                curve.errors[done:] = stepper.error + remainder
                break
            if stepper.now > until:
                break
            read = stepper.step(evolution.goal / until, until)
            self._history.append((stepper.now, stepper.error))
            if (end := int(times.searchsorted(stepper.now))) > done:
                curve.values[done:end] = read(narrow(evolution.readout), times[done:end])
                curve.errors[done:end], done = stepper.error, end
            self._settings.progress("Evolving", min(stepper.now / until, 1.0))
        values, errors = curve = Curve(curve.values + evolution.limit, curve.errors)
        if (inaccurate := np.isfinite(errors) & (errors > evolution.tolerances(curve))).any():
            errors[inaccurate] = np.maximum(
                errors[inaccurate] - self._decayed_error(times[inaccurate]), evolution.goal
            )
        return Curve(values, errors + EPS * (abs(values) + abs(evolution.limit)))

    def _decayed_error(self, times: Array) -> Array:
        """Return how much of the error bound has decayed by each time.

        An error made a time τ earlier enters through the readout evolved for τ, whose norm only
        falls.
        """
        evolution, generator = self._evolution, self._evolution.generator
        adjoint = _Stepper(
            lambda row: narrow(generator.apply_transposed(row)),
            partial(observable_norm, generator),
            generator.magnitudes,
            narrow(evolution.readout),
        )
        ends, errors = np.array([(-math.inf, 0.0), *self._history]).T
        until, enough = min(times[-1], self.now), evolution.goal / self.error
        decayed, share = np.zeros(len(times)), 1.0
        while adjoint.now < until and share > 4 * enough and adjoint.x.any():
            adjoint.step(evolution.readout_norm * enough / until, until)
            less = min(
                (observable_norm(generator, adjoint.x) + adjoint.error) / evolution.readout_norm,
                share,
            )
            decayed += (share - less) * errors[ends.searchsorted(times - adjoint.now, "right") - 1]
            share = less
        return decayed
