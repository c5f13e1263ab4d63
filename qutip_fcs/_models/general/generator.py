"""A generator in any basis, as the real matrix that the solvers work with."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.any_basis import AnyBasis, RoundedJump, perturbed
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, Matrix, Operator
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.sector import graphs
from qutip_fcs._models.sector.explicit import ExplicitGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .coordinates import Coordinates

# An imaginary part this far below the largest entry is the rounding of a change of basis. It is
# dropped, and counts as an error of the real part.
_IMAGINARY_NOISE = 1e-14


class Rounded(NamedTuple):
    """A complex matrix in the new coordinates, and the absolute errors of its entries."""

    values: sp.csr_array
    errors: sp.csr_array
    #: The error that every entry has beside its own rounding, as a share of the largest entry.
    noise: float

    @classmethod
    def of(
        cls, values: sp.csr_array, terms: sp.csr_array, uncertainty: float, noise: float
    ) -> "Rounded":
        errors = uncertainty * terms + noise * terms.max() * terms.sign()
        return cls(values, sp.csr_array(errors), noise)

    @property
    def is_real(self) -> bool:
        return is_real(self.values.data)


def is_real(values: Array) -> bool:
    return bool((abs(values.imag) <= _IMAGINARY_NOISE * abs(values).max(initial=0.0)).all())


def summed(counted: Counted) -> Entries:
    return Entries.of(sum(jump.sparse() for jump in counted.jumps))


class VectorLayout(Layout):
    """The new unknowns `kept`. It packs vectors in the user's basis, held as diagonal matrices."""

    def __init__(self, coordinates: Coordinates, kept: Array, is_complex: bool) -> None:
        inside = coordinates.is_population[kept]
        super().__init__(len(coordinates.is_population), kept[inside], kept[:0], kept[:0])
        self.coordinates, self.kept = coordinates, np.concatenate([kept[inside], kept[~inside]])
        head, index = self.populations, np.arange(len(kept))
        self.places = index[None]
        if is_complex:
            real = np.where(index < head, index, 2 * index)
            self.places = np.array([real, real + np.where(index < head, head, 1)])
        self.size = self.places.size

    def same_as(self, other: object) -> bool:
        return (
            isinstance(other, VectorLayout)
            and super().same_as(other)
            and self.size == other.size
            and np.array_equal(self.kept, other.kept)
            and not (self.coordinates.forward != other.coordinates.forward).nnz
        )

    def pack(self, matrix: Any) -> Array:
        """Return the vector within the sector; if the unknowns are real, its real part."""
        z, x = (self.coordinates.forward @ matrix.diagonal())[self.kept], np.empty(self.size)
        x[self.places] = (z.real, z.imag)[: len(self.places)]
        return x

    def unpack(self, x: Array) -> Any:
        z = np.zeros(self.dimension, complex)
        z[self.kept] = np.array([1, 1j])[: len(self.places)] @ x[self.places]
        return sp.diags_array(self.coordinates.backward @ z, format="csr")

    def holds(self, matrix: Any) -> bool:
        z = self.coordinates.forward @ matrix.diagonal()
        return bool(np.count_nonzero(z[self.kept]) == np.count_nonzero(z))

    def is_closed_under(self, matrix: sp.csr_array) -> bool:
        outside = np.ones(self.dimension, bool)
        outside[self.kept] = False
        return not (outside.any() and matrix[outside][:, self.kept].count_nonzero())

    def real_form(self, matrix: Rounded) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the real matrix on the sector, and the errors of its entries."""
        values, errors = (part[self.kept][:, self.kept] for part in matrix[:2])
        if len(self.places) == 1:
            return _tidied(values.real), _tidied(errors + abs(values.imag))
        order = self.places.ravel().argsort()
        real, imaginary = values.real, values.imag
        # The rounding of a complex product reaches both of its parts.
        blocks = [[real, -imaginary], [imaginary, real]], [[errors, errors], [errors, errors]]
        values, errors = (sp.csr_array(sp.bmat(b, "csr"))[order][:, order] for b in blocks)
        return _tidied(values), _tidied(errors)


def _tidied(matrix: Any) -> sp.csr_array:
    """Return a sorted copy, with no stored zeros and with the 32-bit indices of the kernels."""
    index = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    copy = sp.csr_array((np.array(matrix.data, float), *index), shape=matrix.shape)
    copy.eliminate_zeros()
    copy.sort_indices()
    return copy


class GeneralSector(AnyBasis, ExplicitGenerator):
    layout: VectorLayout

    def __init__(
        self,
        layout: VectorLayout,
        generator: Rounded,
        uncertainty: float,
        suits: Callable[[Entries], bool],
    ) -> None:
        """`suits` tells whether a jump can be used in the units of `layout`."""
        self._suits, self._noise = suits, generator.noise
        self.layout, head, size = layout, layout.populations, layout.size
        matrix, self._errors = layout.real_form(generator)
        self._damping = np.maximum(-matrix.diagonal(), 0)
        #: The mean decay rate of the modes, which is the same in every basis.
        self._mean_rate = abs(float(matrix.diagonal().mean())) or 1.0
        if self.is_complex:
            # As a real system, i times the steady state would be a second one. Damping the
            # imaginary part of the trace removes it, and changes no solution whose trace is real.
            index = np.full(head, head), np.arange(head, 2 * head)
            rates = np.full(head, self._mean_rate)
            matrix = _tidied(matrix - sp.csr_array((rates, index), shape=matrix.shape))
        # A column's leak is returned to the population whose entry has the largest error.
        leak_rows = np.asarray(sp.csc_array(self._errors[:head]).argmax(axis=0)).ravel()
        leak_rows[:head] = np.arange(head)
        super().__init__(layout, matrix, leak_rows, uncertainty)
        self.singles = 2 * head if self.is_complex else size
        terms = np.bincount(self._errors.indices, (self._errors.data / uncertainty) ** 2, size)
        self.magnitudes = np.maximum(self.magnitudes, np.sqrt(terms))

    @property
    def places(self) -> Array:
        return self.layout.places

    def jump(self, counted: Counted) -> Jump | None:
        entries = summed(counted)
        # A jump was most likely computed as A was, and so has its noise.
        values, terms = self.layout.coordinates.transformed(entries)
        rounded = Rounded.of(values, terms, self.uncertainty, self._noise)
        fits = self.layout.is_closed_under(rounded.values) and (self.is_complex or rounded.is_real)
        if not (fits and self._suits(entries)):
            return None
        matrix, errors = self.layout.real_form(rounded)
        return RoundedJump(matrix, self.populations, errors)

    def perturbation(self, rng: np.random.Generator) -> Operator:
        return Matrix(self._trace_preserving(perturbed(self._errors, rng)))

    def _perturbed(self, matrix: sp.csr_array, rng: np.random.Generator) -> sp.csr_array:
        return self._trace_preserving(
            perturbed(sp.csr_array(self._errors.multiply(matrix != 0)), rng)
        )

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """With no basis states to go by, each unknown has a level of its own."""
        node = np.empty(self.size, np.int64)
        node[self.places] = np.arange(self.unknowns)
        targets, sources = (node[index] for index in self._errors.nonzero())
        return graphs.levels(targets, sources, self._damping[self.places[0]])

    @cached_property
    def rate(self) -> float:  # type: ignore[override]
        return self._mean_rate / max(float(self._levels[0].mean()), 1.0)

    def elimination_order(self) -> Array:
        level, rank = self._levels
        if self.is_complex:
            # The real and the imaginary part of a population are nodes of their own.
            level, rank = (np.concatenate([x[: self.populations], x]) for x in (level, rank))
        return np.lexsort((-rank, -level))

    def states_of_unknowns(self) -> tuple[Array, Array]:
        """Any unknown may belong to any state, so all are booked on the first."""
        first = np.zeros(self.size, np.int64)
        return first, first

    def block_form(self) -> BlockForm:
        raise ModelError(
            '`method` must not be "no-jump" for a generator in a general basis, which hides the '
            'evolution between jumps. Use "auto".'
        )
