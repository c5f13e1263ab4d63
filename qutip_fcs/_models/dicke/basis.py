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
        """Return J-, J+ or Jz, times the root of the rate."""
        return self._operator(process, 0, rate**0.5)

    def local(self, process: str, rate: float) -> list[Entries]:
        """Return the operators whose jumps add up to those of the single atoms."""
        j, half = self.j, self.atoms / 2
        # At j = 0 only the operator that raises j has entries.
        nonzero_j = np.where(j > 0, j, 1.0)
        weights = {
            -1: (half + j + 1) / (2 * nonzero_j * (2 * j + 1)),
            0: (half + 1) / (2 * nonzero_j * (j + 1)),
            1: (half - j) / (2 * (j + 1) * (2 * j + 1)),
        }
        operators = [self._operator(process, dj, np.sqrt(rate * w)) for dj, w in weights.items()]
        return [operator for operator in operators if len(operator.values)]

    def _operator(self, process: str, dj: int, factor: Array | float) -> Entries:
        """Return the operator that changes j by `dj`, with a factor for each state it acts on."""
        dm = CHANGE_OF_M[process]
        values = factor * _amplitudes(self.j, self.m, dj, dm)
        columns = np.flatnonzero(values).astype(np.int64)
        j, m = self.j[columns] + dj, self.m[columns] + dm
        block = self.atoms / 2 - j
        rows = (block * (self.atoms + 2 - block) + j - m).astype(np.int64)
        return Entries(rows, columns, values[columns].astype(complex), self.dimension)


def _amplitudes(j: Array, m: Array, dj: int, dm: int) -> Array:
    """Return how <j + dj, m + dm| V |j, m> depends on m, for a vector operator V."""
    if not dm:
        return m if not dj else np.sqrt((j + max(dj, 0)) ** 2 - m**2)
    # The steps from m to the end of the ladder that it moves towards, and to the other end.
    ahead, behind = j - dm * m, j + dm * m
    squares = {-1: ahead * (ahead - 1), 0: ahead * (behind + 1), 1: (behind + 1) * (behind + 2)}
    return np.asarray(np.sqrt(squares[dj]))
