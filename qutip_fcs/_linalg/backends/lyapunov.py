"""Exact solution of the Lyapunov equation ``G X + X G† = B``, for block-diagonal G."""

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.operators.operator import BlockForm
from qutip_fcs._support.arrays import Array

from .secular import adjoint

# The solution loses digits as the square of the eigenvectors' condition number. These are the
# limits for the eigenbasis in single and in double precision; beyond them the Schur basis is used.
_SINGLE_CONDITION, _DOUBLE_CONDITION = 100, 1e6
# Single precision also needs a shift well above its rounding.
_SINGLE_SHIFT = 1e-5
# LAPACK's Sylvester solver is not blocked, so larger equations are halved. Chosen by trial.
_LAPACK_SIZE = 48


class _Diagonalised:
    """Solves the equation for a stack of blocks in the eigenbasis of each."""

    def __init__(self, values: Array, vectors: Array, inverse: Array, dtype: type) -> None:
        self._inverse_eigenvalues = (1 / (values[:, :, None] + values.conj()[:, None, :])).astype(
            dtype
        )
        self._into: tuple[Array, Array] = inverse.astype(dtype), adjoint(inverse).astype(dtype, "C")
        self._out: tuple[Array, Array] = vectors.astype(dtype), adjoint(vectors).astype(dtype, "C")

    def __call__(self, b: Array, dual: bool) -> Array:
        into, out = (self._out[::-1], self._into[::-1]) if dual else (self._into, self._out)
        x = into[0] @ b @ into[1]
        x *= self._inverse_eigenvalues.conj() if dual else self._inverse_eigenvalues
        return np.asarray(out[0] @ x @ out[1])


class _Triangularised:
    """Solves it in the Schur basis (Bartels and Stewart): slower, but stable for a defective G."""

    def __init__(self, stack: Array) -> None:
        self._forms = [la.schur(block, output="complex") for block in stack]

    def __call__(self, b: Array, dual: bool) -> Array:
        solutions, forms = [], self._forms
        if dual:
            # With the basis reversed, the adjoint is upper triangular too.
            forms = [(adjoint(t)[::-1, ::-1].copy(), u[:, ::-1].copy()) for t, u in forms]
        for (triangle, basis), block in zip(forms, b, strict=True):
            x = basis.conj().T @ block @ basis
            _sylvester(triangle, triangle, x)
            solutions.append(basis @ x @ basis.conj().T)
        return np.array(solutions)


def _sylvester(a: Array, b: Array, c: Array) -> None:
    """Overwrite c with the x of ``a x + x b† = c``; halving puts most work in matrix products."""
    rows, columns = c.shape
    if max(rows, columns) <= _LAPACK_SIZE:
        x, scale, _ = la.lapack.ztrsyl(a, b, c, tranb="C")
        c[:] = x / scale
    elif rows >= columns:
        k = rows // 2
        _sylvester(a[k:, k:], b, c[k:])
        c[:k] -= a[:k, k:] @ c[k:]
        _sylvester(a[:k, :k], b, c[:k])
    else:
        k = columns // 2
        _sylvester(a, b[k:, k:], c[:, k:])
        c[:, :k] -= c[:, k:] @ b[:k, k:].conj().T
        _sylvester(a, b[:k, :k], c[:, :k])


def _eigensystem(stack: Array) -> tuple[Array, Array, Array, float]:
    """Return the eigenvalues, the eigenvectors, their inverse, and their condition number."""
    values, vectors = np.linalg.eig(stack)
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return values, vectors, vectors, np.inf
    with np.errstate(all="ignore"):
        return values, vectors, inverse, float(np.linalg.norm(inverse, axis=-1).max())


class Lyapunov:
    """Solves with the no-jump evolution itself, minus `shift`, in units of `rate`."""

    def __init__(self, form: BlockForm, drift: list[Array], rate: float, shift: float) -> None:
        self._form, self._rate = form, rate
        stacks = [g - 0.5 * shift * np.eye(g.shape[1]) for g in drift]
        systems = [_eigensystem(stack) for stack in stacks]
        single = shift > _SINGLE_SHIFT and all(system[3] < _SINGLE_CONDITION for system in systems)
        self._dtype = np.complex64 if single else np.complex128
        self._solvers = [
            _Diagonalised(*system[:3], self._dtype)
            if system[3] < _DOUBLE_CONDITION
            else _Triangularised(stack)
            for stack, system in zip(stacks, systems, strict=True)
        ]
        schur = any(isinstance(solver, _Triangularised) for solver in self._solvers)
        self.basis = "the Schur basis of G" if schur else "the eigenbasis of G"

    def __call__(self, b: Array, dual: bool = False) -> Array:
        """With `dual`, solve with the adjoint evolution."""
        blocks = zip(self._solvers, self._form.split(b, self._dtype), strict=True)
        return self._form.join([solve(block, dual) for solve, block in blocks], 1 / self._rate)
