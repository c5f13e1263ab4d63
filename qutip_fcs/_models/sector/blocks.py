"""Finds the sector of a Lindblad equation from its operators alone.

The basis states are split into the smallest blocks that the no-jump evolution does not mix, and
that no jump spreads over two blocks. A block-diagonal state then stays block-diagonal.
"""

from functools import cached_property
from typing import Any

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.precision.wide import Wide
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .layout import Layout

# A rough allowance for the index arrays, and for the vectors of any solve.
_BYTES_PER_UNKNOWN = 300


def merge(labels: Array, left: Array, right: Array) -> Array:
    """Join the groups of each pair of states; a group's label is its lowest state."""
    while True:
        a, b = labels[left], labels[right]
        differ = a != b
        if not np.count_nonzero(differ):
            return labels
        left, right, a, b = left[differ], right[differ], a[differ], b[differ]
        np.minimum.at(labels, np.maximum(a, b), np.minimum(a, b))
        while np.count_nonzero((parents := labels[labels]) != labels):
            labels = parents


def partition(dimension: int, mixing: list[Entries], jumps: list[Entries]) -> Array:
    """Label each basis state with its block.

    An entry of `mixing` joins its row and its column. The targets of one jump from one block are
    joined too, until nothing changes.
    """
    labels = np.arange(dimension, dtype=np.int64)
    for operator in mixing:
        labels = merge(labels, operator.rows, operator.columns)
    targets = np.concatenate([jump.rows for jump in jumps])
    sources = np.concatenate([jump.columns for jump in jumps])
    offsets = np.arange(len(jumps), dtype=np.int64) * dimension
    offsets = offsets.repeat([len(jump.rows) for jump in jumps])
    some_target = np.empty(len(jumps) * dimension, np.int64)
    while True:
        origin = offsets + labels[sources]
        some_target[origin] = targets
        partners = some_target[origin]
        if not np.count_nonzero(labels[targets] != labels[partners]):
            return labels
        labels = merge(labels, targets, partners)


