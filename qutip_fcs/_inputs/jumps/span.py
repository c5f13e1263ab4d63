"""The operators that a detector can see: combinations of collapse operators, plus a constant.

Adding a constant to a collapse operator only shifts the Hamiltonian. So a detector may add a
coherent field, and just the traceless part of its operator takes a share of the dissipation.
"""

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.arrays import EPS, Array

#: The relative tolerance of every comparison of rates. It allows for the single precision of PIQS.
SLACK = 1e-6
# What rounding can leave of a constant that was taken out, or of a zero eigenvalue.
_ROUNDING = 100 * EPS
# Operators of unit norm are linearly dependent if a singular value is below this share of the
# largest. Chosen by trial.
_DEPENDENT = 1e-10
# An entry or a singular value below this share of the largest is lost in its rounding.
_NEGLIGIBLE = 1e-15


def choi_indices(superoperator: Entries, dimension: int) -> tuple[Array, Array]:
    """Return the Choi row and column of each entry: c gives the outer product of its entries."""
    j, i = np.divmod(superoperator.rows, dimension)
    m, k = np.divmod(superoperator.columns, dimension)
    return i * dimension + k, j * dimension + m


def _length(x: Array) -> float:
    return float(np.linalg.norm(x))


class Span:
    """The linear span of the collapse operators, with the identity if `constants`."""

    def __init__(self, c_ops: list[Entries], *, constants: bool) -> None:
        self._dimension, self._constants = (d := c_ops[0].dimension), constants
        diagonal = np.arange(d, dtype=np.int64) * (d + 1)
        #: An operator is a vector of its entries at these places, ``row * d + column``.
        self._keys = np.unique(np.concatenate([diagonal, *(c.rows * d + c.columns for c in c_ops)]))
        self._diagonal = self._keys.searchsorted(diagonal)
        self._identity = np.zeros(len(self._keys))
        self._identity[self._diagonal] = d**-0.5
        whole = np.column_stack([self._split(c)[0] for c in c_ops])
        matrix = self._traceless(whole) if constants else whole
        norms = np.linalg.norm(matrix, axis=0)
        acting = norms > _ROUNDING * np.linalg.norm(whole, axis=0)
        self._matrix, norms = matrix[:, acting], norms[acting]
        # Rank is judged on unit columns, so that slow jumps are not taken for rounding.
        left, values, right = np.linalg.svd(self._matrix / norms, full_matrices=False)
        rank = int((values > _DEPENDENT * values.max(initial=0.0)).sum())
        self._basis = left[:, :rank]
        coordinates = values[:rank, None] * right[:rank] * norms
        rows = np.linalg.norm(coordinates, axis=1)
        self._pseudoinverse = np.linalg.pinv(coordinates / rows[:, None], rcond=_NEGLIGIBLE) / rows

    def _find(self, keys: Array) -> tuple[Array, Array]:
        """Return the positions of `keys` in the vectors, and which of them are there at all."""
        index = np.minimum(self._keys.searchsorted(keys), len(self._keys) - 1)
        return index, self._keys[index] == keys

    def _split(self, operator: Entries) -> tuple[Array, float]:
        """Return the entries in places that the span has, and the norm of the others."""
        index, found = self._find(operator.rows * self._dimension + operator.columns)
        vector = np.zeros(len(self._keys), complex)
        vector[index[found]] = operator.values[found]
        return vector, _length(operator.values[~found])

    def _traceless(self, vectors: Array) -> Array:
        vectors = vectors.copy()
        # The first step is exact for a constant, however large.
        vectors[self._diagonal] -= vectors[self._diagonal[0]].copy()
        vectors[self._diagonal] -= vectors[self._diagonal].mean(axis=0)
        return vectors

    def _coordinates(self, whole: Array, outside: float, noise: float) -> Array | None:
        """Return the coordinates of a vector; None if it lies outside the span beyond `noise`."""
        traceless = self._traceless(whole)
        vector = traceless if self._constants else whole
        coordinates = self._basis.conj().T @ vector
        rest = outside + _length(vector - self._basis @ coordinates)
        return coordinates if rest <= SLACK * _length(traceless) + noise else None

    def coefficients(self, operator: Entries) -> Array | None:
        """Return the smallest coefficients that make `operator`; None if there are none."""
        noise = _ROUNDING * _length(operator.values)
        coordinates = self._coordinates(*self._split(operator), noise)
        return None if coordinates is None else np.asarray(self._pseudoinverse @ coordinates)

    def has_full_rate(self, operator: Entries) -> bool:
        """Tell whether `operator` is one of the collapse operators, or as strong as one."""
        coefficients = self.coefficients(operator)
        if coefficients is None or _length(coefficients) ** 2 > 1 - SLACK:
            return coefficients is not None
        # Where the collapse operators are dependent, the smallest coefficients understate that.
        vector = self._matrix @ coefficients
        larger = np.maximum(np.linalg.norm(self._matrix, axis=0), _length(vector))
        return bool((abs(vector.conj() @ self._matrix) > (1 - SLACK) * larger**2).any())

    def kraus(self, gain: Entries) -> list[Entries] | None:
        """Write a gain superoperator as a sum over operators of the span; None if it is not."""
        size, (rows, columns) = len(self._keys), choi_indices(gain, self._dimension)
        (i, has_i), (j, has_j) = self._find(rows), self._find(columns)
        both = has_i & has_j
        choi = sp.csr_array((gain.values[both], (i[both], j[both])), shape=(size, size))
        basis = np.column_stack([self._basis, self._identity]) if self._constants else self._basis
        small = basis.conj().T @ (choi @ basis)
        weights, vectors = np.linalg.eigh((small + small.conj().T) / 2)
        noise = _ROUNDING * abs(weights).max()
        positive = weights > noise
        if _length(weights[positive]) < (1 - SLACK**2) * _length(gain.values):
            return None
        # A strong field outweighs all else in that norm, so the rest is checked apart: its rates,
        # and its interference with the field.
        total, field = gain.values[rows == columns].real.sum(), choi @ self._identity
        rates = abs(total - (self._identity @ field).real)
        missed = max(abs(total - weights[positive].sum()), -weights[0])
        stray = _length(gain.values[~has_i & (columns % (self._dimension + 1) == 0)])
        slack = SLACK * rates + noise * len(weights)
        if missed > slack or self._coordinates(field, stray, slack) is None:
            return None
        found = []
        for column in (basis @ vectors[:, positive] * np.sqrt(weights[positive])).T:
            kept = abs(column) > _NEGLIGIBLE * abs(column).max()
            rows, columns = np.divmod(self._keys[kept], self._dimension)
            found.append(Entries(rows, columns, column[kept], self._dimension))
        return found
