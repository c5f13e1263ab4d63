"""The resolvent of a generator at many frequencies.

One subspace serves the solutions, and another those of the transposed system. Both grow by solving
at the frequency whose error is worst (rational Krylov, after Ruhe), so each factorisation serves a
whole band. They only propose solutions: `readings` checks each against the generator, and a
frequency that fails the check is solved alone.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qutip_fcs._linalg.operators.complexified import by_parts
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

from .galerkin import SMALL, Projection, Side, Subspace, on_columns, products
from .readings import Readings, checked, hermitian, second_order, solved_alone
from .single_frequency import FrequencySolvers, Solve
from .sources import Sources

#: Maps the values of readings to the absolute errors that they may have.
Tolerance = Callable[[Array], Array]

# Solves on each side with each factorisation: enough to be worth building it.
_STEPS = 4
# Beyond this many vectors, the Schur forms cost more than a subspace for each half of the band.
_CAPACITY = 400
# A frequency that so many factorisations of its own have not settled is solved alone.
_VISITS = 3
# The share of the tolerance for each of the two readings in a sum, as the residuals that guide
# the subspaces are only estimated.
_AIM = 0.25
# Each residual must fall by the root of the shortfall, and a solve aims at `_MARGIN` times that.
# Looser solves save steps, but serve a narrower band.
_MARGIN, _LOOSEST = 0.1, 1e-3
# The most frequencies in a band, and about the most entries of solutions that are held at once.
_BAND, _BATCH = 4096, 50_000


def _rounds_per_schur_form(size: int) -> float:
    """Return after how many rounds the subspaces have cost as much as the whole Schur forms.

    Weak damping leaves hundreds of separate lines, each of which would need a round.
    """
    if size <= SMALL:
        return 0.0
    return 2e-9 * size**3 / (0.02 + 1e-4 * size) if memory.fits(200.0 * size**2) else math.inf


class Resolvent:
    """Finds the `Readings` of `sources`, for ω > 0."""

    def __init__(self, sources: Sources, frequencies: Array, tolerance: Tolerance) -> None:
        self._sources, self._frequencies, self._tolerance = sources, frequencies, tolerance
        self._drazin = sources.state.drazin
        maps, state = products(self._drazin), sources.state.rounded
        self._sides = (
            Side(maps[0], maps[1], state, sources.identity, sources.b),
            Side(maps[1], maps[0], sources.identity, state, sources.u),
        )
        self._solvers = FrequencySolvers(self._drazin)
        self._rounds_left = _rounds_per_schur_form(self._drazin.generator.size)
        shape = (len(sources.jumps),) * 2 + frequencies.shape
        self.readings = Readings(np.zeros(shape, complex), np.full(shape, np.inf), np.zeros(shape))
        #: Whether each frequency has met the tolerance.
        self.done = np.zeros(len(frequencies), bool)

    def solve_together(self, *, wide: bool) -> None:
        """Do what shared subspaces can; if `wide`, with double-double residuals where needed."""
        everything = np.arange(len(self._frequencies))
        bands = np.array_split(everything, -(-len(everything) // _BAND))
        # A Ritz value may lie on the axis. The check then fails, which is all that matters.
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
        for k in np.flatnonzero(~self.done):
            frequency = float(self._frequencies[k])
            for wide in (False, True)[: 1 + self._solvers.has_slow_mode]:
                if not self.done[k]:
                    solve = self._solvers.at(frequency, wide=wide)
                    self._keep(np.array([k]), solved_alone(self._sources, solve, frequency))
                    del solve
            self._drazin.settings.progress("Spectrum", float(self.done.mean()))

    def _keep(self, places: Array, found: Readings) -> None:
        for whole, part in zip(self.readings, found, strict=True):
            whole[:, :, places] = part
        tolerance = self._tolerance(found.values)
        # What the input takes is not left for the solver, unless the value misses it anyway.
        spare = np.where(found.input_errors < tolerance, tolerance - found.input_errors, tolerance)
        met = (found.errors <= spare) & np.isfinite(found.errors)
        self.done[places] = met.all(axis=(0, 1))

    def _resolvent_norms(
        self, projections: list[Projection], frequencies: Array, coordinates: list[Array]
    ) -> Array:
        """Estimate them. The slowest mode counts at every ω, as its oscillation may be unknown."""
        norms = np.full(len(frequencies), self._drazin.conditioning.inverse_norm)
        for projection, x in zip(projections, coordinates, strict=True):
            gains = np.linalg.norm(x, axis=0).max(axis=0)
            norms = np.maximum(norms, np.maximum(gains, projection.resonance(frequencies)))
        return norms

    def _check(self, projections: list[Projection], band: Array, wide: bool) -> None:
        if not len(band):
            return
        frequencies = self._frequencies[band]
        coordinates = [projection.coordinates(frequencies) for projection in projections]
        norms = self._resolvent_norms(projections, frequencies, coordinates)
        # A few solutions at a time would spend their time in reading the basis.
        width = max(_BATCH // self._sources.b.size, -(-8 // len(self._sources.b)))
        bases = [projection.basis.T.copy() for projection in projections]
        for start in range(0, len(band), width):
            batch = slice(start, start + width)
            x, y = (on_columns(bases[k].dot, coordinates[k][:, :, batch]) for k in range(2))
            found = checked(
                self._sources, self._sides, frequencies[batch], (x, y), norms[batch], wide=wide
            )
            self._keep(band[batch], found)

    @cached_property
    def _complete(self) -> list[Projection]:
        return [Projection.complete(side) for side in self._sides]

    def _projections(self, band: Array) -> tuple[list[Projection], Array]:
        """Return the projections for a band, and the frequencies that they had no room for."""
        size, frequencies = self._drazin.generator.size, self._frequencies[band]
        if self._rounds_left <= 0:
            return self._complete, np.zeros(len(band), bool)
        capacity = _CAPACITY + len(self._sources.jumps)
        while capacity > 8 * _STEPS and not memory.fits(32.0 * capacity * size):
            capacity //= 2
        subspaces = [Subspace(side, capacity) for side in self._sides]
        visits, first = np.zeros(len(band), int), True
        while True:
            projections = [subspace.projection for subspace in subspaces]
            coordinates = [projection.coordinates(frequencies) for projection in projections]
            ratios = self._shortfalls(subspaces, frequencies, coordinates) * (visits < _VISITS)
            unfinished = ratios.max(axis=(0, 1)) > 1
            self._drazin.settings.progress("Spectrum", 1 - float(unfinished.mean()))
            if not unfinished.any() or any(subspace.is_full for subspace in subspaces):
                return projections, unfinished
            self._rounds_left -= 1
            if self._rounds_left <= 0:
                return self._projections(band)
            i, j, worst = np.unravel_index(ratios.argmax(), ratios.shape)
            # The factorisation at zero is there already.
            pole = 0.0 if first else float(frequencies[worst])
            visits[worst], first = visits[worst] + (not first), False
            solve = self._solvers.at(pole)
            rtol = min(max(_MARGIN / ratios.max() ** 0.5, 1e-11), _LOOSEST)
            for side, row in enumerate((j, i)):
                x = on_columns(projections[side].basis.T.dot, coordinates[side][:, :, [worst]])
                b = self._sides[side].residuals(frequencies[[worst]], x)[:, row, 0]
                b = b if np.isfinite(b).all() else self._sides[side].sources[row]
                _extend(subspaces[side], solve, b if pole else b.real + b.imag, rtol, bool(side))
            del solve

    def _shortfalls(
        self, subspaces: list[Subspace], frequencies: Array, coordinates: list[Array]
    ) -> Array:
        """Return by what factor larger subspaces must still lower the error of each reading."""
        projections, units = [s.projection for s in subspaces], self._sources.units[:, :, None]
        residuals, rounded = [], []
        for subspace, x in zip(subspaces, coordinates, strict=True):
            residuals.append(subspace.residual_norms(frequencies, x))
            terms = (subspace.projection.scale + frequencies) * np.linalg.norm(x, axis=0)
            rounded.append(residuals[-1] <= 30 * EPS * terms)
        norms = self._resolvent_norms(projections, frequencies, coordinates)
        errors = second_order(residuals[0], residuals[1], norms) * units
        values = on_columns((self._sources.u @ projections[0].basis.T).dot, coordinates[0])
        allowed = _AIM * self._tolerance(hermitian(values * units))
        met = (errors <= allowed) | (rounded[1][:, None] & rounded[0])
        return np.where(met, 0.0, np.nan_to_num(errors / allowed, nan=1 / EPS))


def _extend(subspace: Subspace, solve: Solve, b: Array, rtol: float, transposed: bool) -> None:
    """Add the Krylov vectors of one inverse, starting from b."""
    for _ in range(_STEPS):
        if not b.any():
            return
        b = by_parts(subspace.add, solve(b / abs(b).max(), rtol, transposed=transposed))
