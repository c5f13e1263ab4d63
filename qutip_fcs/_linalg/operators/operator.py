"""The interfaces of a generator and of its counting terms, and the layout of their vectors.

Every vector is real. Its first `populations` entries add up to the trace. Its first `singles`
entries are real unknowns; the rest come in pairs, each the real and imaginary part of one complex
unknown, such as a coherence. A *node* is one unknown of either kind.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.precision import wide
from qutip_fcs._linalg.precision.wide import Scalar, Vector, Wide
from qutip_fcs._support.arrays import Array

from .scaling import Scaling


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

    def apply_transposed(self, x: Vector) -> Vector:
        """Multiply by the transposed matrix, in the precision of `x`."""
        if isinstance(x, Wide):
            return wide.multiply(self.matrix(), x, transposed=True)
        return np.asarray(self.matrix().T @ x)

    def rescaled(self, scaling: Scaling, power: int = 0) -> "Operator":
        """Return the operator in the scaled unknowns, times ``4**power``."""
        return Matrix(scaling.of_matrix(self.matrix(), power))

    def steps(self) -> tuple[Array, Array]:
        """Return the targets and sources of the transitions; the basis states come first."""
        targets, sources = self.matrix().nonzero()
        return targets, sources

    def rounding(self, seed: int) -> "Terms":
        """Return a random perturbation of the size of the rounding errors in the user's input."""
        return []


#: Factors and operators, to be multiplied and added.
Terms = list[tuple[Scalar, Operator]]


class Matrix(Operator):
    """An operator given by its matrix."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix

    def apply(self, x: Array) -> Array:
        return np.asarray(self._matrix @ x)

    def apply_wide(self, x: Wide) -> Wide:
        return wide.multiply(self._matrix, x)

    def matrix(self) -> sp.csr_array:
        return self._matrix


class Sum(Operator):
    """A linear combination of operators on `size` unknowns."""

    def __init__(self, size: int, terms: Sequence[tuple[Scalar, Operator]]) -> None:
        self.size, self.terms = size, terms
        self._matrix: Any = None

    def apply(self, x: Array) -> Array:
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        return sum((float(f) * part.apply(x) for f, part in self.terms), np.zeros(self.size))

    def apply_wide(self, x: Wide) -> Wide:
        images = [(f, part(x)) for f, part in self.terms]
        return wide.widen(wide.combine(images)) if images else Wide.zeros(self.size)

    def apply_transposed(self, x: Vector) -> Vector:
        if self._matrix is not None and not isinstance(x, Wide):
            return super().apply_transposed(x)
        images = [(f, part.apply_transposed(x)) for f, part in self.terms]
        return wide.combine(images or [(0.0, x)])

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            parts = (float(f) * part.matrix() for f, part in self.terms)
            self._matrix = sum(parts, sp.csr_array((self.size, self.size)))
        return self._matrix

    def dense(self) -> Array:
        parts = (float(f) * part.dense() for f, part in self.terms)
        return sum(parts, np.zeros((self.size, self.size)))


class Jump(Operator):
    """A counting term."""

    #: The absolute values of the row vector ``trace @ self``.
    readout: Array
    #: If its entries may cancel, so that their rounding matters: their errors, summed by columns.
    column_errors: Array | None = None

    def entry_rounding(self, seed: int) -> Terms:
        """Return a random change within those errors."""
        return []


class MatrixJump(Matrix, Jump):
    """A counting term given by its matrix."""

    def __init__(self, matrix: sp.csr_array, populations: int) -> None:
        super().__init__(matrix)
        self.readout = np.asarray(abs(matrix[:populations]).sum(axis=0)).ravel()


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
    #: The graph distance from the slowest-decaying basis states to the farthest other one.
    depth: int
    #: For each unknown, the size of the matrix entries that multiply it, before any cancellation.
    #: Rounding errors are estimated from these.
    magnitudes: Array
    #: About how many entries the sparse matrix has. Known without assembling it.
    entries: int
    #: The relative error of the entries, if the user supplied them ready-made.
    uncertainty: float = 0.0
    #: Whether the user gave the matrix itself, in which the rates of several jumps are summed.
    is_ready_made = False
    #: Whether its `uncertainty` lies in its operators, so that no rounding passes for a slow decay.
    has_exact_products = False
    #: Whether a loose bound on a cumulant's error will do, in place of samples, if it meets `rtol`.
    accepts_loose_bounds = False
    #: Whether it has terms of a higher order than it is right to. No result far below its own terms
    #: then means anything.
    is_perturbative = False
    #: What a warning says of its `uncertainty`, if it is not the rounding of the user's matrix.
    rounding_cause = ""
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
        """Count the closed classes (sets of states with no way out); each has a steady state."""

    def perturbation(self, rng: np.random.Generator) -> Operator:
        """Return a random trace-preserving change of the entries within their `uncertainty`."""
        return Sum(self.size, [])

    def without(self, jumps: Sequence[Jump]) -> Terms:
        """Return the generator minus the gain terms of `jumps`, which must cancel exactly."""
        return [(1.0, self), *((-1.0, jump) for jump in jumps)]

    def states_of_unknowns(self) -> tuple[Array, Array]:
        """Return the two basis states of each unknown, as the positions of their populations."""
        raise NotImplementedError

    @cached_property
    def mean_magnitude(self) -> float:
        return float(np.add.reduce(self.magnitudes)) / self.size

    def trace(self, x: Array) -> float:
        return wide.plain_head_sum(x, self.populations)

    def identity(self) -> Array:
        """Return the identity matrix, which as a row vector takes the trace."""
        vector = np.zeros(self.size)
        vector[: self.populations] = 1
        return vector

    @cached_property
    def uniform(self) -> Array:
        """The maximally mixed state."""
        return self.identity() / self.populations


def complex_basis(size: int, singles: int) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the map from pairs (x, y) to (x + iy, x - iy), and its inverse."""
    pairs = sp.eye_array((size - singles) // 2)
    there, back = np.array([[1, 1j], [1, -1j]]), np.array([[0.5, 0.5], [-0.5j, 0.5j]])
    forward, backward = (
        sp.csr_array(sp.block_diag([sp.eye_array(singles), sp.kron(pairs, block)]), dtype=complex)
        for block in (there, back)
    )
    return forward, backward


def trace_weights(size: int, singles: int) -> Array:
    """Return the weights of the inner product tr(X Y), which counts each stored coherence twice."""
    weights = np.ones(size)
    weights[singles:] = 2
    return weights


def transposed_by(adjoint: Callable[[Any], Any], x: Any, singles: int) -> Any:
    """Apply the transpose of a map, given its adjoint for the inner product tr(X Y)."""
    weights = trace_weights(len(wide.narrow(x)), singles)
    return wide.scaled(adjoint(wide.scaled(x, 1 / weights)), weights)


def largest(x: Array) -> float:
    """Return the largest absolute value, or NaN. `argmax` has less overhead than `max`."""
    sizes = np.abs(x)
    return float(sizes.item(sizes.argmax()))


def norm(x: Array) -> float:
    """Return the 2-norm, with less overhead than NumPy's. Its squares may underflow."""
    return math.sqrt(np.vdot(x, x).real)
