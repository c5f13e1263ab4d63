"""The evolution between jumps, ``X -> G X + X G†``, in the form that "no-jump" inverts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.arrays import Array

from .blocks import Blocks, merge
from .layout import Layout


class Drift:
    """G in local indices, for vectors laid out as `blocks`."""

    def __init__(self, blocks: Blocks, operator: Entries, jumps: Sequence[Entries] = ()) -> None:
        self._jumps = jumps
        self._blocks, self._operator, self.sizes = blocks, operator, blocks.sizes

    def blocks(self) -> list[Array]:
        return self._blocks.stacks_of(self._operator)

    def split(self, x: Array, dtype: Any) -> list[Array]:
        return self._blocks.split(x, dtype)

    def join(self, blocks: list[Array], factor: float) -> Array:
        return self._blocks.join(blocks, factor)

    def jumps(self) -> list[Any]:
        return [jump.matrix() for jump in self._jumps]


class _EmbeddedDrift(Drift):
    """The same, for vectors in another layout that lies within the blocks."""

    def __init__(self, blocks: Blocks, operator: Entries, layout: Layout) -> None:
        super().__init__(blocks, operator)
        # Within a block the states keep their order, so no coherence is conjugated.
        pairs = blocks.offsets[blocks.local[layout.first]] + blocks.local[layout.second]
        parts = 2 * pairs[:, None] - blocks.populations + np.arange(2)
        self._places = np.concatenate([blocks.local[layout.states], parts.ravel()])

    def split(self, x: Array, dtype: Any) -> list[Array]:
        embedded = np.zeros(self._blocks.size)
        embedded[self._places] = x
        return super().split(embedded, dtype)

    def join(self, blocks: list[Array], factor: float) -> Array:
        return np.asarray(super().join(blocks, factor)[self._places])


def drift_of(liouvillian: Entries, layout: Layout) -> Drift:
    """Recover G from a Liouvillian, by a partial trace over the right-hand factor."""
    d = layout.dimension
    blocks = Blocks(merge(np.arange(d), layout.first, layout.second), layout.states)
    (j, i), (m, k) = np.divmod(liouvillian.rows, d), np.divmod(liouvillian.columns, d)
    block = np.where(blocks.local < 0, -1, blocks.begin[blocks.local])
    kept = (j == m) & (block[i] >= 0) & (block[i] == block[k]) & (block[i] == block[j])
    i, k = blocks.local[i[kept]], blocks.local[k[kept]]
    width = blocks.end - blocks.begin
    shape = (blocks.populations,) * 2
    traced = sp.csr_array((liouvillian.values[kept] / width[i], (i, k)), shape=shape)
    # That is G plus the conjugate of its mean diagonal, block by block.
    mean = np.bincount(blocks.begin, traced.diagonal().real / width)[blocks.begin]
    drift = Entries.of(traced - sp.diags_array(mean / 2))
    return _EmbeddedDrift(blocks, drift, layout)
