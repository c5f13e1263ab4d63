"""The Dicke states |j, m> of N atoms, and the collapse operators that act on them.

A permutation-invariant state is block diagonal in j. Summed over the atoms, a local jump keeps it
so, and changes j by -1, 0 or 1. Its coefficients (Chase and Geremia, Phys. Rev. A 78, 052101;
Shammah et al., Phys. Rev. A 98, 063815) are products of one factor for each side of the density
matrix. So the sum over N atoms equals a sum over three operators, one for each change of j.
"""

import numpy as np

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

#: How each process changes m. One atom's operators are σ-, σ+ and σz / 2.
CHANGE_OF_M = {"emission": -1, "pumping": 1, "dephasing": 0}
# A state has an entry of 32 bytes in each of up to 15 operators, which are copied a few times.
_BYTES_PER_STATE = 2000.0


class DickeBasis:
    """The states in the order of PIQS: j falls from N / 2, and in each block m falls from j."""

    def __init__(self, atoms: int) -> None:
        self.atoms, self.dimension = atoms, (atoms + 2) ** 2 // 4
        memory.require(_BYTES_PER_STATE * self.dimension, f"the Dicke basis of {atoms:,} atoms")
        sizes = np.arange(atoms + 1, 0, -2, dtype=np.int64)
        #: The quantum numbers of each state.
        self.j = ((sizes - 1) / 2).repeat(sizes)
        self.m = self.j - (np.arange(self.dimension) - (sizes.cumsum() - sizes).repeat(sizes))

    def between_blocks(self, matrix: Entries) -> Array:
        """Mark the entries that join two values of j."""
        return np.asarray(self.j[matrix.rows] != self.j[matrix.columns])

    def within_blocks(self, matrix: Entries) -> Entries:
        kept = ~self.between_blocks(matrix)
        return Entries(matrix.rows[kept], matrix.columns[kept], matrix.values[kept], self.dimension)

    def collective(self, process: str, rate: float) -> Entries:
        """Return J-, J+ or Jz, times the root of the rate, rounded as a user's would be."""
        dm = CHANGE_OF_M[process]
        squares = self._squared_amplitudes(0, dm) * (rate > 0)
        return self._operator(0, dm, squares).scaled(rate**0.5)

    def local(self, process: str, rate: float) -> list[Entries]:
        """Return the operators whose jumps add up to those of the single atoms."""
        j, half, dm = self.j, self.atoms / 2, CHANGE_OF_M[process]
        weights = {
            -1: (half + j + 1, 2 * j * (2 * j + 1)),
            0: (half + 1, 2 * j * (j + 1)),
            1: (half - j, 2 * (j + 1) * (2 * j + 1)),
        }
        operators = []
        for dj, (numerator, denominator) in weights.items():
            # This product is exact, so that the entries of a block share no rounding error.
            product = numerator * self._squared_amplitudes(dj, dm)
            squares = np.divide(product, denominator, out=np.zeros_like(j), where=product > 0)
            operators.append(self._operator(dj, dm, rate * squares))
        return [operator for operator in operators if len(operator.values)]

    def _squared_amplitudes(self, dj: int, dm: int) -> Array:
        """Return how |<j + dj, m + dm| V |j, m>|² depends on m, for a vector operator V."""
        j, m = self.j, self.m
        if not dm:
            return np.asarray((j + max(dj, 0)) ** 2 - m**2 if dj else m**2)
        # The steps from m to the end of the ladder that it moves towards, and to the other end.
        ahead, behind = j - dm * m, j + dm * m
        if dj > 0:
            return np.asarray((behind + 1) * (behind + 2))
        return np.asarray(ahead * (ahead - 1 if dj else behind + 1))

    def _operator(self, dj: int, dm: int, squares: Array) -> Entries:
        """Return the operator that changes j and m, given its squared entry in each column."""
        columns = np.flatnonzero(squares).astype(np.int64)
        j, m = self.j[columns] + dj, self.m[columns] + dm
        block = self.atoms / 2 - j
        rows = (block * (self.atoms + 2 - block) + j - m).astype(np.int64)
        # Only Jz has entries of both signs.
        signs = 1.0 if dj or dm else np.sign(m)
        return Entries(rows, columns, signs * np.sqrt(squares[columns]) + 0j, self.dimension)
