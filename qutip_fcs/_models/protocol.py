"""What every kind of input provides, and the parts that the quantum kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip.core.dimensions import Dimensions

from qutip_fcs._inputs.current import Channel
from qutip_fcs._inputs.matrices import Entries, Operand, read_state
from qutip_fcs._support.arrays import Array

from .counted import Counted
from .sector.generator import SectorGenerator
from .sector.layout import Layout


class Model(ABC):
    """A checked model. It keeps its own copy of everything that the user passed."""

    #: The number of basis states.
    dimension: int
    #: QuTiP's description of the Hilbert space, if any argument had one.
    space: Any = None

    @property
    def unknowns(self) -> int:
        """The size of the full generator."""
        return self.dimension**2

    @abstractmethod
    def counted(self, channels: list[Channel]) -> list[Counted]:
        """Check that the model contains the channels, and group those that count alike."""

    @abstractmethod
    def restrict(
        self,
        start: Entries | None,
        counted: Sequence[Counted],
        extra: Sequence[Entries],
        known: Layout | None = None,
    ) -> SectorGenerator:
        """Return the generator on the entries that matter.

        These are reached from the state `start` (or from the whole diagonal) and from the matrices
        in `extra`, through the generator and the counting terms. The layout `known` may be reused.
        """

    @abstractmethod
    def matrices(self) -> list[Entries]:
        """Return the matrices that define the model."""

    def as_operand(self, jump: Entries, share: float) -> Operand:
        """Return a share of one of the jumps of `counted`, as if the user had given it."""
        return Operand(jump.scaled(share), "current", None, True)

    def copies_of(self, jump: Entries) -> int | None:
        """Return how many of the model's jumps equal this one, if it lists its jumps."""
        return None

    def read_matrix(self, value: Any, name: str, *, unit: bool = True) -> Any:
        """Read a state, or any operand of the generator if not `unit`, as a matrix."""
        return read_state(value, name, self.dimension, self.space, unit=unit)

    def write_matrix(self, matrix: Any) -> Any:
        """Return a matrix in the form that the user expects."""
        dense = isinstance(matrix, np.ndarray)
        data = qutip.data.Dense(matrix) if dense else sp.csr_matrix(matrix, dtype=complex)
        dims = None if self.space is None else Dimensions(self.space, self.space)
        return qutip.Qobj(data, dims=dims, copy=not dense)

    def shaped_like(self, result: Any, given: Any) -> Any:
        """Stack an operator that `write_matrix` returned, if the user gave a stacked one."""
        stacked = isinstance(given, qutip.Qobj) and given.isoperket
        return qutip.operator_to_vector(result) if stacked else result

    def flatten(self, matrix: Any) -> Array:
        """Return a matrix as the vector that the full generator acts on."""
        return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix).ravel(order="F")
