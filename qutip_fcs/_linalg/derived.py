"""Generators made from another one. They conserve no trace, so they are solved with a shift."""

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._typing import Array
from .operator import BlockForm, Generator, Jump, complex_basis
from .wide import Wide, combine, multiply, widen

#: A shift too small to change anything, for a derived generator that is regular as it is.
NO_SHIFT = sys.float_info.min


class _Derived(Generator):
    def __init__(self, base: Generator) -> None:
        self._base, self.rate, self.depth = base, base.rate, base.depth

    def closed_classes(self) -> int:
        return self._base.closed_classes()


class _DriftAlone:
    """A block form whose jumps no longer have the rates that it knows."""

    def __init__(self, form: BlockForm) -> None:
        self._form, self.sizes = form, form.sizes

    def blocks(self) -> list[Array]:
        return self._form.blocks()

    def split(self, x: Array, dtype: Any) -> list[Array]:
        return self._form.split(x, dtype)

    def join(self, blocks: list[Array], factor: float) -> Array:
        return self._form.join(blocks, factor)

    def jumps(self) -> list[Any]:
        return []


class Tilted(_Derived):
    """The generator plus multiples of counting terms."""

    def __init__(self, base: Generator, terms: Sequence[tuple[float, Jump]]) -> None:
        super().__init__(base)
        self.size, self.populations, self.singles = base.size, base.populations, base.singles
        self._terms, self.entries = terms, base.entries
        self.magnitudes = base.magnitudes + sum(abs(f) * jump.readout for f, jump in terms)
        self._matrix: Any = None

    def apply(self, x: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        return sum((f * jump.apply(x) for f, jump in self._terms), self._base.apply(x))

    def apply_wide(self, x: Wide) -> Wide:
        return widen(combine([(1.0, self._base(x)), *((f, jump(x)) for f, jump in self._terms)]))

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            self._matrix = sum((f * jump.matrix() for f, jump in self._terms), self._base.matrix())
        return self._matrix

    def dense(self) -> Array:
        return sum((f * jump.dense() for f, jump in self._terms), self._base.dense())

    def block_form(self) -> BlockForm:
        return _DriftAlone(self._base.block_form())

    def elimination_order(self) -> Array:
        return self._base.elimination_order()


class Complexified:
    """A generator on complex combinations of its vectors: on matrices that are not Hermitian.

    Every entry of such a matrix is an unknown of its own, held as a pair of reals.
    """

    def __init__(self, base: Generator) -> None:
        self.base = base
        self._into, self._out = complex_basis(base.size, base.singles)

    def pairs(self, z: Array) -> Array:
        return np.asarray(self._into @ z, complex).view(float)

    def combination(self, pairs: Array) -> Array:
        return np.asarray(self._out @ pairs.view(complex))

    @cached_property
    def matrix(self) -> sp.csr_array:
        entries = self._into @ self.base.matrix() @ self._out
        real = sp.kron(entries.real, np.eye(2), "csr") + sp.kron(entries.imag, _TIMES_I, "csr")
        real.eliminate_zeros()
        return sp.csr_array(real)


_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class AtFrequency(_Derived):
    """The generator minus i times `frequency`, on the pairs of `Complexified`."""

    has_blocks = False

    def __init__(self, space: Complexified, frequency: float) -> None:
        base = space.base
        super().__init__(base)
        self._space, self._frequency = space, frequency
        self.size, self.populations, self.singles = 2 * base.size, base.populations, 0
        self.entries = 2 * base.entries
        self.magnitudes = np.repeat(base.magnitudes, 2) + abs(frequency)
        self._matrix: Any = None

    def apply(self, x: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        z, apply = self._space.combination(x), self._base.apply
        image = apply(z.real.copy()) + 1j * apply(z.imag.copy())
        return self._space.pairs(image - 1j * self._frequency * z)

    def apply_wide(self, x: Wide) -> Wide:
        return multiply(self.matrix(), x)

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            turn = sp.kron(sp.eye_array(self._base.size), self._frequency * _TIMES_I, "csr")
            self._matrix = self._space.matrix - sp.csr_array(turn)
        return self._matrix

    def block_form(self) -> BlockForm:
        raise TypeError("a matrix that is not Hermitian has no real block form")

    def elimination_order(self) -> Array:
        order, singles = self._base.elimination_order(), self._base.singles
        both = np.column_stack([np.maximum(order, 2 * order - singles), 2 * order - singles + 1])
        return np.asarray(both[np.column_stack([order >= 0, order >= singles])])
