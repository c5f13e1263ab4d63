"""Readings of exp(L t) x at all times from one rational Krylov space.

Each pole goes where the residual is largest (Druskin and Simoncini, 2011), which may be at any
frequency. So neither fast decay nor fast oscillation sets the cost. As with Arnoldi steps, the
integral of the residual bounds the error.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.backends.protocol import Settings, Singular
from qutip_fcs._linalg.operators.complexified import AtFrequency, Complexified
from qutip_fcs._linalg.operators.operator import Generator, largest
from qutip_fcs._linalg.precision import parts
from qutip_fcs._linalg.precision.parts import Parts
from qutip_fcs._linalg.precision.wide import Wide
from qutip_fcs._linalg.solvers.entrywise import length
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._linalg.steady_state.uniqueness import SLOWEST
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .evolution import Curve, Evolution
from .squaring import propagated
from .wide_basis import WideBasis

# Solves with each factorisation: enough to be worth building it.
_STEPS = 4
# A solve gains this much in each of at most so many refinements.
_REDUCTION, _REFINEMENTS = 1e-8, 5
# The error is checked whenever the space has grown by this factor.
_GROWTH = 1.25
# The residual is sampled this often in each doubling of the time.
_SAMPLES = 8
# A solve is this much better than the error needs, as much of it cancels against the basis.
_MARGIN = 1e-6


def rational_seconds(generator: Generator, vectors: int) -> float:
    """Estimate the cost of a space of so many vectors."""
    solving = 6e-3 + 4e-6 * generator.size + 1e-7 * generator.entries
    return vectors * (solving + 1e-8 * vectors * generator.size + 1e-7 * vectors**2)


def _next_pole(small: Array, poles: list[complex], fastest: float, last: float) -> complex:
    """The residual of the resolvent at z is a multiple of Π(z - pole) / Π(z - Ritz value)."""
    ritz = la.eigvals(small)
    least = max(1 / last, SLOWEST * fastest, abs(ritz.real).min() / 10)
    turning = ritz[ritz.imag > np.maximum(abs(ritz.real), least)]
    points = np.append(
        np.geomspace(least, max(abs(ritz.real).max(), least), 50),
        np.maximum(abs(turning.real), least) + 1j * turning.imag,
    )
    with np.errstate(divide="ignore"):
        above = np.log(abs(points[:, None] - np.array(poles))).sum(axis=1)
    # A Ritz value that grows is an artefact, and would draw every pole to itself.
    below = np.log(abs(points[:, None] + abs(ritz.real) - 1j * ritz.imag)).sum(axis=1)
    return complex(points[(above - below).argmax()])


def _solver(
    generator: Generator, space: Complexified, settings: Settings, pole: complex
) -> Callable[[Array], Array]:
    settings = replace(settings, preconditioner=None, reuse_patience=None)
    if not pole.imag:
        real = LinearSolver(generator, settings, pole.real, Record())
        return lambda b: real.solve(b.real, _REDUCTION).x
    settings = replace(settings, method="direct" if settings.method == "direct" else "auto")
    linear = LinearSolver(AtFrequency(space, pole.imag), settings, pole.real, Record())
    return lambda b: space.combination(linear.solve(space.pairs(b), _REDUCTION).x)


def _refined(
    generator: Generator, solve: Callable[[Array], Array], pole: complex, b: Parts, leak: float
) -> list[Parts]:
    """Solve ``(L - pole) x = b``, to a residual of `leak` times x. Return Re x, and any Im x."""
    count = 2 if pole.imag else 1
    sources, x = [b, np.zeros_like(b)][:count], [np.zeros_like(b)] * count
    residual = b[0]
    for _ in range(_REFINEMENTS):
        step, before = solve(residual), length(abs(residual))
        steps = (parts.exactly(side, 2) for side in (step.real, step.imag))
        x = [parts.add(side, change) for side, change in zip(x, steps, strict=False)]
        sides = []
        for k, source in enumerate(sources):
            rest = parts.add(source, parts.of_vector(generator.apply_wide(Wide(*x[k])), 2), -1.0)
            rest = parts.add(rest, x[k], pole.real)
            sides.append(parts.add(rest, x[1 - k], (2 * k - 1) * pole.imag) if pole.imag else rest)
        residual = sides[0][0] + 1j * sides[1][0] if pole.imag else sides[0][0]
        if not leak * length(x[0][0]) < length(abs(residual)) < before / 10:
            break
    return x


class _Projected:
    """The evolution within a subspace, and a bound on its error up to the time `last`."""

    def __init__(self, evolution: Evolution, subspace: WideBasis, last: float) -> None:
        self._evolution, self._small = evolution, subspace.small.copy()
        self._start = subspace.coordinates(parts.of_vector(evolution.decaying, 2))
        self._readout = parts.times_vector(subspace.basis, parts.of_vector(evolution.readout, 2))
        self._harmless = evolution.goal + evolution.inherited
        self._gain = _gain_of_length(evolution)
        self._left = self._gain * length(self._start[0])
        first = math.floor(-math.log2(evolution.fastest)) - 2
        octaves = np.ldexp(1.0, np.arange(first, math.floor(math.log2(last)) + 1))
        samples = octaves[:, None] * (1 + np.arange(_SAMPLES) / _SAMPLES)
        rows, reached = self._rows(samples.ravel())
        leaks = np.linalg.norm(parts.product(rows, subspace.leaks())[0], axis=1)
        rounding = EPS**2 * largest(self._small[0]) * np.linalg.norm(rows[0], axis=1)
        self._octaves = octaves
        leaked, rounded = (self._effect(np.where(reached, x, 0.0)) for x in (leaks, rounding))
        self._bounds = leaked + rounded
        #: Whether a larger space would gain nothing that is wanted.
        self.is_final = bool(leaked[-1] <= max(evolution.goal, rounded[-1]) < math.inf)
        self.is_final &= bool(reached.all()) or self._left <= self._harmless

    def _effect(self, residuals: Array) -> Array:
        """Bound what the sampled residuals do to the readings, by the end of each octave."""
        # The first interval starts at 0.
        spans = np.append(2 * self._octaves[0], self._octaves[1:])
        felt = _felt(self._evolution, spans)
        effects = felt * (self._gain * residuals.reshape(-1, _SAMPLES).max(axis=1))
        steady = np.where(felt < spans, effects, 0.0)
        return np.asarray((effects - steady).cumsum() + np.maximum.accumulate(steady))

    def _rows(self, times: Array) -> tuple[Parts, Array]:
        def inspect(square: Parts) -> Parts | None:
            self._left = self._gain * length(parts.product(self._start[:, None], square)[0, 0])
            return square if self._harmless < self._left < math.inf else None

        return propagated(self._start, self._small, times, EPS**2, inspect)

    def errors(self, times: Array) -> Array:
        octaves = np.maximum(self._octaves.searchsorted(times, "right") - 1, 0)
        return np.asarray(np.nan_to_num(self._bounds[octaves], nan=math.inf, posinf=math.inf))

    def curve(self, times: Array) -> Curve:
        evolution, (rows, reached) = self._evolution, self._rows(times)
        change = np.where(reached, parts.times_vector(rows, self._readout)[0], 0.0)
        errors = self.errors(times) + np.where(reached, 0.0, self._left) + evolution.inherited
        return Curve(change + evolution.limit, errors + EPS * (abs(change) + abs(evolution.limit)))


def _gain_of_length(evolution: Evolution) -> float:
    return evolution.gain * math.sqrt(2 * evolution.generator.populations)


def _felt(evolution: Evolution, spans: Array) -> Array:
    """Return for how long a residual adds up. What is absorbed is read only once."""
    return np.minimum(spans, 1 / evolution.gain if evolution.absorbing else math.inf)


def rational_curve(evolution: Evolution, settings: Settings, times: Array, vectors: int) -> Curve:
    """Read the sorted times, with at most so many vectors."""
    generator, last = evolution.generator, max(float(times[-1]), 1 / evolution.fastest)
    subspace, space = WideBasis(generator, vectors), Complexified(generator)
    start = parts.of_vector(evolution.decaying, 2)
    whole = _gain_of_length(evolution) * length(start[0])
    if whole <= evolution.goal + evolution.inherited or not subspace.add(start):
        error = whole + evolution.inherited + EPS * abs(evolution.limit)
        return Curve(np.full(len(times), evolution.limit), np.full(len(times), error))
    span = float(_felt(evolution, np.array(min(last, evolution.lifetime))))
    leak, poles, checked = _MARGIN * evolution.goal / (whole * span), list[complex](), 1
    best, least = None, math.inf
    with np.errstate(all="ignore"):
        while True:
            before, pole = (
                subspace.dimension,
                _next_pole(subspace.small[0], poles, evolution.fastest, last),
            )
            try:
                solve = _solver(generator, space, settings, pole)
                for _ in range(_STEPS):
                    sides = _refined(generator, solve, pole, subspace.way_out(), leak)
                    added = sum(subspace.add(side) for side in sides)
                    poles += [pole, pole.conjugate()][:added]
            except (Singular, ConvergenceError):
                pass  # The space so far still has its error bound, and other methods follow.
            stuck = subspace.dimension in (before, subspace.room)
            if stuck or subspace.dimension >= _GROWTH * checked:
                projected, checked = _Projected(evolution, subspace, last), subspace.dimension
                error = float(projected.errors(times[-1:])[0])
                if best is None or error <= least:
                    best, least = projected, error
                settings.progress("Evolving", float(np.mean(best.errors(times) <= evolution.goal)))
                if stuck or best.is_final:
                    return best.curve(times)
