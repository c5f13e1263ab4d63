"""Solves (P - 1) x = b for traceless x, where P evolves for one period and is never formed.

It minimises the residual over a subspace, like GMRES. But a product costs a whole period, so every
direction is kept for all later solves, whichever preconditioner proposed it.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._linalg.propagation.dynamics import Dynamics
from qutip_fcs._linalg.propagation.propagate import Accuracy
from qutip_fcs._linalg.solvers.gmres import Map, orthogonalise
from qutip_fcs._statistics.tolerance import SAMPLING_SEED
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

from .changes import Changes
from .outcome import several_periodic_states
from .rotating_wave import rotating_wave_inverse
from .secular import secular_inverse

# The first tolerance of the steps. The slowest mode magnifies their error, which should stay below
# the second number. If it is above the third at the tightest, that mode may not decay at all.
_COARSE, _MAGNIFIED_ERROR, _SINGULAR = 1e-6, 1e-3, 3e-2
# A random vector has this share of a typical entry along any given mode, with this chance to fail.
_PROBE_RESIDUAL = 1e-4
# The directions take at most this many bytes, and there is room for so many at least and at most.
_MOST_BYTES, _FEWEST, _MOST = 1e9, 30, 3000
# A solve gives up once a full set of directions has gained less than this factor.
_LEAST_GAIN = 0.5
# A preconditioner is judged after this many steps. One that is yet to be built is expected to
# reduce the residual by the second number in them.
_TURN, _EXPECTED = 8, 0.03
# A residual that falls less than this is nearly the last one, so it proposes nothing new.
_STAGNANT = 0.9
# A proposal is rounding if less than this share of it is new.
_NEW = 1e-13


class _TooCoarse(Exception):
    """The errors of the steps could hide the slowest mode."""


class PeriodInverse:
    """It raises `SteadyStateError` if the periodic state is not unique."""

    def __init__(self, changes: Changes) -> None:
        self.changes, self._dynamics, size = changes, changes.dynamics, changes.dynamics.size
        room = min(size - 1, int(np.clip(_MOST_BYTES / (16 * size), _FEWEST, _MOST)))
        memory.require(16.0 * size * _FEWEST, f"the Krylov basis for {size:,} unknowns")
        # Both sets are orthonormal, and P - 1 takes the first to the second times the triangle.
        self._directions, self._images = np.empty((2, room, size))
        self._triangle, self._count = np.zeros((room, room), order="F"), 0
        self._rng, self._tolerance = np.random.default_rng(SAMPLING_SEED), _COARSE
        self._builders: list[Callable[[Dynamics], Map | None]] = [
            rotating_wave_inverse,
            secular_inverse,
        ]
        # With the latest gain of each in a turn. Where much decays in a period, P - 1 is about -1.
        self._preconditioners: dict[Map, float] = {np.negative: float(changes.scale < 1)}
        #: The periods so far, and about the norm of the inverse: how many the slowest mode lasts.
        self.steps, self.periods = 0, 1.0
        probe = self._rng.standard_normal(size)
        self.solve(probe, _PROBE_RESIDUAL / math.sqrt(size))

    def _traceless(self, x: Array) -> Array:
        x = np.array(x)
        x[: self._dynamics.populations] -= x[: self._dynamics.populations].mean()
        return x

    def solve(self, b: Array, reduction: float) -> Array:
        """Return x, with a residual that is `reduction` times b."""
        if not (scale := abs(b).max()):
            return np.zeros_like(b)
        while True:
            try:
                return np.asarray(scale * self._solved(self._traceless(b / scale), reduction))
            except _TooCoarse:
                self._count = 0

    def _combined(self, weights: Array) -> Array:
        """Return the weights of the directions that give these weights of the images."""
        count = len(weights)
        return np.asarray(
            solve_triangular(self._triangle[:count, :count], weights, check_finite=False)
        )

    def _solved(self, r: Array, reduction: float) -> Array:
        x, wanted = np.zeros_like(r), reduction * norm(r)
        while wanted:
            before = norm(r)
            self._extend(r.copy(), wanted)
            weights, r = orthogonalise(self._images[: self._count], r)
            x += self._combined(weights) @ self._directions[: self._count]
            if norm(r) <= 2 * wanted or self._count == len(r) - 1:
                break
            if not norm(r) < _LEAST_GAIN * before:
                raise ConvergenceError(
                    f"The periodic state did not converge in {self.steps} periods. Move to a "
                    "rotating frame, or use the slope of `transient_cumulants`."
                )
            self._count = 0
        return x

    def _extend(self, r: Array, wanted: float) -> None:
        """Add directions until the residual is as small as wanted, or there is no more room."""
        r = orthogonalise(self._images[: self._count], r)[1]
        while norm(r) > wanted and self._count < len(self._images):
            preconditioner, first, seed = self._best(), norm(r), r
            # A method of Krylov speeds up as it goes, so the turns grow with the subspace.
            turn = max(_TURN, self._count // 4)
            for _ in range(turn):
                before, image = norm(r), self._add(preconditioner(seed / norm(seed)))
                r = r - (image @ r) * image
                if norm(r) <= wanted or self._count == len(self._images):
                    return
                seed = r if norm(r) < _STAGNANT * before else image
            self._preconditioners[preconditioner] = (norm(r) / first) ** (_TURN / turn)

    def _best(self) -> Map:
        gains = self._preconditioners
        while min(gains.values()) > _EXPECTED and self._builders:
            if built := self._builders.pop(0)(self._dynamics):
                gains[built] = 0.0
        return min(gains, key=gains.__getitem__)

    def _new_direction(self, proposal: Array) -> Array:
        known = self._directions[: self._count]
        new = orthogonalise(known, self._traceless(proposal))[1]
        if not norm(new) > _NEW * norm(proposal):
            new = self._rng.standard_normal(len(new))
        new = orthogonalise(known, self._traceless(new / norm(new)))[1]
        return new / norm(new)

    def _add(self, proposal: Array) -> Array:
        """Evolve the new part of a direction, and return the new part of its image."""
        dynamics, k, direction = self._dynamics, self._count, self._new_direction(proposal)
        accuracy = Accuracy(self._tolerance, self._tolerance / math.sqrt(dynamics.size))
        change = self.changes.of_vector(direction, accuracy)
        self.steps += 1
        overlaps, image = orthogonalise(self._images[:k], self._traceless(change))
        self._triangle[:k, k], self._triangle[k, k] = overlaps, max(norm(image), EPS**2)
        self._directions[k], self._images[k] = direction, image / self._triangle[k, k]
        self._count += 1
        self._note(norm(self._combined(np.arange(k + 1) == k)))
        return np.asarray(self._images[k])

    def _note(self, periods: float) -> None:
        """Tighten the steps if a mode lasts so many periods that their errors would matter."""
        self.periods, tightest = max(self.periods, periods), self.changes.tightest
        if periods * self.changes.scale * self._tolerance <= _MAGNIFIED_ERROR:
            return
        if self._tolerance > tightest:
            # The next mode to turn up may be slower still.
            self._tolerance = max(_MAGNIFIED_ERROR**2 / self.magnification, tightest)
            self.periods = 1.0
            raise _TooCoarse
        if not self.magnification * max(tightest, self._dynamics.uncertainty) < _SINGULAR:
            raise several_periodic_states()

    @property
    def magnification(self) -> float:
        """The error of a periodic state, over the tolerance of the steps."""
        return self.periods * self.changes.scale
