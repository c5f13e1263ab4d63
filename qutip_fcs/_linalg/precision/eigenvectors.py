"""Refines the eigenvectors of a Hermitian matrix beyond double precision.

LAPACK leaves an absolute error in each vector. A matrix element that is tiny, or zero by symmetry,
would be lost in it. The Newton step is that of Ogita and Aishima (2018).
"""

from typing import NamedTuple

import numpy as np

from qutip_fcs._support.arrays import EPS, Array

from .sliced import PRECISION, Split, adjoint, exactly, product, two_sum

#: Eigenvalues that differ by less than this share of the norm are equal but for rounding.
DEGENERATE = 2.0**-44
# Each step squares the error, so one as small as this leaves nothing. The first is below 0.1.
_LAST_STEP, _MOST_STEPS = 2.0**-42, 8


class Eigensystem(NamedTuple):
    values: Split
    #: By columns. Each lies in the block of the row with its number.
    vectors: Split
    #: How far each value was moved to make it degenerate with others.
    shifts: Array
    #: The absolute error of the entries of each vector.
    errors: Array


def chained(values: Array, tolerances: Array | float, within: Array) -> Array:
    """Number the chains of values that are close, and have the same integer in `within`."""
    order = np.lexsort((values, within))
    allowed = np.broadcast_to(tolerances, values.shape)[order][1:]
    is_new = np.zeros(len(values), bool)
    is_new[1:] = (np.diff(values[order]) > allowed) | (np.diff(within[order]) != 0)
    labels = np.empty(len(values), np.int64)
    labels[order] = is_new.cumsum()
    return labels


def means(values: Array, labels: Array) -> Array:
    """Replace each value by the mean of those with its label."""
    return np.asarray(np.bincount(labels, values)[labels] / np.bincount(labels)[labels])


def _rough(matrix: Array, blocks: Array) -> tuple[Array, Array]:
    values, vectors = np.zeros(len(matrix)), np.zeros_like(matrix)
    sizes, order = np.bincount(blocks)[blocks], np.argsort(blocks, kind="stable")
    for size in np.unique(sizes):
        states = order[sizes[order] == size].reshape(-1, size)
        index = states[:, :, None], states[:, None, :]
        values[states], vectors[index] = np.linalg.eigh(matrix[index])
    # A fixed phase keeps the vectors of nearby matrices alike.
    pivots = vectors[abs(vectors).argmax(axis=0), np.arange(len(matrix))]
    return values, vectors * (abs(pivots) / pivots)


def eigensystem(matrix: Array, blocks: Array) -> Eigensystem:
    """Diagonalise a matrix that has no entry between rows with different labels in `blocks`."""
    rough, start = _rough(matrix, blocks)
    same_block, zeros = blocks[:, None] == blocks, np.zeros(len(matrix))
    is_mixed = same_block.sum(axis=0) > 1
    if not is_mixed.any():
        return Eigensystem(exactly(rough), exactly(start), zeros, zeros)
    norms = (same_block * abs(rough)).max(axis=1)
    levels = chained(rough, DEGENERATE * norms, blocks)
    same_level = levels[:, None] == levels
    values, vectors = exactly(means(rough, levels)), exactly(start)
    for _ in range(_MOST_STEPS):
        image = product(exactly(matrix), vectors)
        scaled = product(vectors, (np.diag(values[0]), np.diag(values[1])))
        overlaps = product(adjoint(vectors), vectors)
        residual = vectors[0].conj().T @ ((image[0] - scaled[0]) + (image[1] - scaled[1]))
        gaps = (values[0] - values[0][:, None]) + (values[1] - values[1][:, None])
        gaps[same_level | ~same_block] = np.inf
        step = (
            residual / gaps + same_level * ((np.eye(len(matrix)) - overlaps[0]) - overlaps[1]) / 2
        )
        change = means(residual.diagonal().real, levels)
        values = two_sum(values[0], values[1] + change)
        vectors = two_sum(vectors[0], vectors[1] + vectors[0] @ step)
        if (size := abs(step).max()) < _LAST_STEP:
            break
    shifts = np.linalg.norm(same_level * residual - np.diag(change), axis=0)
    shifts *= same_level.sum(axis=0) > 1
    inverse_gaps = (1 / abs(gaps)).max(axis=0)
    errors = PRECISION * (1 + norms * inverse_gaps) + size * (size + EPS + shifts * inverse_gaps)
    return Eigensystem(values, vectors, shifts, is_mixed * errors)
