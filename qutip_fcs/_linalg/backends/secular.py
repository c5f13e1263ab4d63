"""The secular approximation of a generator, inverted.

In the eigenbasis of H it damps each coherence on its own, and joins the populations by a rate
equation. That is the no-jump evolution to first order in the decay, plus the jumps that act on
populations. Its basis is unitary, and real if H is, which makes it up to four times cheaper to
apply than the exact no-jump inverse.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qutip_fcs._linalg.operators.operator import BlockForm
from qutip_fcs._support.arrays import Array

# In units of the typical rate: keeps an undamped coherence, and the rate equation, invertible.
_COHERENCE_DAMPING, _POPULATION_DAMPING = 1e-3, 1e-6
# Columns transposed at once, so that they stay in the cache.
_STRIP = 48
# The basis is held as a sparse matrix above this many states, if its blocks fill less than this
# share. Chosen by trial.
_SPARSE_STATES, _SPARSE_SHARE = 200, 0.05


def adjoint(stack: Array) -> Array:
    return stack.conj().swapaxes(-1, -2)


def _real_if_possible(matrix: Any) -> Any:
    return matrix if abs(matrix.imag).max() else matrix.real


def _add_transposed(y: Array, x: Array, factors: Array) -> None:
    """Add ``x.T * factors`` to y in strips, as a large transpose at once misses the cache."""
    for top in range(0, x.shape[1], _STRIP):
        strip = slice(top, top + _STRIP)
        y[:, strip] += x[:, :, strip].copy().swapaxes(1, 2) * factors[:, strip]


class Secular:
    """Solves with the secular generator, minus `shift`, in units of `rate`."""

    basis = "the eigenbasis of H"

    def __init__(self, form: BlockForm, drift: list[Array], rate: float, shift: complex) -> None:
        self._form, self._rate = form, rate
        hamiltonians = [0.5j * (g - adjoint(g)) for g in drift]
        # With a complex shift, the vectors are complex combinations of Hermitian matrices.
        self._hermitian = not shift.imag
        self._real = self._hermitian and not any(h.imag.any() for h in hamiltonians)
        energies, bases = zip(
            *(np.linalg.eigh(h.real if self._real else h) for h in hamiltonians), strict=True
        )
        decays = [_real_if_possible(-(g + adjoint(g))) for g in drift]
        decay = [(v.conj() * (d @ v)).sum(axis=1).real for v, d in zip(bases, decays, strict=True)]
        self._cuts = np.cumsum([d.size for d in decay])[:-1]
        transfers, elastic = self._jumps_in_basis(bases)
        self._dtype = np.float32 if self._real else np.complex64
        self._bases = [(v.astype(self._dtype), adjoint(v).astype(self._dtype, "C")) for v in bases]
        self._inverse_eigenvalues = []
        for energy, loss, own in zip(energies, decay, np.split(elastic, self._cuts), strict=True):
            pole = -1j * energy - 0.5 * (loss + _COHERENCE_DAMPING)
            amplitudes = own.reshape(*energy.shape, -1)
            reciprocal = 1 / (
                pole[:, :, None]
                + pole.conj()[:, None, :]
                + amplitudes @ adjoint(amplitudes)
                - shift
            )
            parts = (reciprocal.real, reciprocal.imag) if self._real else (reciprocal,)
            self._inverse_eigenvalues.append([part.astype(self._dtype) for part in parts])
        loss = np.concatenate(decay, axis=None) + shift + _POPULATION_DAMPING
        self._populations: tuple[Callable[[Array], Array], ...]
        if sp.issparse(transfers):
            solve = splu(sp.csc_matrix(transfers - sp.diags_array(loss))).solve
            self._populations = solve, partial(solve, trans="H")
        else:
            inverse = np.linalg.inv(transfers - np.diag(loss))
            self._populations = inverse.dot, adjoint(inverse).dot

    def _jumps_in_basis(self, bases: tuple[Array, ...]) -> tuple[Any, Array]:
        """Return the rates between eigenstates, and the diagonal of each jump as a column."""
        blocks = [block for stack in bases for block in stack]
        count = int(self._form.sizes.sum())
        sparse = (
            count > _SPARSE_STATES
            and sum(block.size for block in blocks) < _SPARSE_SHARE * count**2
        )
        if sparse:
            # One sparse block tells SciPy which of its two interfaces to return.
            basis = sp.block_diag([sp.coo_array(blocks[0]), *blocks[1:]], format="csr")
        else:
            basis = la.block_diag(*blocks)
        transfers = sp.csr_array((count, count)) if sparse else np.zeros((count, count))
        elastic = [np.zeros(count)]
        for jump in self._form.jumps():
            in_basis = basis.conj().T @ (_real_if_possible(jump) @ basis) / self._rate**0.5
            in_basis = sp.csr_array(in_basis) if sparse else in_basis
            transfers = transfers + abs(in_basis) ** 2
            elastic.append(in_basis.diagonal())
        return transfers, np.column_stack(elastic)

    def __call__(self, b: Array, dual: bool = False) -> Array:
        """With `dual`, solve with the adjoint for the inner product tr(X† Y)."""
        stacks = self._form.split(np.ascontiguousarray(b.real), self._dtype)
        if not self._hermitian:
            others = self._form.split(b.imag.copy(), self._dtype)
            stacks = [x + 1j * other for x, other in zip(stacks, others, strict=True)]
        stacks = [back @ x @ basis for x, (basis, back) in zip(stacks, self._bases, strict=True)]
        diagonals = np.concatenate([x.diagonal(axis1=1, axis2=2) for x in stacks], axis=None)
        diagonals = diagonals.real.astype(float) if self._hermitian else diagonals.astype(complex)
        populations = np.split(self._populations[dual](diagonals), self._cuts)
        for k, (x, reciprocals, (basis, back)) in enumerate(
            zip(stacks, self._inverse_eigenvalues, self._bases, strict=True)
        ):
            y = x * (reciprocals[0].conj() if dual else reciprocals[0])
            if self._real:
                _add_transposed(y, x, -reciprocals[1] if dual else reciprocals[1])
            y.reshape(len(y), -1)[:, :: y.shape[1] + 1] = populations[k].reshape(len(y), -1)
            stacks[k] = basis @ y @ back
        x = self._form.join(stacks, 1 / self._rate)
        if self._hermitian:
            return x
        return x + 1j * self._form.join([-1j * stack for stack in stacks], 1 / self._rate)
