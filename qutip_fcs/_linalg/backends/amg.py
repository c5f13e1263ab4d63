"""The back end "amg": one cycle of algebraic multigrid (pyamg) as the preconditioner."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Generator, complex_basis
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .protocol import Attempt, Settings, Unsuitable

# The coarsest level is solved directly.
_COARSEST = 200
# Where coarsening fails, a model up to this size is still solved, on a single level.
_SINGLE_LEVEL = 4000
# Far more levels than coarsening ever needs.
_MAX_LEVELS = 30
# The default shift, in units of the typical rate. It makes the generator non-singular.
_DAMPING = 1e-8
# Estimated memory of a hierarchy, for each entry of the generator.
_BYTES_PER_ENTRY = 120.0


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    kinds = ["Ruge-Stüben", "AIR"] if generator.singles == generator.size else []
    for kind in [*kinds, "smoothed aggregation", "Kaczmarz-smoothed aggregation"]:
        yield partial(_Multigrid, generator, shift, settings, kind)
    if generator.size <= _SINGLE_LEVEL:
        yield partial(_Multigrid, generator, shift, settings, "uncoarsened")


def _hierarchy(matrix: sp.csr_matrix, kind: str) -> Any:
    import pyamg

    levels = 1 if kind == "uncoarsened" else _MAX_LEVELS
    common = {"max_coarse": _COARSEST, "max_levels": levels, "coarse_solver": "splu"}
    if kind == "Ruge-Stüben":
        # Classical interpolation prints from compiled code when rates are one-way.
        return pyamg.ruge_stuben_solver(matrix, interpolation="direct", **common)
    if kind == "AIR":
        return pyamg.air_solver(matrix, **common)
    # Unlike Gauss-Seidel, Kaczmarz cannot diverge where the Hamiltonian dominates.
    relaxation = "gauss_seidel_ne" if kind.startswith("Kaczmarz") else "gauss_seidel"
    smoother = (relaxation, {"sweep": "symmetric"})
    return pyamg.smoothed_aggregation_solver(
        matrix,
        symmetry="nonsymmetric",
        # The default weighting draws from NumPy's global random numbers, which are the user's.
        smooth=("jacobi", {"weighting": "local"}),
        improve_candidates=None,
        presmoother=smoother,
        postsmoother=smoother,
        **common,
    )


class _Multigrid:
    method = "amg"
    exact = False
    step_budget = 120

    def __init__(
        self,
        generator: Generator,
        shift: float,
        settings: Settings,
        kind: str,
        *,
        transposed: bool = False,
    ) -> None:
        # The transpose may be built by another solver, which must not draw on this progress bar.
        self._arguments = generator, shift, Settings(shift=settings.shift), kind
        size = generator.size
        memory.require(
            _BYTES_PER_ENTRY * generator.entries, f"a multigrid hierarchy of {size:,} unknowns"
        )
        self._rate = generator.rate
        damping = (_DAMPING if settings.shift is None else settings.shift) + shift / self._rate
        matrix = damping * sp.eye_array(size) - generator.matrix() / self._rate
        matrix = matrix.T if transposed else matrix
        self._basis = None
        if generator.singles < size:
            self._basis = complex_basis(size, generator.singles)
            matrix = self._basis[0] @ matrix @ self._basis[1]
        # Older versions of pyamg warn of a sparse array.
        matrix = sp.csr_matrix(matrix)
        matrix.eliminate_zeros()
        matrix.indices, matrix.indptr = (a.astype(np.intc) for a in (matrix.indices, matrix.indptr))
        settings.progress("Multigrid", 0.0)
        try:
            with np.errstate(all="ignore"):
                self._levels = _hierarchy(matrix, kind)
                # The first cycle factorises and sorts in place. After it, threads can share them.
                self._cycle(0, np.ones(matrix.shape[0], matrix.dtype))
        except (ValueError, RuntimeError, ArithmeticError) as error:
            raise Unsuitable(f"{kind} broke down ({error})") from error
        settings.progress("Multigrid", 1.0)
        self.description = f"{kind} multigrid with {len(self._levels.levels)} levels"

    def _cycle(self, depth: int, b: Array) -> Array:
        """Run a V-cycle; pyamg's own driver also computes residual norms, at twice the cost."""
        level = self._levels.levels[depth]
        if depth == len(self._levels.levels) - 1:
            return np.asarray(self._levels.coarse_solver(level.A, b))
        x = np.zeros_like(b)
        level.presmoother(level.A, x, b)
        x += level.P @ self._cycle(depth + 1, level.R @ (b - level.A @ x))
        level.postsmoother(level.A, x, b)
        return x

    def solve(self, b: Array) -> Array:
        if self._basis is None:
            return self._cycle(0, b) / -self._rate
        return np.asarray((self._basis[1] @ self._cycle(0, self._basis[0] @ b)).real / -self._rate)

    @cached_property
    def _transposed(self) -> "_Multigrid | None":
        """A second hierarchy, as pyamg's smoothers have no transposes."""
        try:
            return _Multigrid(*self._arguments, transposed=True)
        except Unsuitable:
            return None

    def solve_transposed(self, b: Array) -> Array:
        return np.full_like(b, np.nan) if self._transposed is None else self._transposed.solve(b)