def ragged_range(starts: Array, counts: Array) -> Array:
    """Concatenate ``range(start, start + count)`` over the two arrays."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if len(ends) else 0) + (starts - ends + counts).repeat(counts)


class Blocks(Layout):
    """A layout of whole diagonal blocks. *Local* indices list the states block by block."""

    def __init__(self, labels: Array, kept: Array) -> None:
        self._partition = labels, kept
        sizes = np.bincount(labels[kept], minlength=len(labels))
        # Blocks of equal size lie together, to be multiplied as one stack.
        states = kept[np.lexsort((labels[kept], sizes[labels[kept]]))]
        count, labels = len(states), labels[states]
        index = np.arange(count, dtype=np.int64)
        is_first = np.ones(count, bool)
        is_first[1:] = labels[1:] != labels[:-1]
        self.sizes = sizes[labels[is_first]]
        unknowns = float(self.sizes.dot(self.sizes))
        memory.require(_BYTES_PER_UNKNOWN * unknowns, f"a sector of {unknowns:,.0f} unknowns")
        #: For each local state, the range of its block.
        self.begin = index[is_first].repeat(self.sizes)
        self.end = self.begin + self.sizes.repeat(self.sizes)
        later = self.end - index - 1
        #: The coherence (i, j), with i < j, is node ``offsets[i] + j``.
        self.offsets = count + later.cumsum() - later - index - 1
        self.node_rows = np.concatenate([index, index.repeat(later)])
        self.node_columns = np.concatenate([index, ragged_range(index + 1, later)])
        self.local = np.full(len(sizes), -1, np.int64)
        self.local[states] = index
        first, second = states[self.node_rows[count:]], states[self.node_columns[count:]]
        super().__init__(len(sizes), states, first, second)

    def has_partition(self, labels: Array, kept: Array) -> bool:
        """Tell whether these arguments would give the same blocks."""
        return all(map(np.array_equal, self._partition, (labels, kept)))

    def localise(self, operator: Entries) -> Entries:
        """Renumber an operator, leaving out the states that are never reached."""
        rows, columns = self.local[operator.rows], self.local[operator.columns]
        order = (rows * self.populations + columns).argsort(kind="stable")
        if self.populations < self.dimension:
            order = order[((rows >= 0) & (columns >= 0))[order]]
        return Entries(rows[order], columns[order], operator.values[order], self.populations)

    def are_invariant_under(self, operator: Entries) -> bool:
        """Tell whether an operator takes each block into itself."""
        active = self.local[operator.columns] >= 0
        targets, sources = self.local[operator.rows[active]], self.local[operator.columns[active]]
        return bool(((targets >= 0) & (self.begin[targets] == self.begin[sources])).all())

    def preserved_by(self, jump: Entries) -> bool:
        """Tell whether a jump takes each block into a single block."""
        active = self.local[jump.columns] >= 0
        targets, sources = self.local[jump.rows[active]], self.local[jump.columns[active]]
        image = np.empty(self.populations, np.int64)
        image[self.begin[sources]] = self.begin[targets]
        return bool(((targets >= 0) & (image[self.begin[sources]] == self.begin[targets])).all())

    @cached_property
    def flat_offsets(self) -> Array:
        """With all blocks flattened by rows, the entry (i, j) is at ``flat_offsets[i] + j``."""
        widths = self.end - self.begin
        return np.asarray(widths.cumsum() - widths - self.begin)

    @property
    def geometry(self) -> tuple[Array, Array, Array, Array]:
        """What the compiled kernels need to know of the blocks."""
        return self.begin, self.end, self.offsets, self.flat_offsets

    @cached_property
    def expansion(self) -> tuple[Array, Array]:
        """``A.take(left) * B.conj().take(right)`` gives the nodes of A X B†.

        Its columns stand for the nodes of X, and then for the conjugates of the coherences.
        """
        head, rows, columns = self.populations, self.node_rows, self.node_columns
        return (
            head * rows[:, None] + np.concatenate([rows, columns[head:]]),
            head * columns[:, None] + np.concatenate([columns, rows[head:]]),
        )

    @cached_property
    def _stack_shapes(self) -> list[tuple[int, int, int]]:
        sizes, counts = np.unique(self.sizes, return_counts=True)
        return [
            (int(count), int(size), int(size)) for size, count in zip(sizes, counts, strict=True)
        ]

    def _stacks(self, flat: Array) -> list[Array]:
        stacks, start = [], 0
        for shape in self._stack_shapes:
            stop = start + shape[0] * shape[1] * shape[2]
            stacks.append(flat[start:stop].reshape(shape))
            start = stop
        return stacks

    def stacks_of(self, operator: Entries) -> list[Array]:
        """Return the blocks of a local block-diagonal operator, those of equal size stacked."""
        flat = np.zeros(self.size, complex)
        flat[self.flat_offsets[operator.rows] + operator.columns] = operator.values
        return self._stacks(flat)

    def split(self, x: Array, dtype: Any) -> list[Array]:
        """Return the blocks of X, those of equal size stacked; for a real `dtype`, Re X + Im X."""
        return self._stacks(self.spread(x, dtype))

    def spread(self, x: Array, dtype: Any) -> Array:
        from .block_kernels import spread

        flat = np.empty(self.size, dtype)
        spread(self.geometry, x, 1j if flat.dtype.kind == "c" else 1.0, flat)
        return flat

    def whole(self, x: Wide) -> Array:
        """Return all entries of the blocks in four rows: real high and low, then imaginary."""
        full = np.empty((4, self.size))
        for row, part in enumerate((x.high, x.low)):
            flat = self.spread(part, complex)
            full[row], full[row + 2] = flat.real, flat.imag
        return full

    def join(self, stacks: list[Array], factor: float) -> Array:
        """Undo `split`, taking `factor` times the Hermitian part."""
        from .block_kernels import gather

        flat = stacks[0].ravel() if len(stacks) == 1 else np.concatenate(stacks, axis=None)
        x = np.empty(self.size)
        gather(self.geometry, flat, 1j if flat.dtype.kind == "c" else 1.0, factor / 2, x)
        return x
