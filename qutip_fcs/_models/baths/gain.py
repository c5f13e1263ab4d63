"""The map ``X -> the Hermitian part of the sum of l X r†``, over tiles and pairs (l, r).

Every term of a master equation that moves population has this form, whatever its weights.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._linalg.operators.operator import Operator, transposed_by
from qutip_fcs._linalg.operators.scaling import Scaling
from qutip_fcs._linalg.precision.wide import Vector, Wide
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .tiles import Stack, Tiles

#: The values of l and of r, for the entries of some `Tiles`.
Sides = tuple[Array, Array]

#: Up to this many unknowns a dense matrix is the quickest form of a map.
DENSE_UNKNOWNS = 128
# An entry of a dense tile's matrix has its indices and its value, several times over.
_BYTES_PER_ENTRY = 250.0


def _times(a: Array, x: Array) -> Array:
    """Multiply by a complex matrix, with half the work if `a` is real."""
    return np.asarray(a @ x if np.iscomplexobj(a) else (a @ x.view(float)).view(complex))


def as_row(tiles: Tiles, flat: Array) -> Array:
    """Return the moduli of the row vector that takes tr(O X), given O as flattened blocks."""
    blocks = tiles.blocks
    i, j, offsets = blocks.node_rows, blocks.node_columns, blocks.flat_offsets
    sizes = abs(flat[offsets[i] + j]) + (i != j) * abs(flat[offsets[j] + i])
    return blocks.per_unknown(sizes)


class Products(Operator):
    def __init__(self, tiles: Tiles, sides: list[Sides]) -> None:
        self.tiles, self.sides, self._size = tiles, sides, tiles.blocks.size
        self._matrix: sp.csr_array | None = None

    def _small_entries(self) -> tuple[Array, Array, Array]:
        (e, f), rows, columns = self.tiles.pairs, self.tiles.rows, self.tiles.columns
        values: Any = sum(left[e] * right[f].conj() for left, right in self.sides)
        (used,) = values.nonzero()
        e, f = e[used], f[used]
        return self.tiles.real_form((rows[e], rows[f]), (columns[e], columns[f]), values[used])

    @cached_property
    def _stacks(self) -> list[tuple[Stack, Array, Array]]:
        found = []
        for stack in self.tiles.stacks:
            left, right = (
                np.concatenate([stack.of(pair[k]) for pair in self.sides], axis=1) for k in range(2)
            )
            used = left.any(axis=(0, 2)) & right.any(axis=(0, 2))
            if used.any():
                found.append((stack, left.compress(used, 1), right.compress(used, 1)))
        return found

    def _all_entries(self) -> Iterator[tuple[Array, Array, Array]]:
        yield self._small_entries()
        count = sum(float(len(left) * left.shape[2]) ** 2 for _, left, _ in self._stacks)
        memory.require(
            _BYTES_PER_ENTRY * count,
            f"a Redfield tensor with {count:,.0f} entries",
            'method="auto" does not form it.',
        )
        for stack, left, right in self._stacks:
            values = np.tensordot(left, right.conj(), (1, 1))
            i, k, j, m = index = values.nonzero()
            a, b = stack.target, stack.source
            yield self.tiles.real_form((i + a, j + a), (k + b, m + b), values[index])

    def _sparse(self, rows: Array, columns: Array, values: Array) -> sp.csr_array:
        index = rows.astype(np.int32), columns.astype(np.int32)
        return sp.csr_array((values, index), shape=(self._size, self._size))

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            self._matrix = self._sparse(
                *map(np.concatenate, zip(*self._all_entries(), strict=True))
            )
        return self._matrix

    def dense(self) -> Array:
        size, total = self._size, np.zeros(self._size**2)
        for rows, columns, values in self._all_entries():
            total += np.bincount(rows * size + columns, values, size * size)
        return total.reshape(size, size)

    @cached_property
    def _quick(self) -> Any:
        """The whole matrix of a small map, or else that of the small tiles."""
        if self._size <= DENSE_UNKNOWNS:
            return self.dense()
        return self._sparse(*self._small_entries()) if self._stacks else self.matrix()

    def apply(self, x: Array) -> Array:
        y: Array = self._quick @ x
        if self._size <= DENSE_UNKNOWNS or not self._stacks:
            return y
        tiles, blocks = self.tiles, self.tiles.blocks
        flat, total = blocks.spread(x, complex), np.zeros(self._size, complex)
        for stack, left, right in self._stacks:
            state = tiles.block(flat, stack.source)
            halfway = _times(left.reshape(-1, len(state)), state).reshape(len(left), -1)
            image = _times(right.reshape(len(right), -1), np.conj(halfway.T, order="C"))
            tiles.block(total, stack.target)[:] += image
        return np.asarray(y + blocks.join([total], 1.0))

    def apply_wide(self, x: Wide) -> Wide:
        from .gain_kernels import add_pairs, add_tile

        tiles, geometry = self.tiles, self.tiles.blocks.geometry
        full, y = tiles.blocks.whole(x), Wide.zeros(self._size)
        for sides in self.sides:
            add_pairs(
                geometry, (*tiles.pairs, tiles.rows, tiles.columns), *sides, full, y.high, y.low
            )
        for stack, *stacked in self._stacks:
            for k in range(stacked[0].shape[1]):
                left, right = (np.ascontiguousarray(side[:, k], complex) for side in stacked)
                add_tile(geometry, (stack.target, stack.source), left, right, full, y.high, y.low)
        return y

    @cached_property
    def _adjoint(self) -> "Products":
        tiles = self.tiles.adjoint
        return Products(
            tiles, [(a[tiles.order].conj(), b[tiles.order].conj()) for a, b in self.sides]
        )

    def apply_transposed(self, x: Vector) -> Vector:
        if not isinstance(x, Wide) and (self._size <= DENSE_UNKNOWNS or not self._stacks):
            return np.asarray(x @ self._quick)
        image: Vector = transposed_by(self._adjoint, x, self.tiles.blocks.populations)
        return image

    def rescaled(self, scaling: Scaling, power: int = 0) -> "Products":
        def scaled(values: Array) -> Array:
            return scaling.of_operator(self.tiles.rows, self.tiles.columns, values, power)

        return Products(self.tiles, [(scaled(left), scaled(right)) for left, right in self.sides])

    def in_use(self) -> Array:
        """Tell which entries take part."""
        used = np.zeros(len(self.tiles.rows), bool)
        for left, right in self.sides:
            both = self.tiles.any_in_tile(left != 0) & self.tiles.any_in_tile(right != 0)
            used |= both & ((left != 0) | (right != 0))
        return used

    def steps(self) -> tuple[Array, Array]:
        used = self.in_use()
        return self.tiles.rows[used], self.tiles.columns[used]
