"""Truncated Taylor series of matrices, as [batch, term, row, column], and of numbers."""

import numpy as np

from qutip_fcs._support.arrays import Array


def product(left: Array, right: Array) -> Array:
    total = left[:, :1] @ right
    for k in range(1, left.shape[1]):
        total[:, k:] += left[:, k : k + 1] @ right[:, :-k]
    return np.asarray(total)


def scaled(matrix: Array, numbers: Array) -> Array:
    """Multiply each column by its series in `numbers` [term, column], or all by a single one."""
    total = matrix * numbers[0]
    for k in range(1, len(numbers)):
        total[:, k:] += matrix[:, :-k] * numbers[k]
    return np.asarray(total)


def inverse_and_log(numbers: Array) -> tuple[Array, Array]:
    """Return both for each series in [term, column]. The logarithm lacks its constant term."""
    inverse, log = np.zeros((2, *numbers.shape))
    inverse[0], orders = 1 / numbers[0], np.arange(1, len(numbers))
    for k in range(1, len(numbers)):
        terms = numbers[1 : k + 1] * inverse[k - 1 :: -1]
        inverse[k], log[k] = -inverse[0] * terms.sum(axis=0), orders[:k] @ terms / k
    return inverse, log


def normalised(states: Array, populations: int) -> tuple[Array, Array]:
    """Return the columns of a single batch over their traces, and the logarithms of those."""
    inverse, log = inverse_and_log(states[0, :, :populations].sum(axis=1))
    return scaled(states, inverse), log
