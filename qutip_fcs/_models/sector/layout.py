"""Stores the sector of a Hermitian matrix as a real vector.

The vector lists the diagonal entries, then the real and imaginary part of one entry of each
conjugate pair. So it is as long as the sector, and half the size of the complex one.
A *node* is one population or one such coherence, taken as a complex number.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support.arrays import Array

# A state is returned sparse above this dimension, if its sector is under this share of it.
# A smaller dense one takes 160 kB at most.
_DENSE_DIMENSION, _SPARSE_FILL = 100, 0.25


class Layout:
    """Which entries of a `dimension` x `dimension` Hermitian matrix are kept, and where."""

    def __init__(self, dimension: int, states: Array, first: Array, second: Array) -> None:
        self.dimension = dimension
        #: The basis state of each population.
        self.states = states
        #: The row and the column of each coherence.
        self.first, self.second = first, second
        self.populations = len(states)
        self.size = len(states) + 2 * len(first)

    def same_as(self, other: object) -> bool:
        return (
            isinstance(other, Layout)
            and self.dimension == other.dimension
            and np.array_equal(self.states, other.states)
            and np.array_equal(self.first, other.first)
            and np.array_equal(self.second, other.second)
        )

    def node_entries(self) -> tuple[Array, Array]:
        """Return the row and the column of every population and coherence."""
        return np.concatenate([self.states, self.first]), np.concatenate([self.states, self.second])

    def pack(self, matrix: Any) -> Array:
        """Return the Hermitian part of a dense or sparse matrix, within the sector."""
        rows, columns = self.node_entries()
        upper = np.asarray(matrix[rows, columns], complex).ravel()
        nodes = 0.5 * (upper + np.asarray(matrix[columns, rows]).ravel().conj())
        return self.from_nodes(nodes)

    def from_nodes(self, nodes: Array) -> Array:
        """Return the real vector, given the complex value of each node."""
        head = self.populations
        return np.concatenate([nodes[:head].real, nodes[head:].view(nodes.real.dtype)], dtype=float)

    def unpack(self, x: Array) -> Any:
        """Return the Hermitian matrix: dense, unless it is large and mostly outside the sector."""
        diagonal, upper = x[: self.populations], x[self.populations :].view(complex)
        rows = np.concatenate([self.states, self.first, self.second])
        columns = np.concatenate([self.states, self.second, self.first])
        values = np.concatenate([diagonal, upper, upper.conj()])
        if self.dimension > _DENSE_DIMENSION and self.size < _SPARSE_FILL * self.dimension**2:
            return sp.csr_array((values, (rows, columns)), shape=(self.dimension,) * 2)
        matrix = np.zeros((self.dimension,) * 2, complex)
        matrix[rows, columns] = values
        return matrix

    def holds(self, matrix: Any) -> bool:
        """Tell whether all the non-zero entries of a matrix lie in the sector."""
        inside = abs(self.unpack(np.ones(self.size)) * 1.0) > 0
        return bool(sp.csr_array(matrix).multiply(inside).count_nonzero() == (matrix != 0).sum())

    def per_unknown(self, per_node: Array) -> Array:
        """Give both parts of each coherence the value of their node."""
        head = self.populations
        return np.concatenate([per_node[:head], per_node[head:].repeat(2)])


def real_entries(
    rows: Array, columns: Array, conjugated: Array, values: Array, singles: int
) -> tuple[Array, Array, Array]:
    """Write out a map between nodes as real entries; repeated ones are meant to add up.

    Each complex value multiplies the node in its column, or that node's conjugate.
    """
    complex_row, complex_column = rows >= singles, columns >= singles
    rows = np.where(complex_row, 2 * rows - singles, rows)
    columns = np.where(complex_column, 2 * columns - singles, columns)
    sign = np.where(conjugated, -1.0, 1.0)
    real, imaginary = values.real, values.imag
    has_real, has_imaginary = real != 0, imaginary != 0
    a = has_real.nonzero()[0]
    b = (has_imaginary & complex_column).nonzero()[0]
    c = (has_imaginary & complex_row).nonzero()[0]
    d = (has_real & complex_row & complex_column).nonzero()[0]
    return (
        np.concatenate([rows[a], rows[b], rows[c] + 1, rows[d] + 1]),
        np.concatenate([columns[a], columns[b] + 1, columns[c], columns[d] + 1]),
        np.concatenate([real[a], -sign[b] * imaginary[b], imaginary[c], sign[d] * real[d]]),
    )
