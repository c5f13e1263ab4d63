"""The real matrix of the map ``X -> G X + X G† + sum of c X c†``, for `sandwich`.

`drift` is G, or None for zero, and `jumps` are the c. Operators are in local indices.
"""

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._models.sector.blocks import Blocks, ragged_range
from qutip_fcs._models.sector.layout import real_entries
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

# Entries assembled at a time: few enough to stay in the cache.
_CHUNK = 100_000
# A value and its index take 12 bytes, and are held twice while the chunks are joined.
_BYTES_PER_ENTRY = 26.0


def stack(operators: list[Entries]) -> tuple[Array, Array, Array]:
    """Return the compressed rows of the operators, set one below the other."""
    dimension = operators[0].dimension
    rows = np.concatenate([op.rows + k * dimension for k, op in enumerate(operators)])
    return (
        rows.searchsorted(np.arange(len(operators) * dimension + 1)),
        np.concatenate([op.columns for op in operators]),
        np.concatenate([op.values for op in operators]),
    )


def _real_parts(operator: Entries) -> int:
    """Return 1 if the off-diagonal entries are all real or all imaginary, and otherwise 2."""
    values = operator.values[operator.rows != operator.columns]
    return 2 if values.real.any() and values.imag.any() else 1


def count_entries(blocks: Blocks, drift: Entries | None, jumps: list[Entries]) -> int:
    """Estimate the number of non-zero entries, without forming them."""
    total = 0.0
    for jump in jumps:
        total += _real_parts(jump) * float((np.bincount(blocks.begin[jump.rows]) ** 2.0).sum())
    if drift is not None:
        width = (blocks.end - blocks.begin)[drift.rows]
        diagonal = drift.rows == drift.columns
        total += 2.0 * _real_parts(drift) * width[~diagonal].sum() + 2.0 * blocks.size
    return int(total)


def dense_matrix(blocks: Blocks, drift: Entries | None, jumps: list[Entries]) -> Array:
    """Return the matrix of a small map."""
    head, (left, right) = blocks.populations, blocks.expansion
    total = np.zeros(left.shape, complex)
    if drift is not None:
        g, unit = drift.dense(), np.eye(head, dtype=complex)
        total += g.take(left) * unit.take(right) + unit.take(left) * g.conj().take(right)
    for jump in jumps:
        c = jump.dense()
        total += c.take(left) * c.conj().take(right)
    # From coherences and their conjugates to real and imaginary parts: the columns, then the rows.
    own, conjugates = total[:, head : len(total)], total[:, len(total) :]
    total[:, head::2], total[:, head + 1 :: 2] = own + conjugates, 1j * (own - conjugates)
    matrix = np.empty((blocks.size, blocks.size))
    matrix[:head], matrix[head::2] = total[:head].real, total[head:].real
    matrix[head + 1 :: 2] = total[head:].imag
    return matrix


def sparse_matrix(
    blocks: Blocks, drift: Entries | None, jumps: list[Entries], entries: int
) -> sp.csr_array:
    """Return the matrix, which has about `entries` entries."""
    memory.require(
        _BYTES_PER_ENTRY * entries,
        f"a Liouvillian of {blocks.size:,} unknowns and {entries:,} entries",
        'method="no-jump" does not form it.',
    )
    diagonal = None if drift is None else drift.diagonal()
    return _assembled(blocks, _factors(blocks.populations, drift, jumps), diagonal, entries)


def crossed_matrix(blocks: Blocks, pairs: list[tuple[Entries, ...]]) -> sp.csr_array:
    """Return the matrix of the sum of a X b† + b X a† over pairs of operators."""
    entries = 2 * sum(len(a.values) * len(b.values) for a, b in pairs)
    entries = min(entries, count_entries(blocks, None, [c for pair in pairs for c in pair]))
    memory.require(_BYTES_PER_ENTRY * entries, "a collapse operator that depends on time")
    left = np.arange(2 * len(pairs), dtype=np.int64)
    operators = stack([c for pair in pairs for c in pair])
    matrix = _assembled(
        blocks, (*operators, *blocks.populations * np.array([left, left ^ 1])), None, entries
    )
    matrix.eliminate_zeros()
    return matrix


def _assembled(
    blocks: Blocks, factors: tuple[Array, ...], diagonal: Array | None, entries: int
) -> sp.csr_array:
    nodes, head, pieces = len(blocks.node_rows), blocks.populations, []
    step = max(1, int(nodes * 2 * _CHUNK / max(entries, 1)))
    for start in range(0, nodes, step):
        stop = min(start + step, nodes)
        top, bottom = max(start, 2 * start - head), max(stop, 2 * stop - head)
        rows, columns, values = _rows_of(blocks, factors, diagonal, slice(start, stop))
        index = (rows - top).astype(np.int32), columns.astype(np.int32)
        pieces.append(sp.csr_array((values, index), shape=(bottom - top, blocks.size)))
    return pieces[0] if len(pieces) == 1 else sp.vstack(pieces, format="csr")


def _factors(dimension: int, drift: Entries | None, jumps: list[Entries]) -> tuple[Array, ...]:
    """Write the map, less the diagonal of G, as a sum of terms A X B†.

    Return all the operators stacked, and the rows at which the A and the B of each term start.
    """
    operators = list(jumps)
    left = right = list(range(len(operators)))
    if drift is not None:
        index, count = np.arange(dimension, dtype=np.int64), len(operators)
        off_diagonal = drift.rows != drift.columns
        couplings = Entries._make([*(part[off_diagonal] for part in drift[:3]), dimension])
        operators += [couplings, Entries(index, index, np.ones(dimension), dimension)]
        left, right = [*left, count, count + 1], [*right, count + 1, count]
    return (*stack(operators), *dimension * np.array([left, right], np.int64))


def _rows_of(
    blocks: Blocks, factors: tuple[Array, ...], diagonal: Array | None, nodes: slice
) -> tuple[Array, Array, Array]:
    """Return the real entries in the rows of `nodes`, given the `diagonal` of G.

    At the node (i, j), each term A X B† gives A[i, k] conj(B[j, m]) X[k, m].
    """
    starts, columns, values, left, right = factors
    i, j = blocks.node_rows[nodes], blocks.node_columns[nodes]
    a, b = (i[:, None] + left).ravel(), (j[:, None] + right).ravel()
    a_counts, b_counts = starts[a + 1] - starts[a], starts[b + 1] - starts[b]
    repeats = b_counts.repeat(a_counts)
    p = ragged_range(starts[a], a_counts).repeat(repeats)
    q = ragged_range(starts[b].repeat(a_counts), repeats)
    per_node = (a_counts * b_counts).reshape(len(i), -1).sum(axis=1)
    k, m = columns[p], columns[q]
    low, high = np.minimum(k, m), np.maximum(k, m)
    own = np.arange(nodes.start, nodes.start + len(i))
    found: tuple[Array, ...] = (
        own.repeat(per_node),
        np.where(k == m, k, blocks.offsets[low] + high),
        k > m,
        values[p] * values[q].conj(),
    )
    inside = high < blocks.end[low]
    if not inside.all():
        found = tuple(part[inside] for part in found)
    if diagonal is not None:
        # Added on their own, large energies cancel before anything is rounded against them.
        on_diagonal = own, own, own < 0, diagonal[i] + diagonal[j].conj()
        found = tuple(map(np.concatenate, zip(found, on_diagonal, strict=True)))
    return real_entries(found[0], found[1], found[2], found[3], blocks.populations)
