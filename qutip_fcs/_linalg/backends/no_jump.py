"""The back end "no-jump": the evolution between jumps, inverted, as the preconditioner.

That evolution is ``X -> G X + X G†``, so inverting it is a Lyapunov equation of the size of the
Hamiltonian. Beugnot, Gregory, Robin and Tilloy (arXiv:2608.30860) use it for steady states.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from qutip_fcs._linalg.operators.operator import BlockForm, Generator, norm, transposed_by
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .protocol import Attempt, Settings
from .secular import Secular, adjoint


def prepare(generator: Generator, shift: float, settings: Settings) -> Iterator[Attempt]:
    form = generator.block_form()
    rate = generator.rate
    drift = [stack / rate for stack in form.blocks()]
    secular = partial(
        _NoJump, settings, generator.singles, Secular, form, drift, rate, shift / rate
    )
    exact = partial(_NoJump, settings, generator.singles, _Exact, form, drift, rate)
    if settings.shift is not None:
        yield partial(exact, shift / rate + max(settings.shift, 1e-12))
        return
    # A dark state makes G singular, so it is damped: at first enough for single precision.
    attempts = [secular, partial(exact, shift / rate + 1e-3)]
    yield from attempts if _hamiltonian_dominates(drift) else attempts[::-1]
    yield partial(exact, shift / rate + 1e-10)


def _hamiltonian_dominates(drift: list[Array]) -> bool:
    """Tell whether the eigenbasis of H says much about that of G."""
    coherent = dissipative = 0.0
    for stack in drift:
        mean = np.trace(stack, axis1=1, axis2=2)[:, None, None] / stack.shape[1]
        centred = stack - mean * np.eye(stack.shape[1])
        coherent += norm(centred - adjoint(centred)) ** 2
        dissipative += norm(centred + adjoint(centred)) ** 2
    return coherent >= dissipative


class _Diagonalised:
    """Solves the equation for a stack of blocks in the eigenbasis of each."""

    def __init__(self, values: Array, vectors: Array, inverse: Array, dtype: type) -> None:
        self._gains = (1 / (values[:, :, None] + values.conj()[:, None, :])).astype(dtype)
        self._into: tuple[Array, Array] = inverse.astype(dtype), adjoint(inverse).astype(dtype, "C")
        self._out: tuple[Array, Array] = vectors.astype(dtype), adjoint(vectors).astype(dtype, "C")

    def __call__(self, b: Array, dual: bool) -> Array:
        into, out = (self._out[::-1], self._into[::-1]) if dual else (self._into, self._out)
        x = into[0] @ b @ into[1]
        x *= self._gains.conj() if dual else self._gains
        return np.asarray(out[0] @ x @ out[1])


class _Triangularised:
    """Solves it in the Schur basis, which is slower, and stable for a defective G too."""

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


class _Exact:
    """Solves with the no-jump evolution itself, minus `shift`, in units of `rate`."""

    def __init__(self, form: BlockForm, drift: list[Array], rate: float, shift: float) -> None:
        self._form, self._rate = form, rate
        stacks = [g - 0.5 * shift * np.eye(g.shape[1]) for g in drift]
        systems = [_eigensystem(stack) for stack in stacks]
        # The solution loses digits as the square of the eigenvectors' condition number.
        single = shift > 1e-5 and all(system[3] < 100 for system in systems)
        self._dtype = np.complex64 if single else np.complex128
        self._solvers = [
            _Diagonalised(*system[:3], self._dtype) if system[3] < 1e6 else _Triangularised(stack)
            for stack, system in zip(stacks, systems, strict=True)
        ]
        schur = any(isinstance(solver, _Triangularised) for solver in self._solvers)
        self.basis = "the Schur basis of G" if schur else "the eigenbasis of G"

    def __call__(self, b: Array, dual: bool = False) -> Array:
        """With `dual`, solve with the adjoint evolution."""
        blocks = zip(self._solvers, self._form.split(b, self._dtype), strict=True)
        return self._form.join([solve(block, dual) for solve, block in blocks], 1 / self._rate)


class _NoJump:
    method = "no-jump"
    exact = False
    patience = 200

    def __init__(
        self,
        settings: Settings,
        singles: int,
        kind: type[Secular | _Exact],
        form: BlockForm,
        *arguments: Any,
    ) -> None:
        size = sum(int(side) ** 2 for side in form.sizes)
        # An eigensystem and its work space take about 14 complex copies of the blocks.
        memory.require(224.0 * size, f"the no-jump inverse for {size:,} unknowns")
        settings.progress("Diagonalising", 0.0)
        self._solver, self._singles = kind(form, *arguments), singles
        settings.progress("Diagonalising", 1.0)
        self.description = f"no-jump inverse in {self._solver.basis}"

    def solve(self, b: Array) -> Array:
        return self._solver(b)

    def solve_transposed(self, b: Array) -> Array:
        return np.asarray(transposed_by(partial(self._solver, dual=True), b, self._singles))
