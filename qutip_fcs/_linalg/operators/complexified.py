"""A generator minus iω, as a real system of twice the size that every back end can solve."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.precision.wide import Wide, combine, multiply, widen
from qutip_fcs._support.arrays import Array

from .operator import BlockForm, Generator, complex_basis


def by_parts(real_map: Callable[[Array], Any], z: Array) -> Array:
    """Apply a real linear map to a complex vector."""
    image = real_map(z.real.copy())
    return np.asarray(image + 1j * real_map(z.imag.copy()) if z.imag.any() else image)


def _real_form(matrix: sp.csr_array) -> sp.csr_array:
    """Return the same map for vectors that hold each complex entry as a pair of reals."""
    a, b = matrix.data.real, matrix.data.imag
    blocks = np.column_stack([a, -b, b, a]).reshape(-1, 2, 2)
    shape = (2 * matrix.shape[0],) * 2
    real = sp.bsr_array((blocks, matrix.indices, matrix.indptr), shape=shape).tocsr()
    real.eliminate_zeros()
    real.sort_indices()
    return real


class Complexified:
    """A generator on complex combinations of its vectors: on matrices that are not Hermitian.

    Every entry of such a matrix is an unknown of its own, held as a pair of reals.
    """

    def __init__(self, base: Generator) -> None:
        self.base = base
        into, out = complex_basis(base.size, base.singles)
        # Indexed by `adjoint`. For the adjoint, the change of basis is the inverse conjugate
        # transpose.
        self._into, self._out = (into, out.conj().T.tocsr()), (out, into.conj().T.tocsr())

    def pairs(self, z: Array, adjoint: bool = False) -> Array:
        """Convert a complex combination of vectors to the real vector that the back ends use."""
        return np.asarray(self._into[adjoint] @ z, complex).view(float)

    def combination(self, pairs: Array, adjoint: bool = False) -> Array:
        """Undo `pairs`."""
        return np.asarray(self._out[adjoint] @ pairs.view(complex))

    @cached_property
    def matrix(self) -> sp.csr_array:
        return _real_form(self._into[False] @ self.base.matrix() @ self._out[False])

    @cached_property
    def times_i(self) -> sp.csr_array:
        return _real_form(1j * sp.eye_array(self.base.size, format="csr"))

    @cached_property
    def _real_bases(self) -> tuple[sp.csr_array, sp.csr_array]:
        return _real_form(self._into[False]), _real_form(self._out[False])

    def apply_wide(self, pairs: Wide) -> Wide:
        into, out = self._real_bases
        z, image = multiply(out, pairs), Wide.zeros(len(pairs.high))
        for part in (slice(0, None, 2), slice(1, None, 2)):
            product = self.base.apply_wide(Wide(z.high[part].copy(), z.low[part].copy()))
            image.high[part], image.low[part] = product.high, product.low
        return multiply(into, image)


class AtFrequency(Generator):
    """The generator minus i times `frequency`, on the pairs of `Complexified`."""

    has_blocks = False

    def __init__(self, space: Complexified, frequency: float) -> None:
        self._base = base = space.base
        self._space, self._frequency = space, frequency
        self.size, self.populations, self.singles = 2 * base.size, base.populations, 0
        self.rate, self.depth, self.entries = base.rate, base.depth, 2 * base.entries
        self.magnitudes = np.repeat(base.magnitudes, 2) + abs(frequency)
        self._matrix: Any = None

    def apply(self, x: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        z = self._space.combination(x)
        return self._space.pairs(by_parts(self._base.apply, z) - 1j * self._frequency * z)

    def apply_transposed(self, x: Any) -> Any:
        if isinstance(x, Wide):
            return super().apply_transposed(x)
        if self._matrix is not None:
            return self._transpose @ x
        z = self._space.combination(x, adjoint=True)
        image = by_parts(self._base.apply_transposed, z) + 1j * self._frequency * z
        return self._space.pairs(image, adjoint=True)

    def apply_wide(self, x: Wide) -> Wide:
        times_i = multiply(self._space.times_i, x)
        return widen(combine([(1.0, self._space.apply_wide(x)), (-self._frequency, times_i)]))

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            self._matrix = self._space.matrix - self._frequency * self._space.times_i
        return self._matrix

    @cached_property
    def _transpose(self) -> sp.csc_array:
        return self.matrix().T

    def block_form(self) -> BlockForm:
        raise TypeError("a matrix that is not Hermitian has no real block form")

    def closed_classes(self) -> int:
        return self._base.closed_classes()

    def elimination_order(self) -> Array:
        order, singles = self._base.elimination_order(), self._base.singles
        both = np.column_stack([np.maximum(order, 2 * order - singles), 2 * order - singles + 1])
        return np.asarray(both[np.column_stack([order >= 0, order >= singles])])
