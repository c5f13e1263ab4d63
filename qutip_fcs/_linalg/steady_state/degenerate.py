"""The Drazin inverse of a generator with several steady states, for a given initial state.

The resolvent at a small shift singles out the stationary part of any vector, so the steady states
need not be found one by one: a symmetry can give thousands.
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
_STEPS = 25


class DegenerateDrazin(Drazin):
    """Solves ``L x = b`` among the decaying modes. The guess is the initial state."""

    _tries_double = False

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
        self.leak = 16 * EPS + generator.uncertainty * fastest / self._shift
        self._splitting = 4 * EPS * fastest / self._shift
        self.conditioning = Conditioning(1 / self._shift, 1e3, np.zeros(generator.size))

    def _stationary_part(self, b: Array) -> Array:
        x: Vector = widen(b)
        while True:
            previous = np.inf
            for _ in range(_STEPS):
                # Anything short of full precision would mix the steady states.
                decaying = self.linear.refined(self.generator(x))
                x = combine([(1.0, x), (-1.0, decaying)])
                step = norm(narrow(decaying))
                if step <= self.leak * norm(b):
                    return narrow(x)
                if step > 0.3 * previous:
                    # Rounded operators detune equal blocks, so their coherences barely drift.
                    if step <= self._splitting * norm(b):
                        self.leak = max(self.leak, self._splitting)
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
            for _ in range(_STEPS):
                step = self.linear.solve(rest, 1e-10).x
                x, rest = x + step, -self._shift * step
                if norm(rest) <= max(1e-8, 1e3 * self.leak) * scale:
                    return x - self._stationary_part(x), 1e-7
                if norm(rest) > 0.3 * previous:
                    break
                previous = norm(rest)
            self._lower_shift()

    def _decaying(self, b: Vector, steady: Vector) -> Vector:
        return combine([(1.0, b), (-1.0, self._stationary_part(narrow(b)))])

    def check_source(self, source: Vector, scale: float) -> None:
        if norm(self._stationary_part(narrow(source))) > max(1e-9, 1e3 * self.leak) * scale:
            raise several_steady_states(
                "`rho0` ends in a mixture of them that count differently, so the higher cumulants "
                "grow faster than time",
                "Give a `rho0` inside one block, and take the blocks one by one.",
            )
