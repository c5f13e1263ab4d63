"""The change from the user's basis to one in which the first entries add up to the trace.

An unknown x_j that enters the trace becomes the *population* t_j x_j. That keeps the matrix sparse,
rounds each entry only relative to itself, and removes the unit of x_j. The other unknowns are
scaled by powers of 2 that balance rows against columns (Osborne, 1960). A t_j that is small by
chance would unbalance the matrix, so its term is added to one of the populations instead.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.arrays import Array

# Units are left alone unless an entry exceeds the fastest rate by this factor. Physical bases stay
# below it; chosen by trial.
_IMBALANCE = 16.0
# Balancing ends when no unit changes by more than this many binary orders, or after so many sweeps.
_SETTLED, _MOST_SWEEPS = 0.05, 200
# An entry this far below the fastest rate may be a rounded zero.
_ROUNDING = 1e-14


class Coordinates(NamedTuple):
    """The new unknowns are ``forward @ x``, and `backward` is the inverse."""

    forward: sp.csr_array
    backward: sp.csr_array
    #: Whether each new unknown enters the trace.
    is_population: Array

    def transformed(self, matrix: Entries) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the matrix in the new unknowns, and the sizes of the terms of each entry."""
        given = matrix.sparse()
        return (
            sp.csr_array(self.forward @ given @ self.backward),
            sp.csr_array(abs(self.forward) @ abs(given) @ abs(self.backward)),
        )


class _Balance:
    """The sums of rows and columns, if unknown j is multiplied by ``2**exponents[j]``.

    Both include the diagonal, so that a triangular part is not scaled without end (James, Langou
    and Lowery, 2014).
    """

    def __init__(self, matrix: Entries, exponents: Array) -> None:
        self._rows, self._columns, values, self._size = matrix
        self._sizes, self.exponents = abs(values), exponents
        sizes = abs(matrix.sparse()).sqrt()
        #: The largest rate that no change of units alters.
        self._rate = float(sizes.multiply(sizes.T).max())

    def _entries(self) -> Array:
        shifts = self.exponents[self._rows] - self.exponents[self._columns]
        return np.asarray(self._sizes * np.exp2(shifts))

    def _sums(self) -> tuple[Array, Array]:
        entries = self._entries()
        rows, columns = (np.bincount(i, entries, self._size) for i in (self._rows, self._columns))
        return rows, columns

    def _couplings(self, free: Array) -> tuple[float, float]:
        """Return the largest entries that lead into the `free` unknowns, and out of them."""
        entries, into, out_of = self._entries(), free[self._rows], free[self._columns]
        return entries[into & ~out_of].max(initial=0.0), entries[out_of & ~into].max(initial=0.0)

    def shrink_trace_row(self, free: Array) -> None:
        """If the trace is an unknown, its row is rounding. Undo a unit that magnifies that."""
        inward, outward = self._couplings(free)
        if inward < self._rate and min(inward, outward) > _ROUNDING * self._rate:
            self.exponents[free] += np.log2(self._rate / inward)

    def shift_together(self, free: Array) -> None:
        """Remove a large unit that all `free` unknowns share, which sweeps would do only slowly."""
        inward, outward = self._couplings(free)
        level = max(self._rate, inward**0.5 * outward**0.5)
        if max(inward, outward) > _IMBALANCE * level > 0:
            self.exponents[free] += np.log2(level / inward if inward > outward else outward / level)

    def sweep(self, free: Array) -> None:
        if self._entries().max(initial=0.0) <= _IMBALANCE * self._rate:
            return
        for _ in range(_MOST_SWEEPS):
            rows, columns = self._sums()
            moving = free & (rows > 0) & (columns > 0)
            # Half of Osborne's step, as all unknowns move at once.
            steps = (np.log2(columns[moving]) - np.log2(rows[moving])) / 4
            if abs(steps).max(initial=0.0) <= _SETTLED:
                return
            self.exponents[moving] += steps

    def heavy(self) -> Array:
        """Tell which columns far outweigh both their rows and the fastest rate."""
        rows, columns = self._sums()
        return np.asarray(columns > _IMBALANCE * np.maximum(rows, self._rate))


def coordinates(matrix: Entries, trace: Array) -> Coordinates:
    size, population = matrix.dimension, trace != 0
    start = np.log2(np.where(population, abs(trace), abs(trace).max()))
    balance = _Balance(matrix, start.copy())
    balance.shift_together(~population)
    balance.sweep(~population)
    if population.sum() == 1:
        balance.shrink_trace_row(~population)
    while 0 < np.count_nonzero(heavy := population & balance.heavy()) < population.sum():
        population &= ~heavy
        balance.sweep(~population)
    # With a common factor taken out, equal entries of the trace round nothing.
    pivot = int((abs(trace) * population).argmax())
    relative = np.where(trace == trace[pivot], 1.0, trace / trace[pivot])
    scales = np.where(population, relative, np.exp2(np.rint(balance.exponents - start[pivot])))
    (added,) = np.nonzero(~population & (trace != 0))
    index = np.full(len(added), pivot), added
    shear = sp.csr_array((relative[added] / scales[added], index), shape=(size, size))
    identity = sp.eye_array(size, format="csr")
    return Coordinates(
        sp.csr_array((identity + shear) @ sp.diags_array(scales)),
        sp.csr_array(sp.diags_array(1 / scales) @ (identity - shear)),
        population,
    )
