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
from qutip_fcs._support.arrays import EPS, Array

from .assembly import count_entries, dense_matrix, sparse_matrix, stack
from .rounding import PERTURBATION, perturbed

# These switches affect only the speed, and were chosen by trial.
# Up to this many unknowns a dense matrix is the quickest form of the map.
_DENSE_UNKNOWNS = 128
# Up to this dimension the sum of c† c is one dense product.
_ONE_PRODUCT_DIMENSION = 20
# G is applied as dense blocks if it fills over this share of them, and one is over this size.
_DENSE_FILL, _DENSE_BLOCK = 0.2, 20
# With more entries a row than this, a jump is applied as c X c†, and its matrix is not formed.
_MOST_PER_ROW = 4


def decay_operator(jumps: list[Entries]) -> Any:
    """Return the sum of c† c, dense or sparse."""
    first = jumps[0]
    if first.dimension <= _ONE_PRODUCT_DIMENSION:
        rows = np.concatenate([jump.dense() for jump in jumps])
        return rows.conj().T.dot(rows)
    if any(jump.is_full() for jump in jumps):
        return reduce(np.add, (c.conj().T.dot(c) for c in map(Entries.dense, jumps)))
    starts, columns, values = stack(jumps)
    if first.dimension <= SMALL:
        # Every pair of entries p, q in one row of a jump adds to one entry of the sum.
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
        populations = self._blocks.populations
        if self._blocks.size <= _DENSE_UNKNOWNS:
            return np.asarray(np.add.reduce(np.abs(self._dense[:populations])))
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
        return count_entries(self._blocks, self._drift, self._jumps)

    def dense(self) -> Array:
        return self._dense.copy() if self._blocks.size <= _DENSE_UNKNOWNS else super().dense()

    @cached_property
    def _dense(self) -> Array:
        return dense_matrix(self._blocks, self._drift, self._jumps)

    def matrix(self) -> sp.csr_array:
        if self._matrix is None:
            self._matrix = sparse_matrix(self._blocks, self._drift, self._jumps, self.entries)
        return self._matrix

    @cached_property
    def _matrix_free(self) -> tuple[Any, Any, list[Any]]:
        """G as dense blocks or compressed rows, the matrix of the sparse jumps, and the others."""
        blocks, drift = self._blocks, None
        if self._drift is not None:
            filled = len(self._drift.values) > _DENSE_FILL * blocks.size
            dense = filled and blocks.sizes.max() > _DENSE_BLOCK
            drift = blocks.stacks_of(self._drift) if dense else stack([self._drift])
        sparse = [c for c in self._jumps if len(c.values) <= _MOST_PER_ROW * c.dimension]
        others = [c for c in self._jumps if len(c.values) > _MOST_PER_ROW * c.dimension]
        gains = Sandwich(blocks, None, sparse).matrix() if sparse else None
        return drift, gains, [c.matrix() for c in others]

    def apply(self, x: Array) -> Array:
        blocks = self._blocks
        if blocks.size <= _DENSE_UNKNOWNS:
            return np.asarray(self._dense.dot(x))
        if self._matrix is not None:
            return np.asarray(self._matrix @ x)
        drift, gains, other_jumps = self._matrix_free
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
        if other_jumps:
            state = blocks.unpack(x)[blocks.states][:, blocks.states]
            total: Any = sum(c @ (c @ state).conj().T for c in other_jumps)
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

    def apply_wide(self, x: Wide) -> Wide:
        from . import sandwich_kernels as kernels

        geometry, y = self._blocks.geometry, Wide.zeros(len(x.high))
        drift, jumps = self._wide_operators
        full = self._blocks.whole(x)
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
            if self._blocks.size <= _DENSE_UNKNOWNS:
                return np.asarray(x.dot(self._dense))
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

    def _perturbed(self, perturb: Callable[[Entries], Entries]) -> "Sandwich":
        """Return the same map, with `perturb` applied to each of the user's operators."""
        drift = None if self._drift is None else perturb(self._drift)
        return Sandwich(self._blocks, drift, list(map(perturb, self._jumps)))

    def rounding(self, seed: int) -> Terms:
        # The map is quadratic in its operators, so a central difference is exactly first order.
        return [
            (EPS / (2 * step), self._perturbed(partial(perturbed, seed=seed, size=step)))
            for step in (PERTURBATION, -PERTURBATION)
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
