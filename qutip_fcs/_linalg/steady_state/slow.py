"""The Drazin inverse of a generator with a mode too slow for a double-precision solver.

A cat qubit flips at 1e-17 of its other rates. If the generator is exact, an LU in double-double
precision tells such a mode from a second steady state, and solves with it.
"""

from dataclasses import replace

from qutip_fcs._linalg.backends.choice import Candidate
from qutip_fcs._linalg.backends.protocol import Singular, Unsuitable
from qutip_fcs._linalg.backends.wide_lu import WideLU
from qutip_fcs._linalg.operators.operator import Generator
from qutip_fcs._linalg.precision.wide import (
    Scalar,
    Vector,
    Wide,
    combine,
    dot,
    head_sum,
    narrow,
    widen,
)
from qutip_fcs._linalg.solvers.linear import LinearSolver
from qutip_fcs._support.arrays import EPS, Array

from .drazin import Drazin
from .uniqueness import check_uniqueness, too_slow

#: A slower mode leaves too few of the 32 digits. Rounding breaks a symmetry only at about 1e-32.
SLOWEST = 1e-20
# Makes the generator regular. It is far below the slowest mode, and far above the rounding.
_SHIFT = 1e-28
# A matrix with more entries is not worth assembling, as its LU would take too long.
_MAX_ENTRIES = 1e7


class _WideInverse:
    """Solves with the slightly shifted generator, and projects out the steady state."""

    method, exact, step_budget = "direct", True, 30
    description = "banded LU in double-double precision"

    def __init__(self, generator: Generator) -> None:
        if generator.entries > _MAX_ENTRIES:
            raise Unsuitable("an LU in double-double precision would take too long")
        self._populations = generator.populations
        self._factors = WideLU(generator, _SHIFT * generator.mean_magnitude)
        self._identity = widen(generator.identity())
        self.steady: Vector = generator.uniform
        for _ in range(3):
            state = self._factors.solve(self.steady)
            self.steady = combine([(1 / self._trace(state), state)])

    def _trace(self, x: Vector) -> Scalar:
        return head_sum(x, self._populations)

    def _traceless(self, x: Wide) -> Vector:
        return combine([(1.0, x), (-self._trace(x), self.steady)])

    def _centred(self, x: Wide) -> Vector:
        return combine([(1.0, x), (-dot(x, widen(self.steady)), self._identity)])

    def solve(self, b: Array) -> Array:
        return narrow(self._traceless(self._factors.solve(self._traceless(widen(b)))))

    def solve_transposed(self, b: Array) -> Array:
        return narrow(self._centred(self._factors.solve(self._centred(widen(b)), transposed=True)))


class _WideSolver(LinearSolver):
    """A linear solver whose only inverse is the double-double LU."""

    def _build_next(self) -> None:
        inverse = _WideInverse(self.generator)
        self._current = Candidate("direct", "a mode too slow for double precision", lambda: inverse)
        self._record.factorizations += 1
        self._use(inverse, exact=True)
        self.gauge = narrow(inverse.steady)


class SlowDrazin(Drazin):
    """Raises `Degenerate` as its base does, or `Unsuitable` if the generator is too large."""

    # A residual in double precision would be mostly rounding, which the slow mode magnifies.
    _double_precision_pass = False

    def _prepare(self, guess: Array | None) -> Array:
        settings = replace(self.settings, preconditioner=None)
        try:
            self.linear = _WideSolver(self.generator, settings, 0.0, self.record)
        except Singular:
            raise too_slow(SLOWEST) from None
        self.conditioning = check_uniqueness(self.linear, SLOWEST)
        return self.linear.gauge

    def _correction(self, residual: Array, reduction: float) -> tuple[Array, float]:
        # Rounding the solution leaves a large residual, but none that the slow mode magnifies.
        return self.linear.solve(residual, reduction).x, EPS
