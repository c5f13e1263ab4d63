"""Solves with a tilted generator minus a shift, and tells on which side of θ the shift lies.

The generator preserves positivity. So the solution of ``(shift - L†) Q = B``, for a positive
definite B, is positive definite exactly when the shift lies above the leading eigenvalue θ
(Collatz and Wielandt). The test is of the residual, so it does not rely on the solver.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from qutip_fcs._linalg.backends.protocol import Inverse, Settings, Singular
from qutip_fcs._linalg.backends.wide_lu import WideLU
from qutip_fcs._linalg.operators.derived import NO_SHIFT
from qutip_fcs._linalg.operators.operator import Generator, norm
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, narrow, scaled, widen
from qutip_fcs._linalg.solvers.linear import LinearSolver, Record
from qutip_fcs._support.arrays import EPS, Array
from qutip_fcs._support.errors import ConvergenceError

# B need not be met closely: a residual below this share of it leaves it positive definite.
_MAX_RESIDUAL = 0.7
# The most passes of refinement, and the share of the last residual above which they stall.
_MAX_PASSES, _STALLED = 10, 0.3
# In double precision, an eigenvalue of Q below this share of the largest has no certain sign.
_UNCERTAIN_SIGN = 1e3 * EPS
# A solve aims at this share of the allowed residual, but no lower than GMRES reliably reaches.
_RTOL_SHARE, _MIN_RTOL = 0.03, 1e-10


class Effort(Enum):
    """Which solvers to use at a shift, from the cheapest to the most robust."""

    #: Only the first choice of back end, as no preconditioner works inside the spectrum.
    FIRST_BACKEND = auto()
    #: Every back end, until one converges.
    ALL_BACKENDS = auto()
    #: A factorisation in double precision.
    DIRECT = auto()
    #: A factorisation in double-double precision.
    WIDE = auto()


class ShiftTest(NamedTuple):
    #: Whether the shift is above θ, or None if the solve was too poor to say.
    above: bool | None
    #: The Q of the test, as a row vector.
    observable: Wide


class Unsolved(Exception):
    """The solver gave no usable answer at this shift."""


class Shifted:
    """Applies ``(shift - L)^-1``, or its transpose. `inverse` is that of a nearby problem."""

    def __init__(
        self,
        generator: Generator,
        settings: Settings,
        shift: float,
        effort: Effort,
        inverse: Inverse | None,
    ) -> None:
        self.generator, self.shift, self._effort = generator, shift, effort
        self._solver: LinearSolver | WideLU
        try:
            if effort is Effort.WIDE:
                self._solver = WideLU(generator, shift)
            else:
                settings = replace(settings, preconditioner=inverse, reuse_step_budget=None)
                if effort is Effort.DIRECT:
                    settings = replace(settings, method="direct", preconditioner=None)
                self._solver = LinearSolver(generator, settings, shift or NO_SHIFT, Record())
        except (Singular, ConvergenceError) as error:
            raise Unsolved from error
        self._given_inverse = inverse

    @property
    def preconditioner(self) -> Inverse | None:
        """The approximate inverse in use; None if the solver is a factorisation."""
        solver = self._solver
        return None if isinstance(solver, WideLU) or solver.exact else solver.inverse

    def solve(self, b: Vector, rtol: float, *, transposed: bool) -> Wide:
        solver, b = self._solver, scaled(b, -1.0)
        if isinstance(solver, WideLU):
            x = solver.solve(b, transposed=transposed)
        else:
            try:
                x = widen(self._in_double(solver, narrow(b), rtol, transposed))
            except (Singular, ConvergenceError) as error:
                raise Unsolved from error
        if not np.isfinite(x.high).all():
            raise Unsolved
        return x

    def _in_double(self, solver: LinearSolver, b: Array, rtol: float, transposed: bool) -> Array:
        while not (solution := solver.attempt(b, rtol, transposed=transposed)).converged:
            if self._effort is Effort.FIRST_BACKEND and solver.inverse is not self._given_inverse:
                raise Unsolved
            solver.escalate_after(solution)
        return solution.x

    def test(self, diagonal: Array) -> ShiftTest:
        """Test the shift with the B that has this diagonal, of entries from 1 up."""
        generator, b = self.generator, Wide.zeros(self.generator.size)
        b.high[: generator.populations] = diagonal
        first, second = (np.sqrt(diagonal)[states] for states in generator.states_of_unknowns())
        rtol = max(_RTOL_SHARE * _MAX_RESIDUAL / norm(diagonal), _MIN_RTOL)
        q, residual, previous = Wide.zeros(generator.size), b, np.inf
        for _ in range(_MAX_PASSES):
            better = widen(combine([(1.0, q), (1.0, self.solve(residual, rtol, transposed=True))]))
            terms = [(1.0, b), (-self.shift, better), (1.0, generator.apply_transposed(better))]
            residual = widen(combine(terms))
            size = norm(residual.high / (first * second))
            if size <= _MAX_RESIDUAL:
                return ShiftTest(_is_positive_definite(generator, better), better)
            if not size < _STALLED * previous:
                return ShiftTest(None, q if q.high.any() else better)
            q, previous = better, size
        return ShiftTest(None, q)


def _is_positive_definite(generator: Generator, row: Wide) -> bool:
    from qutip_fcs._linalg.backends.wide_lu_kernels import is_positive_definite

    diagonal = row.high[: generator.populations]
    if not (diagonal > 0).all():
        return False
    if generator.singles == generator.size:
        return True
    # Bring the diagonal near 1. A row vector holds twice each coherence.
    exponents = np.frexp(diagonal)[1] // 2
    first, second = generator.states_of_unknowns()
    q = widen(scaled(row, np.ldexp(1.0, -exponents[first] - exponents[second] - (first != second))))
    form = generator.block_form()
    for highs, lows in zip(form.split(q.high, complex), form.split(q.low, complex), strict=True):
        values = np.linalg.eigvalsh(highs)
        least = values[:, 0] / values[:, -1]
        if least.min() < -_UNCERTAIN_SIGN:
            return False
        for k in np.flatnonzero(least < _UNCERTAIN_SIGN):
            parts = (np.block([[m.real, -m.imag], [m.imag, m.real]]) for m in (highs[k], lows[k]))
            if not is_positive_definite(*parts):
                return False
    return True
