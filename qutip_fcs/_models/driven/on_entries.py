"""Restricts maps, some of them ready-made superoperators, to the entries that they reach."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from qutip_fcs._inputs.matrices import Entries
from qutip_fcs._linalg.operators.operator import Matrix, Operator
from qutip_fcs._models.liouvillian import RealForm, gain, one_sided, reached_layout

from .maps import Map


def _hermiticity_preserving(superoperator: sp.csr_array) -> sp.csr_array:
    d = math.isqrt(superoperator.shape[0])
    transposed = np.arange(d * d).reshape(d, d).T.ravel()
    return sp.csr_array((superoperator + superoperator[transposed][:, transposed].conj()) / 2)


def _superoperator(one: Map) -> Entries:
    parts = [_hermiticity_preserving(given.sparse()) for given in one.superoperators]
    parts += map(gain, one.jumps)
    parts += [] if one.drift is None else [one_sided(one.drift.sparse())]
    for a, b in ((a.sparse(), b.sparse()) for a, b in one.crossed):
        parts.append(sp.csr_array(sp.kron(b.conj(), a) + sp.kron(a.conj(), b)))
    return Entries.of(sum(parts[1:], parts[0]))


class OnEntries:
    matrix_free = False

    def __init__(self, maps: Sequence[Map], dimension: int, start: Entries | None) -> None:
        self._whole = {one: _superoperator(one) for one in maps}
        self.layout = reached_layout(list(self._whole.values()), dimension, start, ())
        self._form = RealForm(self.layout)

    def operators(self, one: Map, *, conserving: bool) -> list[Operator]:
        """If `conserving`, each column's leak of trace is returned. Those of all terms cancel."""
        matrix, head = self._form.of(self._whole[one]), self.layout.populations
        if conserving:
            leaks = np.ravel(matrix[:head].sum(axis=0))
            index = self._form.row_populations, np.arange(len(leaks))
            matrix = sp.csr_array(matrix - sp.csr_array((leaks, index), shape=matrix.shape))
        matrix.eliminate_zeros()
        return [Matrix(matrix)] if matrix.nnz else []
