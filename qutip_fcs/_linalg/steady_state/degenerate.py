"""The Drazin inverse of a generator with several steady states, for a given initial state.

Inverse iteration at a small shift projects any vector on its stationary part. So the steady states,
of which a symmetry can give thousands, need not be found one by one.
"""

from dataclasses import replace

import numpy as np

from qutip_fcs._linalg.operators.operator import norm
from qutip_fcs._linalg.precision.wide import Vector, combine, narrow, widen
from qutip_fcs._linalg.solvers.linear import LinearSolver
from qutip_fcs._support.arrays import EPS, Array

from .drazin import Drazin, several_steady_states
from .uniqueness import Conditioning

# In units of the typical rate. A smaller shift separates slower modes, and is harder to solve.
_SHIFTS = (1e-3, 1e-6, 1e-9)
# The most steps of each iteration here. At the slowest rate that is accepted, they gain 13 digits.
_MAX_STEPS = 25
# An iteration has stalled if a step is above this share of the one before.
_STALLED = 0.3
# A shifted system is refined by solves to the first tolerance, until it meets the second.
_SHIFTED_RTOL, _SHIFTED_GOAL = 1e-8, 1e-13
# A correction is a series in the shift: the tolerance of each term, the remainder at which it
# stops, and the reduction that it reports, with a margin.
_SERIES_RTOL, _SERIES_GOAL, _SERIES_REDUCTION = 1e-10, 1e-8, 1e-7
# A part of a vector is significant only at this many times the admixture of other steady states.
_ADMIXTURE_MARGIN = 1e3
# A smaller stationary part of a source is always taken for solver error.
_MIN_STATIONARY_SHARE = 1e-9
# Reported in place of the condition number, which is not measured here.
_NOMINAL_CONDITION = 1e3
# The admixture that remains for an exact generator: a few roundings of the projection.
_MIN_ADMIXTURE = 16 * EPS


class DegenerateDrazin(Drazin):
    """Solves ``L x = b`` among the decaying modes. The guess is the initial state."""

    _double_precision_pass = False

    def _prepare(self, guess: Array | None) -> Array:
        assert guess is not None
        self._shifts = iter(_SHIFTS)
        self._lower_shift()
        return self._stationary_part(guess)

    def _lower_shift(self) -> None:
        generator, shift = self.generator, next(self._shifts, None)
        if shift is None:
            raise several_steady_states(
                "other modes decay too slowly to be told from them",
                "Restrict the model to one symmetry sector.",
            )
        self._shift = shift * generator.rate
        settings = replace(self.settings, preconditioner=None)
        self.linear = LinearSolver(generator, settings, self._shift, self.record)
        fastest = float(generator.magnitudes.max())
        self.admixture = _MIN_ADMIXTURE + generator.uncertainty * fastest / self._shift
        self._rounding_drift = 4 * EPS * fastest / self._shift
        self.conditioning = Conditioning(
            1 / self._shift, _NOMINAL_CONDITION, np.zeros(generator.size)
        )

    def _solve_shifted(self, b: Vector) -> Vector:
        """Solve ``(L - shift) x = b`` to full precision, by iterative refinement."""
        x: Vector = widen(self.linear.solve(narrow(b), _SHIFTED_RTOL).x)
        for _ in range(_MAX_STEPS):
            residual = combine([(1.0, widen(b)), (-1.0, self.generator(x)), (self._shift, x)])
            correction = self.linear.solve(narrow(residual), _SHIFTED_RTOL).x
            x = combine([(1.0, x), (1.0, correction)])
            if norm(correction) <= _SHIFTED_GOAL * norm(narrow(x)):
                return x
        raise self.linear.refinement_error("linear solve")

    def _stationary_part(self, b: Array) -> Array:
        x: Vector = widen(b)
        while True:
            previous = np.inf
            for _ in range(_MAX_STEPS):
                # Anything short of full precision would mix the steady states.
                decaying = self._solve_shifted(self.generator(x))
                x = combine([(1.0, x), (-1.0, decaying)])
                step = norm(narrow(decaying))
                if step <= self.admixture * norm(b):
                    return narrow(x)
                if step > _STALLED * previous:
                    # Rounding detunes equal blocks slightly, so their coherences drift slowly.
                    if step <= self._rounding_drift * norm(b):
                        self.admixture = max(self.admixture, self._rounding_drift)
                        return narrow(x)
                    break
                previous = step
            self._lower_shift()

    def _correction(self, residual: Array, reduction: float) -> tuple[Array, float]:
        scale = norm(residual)
        if not scale:
            return residual, 0.0
        source = residual - self._stationary_part(residual)
        while True:
            x, rest, previous = np.zeros_like(source), source, np.inf
            for _ in range(_MAX_STEPS):
                step = self.linear.solve(rest, _SERIES_RTOL).x
                x, rest = x + step, -self._shift * step
                if norm(rest) <= max(_SERIES_GOAL, _ADMIXTURE_MARGIN * self.admixture) * scale:
                    return x - self._stationary_part(x), _SERIES_REDUCTION
                if norm(rest) > _STALLED * previous:
                    break
                previous = norm(rest)
            self._lower_shift()

    def _decaying(self, b: Vector, steady: Vector) -> Vector:
        return combine([(1.0, b), (-1.0, self._stationary_part(narrow(b)))])

    def check_source(self, source: Vector, scale: float) -> None:
        if (
            norm(self._stationary_part(narrow(source)))
            > max(_MIN_STATIONARY_SHARE, _ADMIXTURE_MARGIN * self.admixture) * scale
        ):
            raise several_steady_states(
                "`rho0` ends in a mixture of them that count differently, so the higher cumulants "
                "grow faster than time",
                "Give a `rho0` inside one block, and take the blocks one by one.",
            )
