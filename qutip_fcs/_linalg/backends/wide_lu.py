"""A banded LU factorisation in double-double precision, in reverse Cuthill-McKee order.

Iterative refinement converges only if each solve gains some digits. Above a condition number of
1e16 no double-precision solver does, so this one is used. No library that installs without a
compiler offers it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from qutip_fcs._linalg.operators.operator import Operator
from qutip_fcs._linalg.precision.wide import Vector, Wide, combine, widen
from qutip_fcs._support import memory
from qutip_fcs._support.arrays import Array

from .protocol import Singular, Unsuitable

# The most multiplications worth doing: about ten seconds.
_MAX_WORK = 1e10
# Multiplications in one call of the kernel. Ctrl-C takes effect only between calls.
_WORK_PER_CALL = 1e8
# For each row and subdiagonal: pivoting makes the band three times as wide, in two doubles each.
_BAND_BYTES = 48.0


class WideLU:
    """Solves with an operator minus `shift`. Raises `Unsuitable` if that would take too long."""

    def __init__(self, operator: Operator, shift: float) -> None:
        from .wide_lu_kernels import eliminate

        matrix = operator.matrix()
        size = matrix.shape[0]
        graph = sp.csr_array(abs(matrix) + abs(matrix).T + sp.eye_array(size))
        self._order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        position = np.argsort(self._order)
        rows, columns = (position[index] for index in graph.nonzero())
        # One more, for the other half of a complex entry that is zero only after rounding.
        below = min(int((rows - columns).max()) + 2, size - 1)
        if size * below**2 > _MAX_WORK or not memory.fits(_BAND_BYTES * size * below):
            raise Unsuitable("an LU in double-double precision would take too long")
        band, low = np.zeros((2, size, 3 * below + 1))
        # Columns this far apart share no row, so one double-double product yields all of them.
        width, index = 2 * below + 1, np.arange(size)
        for first in range(min(width, size)):
            probe = widen(1.0 * (position % width == first))
            image = widen(combine([(1.0, operator(probe)), (-shift, probe)]))
            places = index, (first - index + below) % width
            band[places], low[places] = image.high[self._order], image.low[self._order]
        ends = np.where(band.any(axis=1), width - (band[:, width - 1 :: -1] != 0).argmax(axis=1), 0)
        self._factors = band, low, below, ends + index - below, np.zeros(size, np.int64)
        step = max(int(_WORK_PER_CALL / (below + 1) ** 2), 1)
        for first in range(0, size, step):
            if not eliminate(*self._factors, first, min(first + step, size)):
                raise Singular

    def solve(self, b: Vector, *, transposed: bool = False) -> Wide:
        from .wide_lu_kernels import substitute, substitute_transposed

        b = widen(b)
        x: Array = np.array([b.high[self._order], b.low[self._order]])
        (substitute_transposed if transposed else substitute)(*self._factors, *x)
        x[:, self._order] = x.copy()
        return Wide(*x)
