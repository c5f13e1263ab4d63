"""A hierarchy's generator on the entries that its steady state and its counting terms reach.

The auxiliary operators are not Hermitian, so each entry is a complex unknown of its own. The real
parts of the system's populations come first, then their imaginary parts, then the other entries.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import BlockForm, Jump, MatrixJump
from qutip_fcs._models.counted import Counted
from qutip_fcs._models.sector.explicit import ExplicitGenerator
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import Array
from qutip_fcs._support.errors import ModelError

from .terms import Hierarchy


class HierarchyLayout(Layout):
    """The entries `kept` of the whole hierarchy. Only the system's own state is packed."""

    def __init__(self, dimension: int, kept: Array, total: int) -> None:
        index = np.arange(dimension)
        diagonal = index * (dimension + 1)
        self.others = np.setdiff1d(kept, diagonal)
        # `same_as` compares these, and no density matrix has a coherence whose row is its column.
        super().__init__(dimension, index, self.others, self.others)
        self.size = 2 * len(kept)
        #: The places of the real and of the imaginary part of each entry; -1 outside the sector.
        self.places = np.full((2, total), -1, np.int32)
        self.places[:, diagonal] = index, index + dimension
        self.places[:, self.others] = np.arange(2 * dimension, self.size).reshape(-1, 2).T

    def pack(self, matrix: Any) -> Array:
        """Return the state in which the baths are not yet correlated with the system."""
        matrix = matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)
        entries, x = ((matrix + matrix.conj().T) / 2).ravel("F"), np.zeros(self.size + 1)
        x[self.places[:, : self.dimension**2]] = entries.real, entries.imag
        return x[:-1]

    def unpack(self, x: Array) -> Any:
        real, imaginary = np.append(x, 0.0)[self.places[:, : self.dimension**2]]
        matrix = (real + 1j * imaginary).reshape((self.dimension,) * 2, order="F")
        return (matrix + matrix.conj().T) / 2

    def is_closed_under(self, matrix: Entries) -> bool:
        inside = self.places[0] >= 0
        return not (inside[matrix.columns] & ~inside[matrix.rows]).any()

    def real_form(self, matrix: Entries) -> sp.csr_array:
        kept = (self.places[0, matrix.columns] >= 0) & (self.places[0, matrix.rows] >= 0)
        rows, columns = (self.places[:, index[kept]] for index in matrix[:2])
        values = matrix.values[kept]
        data = np.concatenate([values.real, -values.imag, values.imag, values.real])
        used = data != 0
        index = rows[[0, 0, 1, 1]].ravel()[used], columns[[0, 1, 0, 1]].ravel()[used]
        return sp.csr_array((data[used], index), shape=(self.size, self.size))


class HierarchySector(ExplicitGenerator):
    has_blocks = False

    def __init__(self, layout: HierarchyLayout, generator: Entries, hierarchy: Hierarchy) -> None:
        head, self._entries = layout.populations, layout
        decays = np.array([complex(exponent.vk).real for exponent in hierarchy.exponents])
        rate = float(np.min(decays[decays > 0], initial=generator.largest()))
        # As a real system, i times the steady state would be a second one. Damping the imaginary
        # part of the trace removes it, and changes no solution.
        index = np.full(head, head), np.arange(head, 2 * head)
        damping = sp.csr_array((np.full(head, rate), index), shape=(layout.size,) * 2)
        leak_targets = np.where(np.arange(layout.size) < head, np.arange(layout.size), 0)
        super().__init__(layout, layout.real_form(generator) - damping, leak_targets, 0.0)
        self.rate, self.singles = rate, 2 * head
        self._tier = hierarchy.labels.sum(axis=1)[layout.others // hierarchy.block]

    @property
    def depth(self) -> int:  # type: ignore[override]
        return int(self._tier.max(initial=0))

    def elimination_order(self) -> Array:
        """Go up from the deepest tier, which is how the hierarchy is solved by hand."""
        pairs = self.singles + np.argsort(-self._tier, kind="stable")
        return np.concatenate([pairs, np.arange(self.singles)[::-1]])

    def jump(self, counted: Counted) -> Jump | None:
        """Return one of the terms of `Tilt`, which act on the whole hierarchy."""
        (matrix,) = counted.jumps
        if not self._entries.is_closed_under(matrix):
            return None
        return MatrixJump(self._entries.real_form(matrix), self.populations)

    def block_form(self) -> BlockForm:
        raise ModelError(
            '`method` must not be "no-jump" for a hierarchy, which has no evolution between jumps. '
            'Use "auto".'
        )
