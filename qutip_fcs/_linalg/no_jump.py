"""The back end "no-jump": the evolution between jumps, inverted, as the preconditioner.

That evolution is ``X -> G X + X G†``, so inverting it is a Lyapunov equation of the size of the
Hamiltonian. Beugnot, Gregory, Robin and Tilloy (arXiv:2608.30860) use it for steady states.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg as la

from .. import _memory
from .._typing import Array
from .backend import Attempt, Settings
from .operator import Generator


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    yield partial(_NoJump, generator, shift, settings)


def _adjoint(stack: Array) -> Array:
    return np.ascontiguousarray(stack.conj().swapaxes(-1, -2))


class _Diagonalised:
    """Solves the equation for a stack of blocks in the eigenbasis of each."""

    def __init__(self, values: Array, vectors: Array, inverse: Array, dtype: type) -> None:
        self._gains = (1 / (values[:, :, None] + values.conj()[:, None, :])).astype(dtype)
        self._into = inverse.astype(dtype), _adjoint(inverse).astype(dtype)
        self._out = vectors.astype(dtype), _adjoint(vectors).astype(dtype)

    def __call__(self, b: Array) -> Array:
        x = self._into[0] @ b @ self._into[1]
        x *= self._gains
        return np.asarray(self._out[0] @ x @ self._out[1])


class _Triangularised:
    """Solves it in the Schur basis, which is slower, and stable for a defective G too."""

    def __init__(self, stack: Array) -> None:
        self._forms = [la.schur(block, output="complex") for block in stack]

    def __call__(self, b: Array) -> Array:
        solutions = []
        for (triangle, basis), block in zip(self._forms, b, strict=True):
            x = basis.conj().T @ block @ basis
            _sylvester(triangle, triangle, x)
            solutions.append(basis @ x @ basis.conj().T)
        return np.array(solutions)


def _sylvester(a: Array, b: Array, c: Array) -> None:
    """Overwrite c with the x of ``a x + x b† = c``; halving puts most work in matrix products."""
    rows, columns = c.shape
    if max(rows, columns) <= 48:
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
    """Return the eigenvalues, the eigenvectors, their inverse, and its size."""
    values, vectors = np.linalg.eig(stack)
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return values, vectors, vectors, np.inf
    with np.errstate(all="ignore"):
        return values, vectors, inverse, float(np.linalg.norm(inverse, axis=-1).max())


class _NoJump:
    method = "no-jump"
    exact = False
    patience = 300

    def __init__(self, generator: Generator, shift: float, settings: Settings) -> None:
        self._form = generator.block_form()
        entries = float((self._form.sizes.astype(float) ** 2).sum())
        _memory.require(200 * entries, f"the no-jump inverse on {entries:,.0f} unknowns")
        self._rate = generator.rate
        # A dark state makes G singular; the shift keeps the inverse bounded.
        damping = (
            1e-3 if settings.shift is None else max(settings.shift, 1e-12)
        ) + shift / self._rate
        settings.progress("Diagonalising", 0.0)
        stacks = [g / self._rate - 0.5 * damping * np.eye(g.shape[1]) for g in self._form.blocks()]
        systems = [_eigensystem(stack) for stack in stacks]
        # The solution loses digits as the square of the eigenvectors' condition number.
        single = all(system[3] < 100 for system in systems)
        self._dtype = np.complex64 if single else np.complex128
        self._solvers = [
            _Diagonalised(*system[:3], self._dtype) if system[3] < 1e6 else _Triangularised(stack)
            for stack, system in zip(stacks, systems, strict=True)
        ]
        settings.progress("Diagonalising", 1.0)
        schur = any(isinstance(solver, _Triangularised) for solver in self._solvers)
        self.description = f"no-jump inverse in the {'Schur basis' if schur else 'eigenbasis'}"

    def solve(self, b: Array) -> Array:
        blocks = self._form.split(b, self._dtype)
        x = self._form.join([solve(x) for solve, x in zip(self._solvers, blocks, strict=True)])
        x /= self._rate
        return x
