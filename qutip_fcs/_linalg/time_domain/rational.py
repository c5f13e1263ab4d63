"""The curve u·exp(L t) x at all times from one rational Krylov space.

Each pole is placed where the residual is largest (Druskin and Simoncini, 2011), which may be at any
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
from qutip_fcs._linalg.solvers.entrywise import safe_norm
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._linalg.steady_state.uniqueness import SLOWEST
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .evolution import Curve, Evolution
from .squaring import propagated
from .wide_basis import WideBasis

# Krylov vectors from each factorisation. They spread its cost.
_STEPS = 4
# A solve is refined at most so many times, and each reduces the residual by this factor.
_REDUCTION, _REFINEMENTS = 1e-8, 5
# The error is checked whenever the space has grown by this factor.
_GROWTH = 1.25
# The residual is sampled this often in each doubling of the time.
_SAMPLES = 8
# A solve is this much better than the error needs, as much of it cancels against the basis.
_MARGIN = 1e-6
# The candidates for a pole on the real axis, spaced logarithmically.
_REAL_CANDIDATES = 50
# Estimated seconds for each vector: its solve,
_SOLVE_FIXED, _SOLVE_PER_UNKNOWN, _SOLVE_PER_ENTRY = 6e-3, 4e-6, 1e-7
# and its orthogonalisation and share of the projected exponential.
_SECONDS_PER_BASIS_ENTRY, _SECONDS_PER_PROJECTED_ENTRY = 1e-8, 1e-7
# Refinement has stalled when a pass reduces the residual by less than this factor.
_MIN_GAIN = 10
# Real poles are sought down to the slowest Ritz decay rate over this.
_POLE_RANGE = 10


def rational_seconds(generator: Generator, vectors: int) -> float:
    """Estimate the cost of a space of so many vectors."""
    solving = (
        _SOLVE_FIXED + _SOLVE_PER_UNKNOWN * generator.size + _SOLVE_PER_ENTRY * generator.entries
    )
    return vectors * (
        solving
        + _SECONDS_PER_BASIS_ENTRY * vectors * generator.size
        + _SECONDS_PER_PROJECTED_ENTRY * vectors**2
    )


def _next_pole(projected: Array, poles: list[complex], fastest: float, last: float) -> complex:
    """Return the z with the largest residual, which goes as Π(z - pole) / Π(z - Ritz value)."""
    ritz = la.eigvals(projected)
    least = max(1 / last, SLOWEST * fastest, abs(ritz.real).min() / _POLE_RANGE)
    oscillating = ritz[ritz.imag > np.maximum(abs(ritz.real), least)]
    points = np.append(
        np.geomspace(least, max(abs(ritz.real).max(), least), _REAL_CANDIDATES),
        np.maximum(abs(oscillating.real), least) + 1j * oscillating.imag,
    )
    with np.errstate(divide="ignore"):
        numerator = np.log(abs(points[:, None] - np.array(poles))).sum(axis=1)
    # A Ritz value that grows is an artefact, and would draw every pole to itself.
    denominator = np.log(abs(points[:, None] + abs(ritz.real) - 1j * ritz.imag)).sum(axis=1)
    return complex(points[(numerator - denominator).argmax()])


def _solver(
    generator: Generator, space: Complexified, settings: Settings, pole: complex
) -> Callable[[Array], Array]:
    """Return a solver of ``(L - pole) x = b``."""
    settings = replace(settings, preconditioner=None, reuse_step_budget=None)
    if not pole.imag:
        real = LinearSolver(generator, settings, pole.real, Record())
        return lambda b: real.solve(b.real, _REDUCTION).x
    settings = replace(settings, method="direct" if settings.method == "direct" else "auto")
    linear = LinearSolver(AtFrequency(space, pole.imag), settings, pole.real, Record())
    return lambda b: space.combination(linear.solve(space.pairs(b), _REDUCTION).x)


def _refined(
    generator: Generator, solve: Callable[[Array], Array], pole: complex, b: Parts, rtol: float
) -> list[Parts]:
    """Solve ``(L - pole) x = b``, to a residual of `rtol` times x. Return Re x, and any Im x."""
    count = 2 if pole.imag else 1
    sources, x = [b, np.zeros_like(b)][:count], [np.zeros_like(b)] * count
    residual = b[0]
    for _ in range(_REFINEMENTS):
        step, before = solve(residual), safe_norm(abs(residual))
        steps = (parts.exactly(component, 2) for component in (step.real, step.imag))
        x = [parts.add(component, change) for component, change in zip(x, steps, strict=False)]
        components = []
        for k, source in enumerate(sources):
            rest = parts.add(source, parts.of_vector(generator.apply_wide(Wide(*x[k])), 2), -1.0)
            rest = parts.add(rest, x[k], pole.real)
            components.append(
                parts.add(rest, x[1 - k], (2 * k - 1) * pole.imag) if pole.imag else rest
            )
        residual = components[0][0] + 1j * components[1][0] if pole.imag else components[0][0]
        if not rtol * safe_norm(x[0][0]) < safe_norm(abs(residual)) < before / _MIN_GAIN:
            break
    return x


class _Projected:
    """The evolution within a subspace, and a bound on its error up to the time `last`."""

    def __init__(self, evolution: Evolution, subspace: WideBasis, last: float) -> None:
        self._evolution, self._matrix = evolution, subspace.projected.copy()
        self._start = subspace.coordinates(parts.of_vector(evolution.decaying, 2))
        self._readout = parts.times_vector(subspace.basis, parts.of_vector(evolution.readout, 2))
        self._negligible = evolution.goal + evolution.inherited_error
        self._output_per_norm = _output_per_norm(evolution)
        self._remainder = self._output_per_norm * safe_norm(self._start[0])
        first = math.floor(-math.log2(evolution.fastest)) - 2
        octaves = np.ldexp(1.0, np.arange(first, math.floor(math.log2(last)) + 1))
        samples = octaves[:, None] * (1 + np.arange(_SAMPLES) / _SAMPLES)
        rows, reached = self._rows(samples.ravel())
        residuals = np.linalg.norm(parts.product(rows, subspace.residual_sketches())[0], axis=1)
        rounding = EPS**2 * largest(self._matrix[0]) * np.linalg.norm(rows[0], axis=1)
        self._octaves = octaves
        truncation, rounded = (
            self._error_bounds(np.where(reached, x, 0.0)) for x in (residuals, rounding)
        )
        self._bounds = truncation + rounded
        #: Whether the error is within the goal, or as small as rounding allows.
        self.is_final = bool(truncation[-1] <= max(evolution.goal, rounded[-1]) < math.inf)
        self.is_final &= bool(reached.all()) or self._remainder <= self._negligible

    def _error_bounds(self, residuals: Array) -> Array:
        """Bound the effect of the sampled residuals on the curve, by the end of each octave."""
        # The first interval starts at 0.
        spans = np.append(2 * self._octaves[0], self._octaves[1:])
        durations = _accumulation_times(self._evolution, spans)
        effects = durations * (self._output_per_norm * residuals.reshape(-1, _SAMPLES).max(axis=1))
        steady = np.where(durations < spans, effects, 0.0)
        return np.asarray((effects - steady).cumsum() + np.maximum.accumulate(steady))

    def _rows(self, times: Array) -> tuple[Parts, Array]:
        def inspect(square: Parts) -> Parts | None:
            evolved = parts.product(self._start[:, None], square)[0, 0]
            self._remainder = self._output_per_norm * safe_norm(evolved)
            return square if self._negligible < self._remainder < math.inf else None

        return propagated(self._start, self._matrix, times, EPS**2, inspect)

    def errors(self, times: Array) -> Array:
        octaves = np.maximum(self._octaves.searchsorted(times, "right") - 1, 0)
        return np.asarray(np.nan_to_num(self._bounds[octaves], nan=math.inf, posinf=math.inf))

    def curve(self, times: Array) -> Curve:
        evolution, (rows, reached) = self._evolution, self._rows(times)
        change = np.where(reached, parts.times_vector(rows, self._readout)[0], 0.0)
        errors = (
            self.errors(times) + np.where(reached, 0.0, self._remainder) + evolution.inherited_error
        )
        return Curve(change + evolution.limit, errors + EPS * (abs(change) + abs(evolution.limit)))


def _output_per_norm(evolution: Evolution) -> float:
    """Bound the contribution to the curve of a vector of unit 2-norm."""
    return evolution.readout_norm * math.sqrt(2 * evolution.generator.populations)


def _accumulation_times(evolution: Evolution, spans: Array) -> Array:
    """Return for how long a residual accumulates. Absorbed probability is counted only once."""
    return np.minimum(spans, 1 / evolution.readout_norm if evolution.absorbing else math.inf)


def rational_curve(evolution: Evolution, settings: Settings, times: Array, vectors: int) -> Curve:
    """Evaluate at the sorted times, with at most so many basis vectors."""
    generator, last = evolution.generator, max(float(times[-1]), 1 / evolution.fastest)
    subspace, space = WideBasis(generator, vectors), Complexified(generator)
    start = parts.of_vector(evolution.decaying, 2)
    bound = _output_per_norm(evolution) * safe_norm(start[0])
    if bound <= evolution.goal + evolution.inherited_error or not subspace.add(start):
        error = bound + evolution.inherited_error + EPS * abs(evolution.limit)
        return Curve(np.full(len(times), evolution.limit), np.full(len(times), error))
    span = float(_accumulation_times(evolution, np.array(min(last, evolution.lifetime))))
    rtol, poles, checked = _MARGIN * evolution.goal / (bound * span), list[complex](), 1
    best, least = None, math.inf
    with np.errstate(all="ignore"):
        while True:
            before = subspace.dimension
            pole = _next_pole(subspace.projected[0], poles, evolution.fastest, last)
            try:
                solve = _solver(generator, space, settings, pole)
                for _ in range(_STEPS):
                    components = _refined(
                        generator, solve, pole, subspace.residual_direction(), rtol
                    )
                    added = sum(subspace.add(component) for component in components)
                    poles += [pole, pole.conjugate()][:added]
            except (Singular, ConvergenceError):
                pass  # The space so far still has its error bound, and other methods follow.
            exhausted = subspace.dimension in (before, subspace.capacity)
            if exhausted or subspace.dimension >= _GROWTH * checked:
                latest, checked = _Projected(evolution, subspace, last), subspace.dimension
                error = float(latest.errors(times[-1:])[0])
                if best is None or error <= least:
                    best, least = latest, error
                settings.progress("Evolving", float(np.mean(best.errors(times) <= evolution.goal)))
                if exhausted or best.is_final:
                    return best.curve(times)
