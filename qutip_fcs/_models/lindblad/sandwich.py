"""The map ``X -> G X + X G† + sum of c X c†`` on block-diagonal Hermitian matrices.

A Lindbladian and its counting terms all have this form. Operators are in local indices.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import SMALL, Entries
from qutip_fcs._linalg.operators.operator import Jump, Terms, transposed_by
from qutip_fcs._linalg.operators.scaling import Scaling
from qutip_fcs._linalg.precision.wide import Vector, Wide
from qutip_fcs._models.sector.blocks import Blocks, ragged_range
from qutip_fcs._models.sector.layout import real_entries
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import EPS, Array

from .rounding import SHAKE, shaken

# Entries assembled at a time: few enough to stay in the cache.
_CHUNK = 100_000
#: Up to this many unknowns a dense matrix is the quickest form.
TINY = 128


def stack(operators: list[Entries]) -> tuple[Array, Array, Array]:
    """Return the compressed rows of the operators, set one below the other."""
    dimension = operators[0].dimension
    rows = np.concatenate([op.rows + k * dimension for k, op in enumerate(operators)])
    return (
        rows.searchsorted(np.arange(len(operators) * dimension + 1)),
        np.concatenate([op.columns for op in operators]),
        np.concatenate([op.values for op in operators]),
    )


def decay_operator(jumps: list[Entries]) -> Any:
    """Return the sum of c† c, dense or sparse."""
    first = jumps[0]
    if first.dimension <= 20:
        rows = np.concatenate([jump.dense() for jump in jumps])
        return rows.conj().T.dot(rows)
    if any(jump.is_full() for jump in jumps):
        return reduce(np.add, (c.conj().T.dot(c) for c in map(Entries.dense, jumps)))
    starts, columns, values = stack(jumps)
    if first.dimension <= SMALL:
        counts = np.diff(starts)
        p = np.arange(len(values)).repeat(counts.repeat(counts))
        q = ragged_range(starts[:-1].repeat(counts), counts.repeat(counts))
        total = np.zeros((first.dimension,) * 2, complex)
        np.add.at(total, (columns[p], columns[q]), values[p].conj() * values[q])
        return total
    tall = sp.csr_array((values, columns, starts), shape=(len(starts) - 1, first.dimension))
    return (tall.conj().T @ tall).tocsr()


class Sandwich(Jump):
    """The map with `drift` as G (None for zero), and `jumps` as the c."""

    def __init__(self, blocks: Blocks, drift: Entries | None, jumps: list[Entries]) -> None:
        self._blocks, self._drift, self._jumps = blocks, drift, jumps
        self._matrix: Any = None

    @cached_property
    def readout(self) -> Array:  # type: ignore[override]
        head = self._blocks.populations
        if self._blocks.size <= TINY:
            return np.asarray(np.add.reduce(np.abs(self._tiny[:head])))
        # The trace of the map is tr(O X), with O = G + G† + sum of c† c.
        parts = [decay_operator(self._jumps)] if self._jumps else []
        if self._drift is not None:
            parts.append(self._drift.sparse() + self._drift.sparse().conj().T)
        blocks, nodes = self._blocks, np.zeros(len(self._blocks.node_rows), complex)
        for part in map(Entries.of, parts):
            upper = (part.rows <= part.columns) & (part.columns < blocks.end[part.rows])
            rows, columns, values = part.rows[upper], part.columns[upper], part.values[upper]
            diagonal = rows == columns
            index = np.where(diagonal, rows, blocks.offsets[rows] + columns)
            nodes[index] += np.where(diagonal, values, 2 * values)
        return np.abs(blocks.from_nodes(nodes))

    @cached_property
    def entries(self) -> int:
        """About how many real entries the matrix has; cheap to count."""
        blocks, total = self._blocks, 0.0
        for jump in self._jumps:
            total += _parts(jump) * float((np.bincount(blocks.begin[jump.rows]) ** 2.0).sum())
        if self._drift is not None:
            width = (blocks.end - blocks.begin)[self._drift.rows]
            diagonal = self._drift.rows == self._drift.columns
            total += 2.0 * _parts(self._drift) * width[~diagonal].sum() + 2.0 * blocks.size
        return int(total)

    def _real_entries(self, factors: tuple[Array, ...], nodes: slice) -> tuple[Array, Array, Array]:
        """Expand the rows of `nodes`: each term A X B† gives A[i, k] conj(B[j, l]) X[k, l]."""
        starts, columns, values, left, right = factors
        blocks = self._blocks
        rows, partners = blocks.node_rows[nodes], blocks.node_columns[nodes]
        a, b = (rows[:, None] + left).ravel(), (partners[:, None] + right).ravel()
        a_counts, b_counts = starts[a + 1] - starts[a], starts[b + 1] - starts[b]
        repeats = b_counts.repeat(a_counts)
        p = ragged_range(starts[a], a_counts).repeat(repeats)
        q = ragged_range(starts[b].repeat(a_counts), repeats)
        per_node = (a_counts * b_counts).reshape(len(rows), -1).sum(axis=1)
        k, m = columns[p], columns[q]
        low, high = np.minimum(k, m), np.maximum(k, m)
        found: tuple[Array, ...] = (
            np.arange(nodes.start, nodes.start + len(rows)).repeat(per_node),
            np.where(k == m, k, blocks.offsets[low] + high),
            k > m,
            values[p] * values[q].conj(),
        )
        inside = high < blocks.end[low]
        if not inside.all():
            found = tuple(part[inside] for part in found)
        if self._drift is not None:
            # Added on their own, large energies cancel before anything is rounded against them.
            own = np.arange(nodes.start, nodes.start + len(rows))
            diagonal = own, own, own < 0, self._diagonal[rows] + self._diagonal[partners].conj()
            found = tuple(map(np.concatenate, zip(found, diagonal, strict=True)))
        return real_entries(found[0], found[1], found[2], found[3], blocks.populations)

    @cached_property
    def _diagonal(self) -> Array:
        assert self._drift is not None
        return self._drift.diagonal()

    def _factors(self) -> tuple[Array, ...]:
        """Stack all operators, and say where the A and the B of each term start."""
        dimension, operators = self._blocks.populations, list(self._jumps)
        left = right = list(range(len(operators)))
        if self._drift is not None:
            index, count = np.arange(dimension, dtype=np.int64), len(operators)
            apart = self._drift.rows != self._drift.columns
            couplings = Entries._make([*(part[apart] for part in self._drift[:3]), dimension])
            operators += [couplings, Entries(index, index, np.ones(dimension), dimension)]
            left, right = [*left, count, count + 1], [*right, count + 1, count]
        return (*stack(operators), *dimension * np.array([left, right], np.int64))

    def dense(self) -> Array:
        size = self._blocks.size
        return self._tiny.copy() if size <= TINY else np.asarray(self.matrix().toarray())

    @cached_property
    def _tiny(self) -> Array:
        blocks = self._blocks
        head, (left, right) = blocks.populations, blocks.expansion
        total = np.zeros(left.shape, complex)
        if self._drift is not None:
            g, unit = self._drift.dense(), np.eye(head, dtype=complex)
            total += g.take(left) * unit.take(right) + unit.take(left) * g.conj().take(right)
        for jump in self._jumps:
            c = jump.dense()
            total += c.take(left) * c.conj().take(right)
        own, conjugates = total[:, head : len(total)], total[:, len(total) :]
        total[:, head::2], total[:, head + 1 :: 2] = own + conjugates, 1j * (own - conjugates)
        matrix = np.empty((blocks.size, blocks.size))
        matrix[:head], matrix[head::2] = total[:head].real, total[head:].real
        matrix[head + 1 :: 2] = total[head:].imag
        return matrix

    def matrix(self) -> sp.csr_array:
        if self._matrix is not None:
            return self._matrix
        blocks, factors, pieces = self._blocks, self._factors(), []
        memory.require(
            26.0 * self.entries,
            f"a Liouvillian of {blocks.size:,} unknowns and {self.entries:,} entries",
            'method="no-jump" does not form it.',
        )
        nodes, head = len(blocks.node_rows), blocks.populations
        step = max(1, int(nodes * 2 * _CHUNK / max(self.entries, 1)))
        for start in range(0, nodes, step):
            stop = min(start + step, nodes)
            top, bottom = max(start, 2 * start - head), max(stop, 2 * stop - head)
            rows, columns, values = self._real_entries(factors, slice(start, stop))
            index = (rows - top).astype(np.int32), columns.astype(np.int32)
            pieces.append(sp.csr_array((values, index), shape=(bottom - top, blocks.size)))
        self._matrix = pieces[0] if len(pieces) == 1 else sp.vstack(pieces, format="csr")
        return self._matrix

    @cached_property
    def _matrix_free(self) -> tuple[Any, Any, list[Any]]:
        """G as dense blocks or compressed rows, the matrix of the sparse jumps, and the others."""
        blocks, drift = self._blocks, None
        if self._drift is not None:
            full = len(self._drift.values) > 0.2 * blocks.size and blocks.sizes.max() > 20
            drift = blocks.stacks_of(self._drift) if full else stack([self._drift])
        thin = [jump for jump in self._jumps if len(jump.values) <= 4 * jump.dimension]
        thick = [jump for jump in self._jumps if len(jump.values) > 4 * jump.dimension]
        gains = Sandwich(blocks, None, thin).matrix() if thin else None
        return drift, gains, [jump.matrix() for jump in thick]

    def apply(self, x: Array) -> Array:
        blocks = self._blocks
        if blocks.size <= TINY:
            return np.asarray(self._tiny.dot(x))
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        drift, gains, thick = self._matrix_free
        if isinstance(drift, list):
            parts = zip(drift, blocks.split(x, complex), strict=True)
            y = blocks.join([g @ part for g, part in parts], 2.0)
        elif drift is not None:
            from qutip_fcs._models.sector.block_kernels import multiply

            y = blocks.join([multiply(blocks.geometry, *drift, blocks.spread(x, complex))], 2.0)
        else:
            y = np.zeros(blocks.size)
        if gains is not None:
            y += gains @ x
        if thick:
            state = blocks.unpack(x)[blocks.states][:, blocks.states]
            total: Any = sum(c @ (c @ state).conj().T for c in thick)
            y += blocks.from_nodes(np.asarray(total[blocks.node_rows, blocks.node_columns]).ravel())
        return y

    @cached_property
    def exact_drift(self) -> tuple[Entries, Entries]:
        """G, and the part of its values that rounding lost, with one pattern."""
        assert self._drift is not None
        return self._drift, self._drift.scaled(0.0)

    @cached_property
    def _wide_operators(self) -> tuple[Any, Any]:
        jumps = stack(self._jumps) if self._jumps else None
        if self._drift is None:
            return None, jumps
        high, low = self.exact_drift
        return (*stack([high]), low.values), jumps

    def _unfolded(self, x: Wide) -> Array:
        """Return all entries of the blocks in four rows: real high and low, then imaginary."""
        full = np.empty((4, len(x.high)))
        for row, part in enumerate((x.high, x.low)):
            flat = self._blocks.spread(part, complex)
            full[row], full[row + 2] = flat.real, flat.imag
        return full

    def apply_wide(self, x: Wide) -> Wide:
        from . import sandwich_kernels as kernels

        geometry, y = self._blocks.geometry, Wide.zeros(len(x.high))
        drift, jumps = self._wide_operators
        full = self._unfolded(x)
        if drift is not None:
            kernels.add_drift(geometry, *drift, full, y.high, y.low)
        if jumps is not None:
            kernels.add_gains(geometry, *jumps, full, y.high, y.low)
        return y

    @cached_property
    def _adjoint(self) -> "Sandwich":
        return _Transformed(self, Entries.adjoint, [jump.adjoint() for jump in self._jumps])

    def apply_transposed(self, x: Vector) -> Vector:
        if not isinstance(x, Wide):
            if self._blocks.size <= TINY:
                return np.asarray(x.dot(self._tiny))
            if self._matrix is not None:
                return super().apply_transposed(x)
        image: Vector = transposed_by(self._adjoint, x, self._blocks.populations)
        return image

    def rescaled(self, scaling: Scaling, power: int = 0) -> "Sandwich":
        def scaled(operator: Entries, power: int) -> Entries:
            return operator._replace(values=scaling.of_operator(*operator[:3], power))

        jumps = [scaled(jump, power) for jump in self._jumps]
        return _Transformed(self, lambda drift: scaled(drift, 2 * power), jumps)

    def steps(self) -> tuple[Array, Array]:
        operators = self._jumps + ([] if self._drift is None else [self._drift])
        targets, sources = (np.concatenate([op[axis] for op in operators]) for axis in (0, 1))
        return targets, sources

    def _shaken(self, shake: Callable[[Entries], Entries]) -> "Sandwich":
        drift = None if self._drift is None else shake(self._drift)
        return Sandwich(self._blocks, drift, list(map(shake, self._jumps)))

    def rounding(self, seed: int) -> Terms:
        # The map is quadratic in its operators, so a central difference is exactly first order.
        return [
            (EPS / (2 * size), self._shaken(partial(shaken, seed=seed, size=size)))
            for size in (SHAKE, -SHAKE)
        ]


class _Transformed(Sandwich):
    """A map with other jumps, whose G is a `change` of that of `source`, in both precisions."""

    def __init__(
        self, source: Sandwich, change: Callable[[Entries], Entries], jumps: list[Entries]
    ) -> None:
        drift = None if source._drift is None else change(source._drift)
        super().__init__(source._blocks, drift, jumps)
        self._source, self._change = source, change

    @cached_property
    def exact_drift(self) -> tuple[Entries, Entries]:
        high, low = map(self._change, self._source.exact_drift)
        return high, low


def _parts(operator: Entries) -> int:
    """Return 1 if the off-diagonal entries are all real or all imaginary, and otherwise 2."""
    values = operator.values[operator.rows != operator.columns]
    return 2 if values.real.any() and values.imag.any() else 1
