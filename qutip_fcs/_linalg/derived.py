"""Generators made from another one. They conserve no trace, so they are solved with a shift."""

import sys
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._typing import Array
from .operator import BlockForm, Generator, Jump, Operator, Sum, Terms, complex_basis
from .scaling import Scaling
from .wide import Scalar, Wide, multiply

#: A shift too small to change anything, for a derived generator that is regular as it is.
NO_SHIFT = sys.float_info.min


class _Derived(Generator):
    def __init__(self, base: Generator) -> None:
        self._base, self.rate, self.depth = base, base.rate, base.depth

    def closed_classes(self) -> int:
        return self._base.closed_classes()


class _DriftAlone:
    """A block form whose jumps no longer have the rates that it knows."""

    def __init__(self, generator: Generator, scaling: Scaling | None) -> None:
        self._generator, self._scaling = generator, scaling
        self._form = generator.block_form()
        self.sizes = self._form.sizes

    def blocks(self) -> list[Array]:
        if self._scaling is None:
            return self._form.blocks()
        index = np.zeros(self._generator.size)
        index[: self._generator.populations] = np.arange(self._generator.populations)
        states = [x.diagonal(0, 1, 2).real.astype(int) for x in self.split(index, complex)]
        return [
            self._scaling.of_operator(own[:, :, None], own[:, None, :], stack, 0)
            for own, stack in zip(states, self._form.blocks(), strict=True)
        ]

    def split(self, x: Array, dtype: Any) -> list[Array]:
        return self._form.split(x, dtype)

    def join(self, blocks: list[Array], factor: float) -> Array:
        return self._form.join(blocks, factor)

    def jumps(self) -> list[Any]:
        return []


def rescaled_term(
    factor: Scalar, operator: Operator, scaling: Scaling | None
) -> tuple[Scalar, Operator]:
    """Return a term in the scaled unknowns. The factor may lie far outside double precision."""
    if scaling is None or scaling.is_identity:
        return factor, operator
    exact = Fraction(factor)
    power = (exact.numerator.bit_length() - exact.denominator.bit_length()) // 2
    return exact / Fraction(4) ** power, operator.rescaled(scaling, power)


class Combination(Sum, _Derived):
    """A sum of `terms` on the sector of `base`, with the same evolution between jumps."""

    def __init__(self, base: Generator, terms: Terms, scaling: Scaling | None = None) -> None:
        _Derived.__init__(self, base)
        Sum.__init__(self, base.size, [rescaled_term(f, part, scaling) for f, part in terms if f])
        self.populations, self.singles, self.entries = base.populations, base.singles, base.entries
        self.magnitudes, self._scaling = base.magnitudes, scaling

    def block_form(self) -> BlockForm:
        return _DriftAlone(self._base, self._scaling)

    def elimination_order(self) -> Array:
        return self._base.elimination_order()

    def states_of_unknowns(self) -> tuple[Array, Array]:
        return self._base.states_of_unknowns()


class Tilted(Combination):
    """The generator with the gain of each jump multiplied by a factor; 0 removes it exactly."""

    def __init__(
        self, base: Generator, gains: Sequence[tuple[Scalar, Jump]], scaling: Scaling | None = None
    ) -> None:
        super().__init__(base, [*base.without([jump for _, jump in gains]), *gains], scaling)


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
