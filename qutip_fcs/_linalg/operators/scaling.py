"""Rescaling of the basis states by powers of two: an exact diagonal similarity transform."""

import numpy as np
import scipy.sparse as sp

from qutip_fcs._support.arrays import Array


class Scaling:
    """The unknown that belongs to the states i and j is measured in ``2**(e[i] + e[j])``.

    The exponents e may span any range, as only their differences reach an operator's entries.
    Entries that join states of different `classes` are dropped. If no class can be re-entered once
    it is left, that is the limit of scaling them apart, and keeps every eigenvalue.
    """

    def __init__(
        self, states: tuple[Array, Array], exponents: Array, classes: Array | None = None
    ) -> None:
        self.exponents = exponents
        self.classes = np.zeros_like(exponents) if classes is None else classes.astype(np.int64)
        self.is_identity = not (exponents.any() or self.classes.any())
        self._states = states

    @property
    def of_unknowns(self) -> Array:
        """The exponent of each unknown."""
        first, second = self._states
        return np.asarray(self.exponents[first] + self.exponents[second])

    def of_operator(self, rows: Array, columns: Array, values: Array, power: int) -> Array:
        """Return the complex entries of an operator on the states, times ``2**power``."""
        shift = (self.exponents[columns] - self.exponents[rows] + power).astype(np.intc)
        kept = np.where(self.classes[rows] == self.classes[columns], values, 0j)
        return np.asarray(np.ldexp(kept.real, shift) + 1j * np.ldexp(kept.imag, shift))

    def of_matrix(self, matrix: sp.csr_array, power: int) -> sp.csr_array:
        """Return a matrix on the unknowns, times ``4**power``."""
        rows, columns = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices
        first, second = (self.classes[states] for states in self._states)
        pairs = np.minimum(first, second) * len(self.classes) + np.maximum(first, second)
        exponents = self.of_unknowns
        kept = np.where(pairs[rows] == pairs[columns], matrix.data, 0.0)
        # On Windows, the `ldexp` of NumPy 1 takes no wider exponents.
        values = np.ldexp(kept, (exponents[columns] - exponents[rows] + 2 * power).astype(np.intc))
        return sp.csr_array((values, columns, matrix.indptr), shape=matrix.shape)
