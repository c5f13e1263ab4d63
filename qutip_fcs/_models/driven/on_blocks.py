"""Restricts maps that are made of operators to their diagonal blocks."""

from collections.abc import Sequence

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import Matrix, Operator
from qutip_fcs._models.lindblad.assembly import crossed_matrix
from qutip_fcs._models.lindblad.model import reached_states
from qutip_fcs._models.lindblad.sandwich import Sandwich
from qutip_fcs._models.sector.blocks import Blocks, partition
from qutip_fcs._support.arrays import Array

from .maps import Map

# A matrix is not formed if it has more entries than this, and the second number in a row: dense
# products of the operators are then quicker, though each step is taken in Python.
_MANY_ENTRIES, _FULL_ROW = 1e6, 100


def _pattern(a: Entries, b: Entries) -> Entries:
    rows, columns = np.append(a.rows, b.rows), np.append(a.columns, b.columns)
    return Entries(rows, columns, np.ones(len(rows)), a.dimension)


class OnBlocks:
    """If `counts_only`, the coherences of `start` that never reach a population are left out."""

    def __init__(
        self, maps: Sequence[Map], dimension: int, start: Entries | None, *, counts_only: bool
    ) -> None:
        mixing = [one.drift for one in maps if one.drift is not None]
        jumps = [c for one in maps for c in one.jumps]
        jumps += [_pattern(*pair) for one in maps for pair in one.crossed]
        jumps = jumps or [Entries.of(np.zeros((1, 1)))]
        kept, labels = np.arange(dimension, dtype=np.int64), partition(dimension, mixing, jumps)
        if start is not None:
            kept = reached_states(mixing, jumps, dimension, start.rows)
        if start is not None and (labels[start.rows] != labels[start.columns]).any():
            choices = [partition(dimension, [*mixing, start], jumps)]
            if counts_only:
                # With the adjoints too, no entry outside the blocks feeds one inside.
                adjoints = [c._replace(rows=c.columns, columns=c.rows) for c in jumps]
                choices.append(partition(dimension, mixing, jumps + adjoints))
            labels = min(choices, key=lambda own: float((np.bincount(own[kept]) ** 2.0).sum()))
        self.layout = Blocks(labels, kept)
        self.matrix_free = False

    def operators(self, one: Map, *, conserving: bool) -> list[Operator]:
        blocks, found = self.layout, list[Operator]()
        drift = None if one.drift is None else blocks.localise(one.drift)
        jumps = [c for c in map(blocks.localise, one.jumps) if len(c.values)]
        if drift is not None and self._acts(drift, coherent=one.coherent):
            found.append(Sandwich(blocks, drift, jumps))
        elif jumps:
            found.append(Sandwich(blocks, None, jumps))
        if found and isinstance(found[0], Sandwich) and blocks.size > _FULL_ROW:
            self.matrix_free |= found[0].entries > max(_MANY_ENTRIES, _FULL_ROW * blocks.size)
        if one.crossed:
            matrix = crossed_matrix(blocks, [tuple(map(blocks.localise, p)) for p in one.crossed])
            found += [Matrix(matrix)] * bool(matrix.nnz)
        return found

    def _acts(self, drift: Entries, *, coherent: bool) -> bool:
        """A drive that commutes with the whole sector need not be followed."""
        if not coherent or (drift.rows != drift.columns).any():
            return bool(len(drift.values))
        energies: Array = drift.diagonal()
        return bool((energies != energies[self.layout.begin]).any())
