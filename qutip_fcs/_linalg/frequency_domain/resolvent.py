"""The resolvent of a generator at many frequencies, by a rational Krylov method (Ruhe, 1984).

There is one subspace for the primal solutions, and one for the dual solutions. Both grow by solves
at the frequency with the largest error, so one factorisation serves a whole band. The solutions
from the subspaces are then checked against the generator itself, in `elements`. A frequency that
fails the check is solved on its own.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qutip_fcs._linalg.operators.complexified import by_parts
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

from .elements import (
    Elements,
    corrected_elements,
    elements_by_refinement,
    hermitian,
    second_order_error,
)
from .galerkin import SMALL, Projection, Subspace, System, on_columns, products
from .single_frequency import FrequencySolvers, Solve
from .sources import Sources

#: Maps the values of matrix elements to the absolute errors that they may have.
Tolerance = Callable[[Array], Array]

# Krylov vectors from each factorisation, for each subspace. They spread its cost.
_STEPS = 4
# Beyond this many vectors, the Schur forms cost more than a subspace for each half of the band.
_CAPACITY = 400
# A frequency that has not converged after being the pole this often is solved on its own.
_MAX_VISITS = 3
# The share of the tolerance for each of the two elements in a sum. It is below a half because the
# residual norms are only estimates.
_TOLERANCE_SHARE = 0.25
# The error is a product of two residuals, so each must fall by the root of error over tolerance. A
# solve aims at this share of that, within the range below. Looser solves serve a narrower band.
_RTOL_MARGIN, _MIN_RTOL, _MAX_RTOL = 0.1, 1e-11, 1e-3
# The most frequencies in a band, and about the most entries of solutions that are held at once.
_BAND, _BATCH = 4096, 50_000
# With fewer solutions in a batch, reading the basis from memory would take most of the time.
_MIN_BATCH = 8
# Estimated costs of the full Schur forms, and of one round (a pole and its solves).
_SCHUR_SECONDS_PER_CUBE, _ROUND_SECONDS, _ROUND_SECONDS_PER_UNKNOWN = 2e-9, 0.02, 1e-4
# Estimated memory for each entry of the dense generator, and of a subspace's basis.
_SCHUR_BYTES, _SUBSPACE_BYTES = 200.0, 32.0
# A residual within this many EPS of its terms cannot be reduced by a larger subspace.
_ROUNDING = 30
# Short of memory, a subspace is halved only while it is larger than this: a few rounds.
_MIN_CAPACITY = 8 * _STEPS


def _rounds_per_schur_form(size: int) -> float:
    """Return after how many rounds the subspaces have cost as much as the whole Schur forms.

    Weak damping leaves hundreds of separate lines, each of which would need a round.
    """
    if size <= SMALL:
        return 0.0
    if not memory.fits(_SCHUR_BYTES * size**2):
        return math.inf
    return _SCHUR_SECONDS_PER_CUBE * size**3 / (_ROUND_SECONDS + _ROUND_SECONDS_PER_UNKNOWN * size)


class Resolvent:
    """Computes the matrix elements of `sources`, for ω > 0."""

    def __init__(self, sources: Sources, frequencies: Array, tolerance: Tolerance) -> None:
        self._sources, self._frequencies, self._tolerance = sources, frequencies, tolerance
        self._drazin = sources.state.drazin
        maps, state = products(self._drazin), sources.state.rounded
        self._systems = (
            System(maps[0], maps[1], state, sources.identity, sources.b),
            System(maps[1], maps[0], sources.identity, state, sources.u),
        )
        self._solvers = FrequencySolvers(self._drazin)
        self._rounds_left = _rounds_per_schur_form(self._drazin.generator.size)
        shape = (len(sources.jumps),) * 2 + frequencies.shape
        self.elements = Elements(np.zeros(shape, complex), np.full(shape, np.inf), np.zeros(shape))
        #: Whether each frequency has met the tolerance.
        self.done = np.zeros(len(frequencies), bool)

    def solve_together(self, *, wide: bool) -> None:
        """Solve in shared subspaces; if `wide`, with double-double residuals where needed."""
        everything = np.arange(len(self._frequencies))
        bands = np.array_split(everything, -(-len(everything) // _BAND))
        # A Ritz value on the imaginary axis gives infinities, which simply fail the check.
        with np.errstate(all="ignore"):
            while bands:
                band = bands.pop()
                projections, unfinished = self._projections(band)
                for precision in (False, True)[: 1 + wide]:
                    self._check(projections, band[~(unfinished | self.done[band])], precision)
                del projections
                if len(band) > 1 and unfinished.any():
                    bands += [half for half in np.array_split(band[unfinished], 2) if len(half)]

    def solve_the_rest(self) -> None:
        """Solve each frequency that still misses the tolerance with its own factorisation."""
        for k in np.flatnonzero(~self.done):
            frequency = float(self._frequencies[k])
            for wide in (False, True)[: 1 + self._solvers.has_slow_mode]:
                if not self.done[k]:
                    solve = self._solvers.at(frequency, wide=wide)
                    self._store(
                        np.array([k]), elements_by_refinement(self._sources, solve, frequency)
                    )
                    del solve
            self._drazin.settings.progress("Spectrum", float(self.done.mean()))

    def _store(self, places: Array, elements: Elements) -> None:
        for whole, part in zip(self.elements, elements, strict=True):
            whole[:, :, places] = part
        tolerance = self._tolerance(elements.values)
        # The solver gets what the input's error leaves of the tolerance, or all if it leaves none.
        available = np.where(
            elements.input_errors < tolerance, tolerance - elements.input_errors, tolerance
        )
        met = (elements.errors <= available) & np.isfinite(elements.errors)
        self.done[places] = met.all(axis=(0, 1))

    def _resolvent_norms(
        self, projections: list[Projection], frequencies: Array, coordinates: list[Array]
    ) -> Array:
        """Estimate ‖(iω - L)^-1‖. The slowest mode counts at every ω: its frequency is unknown."""
        norms = np.full(len(frequencies), self._drazin.conditioning.inverse_norm)
        for projection, x in zip(projections, coordinates, strict=True):
            gains = np.linalg.norm(x, axis=0).max(axis=0)
            norms = np.maximum(norms, np.maximum(gains, projection.inverse_distance(frequencies)))
        return norms

    def _check(self, projections: list[Projection], band: Array, wide: bool) -> None:
        if not len(band):
            return
        frequencies = self._frequencies[band]
        coordinates = [projection.coordinates(frequencies) for projection in projections]
        norms = self._resolvent_norms(projections, frequencies, coordinates)
        width = max(_BATCH // self._sources.b.size, -(-_MIN_BATCH // len(self._sources.b)))
        bases = [projection.basis.T.copy() for projection in projections]
        for start in range(0, len(band), width):
            batch = slice(start, start + width)
            x, y = (on_columns(bases[k].dot, coordinates[k][:, :, batch]) for k in range(2))
            elements = corrected_elements(
                self._sources, self._systems, frequencies[batch], (x, y), norms[batch], wide=wide
            )
            self._store(band[batch], elements)

    @cached_property
    def _complete(self) -> list[Projection]:
        return [Projection.complete(system) for system in self._systems]

    def _projections(self, band: Array) -> tuple[list[Projection], Array]:
        """Return the projections for a band, and the frequencies that they had no room for."""
        size, frequencies = self._drazin.generator.size, self._frequencies[band]
        if self._rounds_left <= 0:
            return self._complete, np.zeros(len(band), bool)
        capacity = _CAPACITY + len(self._sources.jumps)
        while capacity > _MIN_CAPACITY and not memory.fits(_SUBSPACE_BYTES * capacity * size):
            capacity //= 2
        subspaces = [Subspace(system, capacity) for system in self._systems]
        visits, first = np.zeros(len(band), int), True
        while True:
            projections = [subspace.projection for subspace in subspaces]
            coordinates = [projection.coordinates(frequencies) for projection in projections]
            ratios = self._error_ratios(subspaces, frequencies, coordinates) * (
                visits < _MAX_VISITS
            )
            unfinished = ratios.max(axis=(0, 1)) > 1
            self._drazin.settings.progress("Spectrum", 1 - float(unfinished.mean()))
            if not unfinished.any() or any(subspace.is_full for subspace in subspaces):
                return projections, unfinished
            self._rounds_left -= 1
            if self._rounds_left <= 0:
                return self._projections(band)
            i, j, worst = np.unravel_index(ratios.argmax(), ratios.shape)
            # The first pole is zero, whose factorisation exists already.
            pole = 0.0 if first else float(frequencies[worst])
            visits[worst], first = visits[worst] + (not first), False
            solve = self._solvers.at(pole)
            rtol = min(max(_RTOL_MARGIN / ratios.max() ** 0.5, _MIN_RTOL), _MAX_RTOL)
            for k, row in enumerate((j, i)):
                x = on_columns(projections[k].basis.T.dot, coordinates[k][:, :, [worst]])
                b = self._systems[k].residuals(frequencies[[worst]], x)[:, row, 0]
                b = b if np.isfinite(b).all() else self._systems[k].sources[row]
                _extend(subspaces[k], solve, b if pole else b.real + b.imag, rtol, bool(k))
            del solve

    def _error_ratios(
        self, subspaces: list[Subspace], frequencies: Array, coordinates: list[Array]
    ) -> Array:
        """Return each element's error over its tolerance; 0 where it is met, or cannot fall."""
        projections, units = [s.projection for s in subspaces], self._sources.units[:, :, None]
        residuals, rounded = [], []
        for subspace, x in zip(subspaces, coordinates, strict=True):
            residuals.append(subspace.residual_norms(frequencies, x))
            terms = (subspace.projection.scale + frequencies) * np.linalg.norm(x, axis=0)
            rounded.append(residuals[-1] <= _ROUNDING * EPS * terms)
        norms = self._resolvent_norms(projections, frequencies, coordinates)
        errors = second_order_error(residuals[0], residuals[1], norms) * units
        values = on_columns((self._sources.u @ projections[0].basis.T).dot, coordinates[0])
        allowed = _TOLERANCE_SHARE * self._tolerance(hermitian(values * units))
        met = (errors <= allowed) | (rounded[1][:, None] & rounded[0])
        return np.where(met, 0.0, np.nan_to_num(errors / allowed, nan=1 / EPS))


def _extend(subspace: Subspace, solve: Solve, b: Array, rtol: float, transposed: bool) -> None:
    """Add the Krylov vectors of one inverse, starting from b."""
    for _ in range(_STEPS):
        if not b.any():
            return
        b = by_parts(subspace.add, solve(b / abs(b).max(), rtol, transposed=transposed))
