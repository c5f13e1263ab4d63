"""A generator in a basis that does not show which vectors are physical states."""

from abc import abstractmethod
from zlib import crc32

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.precision.wide import Vector, combine, head_sum, narrow
from qutip_fcs._support.arrays import Array

from .operator import Generator, Matrix, MatrixJump, Terms


def perturbed(errors: sp.csr_array, rng: np.random.Generator) -> sp.csr_array:
    """Return a random matrix whose entries have these standard deviations."""
    change = errors.copy()
    change.data *= rng.standard_normal(change.nnz)
    return change


class RoundedJump(MatrixJump):
    """A counting term whose entries may cancel, so that their `errors` matter."""

    def __init__(self, matrix: sp.csr_array, populations: int, errors: sp.csr_array) -> None:
        super().__init__(matrix, populations)
        self._errors, self.column_errors = errors, np.asarray(errors.sum(axis=0)).ravel()
        # Each jump needs random numbers of its own, and others than the generator's.
        self._stream = crc32(matrix.data.tobytes(), crc32(matrix.indices.tobytes()))

    def entry_rounding(self, seed: int) -> Terms:
        rng = np.random.default_rng([seed, 1, self._stream])
        return [(1.0, Matrix(perturbed(self._errors, rng)))]

    def rounding(self, seed: int) -> Terms:
        return self.entry_rounding(seed)


class AnyBasis(Generator):
    """Its populations may be negative, and its evolution may lengthen a vector for a while.

    A complex one holds the real parts of the populations, their imaginary parts, and then pairs.
    It stands for the complex matrix only on vectors whose trace is real.
    """

    has_blocks = False

    @property
    @abstractmethod
    def places(self) -> Array:
        """The places of the unknowns' real parts and, in a second row, of any imaginary ones."""

    @property
    def is_complex(self) -> bool:
        return len(self.places) == 2

    @property
    def unknowns(self) -> int:
        """How many real or complex unknowns there are."""
        return int(self.places.shape[1])

    def as_complex(self, x: Array) -> Array:
        """Return a vector or a dense matrix in terms of the unknowns, complex ones if they are."""
        if not self.is_complex:
            return x
        real, imaginary = self.places
        columns = x if x.ndim == 1 else x[:, real]
        return np.asarray(columns[real] + 1j * columns[imaginary])

    def as_real(self, z: Array) -> Array:
        """Undo `as_complex` for a vector."""
        x = np.empty(self.size)
        x[self.places] = (z.real, z.imag)[: len(self.places)]
        return x

    def with_real_trace(self, x: Vector) -> Vector:
        """Turn the phase of a vector whose trace is nearly real, in the precision of `x`."""
        real = head_sum(x, self.populations)
        if not (self.is_complex and real):
            return x
        imaginary = head_sum(x, 2 * self.populations) - real
        times_i = self.as_real(1j * self.as_complex(narrow(x)))
        return combine([(1.0, x), (-imaginary / real, times_i)])
