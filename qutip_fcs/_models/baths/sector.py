"""The blocks of levels between which a master equation keeps no coherence."""

from typing import Any

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.sector.blocks import Blocks, merge
from qutip_fcs._models.sector.layout import Layout
from qutip_fcs._support.arrays import EPS, Array

from .basis import Basis

# An entry below this share of the largest may be only the rounding of the user's matrix.
_ROUNDING = 64 * EPS


def significant(matrix: Entries) -> tuple[Array, Array]:
    """Return the rows and columns of the entries that are not rounding."""
    kept = abs(matrix.values) > _ROUNDING * matrix.largest()
    return matrix.rows[kept], matrix.columns[kept]


def closed(labels: Array, operators: Array, rows: Array, columns: Array) -> Array:
    """Join blocks until each operator maps them one to one. Then no other coherence touches them.

    The last three arguments give the operator, the row and the column of each entry.
    """
    size, operators = len(labels), np.unique(operators, return_inverse=True)[1]
    shared = np.bincount(operators)[operators] > 1
    offsets, sides = operators[shared] * size, (rows[shared], columns[shared])
    while True:
        before = labels.copy()
        for one, other in (sides, sides[::-1]):
            order = np.argsort(keys := offsets + labels[one], kind="stable")
            alike, partners = np.diff(keys[order]) == 0, other[order]
            labels = merge(labels, partners[:-1][alike], partners[1:][alike])
        if np.array_equal(labels, before):
            return labels


class LevelBlocks(Blocks):
    """Blocks of levels. It packs and unpacks matrices in the user's basis."""

    def __init__(self, labels: Array, kept: Array, basis: Basis, is_closed: bool = True) -> None:
        """If not `is_closed`, whatever an operator takes out of the blocks is left out."""
        super().__init__(labels, kept)
        self.labels, self.basis, self.is_closed = labels, basis, is_closed

    def populations_of(self, x: Array) -> Array:
        return np.bincount(self.states, x[: self.populations], self.dimension)

    def pack(self, matrix: Any, time: float = 0.0) -> Array:
        return super().pack(self.basis.to_levels(Entries.of(matrix), time).matrix())

    def in_levels(self, x: Array) -> Any:
        return Layout.unpack(self, x)

    def unpack(self, x: Array) -> Any:
        return self.basis.from_levels(Entries.of(self.in_levels(x))).matrix()

    def holds(self, matrix: Any) -> bool:
        rows, columns = significant(self.basis.to_levels(Entries.of(matrix)))
        return bool(((self.local[rows] >= 0) & (self.labels[rows] == self.labels[columns])).all())
