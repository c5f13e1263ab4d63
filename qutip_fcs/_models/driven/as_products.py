"""Applies a model with many signals by products of dense operators, and forms no superoperator.

A function that returns a jump can take a hundred signals, whose pairs would each need a matrix.
"""

from collections.abc import Sequence

import numpy as np

from qutip_fcs._linalg.propagation.dynamics import Modulated
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array

from .maps import Parts

# It is quicker from so many matrices on, if they have more entries than the second number, and more
# than the third share of the multiplications that the products take.
_MANY_TERMS, _MANY_ENTRIES, _SHARE_OF_PRODUCTS = 16, 2e5, 0.5


def are_quicker(hamiltonian: Parts, jumps: Sequence[Parts], dimension: int) -> bool:
    terms = len(hamiltonian) + max((len(parts) ** 2 / 2 for parts in jumps), default=0)
    entries = sum(4.0 * dimension * len(matrix.values) for matrix, _ in hamiltonian)
    entries += sum(sum(len(matrix.values) for matrix, _ in parts) ** 2.0 for parts in jumps)
    products = (1 + len(jumps)) * float(dimension) ** 3
    return terms > _MANY_TERMS and entries > max(_MANY_ENTRIES, _SHARE_OF_PRODUCTS * products)


def whole_layout(dimension: int) -> Layout:
    return Layout(dimension, np.arange(dimension), *np.triu_indices(dimension, 1))


class _Sum:
    """A dense operator, as a function of the signals."""

    def __init__(self, parts: Parts, dimension: int) -> None:
        self._shape = dimension, dimension
        self._matrices = np.array([m.dense() for m, _ in parts], complex).reshape(
            len(parts), dimension**2
        )
        self._factors = np.full((len(parts), max((len(p) for _, p in parts), default=0)), -1)
        for row, (_, product) in zip(self._factors, parts, strict=True):
            row[: len(product)] = product

    def at(self, signals: Array) -> Array:
        coefficients = np.append(signals, 1.0)[self._factors].prod(axis=1)
        return (
            np.asarray(coefficients @ self._matrices.view(float)).view(complex).reshape(self._shape)
        )


class Products(Modulated):
    """X -> G X + X G† + the sum of c X c†. If it `dissipates`, G also holds the loss of the c."""

    def __init__(
        self,
        layout: Layout,
        drift: Parts,
        jumps: Sequence[Parts],
        typical: Array,
        *,
        dissipates: bool,
    ) -> None:
        self._layout, self._typical, self._dissipates = layout, typical, dissipates
        self._drift, *self._jumps = (_Sum(parts, layout.dimension) for parts in (drift, *jumps))

    def apply_at(self, signals: Array, vectors: Array) -> Array:
        d, first, second = self._layout.dimension, self._layout.first, self._layout.second
        states, levels = np.empty((len(vectors), d, d), complex), self._layout.states
        upper = vectors[:, d::2] + 1j * vectors[:, d + 1 :: 2]
        states[:, levels, levels] = vectors[:, :d]
        states[:, first, second], states[:, second, first] = upper, upper.conj()
        drift, jumps = self._drift.at(signals), [jump.at(signals) for jump in self._jumps]
        if self._dissipates:
            drift = drift - 0.5 * sum(c.conj().T @ c for c in jumps)
        half = sum((0.5 * c @ states @ c.conj().T for c in jumps), drift @ states)
        upper = np.ascontiguousarray(half[:, first, second] + half[:, second, first].conj())
        return np.hstack([2 * half[:, levels, levels].real, upper.view(float)])

    def apply(self, x: Array) -> Array:
        return np.asarray(self.apply_at(self._typical, x[None])[0])
