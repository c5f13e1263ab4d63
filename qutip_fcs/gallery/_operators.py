"""Operator algebra for the models, in SciPy.

QuTiP's sums and products drop entries under 1e-14, which erases a model written in small units.
Switching that off would change a global setting, so operators become ``Qobj`` only when complete.
"""

from collections.abc import Iterable, Sequence
from math import prod, sqrt
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from qutip import Qobj

Matrix: TypeAlias = sp.csr_array


def diagonal(values: np.ndarray, offset: int = 0) -> Matrix:
    """Return the matrix with `values` on one diagonal."""
    size = len(values) + abs(offset)
    index = np.arange(len(values))
    position = (index + max(-offset, 0), index + max(offset, 0))
    return sp.csr_array((values, position), shape=(size, size), dtype=complex)


def embed(operator: Matrix, dims: Sequence[int], site: int) -> Matrix:
    """Return `operator` acting on one factor of a tensor product."""
    before, after = sp.identity(prod(dims[:site])), sp.identity(prod(dims[site + 1 :]))
    return sp.csr_array(sp.kron(sp.kron(before, operator, format="csr"), after, format="csr"))


def destroy(dims: Sequence[int], site: int = 0) -> Matrix:
    """Return the annihilation operator of the mode at `site`."""
    return embed(diagonal(np.sqrt(np.arange(1, dims[site])), 1), dims, site)


def spin_lowering(dims: Sequence[int], site: int = 0) -> Matrix:
    """Return J- of the spin at `site`, whose state 0 is the highest. For spin 1/2 this is σ-."""
    steps = np.arange(1.0, dims[site])
    return embed(diagonal(np.sqrt(steps * steps[::-1]), -1), dims, site)


def spin_z(dims: Sequence[int], site: int = 0) -> Matrix:
    """Return Jz of the spin at `site`. For spin 1/2 this is σz / 2."""
    return embed(diagonal((dims[site] - 1) / 2 - np.arange(dims[site])), dims, site)


def dag(operator: Matrix) -> Matrix:
    """Return the adjoint."""
    return sp.csr_array(operator.conj().T)


def plus_adjoint(operator: Matrix) -> Matrix:
    """Return A + A†."""
    return operator + dag(operator)


def power(operator: Matrix, exponent: int) -> Matrix:
    """Return the matrix power, for an exponent of at least 1."""
    result = operator
    for _ in range(exponent - 1):
        result = result @ operator
    return result


def as_qobj(operator: Matrix | np.ndarray, dims: Sequence[int]) -> Qobj:
    """Wrap a finished operator, keeping all of its non-zero entries."""
    if not isinstance(operator, np.ndarray):
        operator = sp.csr_matrix(operator, dtype=complex, copy=True)
        operator.eliminate_zeros()
        operator.sort_indices()
    return Qobj(operator, dims=[[int(size) for size in dims]] * 2)


def collapse_operators(dims: Sequence[int], channels: Iterable[tuple[float, Matrix]]) -> list[Qobj]:
    """Return √rate × operator for each channel."""
    return [as_qobj(sqrt(rate) * operator, dims) for rate, operator in channels]


def counted(*pairs: tuple[Qobj, float]) -> list[tuple[Qobj, float]]:
    """Return the (jump, weight) pairs without those of zero rate.

    A current whose reverse jump never happens is then seen to be one-directional.
    """
    return [(jump, weight) for jump, weight in pairs if jump.to("csr").data_as("csr_matrix").nnz]
