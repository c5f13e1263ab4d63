"""What the solvers need to know of a generator and of its counting terms.

Every vector is real. Its first `populations` entries add up to the trace. The entries from
`singles` on come in pairs, each the real and imaginary part of one complex unknown. A *node* is
a single or a pair.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._typing import Array
from . import wide
from .wide import Vector, Wide


class Operator(ABC):
    """A real linear map on the sector, in double and in double-double precision."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Multiply in double precision."""

    @abstractmethod
    def apply_wide(self, x: Wide) -> Wide:
        """Multiply in double-double precision, with no rounding of the model's own data."""

    @abstractmethod
    def matrix(self) -> sp.csr_array:
        """Return the sparse matrix."""

    def dense(self) -> Array:
        """Return a new dense matrix."""
        return np.asarray(self.matrix().toarray())

    def __call__(self, x: Vector) -> Vector:
        return self.apply_wide(x) if isinstance(x, Wide) else self.apply(x)


class Jump(Operator):
    """A counting term."""

    #: The absolute values of the row vector ``trace @ self``.
    readout: Array


class MatrixJump(Jump):
    """A counting term given by its matrix."""

    def __init__(self, matrix: sp.csr_array, populations: int) -> None:
        self._matrix = matrix
        self.readout = np.asarray(abs(matrix[:populations]).sum(axis=0)).ravel()

    def apply(self, x: Array) -> Array:
        return np.asarray(self._matrix @ x)

    def apply_wide(self, x: Wide) -> Wide:
        return wide.multiply(self._matrix, x)

    def matrix(self) -> sp.csr_array:
        return self._matrix


class BlockForm(Protocol):
    """The part ``X -> G X + X G†`` of a generator, for block-diagonal Hermitian X."""

    #: The sizes of the blocks.
    sizes: Array

    def blocks(self) -> list[Array]:
        """Return the blocks of G, those of equal size stacked."""

    def split(self, x: Array, dtype: Any) -> list[Array]:
        """Return the blocks of X, stacked like those of G; for a real `dtype`, Re X + Im X."""

    def join(self, blocks: list[Array], factor: float) -> Array:
        """Undo `split`, taking `factor` times the Hermitian part."""

    def jumps(self) -> list[Any]:
        """Return the collapse operators, if they are known, with the states in block order."""


class Generator(Operator):
    """A trace-preserving generator, restricted to its sector."""

    size: int
    populations: int
    singles: int
    #: A typical dissipation rate: the unit of every tolerance that has one.
    rate: float
    #: The most steps from the slowest-decaying basis states to any other.
    depth: int
    #: For each unknown, the size of the terms that it enters, before they cancel.
    magnitudes: Array
    #: About how many entries the sparse matrix has. Known without assembling it.
    entries: int
    #: The relative error of the entries, if the user supplied them ready-made.
    uncertainty: float = 0.0
    #: Whether it has a `block_form`.
    has_blocks = True

    @abstractmethod
    def block_form(self) -> BlockForm:
        """Return the evolution between jumps."""

    @abstractmethod
    def elimination_order(self) -> Array:
        """Return the nodes in an order that keeps an incomplete factorisation small."""

    @abstractmethod
    def closed_classes(self) -> int:
        """Count the sets of basis states that nothing leaves; each holds a steady state."""

    def perturbation(self, rng: np.random.Generator) -> sp.csr_array:
        """Return a random trace-preserving change of the entries within their `uncertainty`."""
        return sp.csr_array((self.size, self.size))

    @cached_property
    def mean_magnitude(self) -> float:
        return float(np.add.reduce(self.magnitudes)) / self.size

    def trace(self, x: Array) -> float:
        return wide.plain_head_sum(x, self.populations)

    @cached_property
    def uniform(self) -> Array:
        """The maximally mixed state."""
        state = np.zeros(self.size)
        state[: self.populations] = 1 / self.populations
        return state


def complex_basis(size: int, singles: int) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the map from pairs (x, y) to (x + iy, x - iy), and its inverse."""
    pairs = sp.eye_array((size - singles) // 2)
    there, back = np.array([[1, 1j], [1, -1j]]), np.array([[0.5, 0.5], [-0.5j, 0.5j]])
    forward, backward = (
        sp.csr_array(sp.block_diag([sp.eye_array(singles), sp.kron(pairs, block)]), dtype=complex)
        for block in (there, back)
    )
    return forward, backward


def largest(x: Array) -> float:
    """Return the largest absolute value, or NaN; `argmax` starts up sooner than `max`."""
    sizes = np.abs(x)
    return float(sizes.item(sizes.argmax()))


def norm(x: Array) -> float:
    return math.sqrt(np.vdot(x, x).real)
