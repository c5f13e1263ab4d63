"""The change from the user's basis to one in which the first entries add up to the trace.

An unknown x_j that enters the trace becomes the *population* t_j x_j. That keeps the matrix sparse,
rounds each entry only relative to itself, and removes the unit of x_j. The other unknowns are
scaled by powers of 2 that balance rows against columns (Osborne, 1960). A t_j that is small by
chance would unbalance the matrix, so its term is added to one of the populations instead.

If the trace is itself an unknown, as in a Bloch basis, its row of A is zero. Then A does not fix
the units of the others, which matter to tell rounding from a leak or from a small entry. The
rounding in that row gives a first guess, and the jumps, whose row is not zero, settle it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support.arrays import Array

# Units are left alone unless an entry exceeds the fastest rate by this factor. Physical bases stay
# below it; chosen by trial.
_IMBALANCE = 16.0
# Once they have to be changed to suit the jumps, they are held to this factor.
_IMBALANCE_OF_JUMPS = 2.0
# Balancing ends when no unit changes by more than this many binary orders, or after so many sweeps.
_SETTLED, _MOST_SWEEPS = 0.05, 200
# An entry this far below the fastest rate may be a rounded zero.
_ROUNDING = 1e-14
# The size that such an entry typically has.
_TYPICAL_ROUNDING = 1e-15
#: A leak of trace up to this share of its terms is corrected, as for a Liouvillian.
TOLERATED_LEAK = 1e-6


class Coordinates(NamedTuple):
    """The new unknowns are ``forward @ x``, and `backward` is the inverse."""

    forward: sp.csr_array
    backward: sp.csr_array
    #: Whether each new unknown enters the trace.
    is_population: Array
    #: Whether some units were guessed from the rounding in the trace's row.
    is_guess: bool

    def transformed(self, matrix: Entries) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the matrix in the new unknowns, and the sizes of the terms of each entry."""
        given = matrix.sparse()
        return (
            sp.csr_array(self.forward @ given @ self.backward),
            sp.csr_array(abs(self.forward) @ abs(given) @ abs(self.backward)),
        )


def _invariant_rate(matrix: sp.csr_array) -> float:
    """Return the largest rate that no change of units alters."""
    sizes = abs(matrix).sqrt()
    return float(sizes.multiply(sizes.T).max())


class _Balance:
    """The sums of rows and columns, if unknown j is multiplied by ``2**exponents[j]``.

    Both include the diagonal, so that a triangular part is not scaled without end (James, Langou
    and Lowery, 2014).
    """

    def __init__(self, matrix: Entries, exponents: Array, limit: float = _IMBALANCE) -> None:
        self._rows, self._columns, values, self._size = matrix
        self._sizes, self.exponents, self._limit = abs(values), exponents, limit
        self._rate = _invariant_rate(matrix.sparse())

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
        rounding = _ROUNDING * self._rate
        if inward < self._rate and min(inward, outward) > rounding:
            self.exponents[free] += np.log2(self._rate / inward)
        elif 0 < inward < rounding * (rounding / max(outward, rounding)) and outward > rounding:
            # The column is rounding too, as when the steady state is the identity.
            self.exponents[free] += np.log2(outward / (_TYPICAL_ROUNDING * self._rate))
        inward, outward = self._couplings(free)
        if not rounding < outward <= TOLERATED_LEAK * self._rate:
            return
        # Unknowns that the trace does not feed have units of their own. To find them, the row is
        # balanced as if it were of normal size. A real leak shows, as the column then grows.
        sizes, exponents = self._sizes, self.exponents.copy()
        self._sizes = np.where(free[self._rows], sizes, sizes / _TYPICAL_ROUNDING)
        self.sweep(free)
        self._sizes = sizes
        if self._couplings(free)[0] > 2 * max(inward, self._rate):
            self.exponents = exponents

    def shift_together(self, free: Array) -> None:
        """Remove a large unit that all `free` unknowns share, which sweeps would do only slowly."""
        inward, outward = self._couplings(free)
        level = max(self._rate, inward**0.5 * outward**0.5)
        if max(inward, outward) > self._limit * level > 0:
            self.exponents[free] += np.log2(level / inward if inward > outward else outward / level)

    def sweep(self, free: Array) -> None:
        if self._entries().max(initial=0.0) <= self._limit * self._rate:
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


def _scaled_sizes(jump: Entries, matrix: Entries) -> sp.csr_array:
    """Return the sizes of a jump's entries. In fitting units none is far above the fastest rate."""
    decay, given = float(abs(matrix.diagonal().real).max()), jump.sparse()
    return abs(given) * (_invariant_rate(matrix.sparse()) / max(_invariant_rate(given), decay))


def unbalances(jump: Entries, matrix: Entries, found: Coordinates) -> bool:
    """Tell whether a jump shows that the units, which `matrix` left open, are off."""
    sizes = abs(found.forward) @ _scaled_sizes(jump, matrix) @ abs(found.backward)
    limit = _IMBALANCE_OF_JUMPS if found.is_guess else _IMBALANCE
    return bool(sizes.max() > limit * _invariant_rate(matrix.sparse()))


def coordinates(matrix: Entries, trace: Array, jumps: Sequence[Entries] = ()) -> Coordinates:
    size, population = matrix.dimension, trace != 0
    start = np.log2(np.where(population, abs(trace), abs(trace).max()))
    balance = _Balance(matrix, start.copy())
    balance.shift_together(~population)
    balance.sweep(~population)
    balanced = balance.exponents.copy()
    if population.sum() == 1:
        balance.shrink_trace_row(~population)
    is_guess = not (jumps or np.array_equal(balanced, balance.exponents))
    if jumps:
        together = sum((_scaled_sizes(jump, matrix) for jump in jumps), abs(matrix.sparse()))
        balance = _Balance(Entries.of(together), balance.exponents, _IMBALANCE_OF_JUMPS)
        balance.shift_together(~population)
        balance.sweep(~population)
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
        is_guess,
    )
