"""Sorts the entries of many operators into *tiles*: one operator, from one block to another.

The map ``X -> l X r†`` couples only entries of the same tile. Small tiles are multiplied out into
pairs of entries, and large ones are kept as dense matrices, so that no tensor is formed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qutip_fcs._models.sector.blocks import Blocks, ragged_range
from qutip_fcs._models.sector.layout import real_entries
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

# A tile is dense from this many entries, if they fill this share of it. Chosen by trial.
_DENSE_ENTRIES, _DENSE_FILL = 36, 0.05
# A pair has its indices and its values, each several times while a matrix is assembled.
_BYTES_PER_PAIR = 200.0


class Stack(NamedTuple):
    """The dense tiles between two blocks, as an array [row, tile, column]."""

    #: The first local state of each block.
    target: int
    source: int
    shape: tuple[int, int, int]
    #: Which entries it holds, and their flat places in the array.
    entries: Array
    places: Array

    def of(self, values: Array) -> Array:
        own = values[self.entries]
        own = own if own.imag.any() else own.real
        filled = np.zeros(np.prod(self.shape), own.dtype)
        filled[self.places] = own
        return filled.reshape(self.shape)


def _starts(*keys: Array) -> Array:
    """Return where any of the sorted keys changes, and then their length."""
    changes = np.ones(len(keys[0]) + 1, bool)
    changes[1:-1] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(changes)


class Tiles:
    """Entries in local indices. Arrays of values for it must be taken in `order`."""

    def __init__(self, blocks: Blocks, operators: Array, rows: Array, columns: Array) -> None:
        self.blocks, begin = blocks, blocks.begin
        self.order = order = np.lexsort((columns, rows, operators, begin[rows], begin[columns]))
        self._operators, self.rows, self.columns = operators[order], rows[order], columns[order]
        keys = self._operators, begin[self.rows], begin[self.columns]
        #: The first entry of each tile, and of each row within a tile.
        self.starts, self.line_starts = _starts(*keys), _starts(*keys, self.rows)
        counts, first, widths = np.diff(self.starts), self.starts[:-1], blocks.end - begin
        #: The tile of each entry.
        self.numbers = np.arange(len(counts)).repeat(counts)
        areas = widths[self.rows[first]] * widths[self.columns[first]]
        self._is_dense = (counts >= _DENSE_ENTRIES) & (counts >= _DENSE_FILL * areas)
        self.has_coherences = blocks.size > blocks.populations
        #: About how many entries the matrix of a map has.
        self.entries = int(min(float(2.0 * counts @ counts), float(blocks.size) ** 2))

    def any_in_tile(self, chosen: Array) -> Array:
        """Tell, for each entry, whether its tile has one that is chosen."""
        return np.asarray(np.bincount(self.numbers, chosen)[self.numbers] > 0)

    @cached_property
    def adjoint(self) -> "Tiles":
        """Its `order` is within this one's."""
        return Tiles(self.blocks, self._operators, self.columns, self.rows)

    @cached_property
    def stacks(self) -> list[Stack]:
        begin, end = self.blocks.begin, self.blocks.end
        (entries,) = self._is_dense[self.numbers].nonzero()
        cuts, stacks = _starts(begin[self.rows[entries]], begin[self.columns[entries]]), []
        for own in np.split(entries, cuts[1:-1]) if len(entries) else ():
            rows, columns = self.rows[own], self.columns[own]
            tiles = np.append(0, np.diff(self.numbers[own]) != 0).cumsum()
            target, source = int(begin[rows[0]]), int(begin[columns[0]])
            shape = int(end[target] - target), int(tiles[-1]) + 1, int(end[source] - source)
            places = np.ravel_multi_index((rows - target, tiles, columns - source), shape)
            stacks.append(Stack(target, source, shape, own, places))
        return stacks

    def _paired(self, starts: Array) -> tuple[Array, Array]:
        """Return all pairs of entries of small tiles that lie between the same two `starts`."""
        small = ~self._is_dense[self.numbers[starts[:-1]]]
        first, counts = starts[:-1][small], np.diff(starts)[small]
        memory.require(_BYTES_PER_PAIR * (1.0 * counts @ counts), "the master equation's matrix")
        repeats = counts.repeat(counts)
        return ragged_range(first, counts).repeat(repeats), ragged_range(
            first.repeat(counts), repeats
        )

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        return self._paired(self.starts)

    @cached_property
    def _pairs_in_rows(self) -> tuple[Array, Array]:
        return self._paired(self.line_starts)

    def block(self, flat: Array, first: int) -> Array:
        """Return a view of the block that starts at a local state, out of all of them flattened."""
        size, start = self.blocks.end[first] - first, self.blocks.flat_offsets[first] + first
        return flat[start : start + size * size].reshape(size, size)

    def gram(self, left: Array, right: Array) -> Array:
        """Return the sum of r† l over the tiles, as flattened blocks."""
        (e, f), size = self._pairs_in_rows, self.blocks.size
        places = self.blocks.flat_offsets[self.columns[f]] + self.columns[e]
        values = left[e] * right[f].conj()
        total = np.bincount(places, values.real, size) + 1j * np.bincount(places, values.imag, size)
        for stack in self.stacks:
            a, b = (stack.of(side).reshape(-1, stack.shape[2]) for side in (left, right))
            self.block(total, stack.source)[:] += b.conj().T @ a
        return np.asarray(total)

    def real_form(
        self, targets: tuple[Array, Array], sources: tuple[Array, Array], values: Array
    ) -> tuple[Array, Array, Array]:
        """Return the real entries of the Hermitian part of a map between entries of the blocks."""
        (i, j), (k, m), offsets = targets, sources, self.blocks.offsets
        nodes = [
            np.where(a == b, a, offsets[np.minimum(a, b)] + np.maximum(a, b))
            for a, b in (targets, sources)
        ]
        values = np.where(i == j, values, np.where(i < j, values, values.conj()) / 2)
        return real_entries(*nodes, (k > m) != (i > j), values, self.blocks.populations)  # type: ignore[call-arg, arg-type]
