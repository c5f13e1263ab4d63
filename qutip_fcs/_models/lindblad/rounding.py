"""Imitates the rounding of the user's operators, to measure what it does to a result."""

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.arrays import Array

#: The relative step of the finite difference: far above rounding, so that it can be stored.
PERTURBATION = 2.0**-30
# A number whose mantissa ends in this many zeros, such as 1.5 or 1e7, was not rounded.
_EXACT_BITS = 20
_MANTISSA_BITS, _WORD_BITS = 53, 64
# An xorshift-multiply hash, with the three constants of SplitMix64 as its multipliers.
_HASH_SHIFT = np.uint64(29)
_HASH_MULTIPLIERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def _noise(values: Array, seed: int) -> Array:
    """Return a number in (-1, 1) for each value: a hash, as equal numbers are rounded alike."""
    mantissas = np.abs(np.frexp(values)[0])
    bits = (mantissas * 2.0**_MANTISSA_BITS).astype(np.uint64)
    mixed = bits + np.uint64(seed)
    for multiplier in _HASH_MULTIPLIERS:
        mixed = (mixed ^ (mixed >> _HASH_SHIFT)) * np.uint64(multiplier)
    is_exact = bits % np.uint64(2**_EXACT_BITS) == 0
    return np.where(is_exact, 0.0, mixed * 2.0 ** (1 - _WORD_BITS) - 1)


def perturbed(operator: Entries, seed: int, size: float) -> Entries:
    """Return the operator with relative changes of up to `size`; a Hermitian one stays so."""
    parts = np.ascontiguousarray(operator.values, complex).view(float)
    return operator._replace(values=(parts * (1 + size * _noise(parts, seed))).view(complex))
