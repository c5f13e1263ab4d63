"""Finds where a sum of matrices times signals turns negative."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from qutip_fcs._inputs.jumps.span import SLACK
from qutip_fcs._linalg.propagation.dynamics import Expanded, Product
from qutip_fcs._linalg.propagation.schedule import Schedule
from qutip_fcs._support.arrays import Array

# Each piece is sampled this many times for each term of its series, so that no dip is missed.
_OVERSAMPLING = 4
# A signal may be off by this many times its stated error, and by this share of its largest value.
_FIT_MARGIN, _ROUNDING = 4, 1e-13
# The most values that are held at once: 16 MB.
_CHUNK = 2_000_000


class Negative(NamedTuple):
    """The entry that is furthest below zero."""

    value: float
    time: float
    row: int
    column: int

    def place(self) -> str:
        return f"in row {self.row}, column {self.column} at t = {self.time:.6g}"


def scaled(terms: Expanded, factor: complex) -> Expanded:
    return [(factor * matrix, product) for matrix, product in terms]


class Signs:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array]:
        """The times, and by time and signal the values and their errors."""
        schedule = self._schedule
        count = _OVERSAMPLING * (schedule.series.shape[2] - 1) + 2
        shares, edges = (chebyshev.chebpts2(count) + 1) / 2, schedule.edges
        pieces = np.arange(len(edges) - 1)
        values = schedule.within(pieces[:, None], shares[None]).reshape(len(pieces) * count, -1)
        errors = _FIT_MARGIN * schedule.errors + _ROUNDING * schedule.bounds.max(axis=0)
        times = edges[:-1, None] + np.diff(edges)[:, None] * shares
        return times.ravel(), values, errors.repeat(count, axis=0)

    def _product(self, product: Product) -> tuple[Array, Array]:
        """Return its samples, and how far they may be off."""
        _, values, errors = self._samples
        own, error = values[:, list(product)], errors[:, list(product)]
        value = own.prod(axis=1)
        return value, (1 + SLACK) * (abs(own) + error).prod(axis=1) - abs(value)

    def negative(self, terms: Expanded, *, on_diagonal: bool = True) -> Negative | None:
        """Look for a real part that is below zero by more than the errors of its terms."""
        if not terms:
            return None
        places, table = _table([matrix for matrix, _ in terms])
        rows, columns = np.divmod(places, terms[0][0].shape[1])
        kept = np.flatnonzero(on_diagonal | (rows != columns))
        values, errors = np.array([self._product(product) for _, product in terms]).swapaxes(0, 1)
        # Most entries stay positive even if all their terms are at their worst together.
        ranges = values.min(axis=1), values.max(axis=1)
        kept = kept[np.minimum(*(table[kept] * end for end in ranges)).sum(axis=1) < 0]
        step = max(_CHUNK // values.shape[1], 1)
        for first in range(0, len(kept), step):
            own = kept[first : first + step]
            sums = table[own] @ values
            excess = sums + abs(table[own]) @ errors
            entry, time = np.unravel_index(excess.argmin(), excess.shape)
            if excess[entry, time] < 0:
                where = float(self._samples[0][time]), rows[own[entry]], columns[own[entry]]
                return Negative(float(sums[entry, time]), *where)
        return None

    def nonzero(self, terms: Expanded) -> Negative | None:
        """Look for a real part that is not zero."""
        above = self.negative(scaled(terms, -1))
        return above._replace(value=-above.value) if above else self.negative(terms)


def _table(matrices: Sequence[sp.csr_array]) -> tuple[Array, Array]:
    """Return the flat places of all entries, and their real parts by place and matrix."""
    parts = [matrix.tocoo() for matrix in matrices]
    flat = [part.row.astype(np.int64) * part.shape[1] + part.col for part in parts]
    places = np.unique(np.concatenate(flat))
    table = np.zeros((len(places), len(parts)))
    for k, (part, own) in enumerate(zip(parts, flat, strict=True)):
        np.add.at(table[:, k], places.searchsorted(own), part.data.real)
    return places, table
